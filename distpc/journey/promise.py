"""The seconds that one leg of a trip cost its rider, against the plan (docs/method.md, Journeys).

The rider is set down at the end of the leg twice: by the trains that may have been taken, and by
the planned trains that the rider would have met. Both go on by the plan, and the loss is the gap
between their mean arrivals. So a missed connection is charged to the train that was late for it.
The two are carried together, the planned riders with a minus sign, as all steps are linear.
"""

from typing import NamedTuple

import numpy as np

from distpc.core import limits
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import inlined, prefetch, unsigned
from distpc.journey import passes
from distpc.journey.model import Lookup
from distpc.journey.passes import MOST_TRAINS, NEGLIGIBLE, Pass, Rider
from distpc.network.legs import BREAK_IN_SERVICE
from distpc.network.plan import Plan
from distpc.network.timetable import bookmark, next_departure

_NOBODY = NEGLIGIBLE / 10


class Arrivals(NamedTuple):
    """Working memory: riders who are set down at some times. Each leg adds to the end."""

    time: IntArray
    riders: FloatArray

    @classmethod
    def empty(cls) -> "Arrivals":
        size = MOST_TRAINS * (limits.TRANSFERS + 3) ** 2
        return cls(np.empty(size, np.int64), np.empty(size))


@inlined
def prefetch_plan(plan: Plan, p: Pass, path: int) -> None:
    """After `forward`: start to fetch the planned trains of each leg."""
    trains, routes, before_first = plan.trains, plan.routes, plan.routes.step_starts[path] - 1
    for stage in range(1, routes.step_starts[unsigned(path + 1)] - before_first):
        step, time = unsigned(before_first + stage), p.time[p.starts[stage - 1]] - plan.later
        departure = bookmark(trains, routes.link[step], time)
        prefetch(routes.stops, routes.first_stop[step])
        prefetch(trains.time, departure)
        prefetch(trains.variant, departure)
        prefetch(trains.arrival, trains.call[unsigned(min(departure + 1, len(trains.call) - 1))])


@inlined
def seconds_lost(
    plan: Plan, lookup: Lookup, rider: Rider, p: Pass, path: int, stage: int, memory: Arrivals
) -> float:
    """For the riders in `d_board` and `d_reach` of a stage, together. It is NaN if the plan has no
    train for them."""
    before_first, start, end, riders = plan.routes.step_starts[unsigned(path)] - 1, 0, 0, 0.0
    for train in range(*passes.trains_of(p, stage)):
        if p.d_board[unsigned(train)] > NEGLIGIBLE:
            arrives = p.time[unsigned(train)] - passes.queue_of(lookup, p, stage, train)
            end = _add(memory, end, arrives, p.d_board[unsigned(train)])
            riders += p.d_board[unsigned(train)]
    end = _as_planned(plan, lookup, rider, p, before_first + stage, stage, riders, memory, end)
    if end < 0:
        return np.nan
    for later in range(stage + 1, plan.routes.step_starts[unsigned(path + 1)] - before_first):
        node = passes.node_before(lookup, rider, before_first + later, later)
        queue = passes.queue_of(lookup, p, later - 1, p.starts[later - 1])
        start, end = (
            end,
            _go_on(plan, lookup, node, before_first + later, queue, memory, start, end),
        )
    lost = 0.0
    for i in range(start, end):
        lost += memory.riders[unsigned(i)] * (memory.time[unsigned(i)] - rider.tap_in)
    return lost


@inlined
def _add(memory: Arrivals, end: int, time: int, riders: float) -> int:
    memory.time[unsigned(end)], memory.riders[unsigned(end)] = time, riders
    return end + (riders != 0)


@inlined
def _first_train(plan: Plan, step: int, time: int) -> int:
    return next_departure(plan.trains, plan.routes.link[unsigned(step)], time - plan.later)


