"""The trips and the trains that a gap in the records puts in doubt (docs/inputs.md, Gaps)."""

import numpy as np

from distpc.core.arrays import BoolArray, IntArray, group_sums
from distpc.data.gaps import WHOLE_LINE, Gaps
from distpc.data.trips import Trips
from distpc.network.paths import Network

_SECONDS_A_LEG = 600  # to walk and wait, at most
_TRAINS_BEFORE, _TRAINS_AFTER = 1800, 3600  # seconds in which they lack the riders of a gap


def in_train_gaps(trips: Trips, network: Network) -> BoolArray:
    """Whether each trip has a path on which some trains of its time are not on record. The tap-out
    has no say, so learning nothing from those trips biases nothing."""
    found = np.zeros(len(trips.tap_in), bool)
    if not (paths := paths_by_gap(network)):
        return found
    pair, steps = network.pair_of(trips.origin, trips.destination), network.step_starts
    seconds = network.routes.to_go[steps[:-1]] + _SECONDS_A_LEG * np.diff(steps)
    for place, uses_it in paths.items():
        ahead = np.append(np.maximum.reduceat(seconds * uses_it, network.pair_starts[:-1]), 0)[pair]
        some = np.flatnonzero(ahead)
        tap_in = trips.tap_in[some]
        found[some] |= _overlaps(network.gaps, place, tap_in, tap_in + ahead[some])
    return found


def paths_by_gap(network: Network) -> dict[tuple[int, int], BoolArray]:
    """By the line and station of a gap in the trains: whether each path goes that way."""
    legs, found = network.legs, {}
    for line, station in {(g.line, g.station) for g in network.gaps.each()}:
        on_it = np.array([line in lines for lines in legs.lines])
        if station != WHOLE_LINE:
            on_it &= group_sums(network.links[legs.route, 0] == station, legs.route_starts) > 0
        found[line, station] = group_sums(on_it[network.step_leg], network.step_starts) > 0
    return found


def near_gaps(network: Network) -> BoolArray:
    """Whether each departure may lack riders, since a gap in any line's trains hides theirs."""
    time, near = network.departures.time, np.zeros(len(network.departures.time), bool)
    for _, start, end, _ in network.gaps.by_line().each():
        since = time + np.int64(network.epoch - start)
        near |= (since > -_TRAINS_BEFORE) & (since < end - start + _TRAINS_AFTER)
    return near


def _overlaps(gaps: Gaps, place: tuple[int, int], first: IntArray, last: IntArray) -> BoolArray:
    own = (gaps.line == place[0]) & (gaps.station == place[1])
    following = np.append(gaps.start[own], 2**62)[np.searchsorted(gaps.end[own], first)]
    return np.asarray(last >= following)
