"""The `data` section: where the tables are, and which of their rows count."""

import typing
import zoneinfo
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PositiveInt,
    field_validator,
    model_validator,
)

from distpc.config.section import AnyCase, Date, Names, Section, as_list
from distpc.config.spans import Span
from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.clock import DAY, WEEK, Clock, day_number, minute_of_day

RIVALS = (
    ("trips", "taps", "choices"),
    ("trains", "gtfs", "lines", "choices"),
)  # a run takes one of each
TRAIN_TABLES = ("trains", "gtfs", "lines", "runs", "added_runs", "learnt_trains")
SERVICE_TABLES = ("timetable", "links", "operators", "fares", "counts")  # no estimate rests on them
# The zones of cities that have a metro and another weekend than Saturday and Sunday.
_FRIDAY_AND_SATURDAY = (
    *("Africa/Algiers", "Africa/Cairo", "Asia/Dhaka"),
    *("Asia/Jerusalem", "Asia/Qatar", "Asia/Riyadh"),
)
_WEEKENDS = dict.fromkeys(_FRIDAY_AND_SATURDAY, WEEK[4:6]) | {"Asia/Tehran": WEEK[4:5]}


def is_frame(value: object) -> bool:
    """Whether it is a pandas or Dask DataFrame."""
    return hasattr(value, "columns") and hasattr(value, "dtypes")


class Source(Section):
    """Where a table is, and how to read it."""

    path: Names = []
    """A file, a folder or a glob, or a list of them. In Python, also a pandas or Dask DataFrame."""
    frame: Any = Field(default=None, exclude=True, repr=False)
    """The DataFrame, if `path` was given one."""
    columns: dict[str, Names] = {}
    """Your names for the columns, as `ours: theirs`. A list of yours is joined, as a date and a
    time."""
    values: dict[str, dict[str, Names]] = {}
    """Your spellings of a column's values, as `{kind: {in: ENTRY}}`."""
    encoding: str | None = None
    """Such as `utf-8` or `gbk`. Detected if left out."""
    separator: str | None = None
    """One character, or `tab`. Detected if left out."""
    sheets: Names = []
    """Of a workbook, the sheets to read. If left out, all that have the table's columns."""
    time_format: str | None = None
    """Such as `%d/%m/%Y %H:%M:%S`, for times that could be read in two ways."""

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, value: Any) -> Any:
        value = value if isinstance(value, dict) else {"path": value}
        if is_frame(value.get("path")):
            return {**value, "path": [], "frame": value["path"]}
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            "a".encode(name)
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding such as utf-8 or gbk") from None
        return name

    @field_validator("separator")
    @classmethod
    def _one_character(cls, text: str) -> str:
        text = "\t" if text.lower() in ("tab", "\\t") else text
        if len(text.encode()) != 1 or text in '"\r\n':
            raise ValueError("give one ASCII character, or `tab`")
        return text

    @model_validator(mode="after")
    def _has_content(self) -> Self:
        if not self.path and self.frame is None:
            raise ValueError("`path` is missing")
        return self


class Feed(Source):
    """A GTFS feed. With neither key, its rail routes."""

    routes: Names = []
    """The routes to read. With neither this nor `route_types`, the rail routes."""
    apart: list[tuple[str, str]] = []
    """Pairs of stops that are not one station, though they are near and alike in name."""
    route_types: Annotated[list[int], BeforeValidator(as_list)] = []
    """The GTFS route types to read."""


