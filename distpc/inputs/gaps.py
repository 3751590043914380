"""Gaps: times for which a line's train records are missing (docs/inputs.md, Gaps)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import IntArray
from distpc.core.clock import Clock
from distpc.core.errors import Notice, listing
from distpc.inputs.stations import Directory

WHOLE_LINE = -1  # in place of a station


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
        """Those at one place that overlap become one."""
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
            + f"{last:%H:%M}" * (last.date() == first.date())
            + f"{last:%Y-%m-%d %H:%M}" * (last.date() != first.date())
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
