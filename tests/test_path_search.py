"""The search for paths, against listing them all."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distpc.jobs.metro_tables import read_metro
from distpc.journey.supply import typical_days
from distpc.network.paths import generate_paths
from distpc.network.rides import Offer
from distpc.read.config_file import load_config
from distpc.results.tables import routes
from tests.helpers import shuttle, supply_of

STATIONS, TRANSFER_MINUTES, PENALTY = "ABCDEFGH", 1, 2


def random_lines(rng):
    """Each as its stations, its minutes a hop and its headway. No two share a link."""
    lines, links = {}, set()
    for name in "pqrstuvw":
        stations = "".join(rng.permutation(list(STATIONS))[: rng.integers(2, 6)])
        if links.isdisjoint(itertools.pairwise(stations)):
            links.update(itertools.pairwise(stations))
            lines[name] = stations, rng.integers(100, 400) / 60, rng.choice([2, 3, 4, 5, 6])
    return lines


def every_path(lines, visited, legs_left, last_line=None):
    """Each loop-free way on from the last station visited: its end, its minutes and its words."""
    for line, (stations, hop, headway) in lines.items() if legs_left else ():
        _, boards, ahead = stations.partition(visited[-1])
        for stops, end in enumerate(ahead if boards and line != last_line else "", 1):
            if end in visited:
                break
            minutes, words = headway / 2 + stops * hop, f" ({line}) {end}"
            yield end, minutes, words
            for last, more, rest in every_path(lines, visited + ahead[:stops], legs_left - 1, line):
                yield last, minutes + TRANSFER_MINUTES + PENALTY + more, words + rest


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from([0, 4, 15, 99]), st.integers(0, 4))
def test_the_search_finds_the_best_of_all_paths(seed, most, slack, transfers):
    lines = random_lines(np.random.default_rng(seed))
    trains = [
        shuttle(name, stations, headway=60 * headway, hop=round(60 * hop), dwell=0, last=22 * 3600)
        for name, (stations, hop, headway) in lines.items()
    ]
    config = {
        "data": {"trains": pd.concat(trains)},
        "paths": {"most": most, "slack": slack, "max_transfers": transfers},
        "journey": {"transfer": {"median": 60 * TRANSFER_MINUTES, "spread": 0.01}},
    }
    found = routes(supply_of(config).network)
    for origin, destination in itertools.permutations(STATIONS, 2):
        minutes = {
            origin + words: cost
            for end, cost, words in every_path(lines, origin, transfers + 1)
            if end == destination
        }
        ranked = sorted(minutes.values())
        best = [cost for cost in ranked if cost <= ranked[0] + slack + 1e-9][:most]
        ours = [minutes[route] for route in found if route[0] + route[-1] == origin + destination]
        assert ours == pytest.approx(best, abs=1e-3)


def test_a_second_search_finds_new_ways_and_keeps_the_changes_of_old_ones():
    """Lines p and q share the track from B to D, and r is a short cut from C to G."""
    lines = {"p": "ABCDE", "q": "FBCDG", "r": "CG"}
    trains = pd.concat([shuttle(name, stations) for name, stations in lines.items()])
    config = load_config({"data": {"trains": trains}})
    tables = read_metro(config, [])
    timetable = tables.timetable(typical_days(config, tables.schedule))

    def a_to_g(*minutes):
        return set(
            routes(
                generate_paths(
                    timetable, Offer.of(timetable), np.array([6]), config.paths, *minutes
                )
            )
        )

    assumed, learnt = np.array([[0, 1, 60, 3, 0, 0, 0], [0, 3, 2, 1, 0, 0, 0]], float)
    assert a_to_g(assumed) == {"A (p) B (q) G"}
    assert a_to_g(learnt) == {"A (p) D (q) G", "A (p) C (r) G"}
    assert a_to_g(learnt, assumed) == {"A (p) B (q) G", "A (p) C (r) G"}
