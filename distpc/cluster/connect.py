"""Starting, or connecting to, the cluster that the config names."""

import logging
import os
import sys
import types
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import dask.system
import dask.utils
import distributed

from distpc.cluster.dask_workers import DaskWorkers
from distpc.cluster.nursery import start_nursery
from distpc.config import Cluster
from distpc.errors import ConfigError
from distpc.progress import log

_LEAST_MEMORY = 400e6
_SETTINGS = {
    # Shards are needed on every call: spilling them would thrash, and pausing would hang.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.large-graph-warning-threshold": "1GB",
}


@contextmanager
def connect(options: Cluster, client: Any = None) -> Iterator[DaskWorkers]:
    """Workers for one job. What this starts, it also stops; a given client stays open."""
    with ExitStack() as stack:
        wanted = None
        if client is None:
            stack.enter_context(dask.config.set(_SETTINGS))
            stack.enter_context(
                dask.config.set({"distributed.worker.multiprocessing-method": start_nursery()})
            )
            wanted = options.workers or dask.system.CPU_COUNT
            cluster = stack.enter_context(_local_cluster(options, wanted))
            client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
            log.info(
                "Started %s on this machine", "1 worker" if wanted == 1 else f"{wanted} workers"
            )
        yield DaskWorkers(client, options.timeout, wanted)


def _local_cluster(options: Cluster, workers: int) -> Any:
    defaults = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
        "env": dict(os.environ),  # the nursery's may be older
    }
    limit = options.options.get("memory_limit")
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
            return distributed.LocalCluster(**defaults | options.options)
    except (TypeError, ValueError, RuntimeError) as error:
        if not options.options:
            raise
        cause = error.__cause__ or error
        raise ConfigError(f"cluster.options: Dask's LocalCluster refused them ({cause}).") from None
    finally:
        sys.modules["__main__"] = script
