"""Riders who keep to one line: when they came out, and when those who were late should have."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from distpc.core.arrays import IntArray, divided, members, owners, scramble, starts_of
from distpc.core.clock import DAY
from distpc.data.schedule import Calls, Schedule
from distpc.data.trips import Trips
from distpc.read.trains.holds import SHORTEST_HOLD
from distpc.read.trains.hops import Hops

STEP = 180  # seconds, in which riders are counted
_STEPS = DAY // STEP
_LATE = 300 + SHORTEST_HOLD  # seconds on top of the ride: to walk and wait, and then to be held
_ENOUGH_CALLS = 300_000  # to know the running times


class LineRides(NamedTuple):
    """A row for each pair of stations and each line that joins them, in order of pair."""

    pair: IntArray  # origin * stations + destination
    way: IntArray  # 2 * line + direction
    seconds: IntArray  # aboard, as a rule
    stations: int
    lines: int

    @classmethod
    def of(cls, schedule: Schedule) -> "LineRides":
        hops, size = Hops(_some_runs(schedule.calls)), len(schedule.stations)
        links, rows = np.array(hops.links).reshape(-1, 3), [np.zeros((3, 0), np.int64)]
        for line in np.unique(links[:, 0]).tolist():
            own = links[:, 0] == line
            station, ends = np.unique(links[own, 1:].T.ravel(), return_inverse=True)
            seconds = np.maximum(hops.seconds[own] + hops.dwell, 1)
            track = coo_array((seconds, tuple(ends.reshape(2, -1))), (len(station),) * 2).tocsr()
            ride, apart = (csgraph.dijkstra(track, directed=way) for way in (True, False))
            from_terminus = apart[np.nan_to_num(apart[0], posinf=0).argmax()]
            a, b = np.nonzero(np.isfinite(ride) & (ride > 0))
            way = 2 * line + (from_terminus[b] > from_terminus[a])
            rows.append(np.array([station[a] * size + station[b], way, ride[a, b]], np.int64))
        table = np.hstack(rows)
        pair, way, aboard = table[:, np.argsort(table[0], kind="stable")].astype(np.int32)
        return cls(pair, way, aboard, size, len(schedule.lines))


def _some_runs(calls: Calls) -> Calls:
    if (one_in := len(calls.run) // _ENOUGH_CALLS) < 2:
        return calls
    starts = calls.run_starts
    drawn = scramble(np.arange(len(starts) - 1)) % np.uint64(one_in) == 0
    return calls.take(members(starts, np.flatnonzero(drawn))[0])


@dataclass(frozen=True)
class LineExits:
    """Counts by line, direction and step of time. The steps run through all the days."""

    days: IntArray  # instants // DAY
    came_out: IntArray
    overdue: IntArray  # the late riders, at the earliest time when they could have come out

    @classmethod
    def of(cls, trips: Trips, rides: LineRides, dates: list[int]) -> "LineExits":
        """`dates` are those of all shards' tap-ins."""
        days = np.unique(np.add.outer(np.array(dates, int), [-1, 0, 1]))
        by_pair = starts_of(np.bincount(rides.pair, minlength=rides.stations**2))
        row, starts = members(
            by_pair, trips.origin.astype(int) * rides.stations + trips.destination
        )
        trip, way, aboard = owners(starts), rides.way[row], rides.seconds[row]
        tap_in, duration = trips.tap_in[trip], trips.duration[trip]
        late, ways = duration > aboard + _LATE, 2 * rides.lines
        counts = (
            by_step(way, tap_in + duration, days, ways),
            by_step(way[late], (tap_in + aboard)[late], days, ways),
        )
        return cls(days, *(own.reshape(rides.lines, 2, -1) for own in counts))

    def __add__(self, other: "LineExits") -> "LineExits":
        return LineExits(self.days, self.came_out + other.came_out, self.overdue + other.overdue)

    @cached_property
    def totals(self) -> IntArray:
        """Each line's riders."""
        return np.asarray(self.came_out.sum(axis=(1, 2)))

    @cached_property
    def step_starts(self) -> IntArray:
        return np.asarray(np.add.outer(self.days * DAY, np.arange(_STEPS) * STEP).ravel())


def by_step(group: IntArray, instant: IntArray, days: IntArray, groups: int) -> IntArray:
    """Counts by group and step. What is on other days is left out."""
    day, step = divided(instant // STEP, _STEPS)
    number = np.searchsorted(days, day)
    cell = ((group * len(days) + number) * _STEPS + step)[np.append(days, -2)[number] == day]
    counts = np.bincount(cell, minlength=groups * len(days) * _STEPS)
    return counts.astype(np.int32).reshape(groups, -1)
