"""New lines, fares, lost paths and changing demand, on metros whose answers are known by hand."""

import json
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import special

import distpc
from distpc.core.clock import WEEK
from tests.helpers import ROOT, codes, command, on_this_process
from tests.toy_metros import (
    BETA,
    ISLAND,
    Line,
    forecast,
    minutes,
    toy_run,
    trains_of,
    trips_of,
    with_island,
)

RED, BLUE = Line("Red", "ABC"), Line("Blue", "ADC", hop=5)
ON_RED = special.expit(0.2 * 4)  # from A to C, it is four minutes quicker
FAST = {"new_line": "Fast", "stations": ["A", "N", "C"], "minutes": [2, 2], "headway": 6}


@pytest.fixture(scope="module")
def run():
    """300 trips from A to C, which have a choice, and 300 from B to C."""
    return toy_run(trains_of(RED, BLUE), trips_of(["AC", "BC"]))


def logsum(*ride_minutes):
    return special.logsumexp(-0.2 * np.array(ride_minutes)) / 0.2


def from_a(found):
    return found.benefits_by_pair.query("origin == 'A'")["minutes"].sum()


def table_of(*rows, columns=("origin", "destination", "start", "end", "trips")):
    return pd.DataFrame(rows, columns=columns)


def test_a_new_line_is_worth_its_logsum_and_its_idle_station_is_named(run):
    found = forecast(run, [FAST])
    assert from_a(found) == pytest.approx(300 * (logsum(4, 6, 10) - logsum(6, 10)))
    assert "new stations N" in found.warnings[0]["message"]
    assert found.summary["scenario"][0] == (
        "A new line, Fast, runs from A to C by way of N, in 2 + 2 minutes, with a train every 6 "
        "minutes."
    )


def test_a_trip_that_loses_its_path_is_a_stated_loss(run):
    closed = [{"close_station": "B"}]
    found = forecast(run, closed)
    assert (found.summary["trips_without_path"], minutes(found)) == (300, pytest.approx(-18_000))
    assert "Each counts as a loss of 60 minutes" in " ".join(str(found).split())
    found = forecast(run, [*closed, FAST], minutes_without_path=10)
    assert found.summary["surplus_minutes"]["all"]["without_path"] == pytest.approx(-3000)
    assert minutes(found) == pytest.approx(from_a(forecast(run, [FAST])) - 3000)


def test_trips_meet_the_first_and_last_trains_at_their_own_times():
    early = toy_run(trains_of(RED, *ISLAND), with_island(trips_of(["AC"], 60, (6, 7))))
    later = forecast(early, data={"trains": trains_of(RED._replace(hours=((6.5, 25),)), *ISLAND)})
    waits = np.arange(7, 21) - 0.5  # up to 20 minutes, a rider waits for the first train
    assert later.summary["trips_without_path"] == 10
    assert minutes(later) == pytest.approx(-10 * 60 - 1.5 * np.ceil(waits - 3).sum())
    sooner = forecast(early, data={"trains": trains_of(RED._replace(hours=((5, 6.5),)), *ISLAND)})
    assert sooner.summary["trips_without_path"] == 30
    slow = BLUE._replace(hop=30, hours=((5, 25),))
    both = forecast(
        early, data={"trains": trains_of(RED._replace(hours=((6.25, 25),)), slow, *ISLAND)}
    )
    assert minutes(both) == pytest.approx(-1.5 * np.ceil(waits[:9] - 3).sum())


def test_trips_meet_the_trains_of_their_own_day():
    trips = trips_of(["AC"], days=3)
    week, works = toy_run(trains_of(RED, BLUE, days=3), trips), trains_of(RED, BLUE, days=3)
    shut = (works["line"] == "Red") & ((works["departure"] - pd.Timedelta(hours=3)).dt.day == 4)
    found = forecast(week, data={"trains": works[~shut]})
    on_that_day = (trips["tap_in"].dt.day == 4).sum()
    assert minutes(found) == pytest.approx(on_that_day * (logsum(10) - logsum(6, 10)))
    a_day = found.benefits.loc["minutes_a_weekday", "total"]
    assert a_day == pytest.approx(minutes(found) / 3)


