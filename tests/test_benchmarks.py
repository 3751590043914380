"""The benchmarks, small. Each checks its rival's answer; no time is asserted."""

import pytest

from benchmarks import densities, likelihood, reading


@pytest.mark.parametrize("tabulated", [True, False])
def test_jax_agrees(tabulated):
    assert min(likelihood.compare(likelihood.city_shard(800), 1, tabulated=tabulated)) > 0


def test_numpy_agrees():
    assert min(densities.compare(2000, 1)) > 0


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_arrow_agrees(suffix):
    assert min(reading.compare(2000, suffix, 1)) > 0
