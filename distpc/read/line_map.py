"""The `lines` table: each line's stations in order (docs/line-maps.md)."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from distpc.core.arrays import FloatArray, changes
from distpc.core.clock import DAY, DAY_STARTS
from distpc.core.errors import DataError
from distpc.core.text import fold, suggestion
from distpc.data.schedule import Calls, Schedule
from distpc.data.stations import Directory, station_directory
from distpc.data.ways import USUAL_HEADWAY, Way
from distpc.read.tables.rows import Rows
from distpc.read.tables.table import Table

_LONGEST = 60  # minutes, of a hop or a headway


def read_line_map(table: Table, aliases: Mapping[str, str], only_lines: Sequence[str]) -> Schedule:
    """Its trains run all day at the usual times, and only serve to find paths."""
    rows = table.rows()
    if not len(rows):
        raise DataError(f"{table.name} has no rows. List each line's stations in order.")
    rows.require_filled("line", "station")
    listed = rows.labels("line")
    for name in set(only_lines) - set(listed.names):
        hint = suggestion(name, listed.names)
        raise DataError(f"data.select.lines: {name!r} is not a line in {table.name}. {hint}")
    if only_lines:
        rows = rows.where(listed.through([name in only_lines for name in listed.names]) > 0)
    line_names, stop_names = _names(rows, "line"), _names(rows, "station")
    lines, stations = (
        Directory("line", sorted(set(line_names))),
        station_directory(stop_names, aliases),
    )
    frame = pd.DataFrame(
        {
            "line": [lines.code(name) for name in line_names],
            "station": [stations.code(name) for name in stop_names],
            "order": rows.numbers("sequence"),
            **{name: _seconds(rows, name) for name in ("minutes", "headway")},
        }
    )
    if "sequence" in rows:
        rows.require_filled("sequence")
        reason = "is given twice on this line. Give each branch or direction a name of its own"
        is_twice = frame.duplicated(["line", "order"]) & ~frame.duplicated()
        rows.require(~is_twice.to_numpy(), "sequence", reason)
        frame = frame.sort_values(["line", "order"], kind="stable")
    line = frame["line"].to_numpy()
    for row in frame.index[changes(line) & frame["line"].duplicated()][:1]:
        reason = (
            "starts again here. Keep a line's rows together, and give each piece or branch a name "
            "of its own"
        )
        rows.fail(row, "line", reason)
    frame = frame[changes(line, frame["station"].to_numpy())]  # a repeated row is harmless
    there = [_way(own, rows) for _, own in frame.groupby("line")]
    ways = [way for own in there for way in (own, own.back())]
    usual = (np.full(24, np.nan_to_num(way.headway, nan=USUAL_HEADWAY)) for way in ways)
    starts = [
        way.at_headways(DAY_STARTS, DAY + DAY_STARTS, own)
        for way, own in zip(ways, usual, strict=True)
    ]
    calls = Calls.along(ways, [own[own >= 0] for own in starts])
    names = np.arange(calls.run[-1] + 1).astype(str).astype(object)
    return Schedule(stations, lines, calls, table.style.clock, False, run_names=names, ways=ways)


def _names(rows: Rows, column: str) -> list[str]:
    """Names that differ only in case or spacing are spelt as the first of them is."""
    (codes, names), first = rows.labels(column), dict[str, str]()
    return [first.setdefault(fold(names[code]), names[code]) for code in codes]


def _seconds(rows: Rows, column: str) -> FloatArray:
    """A line's first station often has 0 minutes, which says nothing."""
    minutes = rows.numbers(column)
    reason = f"must be from 0 to {_LONGEST}. Give it in minutes"
    rows.require(~((minutes < 0) | (minutes > _LONGEST)), column, reason)
    return np.where(minutes > 0, 60 * minutes, np.nan)


def _way(line: pd.DataFrame, rows: Rows) -> Way:
    stations = line["station"].to_numpy()
    if len(stations) > 2 and np.array_equal(stations, stations[::-1]):  # there and back
        line, stations = line[: len(line) // 2 + 1], stations[: len(line) // 2 + 1]
    if len(stations) < 2:
        rows.fail(line.index[0], "line", "has only this station. Add its others, or leave it out")
    is_again = line["station"].duplicated().to_numpy(copy=True)
    is_again[-1] &= stations[-1] != stations[0]
    for row in line.index[is_again][:1]:
        reason = (
            "is on this line twice. Only a loop may end where it starts; list a branch from end to "
            "end under a name of its own"
        )
        rows.fail(row, "station", reason)
    places = [rows.place(row) for row in line.index[1:]]
    hops, headway = line["minutes"].to_numpy()[1:], line["headway"].dropna()
    return Way(
        int(line["line"].iloc[0]),
        stations,
        hops,
        headway.median() if len(headway) else np.nan,
        places,
    )