def test_a_far_quicker_line_for_the_peak_leaves_the_all_day_path():
    slow = toy_run(trains_of(RED._replace(hop=20), *ISLAND), with_island(trips_of(["AC"], 900)))
    found = forecast(slow, [FAST | {"hours": ["07:00", "09:00"]}])
    assert found.summary["trips_without_path"] == 0
    assert found.summary["trips_on_other_paths"] == 120


def test_lines_share_a_leg_if_the_first_to_come_is_the_one_to_take():
    def lines(**other):
        trains = trains_of(Line("Red", "AB", 4, 10), Line("Tram", "AB", headway=10, **other))
        model = {"shared": list(BETA)}
        return sorted(distpc.paths({"data": {"trains": trains}, "model": model}, "A", "B")["route"])

    assert lines(hop=4, offset=1) == lines(hop=5, offset=5) == ["A (Red|Tram) B"]
    assert lines(hop=7, offset=1) == lines(hop=11, offset=5) == ["A (Red) B", "A (Tram) B"]


def test_an_extension_takes_the_trains_on(run):
    longer = {"extend": "Red", "stations": ["E", "C"], "minutes": 3}
    trips = table_of(("A", "E", "08:00", "09:00", 50), ("E", "B", "08:00", "09:00", 20))
    found = forecast(run, [longer], demand={"trips": trips})
    assert (found.summary["trips_with_new_path"], minutes(found)) == (
        70,
        pytest.approx(0, abs=1e-6),
    )
    shares = found.path_shares.set_index("route")["trips"]
    assert shares["E (Red) B"] == pytest.approx(20)
    assert shares["A (Red) E"] > 40
    valued = forecast(run, [longer], demand={"trips": trips}, minutes_with_new_path=8)
    assert minutes(valued) == pytest.approx(560)


def test_a_slower_loop_keeps_its_headway_and_its_laps():
    ring = toy_run(trains_of(Line("Ring", "CDEFABC", hop=2)), trips_of(["FB"]))
    found = forecast(ring, [{"line": "Ring", "run_time": 1.1}])
    assert found.transfers.empty
    # The longer way passes C, where a train now waits 4.8 minutes for its next lap.
    assert minutes(found) == pytest.approx(600 * (logsum(4.4, 13.6) - logsum(4, 8)), rel=0.01)


def test_half_of_a_through_line_is_thinned_or_closed():
    through = RED._replace(onward=Line("Pink", "CDE"))
    both = toy_run(trains_of(through, *ISLAND), with_island(trips_of(["AC", "AE", "DE"])))
    thinner = forecast(both, [{"line": "Pink", "headway": 2}]).benefits_by_pair
    assert thinner["minutes_a_trip"].tolist() == pytest.approx([0, -4.5, -4.5, 0], abs=0.3)
    closed = forecast(both, [{"close_line": "Pink"}])
    assert closed.summary["trips_without_path"] == 400


@pytest.mark.parametrize("factor", [0.5, 0.9, 1.5, 2])
def test_branches_go_on_taking_turns(factor):
    branches = Line("Red", "ABCD", headway=8), Line("Red", "ABEF", headway=8, offset=4)
    both = toy_run(trains_of(*branches, *ISLAND), with_island(trips_of(["AB", "AD", "AF"])))
    found = forecast(both, [{"line": "Red", "headway": factor}]).benefits_by_pair
    longer = np.array([2, 4, 4, 0]) * (factor - 1)
    assert found["minutes_a_trip"].tolist() == pytest.approx(-1.5 * longer, rel=0.02)


def test_a_closure_spares_the_bus_that_bridges_it(run):
    bus = {"new_line": "Bus", "stations": ["B", "C"], "minutes": 6, "headway": 6}
    shares = forecast(run, [{"close_link": ["B", "C"]}, bus]).path_shares.set_index("route")
    assert shares.loc["B (Bus) C", "trips"] > 250


