"""deploy/, and the scripts and manifests that distpc itself makes, against schemas and manuals."""

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import dask.utils
import dask_jobqueue
import jsonschema
import pytest
import yaml

import distpc
from distpc.config import Cluster
from distpc.read.config_file import load_config
from distpc.runtime import job_queue
from distpc.runtime.connect import DASK_ENV, connect
from distpc.runtime.kubernetes_manifests import PodOptions, dask_cluster, network_policy
from tests.helpers import ROOT, command
from tests.servers import BIN, started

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


def test_the_scrontab_line_is_a_valid_command():
    line = (DEPLOY / "slurm/scrontab").read_text().splitlines()[-1]
    _, *arguments = shlex.split(line.replace("$HOME/distpc", str(ROOT)))[5:]
    assert "data.trips: there is no file at /scratch/afc/20" in command(*arguments).stderr


def test_dask_takes_its_settings_from_variables_that_a_shell_can_export():
    assert all(name.isidentifier() for name in DASK_ENV)
    key = "distributed.scheduler.active-memory-manager.start"
    asked = f"import dask, distributed; print(dask.config.get({key!r}))"
    said = subprocess.check_output([sys.executable, "-c", asked], env=os.environ | DASK_ENV)
    assert said.strip() == b"False"


def job_script(kind, *overrides):
    options = load_config(ROOT / "conf/slurm.yaml", overrides).cluster.options
    given = job_queue.arguments(kind, options, DASK_ENV)
    del given["silence_logs"], given["scheduler_options"]
    job = getattr(dask_jobqueue, f"{kind.upper()}Cluster").job_cls
    return job("tcp://127.0.0.1:1", **given).job_script()


@pytest.mark.parametrize(
    ("kind", "prefix", "directives"),
    [
        ("slurm", "#SBATCH", ["-t 04:00:00", "--cpus-per-task=8", "--mem=23G", "-A metro"]),
        ("pbs", "#PBS", ["-l walltime=04:00:00", "-l select=1:ncpus=8:mem=23GB", "-A metro"]),
        (
            "sge",
            "#$",
            ["-l h_rt=04:00:00", "-pe smp 8", "-l mem_free=2862M", "-S /bin/bash", "-A metro"],
        ),
        (
            "lsf",
            "#BSUB",
            [
                "-W 4:00",
                "-n 8",
                '-R "span[hosts=1]"',
                "-M 24000",
                '-R "rusage[mem=24000]"',
                '-P "metro"',
            ],
        ),
    ],
)
def test_each_queue_is_asked_for_the_walltime_cores_and_memory(
    kind, prefix, directives, tmp_path, monkeypatch
):
    (tmp_path / "lsf.conf").write_text("LSF_UNIT_FOR_LIMITS=MB\n")
    monkeypatch.setenv("LSF_ENVDIR", str(tmp_path))
    script = job_script(kind, "cluster.options.account=metro")
    assert {f"{prefix} {directive}" for directive in directives} <= set(script.splitlines())
    for part in ("--nthreads 1", "--nworkers 8", "--memory-limit 2.79GiB", "MEMORY__SPILL=False"):
        assert part in script


@pytest.mark.parametrize(
    ("kind", "option", "line"),
    [
        ("lsf", "walltime=1-02:30:01", "#BSUB -W 26:31"),
        ("lsf", "walltime='1:30'", "#BSUB -W 1:30"),
        ("lsf", "lsf_units=gb", '#BSUB -R "rusage[mem=24]"'),
        ("pbs", "walltime=2-00:00:00", "#PBS -l walltime=48:00:00"),
        ("sge", "parallel_environment=shm", "#$ -pe shm 8"),
        ("sge", "job_extra_directives=[-pe threads 8]", "#$ -pe threads 8"),
        ("sge", "resource_spec=h_data=3G", "#$ -l h_data=3G"),
    ],
)
def test_a_sites_own_words_are_kept_and_not_asked_twice(kind, option, line):
    script = job_script(kind, f"cluster.options.{option}")
    assert line in script.splitlines()
    assert script.count("-pe ") <= 1
    assert ("mem_free" in script) == (kind == "sge" and "resource_spec" not in option)


def test_the_cluster_that_kind_kubernetes_asks_for_is_valid(tmp_path):
    settings = load_config(ROOT / "conf/kubernetes.yaml").cluster
    options = PodOptions(**settings.options, pod={"serviceAccountName": "reader"})
    cluster = dask_cluster(options, settings.workers, DASK_ENV, "analytics")
    assert operator_errors(cluster) == []
    assert are_valid([network_policy("distpc", options)], tmp_path)
    assert cluster["spec"]["worker"]["replicas"] == 16
    assert cluster["spec"]["worker"]["spec"]["serviceAccountName"] == "reader"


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
