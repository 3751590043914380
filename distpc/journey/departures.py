"""Who meets, boards and is left behind by each departure, in expectation given the taps
(docs/method.md, By departure)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import FloatArray, IntArray, members
from distpc.core.compiler import compiled, inlined, prefetch, unsigned
from distpc.data.given import CARD_GROUPS
from distpc.journey import passes
from distpc.journey.journeys import Journeys, TripsWithPriors, next_trip
from distpc.journey.model import Lookup
from distpc.journey.passes import NEGLIGIBLE, Pass, Rider
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures

_PENDING = 16  # additions to `net_boardings`


class Queues(NamedTuple):
    """Expected riders. k is the times that a rider has been left behind so far."""

    waiting: FloatArray  # card group, departure, k: on the platform as the train leaves
    left: FloatArray  # the same, of those who stay there
    load: FloatArray  # on leaving
    by_window: FloatArray  # card group, platform and window of the first train, k on boarding
    log_likelihood: float


# Given a group of cards, and its riders `waiting` and `left`: the new `Lookup.denial`.
Learner = Callable[[int, FloatArray, FloatArray], FloatArray]


def count_queues(
    network: Network,
    lookup: Lookup,
    trips: TripsWithPriors,
    departure: IntArray,
    learn: Learner | None = None,
) -> Queues:
    """The expected queues at some departures. With `learn`, the groups of cards are counted in
    turn, each under the chances that follow from those before it."""
    sums = _no_sums(network, lookup, departure)
    waiting, left = sums.waiting[:, :-1, :-1], sums.left[:, :-1, :-1]
    for group, own in enumerate(trips.by_group() if learn else [trips]):
        _add_trips(network, lookup, own, sums)
        if learn:
            lookup = lookup._replace(left_behind=learn(group, waiting[group], left[group]))
    call = network.departures.call[departure]
    runs = np.unique(np.searchsorted(network.run_starts, call, side="right") - 1)
    calls, _ = members(network.run_starts, runs)  # a day's, of a month's
    load = sums.net_boardings[calls].cumsum().clip(0)[np.searchsorted(calls, call)]
    return Queues(waiting, left, load, sums.by_window, float(sums.log_likelihood[0]))


class _Pending(NamedTuple):
    """A ring buffer of additions to `net_boardings`, which wait while their addresses are
    prefetched."""

    call: IntArray
    riders: FloatArray
    made: IntArray  # one number: how many have come


class _Sums(NamedTuple):
    row: IntArray  # of each of the network's departures
    waiting: FloatArray
    left: FloatArray
    net_boardings: FloatArray  # by call, less the alightings
    by_window: FloatArray
    log_likelihood: FloatArray  # one number


def _no_sums(network: Network, lookup: Lookup, departure: IntArray) -> _Sums:
    most, trains = max(lookup.eta.shape[2] - 1, lookup.left_behind.shape[2]), network.departures
    row = np.full(len(trains.time), len(departure), np.int32)  # a spare row takes the others
    row[departure] = np.arange(len(departure))
    waiting, left = np.zeros((2, CARD_GROUPS, len(departure) + 1, most + 1))
    by_window = np.zeros((CARD_GROUPS, *lookup.eta.shape[:2], most + 1))
    return _Sums(row, waiting, left, np.zeros(len(trains.arrival)), by_window, np.zeros(1))


def _add_trips(network: Network, lookup: Lookup, trips: TripsWithPriors, sums: _Sums) -> None:
    pending = _Pending(np.zeros(_PENDING, np.int64), np.zeros(_PENDING), np.zeros(1, np.int64))
    _count(network.departures, network.routes, lookup, *trips, Pass.empty(), sums, pending)
    np.add.at(sums.net_boardings, pending.call, pending.riders)


@compiled
def _count(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    journeys: Journeys,
    share: FloatArray,
    p: Pass,
    sums: _Sums,
    pending: _Pending,
) -> None:
    for turn in range(len(journeys.order)):
        trip = next_trip(journeys, routes, turn)
        prefetch(share, journeys.starts[journeys.order[min(turn + 2, len(journeys.order) - 1)]])
        rider, first = passes.rider_of(journeys, lookup, trip), journeys.starts[trip]
        likelihood = passes.forward_all(
            trains, routes, lookup, journeys, share, trip, rider, 0.0, p
        )
        sums.log_likelihood[0] += np.log(likelihood)
        for row in range(first, journeys.starts[trip + 1]):
            weight = (1 - lookup.stray_share) * share[row] / likelihood
            if weight * p.density[row - first] > NEGLIGIBLE:
                passes.recall(p, row - first)
                path = journeys.path[row]
                _add_path(trains, routes, lookup, path, rider, p, weight, sums, pending)


@inlined
def _add_path(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    path: int,
    rider: Rider,
    p: Pass,
    weight: float,
    sums: _Sums,
    pending: _Pending,
) -> None:
    """Trace the rider back from the tap-out, only through trains that may have been taken. The
    arrays `d_board` and `d_reach` are reused here, for `board` and `reach` given both taps."""
    before_first = routes.step_starts[unsigned(path)] - 1
    stage = routes.step_starts[unsigned(path + 1)] - 1 - before_first
    node = passes.node_after(lookup, rider, path)
    for train in range(*passes.trains_of(p, stage)):
        i = unsigned(train)
        density = passes.exit_density(lookup, node, rider.tap_out - p.time[i])
        p.d_board[i], p.d_reach[i] = weight * p.board[i] * density, 0.0
    while True:
        step, (first, end) = unsigned(before_first + stage), passes.trains_of(p, stage)
        for train in range(first, end):
            if p.d_board[unsigned(train)] > NEGLIGIBLE:
                _add_ride(trains, routes, lookup, step, rider, p, first, train, sums, pending)
        if stage == 1:
            return
        _trace_transfer(lookup, passes.node_before(lookup, rider, step, stage), p, stage)
        stage -= 1


@inlined
def _add_ride(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    step: int,
    rider: Rider,
    p: Pass,
    first: int,
    train: int,
    sums: _Sums,
    pending: _Pending,
) -> None:
    """Count those aboard a train, and share them out among the trains that they met first."""
    i = unsigned(train)
    aboard, call = p.d_board[i], trains.call[unsigned(p.departure[i])]
    stops = passes.stops_ridden(trains, routes, routes.first_stop[step], p.departure[i])
    _add_soon(sums.net_boardings, pending, call, aboard)
    _add_soon(sums.net_boardings, pending, call + stops, -aboard)
    most, k = passes.most_left_behind(lookup, rider, routes.link[step], p, train, first), 0
    while k <= most:
        riders, met = aboard, unsigned(train - k)
        if p.board[i] != p.reach[i]:
            eta = passes.eta_of(trains, lookup, rider, p, train - k, k)
            riders *= p.reach[met] * eta / p.board[i]
        p.d_reach[met] += riders
        if riders > NEGLIGIBLE:
            _add_wait(trains, lookup, rider, p, train - k, k, riders, sums)
        k += 1


@inlined
def _add_soon(by_call: FloatArray, pending: _Pending, call: int, riders: float) -> None:
    """Queue an addition to `by_call`, and carry out the oldest one in the buffer."""
    prefetch(by_call, call)
    oldest = unsigned(pending.made[0]) % unsigned(_PENDING)
    by_call[unsigned(pending.call[oldest])] += pending.riders[oldest]
    pending.call[oldest], pending.riders[oldest] = call, riders
    pending.made[0] += 1


@inlined
def _add_wait(
    trains: Departures,
    lookup: Lookup,
    rider: Rider,
    p: Pass,
    met: int,
    k: int,
    riders: float,
    sums: _Sums,
) -> None:
    """Count riders who met one train first, and were left behind k times."""
    group, times = unsigned(rider.group), 0
    platform, window = passes.cell_of(trains, lookup, p.departure[unsigned(met)])
    sums.by_window[group, platform, window, unsigned(k)] += riders
    while times <= k:
        row = unsigned(sums.row[unsigned(p.departure[unsigned(met + times)])])
        sums.waiting[group, row, unsigned(times)] += riders
        if times < k:
            sums.left[group, row, times] += riders
        times += 1


@inlined
def _trace_transfer(lookup: Lookup, node: tuple[int, float], p: Pass, stage: int) -> None:
    """Share out those who met each train first among the trains that they came from."""
    (first, end), (start, stop) = passes.trains_of(p, stage), passes.trains_of(p, stage - 1)
    for source in range(start, stop):
        p.d_board[unsigned(source)] = p.d_reach[unsigned(source)] = 0.0
    for train in range(first, end):
        i, source = unsigned(train), start
        if p.d_reach[i] <= NEGLIGIBLE:
            continue
        scale = p.d_reach[i] / p.reach[i]
        while source < stop:
            j, walking = unsigned(source), 1.0
            if train > first:
                walking = passes.walk_value(lookup, node, p.leaves[unsigned(train - 1)] - p.time[j])
            walking -= passes.walk_value(lookup, node, p.leaves[i] - p.time[j])
            p.d_board[j] += scale * p.board[j] * walking
            source += 1
