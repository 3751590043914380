"""Reading the tables of distances, operators, fares and counts, with each row checked."""

from dataclasses import replace

import numpy as np

from distpc.core.arrays import IntArray
from distpc.core.clock import DAY, DAY_STARTS
from distpc.core.errors import DataError
from distpc.data.given import Given
from distpc.data.schedule import Schedule
from distpc.read.given import DAYS, categories, coded, filled_rows, names_a_time, without_repeats
from distpc.read.tables.rows import Rows
from distpc.read.tables.table import Table

_LONGEST_LINK = 100  # km


def read_links(table: Table, schedule: Schedule, *, is_part: bool) -> Given:
    rows = filled_rows(table, schedule, is_part=is_part)
    frame = coded(rows, schedule, ["station", "towards"], ["line"]).assign(km=rows.numbers("km"))
    reason = f"must be above 0 and at most {_LONGEST_LINK}. Give it in km"
    rows.require(frame["km"].between(0, _LONGEST_LINK, "right").to_numpy(), "km", reason)
    given = without_repeats(frame, rows)
    given.require_unique(["line", "station", "towards"], "km")
    return given


def read_operators(table: Table, schedule: Schedule, *, is_part: bool) -> Given:
    rows = filled_rows(table, schedule, is_part=is_part)
    frame = coded(rows, schedule, [], ["line"]).assign(operator=categories(rows, "operator"))
    given = without_repeats(frame, rows)
    given.require_unique(["line"], "line")
    return given


def read_fares(table: Table, schedule: Schedule, *, is_part: bool) -> Given:
    rows = filled_rows(table, schedule, is_part=is_part)
    frame = coded(rows, schedule, ["origin", "destination"], []).assign(fare=rows.numbers("fare"))
    rows.require(frame["fare"].to_numpy() >= 0, "fare", "is below 0. Correct it")
    given = without_repeats(frame, rows)
    given.require_unique(["origin", "destination"], "fare")
    return given


def read_counts(table: Table, schedule: Schedule, *, is_part: bool) -> Given:
    """`start` and `end` are seconds from the midnight of `day`, which is -1 for a typical one."""
    rows = filled_rows(table, schedule, is_part=is_part)
    frame = coded(rows, schedule, ["station", "towards"], ["line"])
    frame["run"] = categories(rows, "run").astype(object)
    # Whole, or else 1.250 from a spreadsheet that marks thousands with points would pass.
    frame["riders"] = rows.whole_numbers("riders", 0, 10_000_000).astype(float)
    frame["days"] = rows.choice("days", DAYS)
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
