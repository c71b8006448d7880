"""How much memory the machine has for this process."""

import contextlib
import math
import os
import resource
from pathlib import Path


def memory_on_machine(free: bool = True) -> float:
    """Bytes that are free, or else there at all, within the limits of a container, a SLURM job or `ulimit -v`."""
    bounds = [math.inf]
    with contextlib.suppress(OSError, ValueError, AttributeError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError, IndexError):
        if free:
            bounds.append(_kilobytes("/proc/meminfo", "MemAvailable:"))
        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            bounds.append(limit - free * _kilobytes("/proc/self/status", "VmSize:"))
        group = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].split("\n")[0])
        for folder in (Path("/sys/fs/cgroup", each) for each in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError, KeyError):  # The limit reads "max" where there is none.
                used = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())["anon"]
                bounds.append(int((folder / "memory.max").read_text()) - free * int(used))
    return min(bounds)


def _kilobytes(file: str, label: str) -> int:
    """As bytes."""
    return 1024 * int(Path(file).read_text().split(label)[1].split()[0])
