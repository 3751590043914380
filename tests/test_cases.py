"""The reference cases: exact answers, published models and real trips."""

import json

import numpy as np
import pandas as pd
import pytest

from distpc.core.errors import GRAVE
from distpc.data.trips import Trips
from distpc.journey.densities import tap_out_densities
from distpc.journey.journeys import Journeys
from distpc.journey.model import tabulate
from tests.helpers import codes, estimate, known_miss, supply_of

FEW_STARTS = "estimation.starts=4"


def assert_city_optimum(results, expected):
    optimum = expected["at_optimum"]
    wanted = pd.DataFrame(
        {key: optimum[key] for key in ("estimate", "std_error", "robust_std_error")}
    )
    found = results.estimates.loc[wanted.index]
    assert results.converged
    assert results.log_likelihood == pytest.approx(optimum["log_likelihood"], abs=0.01)
    assert results.summary["null_log_likelihood"] == pytest.approx(
        expected["null_log_likelihood"], abs=0.01
    )
    assert ((found["estimate"] - wanted["estimate"]).abs() < 0.02 * wanted["std_error"]).all()
    for key in ("std_error", "robust_std_error"):
        np.testing.assert_allclose(found[key], wanted[key], rtol=0.01)


def test_city_densities(cases, city):
    wanted = pd.read_csv(cases / "city/expected_densities.csv", parse_dates=["tap_in", "tap_out"])
    rows = wanted[wanted["path"] == 1]
    tap_in, tap_out = (
        rows[name].to_numpy("datetime64[s]").astype(int) for name in ("tap_in", "tap_out")
    )
    supply = supply_of(city, days=tap_in[:1] // 86_400)
    network = supply.network
    ends = (rows[name].map(network.stations.code).to_numpy() for name in ("origin", "destination"))
    journeys = Journeys.of(Trips(tap_in, tap_in, *ends, tap_in, tap_out - tap_in, tap_in), network)
    found = tap_out_densities(network, tabulate(supply.journey, network.platforms), journeys)
    gap = np.abs(found - wanted["density"])
    assert ((gap <= 1e-6 * wanted["density"]) | (gap <= 1e-15)).all()


def test_city_likelihood_and_gradient_at_the_truth(city, expected):
    truth = expected["at_true_parameters"]
    results = estimate(city, f"model.fixed={json.dumps(truth['parameters'])}")
    assert results.log_likelihood == pytest.approx(truth["log_likelihood"], abs=0.01)
    assert results.summary["convergence"]["gradient"] == pytest.approx(truth["gradient"], abs=1e-3)
    assert results.estimates["std_error"].isna().all()


@pytest.mark.parametrize("hessian", ["gradient", "fornberg"])
def test_city_optimum_and_errors(city, expected, hessian):
    assert_city_optimum(estimate(city, FEW_STARTS, f"estimation.hessian={hessian}"), expected)


def test_city_has_two_classes(city, expected):
    results = estimate(city, "estimation.starts=8", "model.classes=[1, 2, 3]")
    assert [row["classes"] for row in results.summary["class_counts"]] == [1, 2, 3]
    assert results.summary["classes"] == 2
    assert_city_optimum(results, expected)


def test_city_with_generated_paths_is_near_the_truth(city, expected):
    results = estimate(city, FEW_STARTS, "data.paths=", "data.path_attributes=")
    truth = pd.Series(expected["at_true_parameters"]["parameters"]).drop("log_path_size")
    found = results.estimates.loc[truth.index]
    assert ((found["estimate"] - truth).abs() < 3 * found["std_error"]).all()


def test_beijing(cases):
    """The limits are around the figures of a plain implementation, which has no effects."""
    results = estimate(cases / "beijing/config.yaml", "model.effects=false")
    trips, values = results.summary["trips"], results.estimates["estimate"]
    assert trips["read"] == 6610 == trips["used"] + sum(trips["dropped"].values())
    assert trips["used"] >= 0.96 * 6610
    assert results.log_likelihood / trips["used"] >= -7.12
    assert -0.30 <= values["in_vehicle"] <= -0.15
    assert -2.8 <= values["transfers"] <= -1.4


@pytest.mark.long
def test_the_default_model_on_two_mornings_in_beijing(cases):
    data = {
        "trips": cases / "beijing_days/mornings.parquet",
        "trains": cases / "beijing/trains.csv",
    }
    results = estimate({"data": data})
    table = results.estimates
    assert not codes(results) & {*GRAVE, "not_identified"}
    assert results.summary["effects"]["found"]
    reach = 1 - table["upper_95"] / table["estimate"]
    assert reach["in_vehicle"] <= 0.35
    assert reach["transfers"] <= 0.6
    assert table.loc["log_path_size", "upper_95"] > 0
    assert table.loc["out_of_vehicle", "estimate"] < 0
    known_miss(reach["out_of_vehicle"] <= 0.8, "the interval of out_of_vehicle is too wide")


def test_swissmetro(cases):
    results = estimate(cases / "swissmetro/config.yaml")
    assert results.log_likelihood == pytest.approx(-5331.252, abs=1e-3)
    published = [-0.701187, -0.154633, -1.277859, -1.083790]
    np.testing.assert_allclose(results.estimates["estimate"], published, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_swiss_route_finds_the_best_of_its_optima(cases, seed):
    results = estimate(cases / "swiss_route/config.yaml", f"estimation.seed={seed}")
    assert results.log_likelihood == pytest.approx(-1552.534, abs=1e-3)
    published = [-0.06295, -0.08799, -0.04330, -1.0463, -0.2778, -1.8896, -0.05083, -2.4727, 0.825]
    np.testing.assert_allclose(results.estimates["estimate"], published, rtol=2e-3)
    convergence = results.summary["convergence"]
    assert 1 <= convergence["starts_at_best"] < convergence["starts"]
