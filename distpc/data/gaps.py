"""Times for which train records are missing or the service was not the usual one (`Gaps`), times
for which taps are missing (`Silence`), and the weights that make up for the missing trips
(docs/inputs.md, Gaps and Disruptions)."""

import itertools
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
# The kinds of gap: records were lost; a disruption that the train records show; one that only the
# taps show, so that nobody knows when its trains ran; and a span in data.period.exclude.
LOST, HELD, UNTRACKED, EXCLUDED = range(4)
DISRUPTED, OFF_RECORD = (HELD, UNTRACKED), (LOST, UNTRACKED)
_THIN_DAY = 0.02  # the share of its trips that a day lacks


class Gap(NamedTuple):
    """A time for which a line's usual service is not on record."""

    line: int
    start: int  # instants
    end: int
    station: int = WHOLE_LINE  # from which the departures are missing
    kind: int = LOST

    @property
    def cleared(self) -> int:
        """When things are as usual again. A disruption's backlog lasts about as long as it did."""
        return self.end + (self.end - self.start if self.kind in DISRUPTED else 0)


class Gaps(NamedTuple):
    """The fields of `Gap`, as arrays."""

    line: IntArray
    start: IntArray
    end: IntArray
    station: IntArray
    kind: IntArray

    @classmethod
    def of(cls, gaps: Iterable[Gap]) -> "Gaps":
        """The gaps as arrays. Those of one kind and place that overlap become one."""
        merged: list[Gap] = []
        for gap in sorted(gaps, key=lambda gap: (gap.kind, gap.line, gap.station, gap.start)):
            last = merged[-1] if merged else None
            if (
                last
                and (last.kind, last.line, last.station) == (gap.kind, gap.line, gap.station)
                and gap.start <= last.end
            ):
                merged[-1] = last._replace(end=max(last.end, gap.end))
            else:
                merged.append(gap)
        return cls(*np.array(merged, np.int64).reshape(-1, len(Gap._fields)).T.copy())

    def each(self, *kinds: int) -> list[Gap]:
        """All the gaps, or those of some kinds."""
        rows = np.transpose(self).tolist()
        return [gap for gap in itertools.starmap(Gap, rows) if not kinds or gap.kind in kinds]

    def by_line(self) -> "Gaps":
        return self.of(gap._replace(station=WHOLE_LINE) for gap in self.each())


NO_GAPS = Gaps.of([])


def seconds_within(gaps: Iterable[Gap], first: IntArray, last: IntArray) -> IntArray:
    """How much of each span of time, from `first` to `last`, lies in any of the gaps."""
    spans = Gaps.of(Gap(0, gap.start, gap.end) for gap in gaps)
    if not len(spans.start):
        return np.zeros(np.shape(first), int)
    edges, total = np.ravel([spans.start, spans.end], "F"), np.cumsum(spans.end - spans.start)
    so_far = np.append(0, np.repeat(total, 2))[:-1]
    inside = np.interp(last, edges, so_far) - np.interp(first, edges, so_far)
    return np.asarray(np.round(inside), int)


def described(gaps: Iterable[Gap], lines: Directory, clock: Clock) -> str:
    """The gaps' lines and times, in order of time."""
    named = []
    for gap in sorted(gaps, key=lambda gap: (gap.start, gap.end, gap.line)):
        first, last = clock.local(np.array([gap.start, gap.end])).astype("datetime64[s]").tolist()
        until = f"{last:%H:%M}" if last.date() == first.date() else f"{last:%Y-%m-%d %H:%M}"
        named.append(f"line {lines.names[gap.line]} from {first:%Y-%m-%d %H:%M} to {until}")
    return listing(named, 20)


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
    disruptions: list[Gap] = field(default_factory=list)  # those of `gaps` that the run lists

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
