"""Breaks in a line's records that the trains around them show (docs/inputs.md, Gaps)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from distpc.core.arrays import IntArray, changes
from distpc.core.clock import DAY, Clock
from distpc.data.gaps import NO_GAPS, WHOLE_LINE, Gap, Gaps
from distpc.data.schedule import Calls

_SHORTEST, LONGEST_BREAK = 600, 3 * 3600  # seconds; a longer one may be the night
_AROUND = 3600  # seconds either side, in which the usual headways are seen
_HEADWAYS = 4.5  # in a shorter gap, the taps are asked about each run that may be missing


def breaks_in_records(recorded: Calls, filled: Calls, clock: Clock) -> Gaps:
    """Where a whole line has no record, or a link has no train even when lost calls are `filled`
    in, for far longer than in the hours around. A line that stood still, or that has the same
    break on most days, lacks nothing."""
    hop = np.flatnonzero(~changes(filled.run)[1:])
    link, keys = pd.factorize(
        ((filled.line[:-1].astype(np.int64) << 16 | filled.station[:-1]) << 16)[hop]
        | filled.station[hop + 1]
    )
    breaks = [
        Gap(int(keys[n]) >> 32, start, end, int(keys[n]) >> 16 & 0xFFFF)
        for n, start, end in _breaks(link, filled.departure[hop])
    ]
    breaks += [Gap(*found) for found in _breaks(recorded.line, recorded.arrival)]
    if not breaks:
        return NO_GAPS

    hop = hop[~changes(filled.run)[hop]]  # a train may wait long at its first station
    stood = hop[filled.arrival[hop + 1] - filled.arrival[hop] >= _SHORTEST / 2]
    since, until = filled.arrival[stood], filled.arrival[stood + 1]
    gaps, first = Gaps.of(breaks).by_line(), filled.run_starts[:-1]
    run_day, day = clock.service_days(filled.departure[first]), clock.service_days(gaps.start)
    start_in_day, end_in_day = (clock.local(time) - day * DAY for time in (gaps.start, gaps.end))
    kept = []
    for number, (line, start, end, _) in enumerate(gaps.each()):
        parts = [part for part in breaks if part.line == line and start <= part.start < end]
        longest = max(part.end - part.start for part in parts)
        in_it = (filled.line[stood] == line) & (since < end) & (until > start)
        was_held = (until - since)[in_it].max(initial=0) >= longest / 2
        is_weekend = clock.is_weekend(day[number])
        alike = (gaps.line == line) & (clock.is_weekend(day) == is_weekend)
        alike &= (start_in_day < end_in_day[number]) & (end_in_day > start_in_day[number])
        days = np.unique(run_day[filled.line[first] == line])
        is_planned = alike.sum() > max((clock.is_weekend(days) == is_weekend).sum() / 2, 1)
        if not (was_held or is_planned):
            is_whole = any(part.station == WHOLE_LINE for part in parts)
            kept += [Gap(line, start, end)] if is_whole else parts
    return Gaps.of(kept)


def _breaks(group: IntArray, time: IntArray) -> Iterator[tuple[int, int, int]]:
    """The group, start and end of each gap that stands out among a group's times."""
    keys = np.sort(group.astype(np.int64) << 40 | time)
    spacing = np.diff(keys)
    spacing[spacing > LONGEST_BREAK] = 0
    at = np.flatnonzero(spacing[1:-1] >= _SHORTEST) + 1
    at = at[spacing[at] >= _HEADWAYS * np.maximum(spacing[at - 1], spacing[at + 1])]
    for gap in at.tolist():
        first, last = np.searchsorted(keys, [keys[gap] - _AROUND, keys[gap + 1] + _AROUND])
        usual = spacing[first:gap].max(initial=0), spacing[gap + 1 : last - 1].max(initial=0)
        if min(usual) > 0 and spacing[gap] >= _HEADWAYS * max(usual):
            yield int(keys[gap] >> 40), int(keys[gap] & 2**40 - 1), int(keys[gap + 1] & 2**40 - 1)
