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
from distpc.journey.passes import Pass, Rider
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures

CALL_COUNTS = ("boardings", "alightings", "left_behind")
BOARDINGS, ALIGHTINGS, LEFT_BEHIND = range(len(CALL_COUNTS))
_NEGLIGIBLE = 2e-4  # riders
_PENDING = 16  # additions to `by_call`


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
    net_boardings = np.zeros((1, len(network.departures.arrival)))
    sums = _no_sums(network, lookup, departure, net_boardings)
    waiting, left = sums.waiting[:, :-1, :-1], sums.left[:, :-1, :-1]
    for group, own in enumerate(trips.by_group() if learn else [trips]):
        _add_trips(network, lookup, own, sums, given_tap_outs=False)
        if learn:
            lookup = lookup._replace(left_behind=learn(group, waiting[group], left[group]))
    call = network.departures.call[departure]
    runs = np.unique(np.searchsorted(network.run_starts, call, side="right") - 1)
    calls, _ = members(network.run_starts, runs)  # a day's, of a month's
    load = net_boardings[0, calls].cumsum().clip(0)[np.searchsorted(calls, call)]
    return Queues(waiting, left, load, sums.by_window, float(sums.totals[0]))


def add_riders(
    network: Network,
    lookup: Lookup,
    trips: TripsWithPriors,
    by_call: FloatArray,
    *,
    given_tap_outs: bool,
) -> float:
    """Add to the CALL_COUNTS of each call. Returns how many trips that puts on trains: those that
    no train explains are missing. If `given_tap_outs`, the paths' shares already allow for those.
    """
    sums = _no_sums(network, lookup, np.zeros(0, int), by_call)
    _add_trips(network, lookup, trips, sums, given_tap_outs=given_tap_outs)
    return float(sums.totals[1])


def loads_of(by_call: FloatArray) -> FloatArray:
    """Riders aboard on leaving each call."""
    load: FloatArray = by_call[BOARDINGS] - by_call[ALIGHTINGS]
    return np.maximum(load.cumsum(out=load), 0, out=load)


class _Pending(NamedTuple):
    """A ring buffer of additions to `by_call`, which wait while their addresses are prefetched."""

    row: IntArray
    call: IntArray
    riders: FloatArray
    made: IntArray  # one number: how many have come


class _Sums(NamedTuple):
    row: IntArray  # of each of the network's departures
    waiting: FloatArray
    left: FloatArray
    by_call: FloatArray  # the CALL_COUNTS, or to save memory only boardings less alightings
    by_window: FloatArray
    totals: FloatArray  # the log-likelihood, and the trips that were put on trains


def _no_sums(network: Network, lookup: Lookup, departure: IntArray, by_call: FloatArray) -> _Sums:
    most = max(lookup.eta.shape[2] - 1, lookup.left_behind.shape[2])
    # A spare row takes the other departures. With none wanted, no queue is counted.
    row = np.full(len(network.departures.time) if len(departure) else 0, len(departure), np.int32)
    row[departure] = np.arange(len(departure))
    waiting, left = np.zeros((2, CARD_GROUPS, len(departure) + 1, most + 1))
    by_window = np.zeros((CARD_GROUPS, *lookup.eta.shape[:2], most + 1))
    return _Sums(row, waiting, left, by_call, by_window, np.zeros(2))


def _add_trips(
    network: Network, lookup: Lookup, trips: TripsWithPriors, sums: _Sums, *, given_tap_outs: bool
) -> None:
    row, call, made = (np.zeros(size, np.int64) for size in (_PENDING, _PENDING, 1))
    pending, trains = _Pending(row, call, np.zeros(_PENDING), made), network.departures
    _count(trains, network.routes, lookup, *trips, given_tap_outs, Pass.empty(), sums, pending)
    np.add.at(sums.by_call, (row, call), pending.riders)


