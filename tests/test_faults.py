"""Killed workers, killed drivers, signals and shared folders, on real processes."""

import json
import resource
import shutil
import signal
import subprocess
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial

import distributed
import numpy as np
import pandas as pd
import psutil
import pytest

import distpc
from distpc.config import Cluster
from distpc.read.config_file import load_config
from distpc.runtime import connect, lease
from distpc.runtime.dask_workers import DaskWorkers
from distpc.runtime.signals import signals_deferred
from distpc.runtime.storage import Location
from tests.helpers import DISTPC, command, process, until

STARTS = "estimation.starts=3"
SIMPLE = ["--set", "model={classes: 1, panel: null}"]


def assert_same(results, reference):
    assert results.log_likelihood == pytest.approx(reference.log_likelihood, abs=1e-6)
    pd.testing.assert_frame_equal(results.estimates, reference.estimates, rtol=1e-4, atol=1e-6)


@pytest.fixture(scope="module")
def client():
    with connect.connect(Cluster(workers=2)) as workers:
        yield workers.client


def pids(client):
    return client.run(lambda: psutil.Process().pid)


def upset(monkeypatch, task, occurrence, action):
    """Do something to the cluster just as the driver sends out work of some name."""
    submit, seen = DaskWorkers.submit, []

    def submitting(self, *arguments, **options):
        value = submit(self, *arguments, **options)
        if value.token.key.startswith(task):
            seen.append(options.get("near"))
            if len(seen) == occurrence:
                action()
        return value

    monkeypatch.setattr(DaskWorkers, "submit", submitting)
    return seen


@pytest.mark.parametrize(
    ("task", "occurrence", "victims"),
    [("scatter", 1, 2), ("gather", 2, 1), ("evaluate", 9, 1), ("evaluate", 20, 2)],
    ids=["reading", "shuffle", "bfgs", "all at once"],
)
def test_killed_workers_leave_the_answer_alone(
    client, town, town_run, monkeypatch, task, occurrence, victims
):
    client.wait_for_workers(2, timeout=60)
    before = pids(client)

    def kill():
        for pid in list(before.values())[:victims]:
            psutil.Process(pid).kill()
        until(lambda: len(set(client.nthreads()) - set(before)) == victims)

    placed = upset(monkeypatch, task, occurrence, kill)
    assert_same(distpc.run(load_config(town, [STARTS]), client=client), town_run)
    assert len(placed) >= occurrence
    if task == "evaluate":
        assert set(placed[-2:]) == set(client.nthreads()) != set(before)


def test_a_late_worker_gets_work_and_tasks_do_not_grow_with_shards(
    client, town, town_run, monkeypatch
):
    client.wait_for_workers(2, timeout=60)
    monkeypatch.setattr(
        "distpc.estimation.shared_likelihood._BYTES_IN_A_TASKS_TIME", 1
    )  # as in a large city

    def join():
        client.cluster.scale(3)
        client.wait_for_workers(3, timeout=60)

    placed = upset(monkeypatch, "evaluate", 10, join)
    assert_same(
        distpc.run(load_config(town, [STARTS, "cluster.shards=9"]), client=client), town_run
    )
    assert len(set(placed[:10])) == 2
    assert placed[-6:] == 2 * sorted(client.nthreads())


@pytest.fixture
def held(client):
    """Four numbers on two workers."""
    client.cluster.scale(2)
    until(lambda: len(client.nthreads()) == 2)
    held = DaskWorkers(client, timeout=60).partition([1, 2, 3, 4]).persist()
    # A worker that the test before retired or killed may still be leaving.
    until(lambda: held.by_worker(sum) == [4, 6])
    return held


def test_a_step_is_redone_if_a_worker_dies_in_it(held, tmp_path):
    def dying_once(group):
        if 1 in group and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            psutil.Process().kill()
        return group

    assert sorted(np.concatenate(held.by_worker(dying_once))) == [1, 2, 3, 4]
    assert (tmp_path / "died").exists()


