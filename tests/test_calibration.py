"""Calibration on untidy stations: what it keeps, what it refuses, and what it stores."""

import json
import shutil

import pandas as pd
import pytest

import distpc
from distpc.calibration.walks.fisher_scoring import fit_walks
from tests.helpers import codes, estimate, simulated
from validation.scores import parameter_table
from validation.untidy import trial
from validation.worlds import NOTHING_GIVEN, ONE_CLASS, World

TOWN = {"size": 2, "cards": 6000, "trips_per_card": 4, "crowding": "none"}
QUICK = [*NOTHING_GIVEN, "model.habit=false", "model.effects=false"]


def kept(results):
    return set(results.calibration.query("kept and part != 'round'")["part"])


@pytest.fixture(scope="module")
def untidy_town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("untidy")
    config = simulated(folder / "city", {"model": ONE_CLASS}, **TOWN, stairs=3, gate_clocks=30)
    return config, estimate(config, *QUICK, out=folder / "run")


@pytest.fixture(scope="module")
def tidy_town(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("tidy"), {"model": ONE_CLASS}, **TOWN)


def test_clocks_and_stairs_are_learnt_and_are_not_taken_for_crowding(untidy_town):
    config, results = untidy_town
    true = pd.Series(json.loads((config.parent / "truth.json").read_text())["gate_clocks"])
    assert pd.Series(results.summary["gate_clocks"]).sub(true, fill_value=0).std() < 8 < true.std()
    stairs = pd.read_csv(f"{results.folder}/stairs.csv")
    assert stairs.loc[stairs["seconds"].idxmax(), "start"][:2] in ("07", "08", "17", "18")
    loads = results.train_loads
    # On average a rider waits for half of those who get off.
    busiest = loads.groupby(
        ["line", "station", loads["departure"].dt.floor("30min")], observed=True
    )
    most = 1.5 * busiest["alightings"].mean().max()
    assert most / 2 < stairs["seconds"].max() < 2 * most
    assert loads["left_behind"].sum() < 0.003 * loads["boardings"].sum()
    assert {"clocks", "stairs"} <= kept(results)


def test_the_history_is_stored_and_shows_the_rule(untidy_town):
    _, results = untidy_town
    history, options = results.calibration, results.summary["calibration"]["options"]
    by_rule = history.query("part != 'round' or round > 2")
    assert by_rule["kept"].equals((history["gain"] > options["least_gain"])[by_rule.index])
    assert history.iloc[-1][["part", "kept"]].tolist() == ["round", False]
    assert "held-out log density" in (results.location / "report.html").read().decode()


def test_the_fitted_config_brings_its_clocks_and_stairs(untidy_town):
    _, results = untidy_town
    fitted = f"{results.folder}/config.fitted.yaml"
    assert estimate(fitted).log_likelihood == pytest.approx(results.log_likelihood, abs=1e-3)
    for without in ("data.stairs=", "journey.gate_clocks="):
        assert estimate(fitted, without).log_likelihood < results.log_likelihood - 100
    with pytest.raises(distpc.ConfigError, match=r"gate_clocks: 'Rde 1' is not a station.*Red 1"):
        estimate(fitted, "journey.gate_clocks={Rde 1: 5}")


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [("seconds", -1, "must be from 0 to 3,600"), ("from_station", None, "is not the stop before")],
)
def test_a_bad_row_of_stairs_is_named(untidy_town, tmp_path, column, value, reason):
    run = shutil.copytree(untidy_town[1].folder, tmp_path / "run")
    table = pd.read_csv(run / "stairs.csv")
    table.loc[5, column] = value or table.loc[5, "station"]
    table.to_csv(run / "edited.csv", index=False)
    with pytest.raises(distpc.DataError, match=rf"edited.csv, line 7, column .*{reason}"):
        estimate(run / "config.fitted.yaml", "data.stairs=edited.csv")


@pytest.mark.parametrize("seconds", [12, 60])
@pytest.mark.long
def test_how_much_the_clocks_differ_is_learnt(tmp_path, monkeypatch, seconds):
    """The first guess is 30 s."""
    fits = []

    def recorded(*arguments, **keywords):
        fits.append(fit_walks(*arguments, **keywords))
        return fits[-1]

    monkeypatch.setattr("distpc.calibration.walks.fit.fit_walks", recorded)
    config = simulated(tmp_path, {"model": ONE_CLASS}, **TOWN, gate_clocks=seconds)
    estimate(config, *QUICK, "left_behind.estimate=false", "journey.delays=false")
    true = pd.Series(json.loads((tmp_path / "truth.json").read_text())["gate_clocks"])
    assert fits[-1].sds.clock == pytest.approx(true.std(), rel=0.3)


def test_no_part_is_kept_where_there_is_none(tidy_town):
    results = estimate(tidy_town, *QUICK)
    assert len(results.calibration.query("part != 'round'")) >= 5
    assert (kept(results), codes(results)) == (set(), set())


@pytest.mark.parametrize("seconds", [300, -300])
@pytest.mark.long
def test_a_clock_that_is_five_minutes_off_is_named_and_allowed_for(tidy_town, tmp_path, seconds):
    trips = pd.read_csv(tidy_town.parent / "trips.csv", parse_dates=["tap_in", "tap_out"])
    for end, tap in (("origin", "tap_in"), ("destination", "tap_out")):
        trips.loc[trips[end] == "Red 2", tap] += pd.Timedelta(seconds=seconds)
    trips.to_csv(tmp_path / "trips.csv", index=False)
    results = estimate(tidy_town, *QUICK, f"data.trips={tmp_path}/trips.csv")
    assert results.summary["gate_clocks"]["Red 2"] == pytest.approx(seconds, abs=15)
    assert results.walks.query("station == 'Red 2'")["median"].between(25, 130).all()
    (warning,) = (own for own in results.warnings if own["code"] == "gate_clock_off")
    assert warning["message"].count(" s ") == 1
    assert "Red 2" in warning["message"]


def test_a_loop_that_is_cut_short_says_so(tidy_town):
    """Learning delays starts the loop afresh, which takes more rounds than these."""
    results = estimate(tidy_town, *QUICK, "calibration.most_rounds=3", "journey.delays=true")
    assert "still gaining after calibration.most_rounds" in results.warnings[0]["message"]


@pytest.mark.long
@pytest.mark.usefixtures("cases")
def test_the_untidy_case(tmp_path):
    found = trial(World("untidy"), tmp_path)
    parameters = parameter_table(found)
    assert parameters["covered"].sum() >= 9
    assert abs(parameters.loc["sigma", "error"]) <= 0.25
    assert found["misplaced"] <= 0.016
    assert abs(found["hold, minutes off"]) <= 10
    assert abs(found["refusals %"]) <= 20
    assert abs(found["capacity %, worst"]) <= 10
