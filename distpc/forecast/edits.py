"""A scenario's changes, made to the trains themselves (docs/forecasts.md, Changes)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from distpc.config.changes import Change
from distpc.core.arrays import BoolArray, FloatArray, IntArray, changes, hashed, owners
from distpc.core.errors import ConfigError
from distpc.core.text import listing
from distpc.data.schedule import ALL_CHANGE, LONGEST_LAYOVER, NO_BLOCK, Calls, Schedule
from distpc.data.stations import Directory
from distpc.forecast.names import code_of
from distpc.forecast.new_track import extended, with_new_line
from distpc.network.headways import copies, sequences
from distpc.network.timetable import join_laps

_NEIGHBOURS = 7  # runs in the moving average that separates the planned times from their noise
_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, are a low-discrepancy sequence


def edited(schedule: Schedule, days: IntArray, wanted: Sequence[Change]) -> Calls:
    """The calls of some days. New track comes first, then run times and headways, then closures."""
    calls = schedule.around(days)
    if not any(change.edits_trains for change in wanted):
        return calls
    placed = {f"changes, number {number}": change for number, change in enumerate(wanted, 1)}
    calls = _numbered(join_laps(calls, LONGEST_LAYOVER)[0])
    for place, change in placed.items():
        if change.stations:
            build = with_new_line if change.new_line else extended
            calls = build(calls, change, schedule, place)
    named = [
        _running_line(calls, schedule.lines, name, place)
        for place, change in placed.items()
        if change.edits_trains and (name := change.close_line or change.line)
    ]
    if named:
        is_touched = np.isin(calls.run, calls.run[np.isin(calls.line, named)])
        run_time = line_factors(schedule.lines, wanted, "run_time")
        headway = line_factors(schedule.lines, wanted, "headway")
        own = retimed(_numbered(calls.take(is_touched)), run_time, headway, calls.block.max())
        calls = _numbered(calls.take(~is_touched).followed_by(own))
    for place, change in placed.items():
        calls = _with_closure(calls, change, schedule, place)
    if not (calls.boards[:-1] & ~changes(calls.run)[1:]).any():
        raise ConfigError("The changes leave no train to board. Close less.")
    return calls


def line_factors(lines: Directory, wanted: Sequence[Change], key: str) -> FloatArray:
    """By line: the product of the changes' `run_time`, `headway` or `capacity`."""
    factors = np.ones(len(lines))
    for number, change in enumerate(wanted, 1):
        if change.line:
            line = code_of(lines, change.line, f"changes, number {number}")
            factors[line] *= getattr(change, key) or 1
    return factors


def retimed(trains: Calls, run_time: FloatArray, headway: FloatArray, last_block: int) -> Calls:
    """The trains under factors by line, as runs of one line and one lap each. Those that were one
    train share a block above `last_block`, so that the timetable joins them again.

    A train that goes on as another line arrives there later if its first line is slower. A lap of a
    loop starts when it did, or the headways would stretch too.
    """
    laps = _cut(trains, _lap_ends(trains), last_block)
    laps = _slowed(laps, run_time)
    runs = _cut(laps, changes(laps.line), max(last_block, laps.block.max()))
    line, models, later = runs.line[runs.run_starts[:-1]], [], []
    for sequence, passes in sequences(runs):
        model, times = _respaced(passes, headway[line[sequence[0]]])
        models.append(sequence[model])
        later.append(times - passes[model])
    return copies(runs, np.concatenate(models), np.concatenate(later))


def _numbered(calls: Calls) -> Calls:
    return calls._replace(run=owners(calls.run_starts))


def _running_line(calls: Calls, lines: Directory, name: str, place: str) -> int:
    if (line := code_of(lines, name, place)) not in calls.line:
        raise ConfigError(f"{place}: line {name!r} has no trains on the run's days. Take it out.")
    return line


def _lap_ends(calls: Calls) -> BoolArray:
    """One call in each lap of a loop, at the same station for all its trains."""
    link = calls.station.astype(np.int64) << 16 | np.roll(calls.station, -1)
    link[calls.run_starts[1:] - 1] = -1
    comes_round = pd.Index(hashed(calls.run, link)).duplicated()
    on_loop = np.isin(calls.run, calls.run[comes_round]) & np.isin(link, link[comes_round])
    return np.isin(link, pd.Series(link[on_loop]).groupby(calls.run[on_loop]).min())


