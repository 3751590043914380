"""Time: the city's clock, windows of the day, and the reading of dates and times of day.

An *instant* is whole seconds since 1970: in UTC when the config names a time zone, else on the wall
clock. A *day minute* is a minute of a weekday (0 to 1439) or of a weekend day (1440 to 2879).
"""

import calendar
import datetime as dt
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from distpc.core.arrays import BoolArray, IntArray, divided, in_blocks

HOUR, DAY = 3600, 86_400
MINUTES, HALF_HOUR = 1_440, 30  # in a day, and in minutes
DAY_STARTS = 3 * 3600  # a train or a trip before 03:00 belongs to the evening before
DAY_TYPES = ("weekdays", "weekends")
WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# Of the busiest day's trips. Fewer are only the evening before's last riders, or a missing file.
LEAST_DAY = 0.05
_EPOCH = dt.date(1970, 1, 1)
Order = Literal["day", "month", "year"]  # which comes first in 03/04/2025
_MONTHS = {name.lower(): number for number, name in enumerate(calendar.month_abbr) if name}
YEARS = range(1970, 2100)


@dataclass(frozen=True)
class Clock:
    """Converts between instants and the city's wall clock."""

    zone: str | None = None
    holidays: tuple[int, ...] = ()  # day numbers, which count as weekend days
    wall: str | None = None  # with no `zone`: the one to which times with UTC offsets are moved
    weekend: tuple[int, ...] = (5, 6)  # see `weekday`

    def local(self, instants: IntArray) -> IntArray:
        if self.zone is None:
            return instants
        index = pd.DatetimeIndex(instants.astype("datetime64[s]"), tz="UTC")
        return np.asarray(index.tz_convert(self.zone).tz_localize(None).as_unit("s").asi8)

    def instants(self, local: IntArray, *, second_pass: bool = False) -> IntArray:
        """When clocks go back an hour passes twice; `second_pass` picks the later one."""
        if self.zone is None:
            return local
        zoned = pd.DatetimeIndex(local.astype("datetime64[s]")).tz_localize(
            self.zone,
            ambiguous=np.full(len(local), not second_pass),
            nonexistent=dt.timedelta(hours=1),
        )
        return np.asarray(zoned.as_unit("s").asi8)

    def service_start(self, days: IntArray) -> IntArray:
        """Noon less 12 hours, from which timetables count, also on a day when clocks change."""
        return self.instants(days.astype(np.int64) * DAY + DAY // 2) - DAY // 2

    def service_days(self, instants: IntArray) -> IntArray:
        return service_day(self.local(instants))

    def day_minutes(self, instants: IntArray) -> IntArray:
        days, minutes = np.divmod(np.arange(7 * MINUTES), MINUTES)
        of_week = (np.isin(weekday(days), self.weekend) * MINUTES + minutes).astype(np.int16)
        local = self.local(instants).ravel()
        day_minutes = in_blocks(lambda t: of_week.take(divided(t // 60, len(of_week))[1]), local)
        if self.holidays:
            day_minutes[np.isin(local // DAY, self.holidays) & (day_minutes < MINUTES)] += MINUTES
        return day_minutes.reshape(instants.shape)

    def is_weekend(self, days: IntArray) -> BoolArray:
        return np.asarray(np.isin(weekday(days), self.weekend) | np.isin(days, self.holidays))


@dataclass(frozen=True)
class Windows:
    """A division of the day, numbered through weekdays and then again through weekends."""

    edges: IntArray  # the minute at which each window starts; the first is 0

    @classmethod
    def every(cls, minutes: int, also_at: Iterable[int] = ()) -> "Windows":
        edges = {*range(0, MINUTES, minutes), *(int(edge) % MINUTES for edge in also_at)}
        return cls(np.array(sorted(edges)))

    def __len__(self) -> int:
        return 2 * len(self.edges)

    @property
    def first_day_minute(self) -> IntArray:
        return np.concatenate([self.edges, self.edges + MINUTES])

    @property
    def of_day_minute(self) -> IntArray:
        """The window of each day minute."""
        following = np.searchsorted(self.first_day_minute, np.arange(2 * MINUTES), side="right")
        return (following - 1).astype(np.int32)

    def covered(self, start: IntArray, end: IntArray, days: IntArray) -> BoolArray:
        """Which windows each span covers. `days` is a day type, or -1 for both.

        A span may run past midnight, as 23:00 to 01:00 or as 23:00 to 25:00.
        """
        day_type, minute = np.divmod(self.first_day_minute, MINUTES)
        length = (end - start - 1) % MINUTES + 1
        inside = (minute - start[:, None]) % MINUTES < length[:, None]
        return np.asarray(inside & ((days[:, None] < 0) | (days[:, None] == day_type)))

    def longest_first(
        self, start: IntArray, end: IntArray, days: IntArray
    ) -> tuple[IntArray, IntArray]:
        """Each span with each window that it covers. Written in this order, the value of a shorter
        span overrides that of a longer."""
        covered = self.covered(start, end, days)
        order = np.argsort(-covered.sum(axis=1), kind="stable")
        place, window = np.nonzero(covered[order])
        return order[place], window

    def table(self) -> pd.DataFrame:
        """The start, end and days of each window, as the input tables spell them."""
        ends = [*self.edges[1:], MINUTES]
        return pd.DataFrame(
            [
                (clock_text(start), clock_text(end), days)
                for days in DAY_TYPES
                for start, end in zip(self.edges, ends, strict=True)
            ],
            columns=["start", "end", "days"],
        )


@dataclass(frozen=True)
class Periods:
    """Named parts of the day, such as the peaks. The last runs on until the first starts again."""

    names: list[str]
    starts: list[int]  # minutes of the day, ascending

    def __len__(self) -> int:
        return len(self.names)

    @property
    def of_minute(self) -> IntArray:
        return (np.searchsorted(self.starts, np.arange(MINUTES), "right") - 1) % len(self)

    def of(self, local: IntArray) -> tuple[IntArray, IntArray]:
        """The service day and the period of each time on the wall clock."""
        return service_day(local), self.of_minute[local // 60 % MINUTES]


def service_day(local: IntArray) -> IntArray:
    """Of times on the wall clock."""
    return np.asarray((local - DAY_STARTS) // DAY)


def day_number(date: dt.date) -> int:
    return (date - _EPOCH).days


def date_of(day: int) -> dt.date:
    return _EPOCH + dt.timedelta(days=int(day))


def weekday(days: IntArray) -> IntArray:
    """Monday is 0."""
    return np.asarray((days + _EPOCH.weekday()) % 7)


def clock_text(minute: int) -> str:
    return f"{minute // 60:02}:{minute % 60:02}"


def minute_of_day(text: str) -> int:
    match = re.fullmatch(r"(\d{1,2}):([0-5]\d)(:00)?", text.strip())
    if not match:
        raise ValueError(f"{text!r} is not a time of day such as '17:30'")
    return int(match[1]) * 60 + int(match[2])


def unambiguous_date(text: str) -> dt.date | None:
    """The date that a text names, whether it is read day first or month first."""
    days = {day_named(text, "day"), day_named(text, "month")} - {None}
    return date_of(days.pop() or 0) if len(days) == 1 else None


def day_named(text: str, order: Order) -> int | None:
    """The day that a date's text names, or None."""
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    numbers = re.findall(r"\d{1,9}", text)
    named = [_MONTHS[w[:3]] for w in re.findall("[a-z]{3,}", text.lower()) if w[:3] in _MONTHS]
    if len(numbers) == 2 and len(named) == 1 and order != "year":
        numbers.insert(1, str(named[0]))
        order = "day"
    if len(numbers) != 3:
        return None
    if order == "year" and max(map(len, numbers)) > 2:
        return None
    if len(numbers[0]) == 4 or order == "year":
        year, month, day = map(int, numbers)
    elif order == "day" or "." in text:  # no country writes month.day.year
        day, month, year = map(int, numbers)
    else:
        month, day, year = map(int, numbers)
    year += 2000 * (year < 100)
    try:
        return day_number(dt.date(year, month, day)) if year in YEARS else None
    except ValueError:
        return None
