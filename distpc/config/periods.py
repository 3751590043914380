"""Periods that move with the calendar, and locations that are named after them."""

import datetime as dt
import re
import zoneinfo
from pathlib import Path

import numpy as np

from distpc.config import Config, Data, Period
from distpc.core.clock import DAY_TYPES, date_of, day_number, unambiguous_date
from distpc.core.errors import ConfigError
from distpc.core.text import without_credentials

_PLACEHOLDER = re.compile(r"\{([a-z_]+)(?::([^{}]*))?\}")
_DAY = dt.timedelta(days=1)


def dated(config: Config, as_of: dt.date | str | None = None) -> Config:
    """The config as it stands on a day, by default today: with plain dates, and no placeholders."""
    data, period = config.data, config.data.period
    if period.dates:
        start, end = _last(period.dates, _today(as_of, data.timezone))
        period = period.model_copy(update={"dates": None, "start": start, "end": end})
    elif as_of:
        raise ConfigError("--as-of only moves `data.period: last_month` or `last_week`. Set one.")
    if period.start and period.end and not _not_excluded(period.start, period.end, period):
        raise ConfigError(
            f"data.period.exclude leaves nothing of the period from {period.start} to "
            f"{period.end}. Exclude less."
        )
    sources = {}
    for name, source in data.sources().items():
        paths = [path for template in source.path for path in _each_day(template, period, data)]
        sources[name] = source.model_copy(update={"path": paths})
    return config.model_copy(update={"data": data.model_copy(update=sources | {"period": period})})


def has_placeholders(location: str | Path) -> bool:
    return bool(_PLACEHOLDER.search(str(location))) and not Path(location).exists()


def filled(location: str | Path, period: Period, day: dt.date | None = None) -> str:
    """A location with its {start}, {end} and {previous} filled in, each in an optional format."""
    if not has_placeholders(location):
        return str(location)
    start, end, shown = period.start, period.end, without_credentials(str(location))
    if not (start and end):
        raise ConfigError(
            f"{shown} has a date placeholder. Set data.period to last_month, to last_week, or to "
            "a start and an end."
        )
    is_month = start.day == 1 and (end + _DAY).day == 1 and (end - start).days < 31
    previous = (start - _DAY).replace(day=1) if is_month else start - (end - start) - _DAY
    dates = {"start": start, "end": end, "previous": previous} | ({"day": day} if day else {})

    def fill(match: re.Match[str]) -> str:
        if match[1] not in dates:
            raise ConfigError(
                f"{shown}: {{{match[1]}}} is no placeholder here. Use {{start}}, {{end}}, "
                "{previous} or, for inputs, {day}; a format may follow, as in {start:%Y-%m}."
            )
        return format(dates[match[1]], match[2] or "")

    return _PLACEHOLDER.sub(fill, str(location))


def days_of(start: dt.date, end: dt.date, data: Data) -> list[dt.date]:
    """The days of the week that `data.period.days` asks for, less the excluded dates."""
    days, weekend = map(date_of, _not_excluded(start, end, data.period)), data.clock.weekend
    return [day for day in days if data.period.days in ("all", DAY_TYPES[day.weekday() in weekend])]


def _not_excluded(start: dt.date, end: dt.date, period: Period) -> list[int]:
    days = np.arange(day_number(start), day_number(end) + 1)
    return list(days[period.excluded_share(days) < 1].tolist())


def _each_day(template: str, period: Period, data: Data) -> list[str]:
    days = days_of(period.start, period.end, data) if period.start and period.end else []
    paths = [filled(template, period, day) for day in days] or [filled(template, period)]
    return list(dict.fromkeys(paths))


def _today(as_of: dt.date | str | None, zone: str | None) -> dt.date:
    if as_of is None:
        return dt.datetime.now(zoneinfo.ZoneInfo(zone) if zone else None).date()
    if not (date := unambiguous_date(str(as_of))):
        raise ConfigError(f"--as-of: {as_of!r} is not a date. Write it year first, as 2025-04-02.")
    return date


def _last(span: str, today: dt.date) -> tuple[dt.date, dt.date]:
    """The last whole calendar month, or week from Monday to Sunday."""
    if span == "last_month":
        end = today.replace(day=1) - _DAY
        return end.replace(day=1), end
    end = today - today.isoweekday() * _DAY
    return end - 6 * _DAY, end
