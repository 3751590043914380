"""Each card's own walking pace, from its egress walks (docs/method.md, Walks).

A tap-out times the egress walk directly, whichever path led to it. So a slow usual path, or a daily
full train, cannot pass for slow walking.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distpc.core.arrays import Array, FloatArray, IntArray, take_records
from distpc.core.clock import Clock
from distpc.core.compiler import compiled, inlined, prefetch, unsigned
from distpc.data.trips import Trips
from distpc.journey import passes
from distpc.journey.journeys import Journeys, covariates_of, next_trip
from distpc.journey.model import PACE_REACH, UNKNOWN_PACE, JourneyModel, Lookup
from distpc.journey.passes import Pass
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures

_PACES = np.linspace(-PACE_REACH, PACE_REACH, 17)
_LOG_PRIOR = -(_PACES**2) / 2 - np.log(np.exp(-(_PACES**2) / 2).sum())
_NEGLIGIBLE = -16.0  # a log weight, which single precision would lose
_FLOOR = 1e-7  # of a trip's density, so that no one trip decides a pace
_EXITS_AT_ONCE = 1 << 18  # many times what one trip can have
# A train that a trip may have left by, with its probability and the seconds to the tap-out.
_EXIT = np.dtype([("trip", np.int32), ("walk", np.int32), ("seconds", np.int32), ("weight", "f4")])


class WaysOut(NamedTuple):
    """The egress walks that some trips may have made, which is all that they say of paces. It does
    not depend on the paces' spread."""

    covariates: Array
    exits: Iterable[Array]  # in parts, each of whole trips

    @classmethod
    def of(cls, network: Network, lookup: Lookup, journeys: Journeys) -> "WaysOut":
        covariates = take_records(journeys.covariates, slice(None))
        covariates["pace"] = covariates["certainty"] = 0
        return cls(
            covariates, list(_exits(network, lookup, journeys._replace(covariates=covariates)))
        )


class _Grid(NamedTuple):
    """The part of the walk tables that holds the egress walks at a known pace."""

    shifts: FloatArray  # of each pace, in grid nodes
    first: int  # the row of the walk tables at which `by_seconds` starts
    by_seconds: FloatArray  # seconds, grid node: the tables transposed
    sums: FloatArray  # working memory, by grid node from the quickest pace's


def paced_journeys(
    trips: Trips, network: Network, model: JourneyModel, lookup: Lookup, clock: Clock
) -> Journeys:
    """The journeys of some trips, each with the pace that its card's other trips show."""
    covariates = covariates_of(trips, model, clock)
    journeys = Journeys.of(trips, network)._replace(covariates=covariates)
    spread = model.terms.pace_spread
    if spread:
        ways_out = WaysOut(covariates, _exits(network, lookup, journeys))
        by_trip, card = np.log(_densities(lookup, ways_out, spread)), covariates["card"].copy()
        mean, variance = np.empty((2, len(card)))
        _given_other_trips(by_trip, _by_card(by_trip, card) + _LOG_PRIOR, card, mean, variance)
        certainty = np.searchsorted(-(UNKNOWN_PACE[1:] + UNKNOWN_PACE[:-1]) / 2, -variance)
        covariates["certainty"], covariates["pace"] = certainty, spread * mean * (certainty > 0)
    return journeys


def pace_evidence(lookup: Lookup, ways_out: WaysOut, spread: float) -> float:
    """The log-likelihood that is gained when each card's trips share one pace."""
    density, card = _densities(lookup, ways_out, spread), ways_out.covariates["card"].copy()
    apart = np.log(density @ np.exp(_LOG_PRIOR)).sum()
    by_card = _by_card(np.log(density, out=density), card)
    best = by_card.max(axis=1, initial=-np.inf)
    return float(
        np.sum(best + np.log(np.exp(by_card - best[:, None]) @ np.exp(_LOG_PRIOR))) - apart
    )


def _exits(network: Network, lookup: Lookup, journeys: Journeys) -> Iterator[Array]:
    while len(journeys.order):
        exits = np.empty(_EXITS_AT_ONCE, _EXIT)
        trains = network.departures, network.routes
        trips, count = _list_exits(*trains, lookup, journeys, Pass.empty(), exits)
        yield exits[:count]
        journeys = journeys._replace(order=journeys.order[trips:])


