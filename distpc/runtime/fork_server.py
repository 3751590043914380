"""A process that imports the package once, and from which local workers are forked.

Importing takes seconds. Started early, the fork server does it on another core while the driver
does its own, and every worker, a replacement too, then starts at once.
"""

import multiprocessing
import os

_PRELOADED = ["distpc.jobs.run", "distpc.runtime.connect"]
# Each worker has one core; its libraries must not start threads for all of them.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
# Tasks make and drop many arrays. With one heap that keeps some of what was freed, the system need
# not clear new pages for each, which would take a tenth of a run. The largest are given back.
_MALLOC = {"hugetlb": 1, "arena_max": 1, "mmap_threshold": 16 << 20, "trim_threshold": 64 << 20}
_ONE_HEAP = {
    "GLIBC_TUNABLES": ":".join(f"glibc.malloc.{name}={value}" for name, value in _MALLOC.items()),
    "ARROW_DEFAULT_MEMORY_POOL": "system",
}


def start_fork_server() -> str:
    """Start it unless it runs. Returns the multiprocessing method that makes use of it."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return "spawn"
    from multiprocessing import forkserver

    forkserver.set_forkserver_preload(_PRELOADED)
    wanted = _ONE_THREAD | _ONE_HEAP
    added = {name: value for name, value in wanted.items() if name not in os.environ}
    os.environ.update(added)
    try:
        forkserver.ensure_running()
    finally:
        for name in added:
            del os.environ[name]
    return "forkserver"
