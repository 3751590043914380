"""The forward and backward passes over one trip on one path (docs/method.md, The density of a
tap-out). They are compiled into the loops over trips that call them.

The forward pass gives the probability of each train on each leg, and so the density of the
tap-out. The backward pass gives that density's derivative by each of those probabilities.
"""

from typing import NamedTuple

import numpy as np

from distpc.core import limits
from distpc.core.arrays import Array, FloatArray, IntArray
from distpc.core.clock import HOUR, MINUTES
from distpc.core.compiler import inlined, prefetch, unsigned
from distpc.journey.journeys import Journeys
from distpc.journey.model import Lookup
from distpc.network.legs import BREAK_IN_SERVICE
from distpc.network.paths import Routes
from distpc.network.timetable import Departures, bookmark, next_departure

LEAST_LIKELIHOOD = 1e-12  # keeps one absurd trip from steering a fit
NEGLIGIBLE = 2e-4  # riders, who are not traced back
MOST_TRAINS = 1024  # of one leg within one journey: one every 20 s for six hours
_CATCH_UP = 45  # seconds by which late trains may beat the quickest planned ride
_LONG_WAIT, _LONGEST_HEADWAY = 1200, 7200  # seconds
_USUAL_SLACK = 400  # seconds before the last train that could do, at which the search may start
_STAGES = limits.TRANSFERS + 2


class Rider(NamedTuple):
    """One trip, by the trains' clock. The shifts say by how many grid nodes its walks are longer
    than the usual ones."""

    tap_in: int
    tap_out: int
    certainty: int
    entry_shift: float
    transfer_shift: float
    exit_shift: float
    group: int
    by_departure: bool


class Pass(NamedTuple):
    """Working memory, by train. Stage 0 is the tap-in, and stage s the trains of a path's leg s.
    A spare place follows each stage. There is room for all of a trip's paths: see `forward_all`."""

    starts: IntArray  # of the present path's stages
    starts_by_path: IntArray
    departure: IntArray
    leaves: IntArray  # with its delay
    time: IntArray  # when a rider is off the train and past the stairs, and starts to walk
    queue: FloatArray  # the seconds at those stairs; only filled if the model has any
    reach: FloatArray  # the probability that this is the first train that a rider could board
    board: FloatArray
    d_board: FloatArray  # derivatives of the density
    d_reach: FloatArray
    density: FloatArray  # by path, as `forward` returns it

    @classmethod
    def empty(cls) -> "Pass":
        size = limits.PATHS_PER_PAIR * _STAGES * (MOST_TRAINS + 1) + limits.TIMES_LEFT_BEHIND
        starts = np.zeros((limits.PATHS_PER_PAIR + 1, _STAGES + 1), np.int64)
        by_train: list[Array] = [np.empty(size, kind) for kind in [np.int64] * 3 + [float] * 5]
        return cls(starts[0], starts[1:], *by_train, np.zeros(limits.PATHS_PER_PAIR))  # type: ignore[call-arg]


@inlined
def rider_of(journeys: Journeys, lookup: Lookup, trip: int) -> Rider:
    certainty, group, by_departure, entering, changing, leaving = 0, 0, False, 0.0, 0.0, 0.0
    tap_in, tap_out = journeys.tap_in[trip], journeys.tap_out[trip]
    if len(journeys.covariates):
        own = journeys.covariates[trip]
        if len(lookup.clock):
            tap_in -= lookup.clock[own.origin]
            tap_out -= lookup.clock[own.destination]
        group, by_departure = own.group, own.by_departure != 0
        if lookup.most_pace:  # a pace may have been read under a wider spread than the model's
            pace = min(max(own.pace, -lookup.most_pace), lookup.most_pace)
            certainty, changing = own.certainty, lookup.nodes_per_log * pace
        entering = changing + lookup.nodes_per_log * lookup.peak[own.entry]
        leaving = changing + lookup.nodes_per_log * lookup.peak[own.exit]
    return Rider(tap_in, tap_out, certainty, entering, changing, leaving, group, by_departure)


@inlined
def trains_of(p: Pass, stage: int) -> tuple[int, int]:
    return p.starts[stage], p.starts[stage + 1] - 1