def test_a_night_line_runs_after_the_evening():
    late = toy_run(trains_of(RED, BLUE), trips_of(["AC"], 30, (24.5, 25)))
    found = forecast(late, [FAST | {"hours": ["00:00", "02:00"], "days": "weekdays"}])
    assert minutes(found) == pytest.approx(30 * (logsum(4, 6, 10) - logsum(6, 10)))


def test_a_part_of_a_day_counts_as_that():
    monday, morning = trips_of(["AC"], 600), trips_of(["AC"], 80, (7, 9))
    morning[["tap_in", "tap_out"]] += pd.Timedelta(days=1)
    cut_short = toy_run(trains_of(RED, BLUE, days=2), pd.concat([monday, morning]))
    a_day = forecast(cut_short, [FAST]).benefits.loc["minutes_a_weekday", "total"]
    assert a_day == pytest.approx(600 * (logsum(4, 6, 10) - logsum(6, 10)))


def test_a_fare_moves_riders_and_revenue(run):
    fares = run.path_shares[["origin", "destination", "path"]].assign(fare=2.0)
    paying = toy_run(
        trains_of(RED, BLUE), trips_of(["AC", "BC"]), BETA | {"fare": -1}, path_attributes=fares
    )
    found = forecast(paying, [{"line": "Red", "fare": 0.5}])
    stay = special.expit(0.8 - 0.5)
    assert found.benefits.loc["revenue", "total"] == pytest.approx(0.5 * 300 * (1 + stay))
    assert minutes(found) == pytest.approx(300 * (logsum(8.5, 10) - logsum(6, 10) - 2.5))
    lost = forecast(paying, [{"close_station": "B"}]).benefits["total"]
    assert (lost["revenue"], lost["revenue_a_year"]) == pytest.approx((-600, -600 * 250))
    peak = FAST | {"stations": list("ABC"), "minutes": 3, "hours": ["04:00", "05:00"], "fare": 2}
    assert forecast(paying, [peak]).benefits.loc["revenue", "total"] == pytest.approx(0, abs=0.01)
    renamed = forecast(paying, data={"trains": trains_of(RED._replace(name="R1"), BLUE)})
    assert (renamed.summary["trips_on_other_paths"], "lines_renamed" in codes(renamed)) == (0, True)
    with pytest.raises(distpc.ConfigError, match="changes fares, which the run's model cannot"):
        forecast(run, data={"path_attributes": fares})


def test_a_timetable_that_the_model_cannot_value_is_refused():
    blind = toy_run(trains_of(RED, BLUE), trips_of(["AC"]), {"in_vehicle": -0.2})
    assert minutes(forecast(blind, data={"trains": trains_of(RED._replace(hop=4), BLUE)})) < 0
    with pytest.raises(distpc.ConfigError, match="no wait or out_of_vehicle term"):
        forecast(blind, data={"trains": trains_of(RED._replace(headway=12), BLUE)})


def test_growth_is_in_the_do_minimum_too(run):
    plain, grown = forecast(run, [FAST]), forecast(run, [FAST], demand={"growth": 1.15})
    assert minutes(grown) == pytest.approx(1.15 * minutes(plain))
    loads = grown.link_loads.query("station == 'A' and line == 'Red'").sum(numeric_only=True)
    assert loads[["trips_before", "trips_do_minimum"]].tolist() == pytest.approx(
        [300 * ON_RED, 345 * ON_RED]
    )
    by_station = forecast(run, demand={"growth": {"b": 2, "others": 1.1}}).path_shares
    assert by_station.groupby("origin")["trips"].sum().tolist() == pytest.approx([330, 600])


