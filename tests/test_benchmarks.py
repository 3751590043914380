"""The benchmarks, small. Each checks its rival's answer; no time is asserted."""

import numpy as np
import pandas as pd
import pytest

from benchmarks import against_biogeme, densities, likelihood, reading, scaling, whole_run
from distpc.config import Cluster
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


def test_a_whole_run_is_measured(tmp_path):
    config = simulated(tmp_path / "city", {"model": {"shared": ["in_vehicle"]}}, cards=300, size=2)
    *_, results = whole_run.timed_run(config, tmp_path / "run", [])
    assert whole_run.misses(results, config.parent) == []


def test_tasks_and_bytes_of_an_evaluation_do_not_grow_with_the_trips(tmp_path):
    few, many = scaling.measure(simulated(tmp_path / "city", cards=300, size=2), 1).traffic
    assert few == many
    assert many[0] == 2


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
