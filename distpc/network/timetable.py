"""The timetable, indexed for one question: which trains leave here next, and where do they go?

A *link* is a station and the next one. A *platform* is a link of one line. A *variant* is a
platform together with the stops that a train makes from there.
"""

import bisect
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    changes,
    members,
    sort_order,
    starts_of,
)
from distpc.core.compiler import inlined, unsigned
from distpc.core.errors import DataError
from distpc.data.gaps import Gaps
from distpc.data.schedule import (
    ALL_CHANGE,
    LONGEST_LAYOVER,
    Calls,
    Geography,
    Schedule,
    chains,
    merge_repeats,
)
from distpc.data.stations import Directory
from distpc.network.calls import ListedCalls
from distpc.network.unusual_trains import ByLink, after_gaps, unusual_departures

_LAYOVER_IN_A_BLOCK = 900  # seconds
# An unusual train's weight in means. It only tells where there is no other train to go by.
UNUSUAL_WEIGHT = 1e-9
_FAR_SLOWER = 120  # seconds over one link: such a line is another way, and not more of the same
_LEAST_ENDING = 0.05  # of the trains that call, in both directions


class Departures(NamedTuple):
    """Departures by link, in order of time. Times count from the timetable's `epoch`."""

    link_starts: IntArray
    time: IntArray
    call: IntArray  # the arrival n stops on is arrival[call + n]
    variant: IntArray  # numbered within the link
    platform: IntArray
    day_minute: IntArray
    after_gap: BoolArray  # whether trains before it may be missing from the records
    unusual: BoolArray  # whether it runs into a disruption or an excluded span
    arrival: IntArray
    bookmarks: IntArray  # by link and time >> bookmark_shift: a departure no later than that time's
    bookmark_shift: int


class Variant(NamedTuple):
    line: int
    stops: tuple[int, ...]  # until the train ends or comes round again
    alights: tuple[bool, ...]
    trains: int


@dataclass(frozen=True)
class Timetable:
    stations: Directory
    lines: Directory
    epoch: int
    departures: Departures
    links: IntArray  # station, next station
    link_seconds: FloatArray  # mean run time, less the far slower lines
    platforms: IntArray  # link, line
    slower: IntArray  # by platform: 0, or a class of lines that are far slower than the fastest
    variants: list[list[Variant]]  # by link
    interchanges: BoolArray  # whether it can pay to change trains at a station
    geography: Geography | None
    run_starts: IntArray  # the calls of each train
    listed: ListedCalls
    gaps: Gaps


@inlined
def bookmark(departures: Departures, link: int, time: int) -> int:
    """A departure at or shortly before `next_departure`, from an index and without a search."""
    mark = min(max(time, 0) >> departures.bookmark_shift, departures.bookmarks.shape[1] - 1)
    departure: int = departures.bookmarks[unsigned(link), unsigned(mark)]
    return departure


@inlined
def next_departure(departures: Departures, link: int, time: int) -> int:
    """The first departure from a link at or after a time, or the end of its departures."""
    departure, end = bookmark(departures, link, time), departures.link_starts[unsigned(link + 1)]
    while departure < end and departures.time[unsigned(departure)] < time:
        departure += 1
    return departure


