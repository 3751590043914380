"""The trips and the trains that gaps in the records, disruptions and excluded spans put in doubt
(docs/inputs.md, Gaps and Disruptions)."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import BoolArray, IntArray, group_sums, members, owners, sort_order
from distpc.data.gaps import LOST, OFF_RECORD, WHOLE_LINE, Gap, Gaps
from distpc.data.trips import Trips
from distpc.network.paths import Network

_SECONDS_A_LEG = 600  # to walk and wait, at most
_TRAINS_BEFORE, _TRAINS_AFTER = 1800, 3600  # seconds in which they lack the riders of a gap


class Encounter(NamedTuple):
    """The paths on which trips would have met one gap: a row for each trip and such path."""

    trip: IntArray
    path: IntArray


def in_train_gaps(trips: Trips, network: Network) -> BoolArray:
    """The trips from which nothing may be learnt: each has a path that meets a gap, a disruption or
    an excluded span. The tap-out has no say, so leaving them out biases nothing."""
    return _meeting(trips, network, network.gaps.each())


def off_record(trips: Trips, network: Network) -> BoolArray:
    """Those of `in_train_gaps` that have a path on which some trains are not on record."""
    return _meeting(trips, network, network.gaps.each(*OFF_RECORD))


def in_lost_records(trips: Trips, network: Network) -> BoolArray:
    """Those of `off_record` that a fault of the inputs puts there, and no disruption."""
    return _meeting(trips, network, network.gaps.each(LOST))


def encounters(trips: Trips, network: Network, gaps: Sequence[Gap]) -> Iterator[Encounter]:
    """For each gap in turn. Only the trips of its time are looked at, as a month has many gaps."""
    if not gaps:
        return
    legs, steps = network.legs, network.step_starts
    seconds = network.routes.to_go[steps[:-1]] + _SECONDS_A_LEG * np.diff(steps)
    order = sort_order(np.zeros(len(trips.tap_in), np.int8), trips.tap_in)
    in_order, longest = trips.tap_in[order], int(seconds.max())
    leg_of = np.repeat(np.arange(len(legs)), [len(lines) for lines in legs.lines])
    line_of = np.array([line for lines in legs.lines for line in lines])

    @cache
    def legs_at(line: int, station: int) -> BoolArray:
        there = np.bincount(leg_of[line_of == line], minlength=len(legs)) > 0
        if station != WHOLE_LINE:
            there &= group_sums(network.links[legs.route, 0] == station, legs.route_starts) > 0
        return there

    for gap in gaps:
        trip = order[slice(*np.searchsorted(in_order, [gap.start - longest, gap.cleared + 1]))]
        pair = network.pair_of(trips.origin[trip], trips.destination[trip])
        path, starts = members(network.pair_starts, pair[pair >= 0])
        trip = trip[pair >= 0][owners(starts)]
        in_time = trips.tap_in[trip] + seconds[path] >= gap.start
        trip, path = trip[in_time], path[in_time]
        step, starts = members(steps, path)
        meets = group_sums(legs_at(gap.line, gap.station)[network.step_leg[step]], starts) > 0
        yield Encounter(trip[meets], path[meets])


def near_gaps(network: Network, *kinds: int) -> BoolArray:
    """The departures on which no mean or capacity may rest, for gaps of some kinds or of all. A gap
    on any line hides riders from the others, and a disruption sends them its backlog."""
    spans = Gaps.of(
        Gap(0, gap.start - _TRAINS_BEFORE + 1, gap.cleared + _TRAINS_AFTER)
        for gap in network.gaps.each(*kinds)
    )
    edges, time = np.ravel([spans.start, spans.end], "F") - network.epoch, network.departures.time
    if not len(edges):
        return np.zeros(len(time), bool)
    return np.asarray(np.searchsorted(edges, time, "right") % 2 == 1)


def _meeting(trips: Trips, network: Network, gaps: Sequence[Gap]) -> BoolArray:
    found = np.zeros(len(trips.tap_in), bool)
    for trip, _ in encounters(trips, network, gaps):
        found[trip] = True
    return found
