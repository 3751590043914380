"""Gaps that the taps show: trains without taps, and taps without trains (docs/inputs.md, Gaps)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.clock import DAY_STARTS, HOUR, LEAST_DAY, clock_text, date_of
from distpc.core.errors import Notice
from distpc.core.text import counted, listing
from distpc.data.gaps import (
    DISRUPTED,
    EXCLUDED,
    LOST,
    UNTRACKED,
    FoundGaps,
    Gap,
    Silence,
    described,
    seconds_within,
)
from distpc.data.schedule import Schedule
from distpc.data.stations import Directory
from distpc.read.riders.disruptions import disruptions_in_taps
from distpc.read.riders.hourly_taps import HourlyTaps, by_hour
from distpc.read.riders.line_exits import LineExits
from distpc.read.trains.gaps import LONGEST_BREAK

# Taps that other days have in some empty hours. The first is no chance at one station, and the
# second none when such hours hold a share of the day's taps.
_SURELY, _PERHAPS, _MANY_EMPTY = 20, 5, 0.2
_ENOUGH_EXITS, _STILL_BUSY = 10, 0.25  # the second as a share of an hour with trains


def find_gaps(taps: HourlyTaps, exits: LineExits, schedule: Schedule) -> FoundGaps:
    """Those of the schedule, and those that only the taps show."""
    clock, trips = schedule.clock, taps.entries.sum(axis=(1, 2))
    unseen = _lines_without_trains(taps, schedule) if schedule.dated else []
    schedule = schedule.with_gaps(unseen)
    schedule = schedule.with_gaps(disruptions_in_taps(exits, schedule))
    silences, days_by_type, missing, said = [], [], 0.0, []
    for day_type in (0, 1):
        alike = np.flatnonzero(clock.is_weekend(taps.days) == day_type)
        full = alike[trips[alike] > LEAST_DAY * trips[alike].max(initial=0)]
        days_by_type.append(len(full))
        said += _absent_days(taps.days[full], schedule, day_type)
        for silence in _silences(taps, full, schedule):
            silences.append(silence)
            said.append(_about_silence(silence, schedule.stations))
            missing += silence.share * np.median(trips[full]) / trips.sum()
    message = (
        f"Trains ran, but the taps that other days have are missing {listing(sorted(said), 10)}. "
        "Link loads make up for missing hours from the other days, but not for a whole day. Train "
        "loads lack those riders. Check the export."
    )
    notices = _about_lost_records(schedule) + ([Notice("gap_in_taps", message)] if said else [])
    listed = _to_list(taps, schedule)
    return FoundGaps(schedule.gaps, silences, days_by_type, float(missing), notices, listed)


def _about_lost_records(schedule: Schedule) -> list[Notice]:
    """A gap that the user has excluded, or that was a suspension, needs no warning."""
    gaps = schedule.gaps.by_line()
    known = gaps.each(EXCLUDED, UNTRACKED)
    if not (lost := [gap for gap in gaps.each(LOST) if not _is_mostly_in(gap, known)]):
        return []
    message = (
        f"The train records have a gap for {described(lost, schedule.lines, schedule.clock)}. "
        "Either the records were lost or the trains did not run. Trips that could have used those "
        "trains count in the link loads, but nothing is learnt from them, and that time is in no "
        "mean wait or train load."
    )
    return [Notice("gap_in_trains", message)]


def _to_list(taps: HourlyTaps, schedule: Schedule) -> list[Gap]:
    """The disruptions in order of time, less those that are outside the run's days or excluded."""
    by_day = taps.entries.sum(axis=(1, 2))
    days, excluded = taps.days[by_day > LEAST_DAY * by_day.max()], schedule.gaps.each(EXCLUDED)
    return [
        gap
        for gap in sorted(schedule.gaps.each(*DISRUPTED), key=lambda gap: (gap.start, gap.line))
        if schedule.clock.service_days(np.array([gap.start]))[0] in days
        and not _is_mostly_in(gap, excluded)
    ]


def _is_mostly_in(gap: Gap, others: list[Gap]) -> bool:
    own = (other for other in others if other.line == gap.line)
    inside = seconds_within(own, np.array(gap.start), np.array(gap.end))
    return bool(2 * inside > gap.end - gap.start)


def _about_silence(silence: Silence, names: Directory) -> str:
    stations = np.flatnonzero(silence.hours.any(axis=(0, 2)))
    first, last = np.flatnonzero(silence.hours.any(axis=(0, 1)))[[0, -1]] + DAY_STARTS // HOUR
    return (
        f"on {date_of(silence.day)} from {clock_text(60 * first)} to {clock_text(60 * (last + 1))} "
        f"at {counted(len(stations), '{station|stations}')} ({listing(names.text(stations), 3)})"
    )


def _absent_days(present: IntArray, schedule: Schedule, day_type: int) -> list[str]:
    """The days that have trains and no taps. If that is most days, the user chose the days."""
    between = np.arange(present[0], present[-1]) if len(present) else present
    absent = np.setdiff1d(between[schedule.clock.is_weekend(between) == day_type], present)
    absent = np.setdiff1d(absent, schedule.clock.holidays)
    absent = absent[~schedule.excludes_part_of(absent)]
    if (served := schedule.days() if len(absent) else None) is not None:
        absent = np.intersect1d(absent, served)
    return [f"on {date_of(day)} all day" for day in absent] if len(absent) < len(present) else []


