"""The trains of a new line, and of an extension (docs/forecasts.md, Changes)."""

import numpy as np
import pandas as pd

from distpc.config.changes import Change
from distpc.core.arrays import IntArray, changes
from distpc.core.clock import DAY, DAY_TYPES, MINUTES, Clock, minute_of_day
from distpc.core.errors import ConfigError
from distpc.core.text import listing
from distpc.data.schedule import NO_BLOCK, Calls, Schedule
from distpc.forecast.names import code_of


def with_new_line(calls: Calls, change: Change, schedule: Schedule, place: str) -> Calls:
    line, stops = code_of(schedule.lines, change.new_line or "", place), _stops(change, schedule)
    if not len(starts := _starts(calls, change, schedule.clock)):
        raise ConfigError(f"{place}: the run has no {change.days}. Take `days` out.")
    # As one block, each lap of a loop goes on as the next.
    block = max(calls.block.max(), 0) + 1 if stops[0] == stops[-1] else NO_BLOCK
    for way, hops in ((stops, change.hops), (stops[::-1], change.hops[::-1])):
        time = np.add.outer(starts, _seconds_along(hops)).ravel()
        run = np.repeat(np.arange(len(starts)), len(way))
        calls = calls.followed_by(_calls(run, line, np.tile(way, len(starts)), time, block))
    return calls


def extended(calls: Calls, change: Change, schedule: Schedule, place: str) -> Calls:
    """Trains that ended at the first of the stops go on, and those that started there come from
    the far end."""
    line, stops = code_of(schedule.lines, change.extend or "", place), _stops(change, schedule)
    hops, starts = change.hops, calls.run_starts
    first, last = (at[calls.line[at] == line] for at in (starts[:-1], starts[1:] - 1))
    termini = np.unique(calls.station[np.append(first, last)])
    if stops[0] not in termini:
        stops, hops = stops[::-1], hops[::-1]
    if stops[0] not in termini:
        raise ConfigError(
            f"{place}: an extension starts where the line's trains end, which is at "
            f"{listing(schedule.stations.text(termini), 12)}. Begin `stations` with one of those."
        )
    first, last = (_those_going_on(calls, at, stops[0], change.headway) for at in (first, last))
    is_end, along = np.zeros(len(calls.run), bool), _seconds_along(hops)[1:]
    is_end[first] = is_end[last] = True
    calls = calls._replace(boards=calls.boards | is_end, alights=calls.alights | is_end)
    # One train's last call lies just before the next one's first, so the order of these matters.
    at = np.repeat(np.append(last, first), len(along))
    before = np.repeat(np.append(last + 1, first), len(along))
    station = np.append(np.tile(stops[1:], len(last)), np.tile(stops[:0:-1], len(first)))
    time = np.append(
        np.add.outer(calls.departure[last], along), np.add.outer(calls.arrival[first], -along[::-1])
    )
    return calls.inserted(before, _calls(calls.run[at], line, station, time, calls.block[at]))


def _those_going_on(calls: Calls, ends: IntArray, terminus: int, headway: float | None) -> IntArray:
    """Of some calls, those at the terminus; with a headway, one in every so many minutes."""
    ends = ends[calls.station[ends] == terminus]
    if headway is None:
        return np.asarray(ends)
    ends = ends[np.argsort(calls.departure[ends], kind="stable")]
    return np.sort(ends[changes(calls.departure[ends] // (60 * headway))])


def _stops(change: Change, schedule: Schedule) -> IntArray:
    return np.array([schedule.stations.code(name) for name in change.stops])


def _seconds_along(hops: list[float]) -> IntArray:
    return np.asarray(np.round(60 * np.cumsum([0, *hops])), np.int64)


def _starts(calls: Calls, change: Change, clock: Clock) -> IntArray:
    """When trains set out. By default, on each day for as long as any other train runs."""
    by_day = pd.Series(calls.departure).groupby(clock.service_days(calls.departure))
    first, last = by_day.min(), by_day.max()
    days = first.index.to_numpy()
    if change.hours:
        opens, closes = map(minute_of_day, change.hours)
        closes = opens + (closes - opens - 1) % MINUTES + 1
        dates = np.union1d(days, days + 1)  # a service day ends after midnight
        first, last = (clock.instants(dates * DAY + 60 * minute) for minute in (opens, closes))
    spans = np.column_stack([first, last])
    each = [np.arange(start, end + 1, 60 * (change.headway or 1)) for start, end in spans]
    starts = np.unique(np.concatenate(each).round().astype(np.int64))
    if change.days in DAY_TYPES:
        days = days[clock.is_weekend(days) == DAY_TYPES.index(change.days)]
    return np.asarray(starts[np.isin(clock.service_days(starts), days)])


def _calls(
    run: IntArray, line: int, station: IntArray, time: IntArray, block: IntArray | int
) -> Calls:
    return Calls._make(np.broadcast_arrays(run, line, station, time, time, True, True, block))
