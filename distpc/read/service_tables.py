"""Reading the tables of distances, operators, fares and counts, with each row checked."""

from dataclasses import replace

import numpy as np

from distpc.core.arrays import IntArray
from distpc.core.clock import DAY, DAY_STARTS
from distpc.core.errors import DataError
from distpc.data.given import Given
from distpc.data.schedule import Schedule
from distpc.data.stations import UNKNOWN
from distpc.read.given import DAYS, categories, coded, names_a_time, without_repeats
from distpc.read.tables.rows import Rows
from distpc.read.tables.table import Table

_LONGEST_LINK = 100  # km
_PLACES = ("line", "station", "towards", "origin", "destination")


def read_links(table: Table, schedule: Schedule, *, is_part: bool) -> Given:
    rows = _filled_rows(table, schedule, is_part=is_part)
    frame = coded(rows, schedule, ["station", "towards"], ["line"]).assign(km=rows.numbers("km"))
    reason = f"must be above 0 and at most {_LONGEST_LINK}. Give it in km"
    rows.require(frame["km"].between(0, _LONGEST_LINK, "right").to_numpy(), "km", reason)
    given = without_repeats(frame, rows)
    given.require_unique(["line", "station", "towards"], "km")
    return given


def read_operators(table: Table, schedule: Schedule, *, is_part: bool) -> Given:
    rows = _filled_rows(table, schedule, is_part=is_part)
    frame = coded(rows, schedule, [], ["line"]).assign(operator=categories(rows, "operator"))
    given = without_repeats(frame, rows)
    given.require_unique(["line"], "line")
    return given


def read_fares(table: Table, schedule: Schedule, *, is_part: bool) -> Given:
    rows = _filled_rows(table, schedule, is_part=is_part)
    frame = coded(rows, schedule, ["origin", "destination"], []).assign(fare=rows.numbers("fare"))
    rows.require(frame["fare"].to_numpy() >= 0, "fare", "is below 0. Correct it")
    given = without_repeats(frame, rows)
    given.require_unique(["origin", "destination"], "fare")
    return given


def read_counts(table: Table, schedule: Schedule, *, is_part: bool) -> Given:
    """`start` and `end` are seconds from the midnight of `day`, which is -1 for a typical one."""
    rows = _filled_rows(table, schedule, is_part=is_part)
    frame = coded(rows, schedule, ["station", "towards"], ["line"])
    frame["run"] = categories(rows, "run").astype(object)
    frame["riders"], frame["days"] = rows.numbers("riders"), rows.choice("days", DAYS)
    rows.require(frame["riders"].to_numpy() >= 0, "riders", "is below 0. Correct it")
    is_placed = rows.filled("towards") | rows.filled("run")
    rows.require(is_placed, "station", "needs the next stop as `towards`, or a `run`. Add one")
    for name, other in (("start", "end"), ("end", "start")):
        is_whole = rows.filled(name) | ~rows.filled(other) | rows.filled("run")
        rows.require(is_whole, name, f"is not allowed beside a `{other}`. Fill it in")
    if not ("run" in rows or "start" in rows):
        for name in filter(names_a_time, table.other_columns):
            raise DataError(
                f"{table.name}: column {name!r} would not be read, and each count would be taken "
                "for a whole day's. Give `start` and `end`, or take it out."
            )
    return Given(frame.assign(**_span(rows)), rows)


def _span(rows: Rows) -> dict[str, IntArray]:
    own = {name: column for name, column in rows.columns.items() if name != "date"}
    day, local = rows.days("date"), dict[str, IntArray]()
    for name, default in (("start", DAY_STARTS), ("end", DAY + DAY_STARTS)):
        times = replace(rows, columns=own).times(name)
        seconds = np.where(times.present, times.seconds, default)
        if times.dated:
            wall = rows.style.clock.local(seconds)
            day = np.where(times.present & (name == "start"), wall // DAY, day)
            seconds = np.where(times.present, wall - day * DAY, default)
        elif name == "end":  # as in 23:00 to 01:00
            seconds += DAY * (seconds < local["start"])
        local[name] = seconds
    is_span = (local["end"] > local["start"]) | rows.filled("run")
    rows.require(is_span, "end", "is not after the `start`. Correct it")
    return {"day": day, **local}


def _filled_rows(table: Table, schedule: Schedule, *, is_part: bool) -> Rows:
    """If the schedule `is_part` of a network, the rows about the rest are left out."""
    rows = table.rows()
    rows.require_filled(*table.schema.required)
    for name in _PLACES if is_part else ():
        known, labels = schedule.lines if name == "line" else schedule.stations, rows.labels(name)
        rows = rows.where(labels.through([known.code(own) for own in labels.names]) != UNKNOWN)
    if not len(rows):
        raise DataError(
            f"{table.name} has no rows about these lines. Fill it in, or leave "
            f"`{table.schema.name}` out."
        )
    return rows
