"""Breaks in a line's records that the trains around them show, and holds (docs/inputs.md, Gaps)."""

from collections.abc import Iterator

import numpy as np

from distpc.core.arrays import IntArray, changes
from distpc.core.clock import Clock
from distpc.data.gaps import HELD, WHOLE_LINE, Gap, Gaps
from distpc.data.schedule import Calls
from distpc.read.trains.holds import holds_in_records
from distpc.read.trains.hops import Hops
from distpc.read.trains.recurring import without_recurring

_SHORTEST, LONGEST_BREAK = 600, 3 * 3600  # seconds; a longer one may be the night
_AROUND = 3600  # seconds either side, in which the usual headways are seen
_HEADWAYS = 4.5  # in a shorter gap, the taps are asked about each run that may be missing


def breaks_in_records(recorded: Calls, filled: Calls, clock: Clock) -> Gaps:
    """The holds, and where a whole line has no record, or a link has no train even when lost calls
    are `filled` in, for far longer than in the hours around. A line that stood still, or that has
    the same break on most days, lacks nothing."""
    hops = Hops(filled)
    holds = holds_in_records(hops, clock)
    breaks = [
        Gap(hops.links[link][0], start, end, hops.links[link][1])
        for link, start, end in _breaks(hops.link, filled.departure[hops.call])
    ]
    breaks += [Gap(*found) for found in _breaks(recorded.line, recorded.arrival)]
    if not breaks:
        return Gaps.of(holds)

    hop = hops.call[~changes(filled.run)[hops.call]]  # a train may wait long at its first station
    stood = hop[filled.arrival[hop + 1] - filled.arrival[hop] >= _SHORTEST / 2]
    since, until = filled.arrival[stood], filled.arrival[stood + 1]
    is_last = np.append(changes(filled.run), True)[stood + 2]
    by_line, kept = Gaps.of(breaks).by_line().each(), list(holds)
    for line, start, end, *_ in without_recurring(by_line, by_line, filled, clock):
        parts = [part for part in breaks if part.line == line and start <= part.start < end]
        in_it = (filled.line[stood] == line) & (since < end) & (until > start)
        in_it &= until - since >= max(part.end - part.start for part in parts) / 2
        is_whole = [part.station == WHOLE_LINE for part in parts]
        is_known = any(own.line == line and own.start < end and own.end > start for own in holds)
        if not in_it.any():
            kept += [Gap(line, start, end)] if any(is_whole) else parts
        elif (in_it & is_last).any() and not (is_known or all(is_whole)):
            # A wait outside a terminus is a hold after all if a link has no train meanwhile.
            link = hops.link[np.searchsorted(hops.call, stood[in_it])]
            due = since[in_it] + hops.seconds[link]
            kept.append(Gap(line, int(due.min()), int(until[in_it].max()), kind=HELD))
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
