"""Each trip traced back from its tap-out, into `Rides` (docs/method.md, Journeys).

The arrays `d_board` and `d_reach` of the pass hold `board` and `reach` given both taps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import compiled, inlined, prefetch, unsigned
from distpc.journey import passes
from distpc.journey.journeys import Journeys, TripsWithPriors, next_trip
from distpc.journey.model import Lookup
from distpc.journey.passes import NEGLIGIBLE, Pass, Rider
from distpc.journey.promise import Arrivals, prefetch_plan, seconds_lost
from distpc.journey.rides import ACCESS, DENIED_WAIT, EGRESS, IN_VEHICLE, TRANSFER, WAIT, Rides
from distpc.network.paths import Network, Routes
from distpc.network.plan import Plan
from distpc.network.timetable import Departures

_EXPLAINED = 0.01  # a trip that is less likely than this to be no stray is put on no train
_ROWS_AT_ONCE = 1 << 16  # that stay in the cache while they are summed


class _Memory(NamedTuple):
    """The first three are by train of the pass."""

    refused: FloatArray
    best: FloatArray  # the probability of the likeliest trains from this one on
    onward: IntArray  # the row of the next of those
    next_row: IntArray  # the same, by row
    arrivals: Arrivals


def walk_tails(lookup: Lookup) -> FloatArray:
    """For each entry of its table, the mean seconds of walking that are still to come."""
    tails: FloatArray = np.cumsum(lookup.table[:, ::-1], axis=1)[:, ::-1] - lookup.table / 2
    return tails


def traced_rides(
    network: Network,
    lookup: Lookup,
    tails: FloatArray,
    plan: Plan,
    trips: TripsWithPriors,
    *,
    given_tap_outs: bool,
) -> Iterator[Rides]:
    """The rides of the trips in `order`, in batches, each of which overwrites the one before. A
    trip that no train explains has none. If `given_tap_outs`, the shares already allow for those.
    """
    (journeys, share), p = trips, Pass.empty()
    size = len(p.time) + _ROWS_AT_ONCE
    rides, shares, rows = Rides.empty(size), np.empty((2, size)), np.empty((2, size), np.int64)
    memory = _Memory._make([*shares, *rows, Arrivals.empty()])
    metro = network.departures, network.routes, lookup, tails, plan
    while len(journeys.order):
        done, count = _trace(*metro, journeys, share, given_tap_outs, p, memory, rides)
        journeys = journeys._replace(order=journeys.order[done:])
        if count:
            yield rides.first(count).without_trains() if lookup.phases > 1 else rides.first(count)


@compiled
def _trace(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    tails: FloatArray,
    plan: Plan,
    journeys: Journeys,
    share: FloatArray,
    given_tap_outs: bool,
    p: Pass,
    memory: _Memory,
    rides: Rides,
) -> tuple[int, int]:
    """Returns how many trips it got through, and how many rows they have."""
    stray, least, count = lookup.stray_share / lookup.max_journey, NEGLIGIBLE * given_tap_outs, 0
    for turn in range(len(journeys.order)):
        if count > _ROWS_AT_ONCE:
            return turn, count
        trip = next_trip(journeys, routes, turn)
        prefetch(share, journeys.starts[journeys.order[min(turn + 2, len(journeys.order) - 1)]])
        rider, first = passes.rider_of(journeys, lookup, trip), journeys.starts[trip]
        likelihood = passes.forward_all(
            trains, routes, lookup, journeys, share, trip, rider, least, p
        )
        first_row, explained = count, 0.0
        for row in range(first, journeys.starts[trip + 1]):
            density = p.density[row - first]
            if given_tap_outs and density > 0:
                likelihood = (1 - lookup.stray_share) * density + stray
            weight = (1 - lookup.stray_share) * share[row] / likelihood
            if density > 0 and weight * density > NEGLIGIBLE:
                passes.recall(p, row - first)
                explained += weight * density
                metro = trains, routes, lookup, tails, plan
                path = journeys.path[row]
                count = _trace_path(
                    *metro, journeys, trip, path, rider, p, weight, memory, rides, count
                )
        if explained < _EXPLAINED:
            count = first_row
    return len(journeys.order), count


@inlined
def _trace_path(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    tails: FloatArray,
    plan: Plan,
    journeys: Journeys,
    trip: int,
    path: int,
    rider: Rider,
    p: Pass,
    weight: float,
    memory: _Memory,
    rides: Rides,
    count: int,
) -> int:
    """Add one path's rows, from its last leg to its first. Returns the new `count`."""
    before_first = routes.step_starts[unsigned(path)] - 1
    legs = routes.step_starts[unsigned(path + 1)] - 1 - before_first
    if len(plan.routes.link):
        prefetch_plan(plan, p, path)
    _clear(p, legs, memory)
    node = passes.node_after(lookup, rider, path)
    for train in range(*passes.trains_of(p, legs)):
        i = unsigned(train)
        density = passes.exit_density(lookup, node, rider.tap_out - p.time[i])
        p.d_board[i] = memory.best[i] = weight * p.board[i] * density
    for stage in range(legs, 0, -1):
        (first, end), step, first_row = passes.trains_of(p, stage), before_first + stage, count
        _clear(p, stage - 1, memory)
        for train in range(end - 1, first - 1, -1):  # later trains say whom this one refused
            i, row = unsigned(train), unsigned(count)
            if p.d_board[i] <= NEGLIGIBLE:
                p.d_board[i] = 0.0
                if memory.refused[i] <= NEGLIGIBLE:
                    continue
            rides.trip[row], rides.path[row], rides.is_first[row] = trip, path, stage == 1
            _start_row(trains, routes, step, p, train, memory, rides, row)
            arrives = p.time[i] - passes.queue_of(lookup, p, stage, train)
            rides.seconds[IN_VEHICLE, row] = p.d_board[i] * max(arrives - p.leaves[i], 0)
            if p.d_board[i]:
                _share_out(
                    trains,
                    routes,
                    lookup,
                    tails,
                    step,
                    stage,
                    rider,
                    p,
                    train,
                    memory,
                    rides,
                    count,
                )
            # The ways in and out take the errors of the gates' clocks, so that the parts add up.
            if stage == legs:
                rides.seconds[EGRESS, row] = p.d_board[i] * max(journeys.tap_out[trip] - arrives, 0)
            if stage == 1:
                is_fast_by = journeys.tap_in[trip] - rider.tap_in
                access = rides.seconds[ACCESS, row] - p.d_board[i] * is_fast_by
                rides.seconds[ACCESS, row] = max(access, 0.0)
            count += 1
        if len(plan.routes.link) and count > first_row:
            lost = seconds_lost(plan, lookup, rider, p, path, stage, memory.arrivals)
            _charge(rides, first_row, count, lost)
    row = memory.onward[unsigned(p.starts[0])]
    while row >= 0:
        rides.likeliest[unsigned(row)] = memory.best[unsigned(p.starts[0])]
        row = memory.next_row[unsigned(row)]
    return count


