"""A timetable with a scenario's changes made to it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from distpc.config.scenario import Change
from distpc.core.arrays import BoolArray, FloatArray, IntArray, changes
from distpc.core.errors import ConfigError
from distpc.core.text import listing
from distpc.data.schedule import Calls, Schedule
from distpc.data.stations import UNKNOWN, Directory
from distpc.network.headways import copies, sequences
from distpc.network.legs import BREAK_IN_SERVICE
from distpc.network.timetable import Timetable, build_timetable

_NEIGHBOURS = 7  # runs in the moving average that separates the planned times from their noise
_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, are a low-discrepancy sequence


def line_factors(lines: Directory, wanted: Sequence[Change]) -> FloatArray:
    """By line: the factors on run times, headways and capacity."""
    factors = np.ones((len(lines), 3))
    for number, change in enumerate(wanted, 1):
        if change.line:
            own = change.run_time or 1, change.headway or 1, change.capacity or 1
            factors[_code(lines, change.line, f"changes, number {number}")] *= own
    return factors


def changed_timetable(schedule: Schedule, days: IntArray, wanted: Sequence[Change]) -> Timetable:
    """Headways and run times only scale its mean times: the trains stay as they were."""
    scales = line_factors(schedule.lines, wanted)[:, :2]
    timetable = build_timetable(schedule, _with_closures(schedule, schedule.around(days), wanted))
    link, by_platform = timetable.platforms[:, 0], scales[timetable.platforms[:, 1]]
    pace = np.bincount(link, by_platform[:, 0]) / np.bincount(link)
    return replace(
        timetable,
        departures=timetable.departures._replace(scales=by_platform),
        link_seconds=timetable.link_seconds * pace,
    )


def retimed_timetable(
    schedule: Schedule, days: IntArray, wanted: Sequence[Change]
) -> Timetable | None:
    """With single trains at the new headways and run times, or None if those do not change."""
    scales = line_factors(schedule.lines, wanted)[:, :2]
    if (scales == 1).all():
        return None
    calls = _with_closures(schedule, retimed(schedule.around(days), scales), wanted)
    # After retiming, one lap of a loop line no longer ends just as the next begins.
    return build_timetable(schedule, calls, layover=BREAK_IN_SERVICE)


def _with_closures(schedule: Schedule, calls: Calls, wanted: Sequence[Change]) -> Calls:
    for number, change in enumerate(wanted, 1):
        place, on_line = f"changes, number {number}", np.ones(len(calls.run), bool)
        if change.line:
            on_line = calls.line == _code(schedule.lines, change.line, place)
        if change.close_line:
            calls = calls.take(calls.line != _code(schedule.lines, change.close_line, place))
        if change.close_station:
            station = _code(schedule.stations, change.close_station, place)
            calls = _without_stop(calls, on_line & (calls.station == station), place)
        if change.close_link:
            ends = [_code(schedule.stations, name, place) for name in change.close_link]
            calls = _without_link(calls, on_line, ends, schedule.stations, place)
    if not (calls.boards[:-1] & ~changes(calls.run)[1:]).any():
        raise ConfigError("The changes leave no train to board. Close less.")
    return calls


def _code(directory: Directory, name: str, place: str) -> int:
    if (code := directory.code(name)) == UNKNOWN:
        raise ConfigError(f"{place}: {name!r} {directory.complaint(name)}")
    return code


def _without_stop(calls: Calls, closed: BoolArray, place: str) -> Calls:
    """Trains pass through, and take as long as before."""
    if not closed.any():
        raise ConfigError(f"{place}: no such train calls at that station. Correct the line.")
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
    return calls._replace(run=run).take(np.bincount(run)[run] > 1)


def retimed(calls: Calls, scales: FloatArray) -> Calls:
    """`scales` has each line's factors on run times and on headways. The first and the last train
    in each direction stay, and those between are as uneven as before."""
    line, models, later = calls.line[calls.run_starts[:-1]], [], []
    for runs, passes in sequences(calls):
        model, times = _respaced(passes, scales[line[runs[0]], 1])
        models.append(runs[model])
        later.append(times - passes[model])
    calls = copies(calls, np.concatenate(models), np.concatenate(later))
    first, pace = calls.departure[calls.run_starts[:-1]][calls.run], scales[calls.line, 0]
    arrival, departure = (
        first + np.round(pace * (time - first)).astype(np.int64)
        for time in (calls.arrival, calls.departure)
    )
    return calls._replace(arrival=arrival, departure=departure)


def _respaced(times: IntArray, factor: float) -> tuple[IntArray, FloatArray]:
    """For each new run: the old one that it copies, and its time."""
    old = np.arange(len(times))
    if factor == 1 or len(times) < 2:
        return old, times.astype(float)
    position = np.linspace(0, old[-1], max(round(old[-1] / factor), 1) + 1)
    # Uneven steps, or doubling the headway of two branches would keep only one of them.
    jitter = (np.arange(len(position)) * _GOLDEN % 1 - 0.5) * max(factor, 1)
    jitter[[0, -1]] = 0
    model = np.clip(np.round(position + jitter), 0, old[-1]).astype(int)
    plan = pd.Series(times).rolling(_NEIGHBOURS, center=True).mean().fillna(pd.Series(times))
    unevenness = min(factor, 1) * (times - plan.to_numpy())
    return model, np.interp(position, old, plan) + unevenness[np.round(position).astype(int)]
