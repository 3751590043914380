"""Dates and spans of time, as `data.period.exclude` takes them."""

import datetime as dt
import re
from typing import Any, Self

from pydantic import model_validator

from distpc.config.section import Section
from distpc.core.clock import unambiguous_date

_MOMENT = re.compile(r"(.*?)(?:(?:^|[ T]+)(\d{1,2}):([0-5]\d)(?::([0-5]\d))?)?")
_FORMS = "2025-03-04, 2025-03-04 to 2025-03-06, or 2025-03-04 08:00 to 09:30"


class Span(Section):
    """On the city's clock. However it was written, it is kept as two moments."""

    start: dt.datetime
    """A date, or a date and a time."""
    end: dt.datetime
    """A date, which is included; a date and a time; or a time on the date of `start`."""

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, value: Any) -> Any:
        if isinstance(value, dict):
            if set(value) != {"start", "end"}:
                raise ValueError("give a span a `start` and an `end`, and nothing else")
            ends = [value["start"], value["end"]]
        elif isinstance(value, list | tuple):
            ends = list(value)
        else:
            ends = re.split(r"\s+to\s+", str(value))
        if len(ends) not in (1, 2):
            raise ValueError(f"a span has two ends. Write it as {_FORMS}")
        date, time = _parsed(ends[0], None)
        if len(ends) == 1:
            if time:  # midnight is no time: Python programs hold dates that way
                raise ValueError(f"{ends[0]} has no end. Write a span as {_FORMS}")
            return {"start": date, "end": date + dt.timedelta(days=1)}
        last, until = _parsed(ends[1], date)
        end = last + (dt.timedelta(days=1) if until is None else until)
        return {"start": date + (time or dt.timedelta()), "end": end}

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.end <= self.start:
            raise ValueError(f"the span from {self.start:%Y-%m-%d %H:%M} must end after it starts")
        return self


def _parsed(value: object, usual: dt.datetime | None) -> tuple[dt.datetime, dt.timedelta | None]:
    """A date's midnight, and any time after it. A time alone is on the `usual` date."""
    match = _MOMENT.fullmatch(" ".join(str(value).split()))
    assert match is not None
    text, hours, minutes, seconds = match.groups()
    date = unambiguous_date(text) if text or not hours else usual
    if date is None or int(hours or 0) >= 48:  # timetables write 01:00 as 25:00
        raise ValueError(
            f"{str(value)!r} is not a date, or a date and a time on the city's clock. Write it "
            f"year first and with no zone, as {_FORMS}"
        )
    time = dt.timedelta(hours=int(hours or 0), minutes=int(minutes or 0), seconds=int(seconds or 0))
    return dt.datetime(date.year, date.month, date.day), time if hours else None