def test_a_table_replaces_the_trips_of_its_pairs_in_its_hours(run):
    trips = table_of(
        ("A", "C", "07:00", "08:00", 100),
        ("D", "B", "07:00", "08:00", 0.4),
        ("A", "A", "07:00", "08:00", 9),
    )
    found = forecast(run, demand={"trips": trips})
    totals = found.path_shares.groupby("origin")["trips"].sum()
    assert totals.tolist() == pytest.approx([380, 300, 0.4])
    all_day = table_of(("A", "C", 150), columns=["origin", "destination", "trips"])
    found = forecast(run, demand={"trips": all_day, "growth": 0})
    assert found.benefits_by_period["trips"].tolist() == pytest.approx([10] * 15, abs=1)
    with pytest.raises(distpc.ConfigError, match="leaves no trip to make"):
        forecast(run, demand={"growth": 0})
    at_night = table_of(("A", "C", "04:00", 5), columns=["origin", "destination", "time", "trips"])
    assert "trips_never_served" in codes(forecast(run, demand={"trips": at_night}))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "origin,destination,trips\nA,Newtown,5",
            r"line 2, column destination: 'Newtown' is not a",
        ),
        ("origin,destination,trips\nA,C,-5", "must be from 0 to"),
        ("origin,destination,trips,days\nA,C,5,weekends", "has only weekdays"),
        ("origin,destination,trips,Period\nA,C,5,AM", "'Period' would not be read"),
        ("from,destination,trips\nA,C,5", r"demand\.trips\.columns"),
    ],
)
def test_a_bad_table_of_trips_is_named(run, tmp_path, text, message):
    (tmp_path / "trips.csv").write_text(text)
    with pytest.raises(distpc.DataError, match=message):
        forecast(run, demand={"trips": tmp_path / "trips.csv"})


def test_the_benefits_add_up_by_station_pair_and_period(town_run):
    changes = [{"line": "Red", "run_time": 0.8}, {"close_station": "Blue 1"}]
    found = forecast(town_run, changes, days_a_year={"weekdays": 200})
    totals = found.benefits["total"]
    assert totals["minutes"] == pytest.approx(minutes(found) * found.summary["expansion"])
    assert totals["minutes_a_year"] == pytest.approx(200 * totals["minutes_a_weekday"])
    for table in (found.benefits_by_station, found.benefits_by_pair, found.benefits_by_period):
        sums = table[["minutes", "minutes_a_day", "minutes_a_year"]].sum()
        np.testing.assert_allclose(sums, totals, rtol=1e-6)
    by_station = found.benefits_by_station.set_index("station")["minutes"]
    assert (by_station.idxmin(), by_station.idxmax()[:3]) == ("Blue 1", "Red")


def test_two_forecasts_differ_by_more_than_their_own_intervals_show(town_run, run, tmp_path):
    with on_this_process():
        first, second = (
            distpc.predict(town_run, {"line": "Red", "headway": by}, tmp_path / str(by))
            for by in (1.5, 1.55)
        )
    row = distpc.compare(first, second).figures.loc["surplus_minutes"]
    assert row["change"] == pytest.approx(minutes(second) - minutes(first))
    assert first.surplus.loc["all", "lower_95"] < second.surplus.loc["all", "upper_95"]
    assert row["lower_95"] < row["change"] < row["upper_95"] < 0
    against_nothing = distpc.compare(forecast(town_run), first).figures.loc["surplus_minutes"]
    assert against_nothing["lower_95"] == pytest.approx(first.surplus.loc["all", "lower_95"])
    assert "The first is better" in command("compare", first.folder, second.folder).stdout
    as_json = json.loads(command("compare", first.folder, second.folder, "--json").stdout)
    assert as_json["figures"]["minutes_a_year"]["upper_95"] < 0
    with pytest.raises(distpc.ConfigError, match="from different runs"):
        distpc.compare(first, forecast(run))
    assert "not one of each" in command("compare", first.folder, town_run.folder).stderr


