"""deploy/: validated against schemas and linters, and its commands run as local processes."""

import datetime as dt
import importlib.util
import json
import os
import re
import shlex
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import dask.utils
import dask_jobqueue
import jsonschema
import pytest
import yaml

import distpc
from distpc.config import Cluster
from distpc.inputs.config_file import load_config
from distpc.runtime import job_queue
from distpc.runtime.connect import WORKER_ENV, connect
from tests.helpers import ROOT, command, simulated
from tests.servers import BIN, free_port, started

DEPLOY = ROOT / "deploy"


def rendered(name):
    """What `kubectl apply -k` would send, by kind."""
    if not shutil.which("kubectl"):
        pytest.skip("needs kubectl, for its Kustomize")
    # Some builds of kubectl ask the cluster for its version. Nothing can listen on port 0.
    nowhere = "--server=http://127.0.0.1:0"
    text = subprocess.check_output(["kubectl", "kustomize", nowhere, DEPLOY / "kubernetes" / name])
    return {document["kind"]: document for document in yaml.safe_load_all(text)}


def pods(documents):
    if "CronJob" in documents:
        return {"job": documents["CronJob"]["spec"]["jobTemplate"]["spec"]["template"]["spec"]}
    spec = documents["DaskJob"]["spec"]
    roles = spec["cluster"]["spec"] | {"job": spec["job"]}
    return {role: roles[role]["spec"] for role in ("scheduler", "worker", "job")}


def are_valid(documents, folder):
    (folder / "all.yaml").write_text(yaml.safe_dump_all(documents))
    arguments = [BIN / "kubernetes-validate", "--strict", "-k", "1.33", folder / "all.yaml"]
    result = subprocess.run(arguments, capture_output=True, text=True)
    return result.returncode == 0 and result.stdout.count("INFO") == len(documents)


def operator_errors(document):
    """Against the operator's own schema, closed to keys that it does not list."""

    def closed(schema):
        if not isinstance(schema, dict):
            return schema
        inner = {key: closed(schema[key]) for key in {"items", "additionalProperties"} & {*schema}}
        if "properties" in schema:
            fields = {name: closed(field) for name, field in schema["properties"].items()}
            inner = {"additionalProperties": False} | inner | {"properties": fields}
        return schema | inner

    package = Path(importlib.util.find_spec("dask_kubernetes").origin).parent
    (file,) = package.rglob(f"crds/{document['kind'].lower()}.yaml")
    (version,) = yaml.load(file.read_text(), yaml.CSafeLoader)["spec"]["versions"]
    assert document["apiVersion"] == f"kubernetes.dask.org/{version['name']}"
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    return [e.message for e in jsonschema.Draft7Validator(schema).iter_errors(document["spec"])]


def test_manifests_pass_strict_schemas_which_catch_a_typo(tmp_path):
    monthly, once = rendered("cronjob"), rendered("daskjob")
    job = once.pop("DaskJob")
    assert are_valid([*monthly.values(), *once.values()], tmp_path)
    assert operator_errors(job) == []
    monthly["CronJob"]["spec"]["shedule"] = job["spec"]["job"]["spec"]["restartPolcy"] = "x"
    assert not are_valid([monthly["CronJob"]], tmp_path)
    assert "restartPolcy" in operator_errors(job)[0]


@pytest.mark.parametrize("name", ["cronjob", "daskjob"])
def test_values_that_no_schema_checks(name):
    documents = rendered(name)
    for role, pod in pods(documents).items():
        (container,) = pod["containers"]
        assert container["image"].endswith(f"/distpc:{distpc.__version__}")
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert f"USER {pod['securityContext']['runAsUser']}" in (DEPLOY / "Dockerfile").read_text()
        assert dask.utils.parse_bytes(container["resources"]["limits"]["memory"]) > 1e9
        assert {m["name"] for m in container["volumeMounts"]} == {v["name"] for v in pod["volumes"]}
        assert role == "scheduler" or container["envFrom"] == [{"secretRef": {"name": "distpc-s3"}}]
    job = pods(documents)["job"]
    assert job["restartPolicy"] == "Never"
    assert job["volumes"][0]["configMap"]["name"] == documents["ConfigMap"]["metadata"]["name"]
    if name == "cronjob":
        spec = documents["CronJob"]["spec"]
        assert re.fullmatch(r"[0-5]?\d 1?\d [1-9] \* \*", spec["schedule"])
        labels = spec["jobTemplate"]["spec"]["template"]["metadata"]["labels"]
    else:
        labels = {"dask.org/cluster-name": documents["DaskJob"]["metadata"]["name"]}
    assert documents["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"] == labels


@pytest.mark.parametrize(
    ("linter", "file", "fault"),
    [
        ("hadolint", "Dockerfile", "FROM python:latest"),
        ("shellcheck", "slurm/distpc.sbatch", "ls $1"),
    ],
)
def test_linters_pass_and_catch_a_fault(tmp_path, linter, file, fault):
    program = shutil.which(linter, path=BIN) or shutil.which(linter)
    if not program:
        pytest.skip(f"needs {linter}")
    (tmp_path / "faulty").write_text(f"{(DEPLOY / file).read_text()}\n{fault}\n")
    checked = [subprocess.run([program, f]) for f in (DEPLOY / file, tmp_path / "faulty")]
    assert [result.returncode for result in checked] == [0, 1]


def test_the_image_copies_files_that_exist():
    copied = re.findall(r"(?m)^COPY (?!--from)(.*) \S+$", (DEPLOY / "Dockerfile").read_text())
    names = " ".join(copied).split()
    assert "constraints.txt" in names
    assert all((ROOT / name).exists() for name in names)
    assert {f"!{name}" for name in names} <= set((ROOT / ".dockerignore").read_text().split())


