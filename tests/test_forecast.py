"""Path shares against the simulator's, and forecasts against riders simulated afresh."""

import datetime as dt
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml

import distpc
from distpc.choice.parameters import Specification
from distpc.choice.shares import ChoiceSets, prior_choices
from distpc.config import Panel, Period
from distpc.core.clock import Clock, day_number
from distpc.forecast.like_days import like_days
from distpc.results.csv_files import read_csv
from distpc.runtime.storage import Location
from tests.helpers import ROOT, command, estimate, on_this_process, shuttle, simulated

PAIR = ["origin", "destination"]


def table(folder, name):
    return read_csv(Location.at(folder) / f"{name}.csv")


def predict(run, folder, scenario):
    folder.mkdir(exist_ok=True)
    (folder / "scenario.yaml").write_text(yaml.safe_dump(scenario))
    with on_this_process():
        summary = distpc.predict(run, folder / "scenario.yaml", folder / "out").summary
    return summary, table(folder / "out", "path_shares"), table(folder / "out", "link_loads")


def misplaced(shares, truth):
    """The share of the true trips that our shares put on another route."""
    ours = shares.groupby([*PAIR, "route"], as_index=False)["share"].sum()
    both = truth.merge(ours, "outer", [*PAIR, "route"], suffixes=("_true", "")).fillna(
        {"share": 0, "trips": 0}
    )
    trips = both.groupby(PAIR)["trips"].transform("sum")
    return (both["share"] * trips - both["trips"]).abs().sum() / 2 / truth["trips"].sum()


def slowed(trains, line, factor):
    times = trains[["arrival", "departure"]].apply(pd.to_datetime)
    first = times["arrival"].groupby(trains["run"]).transform("min")
    stretch = np.where(trains["line"] == line, factor, 1)
    return trains.assign(
        **{n: (first + (t - first) * stretch).dt.round("s") for n, t in times.items()}
    )


@pytest.mark.long
def test_shares_and_a_forecast_on_300000_trips(tmp_path):
    size = {"cards": 30_000, "trips_per_card": 10, "format": "parquet"}
    city = simulated(tmp_path / "city", **size).parent
    run = estimate(city / "config.yaml", "estimation.starts=3", out=tmp_path / "run")
    print("run", misplaced(run.path_shares, table(city, "true_path_shares")))
    assert misplaced(run.path_shares, table(city, "true_path_shares")) <= 0.012

    slowed(pd.read_parquet(city / "trains.parquet"), "Blue", 1.5).to_parquet(
        tmp_path / "slow.parquet"
    )
    data = {name: str(city / f"{name}.csv") for name in ("walks", "left_behind")}
    data["trains"] = str(tmp_path / "slow.parquet")
    afresh = table(
        simulated(tmp_path / "afresh", {"data": data}, seed=1, **size).parent, "true_path_shares"
    )
    assert misplaced(run.path_shares, afresh) > 0.03, "the old shares must not pass"
    scenarios = {
        "change": {"changes": [{"line": "Blue", "run_time": 1.5}]},
        "timetable": {"data": {"trains": data["trains"]}},
    }
    losses = []
    for name, scenario in scenarios.items():
        summary, shares, _ = predict(run.folder, tmp_path / name, scenario)
        print(name, misplaced(shares, afresh))
        assert misplaced(shares, afresh) <= 0.018
        losses.append(summary["surplus_minutes"]["all"]["total"])
    assert losses[0] == pytest.approx(losses[1], rel=0.03)


def test_no_change_moves_nobody(town_run, tmp_path):
    summary, shares, loads = predict(town_run.folder, tmp_path, {"changes": []})
    assert (summary["trips_on_other_paths"], summary["trips_without_path"]) == (0, 0)
    assert summary["surplus_minutes"]["all"]["total"] == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(shares["share"], shares["share_before"])
    np.testing.assert_allclose(loads["trips"], loads["trips_before"])
    assert shares["trips"].sum() == pytest.approx(town_run.summary["trips"]["used"])
    assert set(shares["route"]) == set(town_run.path_shares["route"])
    assert (shares["share_lower_95"] <= shares["share"]).all()
    assert (shares["share_upper_95"] > shares["share"]).any()


