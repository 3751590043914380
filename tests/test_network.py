"""Timetables, choice sets and attributes, on networks small enough to work out by hand."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from distpc import DataError
from distpc.core.clock import DAY, day_number
from distpc.data.trips import UNDATED_DAY
from distpc.results.tables import routes
from tests.helpers import shuttle, simulated, supply_of

WALKS = {kind: {"median": 60, "spread": 0.01} for kind in ("access", "transfer", "egress")}


def build(*lines, data=None, **paths):
    config = {
        "data": {"trains": pd.concat(lines), **(data or {})},
        "paths": paths,
        "journey": WALKS,
    }
    return supply_of(config)


def paths_between(supply, origin, destination, minute=8 * 60, tap_in=None):
    network, attributes = supply.network, supply.attributes(supply.journey)
    pair = network.pair_of(*map(network.stations.code, (origin, destination)))
    path = np.arange(*network.pair_starts[pair : pair + 2]) if pair >= 0 else np.zeros(0, int)
    names = [
        "in_vehicle",
        "wait",
        "walk",
        "out_of_vehicle",
        "transfers",
        "denied_wait",
        "log_path_size",
        "fastest",
    ]
    window = np.full(len(path), attributes.windows.of_day_minute[minute])
    values = attributes.values(network, names, path, window, tap_in and np.full(len(path), tap_in))
    return pd.DataFrame(values, np.array(routes(network))[path], names)


def test_attributes_of_two_overlapping_paths():
    crowded = {"station": "B", "line": "fast", "towards": "D", "times": [0, 2], "probability": 0.5}
    supply = build(
        shuttle("slow", "ABCD", headway=240, hop=300),
        shuttle("fast", "BD", headway=120, hop=60),
        data={"left_behind": pd.DataFrame(crowded)},
    )
    expected = {
        "A (slow) B (fast) D": [6, 3, 3, 6, 1, 2, np.log((300 / 2 + 60) / 360), 1],
        "A (slow) D": [15 + 2 / 3, 2, 2, 4, 0, 0, np.log((300 / 2 + 600) / 900), 0],
    }
    found = paths_between(supply, "A", "D")
    assert list(found.index) == list(expected)
    np.testing.assert_allclose(found, list(expected.values()), atol=1e-3)


def test_limits_on_the_choice_set():
    lines = shuttle("slow", "ABCD", hop=600), shuttle("fast", "BD", hop=60)
    assert len(paths_between(build(*lines, slack=10), "A", "D")) == 1
    assert len(paths_between(build(*lines, slack=30), "A", "D")) == 2
    assert len(paths_between(build(*lines, slack=30, most=1), "A", "D")) == 1
    assert list(paths_between(build(*lines, max_transfers=0), "A", "D").index) == ["A (slow) D"]
    assert paths_between(build(*lines), "D", "A").empty


def test_lines_that_share_track_are_one_leg_and_one_place_to_change():
    supply = build(shuttle("x", "PABCQ"), shuttle("y", "RABCS", first=6 * 3600 + 150))
    trunk = paths_between(supply, "A", "C")
    assert list(trunk.index) == ["A (x|y) C"]
    assert trunk["wait"].item() == pytest.approx(150 / 2 / 60)
    assert len(paths_between(supply, "P", "S")) == 1


def test_short_turns_serve_only_the_stations_that_they_reach():
    supply = build(shuttle("x", "ABC"), shuttle("x", "AB", first=6 * 3600 + 150))
    assert paths_between(supply, "A", "B")["wait"].item() == pytest.approx(1.25)
    assert paths_between(supply, "A", "C")["wait"].to_dict() == {"A (x) C": pytest.approx(2.5)}


def test_a_loop_is_ridden_both_ways_and_across_its_terminus():
    supply = build(*(shuttle("o", laps, headway=350) for laps in ("ABCDEA", "AEDCBA")))
    found = paths_between(supply, "E", "B")
    assert list(found.index) == ["E (o) B", "E (o) B"]
    np.testing.assert_allclose(found["in_vehicle"], [260 / 60, 400 / 60], atol=1e-3)


def test_a_train_that_turns_back_is_not_carried_on():
    supply = build(shuttle("x", "ABC"), shuttle("x", "CBD", first=6 * 3600 + 300))
    assert list(paths_between(supply, "A", "D").index) == ["A (x) B (x) D"]


def test_waits_follow_the_window_and_skip_breaks_in_service():
    supply = build(
        shuttle("x", "AB", headway=120, last=9 * 3600),
        shuttle("x", "AB", headway=600, first=14 * 3600, last=18 * 3600),
    )
    waits = [paths_between(supply, "A", "B", hour * 60)["wait"].item() for hour in (7, 14, 21)]
    assert waits == pytest.approx([1, 5, 5])


def test_trip_attributes_follow_the_actual_trains():
    supply = build(shuttle("x", "AB", dwell=0), shuttle("y", "BC", headway=600, dwell=0))
    found = paths_between(supply, "A", "C", tap_in=UNDATED_DAY * DAY + 8 * 3600)
    assert found["wait"].item() == pytest.approx((240 + 120) / 60, abs=1e-3)


def given(*legs, **columns):
    rows = [("A", "C", "p", number, *leg) for number, leg in enumerate(legs, 1)]
    names = ["origin", "destination", "path", "leg", "line", "board", "alight"]
    return {"paths": pd.DataFrame(rows, columns=names).assign(**columns)}


def test_a_given_path_goes_the_quicker_way_round_unless_told():
    loop = [shuttle("o", laps) for laps in ("ABCDEA", "AEDCBA")]
    for towards, minutes in (("", 260 / 60), ("E", 400 / 60)):
        supply = build(*loop, data=given(("o", "A", "C"), towards=towards))
        assert paths_between(supply, "A", "C")["in_vehicle"].item() == pytest.approx(minutes)


@pytest.mark.parametrize(
    ("legs", "message"),
    [
        ([("y", "A", "C")], "row 1, column line: 'y' has no train from 'A' to 'C'"),
        ([("xx", "A", "C")], "is not a line in the timetable. Did you mean 'x'"),
        ([("x", "A", "B")], "is not its destination"),
        ([("x", "A", "B"), ("x", "A", "C")], "row 2, column board"),
    ],
)
def test_a_faulty_given_path_is_refused(legs, message):
    with pytest.raises(DataError, match=message):
        build(shuttle("x", "ABC"), shuttle("y", "CB"), data=given(*legs))


def test_given_attributes_override_by_time_of_day():
    rows = {
        "origin": "A",
        "destination": "B",
        "path": 1,
        "in_vehicle": [7, 9],
        "start": ["", "8:10"],
        "end": ["", "8:20"],
    }
    supply = build(shuttle("x", "AB"), data={"path_attributes": pd.DataFrame(rows)})
    minutes = [
        paths_between(supply, "A", "B", 8 * 60 + m)["in_vehicle"].item() for m in (9, 10, 20)
    ]
    assert minutes == [7, 9, 7]


def test_the_most_specific_walk_applies():
    walks = [
        ("B", "transfer", 120, "", ""),
        ("B", "transfer", 300, "y", "x"),
        ("C", "egress", 180, "y", ""),
    ]
    frame = pd.DataFrame(walks, columns=["station", "kind", "median", "line", "from_line"])
    supply = build(
        shuttle("x", "AB"), shuttle("y", "BC"), shuttle("z", "DB"), data={"walks": frame}
    )
    found = [paths_between(supply, origin, "C")["walk"].item() for origin in "AD"]
    assert found == pytest.approx([1 + 5 + 3, 1 + 2 + 3], abs=1e-3)


def test_the_fastest_path_is_the_one_of_least_time_over_the_day(tmp_path):
    supply = supply_of(simulated(tmp_path, cards=10), days=[day_number(dt.date(2025, 3, 3))])
    network, windows = supply.network, len(supply.windows)
    demand = np.random.default_rng(0).integers(1, 100, windows).astype(float)
    attributes = replace(supply, demand=demand).attributes(supply.journey)
    path, window = np.divmod(np.arange(network.paths * windows), windows)
    minutes = attributes.values(network, ["in_vehicle", "out_of_vehicle"], path, window)
    mean = minutes.sum(axis=1).reshape(-1, windows) @ demand / demand.sum()
    first, fastest = network.pair_starts[:-1], np.flatnonzero(attributes.fastest)
    np.testing.assert_allclose(mean[fastest], np.minimum.reduceat(mean, first), atol=1e-8)
    assert (fastest != first).any()
