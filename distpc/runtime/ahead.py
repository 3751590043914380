"""A process that compiles the workers' loops while the driver is busy and a core is idle."""

import multiprocessing
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from distpc.runtime.fork_server import start_fork_server


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Whatever it has not yet put in Numba's cache, a worker compiles for itself."""
    context: Any = multiprocessing.get_context(start_fork_server())
    process = context.Process(target=_rehearse, daemon=True)
    starting = threading.Thread(target=process.start)  # that waits for the fork server's imports
    starting.start()
    try:
        yield
    finally:
        starting.join()
        if process.pid:
            process.terminate()
            process.join()


def _rehearse() -> None:
    with suppress(BaseException):  # the run reports Ctrl-C, and any fault when it meets it too
        import_module("distpc.job.rehearsal").main()
