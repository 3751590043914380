"""The job through a real Slurm."""

import json
import os
import signal
import subprocess
import time

import pytest

import distpc
from distpc.config import Cluster
from distpc.read.config_file import load_config
from distpc.runtime import job_queue
from distpc.runtime.connect import connect
from distpc.runtime.storage import Location
from tests.helpers import DISTPC, ROOT, until
from tests.servers import BIN, certificate, slurm_node, slurm_says, started
from tests.test_cases import assert_city_optimum
from tests.test_faults import upset


@pytest.fixture(scope="module", autouse=True)
def slurm():
    with slurm_node():
        yield


def cluster(folder, workers=2, **options):
    loopback = {
        "scheduler_options": {"host": "127.0.0.1"},
        "worker_extra_args": ["--host 127.0.0.1", "--dashboard-address 127.0.0.1:0"],
        "log_directory": str(folder),
    }
    return {"kind": "slurm", "workers": workers, "timeout": 120, "options": loopback | options}


def jobs():
    time.sleep(0.2)
    return slurm_says("squeue", "--noheader", "--format=%i")


@pytest.mark.long
def test_a_job_cancelled_in_the_fit_is_replaced_and_none_is_left(
    city, expected, tmp_path, monkeypatch
):
    monkeypatch.setattr(job_queue, "_GONE_SECONDS", 1)
    submitted, submit = [], job_queue.JobQueue.submit

    def submitting(queue):
        submit(queue)
        submitted.append(jobs())

    def cancel():
        subprocess.run(["scancel", submitted[0][0]], check=True)
        until(lambda: submitted[0][0] not in jobs())
        time.sleep(1.5)

    monkeypatch.setattr(job_queue.JobQueue, "submit", submitting)
    upset(monkeypatch, "evaluate", 16, cancel)
    settings = cluster(tmp_path) | {"tls": certificate(tmp_path)}
    config = load_config(city, ["estimation.starts=4", f"cluster={json.dumps(settings)}"])
    assert_city_optimum(distpc.run(config, tmp_path / "out"), expected)
    first, second = map(set, submitted)
    assert (len(first), len(second), len(first & second)) == (2, 2, 1)
    until(lambda: not jobs(), 30)


@pytest.mark.long
def test_the_shipped_script_runs_the_driver_as_a_job(city, expected, tmp_path):
    settings = ["estimation.starts=4", f"cluster={json.dumps(cluster(tmp_path, cores=2))}"]
    arguments = [city, "--out", "out", *(word for s in settings for word in ("--set", s))]
    job = subprocess.run(
        ["sbatch", "--parsable", ROOT / "deploy/slurm/distpc.sbatch", *arguments],
        cwd=tmp_path,
        env=os.environ | {"DISTPC": str(BIN / "distpc")},
        capture_output=True,
        text=True,
        check=True,
    ).stdout.strip()
    until(lambda: not jobs(), 300)
    log = (tmp_path / f"distpc-{job}.log").read_text()
    assert "ExitCode=0:0" in slurm_says("scontrol", "show", "job", job), log
    assert "Dashboard: http://127.0.0.1:" in log
    assert_city_optimum(distpc.Results.load(tmp_path / "out"), expected)


def test_a_job_that_dies_unseen_is_replaced_and_workers_need_private_keys(tmp_path, monkeypatch):
    monkeypatch.setattr(job_queue, "_LIST_SECONDS", 2)
    dies_once = [f"mkdir {tmp_path}/died && exit 1"]
    settings = Cluster(**cluster(tmp_path, workers=1, job_script_prologue=dies_once))
    with connect(settings, shared=Location.at(tmp_path)) as workers:
        assert workers.addresses()[0].startswith("tls://")
        (key,) = tmp_path.rglob("key.pem")
        assert key.parent.stat().st_mode & 0o077 == 0
    assert (tmp_path / "died").exists()
    assert not key.exists()
    until(lambda: not jobs(), 30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"queue": "nowhere"}, "The queue refused .*invalid partition"),
        ({"job_extra_directives": ["--hold"]}, "No worker arrived within cluster.timeout"),
        ({"wall_time": "1:00"}, "dask-jobqueue refused them .*wall_time"),
    ],
)
def test_faults_of_the_queue_are_named_and_leave_no_job(tmp_path, options, message):
    settings = Cluster(**cluster(tmp_path, **options) | {"timeout": 1})
    with pytest.raises(distpc.DistpcError, match=message), connect(settings):
        pass
    until(lambda: not jobs(), 30)


@pytest.mark.long
def test_ctrl_c_in_the_queue_is_no_success_and_leaves_no_job(town, tmp_path):
    held = json.dumps(cluster(tmp_path, job_extra_directives=["--hold"]))
    arguments = "run", town, "--out", tmp_path / "out", "--set", f"cluster={held}"
    with started(*DISTPC, *arguments, stderr=subprocess.DEVNULL) as run:
        until(jobs)
        run.send_signal(signal.SIGINT)
        assert run.wait(60) == 128 + signal.SIGINT
    until(lambda: not jobs(), 30)
