"""The table of rides: a row for each train that a trip may have taken or been refused by."""

from typing import NamedTuple

import numpy as np

from distpc.core.arrays import BoolArray, FloatArray, IntArray, changes

PARTS = ("access", "wait", "denied_wait", "in_vehicle", "transfer", "egress")
ACCESS, WAIT, DENIED_WAIT, IN_VEHICLE, TRANSFER, EGRESS = range(len(PARTS))


class Rides(NamedTuple):
    """The rows of a trip are together, and within those the rows of a path, and of a step.

    Each figure is an expectation given both taps, so it is the sum of its rows.
    """

    trip: IntArray
    path: IntArray
    step: IntArray
    ride: IntArray  # the entry of `Routes.stops`: the step's leg, on the train's variant
    platform: IntArray
    call: IntArray  # at which the train is boarded; -1 if no train is known
    is_first: BoolArray  # whether the step is its path's first
    aboard: FloatArray  # the probability of having taken this train on this path
    refused: FloatArray  # of having been left behind by it
    left_before: FloatArray  # of having taken it after being left behind
    likeliest: FloatArray  # on a path's likeliest trains, their probability together; else 0
    excess: FloatArray  # seconds; NaN if the plan promises nothing
    seconds: FloatArray  # by part, and then by row

    @classmethod
    def empty(cls, rows: int) -> "Rides":
        numbers, figures = np.empty((6, rows), np.int64), np.empty((5, rows))
        return cls._make([*numbers, np.empty(rows, bool), *figures, np.empty((len(PARTS), rows))])

    def first(self, rows: int) -> "Rides":
        return Rides._make([column[..., :rows] for column in self])

    def without_trains(self) -> "Rides":
        """For waits that were spread over the headway: a later phase is no refusal, and no train
        is a real one."""
        self.seconds[WAIT] += self.seconds[DENIED_WAIT]
        for column in (self.seconds[DENIED_WAIT], self.refused, self.left_before, self.likeliest):
            column[:] = 0
        return self

    def of_whole_riders(self) -> FloatArray:
        """`aboard`, were each trip sure to be no stray."""
        starts = self.starts_by()
        explained = np.add.reduceat(self.aboard * self.is_first, starts)
        return np.asarray(
            self.aboard / np.repeat(explained.clip(1e-9), np.diff(starts, append=len(self.trip)))
        )

    def starts_by(self, *columns: IntArray) -> IntArray:
        """Where the rows of each trip start, or within it those of each value of some columns."""
        return np.flatnonzero(changes(self.trip, *columns))
