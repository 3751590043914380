"""Which day of a scenario's timetable stands for each of the run's (docs/forecasts.md,
Timetables)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.config import Period
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import DAY, Clock, date_of, day_number, service_day
from distpc.core.errors import ConfigError, Notice
from distpc.core.text import listing
from distpc.data.schedule import Schedule

_UNUSUAL = 0.1  # more or fewer trains than on like days, as a share
_ENOUGH_PEERS = 3  # days, among which one can be the odd one
_WEEKS_SEARCHED = 5


class LikeDays(NamedTuple):
    days: IntArray  # service days, ascending
    like: IntArray  # the one that stands for each

    def moved(self, local: IntArray) -> IntArray:
        """Times on the wall clock, each on its like day."""
        if (self.days == self.like).all():
            return local
        at = np.searchsorted(self.days, service_day(local))
        return np.asarray(local + (self.like - self.days).take(at, mode="clip") * DAY)

    def others(self, days: IntArray) -> IntArray:
        """The like days of some days, or none if those are the same."""
        like = np.unique(self.like[np.isin(self.days, days)])
        return like[:0] if np.array_equal(like, days) else like

    def inverse(self) -> "LikeDays":
        """From each like day to the nearest of the days that it stands for."""
        order = np.argsort(np.abs(self.like - self.days), kind="stable")
        like, first = np.unique(self.like[order], return_index=True)
        return LikeDays(like, self.days[order][first])


def like_days(
    days: IntArray,
    ridden: IntArray,
    old: Schedule,
    new: Schedule,
    period: Period,
    notices: list[Notice],
) -> LikeDays:
    """Each of the `days` itself if it is served, and else a day whole weeks away. Notices are only
    about the `ridden` ones."""
    if not len(runs := new.runs_by_day()):
        return LikeDays(days, days)
    offered = _offered(days, runs.index.to_numpy(), period)
    is_moved = bool(period.start) or not np.isin(ridden, offered).any()
    wanted = days - is_moved * ((ridden[0] - offered[0]) // 7 * 7)
    if is_moved:
        offered = offered[offered < max(wanted[-1] + 7, offered[0] + 7 * _WEEKS_SEARCHED)]
    level, were = _levels(runs[offered], offered, new.clock), old.runs_by_day()
    like, passed_over = wanted.copy(), []
    for number, own_level in enumerate(_levels(were, days, old.clock)):
        day, aim = days[number], wanted[number]
        if not is_moved and aim in offered:
            continue
        # A holiday would pass for a cut in service. But the dates that the user names are meant.
        is_odd = np.minimum(np.abs(level - 1), np.abs(level - own_level)) > _UNUSUAL
        is_odd &= not period.start
        other_type = new.clock.is_weekend(offered) != old.clock.is_weekend(np.array(day))
        ranks = np.abs(offered - aim), (offered - aim) % 7 > 0, is_odd, other_type
        like[number] = offered[np.lexsort(ranks)[0]]
        if day in ridden and like[number] != aim and aim in offered[is_odd]:
            passed_over.append(aim)
    differs = new.clock.is_weekend(like) != old.clock.is_weekend(days)
    missed = days[(differs if is_moved else like != days) & np.isin(days, ridden)]
    notices += _notices(missed.tolist(), passed_over)
    return LikeDays(days, like)


def _offered(days: IntArray, served: IntArray, period: Period) -> IntArray:
    first, last = (day and day_number(day) for day in (period.start, period.end))
    offered = served[(served >= (first or served[0])) & (served <= (last or served[-1]))]
    # A run's day may be excluded in part. Any other that is would be no like day.
    offered = offered[np.isin(offered, days) | (period.excluded_share(offered) == 0)]
    if not len(offered):
        raise ConfigError(
            f"data.period: the scenario has trains from {date_of(served[0])} to "
            f"{date_of(served[-1])}, and none in that period. Choose other dates."
        )
    return np.asarray(offered)


def _levels(runs: pd.Series, days: IntArray, clock: Clock) -> FloatArray:
    """Each day's trains over the median of its day of the week, or with few of those, of all
    weekdays. It is 1 where `runs` does not say."""
    served, levels = runs.index.to_numpy(int), np.ones(len(days))
    for number in np.flatnonzero(np.isin(days, served)):
        peers = served % 7 == (day := days[number]) % 7
        if peers.sum() < _ENOUGH_PEERS and not clock.is_weekend(day):
            peers = ~clock.is_weekend(served)
        levels[number] = runs[day] / runs[peers].quantile(0.5, "higher")
    return levels


def _notices(missed: list[int], passed_over: list[int]) -> list[Notice]:
    not_served = (
        f"The scenario has no trains for {listing(map(date_of, missed))}. Those days' trips meet "
        "the trains of the likest day that it has."
    )
    unusual = (
        f"The scenario's service on {listing(map(date_of, passed_over))} is unlike that of its "
        "other days, as on a holiday, so it is not used. To use it, set data.period.start."
    )
    found = [Notice("days_not_served", not_served)] if missed else []
    return found + ([Notice("unusual_days", unusual)] if passed_over else [])
