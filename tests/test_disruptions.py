"""Disruptions and data.period.exclude, against the same town on days when nothing went wrong."""

import datetime as dt
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.config.scenario import laid_over
from distpc.data.workspace import Workspace
from distpc.forecast import days as forecast_days
from distpc.jobs.check import check_inputs
from distpc.jobs.metro_tables import read_schedule
from distpc.jobs.provenance import provenance
from distpc.jobs.reading import read_trips
from distpc.read.config_file import load_config, load_scenario
from tests.helpers import ROOT, codes, estimate, on_this_process, simulated

MODEL = {"shared": ["in_vehicle", "out_of_vehicle", "transfers"], "habit": False, "effects": False}
RIDERS = {"cards": 6000, "commuters": 0.9, "trips_per_card": 2, "days": 3, "format": "parquet"}
STOPPED, MOVED = pd.Timestamp("2025-03-04 08:00"), pd.Timestamp("2025-03-04 08:40")
MINUTE, TIMES = pd.Timedelta(minutes=1), ["arrival", "departure"]


class Town:
    def __init__(self, folder, trains=None, **simulation):
        sections, city = {"model": MODEL}, {"size": 2}
        if trains is not None:
            sections, city = sections | {"data": {"trains": trains}}, {}
        self.folder = folder
        self.config = simulated(
            folder, sections, **RIDERS | city | {"crowding": "none"} | simulation
        )

    def table(self, name):
        return pd.read_parquet(self.folder / f"{name}.parquet")

    def run(self, *settings, **options):
        return estimate(self.config, "journey.calibrate=false", *settings, **options)


def found(trips, trains, *settings):
    """Each disruption's line, start and end, from reading alone; and the codes of the warnings."""
    config = load_config({"data": {"trips": trips, "trains": trains}, "model": MODEL}, settings)
    schedule = read_schedule(config, [])
    gaps = read_trips(Workspace(config), schedule, MODEL["shared"]).gaps
    listed = [
        (schedule.lines.names[gap.line], *pd.to_datetime([gap.start, gap.end], unit="s"))
        for gap in gaps.disruptions
    ]
    return listed, {notice.code for notice in gaps.notices}


def assert_listed(outcome, line="Red", start=STOPPED, end=MOVED):
    ((name, since, until),), warnings = outcome
    assert (name, warnings) == (line, set())
    assert abs(since - start) <= 10 * MINUTE
    assert abs(until - end) <= 10 * MINUTE


def by_run(trains):
    return trains.groupby(["run", trains["arrival"].sub(180 * MINUTE).dt.date], observed=True)


def by_window(results, column):
    keys = ["origin", "destination", "path", "start"]
    return results.path_attributes.set_index(keys)[column]


@pytest.fixture(scope="module")
def calm(tmp_path_factory):
    return Town(tmp_path_factory.mktemp("calm"))


@pytest.fixture(scope="module")
def held(tmp_path_factory):
    """The same riders, on the same paths if they do not expect the hold."""
    return Town(tmp_path_factory.mktemp("held"), held={"line": "Red", "day": 2})


@pytest.fixture(scope="module")
def calm_run(calm):
    return calm.run(out=calm.folder / "run")


@pytest.fixture(scope="module")
def held_run(held):
    return held.run(out=held.folder / "run")


def test_a_calm_town_has_none(calm, calm_run):
    assert calm_run.disruptions.empty
    header = (calm.folder / "run/disruptions.csv").read_text()
    assert header == "line,start,end,riders_delayed,minutes_lost,found_in\n"
    assert "No disruption was found" in str(calm_run)


@pytest.mark.parametrize("trains", ["trains", "timetable"])
@pytest.mark.parametrize("days", ["all", "one"])
def test_a_hold_is_found_in_the_trains_or_else_in_the_taps(held, trains, days):
    tables = held.table("trips"), held.table(trains)
    period = ["data.period={start: 2025-03-04, end: 2025-03-04}"] * (days == "one")
    assert_listed(outcome := found(*tables, *period))
    assert found(*tables, *period, "cluster.shards=3") == outcome


def test_a_hold_on_another_day_is_not_listed(held):
    tables = held.table("trips"), held.table("trains")
    assert found(*tables, "data.period.start=2025-03-05") == ([], set())


