"""What `kind: kubernetes` asks the cluster for: a DaskCluster, the Secret with its certificate,
and a NetworkPolicy around it."""

import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import yaml
from pydantic import Field

from distpc.config.section import Section, merged
from distpc.core.errors import ConfigError

Manifest = dict[str, Any]
CLUSTER_LABEL = "dask.org/cluster-name"  # the operator puts it on all that it makes
PORTS = {"tcp-comm": 8786, "http-dashboard": 8787}
_USER = 10001  # of deploy/Dockerfile
_ROUTES = [
    *(f"distributed.http.scheduler.{page}" for page in ("prometheus", "info", "json")),
    *("distributed.http.health", "distributed.http.statics", "distpc.runtime.idle_route"),
]


class PodOptions(Section):
    """`cluster.options` (docs/clusters.md, Kubernetes). Most names are those of KubeCluster."""

    image: str | None = None
    namespace: str | None = None
    name: str | None = Field(None, pattern=r"^[a-z]([-a-z0-9]{0,32}[a-z0-9])?$")
    resources: dict[str, dict[str, str]] = Field(default_factory=dict)
    env: list[Manifest] | dict[str, Any] = Field(default_factory=list)
    worker_command: list[str] | str = "dask worker --nthreads 1"
    pod: Manifest = Field(default_factory=dict)
    container: Manifest = Field(default_factory=dict)
    custom_cluster_spec: Manifest | str | None = None
    scheduler_service_type: Literal["ClusterIP", "NodePort", "LoadBalancer"] = "ClusterIP"
    port_forward_cluster_ip: bool = True
    scheduler_forward_port: int | None = None  # for the dashboard
    tls: bool = True
    network_policy: bool = True
    allow_from: list[str] = Field(default_factory=list)
    operator_namespace: str = "dask-operator"
    idle_timeout: int = 3600
    resource_timeout: float | None = None
    create_mode: Literal["CREATE_ONLY", "CREATE_OR_CONNECT", "CONNECT_ONLY"] = "CREATE_OR_CONNECT"
    shutdown_on_close: bool | None = None
    n_workers: int | None = None  # these three are accepted, and have no effect
    quiet: bool = True
    jupyter: bool = False


def dask_cluster(
    options: PodOptions, workers: int, env: Mapping[str, str], namespace: str
) -> Manifest:
    if options.custom_cluster_spec is not None:
        return _custom(options.custom_cluster_spec)
    name, command = options.name or f"distpc-{uuid.uuid4().hex[:8]}", options.worker_command
    command = command.split() if isinstance(command, str) else command
    on_its_address = ["--host=$(POD_IP)", "--dashboard-address=$(POD_IP):8787"]
    protocol, keys = ("tls", _keys_from_secret(name)) if options.tls else ("tcp", [])
    address = f"{protocol}://{name}-scheduler.{namespace}.svc.cluster.local:{PORTS['tcp-comm']}"
    worker = {
        "args": [*command, "--name=$(DASK_WORKER_NAME)", *on_its_address],
        "env": _variables({"DASK_SCHEDULER_ADDRESS": address}) + keys,
    }
    scheduler = {
        # A forwarded port arrives on loopback.
        "args": ["dask", "scheduler", "--host=0.0.0.0", f"--protocol={protocol}"],
        "env": _variables({"DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES": _ROUTES}) + keys,
        "ports": [
            {"name": n, "containerPort": port, "protocol": "TCP"} for n, port in PORTS.items()
        ],
        "readinessProbe": {
            "httpGet": {"port": "http-dashboard", "path": "/health"},
            "periodSeconds": 2,
        },
    }
    service = {
        "type": options.scheduler_service_type,
        "selector": {CLUSTER_LABEL: name, "dask.org/component": "scheduler"},
        "ports": [
            {"name": n, "protocol": "TCP", "port": p, "targetPort": n} for n, p in PORTS.items()
        ],
    }
    return {
        "apiVersion": "kubernetes.dask.org/v1",
        "kind": "DaskCluster",
        "metadata": {"name": name},
        "spec": {
            "idleTimeout": options.idle_timeout,  # frees the pods of a killed driver
            "worker": {"replicas": workers, "spec": _pod("worker", worker, options, env)},
            "scheduler": {"spec": _pod("scheduler", scheduler, options, env), "service": service},
        },
    }


