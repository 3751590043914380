"""Workers on this machine, which listen on loopback only."""

import logging
import os
import sys
import types
import warnings
from contextlib import suppress
from typing import Any

import dask.utils
import distributed

from distpc.errors import ConfigError

_LEAST_MEMORY = 400e6


def local_cluster(workers: int, options: dict[str, Any]) -> Any:
    defaults = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
        "env": dict(os.environ),  # the nursery's may be older
    }
    limit = options.get("memory_limit")
    if isinstance(limit, str) and limit != "auto":
        with suppress(ValueError):  # Dask will say what is wrong with it
            if 0 < dask.utils.parse_bytes(limit) < _LEAST_MEMORY:
                raise ConfigError(
                    f"cluster.options.memory_limit: a worker cannot start in {limit} of memory. "
                    "Give it at least 500MB, and 2GB for a month of trips."
                )
    # Spawned workers would import the user's script again, and so run it, unless it is guarded.
    script, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return distributed.LocalCluster(**defaults | options)
    except (TypeError, ValueError, RuntimeError) as error:
        if not options:
            raise
        cause = error.__cause__ or error
        raise ConfigError(f"cluster.options: Dask's LocalCluster refused them ({cause}).") from None
    finally:
        sys.modules["__main__"] = script