def test_it_is_listed_with_what_its_riders_lost(calm, held, held_run):
    both = calm.table("trips").merge(held.table("trips"), on=["card", "tap_in", "origin"])
    lost = (both["tap_out_y"] - both["tap_out_x"]) / MINUTE
    lost = lost[both["tap_in"].between(STOPPED - 90 * MINUTE, MOVED + 90 * MINUTE)]
    (row,) = held_run.disruptions.itertuples()
    assert row.minutes_lost == pytest.approx(lost.sum(), rel=0.1)
    assert row.riders_delayed == pytest.approx((lost >= 5).sum(), rel=0.1)
    on_disk = pd.read_csv(held.folder / "run/disruptions.csv", parse_dates=["start", "end"])
    assert on_disk.to_numpy().tolist() == held_run.disruptions.to_numpy().tolist()
    for text in (str(held_run), (held.folder / "run/report.html").read_text()):
        assert "line Red from 2025-03-04 08:00 to 08:4" in " ".join(text.split())
    problems = check_inputs(load_config(held.config))["problems"]
    assert [problem["code"] for problem in problems] == ["disruptions"]


def test_riders_do_not_expect_it(calm_run, held_run):
    for column in ("in_vehicle", "out_of_vehicle"):
        assert (by_window(held_run, column) - by_window(calm_run, column)).abs().max() < 0.5
    assert held_run.platform_loads["occupancy"].max() <= 1
    calm, held = (run.summary["loads"]["capacity"]["Red"]["riders"] for run in (calm_run, held_run))
    assert held <= 1.1 * calm < held_run.train_loads["load"].max()


def test_nothing_is_learnt_from_its_tap_outs_but_they_place_its_riders(held, held_run):
    trips = held.table("trips")
    on_red = trips["origin"].str.startswith("Red") & trips["tap_in"].between(STOPPED, MOVED)
    trips.loc[on_red, "tap_out"] += 7 * MINUTE
    trips.to_parquet(held.folder / "later.parquet")
    later = held.run("data.trips=later.parquet")
    pd.testing.assert_frame_equal(later.estimates, held_run.estimates)
    assert (later.path_shares["trips"] - held_run.path_shares["trips"]).abs().sum() > 1


def test_its_riders_count_in_the_loads(held, calm_run, held_run):
    assert held_run.summary["trips"]["dropped"] == {}
    assert codes(held.run("quality.least_share_used=0.999")) == codes(calm_run)
    boardings = []
    for run in (calm_run, held_run):
        red = run.train_loads.query("line == 'Red'")
        boardings.append(red["boardings"][red["departure"].dt.day == 4].sum())
    assert boardings[1] == pytest.approx(boardings[0], rel=0.02)
    links = (run.link_loads.query("line == 'Red'")["trips"].sum() for run in (calm_run, held_run))
    assert next(links) == pytest.approx(next(links), rel=0.02)


def test_from_the_taps_alone_it_costs_the_same(held, held_run):
    results = held.run("data.trains=timetable.parquet")
    (ours,), (theirs,) = (run.disruptions.itertuples() for run in (results, held_run))
    assert (ours.found_in, theirs.found_in) == ("taps", "trains")
    assert ours.minutes_lost == pytest.approx(theirs.minutes_lost, rel=0.1)
    assert results.summary["trips"]["dropped"] == {}


def test_a_backlog_is_spread_over_the_trains_that_took_it(tmp_path):
    town = Town(
        tmp_path, held={"line": "Red", "day": 2}, crowding="capacity", capacity=40, push_in=6
    )
    truth = town.table("true_departures")
    ours, theirs = (
        table[table["departure"].between(STOPPED, MOVED + 40 * MINUTE) & (table["line"] == "Red")]
        for table in (town.run().train_loads, truth)
    )
    assert ours["left_behind"].sum() == pytest.approx(theirs["left_behind"].sum(), rel=0.25)
    assert ours["load"].max() < 1.5 * theirs["load"].max()


def test_a_forecast_loads_the_other_days(held, monkeypatch):
    results, loaded = held.run("data.trains=timetable.parquet"), []
    day = forecast_days.LoadedDay
    monkeypatch.setattr(forecast_days, "LoadedDay", lambda *own: loaded.append(own[0]) or day(*own))
    with on_this_process():
        distpc.predict(
            results, {"changes": [{"line": "Red", "headway": 2}], "crowding": "responsive"}
        )
    assert {str(np.datetime64(number, "D")) for number in loaded} == {"2025-03-03", "2025-03-05"}


def test_one_direction_is_enough(held, tmp_path):
    ran, plan = held.table("trains"), held.table("timetable")
    other_way = by_run(plan)["station"].transform("first") != "Red 1"
    ran.loc[other_way, TIMES] = plan.loc[other_way, TIMES]
    trips = Town(tmp_path, ran).table("trips")
    for trains in (ran, plan):
        assert_listed(found(trips, trains))


