"""The one interval, and each source of error in it."""

import numpy as np
import pandas as pd
import pytest

from distpc.choice.inference import Z_95
from distpc.estimation.intervals.sources import PARTS, network_parts
from distpc.read.config_file import load_config
from tests.helpers import estimate, simulated, supply_of

SIMPLE = {"model": {"shared": ["in_vehicle", "transfers"], "effects": False}}
VILLAGE = {"size": 2, "cards": 1500, "crowding": "none"}
LEARNT = ["data.walks=", "journey=", "left_behind.estimate=false", "data.left_behind="]


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("village"), SIMPLE, **VILLAGE)


def sources(results):
    return pd.DataFrame(results.summary["error_sources"]).T


def test_every_interval_and_test_comes_from_one_covariance(town_run):
    table, covariance = town_run.estimates, town_run.total_covariance
    error = np.sqrt((sources(town_run) ** 2).sum(axis=1))
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), error)
    np.testing.assert_allclose(table["upper_95"], table["estimate"] + Z_95 * error)
    np.testing.assert_allclose(table["t_value"], table["estimate"] / error)
    assert (error > table["robust_std_error"]).all()
    names, worth = ["transfers[2]", "in_vehicle"], town_run.summary["in_vehicle_minutes"]
    slope = np.array([1, -worth[names[0]]["estimate"]]) / table.loc["in_vehicle", "estimate"]
    margin = Z_95 * np.sqrt(slope @ covariance.loc[names, names] @ slope)
    assert worth[names[0]]["upper_95"] - worth[names[0]]["estimate"] == pytest.approx(margin)
    assert town_run.ranges.isna().all(axis=None)
    assert "range" not in str(town_run)


def test_sigma_is_never_below_zero(village):
    sigma = estimate(village, "model.panel={}").estimates.loc["sigma"]
    assert sigma["estimate"] < Z_95 * sigma["total_error"]
    assert sigma["lower_95"] == 0


@pytest.mark.long
def test_the_jackknife_follows_refits_where_one_part_differs(village, tmp_path):
    network = supply_of(village, days=[20_150]).network
    part, names = network_parts(network), np.array(network.stations.names)
    assert np.ptp(np.bincount(part, minlength=PARTS)) <= 1
    keen = simulated(tmp_path, SIMPLE, **VILLAGE, parameters={"in_vehicle": -0.02})
    usual, odd = (pd.read_csv(c.parent / "trips.csv", dtype=str) for c in (village, keen))
    odd_part = names[part < 2]
    mixed = pd.concat([usual[~usual["origin"].isin(odd_part)], odd[odd["origin"].isin(odd_part)]])
    results, alike = estimate(with_trips(village, mixed)), estimate(village)
    refits = [
        estimate(with_trips(village, mixed[~mixed["origin"].isin(names[part == number])]))
        for number in range(PARTS)
    ]
    values = [own.estimates.loc["in_vehicle", "estimate"] for own in refits]
    jackknife, found = np.std(values) * (PARTS - 1) ** 0.5, sources(results).loc["in_vehicle"]
    assert found["network"] > 2 * found["sampling"]
    assert np.hypot(found["network"], found["sampling"]) == pytest.approx(jackknife, rel=0.4)
    assert sources(alike).loc["in_vehicle", "network"] < found["network"] / 2
    change = results.estimates.loc["in_vehicle", "change_error"]
    assert change == pytest.approx(found["sampling"]), "two runs share the rest"


def with_trips(config, trips):
    return load_config(config, sections={"trips": trips})


@pytest.mark.long
def test_a_refit_keeps_the_error_of_calibration(village, tmp_path):
    results = estimate(village, *LEARNT, out=tmp_path)
    fitted = tmp_path / "config.fitted.yaml"
    assert (sources(results)["calibration"] > 0).all()
    again = estimate(fitted)
    twice = estimate(f"{again.folder}/config.fitted.yaml")
    for other in (again, twice):
        pd.testing.assert_frame_equal(other.estimates, results.estimates, rtol=1e-4)
    assert not sources(estimate(fitted, "estimation.calibration_moves="))["calibration"].any()
    by_class = estimate(fitted, "model={classes: 2, shared: [in_vehicle], by_class: [transfers]}")
    kept = sources(by_class).loc["transfers[2]", "calibration"]
    assert kept == pytest.approx(sources(results).loc["transfers", "calibration"])
