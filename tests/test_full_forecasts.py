"""Forecasts in which trains fill, riders are left behind, and choices respond."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.forecast.edits import retimed
from distpc.jobs.metro_tables import read_schedule
from distpc.read.config_file import load_config
from tests.helpers import LATE_TOWN, ROOT, estimate, known_miss, process, shuttle
from tests.test_forecast import predict
from validation import business_case
from validation.forecasts import FACTOR, misplaced, own_city_afresh, refusals


def codes(summary):
    return {warning["code"] for warning in summary["warnings"]}


@pytest.fixture(scope="module")
def fullest(late_town):
    return refusals(late_town[0]).idxmax()


@pytest.fixture(scope="module")
def thinner(late_town, fullest, tmp_path_factory):
    folder = tmp_path_factory.mktemp("thinner")
    scenario = {"changes": [{"line": fullest, "headway": FACTOR}]}
    return folder, *predict(late_town[1].folder, folder, scenario)


def test_a_longer_headway_leaves_more_behind(late_town, fullest, thinner, tmp_path):
    (world, _), (_, summary, shares, _) = late_town, thinner
    own_city_afresh(LATE_TOWN, world, fullest, tmp_path)
    growth = summary["left_behind"]["after"] - summary["left_behind"]["before"]
    assert 0.7 <= growth / (refusals(tmp_path).sum() - refusals(world).sum()) <= 1.4
    truth = pd.read_csv(tmp_path / "true_path_shares.csv")
    assert misplaced(shares, truth) <= min(0.03, misplaced(shares, truth, "share_before"))
    assert "not_settled" not in codes(summary)


@pytest.mark.long
def test_real_workers_give_the_same_forecast(late_town, thinner, tmp_path):
    folder, summary, shares, _ = thinner
    scenario = folder / "scenario.yaml"
    result = process(
        "predict", late_town[1].folder, scenario, "--out", tmp_path, "--set", "cluster.workers=2"
    )
    assert "Started 2 workers" in result.stderr
    assert "Riders are refused a train" in result.stdout
    assert (
        json.loads((tmp_path / "forecast.json").read_text())["left_behind"]
        == summary["left_behind"]
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "path_shares.csv")["trips"], shares["trips"])


def test_no_change_moves_nobody(late_town, tmp_path):
    results = late_town[1]
    summary, shares, _ = predict(results.folder, tmp_path, {"changes": []})
    assert summary["crowding"] == "responsive"
    assert (shares["trips"] == shares["trips_before"]).all()
    assert summary["left_behind"] == dict.fromkeys(
        ("before", "after"), results.summary["loads"]["left_behind"]
    )
    assert summary["surplus_minutes"]["all"]["total"] == 0
    assert not codes(summary)


def test_fixed_crowding_stays_as_it_was(late_town, fullest, thinner, tmp_path):
    scenario = {"changes": [{"line": fullest, "headway": FACTOR}], "crowding": "fixed"}
    summary, *_ = predict(late_town[1].folder, tmp_path, scenario)
    assert summary["left_behind"]["after"] == summary["left_behind"]["before"]
    losses = [s["surplus_minutes"]["all"]["total"] for s in (thinner[1], summary)]
    assert losses[0] < losses[1] < 0


def test_larger_trains_leave_nobody_behind_and_draw_riders(late_town, fullest, tmp_path):
    scenario = {"changes": [{"line": fullest, "capacity": 3}]}
    summary, _, loads = predict(late_town[1].folder, tmp_path, scenario)
    assert summary["left_behind_by_line"][fullest]["after"] == 0
    own = loads[loads["line"] == fullest]
    assert own["trips"].sum() > 1.005 * own["trips_before"].sum()
    assert summary["surplus_minutes"]["all"]["total"] > 0


@pytest.mark.parametrize("change", [{"headway": 4}, {"capacity": 0.1}])
@pytest.mark.long
def test_a_service_that_cannot_carry_its_demand_says_so(late_town, fullest, tmp_path, change):
    summary, *_ = predict(late_town[1].folder, tmp_path, {"changes": [{"line": fullest} | change]})
    (warning,) = (w for w in summary["warnings"] if w["code"] == "over_capacity")
    assert f"cannot carry its demand on line {fullest}" in warning["message"]


def test_a_closure_fills_the_other_lines(late_town, fullest, tmp_path):
    changes = [{"close_link": ["Red-Ash", "Red 3"]}, {"line": "Ash", "run_time": 1.1}]
    summary, *_ = predict(late_town[1].folder, tmp_path, {"changes": changes})
    by_line = summary["left_behind_by_line"]
    assert by_line["Blue"]["after"] > 1.5 * by_line["Blue"]["before"]


@pytest.mark.long
def test_unknown_capacity_is_said_and_may_be_given(town_run, tmp_path):
    changes = [{"line": "Red", "headway": 6}]
    summary, *_ = predict(town_run.folder, tmp_path / "a", {"changes": changes})
    assert "capacity_unknown" in codes(summary)
    assert summary["left_behind"]["after"] == summary["left_behind"]["before"]
    (tmp_path / "capacity.csv").write_text("line,riders\nRed,10\n")
    data = {"capacity": str(tmp_path / "capacity.csv")}
    summary, *_ = predict(town_run.folder, tmp_path / "b", {"changes": changes, "data": data})
    assert summary["left_behind"]["after"] > summary["left_behind"]["before"] + 100


def test_a_samples_forecast_is_scaled_up(town, town_run, tmp_path):
    sample = estimate(town, "model={classes: 1, panel: null}", "data.select.cards=500")
    summary, _, loads = predict(sample.folder, tmp_path, {"changes": []})
    assert loads["trips"].sum() == pytest.approx(town_run.link_loads["trips"].sum(), rel=0.05)
    assert summary["expansion"] == sample.summary["loads"]["expansion"] > 2.5


def test_a_run_of_format_1_gets_fixed_crowding(tmp_path):
    run = shutil.copytree(ROOT / "tests/formats/1", tmp_path / "saved") / "run"
    assert predict(run, tmp_path / "a", {"changes": []})[0]["crowding"] == "fixed"
    for scenario in ({"crowding": "responsive"}, {"changes": {"line": "red", "capacity": 2}}):
        with pytest.raises(distpc.ConfigError, match="the run has no train loads"):
            predict(run, tmp_path / "b", scenario)


def test_retiming_keeps_both_branches_and_the_hours_of_service():
    one, other = shuttle("L", "ABCD", headway=600), shuttle("L", "ABCE", first=21_900, headway=600)
    trains = pd.concat([one, other.assign(run=other["run"] + "e"), shuttle("M", "XY")])
    schedule = read_schedule(load_config({"data": {"trains": trains}}), [])
    calls = retimed(schedule.calls, np.array([1.5, 1]), np.array([2.0, 1]), -1)
    frame = pd.DataFrame(calls._asdict())
    runs = (
        frame[frame["line"] == 0]
        .groupby("run")
        .agg(start=("departure", "first"), end=("arrival", "last"), last=("station", "last"))
    )
    assert (runs["start"].diff()[1:-1] == 600).all()
    assert runs["start"].agg(["min", "max"]).tolist() == [21_620, 35_720]
    assert (runs["end"] - runs["start"] == 1.5 * 400).all()
    assert runs["last"].value_counts(normalize=True).between(0.35, 0.65).all()
    unchanged = schedule.calls.departure[schedule.calls.line == 1]
    assert sorted(frame.loc[frame["line"] == 1, "departure"]) == sorted(unchanged)


def test_growth_fills_the_do_minimum_and_the_same_plan_changes_nothing(late_town, tmp_path):
    city, run = late_town
    scenario = {"demand": {"growth": 1.2}, "data": {"trains": str(city / "timetable.parquet")}}
    summary, *_ = predict(run.folder, tmp_path, scenario)
    refused = summary["left_behind"]
    assert refused["after"] == refused["do_minimum"] > 1.3 * refused["before"]
    assert summary["surplus_minutes"]["all"]["total"] == 0 > summary["growth_minutes"]["upper_95"]


@pytest.mark.long
def test_a_new_line_and_growth_against_another_simulator(tmp_path):
    found = business_case.trial(0, tmp_path)
    assert found["misplaced"] <= 0.025 < found["misplaced if unchanged"]
    assert found["rise"] > 0
    is_near = found["rise"] == pytest.approx(found["true rise"], rel=0.25)
    known_miss(is_near, "the rise in refusals is too small in this city")