def test_a_longer_headway_costs_those_who_can_only_wait_just_that(town, tmp_path):
    """Riders of one pair with one path lose their longer wait, at its worth in minutes aboard."""
    run = estimate(town, "model={classes: 1, panel: null}", out=tmp_path / "run")
    demand = pd.read_parquet(tmp_path / "run/demand.parquet")
    shutil.rmtree(tmp_path / "run/demand.parquet")
    (tmp_path / "run/demand.parquet").mkdir()
    shutil.rmtree(tmp_path / "run/tap_ins.parquet")
    demand.iloc[:1].assign(
        origin="Red 1", destination="Red 2", moment=480, class_1=100.0
    ).to_parquet(tmp_path / "run/demand.parquet/part-0.parquet")
    summary, *_ = predict(run.folder, tmp_path, {"changes": {"line": "Red", "headway": 2}})
    trains = pd.read_csv(town.parent / "trains.csv", parse_dates=["arrival", "departure"])
    trains["ride"] = (trains["arrival"].shift(-1) - trains["departure"]).dt.total_seconds() / 60
    leaving = trains.groupby("run").head(1).query("station == 'Red 1'").sort_values("departure")

    def wait_and_ride(calls):
        at_eight = calls["departure"].dt.hour == 8
        headway = (calls["departure"].diff().dt.seconds / 60)[at_eight]
        return np.array([(headway**2).mean() / headway.mean() / 2, calls["ride"][at_eight].mean()])

    wait, ride = wait_and_ride(leaving[::2]) - wait_and_ride(leaving)
    worth = run.summary["in_vehicle_minutes"]["out_of_vehicle[1]"]
    found = summary["surplus_minutes"]["all"]
    assert found["total"] == pytest.approx(-100 * (wait * worth["estimate"] + ride), rel=1e-4)
    half = found["upper_95"] - found["total"]
    assert half == pytest.approx(100 * wait * 1.96 * worth["total_error"], rel=1e-3)


def test_closures_reroute_riders_and_count_the_stranded(town_run, tmp_path):
    changes = [
        {"close_link": ["Blue 4", "Blue 3"]},
        {"close_station": "Red 1"},
        {"close_station": "Red-Birch"},
    ]
    summary, shares, loads = predict(town_run.folder, tmp_path, {"changes": changes})
    before = town_run.path_shares
    stranded = before[before[PAIR].isin(["Red 1", "Red-Birch"]).any(axis=1)]["trips"].sum()
    assert summary["trips_without_path"] >= round(stranded) > 0
    assert shares["trips"].sum() == pytest.approx(
        summary["trips"] - summary["trips_without_path"], abs=1
    )
    assert not shares[shares["trips"] > 0]["route"].str.contains("Red-Birch").any()
    closed = loads[loads[["station", "towards"]].isin(["Blue 3", "Blue 4"]).all(axis=1)]
    assert closed["trips"].sum() == 0 < closed["trips_before"].sum()
    assert loads.query("station == 'Red-Birch'")["trips"].sum() > 0, "trains pass through"
    assert shares.query("origin == 'Blue 1' and destination == 'Blue 8'")[
        "share"
    ].sum() == pytest.approx(1)
    assert summary["surplus_minutes"]["all"]["upper_95"] < 0


def test_a_new_line_with_a_new_station_draws_riders_on_given_paths_and_fares(
    town, town_run, tmp_path
):
    run = Path(town_run.folder)
    fares = town_run.path_shares[[*PAIR, "path"]].assign(fare=lambda f: f["path"].astype(int) % 2)
    fares.to_csv(tmp_path / "fares.csv", index=False)
    given = f"data={{paths: {run}/paths.csv, path_attributes: {tmp_path}/fares.csv}}"
    model = "model={classes: 1, panel: null, shared: [in_vehicle, fare]}"
    run = estimate(town, given, model, out=tmp_path / "run")
    express = shuttle("Express", ["Red 1", "Halt", "Green 8"], first=5 * 3600, last=23 * 3600)
    for name in ("arrival", "departure"):
        express[name] = "2025-03-03 " + express[name].str.zfill(8)
    pd.concat([pd.read_csv(town.parent / "trains.csv"), express]).to_csv(tmp_path / "more.csv")
    summary, shares, loads = predict(run.folder, tmp_path, {"data": {"trains": "more.csv"}})
    new = shares[shares["route"].str.contains("Express")]
    assert new["trips"].sum() == pytest.approx(loads.query("station == 'Halt'")["trips"].sum())
    assert new["trips"].sum() > 20
    assert new["path"].str.startswith("new").all()
    assert summary["surplus_minutes"]["all"]["lower_95"] > 0
    untouched = shares[~shares.set_index(PAIR).index.isin(new.set_index(PAIR).index)]
    np.testing.assert_allclose(untouched["share"], untouched["share_before"], atol=1e-9)


def test_a_closed_line_and_longer_transfers(town_run, tmp_path):
    summary, _, loads = predict(town_run.folder, tmp_path / "a", {"changes": {"close_line": "Red"}})
    red = loads.query("line == 'Red'")
    assert red["trips"].sum() == 0 < red["trips_before"].sum()
    assert summary["trips_without_path"] > 0
    scenario = {"journey": {"transfer": {"median": 600}}}
    summary, *_ = predict(town_run.folder, tmp_path / "b", scenario)
    assert summary["scenario"] == ["journey.transfer.median is 600.0."]
    assert summary["surplus_minutes"]["all"]["upper_95"] < 0


