"""How much memory a tangent would take, and how much is free. All processes get the same figures."""

import contextlib
import math
import os
import socket
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax

from distfem._errors import ModelError
from distfem.parallel import _host

if TYPE_CHECKING:
    from distfem.problem._constrained import ConstrainedFunctional

_VECTORS = 16  # DoF vectors that a solve keeps beside its tangent


class Memory(NamedTuple):
    """Bytes for each part."""

    moduli: float
    matrix: float
    free_on_device: float
    free_on_host: float


def memory_of(model: "ConstrainedFunctional") -> Memory:
    """Measured once, so that what a first solve keeps does not change the choices of a second."""
    if Memory not in model.kept:
        model.kept[Memory] = Memory(*_needs(model), *_free(model))
    return model.kept[Memory]


def check_fit(model: "ConstrainedFunctional", assembled: bool, shapes: Callable[[], Any]) -> None:
    """Refuse a tangent that cannot fit. `shapes` gives those of its moduli, which `Memory` only bounds."""
    memory = memory_of(model)
    others = memory.matrix * assembled + 8 * _VECTORS * model.layout.part_size
    if memory.moduli + others <= memory.free_on_device:
        return
    count, floats = model.layout.devices.size, [each for each in jax.tree.leaves(shapes()) if each.dtype.kind == "f"]
    need = others + sum(8 * each.size for each in floats) / count
    if need > memory.free_on_device:
        lighter = f" A matrix-free tangent needs {(need - memory.matrix) / 1e9:.3g} GB." * assembled
        raise ModelError(
            f"The tangent needs about {need / 1e9:.3g} GB on each of {count} device(s), but only "
            f"{memory.free_on_device / 1e9:.3g} GB is free.{lighter} Use more devices or a coarser mesh."
        )


def _needs(model: "ConstrainedFunctional") -> tuple[float, float]:
    layout, moduli, matrix = model.layout, 0, 0
    for passes in (each.passes for each in model.functional.integrals):
        for kernel, batches in zip(passes.kernels, passes.arrays.batches, strict=True):
            count, rows = len(kernel._features), kernel.basis.rows(*{order for _, order in kernel._features} or {0})
            moduli += (count**2 if kernel.reads.unsymmetric else math.comb(count + 1, 2)) * rows * batches.real.size
        if passes.sheet is not None:
            matrix += passes.distribution.n_owned * passes.distribution.width * len(passes.sheet.window.columns) ** 2
    return 8 * moduli / layout.devices.size, 8 * matrix


def _free(model: "ConstrainedFunctional") -> tuple[float, float]:
    devices = [model.layout.devices.devices[part] for part in model.layout.ownership.mine]
    machine = socket.gethostname()
    sharing = sum(count for name, count in _host.allgather((machine, len(devices))) if name == machine)
    host = _free_on_machine() / sharing
    statistics = [device.memory_stats() or {} for device in devices]
    device = min(each["bytes_limit"] - each["bytes_in_use"] if "bytes_limit" in each else host for each in statistics)
    return -float(_host.largest(-device)), -float(_host.largest(-host))


def _free_on_machine() -> float:
    """Within the limits of the process's control groups, by which containers and SLURM ration memory."""
    free = [math.inf]
    with contextlib.suppress(OSError, ValueError, AttributeError):
        free.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError, IndexError):
        free.append(1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0]))
        group = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].split("\n")[0])
        for folder in (Path("/sys/fs/cgroup", each) for each in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError, KeyError):  # The limit reads "max" where there is none.
                used = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())["anon"]
                free.append(int((folder / "memory.max").read_text()) - int(used))
    return min(free)
