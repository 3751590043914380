"""The density of a tap-out given the tap-in and the path, by a forward pass over the legs.

The backward pass gives its derivatives by the walk tables and by eta, for calibration.
"""

from typing import NamedTuple

import numpy as np

from distpc import limits
from distpc.arrays import Array, compiled, inlined, members, prefetch, unsigned
from distpc.inputs.trips import Trips
from distpc.journey.model import Lookup
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures, next_departure

NOT_COVERED = -1.0
_MOST_TRAINS = 1024  # of one leg within one journey: one every 20 s for six hours
_TRAINS_IN_CACHE = 20_000  # departures, to within a factor of two
_STAGES = limits.TRANSFERS + 2
_LEAST_LIKELIHOOD = 1e-12  # keeps one absurd trip from steering the calibration
_TELLING = 0.02  # a trip whose likelihood moves less with a cell's eta says nothing about it


class Journeys(NamedTuple):
    """Trips, each with a group of rows: its pair's paths. Times count from the network's epoch."""

    tap_in: Array
    tap_out: Array
    starts: Array
    path: Array
    order: Array  # in which to visit the trips

    @classmethod
    def of(cls, trips: Trips, network: Network) -> "Journeys":
        """For trips whose pairs all have a path."""
        path, starts = members(
            network.pair_starts, network.pair_of(trips.origin, trips.destination)
        )
        tap_in = trips.tap_in - network.epoch
        order = visiting_order(network.departures, tap_in, path[starts[:-1]])
        return cls(tap_in, tap_in + trips.duration, starts, path.astype(np.int32), order)