def secret(name: str, cert: str, key: str) -> Manifest:
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "metadata": {"name": secret_name(name), "labels": {CLUSTER_LABEL: name}},
        "stringData": {"cert": cert, "key": key},
    }


def secret_name(cluster: str) -> str:
    return f"{cluster}-tls"


def _keys_from_secret(name: str) -> list[Manifest]:
    """Dask takes a certificate itself wherever it takes the path of one."""
    roles = ("CLIENT", "SCHEDULER", "WORKER")
    parts = {f"{role}__{part.upper()}": part for role in roles for part in ("cert", "key")}
    return _variables({"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": True}) + [
        {
            "name": f"DASK_DISTRIBUTED__COMM__TLS__{setting}",
            "valueFrom": {"secretKeyRef": {"name": secret_name(name), "key": part}},
        }
        for setting, part in ({"CA_FILE": "cert"} | parts).items()
    ]


def network_policy(name: str, options: PodOptions) -> Manifest:
    """It also guards the dashboard, which TLS does not. A forwarded port needs no rule."""
    own = {"matchLabels": {CLUSTER_LABEL: name}}
    operator = {"matchLabels": {"kubernetes.io/metadata.name": options.operator_namespace}}
    peers = [{"podSelector": own}, {"namespaceSelector": operator}]
    blocks = [{"ipBlock": {"cidr": cidr}} for cidr in options.allow_from]
    return {
        "apiVersion": "networking.k8s.io/v1",
        "kind": "NetworkPolicy",
        "metadata": {"name": name, "labels": {CLUSTER_LABEL: name}},
        "spec": {
            "podSelector": own,
            "policyTypes": ["Ingress"],
            "ingress": [{"from": [*peers, *blocks]}],
        },
    }


def _pod(role: str, own: Manifest, options: PodOptions, env: Mapping[str, str]) -> Manifest:
    """A pod that meets the Pod Security Standard `restricted`."""
    given = _variables(options.env) if isinstance(options.env, dict) else options.env
    address = {"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}
    container = own | {
        "name": role,
        "image": options.image,
        "env": [address, *own["env"], *_variables(env), *given],
        "resources": options.resources,
        "terminationMessagePolicy": "FallbackToLogsOnError",  # so that a time-out can quote it
        "securityContext": {
            "readOnlyRootFilesystem": True,
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
        },
    }
    container = merged(container, options.container)
    container["volumeMounts"] = _with_scratch(container.get("volumeMounts", []), mountPath="/tmp")
    user = {"runAsNonRoot": True, "runAsUser": _USER, "seccompProfile": {"type": "RuntimeDefault"}}
    pod = {
        "securityContext": user,
        "automountServiceAccountToken": False,
        "terminationGracePeriodSeconds": 5,
    }
    spec = merged(pod | {"containers": [container]}, options.pod)
    return spec | {"volumes": _with_scratch(spec.get("volumes", []), emptyDir={})}


def _with_scratch(entries: list[Manifest], **scratch: Any) -> list[Manifest]:
    named = any(entry.get("name") == "scratch" for entry in entries)
    return entries if named else [{"name": "scratch", **scratch}, *entries]


def _variables(values: Mapping[str, Any]) -> list[Manifest]:
    return [{"name": name, "value": str(value)} for name, value in values.items()]


def _custom(given: Manifest | str) -> Manifest:
    try:
        manifest = yaml.safe_load(Path(given).read_text()) if isinstance(given, str) else given
        return {
            **manifest,
            "metadata": {**manifest["metadata"], "name": manifest["metadata"]["name"]},
        }
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        raise ConfigError(
            "cluster.options.custom_cluster_spec should be a DaskCluster with a metadata.name, or "
            "the path of a YAML file that holds one."
        ) from None
