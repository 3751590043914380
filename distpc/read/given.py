"""Reading the optional tables, with each row checked."""

import re

import numpy as np
import pandas as pd

from distpc.core import limits
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import DAY, MINUTES
from distpc.core.errors import DataError
from distpc.core.text import fold
from distpc.data.given import CARD_GROUPS, DELAY_COLUMNS, USUAL_DAYS, WALK_KINDS, Given
from distpc.data.schedule import NO_BLOCK, Calls, Schedule
from distpc.data.stations import UNKNOWN
from distpc.read.tables.rows import Rows
from distpc.read.tables.table import Table

_LONGEST_DELAY = 3600
DAYS = {"weekdays": 0, "weekday": 0, "weekends": 1, "weekend": 1, "all": -1}
_PLACES = ("line", "station", "towards", "origin", "destination")


def read_walks(table: Table, schedule: Schedule) -> Given:
    rows = table.rows()
    rows.require_filled("station", "kind")
    frame = coded(rows, schedule, ["station", "towards", "from_towards"], ["line", "from_line"])
    frame["kind"] = rows.choice("kind", {kind: code for code, kind in enumerate(WALK_KINDS)})
    for name, most in (("metres", 5_000), ("median", 3_600), ("spread", 3)):
        values = frame[name] = rows.numbers(name)
        fits = np.isnan(values) | (values > 0) & (values <= most)
        rows.require(fits, name, f"must be above 0 and at most {most:,}. Correct it")
    one_of_them = rows.filled("metres") != rows.filled("median")
    rows.require(one_of_them, "kind", "needs either `metres` or `median` in its row, not both")
    given = without_repeats(frame, rows)
    given.require_unique(
        ["station", "kind", "line", "towards", "from_line", "from_towards"], "kind"
    )
    return given


def read_stairs(table: Table, schedule: Schedule) -> Given:
    rows = table.rows()
    rows.require_filled(*table.schema.required)
    frame = coded(rows, schedule, ["station", "from_station"], []).assign(**_spans(rows))
    seconds = frame["seconds"] = rows.numbers("seconds")
    reason = f"must be from 0 to {_LONGEST_DELAY:,}. Correct it"
    rows.require((seconds >= 0) & (seconds <= _LONGEST_DELAY), "seconds", reason)
    given = without_repeats(frame, rows)
    given.require_unique(["station", "from_station", "start", "end", "days"], "seconds")
    return given


def read_left_behind(table: Table, schedule: Schedule) -> Given:
    rows = table.rows()
    rows.require_filled(*table.schema.required)
    frame = coded(rows, schedule, ["station", "towards"], ["line"]).assign(**_spans(rows))
    frame["times"] = rows.whole_numbers("times", 0, limits.TIMES_LEFT_BEHIND)
    frame["probability"] = _probabilities(rows)
    given = without_repeats(frame, rows)
    cell = ["station", "line", "towards", "start", "end", "days"]
    given.require_unique([*cell, "times"], "times")
    total = given.frame.groupby(cell)["probability"].transform("sum").to_numpy()
    reason = "and the other probabilities of this platform and window do not sum to 1"
    given.rows.require(np.abs(total - 1) < 0.021, "probability", reason)
    given.frame["probability"] /= total  # the rest was rounding
    return given


def read_left_behind_by_departure(table: Table, schedule: Schedule) -> Given:
    rows = table.rows()
    rows.require_filled(*table.schema.required)
    frame = coded(rows, schedule, ["station", "towards"], ["line"])
    frame["departure"] = _instants(rows, "departure")
    frame["times"] = rows.whole_numbers("times", 0, limits.TIMES_LEFT_BEHIND - 1)
    frame["probability"] = _probabilities(rows)
    frame["card_group"], named = 0, rows.filled("card_group")  # 0 stands for every group
    groups = rows.where(named).whole_numbers("card_group", 1, CARD_GROUPS)
    frame.loc[named, "card_group"] = groups
    return Given(frame, rows)


