"""From rides to journeys: a row for each trip."""

from typing import NamedTuple

import numpy as np

from distpc.core.arrays import FloatArray, IntArray, changes, owners
from distpc.data.trips import Trips
from distpc.journey.rides import Rides
from distpc.network.paths import Network


class Batch(NamedTuple):
    """Rides, scaled so that each trip's paths have one rider, and its parts its logged time."""

    rides: Rides
    trip: IntArray  # each once
    starts: IntArray  # the first row of each trip
    owner: IntArray  # by row: its trip's place in `trip`
    line: IntArray  # by row
    has_plan: FloatArray  # by trip: 1 if the plan promises it a time. If not, its `excess` is 0

    @classmethod
    def of(cls, rides: Rides, trips: Trips, network: Network) -> "Batch":
        starts = rides.starts_by()
        trip, owner = rides.trip[starts], owners(np.append(starts, len(rides.trip)))

        def total(values: FloatArray) -> FloatArray:
            return np.maximum(np.add.reduceat(values, starts), np.finfo(np.float32).tiny)

        scale = 1 / total(rides.aboard * rides.is_first)
        stretch = trips.duration[trip] / total(rides.seconds.sum(axis=0))
        has_plan = scale * total(rides.aboard * np.isnan(rides.excess)) < 0.5
        whole = rides._replace(
            aboard=rides.aboard * (by_row := scale[owner]),
            refused=rides.refused * by_row,
            left_before=rides.left_before * by_row,
            excess=np.nan_to_num(rides.excess) * (scale * has_plan)[owner],
            seconds=rides.seconds * stretch[owner],
        )
        return cls(whole, trip, starts, owner, network.platforms[rides.platform, 1], 1.0 * has_plan)

    def by_trip(self, values: FloatArray) -> FloatArray:
        return np.asarray(np.add.reduceat(values, self.starts, axis=-1))

    @property
    def excess(self) -> FloatArray:
        """By trip; NaN without a plan."""
        return np.where(self.has_plan, self.by_trip(self.rides.excess).round(1) + 0.0, np.nan)

    @property
    def left_behind(self) -> FloatArray:
        """By trip: the legs on which it was left behind, which is seldom more than one."""
        return self.by_trip(self.rides.left_before)


class TripJourneys(NamedTuple):
    """The columns of journeys.parquet that come from the rides."""

    trip: IntArray
    path: IntArray  # the likeliest
    path_probability: FloatArray
    calls: IntArray  # trip, leg: where its likeliest trains are boarded, and then -1
    probability: FloatArray
    seconds: FloatArray  # trip, part
    left_behind: FloatArray
    km: FloatArray
    excess: FloatArray
    excess_line: IntArray  # that is charged the most, or -1
    line_excess: FloatArray

    @classmethod
    def of(cls, batch: Batch, network: Network, km: FloatArray, legs: int) -> "TripJourneys":
        """`km` is by ride, and no path has more `legs`."""
        rides, count, lines = batch.rides, len(batch.trip), len(network.lines)
        first = rides.starts_by(rides.path)
        share = np.add.reduceat(rides.aboard * rides.is_first, first)
        ranked = np.lexsort((-share, batch.owner[first]))
        best = ranked[changes(batch.owner[first][ranked])]
        path = rides.path[first[best]]
        row = np.flatnonzero((rides.likeliest > 0) & (rides.path == path[batch.owner]))
        calls, probability = np.full((count, legs), -1, np.int32), np.zeros(count)
        leg = rides.step[row] - network.step_starts[rides.path[row]]
        calls[batch.owner[row], leg], probability[batch.owner[row]] = (
            rides.call[row],
            rides.likeliest[row],
        )
        cell = batch.owner * lines + batch.line
        by_line = np.bincount(cell, rides.excess, count * lines).reshape(count, lines)
        most = by_line.max(axis=1).clip(0).round(1)
        figures = (
            probability,
            batch.by_trip(rides.seconds).T,
            batch.left_behind,
            batch.by_trip(rides.aboard * km[rides.ride]),
            batch.excess,
        )
        return cls._make(
            [
                batch.trip,
                path,
                share[best].astype(np.float32),
                calls,
                *(np.asarray(own, np.float32) for own in figures),
                np.where(most > 0, by_line.argmax(axis=1), -1),
                np.where(batch.has_plan, most, np.nan).astype(np.float32),
            ]
        )
