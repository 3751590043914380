"""The reference cases of faulty records, each against its right answer."""

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.jobs.check import check_inputs
from distpc.jobs.metro_tables import read_schedule
from distpc.read.config_file import load_config
from tests.helpers import codes, estimate, on_this_process, supply_of


@pytest.fixture
def faults(cases):
    return cases / "faults"


@pytest.mark.parametrize(
    ("name", "repair"),
    [
        ("frequency-trip-id", "shared an id"),
        ("train-number-reused", "id again"),
        ("run-id-changes-midway", "under a new id"),
        ("midnight-service-date", "moved a day on"),
        ("gtfs-duplicate-trips", "listed twice"),
        ("station-closed-one-day", "taken as closed"),
        ("first-stop-missing", "added at the usual times"),
        ("through-running", None),
        ("two-gtfs-feeds", None),
        ("night-false-warning", None),
        ("forbidden-transfer", None),
        ("express-same-line", None),
    ],
)
def test_a_faulty_case_gives_its_clean_twins_result(faults, name, repair):
    ours, twin = (
        estimate(faults / name / config) for config in ("config.yaml", "clean/config.yaml")
    )
    assert ours.summary["trips"] == twin.summary["trips"]
    assert ours.log_likelihood == pytest.approx(twin.log_likelihood, abs=0.01)
    pd.testing.assert_frame_equal(ours.estimates, twin.estimates, rtol=1e-3, atol=1e-4)
    assert codes(ours) - codes(twin) <= ({"trains_repaired"} if repair else set())
    assert not repair or any(repair in warning["message"] for warning in ours.warnings)
    again = estimate(f"{ours.folder}/config.fitted.yaml")
    assert again.log_likelihood == pytest.approx(ours.log_likelihood, abs=0.01)


def test_one_wrong_time_harms_only_its_own_train(faults):
    ours, twin = (
        estimate(faults / "one-wrong-train-time" / config)
        for config in ("config.yaml", "clean/config.yaml")
    )
    assert ours.summary["trips"] == twin.summary["trips"]
    assert sorted(ours.path_shares["route"]) == sorted(twin.path_shares["route"])
    np.testing.assert_allclose(ours.estimates["estimate"], twin.estimates["estimate"], rtol=1e-3)


def test_a_renamed_station_is_one_station(faults):
    ours, twin = (
        estimate(faults / "station-renamed" / config)
        for config in ("config.yaml", "clean/config.yaml")
    )
    (warning,) = (w["message"] for w in ours.warnings if w["code"] == "station_renamed")
    assert "'Dale' to 'Union'" in warning
    np.testing.assert_allclose(ours.estimates["estimate"], twin.estimates["estimate"], rtol=1e-6)
    apart = schedule(faults, "station-renamed", "data.join_renamed=false").stations
    assert apart.code("Dale") != apart.code("Union")


def test_both_tables_in_utc_need_the_citys_zone(faults):
    config = faults / "utc-in-both-tables/config.yaml"
    with pytest.raises(distpc.DataError, match=r"are in UTC, .* Set data.timezone to the city's"):
        estimate(config)
    assert set(estimate(config, "data.timezone=Asia/Tokyo").link_loads["days"]) == {"weekdays"}


def test_a_workbooks_times_past_midnight_are_read_whatever_its_cells_show(faults):
    shown, elapsed = (
        schedule(faults, "xlsx-past-midnight", f"data.trains={name}.xlsx").calls
        for name in ("trains", "elapsed")
    )
    assert shown.arrival.max() > 86_400
    np.testing.assert_equal(tuple(shown), tuple(elapsed))


def test_one_table_in_utc_needs_a_zone(faults):
    with pytest.raises(distpc.DataError, match=r"have no zone, and .* have UTC. Set data.timezone"):
        estimate(faults / "utc-trains-local-taps/config.yaml")