def test_a_run_without_tap_ins_draws_them_from_its_entries(tmp_path):
    gold = Line("Gold", "AGC", hop=2, hours=((8.5, 9.25),))
    stored = toy_run(trains_of(RED, gold), trips_of(["AC"], 1800))
    folder = shutil.copytree(stored.folder, tmp_path / "run")
    tap_ins = pd.read_parquet(folder / "tap_ins.parquet")
    assert list(tap_ins) == ["origin", "destination", "tap_in", "trips"]
    assert tap_ins["tap_in"].is_monotonic_increasing
    shutil.rmtree(folder / "tap_ins.parquet")
    exact, drawn = (forecast(own, [{"close_line": "Gold"}]).summary for own in (stored, folder))
    assert drawn["trips"] == 1800
    assert drawn["trips_on_other_paths"] == pytest.approx(exact["trips_on_other_paths"], abs=2)


def test_a_run_whose_trains_were_replaced_is_refused(tmp_path):
    trains_of(RED, BLUE).to_csv(file := tmp_path / "trains.csv", index=False)
    stored = toy_run(str(file), trips_of(["AC"]))
    trains_of(BLUE, RED).to_csv(file, index=False)
    assert "trains_changed" in codes(forecast(stored))
    trains_of(RED._replace(hop=4), BLUE).to_csv(file, index=False)
    with pytest.raises(distpc.DataError, match="no longer has the run's trains of line Red"):
        forecast(stored, data={"trains": file})


def feed_of(file, kinds, *lines):
    trains = trains_of(*lines)
    seconds = (trains["departure"] - trains["departure"].min().normalize()).dt.total_seconds()
    time = seconds.astype(int).map(lambda s: f"{s // 3600}:{s // 60 % 60:02}:00")
    trips = trains.drop_duplicates("run")
    calls = {"trip_id": trains["run"], "stop_id": trains["station"], "stop_sequence": trains.index}
    week = dict.fromkeys(WEEK, 1)
    stops = trains["station"].unique()
    tables = {
        "routes": {"route_id": list(kinds), "route_type": list(kinds.values())},
        "trips": {"route_id": trips["line"], "trip_id": trips["run"], "service_id": "s"},
        "stops": {"stop_id": stops, "stop_name": stops},
        "stop_times": calls | {"arrival_time": time, "departure_time": time},
        "calendar": {"service_id": ["s"], "start_date": 20250301, "end_date": 20250331} | week,
    }
    with zipfile.ZipFile(file, "w") as archive:
        for name, columns in tables.items():
            archive.writestr(f"{name}.txt", pd.DataFrame(columns).to_csv(index=False))
    return str(file)


def test_a_new_feed_is_read_like_the_runs_with_any_bus_that_bridges_it(tmp_path):
    night, town = Line("Night", "AC", 2), Line("Town", "AXYZC", 1)
    kinds = {"Red": 1, "Blue": 1, "Night": 3, "Bridge": 3, "Town": 3, "Grey": 1, "Lime": 1}
    old = feed_of(tmp_path / "old.zip", kinds, RED, BLUE, night, *ISLAND)
    stored = toy_run(
        None, with_island(trips_of(["AC"])), gtfs={"path": old, "routes": ["Red", "Grey", "Lime"]}
    )
    assert minutes(forecast(stored, data={"gtfs": old})) == 0
    new = feed_of(
        tmp_path / "new.zip",
        kinds,
        RED._replace(stops="AB"),
        BLUE,
        night,
        town,
        Line("Bridge", "BC"),
        *ISLAND,
    )
    found = forecast(stored, data={"gtfs": new})
    assert codes(found) >= {"bridging_routes", "routes_not_read"}
    assert set(found.path_shares.query("trips > 0 and origin == 'A'")["route"]) == {
        "A (Red) B (Bridge) C"
    }


@pytest.mark.parametrize("version", ["1", "3"])
def test_a_stored_forecast_opens_reports_and_compares(version, tmp_path):
    folder = shutil.copytree(ROOT / "tests/formats" / version / "forecast", tmp_path / "forecast")
    stored = distpc.Forecast.load(folder)
    assert "Riders lose" in str(stored)
    assert ("Who gains" in (folder / distpc.report(stored)).read_text()) == (version == "3")
    row = distpc.compare(stored, folder).figures.loc["surplus_minutes"]
    assert (row["change"], np.isnan(row["lower_95"])) == (0, version == "1")
