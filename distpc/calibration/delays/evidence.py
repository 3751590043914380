"""What the trips say about each call's delay (docs/method.md, Delays).

A trip's likelihood is linear in the walks that start or end at one call. So the forward and
backward passes give it at every delay of that call, with all other calls as they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpc.calibration.thresholds import NEGLIGIBLE, TELLING
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import compiled, inlined, unsigned
from distpc.data.given import CARD_GROUPS
from distpc.journey import passes
from distpc.journey.journeys import Journeys, TripsWithPriors, next_trip
from distpc.journey.model import JourneyModel, Lookup, table_rows
from distpc.journey.passes import Pass, Rider
from distpc.journey.walk_tables import walk_tables
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures

STEP, POINTS, EARLIEST = 12, 64, -192  # seconds
GRID = EARLIEST + STEP * np.arange(POINTS)
ABSENT = 0  # this point stands for a train that did not run
_MARGIN = STEP * POINTS
# Most of `train_time_error` is the doubt about the very delay that is being weighed.
_OWN_ERROR = 0.3
_HIGHEST_DENSITY = 0.03  # of an egress walk, about
_ZERO, _ONE, _LEAST_RATIO, _RANGE = np.array([0, 1, NEGLIGIBLE, 1e30], np.float32)


class _Sums(NamedTuple):
    walks: FloatArray  # the walk tables by row, second of a step, and step
    row: IntArray  # of each of the network's calls
    evidence: FloatArray
    caught: FloatArray  # working memory, by delay: the change in the chance of reaching a train,
    onward: FloatArray  # and in the density of the rest of the journey


def stepped_walks(model: JourneyModel, lookup: Lookup) -> FloatArray:
    """The walk tables, laid out so that the values for a grid of delays lie side by side."""
    rows, terms = table_rows(model), model.terms
    sharp = replace(terms, train_time_error=_OWN_ERROR * terms.train_time_error)
    horizon = lookup.table.shape[1] - lookup.lead - 1
    kind = model.walks.kind[rows.walk]
    table = walk_tables(kind, rows.median, rows.spread, sharp, lookup.lead, horizon)
    padding = 2 * _MARGIN, 2 * _MARGIN + -table.shape[1] % STEP
    table = np.pad(table.astype(np.float32), ((0, 0), padding), "edge")
    return np.ascontiguousarray(table.reshape(len(table), -1, STEP).swapaxes(1, 2))


def delay_evidence(
    network: Network, lookup: Lookup, walks: FloatArray, trips: TripsWithPriors, call: IntArray
) -> FloatArray:
    """The likelihood of each group of cards at some calls, by call, group and point of GRID,
    relative to that at the delays in `lookup`."""
    row = np.full(len(network.departures.arrival), len(call), np.int32)  # a spare row
    row[call] = np.arange(len(call))
    evidence = np.ones((len(call) + 1, CARD_GROUPS, POINTS), np.float32)
    sums = _Sums(walks, row, evidence, *np.zeros((2, POINTS), np.float32))
    _weigh(network.departures, network.routes, lookup, *trips, Pass.empty(), sums)
    return evidence[:-1]


@compiled
def _weigh(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    journeys: Journeys,
    share: FloatArray,
    p: Pass,
    sums: _Sums,
) -> None:
    for turn in range(len(journeys.order)):
        trip = next_trip(journeys, routes, turn)
        rider, first = passes.rider_of(journeys, lookup, trip), journeys.starts[trip]
        likelihood = passes.forward_all(
            trains, routes, lookup, journeys, share, trip, rider, 0.0, p
        )
        for row in range(first, journeys.starts[trip + 1]):
            path, weight = journeys.path[row], (1 - lookup.stray_share) * share[row] / likelihood
            # A path that does not fit now may at another delay.
            if weight * _HIGHEST_DENSITY > TELLING and p.density[row - first] >= 0:
                passes.recall(p, row - first)
                passes.backward(trains, routes, lookup, path, rider, p)
                for step in range(routes.step_starts[path], routes.step_starts[path + 1]):
                    _add_leg(trains, routes, lookup, path, step, rider, p, weight, sums)


@inlined
def _add_leg(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    path: int,
    step: int,
    rider: Rider,
    p: Pass,
    weight: float,
    sums: _Sums,
) -> None:
    """A train that leaves late arrives late, so each ride is moved as a whole. Its evidence goes
    to the call of alighting, which a tap-out times most closely."""
    stage, caught, onward = step - routes.step_starts[path] + 1, sums.caught, sums.onward
    node, (first, end) = passes.node_before(lookup, rider, step, stage), passes.trains_of(p, stage)
    walking = 0.0
    for j in range(*passes.trains_of(p, stage - 1)):
        walking += p.board[j]
    for i in range(first, end):
        walking -= p.reach[i]
        most = p.reach[i + 1] if i + 1 < end else walking  # that it can take from the next train
        at_stake = weight * (p.board[i] + p.reach[i] + most)
        if at_stake * _HIGHEST_DENSITY < TELLING:
            continue
        for point in range(len(caught)):
            caught[point] = onward[point] = 0
        stops = passes.stops_ridden(trains, routes, routes.first_stop[step], p.departure[i])
        alights = trains.call[p.departure[i]] + stops
        late = passes.delay_of(lookup, rider, alights)
        for j in range(*passes.trains_of(p, stage - 1)):
            seconds = p.leaves[i] - p.time[j]
            _add_walk(sums.walks, lookup, node, seconds, late, 1, -p.board[j], caught)
        if step + 1 == routes.step_starts[path + 1]:
            way_out, seconds = passes.node_after(lookup, rider, path), rider.tap_out - p.time[i]
            sharp = _add_walk(sums.walks, lookup, way_out, seconds, late, -1, 1.0, onward)
            sharper = np.float32(sharp - passes.walk_value(lookup, way_out, seconds))
        else:
            transfer, sharper = passes.node_before(lookup, rider, step + 1, stage + 1), _ZERO
            for k in range(*passes.trains_of(p, stage + 1)):
                loss, seconds = p.d_reach[k + 1] - p.d_reach[k], p.leaves[k] - p.time[i]
                if abs(loss) * at_stake > TELLING:
                    _add_walk(sums.walks, lookup, transfer, seconds, late, -1, loss, onward)

        aboard = np.float32(weight * p.board[i])
        gets_on = np.float32(weight * passes.eta_of(trains, lookup, rider, p, i, 0))
        gain = np.float32(weight * (p.d_reach[i] - p.d_reach[i + 1]))
        low, high = np.float32(-p.reach[i]), np.float32(most)
        caught[ABSENT], onward[ABSENT] = low, -sharper
        evidence = sums.evidence[sums.row[alights], rider.group]
        for point in range(len(caught)):
            more, change = min(max(caught[point], low), high), onward[point] + sharper
            ratio = max(_ONE + aboard * change + more * (gain + gets_on * change), _LEAST_RATIO)
            evidence[point] = min(max(evidence[point] * ratio, _ONE / _RANGE), _RANGE)


@inlined
def _add_walk(
    walks: FloatArray,
    lookup: Lookup,
    node: tuple[int, float],
    seconds: int,
    late: int,
    sign: int,
    factor: float,
    change: FloatArray,
) -> float:
    """Add how a walk's table changes from its value now, which is returned. A second of delay
    gives the walk `sign` seconds more."""
    row, last = unsigned(node[0] + (node[1] > 0.5)), STEP * walks.shape[2] - _MARGIN - 1
    now = min(max(seconds + lookup.lead + 2 * _MARGIN, _MARGIN), last)
    start = min(max(now + sign * (EARLIEST - late), _MARGIN), last)
    value: float = walks[row, now % STEP, now // STEP]
    values, at = walks[row, start % STEP], start // STEP
    for point in range(len(change)):
        change[point] += np.float32(factor) * (values[unsigned(at + sign * point)] - value)
    return value
