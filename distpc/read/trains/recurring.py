"""What a line does at the same time on most days is its usual service, however odd."""

from collections.abc import Sequence

import numpy as np

from distpc.core.arrays import IntArray
from distpc.core.clock import DAY, Clock, weekday
from distpc.data.gaps import Gap
from distpc.data.schedule import Calls


def without_recurring(
    gaps: Sequence[Gap], among: Sequence[Gap], calls: Calls, clock: Clock
) -> list[Gap]:
    """The gaps less those that recur on most of their line's days: of all, of their type, or of
    their weekday. A gap recurs on a day when one `among` those is at its time and half as long."""
    if not gaps:
        return []
    first = calls.run_starts[:-1]
    run_line, run_day = calls.line[first], clock.service_days(calls.departure[first])
    days_of = {line: np.unique(run_day[run_line == line]) for line in {gap.line for gap in gaps}}
    line, day, start, end = _in_their_days(among, clock)
    kept = []
    for gap, (_, own, since, until) in zip(gaps, _in_their_days(gaps, clock).T, strict=True):
        alike = (line == gap.line) & (start < until) & (end > since)
        days = days_of[gap.line]
        has_one = np.isin(days, day[alike & (2 * (end - start) >= until - since)])
        groups = days >= 0, clock.is_weekend(days) == clock.is_weekend(own)
        if not any(
            has_one[group].sum() > max(group.sum() / 2, 1)
            for group in (*groups, weekday(days) == weekday(own))
        ):
            kept.append(gap)
    return kept


def _in_their_days(gaps: Sequence[Gap], clock: Clock) -> IntArray:
    """The gaps' lines, service days, and times of day at which they start and end."""
    line, start, end = np.array(gaps)[:, :3].T
    day = clock.service_days(start)
    return np.array([line, day, clock.local(start) - day * DAY, clock.local(end) - day * DAY])