@pytest.mark.parametrize("kind", [distpc.DataError, ZeroDivisionError])
def test_an_error_in_a_step_reaches_the_driver(held, kind):
    def failing(group):
        if 2 in group:
            raise kind("in the second group")

    with pytest.raises(kind, match="second group"):
        held.by_worker(failing)


def test_no_worker_at_all_times_out(town):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.Client(n_workers=0, **options) as empty,
        pytest.raises(distpc.ClusterError, match="No worker arrived"),
    ):
        distpc.run(load_config(town, ["cluster.timeout=0.5"]), client=empty)


@contextmanager
def running(town, out):
    arguments = [
        *DISTPC,
        "run",
        town,
        "--out",
        out,
        "--set",
        STARTS,
        "--set",
        "cluster.workers=2",
    ]
    with psutil.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as driver:
        try:
            yield driver
        finally:
            with suppress(psutil.NoSuchProcess):
                driver.kill()


def assert_all_end(processes):
    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        return False

    assert len(processes) >= 3
    until(lambda: not any(map(alive, processes)), 30)


@pytest.mark.parametrize(
    ("stop", "marker", "resumed"),
    [
        (signal.SIGKILL, "parts", "Finished"),
        (signal.SIGKILL, "reading.npz", "Resuming after reading"),
        (signal.SIGKILL, "bfgs-2.npz", "Resuming BFGS"),
        (signal.SIGKILL, "outputs", "Resuming after fit-2"),
        (signal.SIGTERM, "densities.npz", "Resuming after densities"),
        (signal.SIGINT, "fit-1.npz", "Resuming after fit-1"),
    ],
    ids=["in the shuffle", "after reading", "in bfgs", "while writing", "terminated", "ctrl-c"],
)
@pytest.mark.long
def test_a_stopped_driver_leaves_no_process_and_resumes(
    town, town_run, tmp_path, stop, marker, resumed
):
    with running(town, tmp_path / "out") as driver:
        until((tmp_path / "out/.distpc-work" / marker).exists)
        family = driver.children(recursive=True)
        driver.send_signal(stop)
        assert driver.wait(60) == (-stop if stop == signal.SIGKILL else 128 + stop)
        assert_all_end(family)
        assert stop == signal.SIGKILL or "Traceback" not in driver.stderr.read()
    assert not (tmp_path / "out/results.json").exists()

    refused = command("run", town, "--out", tmp_path / "out", *SIMPLE)
    assert refused.returncode == 2
    assert (
        "unfinished run of other inputs or config (they differ in estimation, model)"
        in refused.stderr
    )
    again = command("run", town, "--out", tmp_path / "out", "--set", STARTS)
    assert resumed in again.stderr
    assert_same(distpc.Results.load(tmp_path / "out"), town_run)
    assert not list((tmp_path / "out").glob(".*"))


def test_a_finished_run_is_kept_whole_until_a_forced_one_succeeds(town, tmp_path):
    city, out = shutil.copytree(town.parent, tmp_path / "city"), tmp_path / "out"
    arguments = "run", city / "config.yaml", "--out", out, *SIMPLE
    first = command(*arguments)

    def contents():
        return {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}

    kept = contents()
    again = command(*arguments, "--set", "cluster.workers=5")
    assert (again.returncode, again.stdout, contents()) == (0, first.stdout, kept)

    trips = (city / "trips.csv").read_text()
    (city / "trips.csv").write_text(trips + "00000001,Red 1,Red 2,never,never\n")
    refused = command(*arguments)
    assert refused.returncode == 2
    assert "finished run of other inputs or config (they differ in data.trips)" in refused.stderr
    assert (command(*arguments, "--force").returncode, contents()) == (2, kept)

    (city / "trips.csv").write_text(trips + trips.splitlines()[1] + "\n")
    assert command(*arguments, "--force").returncode == 0
    assert json.loads((out / "results.json").read_text())["trips"]["dropped"] == {"duplicate": 1}


