"""A scheduler and workers started apart from the job, over TLS, with everything on S3."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import distributed
import pandas as pd
import psutil
import pytest

import distpc
from distpc.config import Cluster
from distpc.read.config_file import load_config
from distpc.runtime import lease, versions
from distpc.runtime.connect import DASK_ENV, connect
from distpc.runtime.storage import Location
from tests.helpers import DISTPC, command, estimate, until
from tests.s3_server import EXPIRED_KEY, FLAKY_BUCKET, READ_ONLY_KEY, REFUSED_KEY
from tests.servers import BIN, certificate, started
from tests.test_cases import assert_city_optimum

ONE_CLASS = "model={classes: 1, panel: null}"


@pytest.fixture(scope="module")
def remote(s3, tmp_path_factory):
    """The `cluster` section for a scheduler and two workers, each in a folder of its own. What they
    log is shown with a failed test."""
    folder = tmp_path_factory.mktemp("tls")
    tls, announced = certificate(folder), folder / "scheduler.json"
    common = [f"--tls-{name.replace('_', '-')}={file}" for name, file in tls.items()]
    common += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    with ExitStack() as stack:

        def start(role, *arguments):
            home = tmp_path_factory.mktemp(role)
            options = {"cwd": home, "env": os.environ | DASK_ENV | {"TMPDIR": str(home)}}
            stack.enter_context(started(BIN / "dask", role, *arguments, *common, **options))

        # The scheduler picks its port: one that was free a moment ago may be taken by now.
        start("scheduler", "--port=0", f"--scheduler-file={announced}")
        until(lambda: announced.exists() and announced.read_text().rstrip().endswith("}"))
        address = json.loads(announced.read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads=1")
        section = {"kind": "scheduler", "address": address, "workers": 2, "tls": tls}
        with connect(Cluster(**section | {"timeout": 120})) as workers:
            until(lambda: len(workers.addresses()) == 2)
        yield section


def upload(s3, folder, bucket):
    s3.mkdir(bucket)
    for file in folder.iterdir():
        s3.put_file(str(file), f"{bucket}/in/{file.name}")
    return f"s3://{bucket}/in/config.yaml"


@pytest.mark.long
def test_a_killed_driver_resumes_from_s3(s3, remote, city, expected, tmp_path, monkeypatch):
    config, out = upload(s3, city.parent, "city"), "s3://city/out"
    settings = ["estimation.starts=4", f"cluster={json.dumps(remote)}"]
    arguments = [config, "--out", out, *(word for s in settings for word in ("--set", s))]
    log, folder = tmp_path / "driver.log", tmp_path / "empty"
    folder.mkdir()
    options = {"cwd": folder, "env": os.environ | {"PYTHONFAULTHANDLER": "1"}}
    with (
        log.open("w") as stderr,  # a pipe that nobody reads would stop the driver when full
        started(
            *DISTPC, "run", *arguments, "--log-format=json", stderr=stderr, **options
        ) as driver,
    ):
        checkpoint = Location.at(f"{out}/.distpc-work/fit-1.npz")
        try:
            until(lambda: time.sleep(0.1) or driver.poll() is not None or checkpoint.exists())
        except AssertionError:
            driver.send_signal(signal.SIGABRT)  # to have it print where each thread stands
            driver.wait()
            pytest.fail(f"The driver is stuck:\n{log.read_text()}")
        driver.kill()
    lines = log.read_text().splitlines()
    assert any("Dashboard: http" in json.loads(line)["message"] for line in lines)
    assert all(json.loads(line)["level"] == "info" for line in lines), lines
    assert not s3.exists(f"{out}/results.json")

    stages = []
    monkeypatch.setattr("distpc.data.workspace.log.info", lambda *said: stages.append(said[1:]))
    results = distpc.run(load_config(config, settings), out)
    assert {("reading",), ("densities",), ("fit-1",)} <= set(stages)
    assert_city_optimum(results, expected)
    assert len(results.passengers) == 4000
    written = s3.find(out)
    assert not [name for name in written if "/." in name]
    secret = os.environ["AWS_SECRET_ACCESS_KEY"]
    assert not any(secret.encode() in s3.cat_file(name) for name in written)
    assert secret not in "".join(lines)
    assert not list(folder.iterdir())


def test_a_client_without_the_certificate_is_refused(remote, tmp_path):
    ours = remote["tls"]
    with (
        pytest.raises(distpc.ConfigError, match="go together"),
        connect(Cluster(**remote | {"tls": None})),
    ):
        pass
    stranger = certificate(tmp_path) | {"ca_file": ours["ca_file"]}
    for attempt in ({"tls": stranger}, {"tls": None, "address": remote["address"][6:]}):
        with (
            pytest.raises(distpc.ClusterError, match="refused the connection"),
            connect(Cluster(**remote | attempt | {"timeout": 1})),
        ):
            pass
    with connect(Cluster(**remote)) as workers:
        assert workers.map(os.getenv, ["OPENBLAS_NUM_THREADS"]) == ["1"]


def test_a_worker_with_other_code_is_named(tmp_path):
    (tmp_path / "distpc").mkdir()
    (tmp_path / "distpc/__init__.py").write_text("")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **local) as cluster:
        worker = "worker", cluster.scheduler_address, "--no-nanny", "--host=127.0.0.1"
        options = {"cwd": tmp_path, "stderr": subprocess.DEVNULL}
        with (
            started(
                sys.executable, "-m", "dask", *worker, "--dashboard-address=127.0.0.1:0", **options
            ),
            pytest.raises(distpc.ClusterError, match=r"worker at tcp.* distpc code \w+ there"),
            connect(Cluster(kind="scheduler", address=cluster.scheduler_address)),
        ):
            pass
    with pytest.raises(distpc.ClusterError, match=r"numba missing there, 0\.61 here"):
        versions.require_same({"numba": "0.61"}, {"scheduler": {}})


def test_a_local_cluster_listens_on_loopback_only_and_can_use_tls(tmp_path):
    before = {c.laddr for c in psutil.Process().net_connections()}
    with connect(Cluster(workers=1, tls=certificate(tmp_path))) as workers:
        assert workers.addresses()[0].startswith("tls://")
        assert workers.map(os.getenv, ["OPENBLAS_NUM_THREADS"]) == ["1"]
        family = [psutil.Process(), psutil.Process(workers.map(lambda _: os.getpid(), [0])[0])]
        ports = [c.laddr for p in family for c in p.net_connections() if c.status == "LISTEN"]
    assert {port.ip for port in set(ports) - before} == {"127.0.0.1"}


@pytest.mark.long
def test_passing_errors_are_tried_again(s3, town):
    config = upload(s3, town.parent, FLAKY_BUCKET)
    there = estimate(config, ONE_CLASS, out=f"s3://{FLAKY_BUCKET}/out")
    pd.testing.assert_frame_equal(there.estimates, estimate(town, ONE_CLASS).estimates)


@pytest.mark.parametrize(
    ("change", "out", "message"),
    [
        (
            "data.trips=s3://nowhere/t.csv",
            "s3://here/out",
            "s3://nowhere/t.csv: there is no such b",
        ),
        ("data.trips=s3://here/t.csv", "s3://here/out", "there is no file at s3://here/t.csv"),
        (ONE_CLASS, "s3://nowhere/out", "s3://nowhere/out: there is no such bucket"),
        (
            f"data.storage_options={{key: {REFUSED_KEY}, secret: hush}}",
            "s3://here/o",
            "key was ref",
        ),
        (
            f"data.storage_options={{key: {READ_ONLY_KEY}, secret: hush}}",
            "s3://here/o",
            "access is",
        ),
        ("data.storage_options={kye: hush}", "s3://here/o", "s3fs refused them"),
    ],
    ids=range(6),
)
def test_s3_faults_are_named_without_the_key(s3, town, change, out, message):
    s3.makedirs("here", exist_ok=True)
    result = command("run", town, "--out", out, "--set", change)
    assert result.returncode == 2
    assert message in result.stderr
    assert not any(secret in result.stderr for secret in (REFUSED_KEY, READ_ONLY_KEY, "hush"))


def test_an_expired_token_is_a_fault_that_a_schedule_tries_again(s3, town):
    s3.makedirs("here", exist_ok=True)
    keys = f"data.storage_options={{key: {EXPIRED_KEY}, secret: hush}}"
    result = command("run", town, "--out", "s3://here/o", "--set", keys)
    assert result.returncode == 1
    assert "credentials have expired" in result.stderr


def test_a_listing_is_never_stale_and_a_lock_is_exclusive(s3):
    s3.mkdir("fresh")
    folder = Location.at("s3://fresh/run")
    (folder / "a").write("1")
    assert len(folder.children()) == 1
    s3.pipe_file("fresh/run/b", b"2")  # another client, as a worker is
    assert len(folder.children()) == 2
    with lease.Lease(folder / "lock").held(), pytest.raises(FileExistsError):
        (folder / "lock").create("")


def test_a_failed_write_leaves_nothing(s3):
    s3.mkdir("whole")

    def write():
        with Location.at("s3://whole/file").writing() as stream:
            stream.write(b"half")
            raise MemoryError

    with pytest.raises(MemoryError):
        write()
    assert not s3.exists("whole/file")
