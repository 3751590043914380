"""The benchmarks, small. Each checks its rival's answer; no time is asserted."""

import pytest

from benchmarks import densities, likelihood, reading, whole_run
from tests.helpers import simulated


@pytest.mark.parametrize("tabulated", [True, False])
def test_jax_agrees(tabulated):
    assert min(likelihood.compare(likelihood.city_shard(800), 1, tabulated=tabulated)) > 0


def test_numpy_agrees():
    assert min(densities.compare(2000, 1)) > 0


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_arrow_agrees(suffix):
    assert min(reading.compare(2000, suffix, 1)) > 0


def test_a_whole_run_is_measured(tmp_path):
    config = simulated(tmp_path / "city", {"model": {"shared": ["in_vehicle"]}}, cards=300, size=2)
    seconds, gigabytes, results = whole_run.timed_run(config, tmp_path / "run", [])
    assert min(seconds, gigabytes) > 0
    assert whole_run.misses(results, config.parent) == []