def image_env():
    (text,) = re.findall(r"(?m)^ENV ((?:.*\\\n)*.*)", (DEPLOY / "Dockerfile").read_text())
    return dict(word.split("=") for word in text.split() if "=" in word)


def run_pods(documents, folder):
    """Each container's own arguments, with its mounts in a folder and its ports on loopback."""
    ports, (config,) = {"8786": free_port(), "8787": free_port()}, documents["ConfigMap"]["data"]
    (folder / config).write_text(documents["ConfigMap"]["data"][config])
    # This machine's compiled code is kept, which saves a minute.
    env = {k: v.replace("/tmp", str(folder)) for k, v in image_env().items() if "NUMBA" not in k}
    env |= {"PATH": f"{BIN}:{os.environ['PATH']}", "POD_IP": "127.0.0.1", "DASK_WORKER_NAME": "w"}
    if "DaskJob" in documents:
        env["DASK_SCHEDULER_ADDRESS"] = f"tcp://127.0.0.1:{ports['8786']}"

    def local(word):
        word = re.sub(r"878[67]$", lambda port: str(ports[port[0]]), word)
        word = re.sub(r"\$\((\w+)\)", lambda variable: env[variable[1]], word)
        return word.replace("/etc/distpc", str(folder))

    commands = {
        role: [*map(local, p["containers"][0]["args"])] for role, p in pods(documents).items()
    }
    options = {"env": os.environ | env, "cwd": folder}
    job = commands.pop("job")
    with ExitStack() as stack:
        for arguments in commands.values():
            stack.enter_context(started(*arguments, stderr=subprocess.DEVNULL, **options))
        result = subprocess.run(job, capture_output=True, text=True, timeout=400, **options)
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stderr.splitlines()]


@pytest.mark.long
@pytest.mark.parametrize("name", ["cronjob", "daskjob"])
def test_the_manifests_commands_and_config_run(s3, tmp_path, name):
    documents, end = rendered(name), dt.date.today().replace(day=1) - dt.timedelta(days=1)
    end = end if name == "cronjob" else dt.date(2025, 3, 1)
    when = {"start": end.replace(day=1), "days": end.day, "format": "parquet"}
    city = simulated(tmp_path / "city", size=2, cards=1500, trips_per_card=16, **when).parent
    s3.makedirs("metro", exist_ok=True)
    for kind, table in (("afc", "trips"), ("avl", "trains")):
        s3.put_file(f"{city}/{table}.parquet", f"metro/{kind}/{end:%Y-%m}/part-0.parquet")
    last = run_pods(documents, tmp_path)[-1]
    assert (last["message"], last["out"]) == ("Finished", f"s3://metro/models/{end:%Y-%m}")
    assert (
        distpc.Results.load(last["out"]).summary["trips"]["used"] == last["trips"]["used"] > 20_000
    )


def test_the_scrontab_line_is_a_valid_command():
    line = (DEPLOY / "slurm/scrontab").read_text().splitlines()[-1]
    _, *arguments = shlex.split(line.replace("$HOME/distpc", str(ROOT)))[5:]
    assert "data.trips: there is no file at /scratch/afc/20" in command(*arguments).stderr


@pytest.mark.parametrize("kind", ["slurm", "pbs", "sge", "lsf"])
def test_each_queue_gets_a_job_script_with_the_options(kind):
    options = load_config(ROOT / "conf/slurm.yaml", ["cluster.options.walltime=12:00:00"])
    given = job_queue.arguments(kind, options.cluster.options, WORKER_ENV)
    del given["silence_logs"], given["scheduler_options"]
    job = getattr(dask_jobqueue, f"{kind.upper()}Cluster").job_cls
    script = job("tcp://127.0.0.1:1", **given | ({"use_stdin": True} if kind == "lsf" else {}))
    for part in ("12:00:00", "--nthreads 1", "--nworkers 8", "MEMORY__SPILL=False"):
        assert part in script.job_script()


def test_the_cluster_that_kind_kubernetes_asks_for_is_valid():
    from distpc.runtime import kubernetes

    settings = load_config(ROOT / "conf/kubernetes.yaml").cluster
    given = kubernetes.arguments(settings.workers, settings.options, WORKER_ENV)
    spec = given["custom_cluster_spec"]
    assert operator_errors(spec) == []
    assert (given["namespace"], spec["spec"]["worker"]["replicas"]) == ("analytics", 16)
    for role in ("scheduler", "worker"):
        assert spec["spec"][role]["spec"]["containers"][0]["args"][:2] == ["dask", role]


@pytest.mark.parametrize(("kind", "extra"), [("pbs", "hpc"), ("kubernetes", "kubernetes")])
def test_a_missing_extra_says_how_to_install_it(monkeypatch, kind, extra):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with (
        pytest.raises(distpc.ConfigError, match=re.escape(f"pip install '.[{extra}]'")),
        connect(Cluster(kind=kind)),
    ):
        pass


@pytest.mark.parametrize("is_writable", [True, False])
def test_several_processes_compile_at_once_also_where_nothing_can_be_written(tmp_path, is_writable):
    code = "from distpc.core.compiler import compiled\nprint(compiled(lambda x: 2 * x)(21))"
    (tmp_path / "loop.py").write_text(code)
    if not is_writable:  # a file in the folder's place stops root too
        (tmp_path / "__pycache__").touch()
    env = {"HOME": os.devnull, "TMPDIR": str(tmp_path)}
    options = {"env": env, "cwd": tmp_path, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        processes = [
            stack.enter_context(started(BIN / "python", "loop.py", **options)) for _ in range(3)
        ]
        assert [process.stdout.read() for process in processes] == ["42\n"] * 3
    assert bool(list(tmp_path.glob("__pycache__/*.nbi"))) == is_writable
