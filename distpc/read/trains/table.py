"""The `trains` table: AVL records or a timetable."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from distpc.core.arrays import BoolArray, IntArray
from distpc.core.errors import DataError, Notice
from distpc.core.text import counted, fold, listing, suggestion
from distpc.core.threads import one_ahead
from distpc.data.schedule import RAIL, Schedule
from distpc.data.stations import Directory, station_directory
from distpc.read.tables.blocks import FrameBlock
from distpc.read.tables.rows import Labels, Rows
from distpc.read.tables.table import Table
from distpc.read.tables.times import Times
from distpc.read.trains.avl import Records, call_keys, runs_from
from distpc.read.trains.run_ids import with_through_trains

_REPAIRS = {
    "incomplete": "{row lacks|rows lack} a line, run, station or time and {was|were} left out",
    "respelt": "{name differs from another|names differ from others} only in case or spacing and "
    "{was taken for it|were taken for them}",
    "no_service": "{row is of a run|rows are of runs} that took no riders, or not by rail, and "
    "{was|were} left out",
    "midnight": "{call|calls} after midnight had the evening's date, and {was|were} moved a day on",
    "repeated": "repeated {row was|rows were} merged",
    "copies": "{run was|runs were} listed twice and {was|were} merged",
    "shared": "{run|runs} shared an id with others under way, and {was|were} told apart",
    "tangled": "{row is|rows are} of trains that share an id and cannot be told apart, and "
    "{was|were} left out",
    "reused": "{run|runs} used an earlier one's id again, and {was|were} parted from it",
    "joined": "{run|runs} carried on from another under a new id, and {was|were} joined to it",
    "through": "{run carries|runs carry} on under another line's name, with {its|their} riders",
    "disordered": "{call was|calls were} out of order and {was|were} left out",
    "stray": "{call has a time|calls have times} at which the train cannot have been there, and "
    "{was|were} left out",
    "cut": "{run makes|runs make} a move that no train could, and {was|were} cut in two there",
    "swapped": "{pair of calls was|pairs of calls were} put back in order",
    "lone": "{run has|runs have} only one call and {was|were} left out",
    "filled": "{call|calls} missing from a run {was|were} interpolated",
    "extended": "{call|calls} missing from the start or end of a run {was|were} added at the usual "
    "times",
    "turned": "{run starts or ends|runs start or end} short of the terminus among others in a row, "
    "and {is|are} taken to have done so",
    "closed": "{call is|calls are} missing for many trains in a row, so the station is taken as "
    "closed",
}
_MOST_TANGLED = 0.02  # of the rows
_PASSED = ("skipped", "canceled", "cancelled")
_IN_SERVICE = ("in_service", "in_passenger_service", "revenue")
_NO_SERVICE = (
    "canceled",
    "cancelled",
    "deadhead",
    "empty",
    "not_in_service",
    "non_revenue",
    "nonrevenue",
)
_NOT_RAIL = "bus|coach|ferry|water|air_|aerial|cable|funicular|taxi|lift|carriage|miscellaneous"


def read_runs(table: Table) -> pd.DataFrame:
    """By run and day (-1 if the table has no dates): its line, and whether it takes riders."""
    rows = table.rows()
    rows = rows.where(rows.filled("run"))
    index = pd.MultiIndex.from_arrays([rows.text("run").to_pandas(), rows.days("date")])
    mode, purpose = rows.labels("route_type"), rows.labels("trip_type")
    serves = mode.through([is_rail(name) for name in mode.names], 1) > 0
    serves &= purpose.through([fold(name) in _IN_SERVICE for name in purpose.names], 1) > 0
    serves &= ~_has_status(rows, _NO_SERVICE)
    frame = pd.DataFrame({"line": rows.text("line").to_pandas().array, "serves": serves}, index)
    return frame[~index.duplicated()]


def is_rail(route_type: str) -> bool:
    """Whether a route type, in TIDES's words or as GTFS's number, is a kind of rail."""
    if route_type.isdigit():
        return int(route_type) in RAIL
    return not re.search(_NOT_RAIL, fold(route_type))


def _has_status(rows: Rows, words: Collection[str]) -> BoolArray:
    status = rows.labels("status")
    return status.through([fold(name) in words for name in status.names], 0) > 0


def read_trains(
    table: Table,
    aliases: Mapping[str, str],
    runs_table: pd.DataFrame | None,
    only_lines: Sequence[str],
) -> Schedule:
    if "line" not in table.columns and runs_table is None:
        raise DataError(
            f"{table.name}: no column 'line'. Add it, map it with data.trains.columns: {{line: "
            "YOUR_COLUMN}, or give each run's line in data.runs (TIDES: trips_performed)."
        )
    if not {"arrival", "departure"} & set(table.columns):
        raise DataError(
            f"{table.name}: no column 'arrival' or 'departure'. Add one, or map it: "
            "data.trains.columns: {arrival: YOUR_COLUMN}."
        )
    numbering: dict[str, dict[str, int]] = {"line": {}, "run": {}, "station": {}}
    repairs: Counter[str] = Counter()
    parts, passed, kinds, seen_lines, offsets, has_values = [], [], set(), set(), set(), set()
    for rows in one_ahead(table.pieces()):
        serves = ~_has_status(rows, _NO_SERVICE[2:])
        if runs_table is not None:
            rows, in_service = _with_lines(rows, runs_table)
            serves &= in_service
        has_values |= {name for name in rows.columns if rows.filled(name).any()}
        repairs["no_service"] += int((~serves).sum())
        rows = rows.where(serves)
        if only_lines:
            line = rows.labels("line")
            seen_lines |= set(line.names)
            rows = rows.where(line.through([name in only_lines for name in line.names], 0) > 0)
        timed = rows.filled("arrival") | rows.filled("departure")
        complete = rows.filled("line", "run", "station") & timed
        skipped = rows.filled("line", "run", "station") & ~timed & _has_status(rows, _PASSED)
        repairs["incomplete"] += int((~complete & ~skipped).sum())
        if complete.any():
            part, times = _records(rows.where(complete), numbering)
            parts.append(part)
            kinds |= {column.dated for column in times if column.present.any()}
            offsets |= {offset for column in times for offset in column.offsets}
        if skipped.any():
            passed.append(_records(rows.where(skipped), numbering)[0])
    for name in set(only_lines) - seen_lines:
        raise DataError(
            f"data.select.lines: {name!r} is not a line in {table.name}. "
            f"{suggestion(name, seen_lines)}"
        )
    if len(kinds) > 1:
        raise DataError(f"{table.name} mixes times with and without a date. Give all a date.")
    if len(offsets) > 1:
        raise DataError(f"{table.name} has times with different UTC offsets. Set data.timezone.")
    if not parts:
        empty = [name for name in table.columns if name not in has_values]
        remedy = (
            f"Column {listing(empty)} is empty: fill it in, or map another."
            if empty
            else "Check it."
        )
        raise DataError(
            f"{table.name} has no row of a train in service with a line, run, station and time. "
            f"{remedy}"
        )
    respelt = {
        name: _one_spelling(numbering[name], [getattr(part, name) for part in parts])
        for name in ("station", "line")
    }
    repairs["respelt"] = sum(map(len, respelt.values()))
    stations = station_directory(
        numbering["station"],
        {a: aliases.get(s, s) for a, s in respelt["station"].items()} | {**aliases},
    )
    lines = Directory("line", sorted(set(numbering["line"]) - set(respelt["line"])))
    lines.aliases.update(
        {other: lines.names.index(name) for other, name in respelt["line"].items()}
    )
    runs = Directory("run", sorted(numbering["run"]))
    # Numbered by name, so that the order of the rows leaves no trace.
    for name, directory in (("line", lines), ("run", runs), ("station", stations)):
        codes = np.array([directory.code(text) for text in numbering[name]], np.int32)
        for part in parts + passed:
            getattr(part, name)[:] = codes[getattr(part, name)]
    if not (dated := kinds.pop()):
        _require_one_day(table)
    untimed = np.concatenate(
        [np.zeros(0, np.uint64), *(call_keys(p.line, p.run, p.day, p.station) for p in passed)]
    )
    rows_read = sum(len(part.run) for part in parts)
    clock = table.style.clock if dated else None
    calls, ids, gaps = runs_from(_joined(parts), untimed, clock, repairs)
    if repairs["tangled"] > _MOST_TANGLED * rows_read:
        raise DataError(
            f"{table.name}: in {repairs['tangled']:,} rows, several trains share one run id at "
            "once, and cannot be told apart. Give each run an id of its own, or map a vehicle's "
            "number too: data.trains.columns: {run: [YOUR_TRIP, YOUR_VEHICLE]}."
        )
    if not len(calls.run):
        raise DataError(f"{table.name}: no run calls at two stations. Check the run column.")
    calls = with_through_trains(calls, ids, runs.names, repairs)
    done = [counted(repairs[kind], text) for kind, text in _REPAIRS.items() if repairs[kind] > 0]
    notices = [Notice("trains_repaired", f"In {table.name}, {'; '.join(done)}.")] if done else []
    names = np.array(runs.names, object)[ids]
    return Schedule(
        stations,
        lines,
        calls,
        table.style.clock,
        dated,
        notices=notices,
        run_names=names,
        utc_offsets=frozenset(offsets),
        gaps=gaps,
    )


def _require_one_day(table: Table) -> None:
    """Sheets that all begin with the same line's first train are of different days, and would run
    on top of each other. Sheets for each line or direction begin elsewhere."""
    seen: dict[tuple[str, ...], str] = {}
    for part in table.parts():
        if isinstance(sheet := part.blocks[0], FrameBlock) and sheet.title and len(part.rows()):
            first = tuple(part.rows().text(name)[0].as_py() for name in ("line", "station"))
            if (other := seen.setdefault(first, sheet.name)) != sheet.name:
                raise DataError(
                    f"{other} and {sheet.name} look like the trains of different days, but have no "
                    "dates. Add a `date` column, name each sheet after its date (2025-03-03), or "
                    "choose sheets with data.trains.sheets."
                )


def _one_spelling(seen: dict[str, int], codes: list[IntArray]) -> dict[str, str]:
    """For each name that differs from a commoner one only in case or spacing, that one.

    Short codes are left alone: `a` and `A` may well be two things.
    """
    counts = np.sum([np.bincount(part, minlength=len(seen)) for part in codes], axis=0)
    usual: dict[str, str] = {}
    for name in sorted(seen, key=lambda name: (-counts[seen[name]], name.isupper(), name)):
        usual.setdefault(fold(name), name)
    return {n: usual[fold(n)] for n in seen if len(n) > 2 and usual[fold(n)] != n}


def _with_lines(rows: Rows, runs: pd.DataFrame) -> tuple[Rows, BoolArray]:
    """The rows with their runs' lines, and whether each run takes riders."""
    names = rows.text("run").to_pandas()
    if runs.index.get_level_values(1).max() >= 0 and "date" in rows:
        found = runs.reindex(pd.MultiIndex.from_arrays([names, rows.days("date")]))
    else:
        found = runs.groupby(level=0).first().reindex(names)
    lines = pa.array(found["line"].tolist(), pa.string(), from_pandas=True)
    return replace(rows, columns={**rows.columns, "line": lines}), found["serves"].ne(
        False
    ).to_numpy()


