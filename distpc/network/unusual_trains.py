"""The departures that say nothing of the usual waits and rides, for `Departures`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import BoolArray, IntArray
from distpc.core.clock import HOUR
from distpc.data.gaps import DISRUPTED, EXCLUDED, OFF_RECORD, WHOLE_LINE, Gap, Gaps


class ByLink(NamedTuple):
    """The parts of a `Timetable` that say where and when each departure is."""

    link_starts: IntArray
    time: IntArray
    call: IntArray
    links: IntArray
    platforms: IntArray
    epoch: int

    def during(self, gap: Gap, start: int, end: int) -> Iterator[slice]:
        """On each of a gap's links: the departures after `start`, up to the first from `end` on,
        whose headway still spans the gap."""
        ends = np.clip([start - self.epoch + 1, end - self.epoch], -1, 2**31 - 1).astype(np.int32)
        if ends[1] <= 0:  # it is over before the first train
            return
        for link in self.platforms[self.platforms[:, 1] == gap.line, 0].tolist():
            if gap.station in (WHOLE_LINE, self.links[link, 0]):
                first, stop = self.link_starts[link : link + 2]
                since, until = first + np.searchsorted(self.time[first:stop], ends)
                yield slice(since, min(until + 1, stop))


def after_gaps(trains: ByLink, gaps: Gaps) -> BoolArray:
    """Whether trains before each departure may be missing from the records."""
    found = np.zeros(len(trains.time), bool)
    for gap in gaps.each(*OFF_RECORD):
        for own in trains.during(gap, gap.start, gap.end):
            found[own] = True
    return found


def unusual_departures(trains: ByLink, gaps: Gaps, arrival: IntArray, stops: IntArray) -> BoolArray:
    """Whether each departure is in a disruption, its backlog or an excluded span, or runs into one
    within its `stops`. `arrival` is by call."""
    if not (spans := gaps.each(*DISRUPTED, EXCLUDED)):
        return np.zeros(len(trains.time), bool)
    is_caught = np.zeros(len(arrival), bool)  # on the way to each call
    for gap in spans:
        # A held train may have left its last station before the hold began.
        for own in trains.during(gap, gap.start - HOUR, gap.cleared):
            reached = trains.call[own] + 1
            is_caught[reached[arrival[reached] >= np.int64(gap.start - trains.epoch)]] = True
    so_far = np.cumsum(is_caught, dtype=np.int32)
    return np.asarray(so_far[trains.call + stops] > so_far[trains.call])