def _silences(taps: HourlyTaps, days: IntArray, schedule: Schedule) -> Iterator[Silence]:
    """Set each of some days of one type against the others, and find where it lacks taps."""
    if len(days) < 2:
        return
    ends = np.stack([taps.entries[days], taps.exits[days]], axis=1)  # day, end, station, hour
    hours = np.flatnonzero(taps.entries.any(axis=1))  # the export may start and end at any time
    for number, day in enumerate(days.tolist()):
        own, others = ends[number], np.delete(ends, number, axis=0)
        hour = 24 * day + np.arange(24)
        is_empty = (own == 0) & (hour > hours[0]) & (hour < hours[-1])
        usual, seen = np.median(others.sum(axis=3), axis=0), own.sum(axis=2)
        level = min(seen.sum() / max(usual[seen > 0].sum(), 1), 1)  # a holiday is quiet everywhere
        if not _lost(is_empty, others, level, usual.sum()).any():
            continue
        is_empty &= _is_served(schedule, taps.days[day])
        is_empty &= ~_is_accounted_for(schedule, taps.hour_starts(schedule.clock)[day])
        if (lost := _lost(is_empty, others, level, usual.sum())).any():
            share = lost.sum(axis=(1, 2)).max() / usual[0].sum()
            yield Silence(int(taps.days[day]), lost > 0, float(share))


def _lost(is_empty: BoolArray, others: IntArray, level: float, usual: float) -> FloatArray:
    """By end, station and hour: the taps of a usual day, where hours in a row are empty by more
    than chance. `others` are the other days' counts."""
    begins = is_empty & ~np.pad(is_empty, ((0, 0), (0, 0), (1, 0)))[:, :, :-1]
    lost, first = np.zeros(is_empty.shape), np.flatnonzero(begins[is_empty])
    if not len(first):
        return lost
    counts, spell = others[:, is_empty], begins[is_empty].cumsum() - 1
    sums = np.add.reduceat(counts, first, axis=1)
    expected = np.median(sums, axis=0)
    is_lost = level * expected >= _PERHAPS
    if expected[is_lost].sum() < max(_MANY_EMPTY * usual, 2 * _SURELY):
        is_lost = level * expected >= _SURELY
    by_hour = counts.sum(axis=0) / np.maximum(sums.sum(axis=0), 1)[spell]
    lost[is_empty] = (expected * is_lost)[spell] * by_hour
    return lost


def _is_served(schedule: Schedule, day: int) -> BoolArray:
    """By station and hour: whether trains call then, and in the hours before and after."""
    calls, days = schedule.around(np.array([day])), np.array([day])
    calls = calls.take(calls.boards)
    trains = by_hour(calls.station, calls.departure, days, len(schedule.stations), schedule.clock)
    served = np.pad(trains[0] > 0, ((0, 0), (1, 1)))
    return np.asarray(served[:, :-2] & served[:, 1:-1] & served[:, 2:])


def _is_accounted_for(schedule: Schedule, hours: IntArray) -> BoolArray:
    """By station and hour: whether a disruption or an exclusion explains a lack of taps. Exits are
    lacking for a while after the entries."""
    calls, found = schedule.calls, np.zeros((len(schedule.stations), len(hours)), bool)
    for gap in schedule.gaps.each(*DISRUPTED, EXCLUDED):
        if (during := (hours + HOUR > gap.start) & (hours < gap.end + HOUR)).any():
            found[pd.unique(calls.station[calls.line == gap.line])] |= during
    return found


def _lines_without_trains(taps: HourlyTaps, schedule: Schedule) -> list[Gap]:
    """The long spells in which a line has no train on record while others have, and riders still
    come out of the stations that it alone serves."""
    calls, starts = schedule.calls, schedule.calls.run_starts
    if len(schedule.lines) < 2:
        return []
    runs = pd.DataFrame(
        {
            "line": calls.line[starts[:-1]],
            "start": calls.departure[starts[:-1]],
            "end": calls.arrival[starts[1:] - 1],
        }
    ).sort_values("start")
    hour = taps.hour_starts(schedule.clock).ravel()
    some_run = np.diff(np.searchsorted(runs["start"], [hour, hour + HOUR]), axis=0)[0] > 0
    some_run &= seconds_within(schedule.gaps.each(EXCLUDED), hour, hour + HOUR) == 0
    station, line = np.divmod(pd.unique(calls.station.astype(np.int64) << 16 | calls.line), 1 << 16)
    is_own, spans = np.bincount(station)[station] == 1, []
    for number, own in runs.groupby("line"):
        exits = taps.exits[:, station[is_own & (line == number)]].sum(axis=1).ravel()
        has_runs = np.diff(np.searchsorted(own["start"], [hour, hour + HOUR]), axis=0)[0] > 0
        usual = exits[has_runs & (exits > 0)].mean() if exits[has_runs].any() else 0
        since = np.append(runs["start"].min(), own["end"].cummax())
        until = np.append(own["start"], runs["end"].max())
        for start, end in np.column_stack([since, until])[until - since > LONGEST_BREAK].tolist():
            inside = exits[some_run & (hour > start + HOUR / 4) & (hour + HOUR <= end)]
            if inside.sum() >= _ENOUGH_EXITS and inside.mean() >= _STILL_BUSY * usual:
                spans.append(Gap(int(number), start, end))
    return spans