@inlined
def column(lookup: Lookup, seconds: int) -> int:
    return unsigned(min(max(seconds + lookup.lead, 0), lookup.table.shape[1] - 1))


@inlined
def lingering_column(lookup: Lookup, seconds: int) -> int:
    return unsigned(min(max(seconds + lookup.lead, 0), len(lookup.lingering) - 1))


@inlined
def stops_ridden(trains: Departures, routes: Routes, first_stop: int, departure: int) -> int:
    """How many stops a train takes to the end of a step; 0 if it does not go there."""
    stops: int = routes.stops[unsigned(first_stop + trains.variant[unsigned(departure)])]
    return stops


@inlined
def delay_of(lookup: Lookup, rider: Rider, call: int) -> int:
    seconds: int = lookup.delay[rider.group, unsigned(call)] if lookup.delay.shape[1] else 0
    return seconds


@inlined
def cell_of(trains: Departures, lookup: Lookup, departure: int) -> tuple[int, int]:
    """A departure's platform and window."""
    window = lookup.window_of_day_minute[trains.day_minute[unsigned(departure)]]
    return trains.platform[unsigned(departure)], unsigned(window)


@inlined
def node_of(lookup: Lookup, certainty: int, walk: int, shift: float) -> tuple[int, float]:
    """The table's row at the grid node below a walk's median, and the interpolation weight of the
    next row."""
    if not lookup.nodes_per_log:
        return unsigned(walk), 0.0
    position = lookup.position[unsigned(certainty), unsigned(walk)] + shift
    return unsigned(position), position - unsigned(position)


@inlined
def node_before(lookup: Lookup, rider: Rider, step: int, stage: int) -> tuple[int, float]:
    shift = rider.entry_shift if stage == 1 else rider.transfer_shift
    return node_of(lookup, rider.certainty, lookup.before_step[unsigned(step)], shift)


@inlined
def node_after(lookup: Lookup, rider: Rider, path: int) -> tuple[int, float]:
    return node_of(lookup, rider.certainty, lookup.after_path[unsigned(path)], rider.exit_shift)


@inlined
def interpolated(table: FloatArray, node: tuple[int, float], at: int) -> float:
    row, upper = node
    value: float = table[row, at]
    if upper:
        value += upper * (table[unsigned(row + 1), at] - value)
    return value


@inlined
def walk_value(lookup: Lookup, node: tuple[int, float], seconds: int) -> float:
    return interpolated(lookup.table, node, column(lookup, seconds))


@inlined
def queue_of(lookup: Lookup, p: Pass, stage: int, train: int) -> int:
    """After `forward`: the seconds at the stairs that a train's `time` includes."""
    return int(p.queue[unsigned(train)] + 0.5) if stage and len(lookup.stairs) else 0


@inlined
def exit_density(lookup: Lookup, node: tuple[int, float], seconds: int) -> float:
    """The density of a tap-out this long after the train arrives."""
    density = walk_value(lookup, node, seconds)
    if len(lookup.lingering):
        density += lookup.lingering[lingering_column(lookup, seconds)]
    return density


@inlined
def chance_left_behind(lookup: Lookup, rider: Rider, departure: int, times: int) -> float:
    if times == lookup.left_behind.shape[2]:  # this rider pushes in
        return 0.0
    chance: float = lookup.left_behind[
        rider.group, lookup.left_behind_row[unsigned(departure)], times
    ]
    return chance


@inlined
def _is_out_of_service(trains: Departures, routes: Routes, step: int, at: int, time: int) -> bool:
    """Whether a rider comes well before the first train of a spell of service, which is `at`."""
    leaves, link, first_stop = trains.time[at], routes.link[step], routes.first_stop[step]
    if leaves - time <= _LONG_WAIT:
        return False
    before, after = at - 1, at + 1
    while before >= trains.link_starts[link] and leaves - trains.time[before] <= BREAK_IN_SERVICE:
        if stops_ridden(trains, routes, first_stop, before):
            return False
        before -= 1
    while after < trains.link_starts[link + 1] and not stops_ridden(
        trains, routes, first_stop, after
    ):
        after += 1
    headway = trains.time[after] - leaves if after < trains.link_starts[link + 1] else 2**30
    return bool(leaves - time > min(headway, _LONGEST_HEADWAY))


