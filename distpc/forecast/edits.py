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
    first_links = _links(calls)[calls.run_starts[:-1]]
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
        touched, last_block = _numbered(calls.take(is_touched)), calls.block.max()
        laps = _cut(touched, _lap_ends(touched, first_links), last_block)
        runs = retimed(laps, run_time, headway, last_block)
        calls = _numbered(calls.take(~is_touched).followed_by(runs))
    new_lines = [schedule.lines.code(change.new_line) for change in wanted if change.new_line]
    for place, change in placed.items():
        calls = _with_closure(calls, change, schedule, new_lines, place)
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


def retimed(laps: Calls, run_time: FloatArray, headway: FloatArray, last_block: int) -> Calls:
    """Trains under factors by line, as runs of one line each. Those that were one train share a
    block above `last_block`, so that the timetable joins them again.

    A train that goes on as another line gets there later if its first line is slower. But a loop
    must come cut into `laps`, each of which starts when it did, or its headways would stretch too.
    """
    laps = _slowed(laps, run_time)
    runs = _cut(laps, changes(laps.line), max(last_block, laps.block.max()))
    first, models, later = runs.run_starts[:-1], [], []
    pattern = np.add.reduceat(hashed(runs.station, runs.boards, runs.block > last_block), first)
    for sequence, passes in sequences(runs):
        factor = headway[runs.line[first[sequence[0]]]]
        model, times = _respaced(passes, pattern[sequence], factor)
        models.append(sequence[model])
        later.append(times - passes[model])
    return copies(runs, np.concatenate(models), np.concatenate(later))


def _numbered(calls: Calls) -> Calls:
    return calls._replace(run=owners(calls.run_starts))


def _running_line(calls: Calls, lines: Directory, name: str, place: str) -> int:
    if (line := code_of(lines, name, place)) not in calls.line:
        raise ConfigError(f"{place}: line {name!r} has no trains on the run's days. Take it out.")
    return line


def _links(calls: Calls) -> IntArray:
    """A number for the link on which each call's train leaves, or -1 at its end."""
    link = calls.station.astype(np.int64) << 16 | np.roll(calls.station, -1)
    link[calls.run_starts[1:] - 1] = -1
    return link


def _lap_ends(calls: Calls, first_links: IntArray) -> BoolArray:
    """One call in each lap of a loop: where most of the runs began, before they were joined."""
    link = _links(calls)
    comes_round = pd.Index(hashed(calls.run, link)).duplicated()
    on_loop = np.isin(calls.run, calls.run[comes_round]) & np.isin(link, link[comes_round])
    found = pd.DataFrame({"run": calls.run[on_loop], "link": link[on_loop]})
    found["begun"] = found["link"].map(pd.Series(first_links).value_counts()).fillna(0)
    return np.isin(link, found.sort_values(["begun", "link"]).groupby("run")["link"].last())


def _cut(calls: Calls, at: BoolArray, last_block: int) -> Calls:
    """Each marked call within a run ends it and starts another. The two share a block with all the
    others that were cut between the same two lines."""
    at = at & ~changes(calls.run) & ~np.roll(changes(calls.run), -1)
    pieces = calls.take(np.repeat(np.arange(len(at)), 1 + at))
    end = np.flatnonzero(at) + np.arange(at.sum())
    pieces.line[end], pieces.departure[end] = pieces.line[end - 1], pieces.arrival[end]
    pieces.arrival[end + 1] = pieces.departure[end + 1]
    pieces.boards[end] = pieces.alights[end + 1] = False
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


def _respaced(times: IntArray, pattern: IntArray, factor: float) -> tuple[IntArray, FloatArray]:
    """For each new run: the old one that it copies, and its time. The first and the last stay, and
    those between are as uneven as before."""
    old = np.arange(len(times))
    if factor == 1 or len(times) < 2:
        return old, times.astype(float)
    position = np.append(np.arange(0, old[-1] - 1e-6, factor), old[-1])
    model = _in_turn(pattern, factor).take(np.arange(len(position)), mode="clip")
    model[[0, -1]] = old[[0, -1]]
    plan = pd.Series(times).rolling(_NEIGHBOURS, center=True).mean().fillna(pd.Series(times))
    unevenness = min(factor, 1) * (times - plan.to_numpy())
    return model, np.interp(position, old, plan) + unevenness[np.round(position).astype(int)]


def _in_turn(pattern: IntArray, factor: float) -> IntArray:
    """The runs to copy, in order. Each stopping pattern is thinned or repeated by itself, so that
    branches, short turns and expresses keep their shares and go on taking turns."""
    chosen, due = [], []
    for number, own in enumerate(pd.unique(pattern)):
        runs = np.flatnonzero(pattern == own)
        # With a phase of its own, a rare pattern is kept only as often as the others are.
        place = np.arange(number * _GOLDEN % 1 * factor, len(runs), factor)
        chosen.append(runs[place.astype(int)])
        step = np.median(np.diff(runs)) if len(runs) > 1 else 1
        following = np.append(runs[1:], runs[-1] + step)
        gap = np.minimum(following - runs, 2 * step)  # and not the hours until the next peak
        due.append(chosen[-1] + place % 1 * gap[place.astype(int)])
    return np.asarray(np.concatenate(chosen)[np.argsort(np.concatenate(due), kind="stable")])


def _with_closure(
    calls: Calls, change: Change, schedule: Schedule, new_lines: list[int], place: str
) -> Calls:
    """Unless it names one, a closure spares the `new_lines`: they may be there to bridge it."""
    if change.close_line:
        return calls.take(calls.line != schedule.lines.code(change.close_line))
    if not (names := [change.close_station] if change.close_station else change.close_link):
        return calls
    stations = [code_of(schedule.stations, name, place) for name in names]
    on_line = ~np.isin(calls.line, new_lines)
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
