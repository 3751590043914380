"""Inputs that look fine and would give a wrong answer, unless they are read with care."""

import numpy as np
import pandas as pd
import pytest
import yaml

import distpc
from distpc.core.errors import DataError
from distpc.jobs.metro_tables import read_schedule
from distpc.jobs.provenance import provenance
from distpc.journey.densities import covered
from distpc.journey.journeys import Journeys
from distpc.read.config_file import load_config
from tests.helpers import codes, estimate, shuttle, supply_of

TRAINS = pd.concat([shuttle("x", "ABC"), shuttle("y", "ADC", first=21_700)], ignore_index=True)
FIXED = {"model": {"shared": ["in_vehicle"], "fixed": {"in_vehicle": -0.3}}}
FIXED |= {"journey": {"calibrate": False}, "left_behind": {"estimate": False}}
FIXED |= {"quality": {"accept": "trains_do_not_fit"}}  # every trip takes ten minutes


def trips(count=200, **changed):
    start = pd.Timestamp("2025-03-03 07:00") + pd.to_timedelta(np.arange(count) * 30, "s")
    columns = {"card": np.arange(count), "origin": "A", "destination": "C", "tap_in": start}
    return pd.DataFrame(columns | {"tap_out": start + pd.Timedelta("10min")} | changed)


def run(*settings, **data):
    return estimate(FIXED | {"data": {"trains": TRAINS} | data}, *settings)


def test_a_path_is_open_only_when_its_trains_are_running():
    evening = shuttle("peak", "AC", first=17 * 3600, last=19 * 3600)
    hourly = shuttle("rare", "AD", first=6 * 3600, last=20 * 3600, headway=3000)
    network = supply_of({"data": {"trains": pd.concat([evening, hourly])}}).network

    def is_open(destination, hour):
        path = network.pair_starts[network.pair_of(np.array([0]), np.array([destination]))]
        tap_in = np.array([4 * 86_400 + int(3600 * hour) - network.epoch])
        journeys = Journeys(tap_in, tap_in, np.arange(2), path.astype(np.int32), np.arange(1))
        return bool(covered(network, journeys, 10_800)[0])

    assert [is_open(1, hour) for hour in (15, 16.4, 16.9, 18)] == [False, False, True, True]
    assert is_open(2, 6.1)


@pytest.mark.parametrize("form", ["frame", "parquet", "xlsx"])
def test_long_card_numbers_held_as_floats_are_refused(tmp_path, form):
    table, file = trips(card=6.2e18 + np.arange(200.0)), tmp_path / f"trips.{form}"
    if form != "frame":
        getattr(table, {"parquet": "to_parquet", "xlsx": "to_excel"}[form])(file, index=False)
    with pytest.raises(distpc.DataError, match=r"column card: the value .* as text"):
        run(trips=table if form == "frame" else file)


def test_short_card_numbers_may_be_floats():
    assert run(trips=trips(card=1e14 + np.arange(200.0))).summary["passengers"] == 200


@pytest.mark.parametrize("style", ["%y-%m-%d", "%y/%m/%d", "%y.%m.%d"])
def test_a_year_of_two_digits_in_front_is_asked_about(style):
    table = trips()
    spelt = {n: table[n].dt.strftime(f"{style} %H:%M:%S") for n in ("tap_in", "tap_out")}
    with pytest.raises(distpc.DataError, match=r"year first or last.*time_format"):
        run(trips=table.assign(**spelt))
    told = {"path": table.assign(**spelt), "time_format": f"{style} %H:%M:%S"}
    assert run(trips=told).summary["days"] == ["2025-03-03"]


def test_days_that_vary_in_front_are_days():
    start = pd.Timestamp("2025-03-13 07:00") + pd.to_timedelta(np.arange(200) % 5, "D")
    spelt = {"tap_in": start, "tap_out": start + pd.Timedelta("10min")}
    table = trips(**{name: times.strftime("%d/%m/%y %H:%M") for name, times in spelt.items()})
    assert run(trips=table).summary["days"][0] == "2025-03-13"


def test_taps_without_their_pair_count_against_the_share_used():
    table = trips(2000).iloc[::-1]
    table["tap_in"] = table["tap_in"].iloc[-1] + pd.to_timedelta(np.arange(2000), "s")
    entries = table.assign(station="A", time=table["tap_in"], kind="in")
    exits = entries[:400].assign(
        station="C", time=table["tap_in"] + pd.Timedelta("10min"), kind="out"
    )
    taps = pd.concat([entries, exits])[["card", "station", "time", "kind"]]
    with pytest.raises(distpc.DataError, match=r"only 20.0% .* 1,600 .* not followed by an exit"):
        run("quality.least_share_used=0.9", taps=taps)
    results = run("quality.accept=[most_dropped, trains_do_not_fit]", taps=taps)
    assert "most_dropped" in codes(results)
    assert "Trips: 2,000 in the taps, 400 with both ends, 400 used." in str(results)