@inlined
def _next_train(plan: Plan, step: int, at: int, time: int) -> tuple[int, int, int]:
    """The first departure from `at` on that makes a step, and when it leaves and arrives. It is -1
    if there is a break in the service after `time`."""
    trains, routes = plan.trains, plan.routes
    end = trains.link_starts[unsigned(routes.link[unsigned(step)] + 1)]
    while at < end and trains.time[unsigned(at)] + plan.later <= time + BREAK_IN_SERVICE:
        stops = passes.stops_ridden(trains, routes, routes.first_stop[unsigned(step)], at)
        if stops:
            arrives = trains.arrival[unsigned(trains.call[unsigned(at)] + stops)]
            return at, trains.time[unsigned(at)] + plan.later, arrives + plan.later
        at += 1
    return -1, 0, 0


@inlined
def _as_planned(
    plan: Plan,
    lookup: Lookup,
    rider: Rider,
    p: Pass,
    step: int,
    stage: int,
    riders: float,
    memory: Arrivals,
    end: int,
) -> int:
    """Put the riders on the first planned train after they reached the platform. Returns the new
    `end`, or -1 if most have none."""
    source, stop = passes.trains_of(p, stage - 1)
    while source < stop - 1 and not p.d_board[unsigned(source)]:
        source += 1
    leaves, node = (
        p.time[unsigned(source)] - lookup.lead,
        passes.node_before(lookup, rider, step, stage),
    )
    at, waiting = _first_train(plan, step, leaves), riders
    for _ in range(MOST_TRAINS):
        at, leaves, arrives = _next_train(plan, step, at, leaves)
        if at < 0:
            break
        to_come = _not_on_platform(lookup, node, p, stage, leaves)
        if to_come < _NOBODY:
            return _add(memory, end, arrives, -waiting)
        end, waiting, at = _add(memory, end, arrives, to_come - waiting), to_come, at + 1
    if waiting > riders / 2:
        return -1
    memory.riders[unsigned(end - 1)] -= waiting
    return end


@inlined
def _not_on_platform(
    lookup: Lookup, node: tuple[int, float], p: Pass, stage: int, time: int
) -> float:
    """The riders in `d_reach` who are still to come at `time`."""
    (first, end), (start, stop), total = (
        passes.trains_of(p, stage),
        passes.trains_of(p, stage - 1),
        0.0,
    )
    for train in range(first, end):
        i = unsigned(train)
        if p.d_reach[i] > 0 and p.reach[i] > 0 and p.leaves[i] > time:
            share = 1.0
            if train == first or p.leaves[unsigned(train - 1)] < time:
                walking = passes.still_walking(lookup, node, time, p, start, stop)
                walking -= passes.still_walking(lookup, node, p.leaves[i], p, start, stop)
                share = min(walking / p.reach[i], 1.0)
            total += share * p.d_reach[i]
    return total


@inlined
def _go_on(
    plan: Plan,
    lookup: Lookup,
    node: tuple[int, float],
    step: int,
    queue: int,
    memory: Arrivals,
    start: int,
    stop: int,
) -> int:
    """Take some arrivals through a transfer and a planned leg. Returns where the new ones end."""
    leaves, waiting, end = 2**40, 0.0, stop
    for i in range(start, stop):
        leaves = min(leaves, memory.time[unsigned(i)])
        waiting += memory.riders[unsigned(i)]
    at, arrives = _first_train(plan, step, leaves), leaves
    for _ in range(MOST_TRAINS if start < stop else 0):
        at, next_leaves, next_arrives = _next_train(plan, step, at, leaves)
        if at < 0:
            break
        leaves, arrives, to_come, anyone = next_leaves, next_arrives, 0.0, 0.0
        for i in range(start, stop):
            walking = passes.walk_value(lookup, node, leaves - queue - memory.time[unsigned(i)])
            to_come += memory.riders[unsigned(i)] * walking
            anyone += abs(memory.riders[unsigned(i)]) * walking
        if anyone < _NOBODY:
            return _add(memory, end, arrives, waiting)
        end, waiting, at = _add(memory, end, arrives, waiting - to_come), to_come, at + 1
    # Those who come after the last planned train arrive as much later as they came.
    for i in range(start, stop):
        seconds = leaves - memory.time[unsigned(i)]
        stranded = memory.riders[unsigned(i)] * passes.walk_value(lookup, node, seconds - queue)
        end = _add(memory, end, arrives + max(-seconds, 0), stranded)
    return end
