"""Every test runs in float64 with eight CPU devices to choose from."""

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 8)
