"""Workers as pods, which the Dask operator starts.

dask-kubernetes' own KubeCluster is not used: it waits for ever on a pod that cannot start, and
leaves the cluster behind if it is interrupted while it waits.
"""

import base64
import socket
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import dask
import httpx
import kr8s
from kr8s import objects

from distpc.config.messages import validate
from distpc.core.errors import ClusterError, ConfigError
from distpc.core.progress import log
from distpc.runtime import kubernetes_manifests as manifests
from distpc.runtime.credentials import new_certificate
from distpc.runtime.kubernetes_manifests import CLUSTER_LABEL, PORTS, Manifest, PodOptions
from distpc.runtime.signals import signals_deferred

_DaskCluster = objects.new_class("DaskCluster", "kubernetes.dask.org/v1", asyncio=False)
_WorkerGroup = objects.new_class("DaskWorkerGroup", "kubernetes.dask.org/v1", asyncio=False)
_PARTS = _WorkerGroup, objects.Deployment, objects.Service, objects.Pod
_API_ERRORS = kr8s.ServerError, kr8s.APITimeoutError, kr8s.NotFoundError, httpx.HTTPError, OSError
_REQUEST_SECONDS, _REMOVAL_SECONDS = 20, 45
_NO_OPERATOR = "Install the Dask operator, and check that it watches this namespace."


class Reached(NamedTuple):
    address: str
    dashboard: str