@inlined
def _clear(p: Pass, stage: int, memory: _Memory) -> None:
    for train in range(*passes.trains_of(p, stage)):
        i = unsigned(train)
        p.d_board[i] = p.d_reach[i] = memory.refused[i] = memory.best[i] = 0.0
        memory.onward[i] = -1


@inlined
def _start_row(
    trains: Departures,
    routes: Routes,
    step: int,
    p: Pass,
    train: int,
    memory: _Memory,
    rides: Rides,
    row: int,
) -> None:
    i = unsigned(train)
    departure = unsigned(p.departure[i])
    rides.step[row], rides.call[row] = step, trains.call[departure]
    rides.ride[row] = routes.first_stop[unsigned(step)] + trains.variant[departure]
    rides.platform[row], memory.next_row[row] = trains.platform[departure], memory.onward[i]
    rides.aboard[row], rides.refused[row] = p.d_board[i], memory.refused[i]
    rides.left_before[row], rides.likeliest[row], rides.excess[row] = 0.0, 0.0, np.nan
    for part in range(len(rides.seconds)):
        rides.seconds[part, row] = 0.0


@inlined
def _share_out(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    tails: FloatArray,
    step: int,
    stage: int,
    rider: Rider,
    p: Pass,
    train: int,
    memory: _Memory,
    rides: Rides,
    count: int,
) -> None:
    """Share those aboard a train among the trains that they came from, and those that they met
    first on the platform. The two bound a rider's walk, and so its mean and that of the wait."""
    i, row, first = unsigned(train), unsigned(count), p.starts[stage]
    node, walk = passes.node_before(lookup, rider, step, stage), ACCESS if stage == 1 else TRANSFER
    most = passes.most_left_behind(lookup, rider, routes.link[unsigned(step)], p, train, first)
    for source in range(*passes.trains_of(p, stage - 1)):
        j, came = unsigned(source), 0.0
        for times in range(most + 1 if p.time[j] - lookup.lead < p.leaves[i] else 0):
            met, scale = unsigned(train - times), p.d_board[i] / p.board[i] * p.board[j]
            if p.board[i] != p.reach[i]:
                scale *= passes.eta_of(trains, lookup, rider, p, train - times, times)
            since, until = -lookup.lead, p.leaves[met] - p.time[j]
            if train - times > first:
                since = max(p.leaves[unsigned(train - times - 1)] - p.time[j], since)
            walking = passes.walk_value(lookup, node, since)
            riders = scale * (walking - passes.walk_value(lookup, node, until))
            if riders <= NEGLIGIBLE**2:
                continue
            walked = passes.interpolated(tails, node, passes.column(lookup, since))
            walked -= passes.interpolated(tails, node, passes.column(lookup, until))
            waited = max(scale * ((until - since) * walking - walked), 0.0)
            queue = passes.queue_of(lookup, p, stage - 1, source)
            rides.seconds[walk, row] += riders * (until + queue) - waited
            rides.seconds[WAIT, row] += waited
            rides.seconds[DENIED_WAIT, row] += riders * (p.leaves[i] - p.leaves[met])
            rides.left_before[row] += riders * (times > 0)
            for passed in range(train - times, train):
                memory.refused[unsigned(passed)] += riders
            p.d_reach[met] += riders
            came += riders
        p.d_board[j] += came
        if memory.best[i] * came > memory.best[j] * p.d_board[i]:
            memory.best[j], memory.onward[j] = memory.best[i] * came / p.d_board[i], count


@inlined
def _charge(rides: Rides, first: int, end: int, lost: float) -> None:
    """Share a leg's lost seconds among its trains."""
    aboard = 0.0
    for row in range(first, end):
        aboard += rides.aboard[unsigned(row)]
    for row in range(first, end):
        rides.excess[unsigned(row)] = lost * rides.aboard[unsigned(row)] / aboard
