"""Processes taking turns at work that only the first of them need do."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_PAUSE = 0.02  # seconds


@contextmanager
def in_turn(lock: Path, patience: float = 10.0) -> Iterator[None]:
    """It only saves work, so it goes ahead after `patience` seconds, or if files cannot be locked.
    The system frees the lock of a process that dies."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            with suppress(OSError):
                file, deadline = stack.enter_context(lock.open("ab")), time.monotonic() + patience
                while not _locked(file.fileno()) and time.monotonic() < deadline:
                    time.sleep(_PAUSE)
        yield


def _locked(file: int) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
