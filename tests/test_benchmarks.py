"""The benchmarks, small. Each checks its rival's answer; no time is asserted."""

import operator
from functools import partial

import numpy as np
import pandas as pd
import pytest

from benchmarks import (
    against_biogeme,
    densities,
    likelihood,
    reading,
    scaling,
    span,
    task_stream,
    whole_run,
)
from distpc.config import Cluster
from distpc.core.workers import Workers
from distpc.estimation.shared_likelihood import useful_workers
from distpc.runtime.connect import connect
from tests.helpers import simulated, until


def test_jax_agrees_in_each_form():
    assert list(likelihood.compare(likelihood.city_shard(800), 1)) == ["softmax", "ratio"]


def test_numpy_agrees():
    problem = densities.city_journeys(2000)
    rival = densities.numpy_densities(*problem)
    np.testing.assert_allclose(densities.ours(*problem), rival, rtol=1e-6, atol=1e-15)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_arrow_agrees(tmp_path, suffix):
    file = reading.written(2000, tmp_path / f"trips.{suffix}")
    assert reading.ours(file) == reading.arrow(file)


@pytest.mark.long
def test_a_whole_run_is_measured(tmp_path):
    config = simulated(tmp_path / "city", {"model": {"shared": ["in_vehicle"]}}, cards=300, size=2)
    *_, results = whole_run.timed_run(config, tmp_path / "run", [])
    assert whole_run.misses(results, config.parent) == []


@pytest.mark.long
def test_tasks_and_bytes_of_an_evaluation_do_not_grow_with_the_trips(tmp_path):
    few, many = scaling.measure(simulated(tmp_path / "city", cards=300, size=2), 1).traffic
    assert few == many
    assert many[0] == 2


def test_the_critical_path_follows_inputs_workers_and_the_drivers_waits():
    tasks = [
        task_stream.Task(1, 5, 2, worker=1, key="a", inputs=[]),
        task_stream.Task(1, 5, 1, worker=2, key="b", inputs=[]),
        task_stream.Task(2, 6, 1, worker=2, key="c", inputs=[]),
        task_stream.Task(5, 7, 3, worker=3, key="d", inputs=["a"]),
        task_stream.Task(9, 10, 1, worker=1, key="e", inputs=[]),
    ]
    # The driver works from 0 to 1, alongside from 1 to 2, and alone again from 7 to 9.
    driver_cpu = partial(np.interp, xp=[0, 2, 7, 9, 10], fp=[0, 2, 2, 4, 4])
    assert task_stream.critical_path(tasks, driver_cpu, 10) == 1 + (2 + 3) + 2 + 1


@pytest.mark.long
def test_the_span_and_the_critical_path_lie_between_one_process_and_all(town, tmp_path):
    usage = span.measured(["run", town, "--out", tmp_path], ["cluster.workers=3"])
    assert len({task.worker for task in usage.tasks}) == 3
    assert usage.cpu.iloc[-1].max() <= min(usage.span, usage.critical_path) + 1e-6
    assert max(usage.span, usage.critical_path) < usage.work


def test_maps_can_follow_each_other():
    workers = Workers()
    halves = workers.partition([2, 4]).map(operator.floordiv, workers.put(2))
    assert halves.map(operator.sub, workers.put(10)).compute() == [-9, -8]


def test_biogeme_is_handed_the_table_that_we_are(tmp_path):
    city = simulated(tmp_path, city="paper", cards=100, trips_per_card=3)
    against_biogeme.write_problem(city.parent)
    long, wide = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("long", "wide"))
    np.testing.assert_allclose(wide[["w1", "w2"]].to_numpy().ravel(), long["weight"])
    np.testing.assert_allclose(wide["in_vehicle"], np.diff(long["in_vehicle"])[::2])


def test_a_step_has_no_more_tasks_than_pay_however_many_workers_there_are():
    assert useful_workers(3e9, room=4e9) < 40
    assert useful_workers(3e9, room=1e8) * 1e8 > 2 * 3e9
    with connect(Cluster(workers=3)) as workers:
        until(lambda: len(workers.addresses()) == 3)
        groups = workers.partition(range(6)).persist(most=2).by_worker(list)
    assert groups == [[0, 2, 4], [1, 3, 5]]
