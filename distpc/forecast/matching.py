"""How a scenario's timetable lines up with the run's: on which days, and at which stations."""

import numpy as np

from distpc.config import Period
from distpc.core.arrays import IntArray
from distpc.core.clock import date_of, day_number
from distpc.core.errors import ConfigError, DataError, Notice
from distpc.core.text import listing
from distpc.data.schedule import Schedule
from distpc.data.stations import Directory
from distpc.forecast.choice_sets import recoding


def matching_days(
    days: IntArray, schedule: Schedule, period: Period, notices: list[Notice]
) -> IntArray:
    """The run's own days if they are served, and else the like days whole weeks away."""
    if (served := schedule.days()) is None:
        return days
    first, last = (day and day_number(day) for day in (period.start, period.end))
    offered = served[(served >= (first or served[0])) & (served <= (last or served[-1]))]
    # A run's day may be excluded in part. Any other that is would be no like day.
    offered = offered[np.isin(offered, days) | (period.excluded_share(offered) == 0)]
    if not len(offered):
        raise ConfigError(
            f"data.period: the scenario has trains from {date_of(served[0])} to "
            f"{date_of(served[-1])}, and none in that period. Choose other dates."
        )
    if not first and np.isin(days, offered).any():
        found, missed = days, np.setdiff1d(days, offered)
    else:
        found = np.intersect1d(days - (days[0] - offered[0]) // 7 * 7, offered)
        for weekday in np.setdiff1d(days % 7, found % 7):
            found = np.union1d(found, offered[offered % 7 == weekday][:1])
        kinds = [schedule.clock.is_weekend(some) for some in (days, found, offered)]
        for kind in np.setdiff1d(kinds[0], kinds[1]):
            found = np.union1d(found, offered[kinds[2] == kind][:1])
        missed = days[~np.isin(kinds[0], kinds[2])]
    if len(missed):
        message = (
            f"The scenario has no trains for {listing(map(date_of, missed))}. Those days' trips "
            "are assigned as on other days, and not counted as left without a path."
        )
        notices.append(Notice("days_not_served", message))
    return found if len(found) else offered[:7]


def match_stations(old: Directory, new: Directory, notices: list[Notice]) -> Directory:
    """The new stations, spelled as in the run, since before and after are joined by name.

    A renamed one would pass for one that has closed.
    """
    code, remedy = recoding(old, new), "If they were renamed, match them in data.stations."
    if (code < 0).all():
        raise DataError(
            f"The scenario's trains call at none of the run's stations: {listing(new.names)} "
            f"against {listing(old.names)}. {remedy}"
        )
    for joined in np.flatnonzero(np.bincount(code[code >= 0]) > 1)[:1]:
        raise DataError(
            f"The scenario makes one station of {listing(old.text(np.flatnonzero(code == joined)))}"
            ", which the run keeps apart. Give a new passage as a line of frequent trains, or join "
            "them in the run's config and run it again."
        )
    if len(gone := np.flatnonzero(code < 0)):
        added = new.text(np.setdiff1d(np.arange(len(new)), code))
        message = (
            f"The scenario's trains do not call at {listing(old.text(gone))}, so trips there have "
            f"no path. New stations: {listing(added)}. {remedy}"
        )
        notices.append(Notice("stations_gone", message))
    spelling = dict(zip(code.tolist(), old.names, strict=True))
    names = [spelling.get(number, name) for number, name in enumerate(new.names)]
    return Directory(new.noun, names, new.aliases | {n: new.code(n) for n in new.names})
