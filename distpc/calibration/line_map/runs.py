"""Runs that are laid along ways."""

from collections.abc import Sequence

import numpy as np

from distpc.core import limits
from distpc.core.arrays import IntArray, changes, hashed
from distpc.core.clock import Clock
from distpc.data.schedule import Calls
from distpc.data.ways import HEADWAYS, Way

_PHASE = 70  # seconds between the phases of a spread wait; a way out blurs as much


def on_days(
    ways: Sequence[Way], starts: dict[tuple[int, int], IntArray], days: IntArray, clock: Clock
) -> Calls:
    """`starts` is by way and day. No day's trains overlap the next's."""
    midnights = clock.service_start(days).tolist()
    by_way = []
    for number in range(len(ways)):
        dated = [np.zeros(0, np.int64)]
        for midnight, day in zip(midnights, days.tolist(), strict=True):
            own = midnight + starts[number, day]
            dated.append(own[own > dated[-1].max(initial=-1)])
        by_way.append(np.concatenate(dated))
    return Calls.along(ways, by_way)


def in_service(found: Calls, nominal: Calls) -> Calls:
    """The runs at times when the feed has some on their way."""
    ours, theirs = _starts(found), np.sort(_starts(nominal))
    near = np.searchsorted(theirs, ours + HEADWAYS[1]) > np.searchsorted(theirs, ours - HEADWAYS[1])
    calls = found.take(near[found.run])
    return calls._replace(run=(np.cumsum(changes(calls.run)) - 1).astype(np.int32))


def _starts(calls: Calls) -> IntArray:
    """Each run's first departure, with a number for its way in the upper bits."""
    first = calls.run_starts[:-1]
    way = hashed(calls.line[first], calls.station[first], calls.station[first + 1]) >> np.uint64(36)
    return np.asarray(way.astype(np.int64) << 34 | calls.departure[first])


def phases_for(calls: Calls) -> int:
    """Into how many steps the usual headway is cut."""
    headway = np.median(np.diff(np.sort(_starts(calls))))
    return int(np.clip(np.ceil(headway / _PHASE), 2, limits.TIMES_LEFT_BEHIND))