def test_a_run_never_overwrites_its_inputs_or_a_strangers_files(town, tmp_path):
    city = shutil.copytree(town.parent, tmp_path / "city")
    assert (
        "would overwrite its input"
        in command("run", city / "config.yaml", "--out", city, "--force").stderr
    )
    assert "already holds left_behind.csv" in command("run", town, "--out", city).stderr


def test_two_runs_cannot_write_one_folder(town, tmp_path):
    with lease.Lease(Location.at(tmp_path / ".distpc-lock")).held():
        result = command("run", town, "--out", tmp_path, "--force")
    assert result.returncode == 2
    assert "in use by a live run" in result.stderr


def test_the_lease_of_a_dead_run_on_another_host_expires_and_one_taker_wins(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 1)
    (tmp_path / "lock").write_text(json.dumps({"token": "old", "host": "elsewhere", "pid": 1}))

    def take(_):
        with suppress(distpc.FolderError), lease.Lease(Location.at(tmp_path / "lock")).held():
            time.sleep(1.5)
            return True
        return False

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(take, range(2))) == [False, True]


def test_a_taker_that_stalls_does_not_take_the_lease_from_the_winner(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 1)
    (tmp_path / "lock").write_text(json.dumps({"token": "old", "host": "elsewhere", "pid": 1}))
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.2)
    write, stalls = Location.write, [0, 1.5]

    def stalling(file, content):
        time.sleep(stalls.pop() if stalls and file.name == "lock" else 0)
        write(file, content)

    def take(_):
        with suppress(distpc.FolderError), lease.Lease(Location.at(tmp_path / "lock")).held():
            time.sleep(3)
            return True
        return False

    monkeypatch.setattr(Location, "write", stalling)
    with ThreadPoolExecutor(2) as pool:
        assert sum(pool.map(take, range(2))) == 1


@pytest.mark.long
def test_a_full_disk_says_what_to_change(town, tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    result = process("run", town, "--out", tmp_path, *SIMPLE, preexec_fn=small_disk)
    assert result.returncode == 1
    assert "The disk is full" in result.stderr
    assert "Traceback" not in result.stderr


def test_too_little_memory_says_what_to_change(town):
    with pytest.raises(distpc.ConfigError, match="cannot start in 60MB"):
        distpc.run(load_config(town, ["cluster.options.memory_limit=60MB"]))

    def hoard():
        held = np.ones(100_000_000)
        time.sleep(60)
        return len(held)

    small = Cluster(workers=1, options={"memory_limit": "500MB"})
    with (
        connect.connect(small) as workers,
        pytest.raises(distpc.ClusterError, match="lack of memory"),
    ):
        workers.gather([workers.submit(hoard)])


@pytest.mark.long
def test_tasks_that_were_handed_to_the_first_worker_move_to_later_ones(tmp_path):
    def where(_, shared):
        while not (tmp_path / "all here").exists():
            time.sleep(0.05)
        time.sleep(0.5)
        return distributed.get_worker().address

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=1, **options) as client:
        workers = DaskWorkers(client, 60, wanted=3)
        shared = workers.submit(partial(np.zeros, 10_000_000))
        tasks = [workers.submit(partial(where, number), shared) for number in range(24)]
        until(lambda: any(len(keys) > 1 for keys in client.processing().values()))
        client.cluster.scale(3)
        client.wait_for_workers(3, timeout=120)
        (tmp_path / "all here").touch()
        shares = Counter(workers.gather(tasks))
    assert len(shares) == 3
    assert max(shares.values()) <= 12


def test_a_signal_waits_for_the_end_of_a_step_that_must_be_whole():
    steps = []

    def step():
        with signals_deferred():
            signal.raise_signal(signal.SIGINT)
            steps.append("whole")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        step()
    signal.signal(signal.SIGINT, before)
    assert steps == ["whole"]