def test_a_hold_so_long_that_its_runs_fall_apart(tmp_path):
    town = Town(tmp_path, held={"line": "Red", "day": 2, "minutes": 100})
    for trains in ("trains", "timetable"):
        assert_listed(found(town.table("trips"), town.table(trains)), end=STOPPED + 100 * MINUTE)


def test_trains_that_creep_are_a_disruption(calm):
    trains = calm.table("trains")
    slowed = (trains["line"] == "Red") & (trains["arrival"].dt.day == 4)
    slowed &= by_run(trains)["arrival"].transform("min") < STOPPED + 15 * MINUTE
    for column in TIMES:  # a quarter of an hour's way takes 40 minutes
        into = (trains[column] - STOPPED).clip(0 * MINUTE, 15 * MINUTE)
        trains.loc[slowed, column] += (into * 25 / 15).dt.round("s")
    later = (trains["line"] == "Red") & (trains["arrival"].dt.day == 4) & ~slowed
    trains.loc[later, TIMES] += 25 * MINUTE
    assert_listed(found(calm.table("trips"), trains))


def test_a_gap_is_a_disruption_only_if_its_riders_are_missing_too(calm):
    trains, trips = calm.table("trains"), calm.table("trips")
    trains = trains[~((trains["line"] == "Red") & trains["arrival"].between(STOPPED, MOVED))]
    assert found(trips, trains) == ([], {"gap_in_trains"})
    on_red = trips["origin"].str.startswith("Red") | trips["destination"].str.startswith("Red")
    stayed_away = on_red & (trips["tap_out"] > STOPPED) & (trips["tap_in"] < MOVED)
    assert_listed(found(trips[~stayed_away], trains))


def test_what_is_planned_is_no_disruption(calm):
    trains, trips = calm.table("trains"), calm.table("trips")
    runs, is_red = by_run(trains), trains["line"] == "Red"
    start, stop = runs["arrival"].transform("min"), runs.cumcount()

    def with_wait(waits, at, minutes=20):
        changed = trains.copy()
        changed.loc[is_red & waits & (stop > at), "arrival"] += minutes * MINUTE
        changed.loc[is_red & waits & (stop >= at), "departure"] += minutes * MINUTE
        return changed

    hour, once = start.dt.hour, start.dt.day == 4
    one_train = start == start[is_red & (start > STOPPED)].min()
    for changed in (
        with_wait(hour >= 14, 3),  # from then on every train lies over
        with_wait(one_train, 3),  # in a siding, where the others pass it
        with_wait(once & (hour == 8), 0),  # at its terminus
        with_wait(once & (start >= start[is_red & once].max() - MINUTE), 3),  # the last train
    ):
        assert found(trips, changed)[0] == []


def test_a_hold_on_every_day_is_the_usual_service(held):
    def daily(table, times):
        own = table[table[times[0]].between("2025-03-04 03:00", "2025-03-05 03:00")]
        return pd.concat(own.assign(**own[times] + 1440 * n * MINUTE) for n in range(3))

    trips = daily(held.table("trips"), ["tap_in", "tap_out"])
    for trains in ("trains", "timetable"):
        assert found(trips, daily(held.table(trains), TIMES)) == ([], set())


def test_full_trains_are_no_disruption(tmp_path):
    town = Town(tmp_path, days=1, crowding="capacity", capacity=12, push_in=10)
    trips = town.table("trips")
    assert (trips["tap_out"] - trips["tap_in"] > 45 * MINUTE).mean() > 0.05
    assert found(trips, town.table("trains")) == ([], set())


def test_the_reference_cases(cases):
    for trains in ("trains", "timetable"):
        tables = cases / "untidy/trips.parquet", cases / f"untidy/{trains}.parquet"
        assert_listed(found(*tables), "H0")
    assert found(cases / "beijing_days/mornings.parquet", cases / "beijing/trains.csv")[0] == []


@pytest.mark.parametrize("saved", sorted((ROOT / "tests/formats").iterdir()), ids=lambda p: p.name)
def test_an_earlier_run_has_an_empty_table(saved, held_run):
    table = distpc.Results.load(saved / "run").disruptions
    assert table.empty
    assert list(table) == list(held_run.disruptions)


