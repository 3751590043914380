"""Disruptions that the train records show: trains that stood still or crept along, with the line
behind them (docs/inputs.md, Disruptions)."""

from functools import cache

import numpy as np

from distpc.core.arrays import IntArray, changes, starts_of
from distpc.core.clock import HOUR, Clock
from distpc.data.gaps import HELD, Gap, Gaps
from distpc.read.trains.hops import Hops
from distpc.read.trains.recurring import without_recurring

SHORTEST_HOLD = 600  # seconds; shorter delays are part of the service that riders expect
_USUAL = 0.9  # the quantile of a link's times. A long dwell that many trains have is planned
_SLOW = 1.5  # times the usual time


def holds_in_records(hops: Hops, clock: Clock) -> list[Gap]:
    """Where a train lost long on some hops in a row, from when it was due to when it arrived.

    A run's first and last hops do not count, as trains wait at and outside their termini.
    """
    calls, call = hops.calls, hops.call
    took = np.diff(calls.arrival)[call]  # with the dwell before it
    usual = _usual_seconds(hops, took)
    slow = np.flatnonzero(took > (_SLOW * usual)[hops.link])
    ends_run = np.append(changes(calls.run), True)
    slow = slow[~ends_run[call[slow]] & ~ends_run[call[slow] + 2]]
    if not len(slow):
        return []
    lost = took[slow] - usual[hops.link[slow]]
    spells = np.append(np.flatnonzero(np.diff(call[slow], prepend=-2) > 1), len(slow))
    in_all = np.add.reduceat(lost, spells[:-1])
    since = calls.arrival[call[slow] + 1] - lost

    @cache
    def passages(link: int) -> tuple[IntArray, IntArray, float]:
        """When the link's trains came to its two stations, and their usual headway."""
        own = call[hops.link == link]
        came = np.sort(calls.arrival[own + 1])
        return calls.arrival[own], calls.arrival[own + 1], float(np.median(np.diff(came)))

    def blocks_line(hop: int, seconds: int) -> bool:
        """Whether the next train was due meanwhile, and stayed behind. That is not so where a
        train lies over in a siding, or the last of the night waits for a connection."""
        (entered, left, headway), own = passages(hops.link[hop]), call[hop]
        behind = left[entered > calls.arrival[own]] - calls.arrival[own + 1]
        return seconds >= headway and 0 <= behind.min(initial=HOUR) < HOUR

    delays, holds = [], []
    # Shorter ones show what recurs: a daily wait may pass the limit on only a few days.
    for spell in np.flatnonzero(in_all >= SHORTEST_HOLD / 2).tolist():
        own = slice(spells[spell], spells[spell + 1])
        last, worst = call[slow[own][-1]], slow[own][lost[own].argmax()]
        start, end = int(since[own][0]), int(calls.arrival[last + 1])
        delays.append(Gap(int(calls.line[last]), start, end, kind=HELD))
        if in_all[spell] >= SHORTEST_HOLD and blocks_line(worst, in_all[spell]):
            holds.append(delays[-1])
    return without_recurring(Gaps.of(holds).each(), Gaps.of(delays).each(), calls, clock)


def _usual_seconds(hops: Hops, took: IntArray) -> IntArray:
    """By link. With under ten trains it is the longest, since nothing is known to be usual."""
    in_order = hops.link.astype(np.int64) << 32 | took
    in_order.sort()
    place = starts_of(hops.trains)[:-1] + np.ceil(_USUAL * (hops.trains - 1)).astype(int)
    return np.asarray(in_order[place] & 2**32 - 1)
