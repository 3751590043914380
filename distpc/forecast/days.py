"""Which of the run's days are loaded on the trains, and how many each stands for."""

from typing import NamedTuple

import numpy as np

from distpc.core.arrays import BoolArray, IntArray
from distpc.core.clock import DAY, DAY_STARTS
from distpc.data.gaps import Gap, seconds_within
from distpc.forecast.baseline import Baseline
from distpc.forecast.run_trips import Entries, full_days

_MOST_RIDERS, _ENOUGH_RIDERS = 1_000_000, 300_000  # in one round
_LEAST_DAYS, _MOST_REPEATS = 2, 5  # of each type, however many riders they have


class LoadedDay(NamedTuple):
    day: int
    seed: int
    weight: float  # the run's days that it stands for


def days_to_load(entries: Entries, run: Baseline) -> list[LoadedDay]:
    """Weekdays and weekend days are each spread from the quietest to the busiest, and a small
    city's are loaded several times, to average out the draws."""
    riders = entries.by_day.sort_values(kind="stable")
    repeats = int(np.clip(_ENOUGH_RIDERS // max(riders.sum(), 1), 1, _MOST_REPEATS))
    full, found = riders[full_days(riders)], []
    for _, alike in full.groupby(run.clock.is_weekend(full.index.to_numpy())):
        usual = alike[_are_usual(alike.index.to_numpy(), run)]
        count = int(np.clip(len(alike) * _MOST_RIDERS // riders.sum(), _LEAST_DAYS, len(usual)))
        chosen = usual.iloc[((np.arange(count) + 0.5) * len(usual) / count).astype(int)]
        weight = alike.sum() / chosen.sum() / repeats
        found += [LoadedDay(day, seed, weight) for day in chosen.index for seed in range(repeats)]
    return found


def _are_usual(days: IntArray, run: Baseline) -> BoolArray:
    """The days with no gap, disruption or excluded span, or if all have some, the calmer half."""
    # Some disruptions show only in the taps, which a forecast does not read.
    disruptions, clock = run.summary.disruptions or [], run.clock
    local = np.array([(own.start, own.end) for own in disruptions], "datetime64[s]").astype(int)
    spans = clock.instants(local.ravel()).reshape(-1, 2).tolist()
    gaps = run.tables.schedule.gaps.each() + [Gap(0, *span) for span in spans]
    ends = (clock.instants(own * DAY + DAY_STARTS) for own in (days, days + 1))
    seconds = seconds_within(gaps, *ends)
    return np.asarray(seconds <= (np.median(seconds) if seconds.all() else 0))