class Period(Section):
    dates: Annotated[Literal["last_month", "last_week"] | None, AnyCase] = None
    """`last_month` or `last_week`, in place of `start` and `end`. For short: `period:
    last_month`."""
    start: Date | None = None
    """The first date of tap-in to use."""
    end: Date | None = None
    """The last date of tap-in to use."""
    hours: tuple[str, str] | None = None
    """The times of tap-in to estimate on, such as `["17:30", "19:30"]`."""
    days: Annotated[Literal["all", "weekdays", "weekends"], AnyCase] = "all"
    """`all`, `weekdays` or `weekends`."""
    exclude: Annotated[list[Span], BeforeValidator(as_list)] = []
    """Dates, or spans of time, that no stage uses, such as `[2025-03-04, 2025-03-10 08:00 to
    09:30]`."""

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, value: Any) -> Any:
        return {"dates": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.dates and (self.start or self.end):
            raise ValueError(f"give {self.dates}, or `start` and `end`, not both")
        if self.start and self.end and self.end < self.start:
            raise ValueError("`end` is before `start`")
        for text in self.hours or ():
            minute_of_day(text)
        return self

    @property
    def excluded(self) -> IntArray:
        """The start and end of each excluded span, in seconds on the wall clock."""
        ends = [(span.start, span.end) for span in self.exclude]
        return np.array(ends, "datetime64[s]").astype(np.int64).reshape(-1, 2)

    def excludes(self, local: IntArray) -> BoolArray:
        """Whether each time on the wall clock is in an excluded span."""
        begun, over = (np.searchsorted(np.sort(own), local, "right") for own in self.excluded.T)
        return np.asarray(begun > over)

    def excluded_share(self, days: IntArray) -> FloatArray:
        """How much of each date is excluded."""
        minutes = np.add.outer(np.asarray(days, np.int64) * DAY, np.arange(0, DAY, 60))
        return np.asarray(self.excludes(minutes).mean(axis=-1))


class Select(Section):
    origins: Names = []
    """Estimate only on trips from these stations."""
    destinations: Names = []
    """Estimate only on trips to these stations."""
    lines: Names = []
    """Read only these lines of `trains`."""
    cards: PositiveInt | None = None
    """Estimate on a random sample of this many cards."""


class Data(Section):
    trips: Source | None = None
    """One row a trip: card, origin, destination, tap-in and tap-out."""
    taps: Source | None = None
    """One row a tap, in place of `trips`."""
    trains: Source | None = None
    """One row for each call of a train at a station: AVL, or a timetable."""
    runs: Source | None = None
    """Each run's line, if `trains` lacks it, as in TIDES."""
    added_runs: Source | None = None
    """Runs that `trains` lacks, as an earlier run found them."""
    gtfs: Feed | None = None
    """One or more GTFS feeds, in place of `trains`."""
    lines: Source | None = None
    """Each line's stations in order, in place of `trains`."""
    learnt_trains: Source | None = None
    """The trains that an earlier run laid on `lines`, or on a feed of frequencies."""
    timetable: Feed | None = None
    """The plan, as a table of trains or a feed, beside the trains as they ran. Excess time is
    measured against it."""
    stations: Source | None = None
    """Other names of stations, and their coordinates."""
    walks: Source | None = None
    """Known walks, in seconds or metres."""
    stairs: Source | None = None
    """Known queues at the stairs, by the way that a train comes in and by window."""
    left_behind: Source | None = None
    """Known chances of being left behind, by platform and window."""
    left_behind_by_departure: Source | None = None
    """The same for single departures. It needs `left_behind` too."""
    delays: Source | None = None
    """Known delays of single calls."""
    capacity: Source | None = None
    """The riders that a train of each line holds."""
    paths: Source | None = None
    """Your own paths, in place of those that distpc would find."""
    path_attributes: Source | None = None
    """Your own attributes of paths, such as fares, or values that replace the built-in ones."""
    links: Source | None = None
    """The km between stations. If left out, from a feed's distances or the coordinates."""
    operators: Source | None = None
    """Who runs each line, for clearing."""
    fares: Source | None = None
    """The fare between each pair of stations, unless the trips have a `fare` column."""
    counts: Source | None = None
    """Riders who were counted on a link, to set beside the estimates."""
    passengers: Source | None = None
    """Columns that describe cards, for class membership and products."""
    choices: Source | None = None
    """Alternatives with their weights and attributes, in place of trips and trains."""
    period: Period = Period()
    """Which dates and times count."""
    select: Select = Select()
    """Which stations, lines and cards count."""
    join_within: Annotated[float, Field(ge=0, le=60)] = 0
    """Minutes within which a re-entry continues a trip, for `taps`."""
    join_renamed: bool = True
    """Take two names for one station if the trains stop calling at one when they start at the
    other."""
    as_in_format_1: bool = False
    """Join a feed's stops, and keep TIDES's runs, as a run of format 1 did. Set for you when such a
    run's config.fitted.yaml is read, since its tables name those stations."""
    weekend: Names | None = None
    """The days of the weekend, such as `[friday, saturday]`. If left out, those of the country
    that `timezone` is in, or else Saturday and Sunday."""
    holidays: Annotated[list[Date], BeforeValidator(as_list)] = []
    """Dates that count as weekend days."""
    share_of_riders: Annotated[float, Field(gt=0, le=1)] = 1
    """If the trips are a random sample of all: its share. Loads are scaled up by it."""
    timezone: str | None = None
    """The city's zone, such as `Asia/Hong_Kong`."""
    storage_options: dict[str, Any] = Field(default={}, exclude=True, repr=False)
    """Passed to fsspec, and never written to an output."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        zones = {zone.lower(): zone for zone in zoneinfo.available_timezones()}
        if name.lower() not in zones:
            raise ValueError(f"{name!r} is not a time zone such as Asia/Hong_Kong")
        return zones[name.lower()]

    @field_validator("weekend")
    @classmethod
    def _known_days(cls, names: list[str]) -> list[str]:
        typed = [name.strip().lower() for name in names]
        days = [day for day in WEEK if day in typed or day[:3] in typed]
        if len(days) < len(set(typed)):
            raise ValueError("give days of the week in English, such as [friday, saturday]")
        return days

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        for rivals in RIVALS:
            if len(given := [name for name in rivals if getattr(self, name)]) > 1:
                raise ValueError(f"give `{given[0]}` or `{given[1]}`, not both")
        if self.timetable and not self.has_trains:
            raise ValueError(
                "`timetable` is the plan beside the trains as they ran. If you have only the "
                "plan, give it as `trains` or `gtfs` too"
            )
        if self.left_behind_by_departure and not self.left_behind:
            raise ValueError(
                "`left_behind_by_departure` needs `left_behind` too, from which denied_wait is "
                "worked out. Give both, or neither"
            )
        return self

    @property
    def clock(self) -> Clock:
        weekend: tuple[str, ...] = _WEEKENDS.get(self.timezone or "", WEEK[5:])
        weekend = weekend if self.weekend is None else tuple(self.weekend)
        holidays = tuple(map(day_number, self.holidays))
        return Clock(self.timezone, holidays, weekend=tuple(map(WEEK.index, weekend)))

    @property
    def has_trains(self) -> bool:
        return bool(self.trains or self.gtfs or self.lines)

    @property
    def reads_some_lines(self) -> bool:
        """If so, a trip at an unknown station may be another line's, and no fault."""
        feed = self.gtfs
        return bool(self.select.lines or (feed and (feed.routes or feed.route_types)))

    @property
    def wants_trip_fares(self) -> bool:
        """A column called `fare` may hold anything, so it is only read for clearing."""
        if self.fares or not self.trips:
            return False
        return bool(self.operators or self.links or "fare" in self.trips.columns)

    def sources(self) -> dict[str, Source]:
        return {name: value for name, value in self if isinstance(value, Source)}


TABLES = [
    n for n, f in Data.model_fields.items() if {Source, Feed} & set(typing.get_args(f.annotation))
]
