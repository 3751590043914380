"""`kind: kubernetes` and deploy/kubernetes, on a real control plane with the real Dask operator."""

import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time

import httpx
import pytest
import yaml

import distpc
from tests.clusters.control_plane import ControlPlane
from tests.clusters.node import Node
from tests.helpers import DISTPC, ROOT, until
from tests.servers import started
from tests.test_cases import FEW_STARTS, assert_city_optimum

DEPLOY = ROOT / "deploy/kubernetes"
MADE = "daskclusters,daskworkergroups,deployments,replicasets,pods,services,networkpolicies,jobs"
_numbers = itertools.count()


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    with ControlPlane(tmp_path_factory.mktemp("kubernetes")).running() as running:
        yield running


@pytest.fixture(scope="module")
def node(plane):
    with Node(plane).running() as running:
        yield running


class Tenant:
    """A namespace under PodSecurity `restricted`, whose user has the shipped role and no more."""

    def __init__(self, plane, node, minio, name):
        self.plane, self.node, self.name = plane, node, name
        plane.kubectl("create", "namespace", name)
        plane.kubectl("label", "namespace", name, "pod-security.kubernetes.io/enforce=restricted")
        keys = (f"--from-literal={k}={v}" for k, v in minio.variables("analyst").items())
        self.kubectl("create", "secret", "generic", "distpc-s3", *keys)
        self.kubectl("apply", "--validate=strict", "-f", DEPLOY / "role.yaml")
        self.kubectl("create", "rolebinding", "distpc", "--role=distpc", "--user=analyst")
        self.out = f"s3://metro/{name}"

    def kubectl(self, *words, **options):
        return self.plane.kubectl("-n", self.name, *words, **options)

    def cluster(self, timeout=120, **options):
        """That of conf/kubernetes.yaml, with two workers."""
        shipped = yaml.safe_load((ROOT / "conf/kubernetes.yaml").read_text())["cluster"]
        own = {
            "namespace": self.name,
            "container": {"envFrom": [{"secretRef": {"name": "distpc-s3"}}]},
        }
        return shipped | {
            "workers": 2,
            "timeout": timeout,
            "options": shipped["options"] | own | options,
        }

    def start(self, *command):
        env = os.environ | {"KUBECONFIG": self.plane.kubeconfig("analyst")}
        return started(
            *command, env=env, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        )

    def run(self, **settings):
        changes = "--set", FEW_STARTS, "--set", f"cluster={json.dumps(self.cluster(**settings))}"
        return self.start(
            *DISTPC, "run", "s3://metro/city/config.yaml", "--out", self.out, *changes
        )

    def failure(self, status=1, **settings):
        with self.run(**settings) as run:
            said = run.stderr.read()
            assert run.wait() == status, said
        assert "Traceback" not in said
        self.assert_empty()
        return said.splitlines()[-1]

    def left(self):
        found = [f"{i['kind']}/{i['metadata']['name']}" for i in self.plane.items(MADE, self.name)]
        secrets = (i["metadata"]["name"] for i in self.plane.items("secrets", self.name))
        found += [f"Secret/{name}" for name in secrets if name != "distpc-s3"]
        return found + [pod for namespace, pod in self.node.processes() if namespace == self.name]

    def assert_empty(self):
        """Also a moment later, when the operator has caught up."""
        assert [name for name in self.left() if not name.startswith("ReplicaSet")] == []
        time.sleep(2)
        assert self.left() == []


@pytest.fixture
def tenant(plane, node, minio):
    return Tenant(plane, node, minio, f"run-{next(_numbers)}")


def read_until(process, words):
    said = ""
    while words not in said:
        line = process.stderr.readline()
        assert line, said
        said += line
    return said


def test_kind_kubernetes_gives_the_answer_behind_a_policy_and_leaves_nothing(tenant, expected):
    with tenant.run() as run:
        said = read_until(run, "Read 18,042 trips")
        (policy,), pods = (
            tenant.plane.items(kind, tenant.name) for kind in ("networkpolicies", "pods")
        )
        said += run.stderr.read()
        assert run.wait() == 0, said
    tenant.assert_empty()
    assert_city_optimum(distpc.Results.load(tenant.out), expected)
    assert all(line.startswith("[") for line in said.splitlines()), said

    guarded = policy["spec"]["podSelector"]
    assert len(pods) == 3
    assert all("REQUIRE_ENCRYPTION" in json.dumps(pod) for pod in pods)
    assert "PRIVATE KEY" not in json.dumps(pods)
    assert all(guarded["matchLabels"].items() <= pod["metadata"]["labels"].items() for pod in pods)
    operator = {"matchLabels": {"kubernetes.io/metadata.name": "dask-operator"}}
    assert policy["spec"]["ingress"] == [
        {"from": [{"podSelector": guarded}, {"namespaceSelector": operator}]}
    ]
    assert policy["metadata"]["ownerReferences"][0]["kind"] == "DaskCluster"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"resources": {"requests": {"cpu": "500"}}}, "Insufficient cpu"),
        ({"image": "registry.example.org/misspelt"}, "ErrImagePull"),
        ({"pod": {"hostNetwork": True}}, "violates PodSecurity"),
    ],
)
def test_a_time_out_says_why_the_scheduler_does_not_start(tenant, options, cause):
    message = tenant.failure(timeout=8, **options)
    assert "not ready within cluster.timeout (8 s)" in message
    assert cause in message


def test_a_time_out_says_why_no_worker_starts(tenant):
    message = tenant.failure(timeout=8, resource_timeout=120, worker_command="dask labourer")
    assert "No worker arrived" in message
    assert "labourer" in message


