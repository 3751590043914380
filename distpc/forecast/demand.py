"""How a scenario's trips differ from the run's: growth, and a table of trips (docs/forecasts.md,
Demand)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpc.config.scenario import OTHERS
from distpc.core.arrays import Array, BoolArray, FloatArray, IntArray, hashed
from distpc.core.clock import DAY, DAY_STARTS, DAY_TYPES, MINUTES, Clock
from distpc.data.given import USUAL_DAYS, Given
from distpc.data.stations import Directory
from distpc.forecast.names import code_of
from distpc.forecast.options import TapIns
from distpc.forecast.run_trips import Cells, Entries, evenly
from distpc.loads.trains import ENTRY_SECONDS

_TYPICAL_CARDS = 8  # that stand for a table's riders, where card features are in products


class TripTable(NamedTuple):
    """A row for each type of day. Times are minutes of the service day, and may pass its end."""

    origin: IntArray
    destination: IntArray
    is_weekend: IntArray
    start: IntArray
    end: IntArray
    trips: FloatArray  # a day, of all riders

    @classmethod
    def of(cls, given: Given, is_weekend: BoolArray) -> "TripTable":
        """`is_weekend` says that of each of the run's days."""
        frame, types = given.frame, np.unique(is_weekend).astype(int)
        days = frame["days"].replace(USUAL_DAYS, types[0]).to_numpy()
        reason = f"is no kind of day of the run, which has only {DAY_TYPES[types[0]]}. Drop the row"
        given.rows.require((days < 0) | np.isin(days, types), "days", reason)
        row, kind = np.nonzero((days[:, None] < 0) | (days[:, None] == types))
        origin, destination, start, end = (
            frame[name].to_numpy(int)[row] for name in ("origin", "destination", "start", "end")
        )
        first, length = (start - DAY_STARTS // 60) % MINUTES, (end - start - 1) % MINUTES + 1
        trips = frame["trips"].to_numpy()[row]
        return cls(origin, destination, types[kind], first, first + length, trips)


@dataclass(frozen=True)
class FutureDemand:
    growth: FloatArray  # by station; NaN where the scenario names none
    others: float
    table: TripTable | None
    days: IntArray  # on which the table's trips are made
    clock: Clock
    cumulative: (
        FloatArray  # by type of day and minute of two service days: the run's riders up to it
    )
    riders: Cells  # whose classes and features the table's trips take

    @classmethod
    def of(
        cls,
        growth: dict[str, float],
        given: Given | None,
        stations: Directory,
        cells: Cells,
        entries: Entries,
        days: IntArray,
        clock: Clock,
    ) -> "FutureDemand":
        by_station, others = np.full(len(stations), np.nan), 1.0
        for name, factor in growth.items():
            if name == OTHERS:
                others = factor
            else:
                by_station[code_of(stations, name, "demand.growth")] = factor
        is_weekend = clock.is_weekend(entries.days)
        steps = [entries.riders[is_weekend == kind].sum(axis=(0, 1)) for kind in (0, 1)]
        # A little at all hours spreads a span in which the run had nobody evenly.
        minutes = np.tile(np.repeat(steps, ENTRY_SECONDS // 60, axis=1), 2).astype(float) + 1e-6
        cumulative = np.pad(minutes.cumsum(axis=1), ((0, 0), (1, 0)))
        table = TripTable.of(given, clock.is_weekend(days)) if given else None
        return cls(by_station, others, table, days, clock, cumulative, _typical(cells))

    @property
    def differs(self) -> bool:
        return bool(
            self.table or self.others != 1 or (np.nan_to_num(self.growth, nan=1) != 1).any()
        )

    @property
    def pairs(self) -> IntArray:
        """Those to which the table gives trips."""
        if (table := self.table) is None:
            return np.zeros(0, int)
        return np.unique((table.origin * len(self.growth) + table.destination)[table.trips > 0])

    def added_by_origin(self) -> FloatArray:
        """The tap-ins that `added` makes."""
        if (table := self.table) is None:
            return np.zeros(len(self.growth))
        days = np.bincount(self.clock.is_weekend(self.days), minlength=2)[table.is_weekend]
        return np.bincount(table.origin, np.ceil(table.trips) * days, len(self.growth)).astype(
            float
        )

    def factors(self, trips: TapIns) -> FloatArray:
        """On the run's trips: the geometric mean of those of their named ends. It is 0 where the
        table has a row for their pair and time."""
        start, end = self.growth[trips.origin], self.growth[trips.destination]
        factors = np.nan_to_num(np.sqrt(np.fmax(start, end) * np.fmin(start, end)), nan=self.others)
        if (table := self.table) is None:
            return np.asarray(factors)
        day, second = np.divmod(trips.time - DAY_STARTS, DAY)
        span = _first_minute(table.is_weekend, table.origin, table.destination)
        starts, ends = np.sort(span + table.start), np.sort(span + table.end)
        minute = _first_minute(self.clock.is_weekend(day), *trips[:2]) + second // 60
        for own in (minute, minute + MINUTES):  # a row may pass the end of the service day
            factors[np.searchsorted(starts, own, "right") > np.searchsorted(ends, own, "right")] = 0
        return np.asarray(factors)

    def added(self, origins: range, days: IntArray) -> tuple[TapIns, FloatArray]:
        """The table's trips from some origins, with the riders that each stands for. Within its
        span, a row's trips are spread over time as the run's riders are."""
        if (table := self.table) is None:
            return TapIns(*np.zeros((3, 0), int)), np.zeros(0)
        rows = np.flatnonzero(np.isin(table.origin, origins) & (table.trips > 0))
        made = np.nonzero(table.is_weekend[rows, None] == self.clock.is_weekend(days))
        row, day = rows[made[0]], days[made[1]]
        counts, ends = np.ceil(table.trips[row]).astype(int), (table.origin, table.destination)
        own, draws = evenly(counts, hashed(*(end[row] for end in ends), table.start[row], day))
        row, day, minute = row[own], day[own], np.zeros(len(own))
        for kind, cumulative in enumerate(self.cumulative):
            among = table.is_weekend[row] == kind
            first, last = cumulative[table.start[row[among]]], cumulative[table.end[row[among]]]
            reached = first + draws[among] * (last - first)
            minute[among] = np.interp(reached, cumulative, np.arange(len(cumulative)))
        time = day * DAY + DAY_STARTS + (60 * minute).astype(np.int64) % DAY
        return TapIns(ends[0][row], ends[1][row], time), table.trips[row] / counts[own]


def _first_minute(is_weekend: Array, origin: IntArray, destination: IntArray) -> IntArray:
    """On one axis, where each type of day and pair has two days' minutes to itself."""
    return np.asarray(
        ((is_weekend.astype(np.int64) << 16 | origin) << 16 | destination) * 2 * MINUTES
    )


def typical_cells(features: FloatArray, trips: FloatArray, count: int) -> IntArray:
    """Cells whose features are spread as those of the trips are."""
    order = np.lexsort(features.T)
    total = trips[order].cumsum()
    return np.asarray(order[np.searchsorted(total, (np.arange(count) + 0.5) / count * total[-1])])


def _typical(cells: Cells) -> Cells:
    """A few cells that have all the run's classes and features, in proportion."""
    by_class = cells.trips.sum(axis=0, dtype=float)
    if not cells.features.shape[1]:
        return cells.take(slice(1))._replace(trips=by_class[None])
    chosen = [typical_cells(cells.features, own, _TYPICAL_CARDS) for own in cells.trips.T]
    trips = np.repeat(np.diag(by_class), _TYPICAL_CARDS, axis=0)
    return cells.take(np.concatenate(chosen))._replace(trips=trips)