@compiled
def _count(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    journeys: Journeys,
    share: FloatArray,
    given_tap_outs: bool,
    p: Pass,
    sums: _Sums,
    pending: _Pending,
) -> None:
    stray, least = lookup.stray_share / lookup.max_journey, _NEGLIGIBLE * given_tap_outs
    for turn in range(len(journeys.order)):
        trip = next_trip(journeys, routes, turn)
        prefetch(share, journeys.starts[journeys.order[min(turn + 2, len(journeys.order) - 1)]])
        rider, first = passes.rider_of(journeys, lookup, trip), journeys.starts[trip]
        likelihood = passes.forward_all(
            trains, routes, lookup, journeys, share, trip, rider, least, p
        )
        sums.totals[0] += np.log(likelihood)
        for row in range(first, journeys.starts[trip + 1]):
            density = p.density[row - first]
            if density <= 0:
                continue
            if given_tap_outs:
                likelihood = (1 - lookup.stray_share) * density + stray
            weight = (1 - lookup.stray_share) * share[row] / likelihood
            if weight * density > _NEGLIGIBLE:
                sums.totals[1] += weight * density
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
            if p.d_board[unsigned(train)] > _NEGLIGIBLE:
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
    _add_soon(sums.by_call, pending, BOARDINGS, call, aboard)
    row, sign = (ALIGHTINGS, 1) if len(sums.by_call) > 1 else (BOARDINGS, -1)
    _add_soon(sums.by_call, pending, row, call + stops, sign * aboard)
    most = (
        lookup.left_behind.shape[2] if rider.by_departure else lookup.depth[routes.link[step]] - 1
    )
    is_plain, k = p.board[i] == p.reach[i], 0  # as it is for most: nobody was left behind
    while k <= (0 if is_plain else min(most, train - first)):
        riders, met = aboard, unsigned(train - k)
        if not is_plain:
            eta = passes.eta_of(trains, lookup, rider, p, train - k, k)
            riders *= p.reach[met] * eta / p.board[i]
        p.d_reach[met] += riders
        if riders > _NEGLIGIBLE:
            _add_wait(trains, lookup, rider, p, train - k, k, riders, sums)
        k += 1


@inlined
def _add_soon(by_call: FloatArray, pending: _Pending, row: int, call: int, riders: float) -> None:
    """Queue an addition to `by_call`, and carry out the oldest one in the buffer."""
    prefetch(by_call, row * by_call.shape[1] + call)
    oldest = unsigned(pending.made[0]) % unsigned(_PENDING)
    place = unsigned(pending.row[oldest]), unsigned(pending.call[oldest])
    by_call[place] += pending.riders[oldest]
    pending.row[oldest], pending.call[oldest], pending.riders[oldest] = row, call, riders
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
    if len(sums.row):
        platform, window = passes.cell_of(trains, lookup, p.departure[unsigned(met)])
        sums.by_window[group, platform, window, unsigned(k)] += riders
    while times <= k:
        departure = unsigned(p.departure[unsigned(met + times)])
        if len(sums.row):
            sums.waiting[group, unsigned(sums.row[departure]), unsigned(times)] += riders
        if times < k and len(sums.row):
            sums.left[group, sums.row[departure], times] += riders
        if times < k and len(sums.by_call) > 1:
            sums.by_call[LEFT_BEHIND, trains.call[departure]] += riders
        times += 1


@inlined
def _trace_transfer(lookup: Lookup, node: tuple[int, float], p: Pass, stage: int) -> None:
    """Share out those who met each train first among the trains that they came from."""
    (first, end), (start, stop) = passes.trains_of(p, stage), passes.trains_of(p, stage - 1)
    for source in range(start, stop):
        p.d_board[unsigned(source)] = p.d_reach[unsigned(source)] = 0.0
    for train in range(first, end):
        i, source = unsigned(train), start
        if p.d_reach[i] <= _NEGLIGIBLE:
            continue
        scale = p.d_reach[i] / p.reach[i]
        while source < stop:
            j, walking = unsigned(source), 1.0
            if train > first:
                walking = passes.walk_value(lookup, node, p.leaves[unsigned(train - 1)] - p.time[j])
            walking -= passes.walk_value(lookup, node, p.leaves[i] - p.time[j])
            p.d_board[j] += scale * p.board[j] * walking
            source += 1
