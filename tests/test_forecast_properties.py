"""What must hold for any forecast, on random metros with a line for the peaks, a through train and
service after midnight."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import distpc
from tests.toy_metros import BETA, Line, forecast, minutes, toy_run, trains_of, trips_of

DAYS = 2
TERMS = BETA | {"log_path_size": 0.7}


class Metro(NamedTuple):
    lines: dict[str, Line]
    trips: pd.DataFrame
    run: distpc.Results
    rng: np.random.Generator

    def trains(self, **changed):
        return trains_of(*filter(None, (self.lines | changed).values()), days=DAYS)

    def others(self):
        """Changes as a key, each with the lines that it makes."""
        red, blue, gold = (self.lines[name] for name in ("Red", "Blue", "Gold"))
        ends = list(map(str, self.rng.choice(red.stops, 2, replace=False)))
        new = Line("New", [ends[0], "Z", ends[1]], 2, 5, ((6, 25),))
        built = {"stations": new.stops, "minutes": 2, "headway": 5, "hours": ["06:00", "01:00"]}
        longer = [*blue.stops, "Y", next(s for s in "ABCDEFGHIJ" if s not in blue.stops)]
        return {
            "headway": (
                {"line": "Blue", "headway": 2},
                {"Blue": blue._replace(headway=2 * blue.headway)},
            ),
            "more trains": (
                {"line": "Gold", "headway": 0.5},
                {"Gold": gold._replace(headway=gold.headway / 2)},
            ),
            "first half": (
                {"line": "Red", "run_time": 1.5},
                {"Red": red._replace(hop=1.5 * red.hop)},
            ),
            "second half": (
                {"line": "Pink", "run_time": 0.5},
                {"Red": red._replace(onward=red.onward._replace(hop=red.onward.hop / 2))},
            ),
            "closure": ({"close_line": "Gold"}, {"Gold": None}),
            "new line": ({"new_line": "New"} | built, {"New": new}),
            "extension": (
                {"extend": "Blue", "stations": longer[-3:], "minutes": blue.hop},
                {"Blue": blue._replace(stops=longer, head_start=2 * blue.hop)},
            ),
        }


@pytest.fixture(
    scope="module", params=[0, *(pytest.param(n, marks=pytest.mark.long) for n in range(1, 8))]
)
def metro(request):
    rng = np.random.default_rng(request.param)

    def line(name, stops, **others):
        hop, headway = int(rng.integers(2, 6)), int(rng.choice([3, 5, 6, 10]))
        return Line(name, list(map(str, stops)), hop, headway, **others)

    order = rng.permutation(list("ABCDEFGHIJ"))
    lines = [
        line("Red", order[:4], onward=line("Pink", order[3:7])),
        line("Blue", rng.permutation([*order[7:], *rng.choice(order[:7], 3, replace=False)])),
        line("Green", rng.choice(order, 4, replace=False), offset=1),
        line("Gold", rng.choice(order, 3, replace=False), hours=((7, 9), (16, 19))),
    ]
    pairs = list(itertools.permutations(order, 2))
    # Some tap in after midnight, and none so near the first or last train that it might be missed.
    trips = trips_of(pairs, 1800, (7.5, 24.2), DAYS, request.param)
    run = toy_run(trains_of(*lines, days=DAYS), trips, TERMS)
    assert run.summary["trips"]["used"] == len(trips)
    return Metro({line.name: line for line in lines}, trips, run, rng)


def assert_nothing_changes(found):
    assert (found.summary["trips_on_other_paths"], found.summary["trips_without_path"]) == (0, 0)
    assert minutes(found) == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose(
        found.link_loads["trips"], found.link_loads["trips_before"], atol=1e-4
    )


def test_an_empty_scenario_changes_nothing(metro):
    assert_nothing_changes(found := forecast(metro.run, crowding="responsive"))
    assert found.summary["trips"] == len(metro.trips)
    assert_nothing_changes(
        forecast(metro.run, [{"line": n, "headway": 1} for n in ("Pink", "Gold")])
    )
    later = metro.trains()
    later[["arrival", "departure"]] += pd.Timedelta(weeks=52)
    assert_nothing_changes(forecast(metro.run, data={"trains": later}))


@pytest.mark.long
def test_a_change_is_the_same_as_a_key_and_as_a_timetable(metro):
    for name, (change, lines) in metro.others().items():
        by_key = forecast(metro.run, [change])
        by_trains = forecast(metro.run, data={"trains": metro.trains(**lines)})
        assert minutes(by_key) == pytest.approx(minutes(by_trains), rel=0.005, abs=1), name
        ours, theirs = (
            own.path_shares.groupby("route")["trips"].sum() for own in (by_key, by_trains)
        )
        assert ours.sub(theirs, fill_value=0).abs().sum() < 0.001 * len(metro.trips), name


def test_a_line_that_nobody_would_ride_changes_nothing(metro):
    red, blue = metro.lines["Red"], metro.lines["Blue"]
    for stops in (red.stops, [blue.stops[0], "Z", red.onward.stops[-2]]):
        if stops[0] != stops[-1]:
            slow = {"new_line": "Slow", "stations": stops, "minutes": 70, "headway": 2}
            assert_nothing_changes(forecast(metro.run, [slow]))


@pytest.mark.long
def test_a_change_and_its_reverse_give_opposite_surpluses(metro):
    for name, (change, lines) in metro.others().items():
        there = forecast(metro.run, [change], data={})
        other = toy_run(metro.trains(**lines), metro.trips, TERMS)
        back = forecast(other, data={"trains": metro.trains()})
        assert minutes(there) == pytest.approx(-minutes(back), rel=0.005, abs=1), name
