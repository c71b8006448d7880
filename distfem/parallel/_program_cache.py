"""Keeps compiled programs on disk from one run to the next, in JAX's persistent cache."""

import contextlib
import hashlib
import os
import platform
import time
from pathlib import Path

import jax

_MOST_BYTES = 10**9
_DAY = 86_400


def keep_programs() -> None:
    """Leaves alone a cache that the user has placed or turned off, and does without one that cannot be written."""
    if jax.config.jax_compilation_cache_dir is not None or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError, RuntimeError):
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "distfem")
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = root / _processor()
        folder.mkdir(exist_ok=True)
        # The entries are machine code, so those of another user must not run.
        if not os.access(folder, os.W_OK) or root.stat().st_uid != os.getuid():
            return
        _prune(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)  # Most of a solve's programs are small.


def _processor() -> str:
    """The nodes of a cluster share a home, but not always an instruction set."""
    features = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), features)
    return hashlib.sha256(features.encode()).hexdigest()[:12]


def _prune(folder: Path) -> None:
    """Once a day. JAX's own limit takes a file lock, which many shared file systems lack, and scans at every write."""
    stamp = folder / "pruned"
    if stamp.exists() and time.time() - stamp.stat().st_mtime < _DAY:
        return
    stamp.touch()
    with contextlib.suppress(FileNotFoundError):  # Another process is pruning too.
        entries = {path: path.stat() for path in folder.glob("*-cache")}
        size = 0
        for path in sorted(entries, key=lambda path: -max(entries[path].st_atime, entries[path].st_mtime)):
            size += entries[path].st_size
            if size > _MOST_BYTES:
                path.unlink()