@inlined
def waited_long(p: Pass, legs: int) -> bool:
    """After `forward`: whether some leg's first train was long in coming."""
    for stage in range(1, legs + 1):
        if p.leaves[p.starts[stage]] - p.time[p.starts[stage - 1]] > _LONG_WAIT:
            return True
    return False


@inlined
def gets_through(trains: Departures, routes: Routes, path: int, time: int, latest: int) -> bool:
    """Whether a rider who needs no time to walk can finish the path by `latest`."""
    for step in range(routes.step_starts[path], routes.step_starts[path + 1]):
        link, first_stop = routes.link[step], routes.first_stop[step]
        at, end = next_departure(trains, link, time), trains.link_starts[link + 1]
        while at < end and not stops_ridden(trains, routes, first_stop, at):
            at += 1
        if at == end or _is_out_of_service(trains, routes, step, at, time):
            return False
        time = trains.arrival[trains.call[at] + stops_ridden(trains, routes, first_stop, at)]
    return time <= latest


@inlined
def prefetch_path(
    trains: Departures, routes: Routes, lookup: Lookup, path: int, rider: Rider
) -> None:
    """Prefetch what `forward` will read, for all steps at once, so that the cache misses
    overlap."""
    prefetch(lookup.after_path, path)
    for step in range(routes.step_starts[unsigned(path)], routes.step_starts[unsigned(path + 1)]):
        time = rider.tap_out - routes.to_go[unsigned(step)] - _USUAL_SLACK
        departure = bookmark(trains, routes.link[unsigned(step)], time)
        prefetch(lookup.before_step, step)
        prefetch(routes.stops, routes.first_stop[unsigned(step)])
        prefetch(trains.time, departure)
        prefetch(trains.variant, departure)
        prefetch(trains.call, departure)


