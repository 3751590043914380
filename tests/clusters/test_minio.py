"""The job on an S3 server that checks keys, loses races and goes down."""

import os
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import distpc
from distpc.runtime.lease import Lease
from distpc.runtime.storage import Location
from tests.clusters.minio import secret_of
from tests.helpers import DISTPC, command, until
from tests.servers import started
from tests.test_cases import FEW_STARTS, assert_city_optimum

CITY = "run", "s3://metro/city/config.yaml", "--set", FEW_STARTS, "--out"


def running(out):
    return started(
        *DISTPC, *CITY, out, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )


def test_a_good_key_gives_the_answer_in_folders_that_the_console_made(minio, expected):
    for folder in ("afc/", "afc/empty/", "made/"):
        minio.files.call_s3("put_object", Bucket="metro", Key=folder)
    minio.files.cp_file("metro/city/trips.csv", "metro/afc/trips.csv")
    result = command(*CITY, "s3://metro/made", "--set", "data.trips=s3://metro/afc/")
    assert result.returncode == 0, result.stderr
    assert_city_optimum(distpc.Results.load("s3://metro/made"), expected)
    assert not [name for name in minio.files.find("metro/made") if "/." in name]


@pytest.mark.parametrize(
    ("user", "cause"),
    [
        ("reader", "access is refused"),
        ("hoarder", "needs to delete"),
        ("stranger", "the key was refused"),
    ],
)
def test_a_key_that_lacks_a_right_is_told_which(minio, user, cause):
    arguments = [*DISTPC, *CITY, f"s3://metro/{user}", "--set", "cluster.workers=1"]
    result = subprocess.run(
        arguments, env=os.environ | minio.variables(user), capture_output=True, text=True
    )
    assert result.returncode == 2
    assert cause in result.stderr
    assert "Traceback" not in result.stderr
    assert secret_of(user) not in result.stderr
    assert not [name for name in minio.files.find(f"metro/{user}") if "shards" in name]


def test_a_versioned_bucket_keeps_no_working_file(minio):
    minio.files.mkdir("kept")
    minio.files.make_bucket_versioned("kept")
    arguments = [*DISTPC, *CITY, "s3://kept/run", "--set", "cluster.workers=1"]
    subprocess.run(arguments, env=os.environ | minio.variables("archivist"), check=True)
    kept = [
        one["Key"] for one in minio.files.call_s3("list_object_versions", Bucket="kept")["Versions"]
    ]
    assert "run/results.json" in kept
    assert not [name for name in kept if ".distpc-work" in name]


def test_of_two_runs_one_finishes_and_the_other_is_told_so(minio, expected):
    with ExitStack() as stack:
        runs = [stack.enter_context(running("s3://metro/race")) for _ in range(2)]
        ends = sorted((run.stderr.read(), run.wait())[::-1] for run in runs)
    assert [status for status, _ in ends] == [0, 2], ends
    assert "is in use by a live run" in ends[1][1]
    assert_city_optimum(distpc.Results.load("s3://metro/race"), expected)


def test_the_loser_of_the_very_write_of_the_lock_is_told_so_too(minio, monkeypatch):
    lock, create = Location.at("s3://metro/tie/lock"), Location.create
    both_saw_none = threading.Barrier(2)
    monkeypatch.setattr(Location, "create", lambda *given: (both_saw_none.wait(30), create(*given)))

    def hold(_):
        try:
            with Lease(lock).held():
                time.sleep(2)
        except distpc.DistpcError as error:
            return str(error)
        return "held"

    with ThreadPoolExecutor(2) as threads:
        winner, loser = sorted(threads.map(hold, range(2)))
    assert winner == "held"
    assert "is in use by a live run" in loser


@pytest.mark.parametrize(
    ("moment", "back_in_time"), [("reading.npz", True), ("outputs", True), ("densities.npz", False)]
)
def test_a_restart_of_the_server_costs_at_most_a_repeat(minio, expected, moment, back_in_time):
    out = f"s3://metro/restart-{moment}"
    with running(out) as run:
        until(lambda: run.poll() is not None or minio.files.exists(f"{out}/.distpc-work/{moment}"))
        assert run.poll() is None
        minio.kill()
        try:
            if not back_in_time:
                assert run.wait(400) == 1
        finally:
            minio.start()
        said, status = run.stderr.read(), run.wait()
    assert said.count("Traceback") == 0, said
    if status:
        assert "the storage failed" in said.splitlines()[-1], said
        repeat = command(*CITY, out)
        assert "Resuming after reading" in repeat.stderr
    results = distpc.Results.load(out)
    assert_city_optimum(results, expected)
    assert len(results.passengers) == 4000