def test_the_same_trains_a_year_on_and_renamed_change_nothing_once_matched(
    town, town_run, tmp_path
):
    trains = pd.read_csv(town.parent / "trains.csv", parse_dates=["arrival", "departure"])
    trains[["arrival", "departure"]] += pd.Timedelta(weeks=52)
    trains.replace("Red 3", "Market").to_csv(tmp_path / "later.csv", index=False)
    data = {"trains": str(tmp_path / "later.csv")}
    summary, *_ = predict(town_run.folder, tmp_path / "a", {"data": data})
    (warning,) = (w["message"] for w in summary["warnings"] if w["code"] == "stations_gone")
    assert "do not call at Red 3" in warning
    assert "New stations: Market" in warning

    (tmp_path / "names.csv").write_text("alias,station\nMarket,Red 3\n")
    data["stations"] = str(tmp_path / "names.csv")
    summary, shares, _ = predict(town_run.folder, tmp_path / "b", {"data": data})
    assert summary["other_days"] == ["2026-03-02"]
    np.testing.assert_allclose(shares["share"], shares["share_before"], atol=1e-9)

    (tmp_path / "names.csv").write_text("alias,station\nRed 1,Blue 1\n")
    with pytest.raises(distpc.DataError, match="makes one station of"):
        predict(town_run.folder, tmp_path / "c", {"data": data})


@pytest.mark.parametrize("name", ["RED 3", "Market"])
def test_a_matched_station_keeps_its_name_and_its_trips(town, town_run, tmp_path, name):
    trains = pd.read_csv(town.parent / "trains.csv")
    trains.replace("Red 3", name).to_csv(tmp_path / "trains.csv", index=False)
    (tmp_path / "names.csv").write_text("alias,station\nRed 3,Market\n")
    data = {"trains": "../trains.csv"} | ({"stations": "../names.csv"} if name == "Market" else {})
    summary, shares, links = predict(town_run.folder, tmp_path / "a", {"data": data})
    assert shares["trips"].sum() == pytest.approx(summary["trips"])
    assert set(shares["origin"]) == set(town_run.path_shares["origin"])
    np.testing.assert_allclose(links["trips"], links["trips_before"], atol=1e-6)


@pytest.mark.parametrize(
    ("run", "served", "start", "found", "said"),
    [
        (range(3, 12), range(1, 32), "2025-03-03", range(3, 12), None),
        ([5], range(1, 32), "2025-03-15", [19], None),
        ([5], [17], None, [17], None),
        (range(2, 10), range(17, 24), None, [23, *range(17, 24)], None),
        ([7, 8], range(17, 22), None, [21, 21], "days_not_served"),
        ([7, 8], [7], None, [7, 7], "days_not_served"),
        ([4, 5], range(25, 60), None, [25, 33], "unusual_days"),
        ([4, 5], range(24, 29), None, [25, 25], "unusual_days"),
        ([4, 5], range(25, 60), "2025-03-25", [25, 26], None),
        ([26], range(1, 60), None, [26], None),
    ],
)
def test_a_timetable_is_laid_on_like_days(run, served, start, found, said):
    """Days of March 2025, which began on a Saturday. The 26th has a holiday's service."""
    eve, notices = day_number(dt.date(2025, 2, 28)), []
    runs = pd.Series([40 if day == 26 else 100 for day in served], eve + np.array(served))
    old, new = (SimpleNamespace(runs_by_day=own.copy, clock=Clock()) for own in (runs[:0], runs))
    days = eve + np.array(run)
    like = like_days(days, days, old, new, Period(start=start), notices).like
    assert list(like - eve) == list(found)
    assert [notice.code for notice in notices] == ([said] if said else [])


def test_a_positive_cost_is_warned_of_and_a_lost_file_is_traced(town, tmp_path):
    city = shutil.copytree(town.parent, tmp_path / "city")
    model = "model={classes: 1, panel: null, fixed: {'transfers[1]': 1}}"
    run = estimate(city / "config.yaml", model, out=tmp_path / "run")
    summary, *_ = predict(run.folder, tmp_path, {"changes": []})
    assert "transfers[1] above 0" in summary["warnings"][0]["message"]
    (city / "trains.csv").unlink()
    with pytest.raises(
        distpc.DistpcError, match=r"config\.fitted\.yaml: data\.trains: there is no"
    ):
        predict(run.folder, tmp_path, {"changes": []})


