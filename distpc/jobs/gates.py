"""Quality gates, which fail the job before it can publish a model that must not be used."""

from collections.abc import Iterable

import numpy as np

from distpc.config import Config
from distpc.config.periods import days_of
from distpc.core.clock import LEAST_DAY, date_of, day_number
from distpc.core.errors import FAILING, DataError, Notice
from distpc.core.text import listing
from distpc.data.tally import WHY_LOST, Tally
from distpc.results.cautions import of_trips


def pass_gates(config: Config, tally: Tally) -> None:
    if failures := [*_share_used(config, tally), *_every_day(config, tally)]:
        raise DataError(" ".join([*failures, "Nothing was published."]))
    require_sound(config, of_trips(tally, []))


def require_sound(config: Config, notices: Iterable[Notice]) -> None:
    """Raise at a warning after which no estimate holds, unless the config accepts it."""
    for notice in notices:
        if notice.code in FAILING.difference(config.quality.accept):
            raise DataError(
                f"{notice.message} To have the estimates all the same, set quality.accept: "
                f"[{notice.code}]."
            )


def _share_used(config: Config, tally: Tally) -> list[str]:
    share, least = tally.sound / max(tally.wanted, 1), config.quality.least_share_used
    if share >= least:
        return []
    reason, count = tally.faults.most_common(1)[0]
    return [
        f"quality.least_share_used is {least:.1%}, but only {share:.1%} of the trips could be "
        f"used: {count:,} could not, because {WHY_LOST[reason]}. "
        "`distpc check` says more."
    ]


def _every_day(config: Config, tally: Tally) -> list[str]:
    if not (config.quality.every_day and tally.used_by_day):
        return []
    counts = {date_of(int(day)): trips for day, trips in tally.used_by_day.items()}
    period, least = config.data.period, LEAST_DAY * max(counts.values())
    days = days_of(period.start or min(counts), period.end or max(counts), config.data)
    if period.days == "weekdays":
        days = [day for day in days if day not in config.data.holidays]
    days = [day for day in days if not period.excluded_share(np.array(day_number(day)))]
    if not (missing := [day for day in days if counts.get(day, 0) < least]):
        return []
    return [
        f"quality.every_day is set, but {len(missing)} of {len(days)} days have hardly a usable "
        f"trip: {listing(missing, 8)}. Check that their taps and trains have arrived."
    ]
