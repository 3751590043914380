"""No wait for a cluster is without end, and healthy workers are not blamed."""

import asyncio
import os
import signal
import threading
import time
from functools import partial

import distributed
import pytest
from distributed.core import Status

import distpc
from distpc.config import Cluster
from distpc.runtime.connect import connect
from distpc.runtime.dask_workers import DaskWorkers
from tests.helpers import until


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=1, **options) as own:
        yield own


def fails_soon(action):
    """The error's message. A thread waits, so that a wait without end fails the test."""
    caught = []

    def attempt():
        with pytest.raises(distpc.ClusterError) as error:
            action()
        caught.append(str(error.value))

    (thread := threading.Thread(target=attempt, daemon=True)).start()
    thread.join(60)
    return "".join(caught)


def test_a_finished_result_that_is_lost_with_the_last_worker(client):
    workers = DaskWorkers(client, timeout=1)
    task = workers.submit(os.getpid)
    until(task.token.done)
    (pid,) = client.run(os.getpid).values()
    (nanny,) = client.cluster.workers.values()
    nanny.status = Status.closing_gracefully  # so that it starts no other worker
    os.kill(pid, signal.SIGSTOP)
    threading.Timer(1, os.kill, [pid, signal.SIGKILL]).start()
    assert "No worker arrived" in fails_soon(partial(workers.gather, [task]))


def test_a_paused_worker_is_not_waited_for_without_end(client):
    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-9

    workers = DaskWorkers(client, timeout=1)
    client.run(pause)
    until(lambda: client.run(lambda dask_worker: dask_worker.status.name).popitem()[1] == "paused")
    assert "paused a worker" in fails_soon(lambda: workers.gather([workers.submit(os.getpid)]))


def test_waiting_leaves_no_coroutines_behind(client):
    async def coroutines():
        return len(asyncio.all_tasks())

    workers, counts = DaskWorkers(client, timeout=60), []
    before = client.sync(coroutines)
    tasks = [workers.submit(partial(time.sleep, 3 * (number == 0))) for number in range(100)]
    tasks = [workers.submit(lambda *_: None, task, tasks[0]) for task in tasks]
    threading.Timer(2.5, lambda: counts.append(client.sync(coroutines))).start()
    workers.gather(tasks)
    assert counts[0] < before + len(tasks)


@pytest.mark.long
def test_workers_that_end_one_after_another_as_at_a_walltime_are_not_blamed():
    def ends_the_first_workers(first):
        if os.getpid() in first:
            os.kill(os.getpid(), signal.SIGKILL)
        return "done"

    with connect(Cluster(workers=6)) as workers:
        until(lambda: len(workers.addresses()) == 6)
        client = workers.client
        first = list(client.run(os.getpid).values())
        for nanny in client.cluster.workers.values():
            nanny.status = Status.closing_gracefully  # a job that has ended starts no other worker
        task = workers.submit(partial(ends_the_first_workers, first))
        threading.Timer(10, client.cluster.scale, [7]).start()
        assert workers.gather([task]) == ["done"]
