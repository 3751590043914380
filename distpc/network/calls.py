"""The calls as the user listed them, for the tables that have a row for each."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import IntArray, members, owners
from distpc.data.schedule import Calls, Schedule


class ListedCalls(NamedTuple):
    """Runs with their names. The timetable joins the laps of a loop into one train, so the last
    call of one run and the first of the next may be one `train_call`."""

    names: list[str]
    name: IntArray  # by run, like the next three
    line: IntArray
    day: IntArray  # the service day
    run_starts: IntArray
    station: IntArray
    departure: IntArray  # seconds from the timetable's epoch
    train_call: IntArray

    @classmethod
    def of(
        cls, schedule: Schedule, calls: Calls, train_call: IntArray, epoch: int
    ) -> "ListedCalls":
        starts = calls.run_starts
        first = starts[:-1]
        name, names = pd.factorize(schedule.names_of(calls.run[first]))
        return cls(
            names.tolist(),
            name,
            calls.line[first],
            schedule.clock.service_days(calls.departure[first]),
            starts,
            calls.station.astype(np.int16),
            (calls.departure - epoch).astype(np.int32),
            train_call,
        )

    @property
    def run(self) -> IntArray:
        """The run of each call."""
        return owners(self.run_starts)

    def of_runs(self, runs: IntArray) -> "ListedCalls":
        rows, starts = members(self.run_starts, runs)
        by_run = self.name[runs], self.line[runs], self.day[runs], starts
        by_call = self.station[rows], self.departure[rows], self.train_call[rows]
        return ListedCalls(self.names, *by_run, *by_call)
