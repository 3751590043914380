"""A process that compiles the workers' loops while the driver is busy and a core is idle."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from distpc.runtime.fork_server import ONE_THREAD


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Whatever it has not yet put in Numba's cache, a worker compiles for itself."""
    command, quiet = [sys.executable, "-P", "-m", "distpc.job.rehearsal"], subprocess.DEVNULL
    with subprocess.Popen(command, env=os.environ | ONE_THREAD, stdout=quiet, stderr=quiet) as own:
        try:
            yield
        finally:
            own.terminate()
