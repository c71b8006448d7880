"""The process's own memory."""

import contextlib
import ctypes


def return_freed_memory() -> None:
    """glibc keeps what a thread has freed for that thread, so all threads' temporaries would add up."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
