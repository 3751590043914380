"""Disruptions that the taps show, and the train records do not (docs/inputs.md, Disruptions).

Full trains make riders late too, but they keep bringing riders out. A line that has stopped brings
out hardly any, and that needs no other day to be seen.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import HOUR
from distpc.data.gaps import HELD, LOST, UNTRACKED, Gap, Gaps
from distpc.data.schedule import Calls, Schedule
from distpc.read.riders.line_exits import STEP, LineExits, by_step
from distpc.read.trains.holds import SHORTEST_HOLD
from distpc.read.trains.recurring import without_recurring

_HARDLY_ANY = 0.5  # as a share of the riders who should have come out
_ENOUGH_RIDERS = 10  # who did not; chance does not keep so many in
_AROUND = 3 * HOUR // STEP  # steps, in which a line's usual flow is seen
_TRAINS_DUE = 2  # at each station. Between two trains nobody comes out anyway


def disruptions_in_taps(exits: LineExits, schedule: Schedule) -> list[Gap]:
    """Standstills that the trains on record do not explain, and gaps that were suspensions."""
    gaps = schedule.gaps.by_line()
    found = [gap._replace(kind=UNTRACKED) for gap in gaps.each(LOST) if _lacks_riders(gap, exits)]
    known = gaps.each(HELD) + found
    if not (stops := [stop for stop in _standstills(exits) if not _is_in(stop, known)]):
        return found
    calls = schedule.around(exits.days)
    due, times = _trains_due(calls, exits, len(schedule.lines)), exits.step_starts
    lost = gaps.each(LOST)
    unexplained = [
        stop
        for stop in stops
        if _is_in(stop, lost)
        or due[stop.line, slice(*np.searchsorted(times, stop[1:3]))].sum() >= _TRAINS_DUE
    ]
    merged = Gaps.of(unexplained).each()
    return Gaps.of(found + without_recurring(merged, merged, calls, schedule.clock)).each()


def _standstills(exits: LineExits) -> Iterator[Gap]:
    """Where riders fall overdue and hardly any come out, in one direction or in both together."""
    times = exits.step_starts
    for line, (came_out, overdue) in enumerate(zip(exits.came_out, exits.overdue, strict=True)):
        for way in ([0], [1], [0, 1]):
            for first, last in _shortfalls(came_out[way].sum(axis=0), overdue[way].sum(axis=0)):
                if (last + 1 - first) * STEP >= SHORTEST_HOLD:
                    yield Gap(line, int(times[first]), int(times[last]) + STEP, kind=UNTRACKED)


def _shortfalls(came_out: IntArray, overdue: IntArray) -> Iterator[tuple[int, int]]:
    """The first and last step of each spell in which too few came out, by a cumulative sum."""
    # A crowd from a stadium is overdue all at once, and no line could bring it out so fast.
    usual = pd.Series(came_out).rolling(_AROUND, 1, center=True).mean().to_numpy()
    balance = np.cumsum(np.ceil(np.minimum(overdue, usual)) - came_out / _HARDLY_ANY)
    short = np.append(balance - np.minimum.accumulate(np.minimum(balance, 0)), 0)
    edges = np.flatnonzero(np.diff(short > 0, prepend=False))
    worst = np.maximum.reduceat(short, edges)[::2] if len(edges) else edges
    for first, end in edges.reshape(-1, 2)[worst >= _ENOUGH_RIDERS].tolist():
        yield first, end - 1 - int(short[first:end][::-1].argmax())


def _lacks_riders(gap: Gap, exits: LineExits) -> bool:
    """Whether the line's riders are missing along with its trains, while other lines have theirs.
    Where only the records were lost, they travel as ever."""
    during = slice(*np.searchsorted(exits.step_starts, [gap.start, gap.end]))
    inside = exits.came_out[:, :, during].sum(axis=(1, 2))
    outside = exits.totals - inside
    own, others = inside[gap.line], inside.sum() - inside[gap.line]
    expected = others * outside[gap.line] / max(outside.sum() - outside[gap.line], 1)
    return bool(expected - own / _HARDLY_ANY >= _ENOUGH_RIDERS)


def _is_in(stop: Gap, gaps: Sequence[Gap]) -> bool:
    return any(
        gap.line == stop.line and gap.start < stop.end and stop.start < gap.cleared for gap in gaps
    )


def _trains_due(calls: Calls, exits: LineExits, lines: int) -> FloatArray:
    """By line and step: the trains on record at a typical platform."""
    served = pd.unique(calls.line.astype(np.int64) << 16 | calls.station)
    platforms = 2 * np.maximum(np.bincount(served >> 16, minlength=lines), 1)
    return np.asarray(by_step(calls.line, calls.arrival, exits.days, lines) / platforms[:, None])
