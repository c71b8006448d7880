"""Start-up of a process."""

import jax

from distfem._errors import DistfemError, ModelError


def init(*, cpu_devices: int | None = None) -> None:
    """Turn float64 on. `cpu_devices=n` runs on n CPU devices in this process. Safe to call twice."""
    jax.config.update("jax_enable_x64", True)
    if cpu_devices is not None:
        _make_cpu_devices(cpu_devices)


def _make_cpu_devices(count: int) -> None:
    if isinstance(count, bool) or not hasattr(count, "__index__") or count < 1:
        raise DistfemError(f"cpu_devices must be a whole number of at least 1, not {count!r}.")
    try:
        jax.config.update("jax_num_cpu_devices", int(count))
        jax.config.update("jax_platforms", "cpu")
    except RuntimeError:
        pass  # JAX has started; that is fine if it has the devices asked for.
    devices = jax.devices()
    if len(devices) != count or devices[0].platform != "cpu":
        raise DistfemError(
            f"JAX has already started with {len(devices)} {devices[0].platform} device(s), so it cannot switch to "
            f"{count} CPU device(s). Call df.init(cpu_devices={count}) before making any JAX array."
        )


def require_float64() -> None:
    """Refuse to compute in single precision, where the default tolerances cannot be met."""
    if not jax.config.read("jax_enable_x64"):
        raise ModelError("JAX is in single precision. Call df.init() at the top of the script to turn float64 on.")
