"""A few bad train records harm only their own trains, and never the network."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import supply_of
from tests.test_run_repairs import clean
from tests.test_trains import MONDAY

TIMES = ["arrival", "departure"]


def links_and_paths(trains):
    table = trains[["line", "run", "station"]].assign(
        **{name: pd.to_datetime(trains[name], unit="s") for name in TIMES}
    )
    config = {"data": {"trains": table}, "paths": {"slack": 60, "most": 30}}
    network = supply_of(config, MONDAY + np.arange(2)).network
    names, legs = network.stations.names, network.legs
    links = {names[start] + names[end] for start, end in network.links}
    rides = [
        (
            *network.lines.text(np.array(lines)),
            *(names[s] for s in [*network.links[route, 0], alight]),
        )
        for lines, route, alight in zip(
            legs.lines, np.split(legs.route, legs.route_starts[1:-1]), legs.alight, strict=True
        )
    ]
    steps = np.split(network.step_leg, network.step_starts[1:-1])
    return links, {tuple(rides[leg] for leg in path) for path in steps}


@pytest.fixture(scope="module")
def sound():
    return clean(0), links_and_paths(clean(0))


def damaged(trains, seed):
    """Up to twelve calls are moved, dropped, or repeated at another time."""
    rng = np.random.default_rng(seed)
    rows = rng.choice(len(trains), rng.integers(1, 13), replace=False)
    kind = rng.integers(3, size=len(rows))
    seconds = rng.choice([-1, 1], len(rows)) * np.exp(rng.uniform(3, 9, len(rows))).astype(int)
    moved = trains.iloc[rows].assign(**{name: trains[name].iloc[rows] + seconds for name in TIMES})
    return pd.concat([trains.drop(rows[kind < 2]), moved[kind > 0]])


@settings(max_examples=60)
@given(st.integers(0, 10**6))
@pytest.mark.long
def test_calls_moved_dropped_or_repeated_leave_the_links_and_paths_alone(sound, seed):
    trains, expected = sound
    assert links_and_paths(damaged(trains, seed)) == expected


@pytest.mark.parametrize("station", "CNI")
def test_a_station_that_is_closed_for_a_day_adds_no_link_or_path(sound, station):
    trains, expected = sound
    closed = (trains["station"] == station) & (trains["date"] == MONDAY)
    assert links_and_paths(trains[~closed]) == expected
