"""Pairing taps, and trips that cross midnight or a clock change."""

import tempfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distpc.data.workspace import TRIPS, Workspace
from distpc.jobs.metro_tables import read_schedule
from distpc.jobs.reading import read_trips
from distpc.read.config_file import load_config
from distpc.read.tables import table as tables
from tests.helpers import estimate, shuttle

TRAINS = pd.concat([shuttle("x", "ABC", last=7 * 3600), shuttle("y", "BD", last=7 * 3600)])
COLUMNS = ["card", "station", "time", "kind"]


def read(data, shards=1):
    """The clean trips as (origin, destination, minutes), and the tally."""
    config = load_config(
        {
            "data": {"trains": TRAINS, **data},
            "cluster": {"shards": shards},
            "model": {"shared": "wait"},
        }
    )
    work = Workspace(config)
    tally = read_trips(work, read_schedule(config, []), ["wait"]).tally
    parts = [shard.load(TRIPS) for shard in work.shards(shards).sources]
    trips = [row for t in parts for row in zip(t.origin, t.destination, t.duration, strict=True)]
    return sorted(("ABCD"[a], "ABCD"[b], seconds / 60) for a, b, seconds in trips), tally


def taps(*rows):
    return pd.DataFrame([("1", *row.split(",")) for row in rows], columns=COLUMNS)


def test_broken_pairs_and_other_modes_are_counted():
    rows = [
        "A,7:00,out",
        "A,8:00,in",
        "B,8:05,IN",
        "B,8:05,IN",
        "C,8:25,Exit",
        ",8:30,bus",
        "A,,in",
    ]
    trips, tally = read({"taps": taps(*rows, "?,9:00,in", "C,9:10,out")})
    assert trips == [("B", "C", 20)]
    dropped = dict.fromkeys(["other_kind", "missing_value", "duplicate", "no_exit", "no_entry"], 1)
    assert tally.tap_summary() == {"read": 9, "pairs": 2, "joined": 0, "dropped": dropped}
    assert tally.summary() == {"read": 2, "used": 1, "dropped": {"unknown_station": 1}}


def test_a_trip_can_begin_in_the_second_that_another_ends():
    trips, _ = read({"taps": taps("A,8:00,in", "B,8:10,in", "B,8:10,out", "D,8:30,out")})
    assert trips == [("A", "B", 10), ("B", "D", 20)]


@pytest.mark.parametrize(
    ("minutes", "onward", "expected"),
    [
        (0, "D", [("A", "B", 10), ("B", "D", 15)]),
        (4, "D", [("A", "B", 10), ("B", "D", 15)]),
        (5, "D", [("A", "D", 30)]),
        (5, "A", [("A", "B", 10), ("B", "A", 15)]),
    ],
)
def test_a_quick_re_entry_at_an_interchange_can_be_joined(minutes, onward, expected):
    table = taps("A,8:00,in", "B,8:10,out", "B,8:15,in", f"{onward},8:30,out")
    assert read({"taps": table, "join_within": minutes})[0] == expected


def test_a_trip_across_midnight_and_two_files(tmp_path):
    taps("A,2025-03-01 23:50,in").to_csv(tmp_path / "1.csv", index=False)
    taps("C,2025-03-02 00:15,out").to_csv(tmp_path / "2.csv", index=False)
    assert read({"taps": tmp_path / "*.csv"})[0] == [("A", "C", 25)]


@pytest.mark.parametrize(
    ("tap_in", "tap_out"),
    [
        ("23:50", "0:15"),
        ("2025-03-30 01:50", "2025-03-30 03:15"),
        ("2025-10-26 02:50", "2025-10-26 02:15"),
    ],
)
def test_true_durations_across_midnight_and_clock_changes(tap_in, tap_out):
    row = {"card": [1], "origin": "A", "destination": "C", "tap_in": tap_in, "tap_out": tap_out}
    assert read({"trips": pd.DataFrame(row), "timezone": "Europe/Paris"})[0] == [("A", "C", 25)]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 5), st.sampled_from([90, 1000]))
def test_pairing_conserves_taps_however_they_are_ordered_and_split(
    monkeypatch, seed, files, shards, block
):
    rng, count = np.random.default_rng(seed), 80
    values = (
        ["01", "1", "2"],
        [*"ABCD?"],
        [f"8:{m:02}" for m in range(25)],
        ["in", "out", "in", "out", "bus"],
    )
    table = pd.DataFrame(
        {name: rng.choice(pool, count) for name, pool in zip(COLUMNS, values, strict=True)}
    )
    trips, tally = read({"taps": table, "join_within": 1})
    account = tally.tap_summary()
    assert account["read"] == count == 2 * account["pairs"] + sum(account["dropped"].values())
    assert account["pairs"] == account["joined"] + tally.read

    monkeypatch.setattr(tables, "BLOCK_BYTES", block)
    with tempfile.TemporaryDirectory() as folder:
        for number, rows in enumerate(np.array_split(rng.permutation(count), files)):
            table.take(rows).to_csv(f"{folder}/{number}.csv", index=False)
        again, other = read({"taps": folder, "join_within": 1}, shards)
    assert (again, other.tap_summary(), other.summary()) == (trips, account, tally.summary())


def test_tides_tables_give_the_result_of_the_plain_ones(town, tmp_path):
    trips, trains = (pd.read_csv(town.parent / f"{n}.csv", dtype=str) for n in ("trips", "trains"))
    # A card whose simulated trips overlap would pair up differently.
    trips = trips.assign(card=trips.index)
    trips.to_csv(tmp_path / "trips.csv", index=False)
    names = ["token_id", "stop_id", "event_timestamp"]
    ends = {"Enter": ["card", "origin", "tap_in"], "Exit": ["card", "destination", "tap_out"]}
    fares = pd.concat(
        trips[c].set_axis(names, axis=1).assign(fare_action=a) for a, c in ends.items()
    )
    fares.to_csv(tmp_path / "fare_transactions.csv", index=False)
    names = [
        "route_id",
        "trip_id_performed",
        "stop_id",
        "actual_arrival_time",
        "actual_departure_time",
    ]
    visits = trains.set_axis(names, axis=1).assign(
        service_date="2025-03-03", schedule_relationship="Scheduled"
    )
    visits["trip_stop_sequence"] = visits.groupby("trip_id_performed").cumcount() + 1
    visits.drop(columns="route_id").to_csv(tmp_path / "stop_visits.csv", index=False)
    visits[["service_date", *names[:2]]].drop_duplicates().to_csv(
        tmp_path / "trips_performed.csv", index=False
    )
    simple = ["model={classes: 1, panel: null}", "data.passengers="]
    plain = estimate(town, *simple, f"data.trips={tmp_path}/trips.csv")
    tides = [
        f"data.taps={tmp_path}/fare_transactions.csv",
        f"data.trains={tmp_path}/stop_visits.csv",
    ]
    results = estimate(town, *simple, "data.trips=", *tides)
    pd.testing.assert_frame_equal(results.estimates, plain.estimates, rtol=1e-6)
