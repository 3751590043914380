"""Times for which train records are missing (`Gaps`) or taps are (`Silence`), and the weights that
make up for the missing trips (docs/inputs.md, Gaps)."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import BoolArray, FloatArray, IntArray, divided
from distpc.core.clock import DAY_STARTS, HOUR, Clock
from distpc.core.errors import Notice
from distpc.core.text import listing
from distpc.data.stations import Directory
from distpc.data.trips import Trips

WHOLE_LINE = -1  # in place of a station
_THIN_DAY = 0.02  # the share of its trips that a day lacks


class Gap(NamedTuple):
    line: int
    start: int  # instants
    end: int
    station: int = WHOLE_LINE  # from which the departures are missing


class Gaps(NamedTuple):
    """The fields of `Gap`, as arrays."""

    line: IntArray
    start: IntArray
    end: IntArray
    station: IntArray

    @classmethod
    def of(cls, gaps: Iterable[Gap]) -> "Gaps":
        """The gaps as arrays. Those at one place that overlap become one."""
        merged: list[Gap] = []
        for gap in sorted(gaps, key=lambda gap: (gap.line, gap.station, gap.start)):
            last = merged[-1] if merged else None
            if (
                last
                and (last.line, last.station) == (gap.line, gap.station)
                and gap.start <= last.end
            ):
                merged[-1] = last._replace(end=max(last.end, gap.end))
            else:
                merged.append(gap)
        return cls(*np.array(merged, np.int64).reshape(-1, len(Gap._fields)).T.copy())

    def each(self) -> list[Gap]:
        return [Gap(*row) for row in np.transpose(self).tolist()]

    def by_line(self) -> "Gaps":
        return self.of(gap._replace(station=WHOLE_LINE) for gap in self.each())

    def notices(self, lines: Directory, clock: Clock) -> list[Notice]:
        line, *times, _ = self.by_line()
        start, end = (clock.local(time).astype("datetime64[s]").tolist() for time in times)
        named = [
            f"line {lines.names[number]} from {first:%Y-%m-%d %H:%M} to "
            + (f"{last:%H:%M}" if last.date() == first.date() else f"{last:%Y-%m-%d %H:%M}")
            for first, last, number in sorted(zip(start, end, line.tolist(), strict=True))
        ]
        message = (
            f"The train records have a gap for {listing(named, 20)}. Either the records were lost "
            "or the trains did not run. Trips that could have used those trains count in the link "
            "loads, but nothing is learnt from them, and that time is in no mean wait or "
            "train load."
        )
        return [Notice("gap_in_trains", message)] if named else []


NO_GAPS = Gaps.of([])


class Silence(NamedTuple):
    """Where a day lacks the taps that other days have."""

    day: int  # a service day
    hours: BoolArray  # entries or exits, station, hour of the service day
    share: float  # of a usual day's trips


@dataclass(frozen=True)
class FoundGaps:
    gaps: Gaps = NO_GAPS  # in the trains
    silences: list[Silence] = field(default_factory=list)
    days_by_type: list[int] = field(default_factory=list)  # on which there are trips
    missing: float = 0  # trips that the silences lack, for each that was read
    notices: list[Notice] = field(default_factory=list)

    @property
    def thin_days(self) -> list[int]:
        """The days that lack too many riders to count in a mean: at most half of all days."""
        worst = sorted(self.silences, key=lambda own: -own.share)[: sum(self.days_by_type) // 2]
        return [own.day for own in worst if own.share >= _THIN_DAY]

    def weights(self, trips: Trips, clock: Clock) -> FloatArray:
        """How many trips each stands for: itself, and those like it on the days when their taps are
        missing."""
        lacking = np.zeros(len(trips.tap_in))
        if not self.silences:
            return lacking + 1
        (day, start), (_, end) = (
            divided((clock.local(time) - DAY_STARTS) // HOUR, 24)
            for time in (trips.tap_in, trips.tap_in + trips.duration)
        )
        is_weekend = clock.is_weekend(day)
        for own, hours, _ in self.silences:
            is_silent = hours[0, trips.origin, start] | hours[1, trips.destination, end]
            lacking += is_silent & (is_weekend == clock.is_weekend(np.array(own)))
        days = np.maximum(self.days_by_type, 1)[is_weekend.astype(int)]
        return np.asarray(days / np.maximum(days - lacking, 1))