class PodCluster:
    """A DaskCluster, and what the operator has made of it."""

    def __init__(self, api: Any, options: PodOptions, workers: int, env: Mapping[str, str]) -> None:
        usual = options.namespace or dask.config.get("kubernetes.namespace", None) or api.namespace
        manifest = manifests.dask_cluster(options, workers, env, usual)
        self._api, self._options, self.name = api, options, manifest["metadata"]["name"]
        self.namespace = options.namespace or manifest["metadata"].get("namespace") or usual
        self._secret = objects.Secret(manifests.secret_name(self.name), self.namespace, api)
        self.keys: tuple[str, str] | None = None  # the certificate and its key, if it has them
        self._cluster = _DaskCluster(manifest, self.namespace, api)
        self._policy = objects.NetworkPolicy(
            manifests.network_policy(self.name, options), self.namespace, api
        )

    def exists(self) -> bool:
        return bool(self._cluster.exists())

    def create(self) -> None:
        """The policy comes first, so that no pod is ever open to all."""
        if self._options.network_policy:
            with _explained(
                "create a NetworkPolicy",
                "Ask for that right, or set cluster.options.network_policy: false.",
            ):
                self._policy.create()
        if self._options.tls and self._options.custom_cluster_spec is None:
            self.keys = new_certificate()
            secret = manifests.secret(self.name, *self.keys)
            self._secret = objects.Secret(secret, self.namespace, self._api)
            with _explained(
                "create a Secret", "Ask for the rights in deploy/kubernetes/role.yaml."
            ):
                self._secret.create()
        with _explained(
            "create the DaskCluster", "Correct cluster.options, or ask for that right."
        ):
            self._cluster.create()
        for part in self._extras():
            with suppress(*_API_ERRORS):  # it then also goes with an idle cluster
                part.set_owner(self._cluster)

    def fetch_keys(self) -> None:
        """Those of a cluster that an earlier run left running. One that distpc did not make has
        none."""
        with suppress(kr8s.NotFoundError, kr8s.ServerError):
            self._secret.refresh()
            cert, key = (base64.b64decode(self._secret.data[n]).decode() for n in ("cert", "key"))
            self.keys = cert, key

    def _extras(self) -> list[Any]:
        wanted = (self._policy, self._options.network_policy), (self._secret, self.keys)
        return [part for part, is_wanted in wanted if is_wanted]

    def scheduler(self, seconds: float) -> Any:
        """Wait for the scheduler's pod to be ready, and return it."""
        deadline, said = time.monotonic() + seconds, ""
        while True:
            for pod in self._list(objects.Pod):
                conditions = pod.raw.get("status", {}).get("conditions", [])
                is_ready = any((c["type"], c["status"]) == ("Ready", "True") for c in conditions)
                if is_ready and pod.labels.get("dask.org/component") == "scheduler":
                    return pod
            why = self.why_not_running()
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The scheduler's pod was not ready within cluster.timeout ({seconds:g} s). "
                    f"{why} The same command resumes."
                )
            if why != said:
                log.info("Waiting for the scheduler's pod. %s", said := why)
            time.sleep(1)

    def reach(self, pod: Any, stack: ExitStack) -> Reached:
        """Through the API server, unless the options say that the scheduler can be reached."""
        (service,), ports = self._list(objects.Service), dict(PORTS)
        host, kind = f"{service.name}.{self.namespace}", service.spec.get("type", "ClusterIP")
        if kind == "NodePort":
            host, ports = (
                pod.status.hostIP,
                {port.name: port.nodePort for port in service.spec.ports},
            )
        elif kind == "LoadBalancer" and (given := service.status.loadBalancer.get("ingress")):
            host = given[0].get("hostname") or given[0].ip
        elif self._options.port_forward_cluster_ip or kind == "LoadBalancer":
            local = None, self._options.scheduler_forward_port
            host, ports = (
                "127.0.0.1",
                {
                    name: stack.enter_context(pod.portforward(port, own or _free_port()))
                    for (name, port), own in zip(PORTS.items(), local, strict=True)
                },
            )
        return Reached(
            f"{'tls' if self.keys else 'tcp'}://{host}:{ports['tcp-comm']}",
            f"http://{host}:{ports.get('http-dashboard')}/status",
        )

    def why_not_running(self) -> str:
        """What Kubernetes says of the pods that are lacking, as sentences."""
        try:
            self._cluster.refresh()
            if not self._cluster.raw.get("status", {}).get("phase"):
                return f"No operator has taken up the DaskCluster yet. {_NO_OPERATOR}"
            found = [*self._list(objects.Deployment), *self._list(objects.Pod)]
        except _API_ERRORS as error:
            return f"Kubernetes did not say why ({_words(error)})."
        reasons: dict[str, str] = {}
        for part in found:
            for reason in _troubles(part.raw.get("status", {})):
                reasons.setdefault(part.labels.get("dask.org/component", "pod"), reason)
        said = (
            f"For the {role}, Kubernetes says: {reason.rstrip('.')}."
            for role, reason in reasons.items()
        )
        return " ".join(said) or "Kubernetes reports no fault."

    def remove(self) -> None:
        """The operator may be down, or halfway through making the parts, so those go too."""
        deadline = time.monotonic() + _REMOVAL_SECONDS
        while time.monotonic() < deadline:
            with suppress(*_API_ERRORS):
                left = [self._cluster] if self._delete(self._cluster) else []
                # The operator hangs for minutes if the service goes during its check for idleness.
                is_watched = left and time.monotonic() < deadline - _REMOVAL_SECONDS / 2
                kinds = [kind for kind in _PARTS if not (is_watched and kind is objects.Service)]
                parts = [part for kind in kinds for part in self._list(kind)]
                for part in parts:
                    with suppress(kr8s.ServerError):  # without that right, the owner takes it along
                        self._delete(part)
                if not (left or parts):
                    for part in self._extras():
                        with suppress(kr8s.ServerError):
                            self._delete(part)
                    return
            with suppress(*_API_ERRORS):  # the operator may else look at it again only in a minute
                self._cluster.patch(
                    {"metadata": {"annotations": {"distpc/nudge": str(time.time())}}}
                )
            time.sleep(0.5)
        log.warning(
            "Some of the cluster is still there. Remove it with: kubectl -n %s delete "
            "daskcluster/%s networkpolicy/%s",
            self.namespace,
            self.name,
            self.name,
        )

    def _delete(self, part: Any) -> bool:
        """Returns whether it was still there."""
        try:
            part.delete()
        except kr8s.NotFoundError:
            return False
        return True

    def _list(self, kind: Any) -> list[Any]:
        """Those of this cluster, or none if the user may not see them."""
        try:
            return list(
                self._api.get(
                    kind, namespace=self.namespace, label_selector={CLUSTER_LABEL: self.name}
                )
            )
        except kr8s.ServerError as error:
            if _status(error) == 404 or (_status(error) == 403 and kind in _PARTS[:2]):
                return []
            raise