@compiled
def _list_exits(
    trains: Departures, routes: Routes, lookup: Lookup, journeys: Journeys, p: Pass, exits: Array
) -> tuple[int, int]:
    """Returns how many trips it got through, and how many exits they have."""
    count = 0
    for turn in range(len(journeys.order)):
        if count > len(exits) // 2:
            return turn, count
        trip = next_trip(journeys, routes, turn)
        rider = passes.rider_of(journeys, lookup, trip)
        first, end = journeys.starts[trip], journeys.starts[trip + 1]
        for row in range(first, end):
            path = journeys.path[row]
            if passes.forward(trains, routes, lookup, path, rider, p) >= _FLOOR / 10:
                legs = routes.step_starts[path + 1] - routes.step_starts[path]
                for i in range(*passes.trains_of(p, legs)):
                    own, count = exits[unsigned(count)], count + 1
                    own.trip, own.walk = trip, lookup.after_path[path]
                    own.seconds, own.weight = rider.tap_out - p.time[i], p.board[i] / (end - first)
    return len(journeys.order), count


def _densities(lookup: Lookup, ways_out: WaysOut, spread: float) -> FloatArray:
    """The density of each trip's tap-out, were its egress walked at each pace in _PACES."""
    shifts = lookup.nodes_per_log * spread * _PACES
    width = -(-(int(np.ptp(shifts)) + 3) // 8) * 8  # whole vectors
    rows = lookup.position[-1, np.flatnonzero(np.bincount(lookup.after_path))] + shifts[0]
    first = max(int(rows.min() + lookup.nodes_per_log * lookup.peak.min()) - 1, 0)
    end = int(rows.max() + lookup.nodes_per_log * lookup.peak.max()) + width + 1
    table = lookup.table[first:end]
    by_seconds = np.zeros((table.shape[1], end - first), np.float32)
    by_seconds[:, : len(table)] = table.T
    grid = _Grid(shifts, first, by_seconds, np.zeros(width, np.float32))
    stray = lookup.stray_share / lookup.max_journey
    density = np.full((len(ways_out.covariates), len(shifts)), _FLOOR + stray, np.float32)
    for exits in ways_out.exits:
        _add_exits(lookup, ways_out.covariates, exits, grid, density)
    return density


@compiled
def _add_exits(
    lookup: Lookup, covariates: Array, exits: Array, grid: _Grid, density: FloatArray
) -> None:
    """Sum each trip's densities at the grid's nodes, and then interpolate them to the paces."""
    lingering, last = 0.0, len(exits) - 1
    for number in range(len(exits)):
        own, following, later = exits[number], exits[min(number + 1, last)], min(number + 16, last)
        prefetch(density, exits[later].trip * len(grid.shifts))
        prefetch(covariates, exits[later].trip)
        position = (
            lookup.position[-1, own.walk]
            + lookup.nodes_per_log * lookup.peak[covariates[own.trip].exit]
        )
        lowest = int(position + grid.shifts[0])
        column, start = passes.column(lookup, own.seconds), unsigned(lowest - grid.first)
        for node in range(len(grid.sums)):
            grid.sums[node] += own.weight * grid.by_seconds[column, start + unsigned(node)]
        if len(lookup.lingering):
            lingering += own.weight * lookup.lingering[passes.lingering_column(lookup, own.seconds)]
        if number == last or following.trip != own.trip or following.walk != own.walk:
            _interpolate(grid, position - lowest, lingering, density[own.trip])
            lingering = 0.0


@inlined
def _interpolate(grid: _Grid, position: float, lingering: float, density: FloatArray) -> None:
    for pace in range(len(density)):
        at = position + grid.shifts[pace]
        node = int(at)
        below, above = grid.sums[unsigned(node)], grid.sums[unsigned(node + 1)]
        density[pace] += below + (at - node) * (above - below) + lingering
    for node in range(len(grid.sums)):
        grid.sums[node] = 0


def _by_card(by_trip: FloatArray, card: IntArray) -> FloatArray:
    trips = np.arange(len(card) + 1)
    shape = card.max(initial=-1) + 1, len(card)
    return np.asarray(sparse.csc_array((np.ones(len(card)), card, trips), shape) @ by_trip)


@compiled
def _given_other_trips(
    by_trip: FloatArray, by_card: FloatArray, card: IntArray, mean: FloatArray, variance: FloatArray
) -> None:
    """Fill in the mean and variance of each trip's pace, in standard deviations."""
    for trip in range(len(card)):
        best, total, first, second = -np.inf, 0.0, 0.0, 0.0
        for pace in range(len(_PACES)):
            best = max(best, by_card[card[trip], pace] - by_trip[trip, pace])
        for pace in range(len(_PACES)):
            log_weight = by_card[card[trip], pace] - by_trip[trip, pace] - best
            if log_weight > _NEGLIGIBLE:
                weight = np.exp(log_weight)
                total, first = total + weight, first + weight * _PACES[pace]
                second += weight * _PACES[pace] * _PACES[pace]
        mean[trip] = first / total
        variance[trip] = second / total - mean[trip] * mean[trip]