def read_delays(table: Table, schedule: Schedule) -> Given:
    rows = table.rows()
    rows.require_filled(*table.schema.required)
    frame = coded(rows, schedule, ["station"], ["line"])
    frame["run"], frame["departure"] = categories(rows, "run"), _instants(rows, "departure")
    for name in reversed(DELAY_COLUMNS):
        seconds = rows.numbers(name)
        reason = f"is not within {_LONGEST_DELAY:,} seconds. Give it in seconds"
        rows.require(~(np.abs(seconds) > _LONGEST_DELAY), name, reason)
        frame[name] = np.where(np.isnan(seconds), frame.get("delay", 0), seconds.round())
        frame[name] = frame[name].astype(np.int16)
    given = without_repeats(frame, rows)
    given.require_unique(["line", "run", "station", "departure"], "delay")
    return given


def read_added_runs(table: Table, schedule: Schedule) -> Schedule:
    """The schedule with the table's runs."""
    if not schedule.dated:
        raise DataError(f"{table.name} can only add to trains that have dates. Leave it out.")
    rows = table.rows()
    rows.require_filled(*table.schema.required)
    return schedule.with_runs(*_runs(rows, schedule))


def read_learnt_trains(table: Table, schedule: Schedule, *, is_part: bool) -> Schedule:
    """The schedule with the table's runs in place of its own."""
    return schedule.with_only(*_runs(filled_rows(table, schedule, is_part=is_part), schedule))


def _runs(rows: Rows, schedule: Schedule) -> tuple[Calls, list[str]]:
    frame = coded(rows, schedule, ["station"], ["line"]).assign(
        run=categories(rows, "run"),
        arrival=_instants(rows, "arrival"),
        departure=_instants(rows, "departure"),
    )
    in_order = frame["arrival"] <= frame["departure"]
    rows.require(in_order.to_numpy(), "departure", "is before the arrival. Correct it")
    given = without_repeats(frame, rows)
    given.require_unique(["line", "run", "arrival"], "arrival")
    by_run = given.frame.groupby(["line", "run"], observed=True)["arrival"]
    reason = "has only this call. Add its others, or leave it out"
    given.rows.require(by_run.transform("size").to_numpy() > 1, "run", reason)
    reason = "lasts over a day. Give each run a name of its own"
    given.rows.require((by_run.transform(np.ptp) < DAY).to_numpy(), "run", reason)
    frame = given.frame.assign(number=by_run.ngroup().astype(np.int32)).sort_values(
        ["number", "arrival"]
    )
    columns = (
        frame[name].to_numpy() for name in ("number", "line", "station", "arrival", "departure")
    )
    calls = Calls._make([*columns, *np.ones((2, len(frame)), bool), np.full(len(frame), NO_BLOCK)])
    return calls, frame["run"].iloc[calls.run_starts[:-1]].tolist()


def read_capacity(table: Table, schedule: Schedule) -> Given:
    rows = table.rows()
    rows.require_filled(*table.schema.required)
    frame = coded(rows, schedule, [], ["line"]).assign(riders=rows.numbers("riders"))
    fits = frame["riders"].between(1, limits.TRAIN_CAPACITY).to_numpy()
    reason = f"must be from 1 to {limits.TRAIN_CAPACITY:,}: the riders that one train holds"
    rows.require(fits, "riders", reason)
    given = without_repeats(frame, rows)
    given.require_unique(["line"], "line")
    return given


def read_paths(table: Table, schedule: Schedule) -> Given:
    rows = table.rows()
    rows.require_filled(*table.schema.required)
    frame = coded(rows, schedule, ["origin", "destination", "board", "alight", "towards"], [])
    frame["path"] = categories(rows, "path")
    frame["line"] = categories(rows, "line")
    frame["leg"] = rows.whole_numbers("leg", 0, 1000)
    for name, default in (("least_stops", 1), ("most_stops", limits.STATIONS)):
        frame[name], named = np.int16(default), rows.filled(name)
        frame.loc[named, name] = (
            rows.where(named).whole_numbers(name, 1, limits.STATIONS).astype(np.int16)
        )
    given = without_repeats(frame, rows)
    given.require_unique(["origin", "destination", "path", "leg"], "leg")
    if frame.empty:
        raise DataError(f"{table.name} has no rows. Fill it in, or leave `paths` out.")
    return given


