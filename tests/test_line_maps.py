"""Runs from a map of the lines, or from frequencies, with no train times."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.calibration.line_map.learn import learn_trains
from distpc.calibration.line_map.pulses import Exits, find_pulses
from distpc.core.errors import ConfigError, DataError
from distpc.data.workspace import Workspace
from distpc.jobs.metro_tables import read_metro, read_schedule
from distpc.jobs.reading import read_riders
from distpc.read.config_file import load_config
from distpc.results.train_tables import learnt_trains
from tests.helpers import codes, estimate, on_this_process
from validation import line_maps as study
from validation.scores import parameter_table
from validation.worlds import commuters


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")))


def ways(text):
    schedule = read_schedule(load_config({"data": {"lines": table(text)}}), [])
    return ["".join(schedule.stations.text(way.stations)) for way in schedule.ways]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("line,station R,A R,B R,B R,C", ["ABC", "CBA"]),
        ("line,station R,A R,B R,C R,B R,A", ["ABC", "CBA"]),
        ("line,station R,A R,B R,C R,A", ["ABCA", "ACBA"]),
        ("line,station,sequence R,C,10 S,B,1 R,A,1 S,D,2 R,B,2", ["ABC", "CBA", "BD", "DB"]),
    ],
)
def test_a_map_gives_each_lines_two_ways(text, expected):
    assert ways(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("line,station R,A R,B R,C R,B R,D", "row 4.*twice.*branch"),
        ("line,station R,A R,B S,B S,C R,D R,E", "row 5.*starts again"),
        ("line,station R,A R,B S,B", "row 3.*only this station"),
        ("line,station,minutes R,A,0 R,B,150", "row 2.*in minutes"),
        ("line,station,sequence R,A,1 R,B,2 R,C,2", "row 3.*twice"),
    ],
)
def test_a_faulty_map_is_refused_by_row(text, message):
    with pytest.raises(DataError, match=message):
        ways(text)


def exits(starts_by_day, riders):
    """`riders` come off each train, and walk about a minute."""
    rng = np.random.default_rng(0)
    day = np.repeat(np.arange(len(starts_by_day)), [riders * len(own) for own in starts_by_day])
    seconds = np.concatenate(starts_by_day).repeat(riders) + rng.lognormal(4.1, 0.35, len(day))
    return Exits(day, seconds.astype(int), rng.random(len(day)) < 0.5, 20_000, 42_000)


def share_found(found, true):
    errors = found[np.abs(np.subtract.outer(true, found)).argmin(axis=1)] - true
    return np.mean(np.abs(errors - np.median(errors)) <= 24)


TIMETABLE = 21_600 + np.repeat([300, 180], [30, 50]).cumsum()


def test_days_that_share_a_timetable_are_added_up():
    """One rider a train is too few for a day alone."""
    delays = np.random.default_rng(2).normal(0, 30, (16, len(TIMETABLE)))
    found = find_pulses(exits(list(TIMETABLE + delays), 1))
    assert found.are_clear
    assert not found.by_day
    assert share_found(found.usual, TIMETABLE) >= 0.95


def test_days_that_differ_have_their_own_trains():
    days = [TIMETABLE, TIMETABLE + 90]
    found = find_pulses(exits(days, 20))
    assert min(share_found(found.by_day[day], own) for day, own in enumerate(days)) >= 0.95


def test_an_even_flow_shows_no_trains():
    anytime = np.random.default_rng(1).integers(21_600, 40_000, (2, 2000))
    assert not find_pulses(exits(list(anytime), 1)).are_clear


def thin_trips(pairs, each=150):
    """Links of 3 minutes, trains every 6 at no fixed time, and walks of about a minute. `pairs`
    has each one's links and legs."""
    rng, rows = np.random.default_rng(0), []
    for (origin, destination), (links, legs) in pairs.items():
        start = rng.uniform(7 * 3600, 20 * 3600, each)
        outside = rng.uniform(0, 360, (legs, each)).sum(0) + rng.lognormal(
            4.1, 0.3, (legs + 1, each)
        ).sum(0)
        taps = {"tap_in": start, "tap_out": start + outside + 180 * links - 25 * legs}
        taps = {
            n: pd.Timestamp("2025-03-03") + pd.to_timedelta(s.round(), "s") for n, s in taps.items()
        }
        rows.append(pd.DataFrame({"origin": origin, "destination": destination, **taps}))
    return pd.concat(rows, ignore_index=True).rename_axis("card").reset_index()


def along(stations):
    places = list(enumerate(stations))
    return {(a, b): (abs(i - j), 1) for i, a in places for j, b in places if a != b}


@pytest.fixture(scope="module")
def thin(town, tmp_path_factory):
    """The town's few riders, with a map in place of its trains."""
    folder = tmp_path_factory.mktemp("thin")
    trains = pd.read_csv(town.parent / "trains.csv")
    trains.drop_duplicates(["line", "station"])[["line", "station"]].to_csv(
        folder / "map.csv", index=False
    )
    config = distpc.init(town.parent / "trips.csv", folder / "map.csv")
    return estimate(config, "outputs.journeys=true", out=folder / "run")