@inlined
def forward(
    trains: Departures, routes: Routes, lookup: Lookup, path: int, rider: Rider, p: Pass
) -> float:
    """The density less the stray term, or -1 if no trains fit between the taps."""
    first, end = p.starts[0], p.starts[0] + 1
    p.time[unsigned(first)], p.board[unsigned(first)], p.starts[1] = rider.tap_in, 1.0, end + 1
    stage, earliest, on_the_way = 0, rider.tap_in - lookup.early_boarding, 1.0
    for step in range(routes.step_starts[unsigned(path)], routes.step_starts[unsigned(path + 1)]):
        link, first_stop = routes.link[unsigned(step)], routes.first_stop[unsigned(step)]
        node = node_before(lookup, rider, step, stage + 1)
        latest = rider.tap_out + lookup.early_exit - routes.to_go[unsigned(step)]
        latest += _CATCH_UP if lookup.delay.shape[1] else 0
        at, before = next_departure(trains, link, earliest - lookup.most_late), earliest
        if lookup.phases > 1:
            at = _one_before(trains, routes, step, at)
        stop = min(trains.link_starts[unsigned(link + 1)], at + MOST_TRAINS // lookup.phases)
        train, soonest, earliest, reached = end + 1, earliest, 2**40, 0.0
        phase, headway = 0, 0
        while at < stop and trains.time[unsigned(at)] <= latest + lookup.most_early:
            stops, call = stops_ridden(trains, routes, first_stop, at), trains.call[unsigned(at)]
            if lookup.phases > 1 and not phase:
                headway = _headway(trains, routes, step, at)
            later = phase * headway // lookup.phases if phase else 0
            leaves = trains.time[unsigned(at)] + delay_of(lookup, rider, call) + later
            if stops and soonest <= leaves <= latest:
                before = max(before, leaves)  # a train does not pass the one ahead
                arrives = trains.arrival[unsigned(call + stops)] + later
                if len(lookup.stairs):
                    p.queue[unsigned(train)] = _queue(trains, routes, lookup, step, at, arrives)
                    arrives += int(p.queue[unsigned(train)] + 0.5)
                arrives += delay_of(lookup, rider, call + stops)
                walking = still_walking(lookup, node, before, p, first, end)
                reach, i = max(on_the_way - walking, 0.0), unsigned(train)
                p.reach[i], p.board[i], p.departure[i] = reach, reach, at
                p.leaves[i], p.time[i] = before, arrives
                on_the_way, reached = walking, reached + reach
                earliest, train = min(earliest, arrives), train + 1
            phase = phase + 1 if stops and phase + 1 < lookup.phases else 0
            at += phase == 0
        stage, first, end, on_the_way = stage + 1, end + 1, train, reached
        if first == end:
            return -1.0
        p.starts[unsigned(stage + 1)], depth = end + 1, lookup.depth[unsigned(link)]
        if rider.by_departure:
            on_the_way = _leave_behind_by_departure(lookup, rider, p, first, end)
        elif depth > 1:
            on_the_way = _leave_behind(trains, lookup, depth, p, first, end)
    density, node = 0.0, node_after(lookup, rider, path)
    while True:
        seconds = rider.tap_out - p.time[unsigned(first)]
        density += p.board[unsigned(first)] * exit_density(lookup, node, seconds)
        first += 1
        if first >= end:
            return float(density)


@inlined
def _one_before(trains: Departures, routes: Routes, step: int, at: int) -> int:
    """The last departure before `at` that makes a step, or else `at`."""
    first_stop = routes.first_stop[unsigned(step)]
    for before in range(at - 1, trains.link_starts[unsigned(routes.link[unsigned(step)])] - 1, -1):
        if stops_ridden(trains, routes, first_stop, before):
            return before
    return at


@inlined
def _headway(trains: Departures, routes: Routes, step: int, at: int) -> int:
    """The seconds from a departure to the next that makes a step, up to the longest wait that is
    spread."""
    first_stop = routes.first_stop[unsigned(step)]
    for after in range(at + 1, trains.link_starts[unsigned(routes.link[unsigned(step)] + 1)]):
        if stops_ridden(trains, routes, first_stop, after):
            return int(min(trains.time[unsigned(after)] - trains.time[unsigned(at)], HOUR))
    return HOUR


@inlined
def _queue(
    trains: Departures, routes: Routes, lookup: Lookup, step: int, departure: int, arrives: int
) -> float:
    """The seconds at the stairs at the end of a step."""
    ride = unsigned(arrives - trains.time[unsigned(departure)]) // unsigned(60)
    day_minute = (trains.day_minute[unsigned(departure)] + ride) % unsigned(2 * MINUTES)
    window = lookup.stairs_window[day_minute]
    return float(lookup.stairs[unsigned(routes.last_link[unsigned(step)]), unsigned(window)])


@inlined
def still_walking(
    lookup: Lookup, node: tuple[int, float], time: int, p: Pass, train: int, end: int
) -> float:
    """The probability of not yet being on the platform at `time`, summed over the trains that the
    walk may start from."""
    total = 0.0
    while True:
        total += p.board[unsigned(train)] * walk_value(lookup, node, time - p.time[unsigned(train)])
        train += 1
        if train >= end:
            return float(total)


@inlined
def _leave_behind(
    trains: Departures, lookup: Lookup, depth: int, p: Pass, first: int, end: int
) -> float:
    """Spread each train's `reach` over it and the next ones. Returns the sum that boards."""
    boarded = 0.0
    for k in range(depth - 1):
        p.board[unsigned(first + k)] = 0.0
    for train in range(first, end):
        eta = lookup.eta[cell_of(trains, lookup, p.departure[unsigned(train)])]
        p.board[unsigned(train + depth - 1)] = 0.0
        for k in range(depth):
            p.board[unsigned(train + k)] += eta[k] * p.reach[unsigned(train)]
        boarded += p.board[unsigned(train)]
    return boarded


@inlined
def _leave_behind_by_departure(
    lookup: Lookup, rider: Rider, p: Pass, first: int, end: int
) -> float:
    """Like `_leave_behind`, with each train's own chance of leaving a rider again."""
    boarded = 0.0
    for train in range(end - 1, first - 1, -1):  # so that `board` is not yet added to
        waiting, p.board[train] = p.reach[train], 0.0
        for times in range(end - train):
            left = waiting * chance_left_behind(lookup, rider, p.departure[train + times], times)
            p.board[train + times] += waiting - left
            boarded, waiting = boarded + waiting - left, left
            if not waiting:
                break
    return boarded


@inlined
def eta_of(
    trains: Departures, lookup: Lookup, rider: Rider, p: Pass, train: int, times: int
) -> float:
    """The probability of being left behind exactly `times` times, from a first train."""
    if not rider.by_departure:
        eta: Array = lookup.eta[cell_of(trains, lookup, p.departure[train])]
        return float(eta[times])
    value = 1 - chance_left_behind(lookup, rider, p.departure[train + times], times)
    for k in range(times):
        value *= chance_left_behind(lookup, rider, p.departure[train + k], k)
    return value


@inlined
def depth_of(lookup: Lookup, rider: Rider, link: int, departure: int) -> int:
    """One more than the most times that a rider who meets this train first is left behind."""
    if not rider.by_departure:
        return int(lookup.depth[link])
    return int(
        lookup.left_behind.shape[2] + 1 if chance_left_behind(lookup, rider, departure, 0) else 1
    )


@inlined
def most_left_behind(
    lookup: Lookup, rider: Rider, link: int, p: Pass, train: int, first: int
) -> int:
    """After `forward`: the most times that a rider on this train may have been left behind."""
    if p.board[unsigned(train)] == p.reach[unsigned(train)]:  # as it is for most
        return 0
    most = lookup.left_behind.shape[2] if rider.by_departure else lookup.depth[link] - 1
    return int(min(most, train - first))


@inlined
def backward(
    trains: Departures, routes: Routes, lookup: Lookup, path: int, rider: Rider, p: Pass
) -> None:
    """After `forward`, the density's derivatives by each train's `board` and `reach`."""
    legs = routes.step_starts[path + 1] - routes.step_starts[path]
    node = node_after(lookup, rider, path)
    for i in range(*trains_of(p, legs)):
        p.d_board[unsigned(i)] = exit_density(lookup, node, rider.tap_out - p.time[unsigned(i)])
    for stage in range(legs, 0, -1):
        (first, end), step = trains_of(p, stage), routes.step_starts[path] + stage - 1
        for i in range(first, end):
            depth = depth_of(lookup, rider, routes.link[step], p.departure[unsigned(i)])
            total = p.d_board[unsigned(i)] if depth == 1 else 0.0
            for k in range(min(depth, end - i) if depth > 1 else 0):
                total += eta_of(trains, lookup, rider, p, i, k) * p.d_board[unsigned(i + k)]
            p.d_reach[unsigned(i)] = total
        p.d_reach[end], node = 0.0, node_before(lookup, rider, step, stage)
        for j in range(*trains_of(p, stage - 1)) if stage > 1 else range(0):
            total, train = p.d_reach[unsigned(first)], first
            while train < end:  # a `for` would be unrolled, which only pays for many trains
                i, following = unsigned(train), unsigned(train + 1)
                walking = walk_value(lookup, node, p.leaves[i] - p.time[unsigned(j)])
                total += (p.d_reach[following] - p.d_reach[i]) * walking
                train += 1
            p.d_board[unsigned(j)] = total


@inlined
def forward_all(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    journeys: Journeys,
    share: FloatArray,
    trip: int,
    rider: Rider,
    least: float,
    p: Pass,
) -> float:
    """`forward` on each of a trip's paths that has more than the `least` share. Each is kept for
    `recall`. Returns the trip's likelihood."""
    total, p.starts[0] = 0.0, 0
    for row in range(journeys.starts[trip], journeys.starts[trip + 1]):
        if share[row] > least:
            prefetch_path(trains, routes, lookup, journeys.path[row], rider)
    for row in range(journeys.starts[trip], journeys.starts[trip + 1]):
        place, path, density = unsigned(row - journeys.starts[trip]), journeys.path[row], -1.0
        if share[row] > least:
            density = forward(trains, routes, lookup, path, rider, p)
        p.density[place] = density
        if density >= 0:
            total += share[row] * density
            for stage in range(_STAGES + 1):
                p.starts_by_path[place, stage] = p.starts[stage]
            p.starts[0] = p.starts[routes.step_starts[path + 1] - routes.step_starts[path] + 1]
    stray = lookup.stray_share / lookup.max_journey
    return (1 - lookup.stray_share) * total + stray + LEAST_LIKELIHOOD


@inlined
def recall(p: Pass, place: int) -> None:
    """Point `p.starts` back at the forward pass that `forward_all` made for one of the paths."""
    for stage in range(_STAGES + 1):
        p.starts[stage] = p.starts_by_path[unsigned(place), stage]