def _cut(calls: Calls, at: BoolArray, last_block: int) -> Calls:
    """Each marked call within a run ends it and starts another. The two share a block with all the
    others that were cut between the same two lines."""
    at = at & ~changes(calls.run) & ~np.roll(changes(calls.run), -1)
    pieces = calls.take(np.repeat(np.arange(len(at)), 1 + at))
    end = np.flatnonzero(at) + np.arange(at.sum())
    pieces.line[end], pieces.departure[end] = pieces.line[end - 1], pieces.arrival[end]
    pieces.arrival[end + 1] = pieces.departure[end + 1]
    first_block, block = max(last_block, 0) + 1, pieces.block.astype(np.int32)
    # A run only joins another by its block if its first call has one too.
    lacks = np.isin(pieces.run, calls.run[at]) & (block == NO_BLOCK)
    block[lacks] = first_block + len(end) + pieces.run[lacks]
    junction = pd.factorize(hashed(pieces.line[end], pieces.line[end + 1]))[0]
    block[end] = block[end + 1] = first_block + junction
    starts_run = changes(pieces.run)
    starts_run[end + 1] = True
    return pieces._replace(run=starts_run.cumsum(dtype=np.int32) - 1, block=block)


def _slowed(calls: Calls, factors: FloatArray) -> Calls:
    """Each hop, and each stop within a line, takes its line's factor times as long."""
    more, is_first = factors[calls.line] - 1, changes(calls.run)
    hop = (calls.arrival - np.roll(calls.departure, 1)) * np.roll(more, 1) * ~is_first
    stop = (calls.departure - calls.arrival) * more * ~changes(calls.run, calls.line)
    later = np.cumsum(hop + stop)
    later -= later[is_first][calls.run]
    return calls._replace(
        arrival=calls.arrival + np.round(later - stop).astype(np.int64),
        departure=calls.departure + np.round(later).astype(np.int64),
    )


def _respaced(times: IntArray, factor: float) -> tuple[IntArray, FloatArray]:
    """For each new run: the old one that it copies, and its time. The first and the last stay, and
    those between are as uneven as before."""
    old = np.arange(len(times))
    if factor == 1 or len(times) < 2:
        return old, times.astype(float)
    position = np.append(np.arange(0, old[-1] - 1e-6, factor), old[-1])
    # Uneven steps, or doubling the headway of two branches would keep only one of them.
    jitter = (np.arange(len(position)) * _GOLDEN % 1 - 0.5) * max(factor, 1)
    jitter[[0, -1]] = 0
    model = np.clip(np.round(position + jitter), 0, old[-1]).astype(int)
    plan = pd.Series(times).rolling(_NEIGHBOURS, center=True).mean().fillna(pd.Series(times))
    unevenness = min(factor, 1) * (times - plan.to_numpy())
    return model, np.interp(position, old, plan) + unevenness[np.round(position).astype(int)]


def _with_closure(calls: Calls, change: Change, schedule: Schedule, place: str) -> Calls:
    if change.close_line:
        return calls.take(calls.line != schedule.lines.code(change.close_line))
    if not (names := [change.close_station] if change.close_station else change.close_link):
        return calls
    stations = [code_of(schedule.stations, name, place) for name in names]
    on_line = np.ones(len(calls.run), bool)
    if change.line:
        on_line = calls.line == schedule.lines.code(change.line)
    if change.close_link:
        return _without_link(calls, on_line, stations, schedule.stations, place)
    if not (closed := on_line & (calls.station == stations[0])).any():
        raise ConfigError(f"{place}: no such train calls at that station. Correct the line.")
    # Trains pass through, and take as long as before.
    return calls._replace(boards=calls.boards & ~closed, alights=calls.alights & ~closed)


def _without_link(
    calls: Calls, on_line: BoolArray, ends: list[int], stations: Directory, place: str
) -> Calls:
    """Each run is cut in two, in both directions, and carries on beyond the gap as before."""
    starts_run, previous = changes(calls.run), np.roll(calls.station, 1)
    hops = on_line & ~starts_run
    cut = hops & np.isin(previous, ends) & np.isin(calls.station, ends)
    if not cut.any():
        near = stations.text(np.unique(calls.station[hops & (previous == ends[0])]))
        first, second = stations.text(np.array(ends))
        raise ConfigError(
            f"{place}: no such train runs straight from {first!r} to {second!r}. Close one link at "
            f"a time; the next stops are {listing(near, 12)}."
        )
    run = np.cumsum(starts_run | cut, dtype=np.int32)
    block = np.where(np.roll(cut, -1), ALL_CHANGE, calls.block)
    return calls._replace(run=run, block=block).take(np.bincount(run)[run] > 1)