def visiting_order(trains: Departures, tap_in: Array, first_path: Array) -> Array:
    """By spans of time whose trains fit the processor's cache, and then by pair, so that it
    foresees the loops. Keys of 16 bits are sorted by counting."""
    seconds = trains.bookmarks.shape[1] << trains.bookmark_shift
    span = tap_in >> (seconds * _TRAINS_IN_CACHE // len(trains.time)).bit_length()
    pair = first_path >> max(int(first_path.max(initial=0)).bit_length() - 16, 0)
    order = np.argsort(pair.astype(np.uint16), kind="stable")
    return np.asarray(order[np.argsort(span.astype(np.uint16)[order], kind="stable")])


class _Pass(NamedTuple):
    """Working memory, by train. Stage 0 is the tap-in, and stage s the trains of a path's leg s.
    A spare place follows each stage."""

    starts: Array  # of the stages
    departure: Array
    time: Array  # when a rider is off the train, and starts to walk
    reach: Array  # the probability that this is the first train that a rider could board
    board: Array
    by_board: Array  # derivatives of the density
    by_reach: Array


def tap_out_densities(network: Network, lookup: Lookup, journeys: Journeys) -> Array:
    """w for each row, or NOT_COVERED where the trains on record do not complete the path."""
    return _densities(network.departures, network.routes, lookup, journeys, _working_memory())


def covered(network: Network, journeys: Journeys, max_journey: int) -> Array:
    """Whether a rider who needs no time to walk gets through. The tap-out has no say in it."""
    return _covered(network.departures, network.routes, journeys, max_journey)


def table_gradient(
    network: Network, lookup: Lookup, journeys: Journeys, share: Array
) -> tuple[float, Array, float]:
    """The log-likelihood given each row's path `share`, and its derivatives by the walk tables
    and by the stray share."""
    trains = network.departures, network.routes
    return _table_gradient(*trains, lookup, journeys, share, _working_memory())


def denial_evidence(
    network: Network, lookup: Lookup, journeys: Journeys, share: Array
) -> tuple[Array, Array, Array]:
    """What each trip says about each cell (link * windows + window) that it may have passed.

    Returns the cells, the probability of having passed them, and the trip's likelihood for
    exactly k denials there, relative to its likelihood now.
    """
    trains = network.departures, network.routes
    return _denial_evidence(*trains, lookup, journeys, share, _working_memory())


def _working_memory() -> _Pass:
    size = _STAGES * (_MOST_TRAINS + 1) + limits.TIMES_LEFT_BEHIND
    whole = (np.zeros(size, np.int64) for _ in range(2))
    return _Pass(np.zeros(_STAGES + 1, np.int64), *whole, *(np.zeros(size) for _ in range(4)))


@inlined
def _stage(p: _Pass, stage: int) -> tuple[int, int]:
    return p.starts[stage], p.starts[stage + 1] - 1


@inlined
def _column(lookup: Lookup, seconds: int) -> int:
    return unsigned(min(max(seconds + lookup.lead, 0), lookup.table.shape[1] - 1))


@inlined
def _stops(trains: Departures, routes: Routes, first_stop: int, departure: int) -> int:
    """How many stops a train takes to the end of a step; 0 if it does not go there."""
    stops: int = routes.stops[unsigned(first_stop + trains.variant[unsigned(departure)])]
    return stops


@inlined
def _cell(trains: Departures, lookup: Lookup, departure: int) -> tuple[int, int]:
    """A departure's platform and window."""
    window = lookup.window_of_moment[trains.moment[unsigned(departure)]]
    return trains.platform[unsigned(departure)], unsigned(window)


@inlined
def _next_trip(journeys: Journeys, turn: int) -> int:
    """The trip whose turn it is. Trips lie scattered in memory, so later ones are sent for."""
    order = journeys.order
    soon, later = order[min(turn + 4, len(order) - 1)], order[min(turn + 8, len(order) - 1)]
    prefetch(journeys.tap_in, later)
    prefetch(journeys.tap_out, later)
    prefetch(journeys.starts, later)
    prefetch(journeys.path, journeys.starts[unsigned(soon)])
    trip: int = order[turn]
    return trip


@inlined
def _gets_through(trains: Departures, routes: Routes, path: int, time: int, latest: int) -> bool:
    for step in range(routes.step_starts[path], routes.step_starts[path + 1]):
        link, first_stop = routes.link[step], routes.first_stop[step]
        at, end = next_departure(trains, link, time), trains.link_starts[link + 1]
        while at < end and not _stops(trains, routes, first_stop, at):
            at += 1
        if at == end:
            return False
        time = trains.arrival[trains.call[at] + _stops(trains, routes, first_stop, at)]
    return time <= latest


@compiled
def _covered(trains: Departures, routes: Routes, journeys: Journeys, max_journey: int) -> Array:
    known: Array = np.empty(len(journeys.path), np.bool_)
    for turn in range(len(journeys.order)):
        trip = _next_trip(journeys, turn)
        tap_in = journeys.tap_in[trip]
        for row in range(journeys.starts[trip], journeys.starts[trip + 1]):
            known[row] = _gets_through(
                trains, routes, journeys.path[row], tap_in, tap_in + max_journey
            )
    return known


@inlined
def _forward(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    path: int,
    tap_in: int,
    tap_out: int,
    p: _Pass,
) -> float:
    """The density less the stray term, or -1 if no trains fit between the taps."""
    p.time[0], p.board[0], p.starts[1] = tap_in, 1.0, 2
    stage, first, end, earliest, on_the_way = 0, 0, 1, tap_in - lookup.early_boarding, 1.0
    for step in range(routes.step_starts[unsigned(path)], routes.step_starts[unsigned(path + 1)]):
        link, first_stop = routes.link[unsigned(step)], routes.first_stop[unsigned(step)]
        walk = lookup.table[unsigned(lookup.before_step[unsigned(step)])]
        latest = tap_out + lookup.early_exit - routes.to_go[unsigned(step)]
        at = next_departure(trains, link, earliest)
        stop = min(trains.link_starts[unsigned(link + 1)], at + _MOST_TRAINS)
        train, earliest, reached = end + 1, 2**40, 0.0
        while at < stop and trains.time[unsigned(at)] <= latest:
            stops = _stops(trains, routes, first_stop, at)
            if stops:
                arrives = trains.arrival[unsigned(trains.call[unsigned(at)] + stops)]
                walking = _after_walk(lookup, walk, trains.time[unsigned(at)], p, first, end)
                reach, i = max(on_the_way - walking, 0.0), unsigned(train)
                p.reach[i], p.board[i], p.departure[i], p.time[i] = reach, reach, at, arrives
                on_the_way, reached = walking, reached + reach
                earliest, train = min(earliest, arrives), train + 1
            at += 1
        stage, first, end, on_the_way = stage + 1, end + 1, train, reached
        if first == end:
            return -1.0
        p.starts[unsigned(stage + 1)], depth = end + 1, lookup.depth[unsigned(link)]
        if depth > 1:
            on_the_way = _leave_behind(trains, lookup, depth, p, first, end)
    egress = lookup.table[unsigned(lookup.after_path[unsigned(path)])]
    return _after_walk(lookup, egress, tap_out, p, first, end)


@inlined
def _after_walk(lookup: Lookup, walk: Array, time: int, p: _Pass, train: int, end: int) -> float:
    """A walk's table at a time, averaged over the one or more trains that the walk starts from."""
    total = 0.0
    while True:
        total += p.board[unsigned(train)] * walk[_column(lookup, time - p.time[unsigned(train)])]
        train += 1
        if train >= end:
            return float(total)


@inlined
def _leave_behind(
    trains: Departures, lookup: Lookup, depth: int, p: _Pass, first: int, end: int
) -> float:
    """Spread each train's `reach` over it and the next ones. Returns the sum that boards."""
    boarded = 0.0
    for k in range(depth - 1):
        p.board[unsigned(first + k)] = 0.0
    for train in range(first, end):
        eta = lookup.eta[_cell(trains, lookup, p.departure[unsigned(train)])]
        p.board[unsigned(train + depth - 1)] = 0.0
        for k in range(depth):
            p.board[unsigned(train + k)] += eta[k] * p.reach[unsigned(train)]
        boarded += p.board[unsigned(train)]
    return boarded


@inlined
def _backward(
    trains: Departures, routes: Routes, lookup: Lookup, path: int, tap_out: int, p: _Pass
) -> None:
    """After `_forward`, the density's derivatives by each `board` and `reach`."""
    legs = routes.step_starts[path + 1] - routes.step_starts[path]
    for i in range(*_stage(p, legs)):
        p.by_board[i] = lookup.table[lookup.after_path[path], _column(lookup, tap_out - p.time[i])]
    for stage in range(legs, 0, -1):
        (first, end), step = _stage(p, stage), routes.step_starts[path] + stage - 1
        for i in range(first, end):
            total, eta = 0.0, lookup.eta[_cell(trains, lookup, p.departure[i])]
            for k in range(min(lookup.depth[routes.link[step]], end - i)):
                total += eta[k] * p.by_board[i + k]
            p.by_reach[i] = total
        p.by_reach[end], walk = 0.0, lookup.table[lookup.before_step[step]]
        for j in range(*_stage(p, stage - 1)):
            total = p.by_reach[first]
            for i in range(first, end):
                walking = walk[_column(lookup, trains.time[p.departure[i]] - p.time[j])]
                total += (p.by_reach[i + 1] - p.by_reach[i]) * walking
            p.by_board[j] = total


@compiled
def _densities(
    trains: Departures, routes: Routes, lookup: Lookup, journeys: Journeys, p: _Pass
) -> Array:
    w: Array = np.empty(len(journeys.path))
    stray = lookup.stray_share / lookup.max_journey
    for turn in range(len(journeys.order)):
        trip = _next_trip(journeys, turn)
        tap_in, tap_out = journeys.tap_in[trip], journeys.tap_out[trip]
        prefetch(w, journeys.starts[trip])
        for row in range(journeys.starts[trip], journeys.starts[trip + 1]):
            path = journeys.path[row]
            density = _forward(trains, routes, lookup, path, tap_in, tap_out, p)
            w[row] = (1 - lookup.stray_share) * max(density, 0.0) + stray
            # Trains that fit between the taps show that the path is covered, and save looking.
            in_doubt = density < 0 or lookup.early_boarding
            if in_doubt and not _gets_through(
                trains, routes, path, tap_in, tap_in + lookup.max_journey
            ):
                w[row] = NOT_COVERED
    return w


@compiled
def _table_gradient(
    trains: Departures, routes: Routes, lookup: Lookup, journeys: Journeys, share: Array, p: _Pass
) -> tuple[float, Array, float]:
    by_table, by_stray, total = np.zeros(lookup.table.shape), 0.0, 0.0
    parts = np.zeros(limits.PATHS_PER_PAIR)
    for turn in range(len(journeys.order)):
        trip = _next_trip(journeys, turn)
        tap_in, tap_out = journeys.tap_in[trip], journeys.tap_out[trip]
        first, density, held = journeys.starts[trip], 0.0, -1
        # Best paths come first and matter most, so go last: their pass is then still in memory.
        for row in range(journeys.starts[trip + 1] - 1, first - 1, -1):
            parts[row - first] = 0.0
            if share[row]:
                w = _forward(trains, routes, lookup, journeys.path[row], tap_in, tap_out, p)
                parts[row - first], held = share[row] * max(w, 0.0), row
                density += parts[row - first]
        stray = lookup.stray_share / lookup.max_journey
        likelihood = (1 - lookup.stray_share) * density + stray + _LEAST_LIKELIHOOD
        total += np.log(likelihood)
        by_stray += (1 / lookup.max_journey - density) / likelihood
        for row in range(first, journeys.starts[trip + 1]):
            if parts[row - first] > 1e-7 * likelihood:
                path = journeys.path[row]
                if row != held:
                    _forward(trains, routes, lookup, path, tap_in, tap_out, p)
                _backward(trains, routes, lookup, path, tap_out, p)
                weight = (1 - lookup.stray_share) * share[row] / likelihood
                _add_table_derivatives(trains, routes, lookup, path, tap_out, p, weight, by_table)
    return total, by_table, by_stray


@inlined
def _add_table_derivatives(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    path: int,
    tap_out: int,
    p: _Pass,
    weight: float,
    by_table: Array,
) -> None:
    stage = 0
    for step in range(routes.step_starts[path], routes.step_starts[path + 1]):
        stage += 1
        for i in range(*_stage(p, stage)):
            slope = weight * (p.by_reach[i + 1] - p.by_reach[i])
            for j in range(*_stage(p, stage - 1)):
                column = _column(lookup, trains.time[p.departure[i]] - p.time[j])
                by_table[lookup.before_step[step], column] += slope * p.board[j]
    for i in range(*_stage(p, stage)):
        column = _column(lookup, tap_out - p.time[i])
        by_table[lookup.after_path[path], column] += weight * p.board[i]


@compiled
def _denial_evidence(
    trains: Departures, routes: Routes, lookup: Lookup, journeys: Journeys, share: Array, p: _Pass
) -> tuple[Array, Array, Array]:
    windows, depth = lookup.eta.shape[1:]
    room = 12 * len(journeys.tap_in) + 1024  # trips tell of about four cells
    cell, passed = np.empty(room, np.int32), np.empty(room, np.float32)
    relative = np.empty((room, depth), np.float32)
    # The present trip's cells, with its density through each: for exactly k denials, and as it is.
    cells, exactly, through = np.empty(256, np.int64), np.empty((256, depth)), np.empty(256)
    rows = 0
    for turn in range(len(journeys.order)):
        trip = _next_trip(journeys, turn)
        tap_in, tap_out = journeys.tap_in[trip], journeys.tap_out[trip]
        likelihood, met = lookup.stray_share / lookup.max_journey + _LEAST_LIKELIHOOD, 0
        for row in range(journeys.starts[trip], journeys.starts[trip + 1]):
            path, weight = journeys.path[row], (1 - lookup.stray_share) * share[row]
            w = _forward(trains, routes, lookup, path, tap_in, tap_out, p) if weight else -1.0
            if w < 0:
                continue
            likelihood += weight * w
            _backward(trains, routes, lookup, path, tap_out, p)
            for step in range(routes.step_starts[path], routes.step_starts[path + 1]):
                first, end = _stage(p, step - routes.step_starts[path] + 1)
                for i in range(first, end):
                    window = lookup.window_of_moment[trains.moment[p.departure[i]]]
                    number, slot = routes.link[step] * windows + window, met - 1
                    while slot >= 0 and cells[slot] != number:
                        slot -= 1
                    if slot < 0 and met < len(cells):
                        slot, met = met, met + 1
                        cells[slot], through[slot] = number, 0.0
                        for k in range(depth):
                            exactly[slot, k] = 0.0
                    if slot >= 0:
                        reach = weight * p.reach[i]
                        through[slot] += reach * p.by_reach[i]
                        for k in range(min(depth, end - i)):
                            exactly[slot, k] += reach * p.by_board[i + k]
        for slot in range(met):
            if rows < room:
                telling = False
                for k in range(depth):
                    change = (exactly[slot, k] - through[slot]) / likelihood
                    relative[rows, k] = max(1 + change, _LEAST_LIKELIHOOD)
                    telling |= abs(change) > _TELLING
                cell[rows], passed[rows] = cells[slot], through[slot] / likelihood
                rows += telling
    return cell[:rows], passed[:rows], relative[:rows]