def test_a_namespace_that_the_operator_does_not_watch_is_named(plane, node, minio):
    assert "No operator has taken up" in Tenant(plane, node, minio, "elsewhere").failure(timeout=2)


def test_a_missing_right_and_a_misspelt_option_are_named(tenant):
    assert "Did you mean" in tenant.failure(status=2, imag="x")
    tenant.kubectl(
        "patch", "role/distpc", "--type=json", "-p", '[{"op": "remove", "path": "/rules/1"}]'
    )
    assert "network_policy: false" in tenant.failure()


@pytest.mark.parametrize(
    ("moment", "stop"),
    [
        ("Created the DaskCluster", signal.SIGTERM),
        ("Dashboard", signal.SIGINT),
        ("Fitting one class", signal.SIGTERM),
    ],
)
def test_signals_at_any_moment_leave_nothing(tenant, moment, stop):
    with tenant.run() as run:
        read_until(run, moment)
        while run.poll() is None:  # again and again, as an impatient user does
            run.send_signal(stop)
            time.sleep(0.5)
        said = run.stderr.read()
    assert "Stopped" in said
    tenant.assert_empty()


def test_a_script_with_no_handler_for_sigterm_leaves_nothing(tenant):
    cluster = f"cluster={json.dumps(tenant.cluster(resources={'requests': {'cpu': '500'}}))}"
    arguments = f"'s3://metro/city/config.yaml', {tenant.out!r}, overrides=[{cluster!r}]"
    script = f"import distpc; distpc.run({arguments})"
    with tenant.start(sys.executable, "-c", script) as run:
        until(lambda: any(name.startswith("Pod") for name in tenant.left()))
        run.terminate()
        assert run.wait() == -signal.SIGTERM
    tenant.assert_empty()


def test_the_operator_learns_of_idleness_without_cutting_the_timeout_short(tenant):
    """If it gets no answer over HTTP, it runs code on the scheduler that sets five minutes."""
    with tenant.run() as run:
        dashboard = re.search(r"Dashboard: (\S+)/status", read_until(run, "/status"))[1]
        assert "idle_since" in httpx.get(f"{dashboard}/api/v1/check_idle").json()
        assert httpx.post(f"{dashboard}/api/v1/retire_workers").is_client_error
        run.terminate()
        run.wait()
    tenant.assert_empty()


def test_the_operator_frees_the_pods_of_a_killed_driver(tenant):
    with tenant.run(idle_timeout=10) as run:
        read_until(run, "Dashboard")
        run.kill()
    until(lambda: time.sleep(1) or not tenant.left(), 90)


def deployed(tenant, name, city, folder, period):
    """The shipped folder is valid as it is. It is then applied with a user's edits: the config's
    data and model, and fewer workers."""
    checked = tenant.kubectl("apply", "--validate=strict", "--dry-run=server", "-k", DEPLOY / name)
    assert checked.stderr == ""
    shutil.copytree(DEPLOY / name, folder / name)
    shipped, config = (yaml.safe_load(f.read_text()) for f in (DEPLOY / name / "config.yaml", city))
    config["data"] = {
        key: f"s3://metro/city/{file}" for key, file in config["data"].items()
    } | period
    config |= {"cluster": shipped["cluster"] | {"workers": 2}, "estimation": {"starts": 4}}
    (folder / name / "config.yaml").write_text(yaml.safe_dump(config))
    manifest = folder / name / f"{name}.yaml"
    text = manifest.read_text().replace("replicas: 8", "replicas: 2")
    manifest.write_text(text.replace("s3://metro/models", tenant.out))
    tenant.kubectl("apply", "--validate=strict", "-k", folder / name)


def status_when(tenant, kind, has_ended):
    def status():
        return tenant.plane.items(kind, tenant.name)[0].get("status", {})

    until(lambda: time.sleep(1) or has_ended(status()), 400)
    return status()


def test_the_cronjob_gives_the_answer(tenant, city, expected, tmp_path):
    deployed(
        tenant, "cronjob", city, tmp_path, {"period": {"start": "2025-03-01", "end": "2025-03-31"}}
    )
    tenant.kubectl("patch", "cronjob/distpc-monthly", "-p", '{"spec": {"schedule": "* * * * *"}}')
    until(lambda: time.sleep(1) or tenant.plane.items("jobs", tenant.name))
    tenant.kubectl("patch", "cronjob/distpc-monthly", "-p", '{"spec": {"suspend": true}}')
    assert status_when(tenant, "jobs", lambda status: {"succeeded", "failed"} & {*status}).get(
        "succeeded"
    )
    assert_city_optimum(distpc.Results.load(f"{tenant.out}/2025-03"), expected)
    assert distpc.Trend.load(f"{tenant.out}/trend").runs == ["2025-03"]
    assert tenant.node.processes() == []
    tenant.kubectl("delete", "-k", tmp_path / "cronjob")
    until(lambda: not tenant.left(), 60)


def test_the_daskjob_gives_the_answer_and_frees_its_workers(tenant, city, expected, tmp_path):
    deployed(tenant, "daskjob", city, tmp_path, {})
    ended = status_when(tenant, "daskjobs", lambda status: "endTime" in status)
    assert ended["jobStatus"] == "Successful"
    assert_city_optimum(distpc.Results.load(f"{tenant.out}/2025-03"), expected)
    until(lambda: tenant.left() == ["Pod/distpc-runner", "NetworkPolicy/distpc"], 60)
    tenant.kubectl("delete", "-k", tmp_path / "daskjob")
    until(lambda: not tenant.left(), 60)