def test_a_run_of_the_first_format_can_be_forecast_and_drawn(tmp_path):
    run = shutil.copytree(ROOT / "tests/formats/1", tmp_path / "saved") / "run"
    summary, *_ = predict(run, tmp_path, {"changes": {"line": "red", "run_time": 2}})
    assert summary["surplus_minutes"]["all"]["total"] < 0
    assert list(summary["benefits"]) == ["minutes"], "it did not keep its days"
    with pytest.raises(distpc.ConfigError, match="changes headways, which the run's model cannot"):
        predict(run, tmp_path / "other", {"changes": {"line": "red", "headway": 2}})
    assert command("report", run).returncode == 0
    assert "Estimates" in (run / "report.html").read_text()


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (
            "changes: [{line: Rde, headway: 2}]",
            "'Rde' is not a line in the timetable. Did you mean 'Red'",
        ),
        (
            "changes: [{close_station: Red1}]",
            "'Red1' is not a station in the timetable. Did you mean",
        ),
        ("changes: [{close_link: [Red 1, Red 4]}]", "the next stops are Red 2."),
        ("changes: [{close_station: Red 1, line: Blue}]", "no such train calls at that station"),
        ("changes: [{headway: 2}]", "need a `line`"),
        ("changes: [{line: Red, speed: 2}]", "line 1: unknown key `changes.speed`"),
        ("data: {trips: other.csv}", "keeps the run's riders"),
        ("data: {period: {days: weekends}}", "Take out `data.period.days`"),
        ("data: {trains: nowhere.csv}", "there is no file at"),
        ("changes: [{line: Red, fare: 0.5}]", "it has no fare term"),
        ("changes: [{line: Red, headway: 30}]", "`headway` is a factor here"),
        ("changes: [{new_line: X, stations: [A, B], minutes: 2}]", "also needs `headway`"),
        ("changes: [{new_line: X, stations: [A, B], minutes: [2, 2], headway: 3}]", "1 figures"),
        ("changes: [{new_line: X, stations: [A, B, a], minutes: 2, headway: 3}]", "each once"),
        ("changes: [{new_line: red, stations: [A, B], minutes: 2, headway: 3}]", "use `extend`"),
        ("changes: [{extend: Red, stations: [Red 2, B], minutes: 2}]", "which is at Red 1, Red 8"),
        ("demand: {growth: {Red1: 2}}", "demand.growth: 'Red1' is not a station"),
        ("demand: {growth: 15}", "less than or equal to 10"),
        ("demand: {trips: nowhere.csv}", "demand.trips: there is no file"),
        ("model: {classes: 1}", "unknown key `model`"),
        ("data: {period: {start: 2031-01-01}}", "none in that period"),
        ("journey: {walk_speed: {mean: 0.6}}", "needs `data.walks`"),
    ],
    ids=range(22),
)
def test_a_faulty_scenario_exits_2(town_run, tmp_path, scenario, message):
    (tmp_path / "s.yaml").write_text(scenario)
    result = command("predict", town_run.folder, tmp_path / "s.yaml", "--out", tmp_path / "out")
    assert result.returncode == 2
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


def test_folders_are_checked(town_run, tmp_path):
    (tmp_path / "s.yaml").write_text("changes: {line: Red, headway: 2}")
    arguments = "predict", town_run.folder, tmp_path / "s.yaml", "--out"
    for unfinished in (("predict", tmp_path, *arguments[2:], tmp_path / "o"), ("report", tmp_path)):
        result = command(*unfinished)
        assert (result.returncode, "holds no finished run" in result.stderr) == (2, True)
    assert "holds a run" in command(*arguments, town_run.folder, "--force").stderr
    assert "Demand is held fixed" in command(*arguments, tmp_path / "o").stdout
    other = *arguments, tmp_path / "o", "--set", "changes.headway=3"
    assert "add --force" in command(*other).stderr
    assert command(*other, "--force").returncode == 0
    assert "3 times" in json.loads((tmp_path / "o/forecast.json").read_text())["scenario"][0]


def test_prior_choices_match_draws_of_the_panel_effect():
    model = Specification(["a"], [], ["a"], [], panel=Panel(), nodes=32)
    z, rng = np.array([[0.0, 1], [0.5, 0], [2.0, 0]]), np.random.default_rng(0)
    offset = np.array([0, 0.4, 1.0])
    probability, logsum = prior_choices(
        model, np.array([-1.0, 2.0]), ChoiceSets(np.array([0, 3]), z, offset)
    )
    utility = (
        offset
        - z[:, 0]
        + 2 * rng.normal(size=(400_000, 1)) * z[:, 1]
        + rng.gumbel(size=(400_000, 3))
    )
    np.testing.assert_allclose(
        probability[0], np.bincount(utility.argmax(axis=1)) / 400_000, atol=0.003
    )
    assert logsum[0, 0] == pytest.approx(utility.max(axis=1).mean() - np.euler_gamma, abs=0.01)