def test_taps_in_utc_take_the_feeds_zone(faults):
    """With no path to choose there is no run, so they are read as `check` reads them."""
    config, morning = faults / "gtfs-utc-taps/config.yaml", "data.period.hours=[6:00, 7:00]"
    trips = check_inputs(load_config(config, [morning]))["trips"]
    assert trips["used"] == trips["read"] > 0


def schedule(faults, name, *settings):
    return read_schedule(load_config(faults / name / "config.yaml", settings), [])


def test_a_feeds_own_stations_outrank_their_names(faults):
    stations = schedule(faults, "gtfs-nyc-namesakes").stations
    assert len({stations.code(stop) for stop in ("130", "634", "A30", "D18", "R19")}) == 5


def test_neighbours_stay_apart_and_any_two_can_be_parted(faults):
    def groups(*settings):
        stations = schedule(faults, "gtfs-transfer-chain", *settings).stations
        return [stations.code(stop) == stations.code("B1") for stop in ("A2", "A3")]

    assert groups() == [True, False]
    assert groups("data.gtfs={path: feed, apart: [[Charlie, B1]]}") == [False, True]


def test_a_walk_to_a_bus_is_no_transfer_time(faults):
    found = schedule(faults, "gtfs-bus-transfer-time")
    assert found.geography.transfer_seconds[found.stations.code("A2")] == 60


def test_a_calendar_since_1900(faults):
    assert schedule(faults, "gtfs-old-start").run_count([20_150]) > 0


@pytest.mark.parametrize(("name", "trips"), [("tides-na-token", 5), ("tides-transfer-exit", 1)])
def test_tides_taps(faults, name, trips):
    assert check_inputs(load_config(faults / name / "config.yaml"))["trips"]["read"] == trips


def test_tides_buses_are_left_out(faults):
    network = supply_of(faults / "tides-bus/config.yaml", [20_150]).network
    assert network.lines.names == ["Red"]


def test_nobody_boards_at_a_skipped_stop(faults):
    found = schedule(faults, "tides-skipped")
    calls = found.calls
    own = (found.run_names[calls.run] == "Red3") & (calls.station == found.stations.code("C"))
    assert not (calls.boards | calls.alights)[own].any()
    assert calls.boards[~own].all()


@pytest.mark.parametrize(
    ("name", "scenarios", "moved", "minutes"),
    [
        ("peak-only-line", ["close"], 592, None),
        ("through-train-run-time", ["slow-pink", "slow-red", "as-timetable"], 183, None),
        ("holiday-starts-new-feed", ["next", "later"], 0, 0),
        ("slow-line-same-stops", ["add"], 0, 0),
        ("bus-bridge-ignored", ["bridge", "types"], None, -7540),
        ("one-day-after-midnight", ["nothing"], 0, 0),
    ],
)
def test_a_forecast_gives_the_answer_worked_out_by_hand(faults, name, scenarios, moved, minutes):
    run = estimate(faults / name / "config.yaml")
    for scenario in scenarios:
        with on_this_process():
            found = distpc.predict(run, faults / name / f"{scenario}.yaml").summary
        assert found["trips_without_path"] == 0
        assert moved in (None, pytest.approx(found["trips_on_other_paths"], rel=0.01))
        total = found["surplus_minutes"]["all"]["total"]
        assert minutes in (None, pytest.approx(total, rel=0.01, abs=1e-6))


def test_a_slow_line_on_the_same_stops_is_no_part_of_the_fast_lines_leg(faults):
    run = estimate(faults / "slow-line-same-stops/config.yaml", "data.trains=new.csv.gz")
    aboard = run.path_attributes.query("origin == 'Ash'")["in_vehicle"]
    np.testing.assert_allclose(aboard, 11 / 3, rtol=1e-6)


def test_advice_after_the_last_midnight(faults):
    run = estimate(faults / "one-day-after-midnight/config.yaml")
    found = distpc.advise(run, "Ash", "Elm", "00:30").paths
    assert found["probability"].round(2).tolist() == [0.69, 0.31]