@contextmanager
def pod_cluster(
    workers: int, given: Mapping[str, Any], env: Mapping[str, str], timeout: float
) -> Iterator[tuple[PodCluster, Reached]]:
    """A cluster that this makes is removed on the way out, whatever happened."""
    options = validate(PodOptions, dict(given), "cluster.options", {})
    if not (options.image or options.custom_cluster_spec or options.name):
        raise _no_image()
    with ExitStack() as stack:
        with _explained("be reached", "Check that kubectl reaches the cluster."):
            cluster = PodCluster(_api(), options, workers, env)
            exists = cluster.exists()
        if options.create_mode == ("CREATE_ONLY" if exists else "CONNECT_ONLY"):
            raise ConfigError(
                f"cluster.options.create_mode is {options.create_mode}, but {cluster.name} "
                f"{'exists' if exists else 'does not exist'}. Change it, or the name."
            )
        if not (exists or options.image or options.custom_cluster_spec):
            raise _no_image()
        if not exists if options.shutdown_on_close is None else options.shutdown_on_close:
            stack.enter_context(_removed_after(cluster))
        if exists:
            cluster.fetch_keys()
        else:
            with signals_deferred():
                cluster.create()
        log.info(
            "%s the DaskCluster %s in %s",
            "Using" if exists else "Created",
            cluster.name,
            cluster.namespace,
        )
        with _explained(
            "show the scheduler", "The user needs to list pods and services, and to forward ports."
        ):
            reached = cluster.reach(cluster.scheduler(options.resource_timeout or timeout), stack)
        yield cluster, reached


@contextmanager
def _removed_after(cluster: PodCluster) -> Iterator[None]:
    try:
        yield
    finally:
        with signals_deferred():
            cluster.remove()


def _api() -> Any:
    """kr8s greets the server before it can be given a time limit."""
    greeted: Future[Any] = Future()

    def greet() -> None:
        try:
            greeted.set_result(kr8s.api())
        except Exception as error:  # a kubeconfig can be wrong in many ways
            greeted.set_exception(OSError(_words(error)))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of a release of Kubernetes that is new to it
        threading.Thread(target=greet, daemon=True).start()
        api = greeted.result(_REQUEST_SECONDS)
    api.timeout = _REQUEST_SECONDS
    return api


def _troubles(status: Manifest) -> Iterator[str]:
    """What Kubernetes says is wrong with a pod or a deployment."""
    for condition in status.get("conditions", []):
        if (condition["type"], condition["status"]) in (
            ("ReplicaFailure", "True"),
            ("PodScheduled", "False"),
        ):
            yield condition.get("message") or condition.get("reason", "")
    for container in status.get("containerStatuses", []):
        state = container.get("state", {})
        ended = state.get("terminated") or container.get("lastState", {}).get("terminated")
        if ended and "running" not in state:
            last_line = (ended.get("message") or "").strip().rpartition("\n")[2]
            how = f"status {ended['exitCode']} ({ended.get('reason')})"
            yield f"it ended with {how}. {last_line}".strip()
        elif waiting := state.get("waiting"):
            yield " ".join(filter(None, map(waiting.get, ("reason", "message"))))
    if status.get("phase") == "Pending":
        yield "its pod is Pending, and no node has started it"


@contextmanager
def _explained(step: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except _API_ERRORS as error:
        if _status(error) == 404 and "namespaces" not in str(error) and "DaskCluster" in step:
            raise ClusterError(f"Kubernetes knows no DaskCluster. {_NO_OPERATOR}") from None
        raise ClusterError(f"Kubernetes could not {step} ({_words(error)}). {remedy}") from None


def _free_port() -> int:
    """kr8s would draw one at random, and may hit one that an outgoing connection has."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def _status(error: BaseException) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def _words(error: BaseException) -> str:
    return " ".join(str(error).split()) or type(error).__name__


def _no_image() -> ConfigError:
    return ConfigError(
        "cluster.options.image is missing. Build deploy/Dockerfile, push it, and name it here."
    )
