"""`distpc.calibrate` and `distpc.PathChoice`."""

import numpy as np
import pandas as pd
import pytest

import distpc
from tests.helpers import simulated

pytestmark = pytest.mark.usefixtures("no_cluster")
TERMS = ["in_vehicle", "out_of_vehicle", "transfers"]
PLAIN = {"shared": TERMS, "habit": False, "effects": False}


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    simulated(folder, {"model": {"shared": TERMS}}, size=2, cards=700, crowding="none")
    return {"data": {name: folder / f"{name}.csv" for name in ("trips", "trains")}}


@pytest.mark.long
def test_one_calibration_serves_several_models_and_gives_the_result_of_a_run(tables, caplog):
    journeys = distpc.calibrate(tables)
    assert journeys.converged
    assert journeys.model.walks.median.min() > 0
    assert journeys.history["log_density"].notna().all()
    for model in (PLAIN, PLAIN | {"shared": TERMS[::2]}):
        caplog.clear()
        with caplog.at_level("INFO", "distpc"):
            fitted = distpc.PathChoice(tables, journeys, **model).fit()
        assert "Fitting one class" in caplog.text
        assert "Calibrating" not in caplog.text
        pd.testing.assert_frame_equal(fitted.estimates, distpc.run(tables, model=model).estimates)

    with pytest.raises(distpc.ConfigError, match="calibrated on another paths"):
        distpc.PathChoice(tables | {"paths": {"most": 2}}, journeys)


def test_the_log_likelihood_peaks_at_the_estimates(town):
    problem = distpc.PathChoice(town, **PLAIN)
    results = problem.fit()
    best = results.estimates["estimate"]
    assert problem.names == TERMS
    assert problem.log_likelihood(best[::-1]) == pytest.approx(results.log_likelihood, abs=1e-6)
    assert problem.log_likelihood([0, 0, 0]) == pytest.approx(
        results.summary["null_log_likelihood"]
    )
    step = np.array([1e-4, 0, 0])
    up, down = (problem.log_likelihood(2 * best + sign * step) for sign in (1, -1))
    assert problem.gradient(2 * best)["in_vehicle"] == pytest.approx((up - down) / 2e-4, rel=1e-3)
    with pytest.raises(distpc.ConfigError, match="one value for each of in_vehicle, out_of"):
        problem.log_likelihood({"in_vehicle": -1})


def test_riders_from_a_simulator_of_a_few_lines_are_recovered():
    """They go from A to C by a line whose speed changes each hour, or change at B to a fast one."""
    rng, count, headway, slow = np.random.default_rng(0), 6000, 240, np.array([240, 420, 660, 900])

    def slow_hop(leaves_a):
        return slow[np.clip(leaves_a // 3600 - 7, 0, 3)]

    def times(seconds):
        return pd.Timestamp("2025-03-03") + pd.to_timedelta(np.round(seconds), "s")

    calls = []
    for start in range(6 * 3600, 12 * 3600, headway):
        stops = {"slow": {"A": 0, "B": 300, "C": 300 + slow_hop(start)}}
        stops["fast"] = {"B": 0, "X": 90, "C": 180}
        calls += [(n, start, at, start + t) for n, own in stops.items() for at, t in own.items()]
    trains = pd.DataFrame(calls, columns=["line", "run", "station", "arrival"])
    access, change, egress = 60 * np.exp(0.2 * rng.normal(size=(3, count)))
    tap_in = 3600 * rng.integers(7, 11, count) + rng.integers(0, 3000, count)
    leaves = (np.ceil((tap_in + access) / headway) * headway).astype(int)
    gain = -0.3 * (180 - slow_hop(leaves)) / 60 - 1.5
    by_fast = np.ceil((leaves + 300 + change) / headway) * headway + 180
    arrives = np.where(gain > rng.logistic(size=count), by_fast, leaves + 300 + slow_hop(leaves))
    trips = pd.DataFrame({"card": range(count), "origin": "A", "destination": "C"})
    data = {
        "trips": trips.assign(tap_in=times(tap_in), tap_out=times(arrives + egress)),
        "trains": trains.assign(
            run=trains["line"] + trains["run"].astype(str), arrival=times(trains["arrival"])
        ),
    }
    walks = {kind: {"median": 60, "spread": 0.2} for kind in ("access", "transfer", "egress")}
    config = {
        "data": data,
        "journey": {"calibrate": False, **walks},
        "left_behind": {"estimate": False},
    }
    found = distpc.PathChoice(config, shared=TERMS[::2]).fit().estimates
    assert (np.abs(found["estimate"] - [-0.3, -1.5]) < 3 * found["std_error"]).all()
    assert (found["std_error"] < 0.15 * np.array([0.3, 1.5])).all()


def test_a_table_of_choices_gives_the_closed_form():
    """With one 0 or 1 attribute, the coefficient is the log odds in each group of cards."""
    chose = np.tile(np.arange(100), 2) < np.repeat([30, 80], 100)
    choices = pd.DataFrame(
        {"card": np.repeat(range(200), 2), "trip": 1, "alternative": [0, 1] * 200}
    )
    choices = choices.assign(
        weight=np.column_stack([~chose, chose]).ravel().astype(int),
        express=choices["alternative"],
        young=choices["card"] // 100,
    )
    config = {"data": {"choices": choices}}
    problem = distpc.PathChoice(config, shared=["express", "express * young"])
    old, extra = problem.fit().estimates["estimate"]
    assert (old, old + extra) == pytest.approx((np.log(30 / 70), np.log(80 / 20)), abs=1e-6)
    with pytest.raises(distpc.ConfigError, match="no journeys to calibrate"):
        distpc.calibrate(config)