def read_path_attributes(table: Table, schedule: Schedule) -> Given:
    rows = table.rows()
    rows.require_filled(*table.schema.required)
    frame = coded(rows, schedule, ["origin", "destination"], []).assign(**_spans(rows))
    frame["path"] = categories(rows, "path")
    for name in rows.columns:
        if name not in frame:
            frame[name] = rows.numbers(name)
    given = without_repeats(frame, rows)
    given.require_unique(["origin", "destination", "path", "start", "end", "days"], "path")
    return given


def read_demand(table: Table, schedule: Schedule) -> Given:
    """A scenario's trips. Rows about the same trips add up, as for a model's several purposes."""
    rows = table.rows()
    rows.require_filled(*table.schema.required)
    for name in table.other_columns:
        if "start" not in rows and names_a_time(name):
            raise DataError(
                f"{table.name}: column {name!r} would not be read. Call it `start`, with times "
                "such as 07:30, or take it out to spread the trips over the day."
            )
    frame = coded(rows, schedule, ["origin", "destination"], []).assign(**_spans(rows))
    trips = frame["trips"] = rows.numbers("trips")
    reason = f"must be from 0 to {limits.TRIPS_A_DAY:,}: the trips of one day"
    rows.require((trips >= 0) & (trips <= limits.TRIPS_A_DAY), "trips", reason)
    if not len(frame):
        raise DataError(f"{table.name} has no rows. Fill it in, or leave `demand.trips` out.")
    start, is_open = frame["start"].to_numpy(), rows.filled("start") & ~rows.filled("end")
    starts = np.append(np.unique(start), 3 * MINUTES)
    following = np.minimum(starts[np.searchsorted(starts, start, "right")], start + 60)
    frame["end"] = np.where(is_open, following, frame["end"])
    frame["days"] = rows.choice("days", DAYS, empty=USUAL_DAYS)
    # A regional model's matrix has a diagonal, which no rider of a metro travels.
    return Given(frame, rows).where((frame["origin"] != frame["destination"]).to_numpy())


def names_a_time(column: str) -> bool:
    return bool(re.search("time|hour|period", fold(column)))


def coded(rows: Rows, schedule: Schedule, stations: list[str], lines: list[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {name: rows.codes(name, schedule.stations) for name in stations}
        | {name: rows.codes(name, schedule.lines) for name in lines}
    )


def _instants(rows: Rows, column: str) -> IntArray:
    times = rows.times(column)
    rows.require(~times.present | times.dated, column, "has no date. Add it")
    return times.seconds


def _probabilities(rows: Rows) -> FloatArray:
    values = rows.numbers("probability")
    rows.require((values >= 0) & (values <= 1), "probability", "is not from 0 to 1")
    return values


def categories(rows: Rows, name: str) -> pd.Categorical:
    labels = rows.labels(name)
    return pd.Categorical.from_codes(labels.codes, labels.names)


def _spans(rows: Rows) -> dict[str, IntArray]:
    """When each row applies: minutes of the day, and a day type or -1 for both."""
    spans: dict[str, IntArray] = {"days": rows.choice("days", DAYS).astype(np.int8)}
    for name, default in (("start", 0), ("end", MINUTES)):
        times = rows.times(name)
        fits = ~times.present | (times.seconds <= 2 * DAY) & (not times.dated)
        rows.require(fits, name, "is not a time of day such as 07:30. Correct it")
        spans[name] = np.where(times.present, (times.seconds + 1) // 60, default).astype(np.int16)
    return spans


def without_repeats(frame: pd.DataFrame, rows: Rows) -> Given:
    """A row that says again what another said is harmless."""
    return Given(frame, rows).where(~frame.duplicated().to_numpy())


def filled_rows(table: Table, schedule: Schedule, *, is_part: bool) -> Rows:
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
