"""Starting, or connecting to, the cluster that the config names."""

import importlib.util
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import dask.system
import distributed

from distpc.config import Cluster
from distpc.core.errors import ClusterError, ConfigError
from distpc.core.progress import log
from distpc.core.text import is_remote
from distpc.runtime.credentials import given_security, security, security_in_files
from distpc.runtime.dask_workers import DaskWorkers
from distpc.runtime.fork_server import start_fork_server
from distpc.runtime.local import local_cluster, without_main_script
from distpc.runtime.signals import signals_deferred, unwinding_on_sigterm
from distpc.runtime.storage import Location

_QUEUED_WORKERS = 4  # when cluster.workers is left out
_SETTINGS = {
    # Shards are needed on every call: spilling them would thrash, and pausing would hang.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    # It would take the network from a worker between two stages, only for that to load it again.
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.work-stealing-interval": "100ms",
    # Dask's own timers would take a tenth of a core.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.large-graph-warning-threshold": "1GB",
}
DASK_ENV = {
    f"DASK_{key.upper().replace('.', '__').replace('-', '_')}": str(value)
    for key, value in _SETTINGS.items()
    if ".admin." not in key
}


@contextmanager
def connect(
    options: Cluster, client: Any = None, shared: Location | None = None
) -> Iterator[DaskWorkers]:
    """Workers for one job. What this starts, it also stops; a given client stays open. `shared` is
    a folder that the workers will need anyway."""
    with ExitStack() as stack:
        if client is not None:
            workers = DaskWorkers(client, options.timeout, foreign=True)
        else:
            stack.enter_context(unwinding_on_sigterm())
            stack.enter_context(dask.config.set(_SETTINGS))
            workers = _start(options, shared, stack)
        workers.addresses()
        yield workers


def _start(options: Cluster, shared: Location | None, stack: ExitStack) -> DaskWorkers:
    kind, wanted, upkeep = options.kind, options.workers or _QUEUED_WORKERS, None
    secure = {"security": given_security(options.tls)} if options.tls else {}
    if kind == "scheduler":
        return _join(options, secure, stack)
    needs_keys = not (secure or {"security", "protocol"} & options.options.keys())
    if kind == "local":
        method = {"distributed.worker.multiprocessing-method": start_fork_server()}
        # Else Dask gives up on a worker that is down again 15 s after it was first lost.
        patience = {"distributed.deploy.lost-worker-timeout": "1000h"}
        stack.enter_context(dask.config.set(method | patience))
        wanted = options.workers or dask.system.CPU_COUNT
        stack.enter_context(without_main_script())
        secure = {"security": distributed.Security.temporary()} if needs_keys else secure
        cluster = stack.enter_context(local_cluster(wanted, secure | options.options))
        log.info("Started %s on this machine", "1 worker" if wanted == 1 else f"{wanted} workers")
    elif kind == "kubernetes":
        return _on_pods(options, wanted, stack)
    else:
        _require_extra("dask_jobqueue", "hpc", kind)
        with signals_deferred():  # which undoes dask-jobqueue's handler: Ctrl-C would exit with 0
            from distpc.runtime.job_queue import job_queue

        if needs_keys:
            folder = shared.url if shared and not is_remote(shared.url) else Path.home()
            folder = options.options.get("shared_temp_directory", folder)
            secure = {"security": stack.enter_context(security_in_files(folder))}
        queue = stack.enter_context(job_queue(kind, wanted, secure | options.options, DASK_ENV))
        cluster, upkeep = queue.cluster, queue.replace_lost
    if not cluster.scheduler_address.startswith(("tls:", "inproc:")):
        log.warning("Anyone who can reach the scheduler can run code as you: leave `protocol` out")
    client = stack.enter_context(_client(cluster))
    return DaskWorkers(client, options.timeout, wanted, foreign=kind != "local", upkeep=upkeep)


def _on_pods(options: Cluster, wanted: int, stack: ExitStack) -> DaskWorkers:
    _require_extra("kr8s", "kubernetes", "kubernetes")
    from distpc.runtime.kubernetes import pod_cluster

    pods, reached = stack.enter_context(
        pod_cluster(wanted, options.options, DASK_ENV, options.timeout)
    )
    secure = {"security": security(pods.keys[0], *pods.keys)} if pods.keys else {}
    try:
        patience = min(options.timeout, 60)
        client = _client(reached.address, reached.dashboard, timeout=patience, **secure)
    except (OSError, RuntimeError):
        raise ClusterError(
            f"The scheduler's pod is ready, but does not answer at {reached.address}. The user "
            "needs the right to forward ports (pods/portforward), or, to reach it without, an "
            "address in cluster.options.allow_from."
        ) from None
    stack.enter_context(client)
    return DaskWorkers(client, options.timeout, wanted, foreign=True, why_none=pods.why_not_running)


def _join(options: Cluster, secure: dict[str, Any], stack: ExitStack) -> DaskWorkers:
    address = options.address or dask.config.get("scheduler-address", None)
    if not (address or "scheduler_file" in options.options):
        raise ConfigError("cluster.address is missing. Give the scheduler's, as tcp://HOST:8786.")
    if address and "://" not in address:
        address = f"{'tls' if secure else 'tcp'}://{address}"
    has_keys = secure or dask.config.get("distributed.comm.tls.ca-file", None)
    if address and address.startswith("tls:") != bool(has_keys):
        raise ConfigError(
            "A tls:// cluster.address and cluster.tls go together. Give both or none."
        )
    try:
        client = _client(address, None, **{"timeout": options.timeout} | secure | options.options)
    except (TypeError, ValueError) as error:
        raise ConfigError(f"cluster: Dask refused the address or options ({error}).") from None
    except (OSError, RuntimeError):
        raise ClusterError(
            f"The scheduler at {address} refused the connection, or did not answer within "
            f"cluster.timeout ({options.timeout:g} s). Check that it runs, and that it accepts the "
            "certificate in cluster.tls, if it uses TLS."
        ) from None
    log.info("Connected to the scheduler at %s", client.scheduler.address)
    return DaskWorkers(stack.enter_context(client), options.timeout, options.workers, foreign=True)


def _client(cluster: Any, dashboard: str | None = None, **options: Any) -> Any:
    with warnings.catch_warnings():  # versions are checked later, with a clearer message
        warnings.simplefilter("ignore", distributed.versions.VersionMismatchWarning)
        client = distributed.Client(cluster, set_as_default=False, **options)
    lacking = "" if importlib.util.find_spec("bokeh") else " (its charts need bokeh)"
    log.info("Dashboard: %s%s", dashboard or client.dashboard_link, lacking)
    return client


def _require_extra(module: str, extra: str, kind: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ConfigError(
            f"cluster.kind: {kind} needs {module.replace('_', '-')}. In distpc's source folder, "
            f"run: pip install '.[{extra}]'"
        )