def build_timetable(schedule: Schedule, calls: Calls, layover: int = LONGEST_LAYOVER) -> Timetable:
    if not len(calls.run):
        raise DataError(
            "No train runs on the days of the trips. Give trains for those days, or check that "
            "both tables spell their dates and time zones as distpc reads them (`distpc check`)."
        )
    size, epoch = len(schedule.stations), int(calls.arrival.min())
    trains, train_call = join_laps(calls, layover)
    listed, calls = ListedCalls.of(schedule, calls, train_call, epoch), trains
    variant_of_call, kinds = _variants(calls)
    call, passing = (
        np.flatnonzero((variant_of_call >= 0) & which).astype(np.int32)
        for which in (calls.boards, ~calls.boards)
    )
    variant, passing_variant = variant_of_call[call], variant_of_call[passing]
    del variant_of_call

    link_keys, link_of = np.unique([s * size + v.stops[0] for s, v in kinds], return_inverse=True)
    platforms, platform_of = np.unique(
        np.column_stack([link_of, [v.line for _, v in kinds]]), axis=0, return_inverse=True
    )
    variants: list[list[Variant]] = [[] for _ in link_keys]
    number_in_link = np.zeros(len(kinds), np.uint32)
    for number, trains in enumerate(np.bincount(variant, minlength=len(kinds)).tolist()):
        number_in_link[number] = len(variants[link_of[number]])
        variants[link_of[number]].append(kinds[number][1]._replace(trains=trains))

    order = sort_order(link_of[variant], calls.departure[call])
    call, variant = call[order], variant[order]
    del order
    time = (calls.departure - epoch).astype(np.int32)[call]
    counts = np.array([sum(v.trains for v in own) for own in variants])
    shift = int(time.max() // counts.max()).bit_length()
    marks = (time.max() >> shift) + 1
    link_starts, bookmarks = starts_of(counts), np.empty((len(counts), marks), np.int32)
    for link, (start, end) in enumerate(itertools.pairwise(link_starts)):
        within = np.bincount((time[start:end] >> shift) + 1, minlength=marks)
        bookmarks[link] = start + within[:marks].cumsum()
    arrival = (calls.arrival - epoch).astype(np.int32)
    links = np.column_stack(np.divmod(link_keys, size))

    by_link = ByLink(link_starts, time, call, links, platforms, epoch)
    stops = np.array([len(own.stops) for _, own in kinds], np.int16)[variant]
    departures = Departures(
        link_starts,
        time,
        call,
        number_in_link[variant],
        platform_of.ravel().astype(np.uint16)[variant],
        schedule.clock.day_minutes(time + np.int64(epoch)).astype(np.uint16),
        after_gaps(by_link, schedule.gaps),
        unusual_departures(by_link, schedule.gaps, arrival, stops),
        arrival,
        bookmarks,
        shift,
    )
    passing_seconds = calls.arrival[passing + 1] - calls.departure[passing]
    seconds, slower = _run_times(
        departures, platforms[:, 0], platform_of.ravel()[passing_variant], passing_seconds
    )
    # On plain track a change of trains can as well be made at the next junction or terminus.
    interchanges = np.bincount(np.unique(np.sort(links), axis=0).ravel(), minlength=size) > 2
    interchanges[_termini(calls, size)] = True
    if schedule.geography:
        for station in {station for station, *_ in schedule.geography.forbidden}:
            lines = np.unique(calls.line[calls.station == station]).tolist()
            every = {(station, a, b) for a in lines for b in lines if a != b or len(lines) == 1}
            interchanges[station] &= not every <= set(schedule.geography.forbidden)
    return Timetable(
        schedule.stations,
        schedule.lines,
        epoch,
        departures,
        links,
        np.maximum(seconds, 1),
        platforms,
        slower,
        variants,
        interchanges,
        schedule.geography,
        calls.run_starts,
        listed,
        schedule.gaps,
    )


def _run_times(
    trains: Departures, link: IntArray, passing: IntArray, passing_seconds: IntArray
) -> tuple[FloatArray, IntArray]:
    """`link_seconds` and `slower`. `link` is by platform, and `passing` has the platform of each
    train that does not stop."""
    seconds = np.bincount(passing, passing_seconds, len(link)).astype(float)
    weights = np.bincount(passing, minlength=len(link)).astype(float)
    for own in map(slice, trains.link_starts[:-1], trains.link_starts[1:]):
        weight = np.where(trains.unusual[own], UNUSUAL_WEIGHT, 1)
        hop = trains.arrival[trains.call[own] + 1] - trains.time[own]
        seconds += np.bincount(trains.platform[own], hop * weight, len(link))
        weights += np.bincount(trains.platform[own], weight, len(link))
    mean = pd.Series(seconds / weights)
    slower = np.asarray((mean - mean.groupby(link).transform("min")) // _FAR_SLOWER, int)
    seconds, weights = (np.bincount(link, own * (slower == 0)) for own in (seconds, weights))
    return seconds / weights, slower


def _termini(calls: Calls, stations: int) -> IntArray:
    """Where a fair share of some line's trains end, and not just a few whose records do."""
    keys = calls.line.astype(np.int64) * stations + calls.station
    ending = np.bincount(keys[calls.run_starts[1:] - 1])
    calling = np.bincount(keys)[: len(ending)]
    return np.flatnonzero(ending > _LEAST_ENDING * calling) % stations


def join_laps(calls: Calls, layover: int) -> tuple[Calls, IntArray]:
    """Make one train of a run and the next of its block or line that carries on from its end.
    Returns the trains' calls, and which of those each given call has become."""
    starts = calls.run_starts
    first, station = starts[:-1], calls.station
    successor: dict[int, int] = {}
    # A feed's word on which runs are one train comes first.
    blocked = np.flatnonzero(calls.block[first] >= 0)
    _find_successors(calls, blocked, calls.block, max(layover, _LAYOVER_IN_A_BLOCK), successor)
    _find_successors(calls, np.arange(len(first)), calls.line, layover, successor)
    train_call = np.arange(len(station), dtype=np.int32)
    if not successor:
        return calls, train_call
    order, train = chains(successor, len(first))
    rows, new_starts = members(starts, order)
    trains = np.repeat(train.astype(np.int32), np.diff(new_starts))
    train_call[rows] = np.cumsum(changes(trains, station[rows])) - 1
    return merge_repeats(calls.take(rows)._replace(run=trains)), train_call


def _find_successors(
    calls: Calls, runs: IntArray, group: IntArray, layover: int, successor: dict[int, int]
) -> None:
    """Add the runs that carry on from another of their group. Those that have one keep it."""
    starts, station, taken = calls.run_starts, calls.station, set(successor.values())
    first, last = starts[:-1], starts[1:] - 1
    # Most runs end where their group only turns back, and need no search.
    start, end = (
        group[at].astype(np.int64) << 16 | station[at] for at in (first[runs], last[runs])
    )
    ways_on = pd.Series(station[first[runs] + 1]).groupby(start).agg(["min", "max"]).reindex(end)
    may_go_on = (
        (ways_on.notna() & ways_on.ne(station[last[runs] - 1], axis=0)).any(axis=1).to_numpy()
    )
    runs, ending = runs[np.isin(start, end[may_go_on])], runs[may_go_on]
    leaving: dict[tuple[int, int], dict[int, list[tuple[int, int]]]] = {}
    for run in runs[np.argsort(calls.departure[first[runs]], kind="stable")].tolist():
        if run not in taken:
            call = first[run]
            ways = leaving.setdefault((group[call], station[call]), {})
            ways.setdefault(station[call + 1], []).append((int(calls.departure[call]), run))
    for run in ending[np.argsort(-calls.arrival[last[ending]], kind="stable")].tolist():
        call = last[run]
        if run in successor or calls.block[call] == ALL_CHANGE:
            continue
        arrived = int(calls.arrival[call])
        just_left = station[max(first[run], call - 3) : call].tolist()
        for towards, queue in leaving.get((group[call], station[call]), {}).items():
            if towards in just_left:  # that train turns back
                continue
            at = bisect.bisect_left(queue, (arrived, -1))
            if at < len(queue) and queue[at][0] - arrived <= layover and queue[at][1] != run:
                successor[run] = queue.pop(at)[1]
                break


def _variants(calls: Calls) -> tuple[IntArray, list[tuple[int, Variant]]]:
    """The variant of each call (-1 for a run's last), and each variant with its station."""
    starts = calls.run_starts
    stops = (calls.line << 16 | calls.station * 2 + calls.alights).astype(np.int32).tobytes()
    pattern, _ = pd.factorize(pd.Series([stops[a:b] for a, b in itertools.pairwise(4 * starts)]))
    order = np.argsort(pattern, kind="stable")
    numbers: dict[tuple[int, Variant], int] = {}
    by_pattern, sizes = [], []
    for run in order[changes(pattern[order])]:
        span = slice(starts[run], starts[run + 1])
        stations, alights = calls.station[span].tolist(), calls.alights[span].tolist()
        end, latest = len(stations), {stations[-1]: len(stations) - 1}
        found = [-1]
        for at in range(len(stations) - 2, -1, -1):
            end = min(end, latest.get(stations[at], end))
            latest[stations[at]] = at
            variant = Variant(
                int(calls.line[span.start + at]),
                tuple(stations[at + 1 : end]),
                tuple(alights[at + 1 : end]),
                0,
            )
            found.append(numbers.setdefault((stations[at], variant), len(numbers)))
        by_pattern += found[::-1]
        sizes.append(len(found))
    return np.array(by_pattern, np.int32)[members(starts_of(sizes), pattern)[0]], list(numbers)
