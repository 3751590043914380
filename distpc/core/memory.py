"""When freed memory goes back to the system."""

import ctypes
import gc
import importlib
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # glibc's numbers for its settings
_MOST_KEPT = 1 << 30  # bytes


def release_memory() -> None:
    """Allocators keep what was freed, which after a month of train records is hundreds of
    megabytes that count against the job's limit."""
    import pyarrow as pa  # the program calls `reuse_memory` before it knows that it needs Arrow

    pa.default_memory_pool().release_unused()
    with suppress(OSError, AttributeError):  # only glibc has it, or needs it
        ctypes.CDLL("libc.so.6").malloc_trim(0)


def reuse_memory() -> None:
    """For a process that distpc started. Passes make and drop many large arrays, and the system
    would clear the pages of each anew, which takes a tenth of a run."""
    with suppress(OSError, AttributeError):
        for setting in ((_TRIM_THRESHOLD, _MOST_KEPT), (_MMAP_MAX, 0), (_ARENA_MAX, 1)):
            ctypes.CDLL("libc.so.6").mallopt(*setting)


def import_for_good(*modules: str) -> None:
    """For a process that distpc started. Imports make millions of objects and hardly any garbage,
    so the collector need not look at them, now or later."""
    gc.disable()
    try:
        for module in modules:
            importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()
