"""Workers on this machine, which listen on loopback only."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec
from typing import Any

import dask.utils
import distributed

from distpc.core.errors import ConfigError

_LEAST_MEMORY = 400e6


@contextmanager
def without_main_script() -> Iterator[None]:
    """A new process imports the user's script again, and so runs it unless it has a main guard.
    Python does not do that to a module that calls itself `__main__`, as one run by `-m` does."""
    script = sys.modules["__main__"]
    own, script.__spec__ = getattr(script, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        script.__spec__ = own


def local_cluster(workers: int, options: dict[str, Any]) -> Any:
    defaults = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
        "env": dict(os.environ),  # the fork server's may be older
    }
    limit = options.get("memory_limit")
    if isinstance(limit, str) and limit != "auto":
        with suppress(ValueError):  # Dask will say what is wrong with it
            if 0 < dask.utils.parse_bytes(limit) < _LEAST_MEMORY:
                raise ConfigError(
                    f"cluster.options.memory_limit: a worker cannot start in {limit} of memory. "
                    "Give it at least 500MB, and 2GB for a month of trips."
                )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return distributed.LocalCluster(**defaults | options)
    except (TypeError, ValueError, RuntimeError) as error:
        if not options:
            raise
        cause = error.__cause__ or error
        raise ConfigError(f"cluster.options: Dask's LocalCluster refused them ({cause}).") from None
