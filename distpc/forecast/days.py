"""Which of the run's days are loaded on the trains, and how many each stands for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import BoolArray, IntArray
from distpc.core.clock import DAY, DAY_STARTS, LEAST_DAY, Clock
from distpc.data.gaps import Gap, seconds_within
from distpc.forecast.loading import Entries
from distpc.forecast.run_loads import directory_codes
from distpc.forecast.run_summary import Disruption
from distpc.forecast.services import Services

_MOST_RIDERS, _ENOUGH_RIDERS = 3_000_000, 300_000  # in one round
_MOST_REPEATS = 5


class LoadedDay(NamedTuple):
    entries: Entries
    seed: int
    day_after: int  # the day of the changed timetable that stands for it
    weight: float  # the run's days that it stands for


def days_to_load(
    table: pd.DataFrame, services: Services, disruptions: Sequence[Disruption], clock: Clock
) -> list[LoadedDay]:
    """From the run's entries.parquet. Weekdays and weekend days are each spread from the quietest
    to the busiest, and a small city's are loaded several times, to average out the draws."""
    stations, (run_days, served) = services.before.network.stations, services.served_days
    local = table["start"].to_numpy().astype("datetime64[s]").astype(np.int64)
    day, second = np.divmod(local - DAY_STARTS, DAY)
    station, trips = directory_codes(table["station"], stations), table["trips"].to_numpy(float)
    riders = pd.Series(trips).groupby(day).sum().sort_values(kind="stable")
    riders = riders[riders.index.isin(run_days)]
    repeats = int(np.clip(_ENOUGH_RIDERS // max(riders.sum(), 1), 1, _MOST_REPEATS))
    full, found = riders[riders >= LEAST_DAY * riders.max()], []
    for _, alike in full.groupby(clock.is_weekend(full.index.to_numpy())):
        usual = alike[_are_usual(alike.index.to_numpy(), services, disruptions, clock)]
        count = int(np.clip(len(alike) * _MOST_RIDERS // riders.sum(), 1, len(usual)))
        chosen = usual.iloc[((np.arange(count) + 0.5) * len(usual) / count).astype(int)]
        weight = alike.sum() / chosen.sum() / repeats
        for number in chosen.index.tolist():
            own = (day == number) & (station >= 0)
            entries = Entries(number, station[own], second[own], trips[own])
            after = _like_day(number, served, clock)
            found += [LoadedDay(entries, seed, after, weight) for seed in range(repeats)]
    return found


def _are_usual(
    days: IntArray, services: Services, disruptions: Sequence[Disruption], clock: Clock
) -> BoolArray:
    """The days with no gap, disruption or excluded span, or if all have some, the calmer half."""
    # The trains were read again without the taps, so they lack what only those showed.
    local = np.array([(own.start, own.end) for own in disruptions], "datetime64[s]").astype(int)
    spans = clock.instants(local.ravel()).reshape(-1, 2).tolist()
    gaps = services.before.network.gaps.each() + [Gap(0, *span) for span in spans]
    ends = (clock.instants(own * DAY + DAY_STARTS) for own in (days, days + 1))
    seconds = seconds_within(gaps, *ends)
    return np.asarray(seconds <= (np.median(seconds) if seconds.all() else 0))


def _like_day(day: int, served: IntArray, clock: Clock) -> int:
    """The day itself, or the nearest of its weekday, or of its type, or else the nearest."""
    other_type = clock.is_weekend(served) != clock.is_weekend(np.array(day))
    return int(served[np.lexsort((np.abs(served - day), (served - day) % 7 > 0, other_type))[0]])