@pytest.mark.parametrize("day", ["1970-01-01", "2000-01-01", "2099-01-01"])
def test_a_tap_from_a_reset_clock_is_dropped_and_counted(day):
    table = trips()
    table.loc[5, ["tap_in", "tap_out"]] = pd.to_datetime([f"{day} 07:00", f"{day} 07:10"])
    results = run(trips=table)
    assert results.summary["trips"]["dropped"] == {"far_outside": 1}
    assert results.log_likelihood == pytest.approx(run(trips=table.drop(5)).log_likelihood)


@pytest.mark.parametrize("header", ["用户ID,进站名称,进站时间,出站名称,出站时间", "a,b,c,d,e"])
def test_init_knows_trips_by_their_names_or_their_values(tmp_path, header):
    table = trips(origin=["A", "B", "C", "D"] * 50, destination=["C", "D", "A", "B"] * 50)
    ours = ["card", "origin", "tap_in", "destination", "tap_out"]
    table[ours].to_csv(tmp_path / "t.csv", index=False, header=header.split(","))
    guessed = yaml.safe_load(str(distpc.init(tmp_path / "t.csv")))["data"]["trips"]["columns"]
    assert guessed == dict(zip(ours, header.split(","), strict=True))


def test_an_empty_column_and_an_empty_file_are_named(tmp_path):
    with pytest.raises(distpc.DataError, match="Column destination is empty"):
        run(trips=trips(destination=None))
    with pytest.raises(distpc.DataError, match="Column station is empty"):
        run(trips=trips(), trains=TRAINS.assign(station=None))
    (tmp_path / "trips.csv").touch()
    with pytest.raises(distpc.DataError, match=r"is empty. Export it again, with its header"):
        run(trips=tmp_path / "trips.csv")


def test_undated_trips_are_not_said_to_be_on_weekdays():
    table = trips()
    table = table.assign(
        **{name: table[name].dt.strftime("%H:%M:%S") for name in ("tap_in", "tap_out")}
    )
    results = run("journey.peaks={weekdays: {'7:00': 1, '8:00': 1.2}}", trips=table)
    assert "The ways in and out take" in str(results)
    assert "weekdays" not in str(results)


def test_a_holiday_counts_as_a_weekend_day():
    assert set(run("data.holidays=[2025-03-03]", trips=trips()).link_loads["days"]) == {"weekends"}
    assert set(run(trips=trips()).link_loads["days"]) == {"weekdays"}


def test_an_attribute_that_is_not_worked_out_does_not_pass_for_path_size():
    supply = supply_of({"data": {"trains": TRAINS}})
    with pytest.raises(DataError, match="gives no fare"):
        supply.attributes(supply.journey).values(supply.network, ["fare"], *np.zeros((2, 1), int))


@pytest.fixture
def tides(tmp_path):
    names = {"run": "trip_id_performed", "station": "stop_id", "arrival": "actual_arrival_time"}
    visits = TRAINS.drop(columns=["line", "departure"]).rename(columns=names)
    visits.assign(trip_stop_sequence="NA").to_csv(tmp_path / "stop_visits.csv", index=False)
    runs = pd.DataFrame({"trip_id_performed": TRAINS["run"].unique(), "route_id": "x"})
    runs = runs.assign(trip_type="In service", schedule_relationship="Scheduled", route_type="NA")

    def config(**first):
        runs.assign(**{n: runs[n].mask(runs.index == 0, v) for n, v in first.items()}).to_csv(
            tmp_path / "trips_performed.csv", index=False
        )
        return load_config({"data": {"trains": tmp_path / "stop_visits.csv"}})

    return config


@pytest.mark.parametrize(
    "first",
    [{"trip_type": "Pullout"}, {"schedule_relationship": "Canceled"}, {"route_type": "Ferry"}],
)
def test_tides_runs_that_take_no_rail_riders_are_left_out(tides, first):
    assert read_schedule(tides(), []).run_count([0]) == 96
    identity = provenance(tides())["identity"]
    assert read_schedule(tides(**first), []).run_count([0]) == 95
    assert provenance(tides(**first))["identity"] != identity