def _records(
    rows: Rows, numbering: dict[str, dict[str, int]]
) -> tuple[Records, tuple[Times, Times]]:
    arrival, departure = rows.times("arrival"), rows.times("departure")
    line, run, station = (_numbered(rows.labels(n), numbering[n]) for n in numbering)
    records = Records(
        line,
        run,
        station,
        arrival=np.where(arrival.present, arrival.seconds, departure.seconds),
        departure=np.where(departure.present, departure.seconds, arrival.seconds),
        day=rows.days("date").astype(np.int32),
        sequence=rows.numbers("sequence").astype(np.float32),
        stops=~_has_status(rows, _PASSED),
    )
    return records, (arrival, departure)


def _numbered(labels: Labels, seen: dict[str, int]) -> IntArray:
    # A categorical column may list names that no row has.
    used = np.bincount(labels.codes, minlength=len(labels.names))
    return labels.through(
        [
            seen.setdefault(name, len(seen)) if n else -1
            for name, n in zip(labels.names, used, strict=True)
        ]
    )


def _joined(parts: list[Records]) -> Records:
    """It empties the list: a month of records must not be in memory twice."""
    columns = [list(column) for column in zip(*parts, strict=True)]
    parts.clear()
    pa.default_memory_pool().release_unused()  # hundreds of megabytes, after a month of records
    return Records(*(np.concatenate(columns.pop(0)) for _ in Records._fields))