def test_an_excluded_date_is_as_if_it_were_not_there(held):
    trips, trains = held.table("trips"), held.table("trains")
    on_the_day = trips["tap_in"].dt.day == 4
    gate, out = "quality.every_day=true", held.folder / "excluded"
    results = held.run("data.period.exclude=2025-03-04", gate, out=out)
    assert results.summary["trips"]["dropped"] == {"excluded": on_the_day.sum()}
    assert (codes(results), len(results.disruptions)) == (set(), 0)
    assert (
        not results.train_loads["departure"].between("2025-03-04 02:00", "2025-03-04 23:00").any()
    )

    trips[~on_the_day].to_parquet(held.folder / "two-days.parquet")
    trains = trains[~trains["arrival"].between("2025-03-04 03:00", "2025-03-05 03:00")]
    trains.to_parquet(held.folder / "their-trains.parquet")
    without = held.run("data.trips=two-days.parquet", "data.trains=their-trains.parquet")
    off = (results.estimates["estimate"] - without.estimates["estimate"]).abs()
    assert (off < 0.1 * without.estimates["std_error"]).all()
    loads = (run.link_loads["trips"].sum() for run in (results, without))
    assert next(loads) == pytest.approx(next(loads), rel=1e-3)
    assert estimate(out / "config.fitted.yaml").summary["trips"] == results.summary["trips"]


def test_an_excluded_span_is_no_gap_and_its_trains_are_in_no_mean(calm, calm_run):
    trips, trains = calm.table("trips"), calm.table("trains")
    inside = trips["tap_in"].between("2025-03-04 07:00", "2025-03-04 11:00", inclusive="left")
    start = by_run(trains)["arrival"].transform("min")
    is_gone = start.between("2025-03-04 08:00", "2025-03-04 10:00") & (trains["line"] == "Red")
    is_gone |= start.between("2025-03-04 08:00", "2025-03-04 10:00") & (start.dt.minute % 20 > 6)
    trains[~is_gone].to_parquet(calm.folder / "thinned.parquet")
    results = calm.run(
        "data.trains=thinned.parquet", "data.period.exclude=2025-03-04 07:00 to 11:00"
    )
    assert results.summary["trips"]["dropped"] == {"excluded": inside.sum()}
    assert (codes(results), len(results.disruptions)) == (set(), 0)
    assert results.path_shares["trips"].sum() == pytest.approx((~inside).sum(), rel=1e-4)
    waits = by_window(results, "out_of_vehicle") - by_window(calm_run, "out_of_vehicle")
    assert waits.abs().max() < 0.5


def spans(exclude):
    period = load_config({"data": {"period": {"exclude": exclude}}}).data.period
    return [f"{span.start:%d %H:%M} {span.end:%d %H:%M}" for span in period.exclude]


def test_the_ways_to_write_it():
    for date in ("2025-03-04", dt.date(2025, 3, 4), pd.Timestamp("2025-03-04"), "20250304"):
        assert spans(date) == ["04 00:00 05 00:00"]
    assert spans(["2025-03-04 to 2025-03-06"]) == ["04 00:00 07 00:00"]
    assert spans(["2025-03-04 23:00 to 25:00"]) == ["04 23:00 05 01:00"]
    for span in ("2025-03-04T08:00 to 8:40", [STOPPED, MOVED], {"start": STOPPED, "end": "08:40"}):
        assert spans([span]) == ["04 08:00 04 08:40"]


@pytest.mark.parametrize(
    ("exclude", "complaint"),
    [
        ("tuesday", "is not a date"),
        ("03/04/2025", "year first"),
        ("08:00 to 09:00", "is not a date"),
        ("2025-03-04 08:00", "has no end"),
        ("2025-03-04 08:00+01:00 to 09:00", "no zone"),
        ("2025-03-04 09:00 to 08:00", "must end after it starts"),
        ({"start": "2025-03-04"}, "a `start` and an `end`"),
        ([["2025-03-04"] * 3], "two ends"),
    ],
)
def test_bad_spans_are_refused(exclude, complaint):
    with pytest.raises(distpc.ConfigError, match=f"data.period.exclude.*{complaint}"):
        spans(exclude)


def test_it_goes_with_moving_periods_and_scenarios():
    period = {"dates": "last_week", "exclude": ["2025-03-04", "2025-03-05 08:00 to 09:00"]}
    config = load_config({"data": {"trips": "{day:%d}", "period": period}}, as_of="2025-03-12")
    assert [int(Path(path).name) for path in config.data.trips.path] == [3, 5, 6, 7, 8, 9]
    scenario = load_scenario({"data": {"period": {"start": "2025-04-01"}}})
    assert laid_over(config, scenario).data.period.exclude == config.data.period.exclude
    with pytest.raises(distpc.ConfigError, match="leaves nothing"):
        load_config(config, ["data.period.exclude=2025-03-01 to 2025-03-31"])


def test_only_a_run_that_uses_it_is_another_run():
    saved = ROOT / "tests/formats/3"
    identity = json.loads((saved / "run/results.json").read_text())["identity"]
    for settings, is_same in (([], True), (["data.period.exclude=2025-03-04"], False)):
        config = load_config(saved / "inputs/config.yaml", settings)
        assert (provenance(config)["identity"] == identity) == is_same
