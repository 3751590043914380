"""One numbering of stations and lines for the service before and after. The run's keep their
numbers and spellings, and new ones follow."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from distpc.config.changes import Change
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.errors import ConfigError, DataError, Notice
from distpc.core.text import listing
from distpc.data.gaps import WHOLE_LINE
from distpc.data.schedule import Schedule
from distpc.data.stations import UNKNOWN, Directory

_IF_RENAMED = "If they were renamed, match them in data.stations."


def in_one_numbering(
    old: Schedule, new: Schedule, changes: Sequence[Change], notices: list[Notice]
) -> tuple[Schedule, Schedule]:
    """Both schedules, with every station and line that either has or that the changes add."""
    _require_alike(old.stations, new.stations, notices)
    stations, station = _joined(old.stations, new.stations)
    lines, line = _joined(old.lines, _with_former_names(old, new, station, notices))
    for number, change in enumerate(changes, 1):
        stations = _with_names(stations, change.stops)
        if not change.new_line:
            continue
        if (code := lines.code(change.new_line)) in line or code >= len(old.lines):
            raise ConfigError(
                f"changes, number {number}: there is a line {change.new_line!r} already. Give the "
                "new one another name, or use `extend` to make that one longer."
            )
        lines = _with_names(lines, [change.new_line])
    same = np.arange(len(old.stations)), np.arange(len(old.lines))
    before = _renumbered(old, stations, lines, *same)
    return before, before if new is old else _renumbered(new, stations, lines, station, line)


def code_of(directory: Directory, name: str, place: str) -> int:
    if (code := directory.code(name)) == UNKNOWN:
        raise ConfigError(f"{place}: {name!r} {directory.complaint(name)}")
    return code


def directory_codes(names: pd.Series, directory: Directory) -> IntArray:
    column = names.astype("category").cat
    codes = np.array([directory.code(name) for name in column.categories], np.int16)
    return np.asarray(codes[column.codes])


def _require_alike(old: Directory, new: Directory, notices: list[Notice]) -> None:
    """A renamed station would pass for one that has closed."""
    code = np.array([new.code(name) for name in old.names])
    if (code < 0).all():
        raise DataError(
            f"The scenario's trains call at none of the run's stations: {listing(new.names)} "
            f"against {listing(old.names)}. {_IF_RENAMED}"
        )
    for joined in np.flatnonzero(np.bincount(code[code >= 0]) > 1)[:1]:
        raise DataError(
            f"The scenario makes one station of {listing(old.text(np.flatnonzero(code == joined)))}"
            ", which the run keeps apart. Give a new passage as a line of frequent trains, or join "
            "them in the run's config and run it again."
        )
    if len(gone := np.flatnonzero(code < 0)):
        added = new.text(np.setdiff1d(np.arange(len(new)), code))
        message = (
            f"The scenario's trains do not call at {listing(old.text(gone))}, so trips there have "
            f"no path. New stations: {listing(added)}. {_IF_RENAMED}"
        )
        notices.append(Notice("stations_gone", message))


def _with_former_names(
    old: Schedule, new: Schedule, station: IntArray, notices: list[Notice]
) -> Directory:
    """The new lines. One that calls at the very stations of a line that is gone is that line, and
    keeps its effects, fares and crowding."""
    code = [new.lines.code(name) for name in old.lines.names]
    gone, added = np.flatnonzero(np.array(code) < 0), np.setdiff1d(range(len(new.lines)), code)
    if not (len(gone) and len(added)):
        return new.lines
    serving = {
        frozenset(station[np.unique(new.calls.station[new.calls.line == n])]): n for n in added
    }
    former = {}
    for line in gone:
        stops = frozenset(np.unique(old.calls.station[old.calls.line == line]))
        if stops in serving:
            former[old.lines.names[line]] = int(serving.pop(stops))
    renamed = listing(f"{name} is now {new.lines.names[n]}" for name, n in former.items())
    message = (
        f"The scenario has no line {listing(old.lines.text(gone))}, and has new ones. Taken as "
        f"renamed, for calling at the same stations: {renamed}. Any other new line has none of the "
        "run's effects, fares or crowding; to keep those, give it its former name."
    )
    notices.append(Notice("lines_renamed", message))
    return replace(new.lines, aliases=new.lines.aliases | former)


def _joined(old: Directory, new: Directory) -> tuple[Directory, IntArray]:
    """The names of both, and the number there of each of the new directory's."""
    code, names = np.full(len(new), -1), list(old.names)
    for number, name in reversed(list(enumerate(old.names))):
        if (theirs := new.code(name)) >= 0:
            code[theirs] = number
    for theirs in np.flatnonzero(code < 0).tolist():
        code[theirs] = len(names)
        names.append(new.names[theirs])
    aliases = {name: int(code[new.code(name)]) for name in [*new.aliases, *new.names]}
    return Directory(old.noun, names, old.aliases | aliases), code


def _with_names(directory: Directory, names: Iterable[str]) -> Directory:
    for name in names:
        if directory.code(name) == UNKNOWN:
            directory = replace(directory, names=[*directory.names, name.strip()])
    return directory


def _renumbered(
    schedule: Schedule, stations: Directory, lines: Directory, station: IntArray, line: IntArray
) -> Schedule:
    """`station` and `line` have the new number for each of the schedule's own."""
    calls, gaps, geography = schedule.calls, schedule.gaps, schedule.geography

    def by_station(values: FloatArray) -> FloatArray:
        placed = np.full((len(stations), *values.shape[1:]), np.nan)
        placed[station] = values
        return placed

    if geography:
        geography = geography._replace(
            coordinates=by_station(geography.coordinates),
            transfer_seconds=by_station(geography.transfer_seconds),
            forbidden=[(station[at], line[a], line[b]) for at, a, b in geography.forbidden],
        )
    return replace(
        schedule,
        stations=stations,
        lines=lines,
        calls=calls._replace(
            station=station.astype(calls.station.dtype)[calls.station],
            line=line.astype(calls.line.dtype)[calls.line],
        ),
        gaps=gaps._replace(
            line=line[gaps.line], station=np.append(station, WHOLE_LINE)[gaps.station]
        ),
        geography=geography,
    )
