"""The run's trips, as it stored them: who travels, and when (docs/forecasts.md, Demand)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    changes,
    group_sums,
    keyed_draws,
    owners,
    starts_of,
    take_rows,
)
from distpc.core.clock import DAY, DAY_STARTS, LEAST_DAY, MINUTES, Clock, Windows
from distpc.forecast.options import TapIns
from distpc.loads.trains import ENTRY_SECONDS

STEPS = DAY // ENTRY_SECONDS
_TRIPS_AT_ONCE = 500_000
_NEVER_NONE = 10  # riders in an hour, of whom chance alone would leave some


class Cells(NamedTuple):
    """demand.parquet, in order of origin, destination and day minute."""

    origin: IntArray
    destination: IntArray
    day_minute: IntArray  # at which the window starts
    trips: FloatArray  # cell, class
    features: FloatArray  # cell, card feature of the model's products

    def take(self, cells: IntArray | BoolArray | slice) -> "Cells":
        return take_rows(self, cells)

    @property
    def starts(self) -> IntArray:
        """Of the groups of cells that differ only in their features."""
        return np.append(np.flatnonzero(changes(*self[:3])), len(self.origin))


class StoredTapIns(NamedTuple):
    """tap_ins.parquet."""

    origin: IntArray
    destination: IntArray
    minute: IntArray  # since 1970, on the wall clock
    trips: FloatArray


class Entries(NamedTuple):
    """entries.parquet: all the riders who tap in."""

    days: IntArray  # service days
    riders: FloatArray  # day, station, step of the service day

    @classmethod
    def spread_evenly(
        cls, days: IntArray, cells: Cells, stations: int, windows: Windows, clock: Clock
    ) -> "Entries":
        """For a run that stored none."""
        by_window = np.zeros((stations, len(windows)))
        cell = cells.origin, windows.of_day_minute[cells.day_minute]
        np.add.at(by_window, cell, cells.trips.sum(axis=1))
        window = windows.of_day_minute[clock.day_minutes(clock.instants(_step_starts(days)))]
        riders = (by_window / np.bincount(window, minlength=len(windows)).clip(1))[:, window]
        return cls(days, riders.reshape(stations, len(days), STEPS).swapaxes(0, 1))

    @property
    def by_day(self) -> pd.Series:
        return pd.Series(self.riders.sum(axis=(1, 2), dtype=float), self.days)

    def whole_shares(self, clock: Clock) -> pd.Series:
        """How much of a day each is. One whose records start late or end early lacks some hours."""
        by_hour = self.riders.sum(axis=1, dtype=float).reshape(len(self.days), 24, -1).sum(axis=2)
        hours = pd.DataFrame(by_hour, self.days).replace(0, np.nan)
        usual = hours.groupby(clock.is_weekend(self.days)).transform("mean")
        lacking = usual[hours.isna() & (usual >= _NEVER_NONE)]
        return (1 - lacking.sum(axis=1) / usual.sum(axis=1)).fillna(1)


class Timed(NamedTuple):
    """Trips at their times. Each takes its classes and features from a group of cells."""

    tap_ins: TapIns
    trips: FloatArray
    group: IntArray


class Block(NamedTuple):
    """The run's trips from some origins."""

    origins: range
    cells: Cells
    stored: StoredTapIns | None

    def timed(self, entries: Entries, windows: Windows, clock: Clock) -> Timed:
        if (stored := self.stored) is None:
            return _drawn(self.cells, entries, self.origins, windows, clock)
        trips = TapIns(stored.origin, stored.destination, 60 * stored.minute.astype(np.int64) + 30)
        day_minute = clock.day_minutes(clock.instants(trips.time))
        start = windows.first_day_minute[windows.of_day_minute[day_minute]]
        known = _keys(*self.cells.take(self.cells.starts[:-1])[:3])
        group = pd.Index(known).get_indexer(_keys(trips.origin, trips.destination, start))
        return Timed(trips.take(group >= 0), stored.trips[group >= 0], group[group >= 0])


def blocks_of(cells: Cells, stored: StoredTapIns | None, by_origin: FloatArray) -> Iterator[Block]:
    """Of about equal work. `by_origin` counts the trips, with any that a scenario adds."""
    block = ((by_origin.cumsum() - by_origin) // _TRIPS_AT_ONCE).astype(np.int16)
    edges = np.append(np.flatnonzero(changes(block)), len(block)).tolist()
    own = None if stored is None else block[stored.origin]
    for origins in map(range, edges[:-1], edges[1:]):
        rows = slice(*np.searchsorted(cells.origin, [origins.start, origins.stop]))
        times = stored and take_rows(stored, np.flatnonzero(own == block[origins.start]))
        yield Block(origins, cells.take(rows), times)


def full_days(trips_by_day: pd.Series) -> IntArray:
    return np.asarray(trips_by_day.index[trips_by_day >= LEAST_DAY * trips_by_day.max()], np.int64)


def draw_within(
    keys: IntArray, weights: FloatArray, wanted: IntArray, draws: FloatArray
) -> IntArray:
    """For each wanted key, an element that has it, by weight; or -1 if there is none. `draws` are
    from 0 to 1."""
    order = np.argsort(keys, kind="stable")
    first, end = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
    below = np.append(0, np.cumsum(weights[order], dtype=float))
    drawn = np.searchsorted(below, below[first] + draws * (below[end] - below[first]), "right")
    return np.where(first < end, np.append(order, -1)[np.minimum(drawn, end) - 1], -1)


def evenly(counts: IntArray, keys: IntArray) -> tuple[IntArray, FloatArray]:
    """So many draws for each of some groups, evenly spaced from 0 to 1; and each one's group."""
    starts = starts_of(counts)
    group = owners(starts)
    return group, (np.arange(len(group)) - starts[group] + keyed_draws(keys, 0)[group]) / counts[
        group
    ]


def _drawn(cells: Cells, entries: Entries, origins: range, windows: Windows, clock: Clock) -> Timed:
    """Times for a run that stored none: a cell's trips tap in as its station's riders do."""
    trips, groups = group_sums(cells.trips.sum(axis=1), cells.starts), cells.take(cells.starts[:-1])
    counts = np.round(trips).clip(1).astype(int)
    group, draws = evenly(counts, _keys(*groups[:3]))
    starts = _step_starts(entries.days)
    window = windows.of_day_minute[clock.day_minutes(clock.instants(starts))]
    keys = np.add.outer(np.array(origins) * len(windows), window).ravel()
    # Where nobody is on record, any time in the window will do.
    riders = entries.riders[:, origins.start : origins.stop].swapaxes(0, 1).ravel() + 1e-4
    wanted = groups.origin.astype(int) * len(windows) + windows.of_day_minute[groups.day_minute]
    step = draw_within(keys, riders, wanted[group], draws)
    time = starts[step % len(starts)] + (keyed_draws(np.arange(len(step)), 1) * ENTRY_SECONDS)
    elsewhere = entries.days[0] * DAY + 60 * (groups.day_minute[group].astype(int) % MINUTES)
    time = np.where(step < 0, elsewhere, time).astype(np.int64)
    tap_ins = TapIns(groups.origin[group], groups.destination[group], time)
    return Timed(tap_ins, (trips / counts)[group], group)


def _step_starts(days: IntArray) -> IntArray:
    return np.add.outer(days * DAY + DAY_STARTS, np.arange(STEPS) * ENTRY_SECONDS).ravel()


def _keys(origin: IntArray, destination: IntArray, day_minute: IntArray) -> IntArray:
    return (origin.astype(np.int64) << 16 | destination) << 16 | day_minute