def test_thin_taps_show_no_trains_and_no_crowding(thin, town_run):
    assert "waits_spread" in codes(thin)
    assert not Path(thin.folder, "train_loads.parquet").exists()
    assert thin.journeys["denied_wait"].max() == 0
    assert thin.summary["left_behind"]["crowded_platforms"] == 0
    assert thin.summary["trips"]["used"] >= 0.99 * town_run.summary["trips"]["used"]
    ours, known = (run.link_loads.groupby("line")["trips"].sum() for run in (thin, town_run))
    assert ours.to_numpy() == pytest.approx(known.to_numpy(), rel=0.05)


def test_a_run_from_a_map_forecasts_advises_and_exports(thin, tmp_path):
    with on_this_process():
        slower = distpc.predict(thin, {"changes": [{"line": "Red", "run_time": 1.2}]})
        same = distpc.predict(thin, {"changes": [{"line": "Red", "run_time": 1}]})
    assert slower.summary["surplus_minutes"]["all"]["total"] < -100
    assert same.summary["surplus_minutes"]["all"]["total"] == pytest.approx(0, abs=1)
    assert "Red" in str(distpc.advise(thin, "Red 1", "Blue 6"))
    distpc.export(thin, tmp_path)
    assert pd.read_csv(tmp_path / "skims.csv")["wait"].min() > 0.5


def test_spread_waits_cannot_be_set_against_a_plan(thin, town):
    with pytest.raises(ConfigError, match="about single trains"):
        estimate(
            f"{thin.folder}/config.fitted.yaml", f"data.timetable={town.parent / 'trains.csv'}"
        )


def learnt(trips, text):
    config = load_config({"data": {"trips": trips, "lines": table(text)}})
    work = Workspace(config)
    tables = read_metro(config, [])
    found = learn_trains(work, read_riders(work, tables), tables)
    return found, learnt_trains(found.in_place_of(tables).schedule)


def test_run_times_and_headways_are_learnt_from_thin_taps():
    found, trains = learnt(thin_trips(along("ABCDE")), "line,station R,A R,B R,C R,D R,E R,Z")
    assert [notice.code for notice in found.notices] == ["stations_without_taps", "waits_spread"]
    times = trains.pivot(index="run", columns="station", values="arrival")
    assert (times["D"] - times["B"]).abs().median().seconds == pytest.approx(360, abs=15)
    one_way = times.loc[times["D"] > times["B"], "B"].sort_values()
    assert one_way.diff().median().seconds == pytest.approx(360, rel=0.15)


def test_a_line_in_two_pieces_is_refused():
    """R's pieces are ABC and DEF, and riders between them go round by S, from A to F."""
    pairs = along("ABC") | along("DEF") | {("A", "F"): (1, 1), ("F", "A"): (1, 1)}
    pairs |= {("C", "D"): (5, 3), ("D", "C"): (5, 3)}
    with pytest.raises(DataError, match=r"row 4.*from 'C' to 'D'.*two pieces"):
        learnt(thin_trips(pairs), "line,station R,A R,B R,C R,D R,E R,F S,A S,F")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("line,station R,A R,E R,B R,F R,C R,G R,D R,H", "order"),
        (
            "line,station,minutes R,A,0 R,B,3 R,C,6 R,D,9 R,E,12 R,F,15 R,G,18 R,H,21",
            "last station",
        ),
    ],
)
def test_a_map_that_the_trips_belie_is_refused(text, message):
    with pytest.raises(DataError, match=message):
        learnt(thin_trips(along("ABCDEFGH"), 40), text)


def test_learnt_trains_stand_for_no_others(thin, town):
    fitted, trips = f"{thin.folder}/config.fitted.yaml", pd.read_csv(town.parent / "trips.csv")
    with pytest.raises(ConfigError, match="take the place of the train times"):
        estimate(fitted, "data.lines=", f"data.trains={town.parent / 'trains.csv'}")
    later = {
        tap: pd.to_datetime(trips[tap]) + pd.Timedelta(days=7) for tap in ("tap_in", "tap_out")
    }
    trips.assign(**later).to_csv(file := Path(thin.folder).parent / "later.csv", index=False)
    with pytest.raises(ConfigError, match="learn the trains again"):
        estimate(fitted, f"data.trips={file}")
    with pytest.raises(ConfigError, match="no taps from which to learn"):
        distpc.predict(thin, {"data": {"lines": file.with_name("map.csv")}})


@pytest.mark.long
def test_dense_taps_give_the_trains_and_the_truth(tmp_path):
    found = study.TRIALS["dense, map"](tmp_path)
    parameters = parameter_table(found)
    assert "trains_found" in found["warnings"]
    assert found["within 30 s"] >= 0.85
    assert found["misplaced"] <= 0.025
    assert abs(parameters.loc["in_vehicle", "error"]) <= 0.1
    assert parameters["covered"].sum() >= 9


@pytest.mark.long
def test_a_feed_of_frequencies_shows_no_crowding_where_there_is_none(tmp_path):
    city = commuters(
        "town", 3, size=2, cards=6000, days=2, delays=12, crowding="none", push_in=None
    )
    assert study.trial(city, study.as_frequencies, tmp_path)["crowded_platforms"] == 0
