"""The run from which a forecast or advice starts."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from distpc.config import Config
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import Clock, day_number
from distpc.data.schedule import Schedule
from distpc.forecast.effects import RunEffects
from distpc.forecast.run_summary import RunSummary
from distpc.journey.supply import MetroTables, typical_days


@dataclass(frozen=True)
class Baseline:
    config: Config
    summary: RunSummary
    tables: MetroTables
    ridden: IntArray  # the service days that have a day's trips, and not just an evening's last
    day_minutes: FloatArray  # the trips in the window that starts at each
    loads: pd.DataFrame | None  # platform_loads.csv, which a run of format 1 lacks
    effects: RunEffects

    @property
    def clock(self) -> Clock:
        return self.tables.schedule.clock

    @property
    def days(self) -> IntArray:
        """All those whose trains a trip may have taken."""
        return np.union1d(self.ridden, run_days(self.config, self.tables.schedule, self.summary))


def run_days(config: Config, schedule: Schedule, summary: RunSummary) -> IntArray:
    """The dates of the tap-ins. A run of format 1 did not keep them."""
    days = np.array([day_number(dt.date.fromisoformat(day)) for day in summary.days])
    return days if len(days) else typical_days(config, schedule)
