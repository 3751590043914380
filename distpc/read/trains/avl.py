"""From train records to runs. Ids are only a first guess: runs are told apart and joined by
where and when their trains were."""

import bisect
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    changes,
    hashed,
    sort_order,
)
from distpc.core.clock import Clock
from distpc.core.threads import on_threads
from distpc.data.gaps import NO_GAPS, Gaps
from distpc.data.schedule import NO_BLOCK, Calls, merge_repeats, without_copies
from distpc.read.trains import lost_calls, run_ids
from distpc.read.trains.gaps import breaks_in_records
from distpc.read.trains.hops import Hops
from distpc.read.trains.lost_ends import fill_ends
from distpc.read.trains.midnight import past_midnight
from distpc.read.trains.stray_calls import without_strays

NEW_RUN_AFTER = 3600  # seconds without a call, after which the same id is another run


class Records(NamedTuple):
    line: IntArray
    run: IntArray
    station: IntArray
    arrival: IntArray
    departure: IntArray
    day: IntArray  # -1 if not given
    sequence: FloatArray  # NaN if not given
    stops: BoolArray  # false where the train passed without stopping

    def take(self, rows: IntArray) -> "Records":
        is_all = len(rows) == len(self.run) and (rows[1:] > rows[:-1]).all()
        return self if is_all else Records(*on_threads(partial(np.take, indices=rows), self))


def runs_from(
    records: Records, skipped: IntArray, clock: Clock | None, repairs: Counter[str]
) -> tuple[Calls, IntArray, Gaps]:
    """Runs in which time never goes backwards, each one's id in the records, and their gaps.

    `skipped` has the `call_keys` of stops that were passed at no recorded time. There is no `clock`
    for times of day. What had to be mended is counted in `repairs`.
    """
    identity = records.line * (records.run.max() + np.int64(1)) + records.run
    arrival, departure = past_midnight(identity, records.station, records[3:5], clock, repairs)
    records = records._replace(arrival=arrival, departure=np.maximum(departure, arrival))
    order = sort_order(identity, arrival, records.sequence, records.station, records.departure)
    del identity, arrival, departure
    records = records.take(order)
    del order
    if not changes(records.line, records.run, records.arrival).all():
        distinct = np.flatnonzero(changes(*records[:5]))
        repairs["repeated"] += len(records.run) - len(distinct)
        records = records.take(_ties_by_sequence(distinct, records))
        del distinct

    begins = changes(records.line, records.run)
    begins[1:] |= records.arrival[1:] - records.departure[:-1] > NEW_RUN_AFTER
    rows, begins = run_ids.untangled(
        records.station, records.arrival, records.sequence, begins, repairs
    )
    records = records.take(rows)
    rows, begins = run_ids.split_reused(
        records.line, records.station, records[3:5], records.sequence, begins, repairs
    )
    records = records.take(rows)
    del rows
    ids, days, run = records.run[begins], records.day[begins], np.cumsum(begins, dtype=np.int32) - 1
    blocks = np.full(len(run), NO_BLOCK, np.int32)
    calls = Calls(run, records.line, *records[2:5], records.stops, records.stops, blocks)
    calls = _counted(calls, _in_sequence(calls, records.sequence), repairs, "disordered")
    del records
    merged = merge_repeats(calls)
    repairs["repeated"] += len(calls.run) - len(merged.run)
    calls, copies = without_copies(merged)
    repairs["copies"] += copies
    # A departure cannot come after the next arrival.
    late = np.flatnonzero(~changes(calls.run)[1:] & (calls.departure[:-1] > calls.arrival[1:]))
    calls.departure[late] = calls.arrival[late + 1]
    repairs["swapped"] += lost_calls.unswap(calls)
    hops = Hops(calls)
    calls, former = without_strays(hops, repairs)
    ids, days = ids[former], days[former]
    calls = run_ids.rejoined(merge_repeats(calls), hops, repairs)
    del hops, merged
    calls = _counted(calls, np.bincount(calls.run)[calls.run] > 1, repairs, "lone")
    if not len(calls.run):
        return calls, ids, NO_GAPS
    filled, gaps = lost_calls.fill_gaps(calls, repairs, dated=bool(clock)), NO_GAPS
    if clock:  # in a timetable, a run that stops short was planned so, and so was a break
        filled = fill_ends(filled, repairs)
        gaps = breaks_in_records(calls, filled, clock)
    if len(skipped):
        passed = np.isin(
            call_keys(filled.line, ids[filled.run], days[filled.run], filled.station), skipped
        )
        passed &= ~np.isin(hashed(filled.run, filled.station), hashed(calls.run, calls.station))
        filled = filled._replace(boards=filled.boards & ~passed, alights=filled.alights & ~passed)
        repairs.update(filled=-int(passed.sum()))
    return filled, ids, gaps


def call_keys(line: IntArray, run: IntArray, day: IntArray, station: IntArray) -> IntArray:
    return hashed(line, run, day, station)


def _ties_by_sequence(order: IntArray, records: Records) -> IntArray:
    """Where a clock of whole minutes gives two calls one time."""
    begins = changes(
        *(
            column[order]
            for column in (records.line, records.run, records.arrival, records.departure)
        )
    )
    return order if begins.all() else order[np.lexsort((records.sequence[order], begins.cumsum()))]


def _counted(calls: Calls, keep: BoolArray, repairs: Counter[str], kind: str) -> Calls:
    repairs[kind] += int((~keep).sum())
    return calls if keep.all() else calls.take(keep)


def _in_sequence(calls: Calls, sequence: FloatArray) -> BoolArray:
    """The most calls of each run whose times agree with their `sequence` numbers."""
    keep = np.ones(len(calls.run), bool)
    backwards = np.flatnonzero((sequence[1:] < sequence[:-1]) & ~changes(calls.run)[1:])
    starts = calls.run_starts
    for run in np.unique(calls.run[backwards]).tolist():
        rows = np.arange(starts[run], starts[run + 1])
        keep[rows] = False
        keep[rows[_longest_ascent(sequence[rows].tolist())]] = True
    return keep


def _longest_ascent(values: list[float]) -> list[int]:
    ends: list[int] = []  # of the best ascent of each length
    before = {}
    for position, value in enumerate(values):
        length = bisect.bisect_right(ends, value, key=values.__getitem__)
        before[position] = ends[length - 1] if length else -1
        ends[length : length + 1] = [position]
    ascent = [ends[-1]]
    while before[ascent[-1]] >= 0:
        ascent.append(before[ascent[-1]])
    return ascent
