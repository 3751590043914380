"""The trains as the user gave them, before they are laid on the days of the trips; and helpers with
which the readers merge repeated calls, drop copied runs and join runs into trains."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.config import Period
from distpc.core.arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    changes,
    hashed,
    in_blocks,
    take_rows,
)
from distpc.core.clock import DAY, Clock, date_of
from distpc.core.errors import Notice
from distpc.core.text import listing
from distpc.data.gaps import EXCLUDED, NO_GAPS, Gap, Gaps, seconds_within
from distpc.data.stations import Directory
from distpc.data.ways import DWELL, Way

# GTFS's tram, metro, rail and monorail, and its extended types for railways, urban rail and trams.
RAIL = (0, 1, 2, 12, *range(100, 118), *range(400, 406), *range(900, 907))
NO_BLOCK, ALL_CHANGE = -1, -2  # the second: nobody may stay aboard after this run
LONGEST_LAYOVER = 300  # seconds between two runs of what is still one train


class Calls(NamedTuple):
    """Trains at stations. The calls of a run are together, in order."""

    run: IntArray
    line: IntArray
    station: IntArray
    arrival: IntArray
    departure: IntArray
    boards: BoolArray
    alights: BoolArray
    block: IntArray  # runs of one block are one train, which riders may stay aboard

    def take(self, rows: Array | slice) -> "Calls":
        return take_rows(self, rows)

    @classmethod
    def along(cls, ways: Sequence[Way], starts: Sequence[IntArray]) -> "Calls":
        """For each way, the runs that come to its first station at some times."""
        each = list(zip(ways, starts, strict=True))
        sizes = np.concatenate([np.full(len(own), len(way.stations)) for way, own in each])
        arrival = np.concatenate([np.add.outer(own, way.offsets).ravel() for way, own in each])
        return cls(
            np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
            np.concatenate(
                [np.full(len(own) * len(way.stations), way.line, np.int32) for way, own in each]
            ),
            np.concatenate([np.tile(way.stations, len(own)) for way, own in each]).astype(np.int32),
            arrival,
            arrival + DWELL,
            np.ones(len(arrival), bool),
            np.ones(len(arrival), bool),
            np.full(len(arrival), NO_BLOCK, np.int32),
        )

    def inserted(self, before: IntArray, new: "Calls") -> "Calls":
        return Calls(*(np.insert(old, before, own) for old, own in zip(self, new, strict=True)))

    def followed_by(self, more: "Calls") -> "Calls":
        """With some more runs, which are numbered on from these."""
        more = more._replace(run=more.run + self.run.max(initial=-1) + 1)
        both = zip(self, more, strict=True)
        return Calls(*(np.append(ours, theirs.astype(ours.dtype)) for ours, theirs in both))

    @property
    def run_starts(self) -> IntArray:
        return np.append(np.flatnonzero(changes(self.run)), len(self.run))


@dataclass(frozen=True)
class Calendar:
    """The days on which runs in times of day operate."""

    service: IntArray  # of each run
    first_day: int
    operates: BoolArray  # by day from `first_day`, and service

    def runs_on(self, day: int) -> BoolArray:
        if 0 <= day - self.first_day < len(self.operates):
            return np.asarray(self.operates[day - self.first_day, self.service])
        return np.zeros(len(self.service), bool)

    def unlike_days(self) -> list[int]:
        """One day for each set of services that operate together."""
        _, days = np.unique(self.operates[:, np.unique(self.service)], axis=0, return_index=True)
        return list((self.first_day + days).tolist())


class Geography(NamedTuple):
    """What a feed or the `stations` table says about stations, beyond their trains."""

    coordinates: FloatArray  # station: latitude, longitude
    transfer_seconds: FloatArray  # NaN where not given
    inferred: list[tuple[str, str, int]]  # stops taken for one station, and the metres between
    suggested: list[tuple[str, str, int]]  # near stops that were left apart
    forbidden: list[tuple[int, int, int]]  # changes: the station, and the lines from and to
    track_km: Sequence[tuple[int, int, float]] = ()  # from a station to the next


@dataclass(frozen=True)
class Schedule:
    stations: Directory
    lines: Directory
    calls: Calls
    clock: Clock
    dated: bool  # whether times are instants; if not, they count from the start of a service day
    calendar: Calendar | None = None  # none: times of day apply to every day
    notices: list[Notice] = field(default_factory=list)
    geography: Geography | None = None
    run_names: Array = field(default_factory=lambda: np.zeros(0, object))  # as in the input
    zone: str | None = None  # of a feed's times
    utc_offsets: frozenset[int] = frozenset()  # that were dropped from the times
    gaps: Gaps = NO_GAPS
    ways: Sequence[Way] = ()  # if the times of its runs are only nominal

    def names_of(self, runs: IntArray) -> Array:
        """The names of runs as `around` numbers them. Runs that were given no names go by
        number."""
        names = (
            self.run_names if len(self.run_names) else np.arange(self.calls.run[-1] + 1).astype(str)
        )
        return np.asarray(names[runs % len(names)])

    def with_runs(self, calls: Calls, names: Sequence[str]) -> "Schedule":
        """A copy with some more runs, which are dated like the others."""
        if not names:
            return self
        run = len(self.run_names) + np.cumsum(changes(calls.run)) - 1
        calls = self.calls.inserted(np.full(len(run), len(self.calls.run)), calls._replace(run=run))
        return replace(
            self, calls=calls, run_names=np.append(self.run_names, np.array(names, object))
        )

    def with_only(self, calls: Calls, names: Sequence[str] = ()) -> "Schedule":
        """With some dated runs in place of its own. By default they go by number."""
        named = np.array(names or np.arange(1, calls.run[-1] + 2).astype(str), object)
        return replace(self, calls=calls, dated=True, calendar=None, run_names=named, ways=())

    def with_gaps(self, more: Iterable[Gap]) -> "Schedule":
        return replace(self, gaps=Gaps.of([*self.gaps.each(), *more]))

    def excluding(self, period: Period) -> "Schedule":
        """With a gap on every line for each span of `period.exclude`. The trains stay, since riders
        who tapped in before a span ride them."""
        spans = self.clock.instants(period.excluded.ravel()).reshape(-1, 2).tolist()
        lines = range(len(self.lines))
        return self.with_gaps(Gap(n, a, b, kind=EXCLUDED) for n in lines for a, b in spans)

    def excludes_part_of(self, days: IntArray) -> BoolArray:
        """Whether data.period.exclude has any of each date."""
        midnights = (self.clock.instants(DAY * own) for own in (days, days + 1))
        return seconds_within(self.gaps.each(EXCLUDED), *midnights) > 0

    def _run_days(self) -> IntArray:
        """For dated calls: the service day of each run."""
        return self.clock.service_days(self.calls.departure[self.calls.run_starts[:-1]])

    def run_count(self, days: IntArray) -> int:
        if self.dated:
            return int(np.isin(self._run_days(), days).sum())
        return sum(len(self.runs_on(day).run_starts) - 1 for day in days)

    def idle_days(self, days: IntArray) -> list[Notice]:
        """A notice if some of these service days have no trains."""
        served, days = self.days(), days[~self.excludes_part_of(days)]
        if served is None or not len(idle := np.setdiff1d(days, served)):
            return []
        message = (
            f"No train starts on {listing(map(date_of, idle))}; there are trains from "
            f"{date_of(served[0])} to {date_of(served[-1])}. Give trains for those days, or set "
            "data.period."
        )
        return [Notice("days_without_trains", message)]

    def interchanges(self) -> IntArray:
        """The stations that more than one line serves."""
        served = pd.unique(self.calls.station.astype(np.int64) << 32 | self.calls.line)
        return np.flatnonzero(np.bincount(served >> 32) > 1)

    def days(self) -> IntArray | None:
        """The days on which trains start, or None if that is every day."""
        if self.dated:
            return np.unique(self._run_days())
        if self.calendar is None:
            return None
        in_use = self.calendar.operates[:, np.unique(self.calendar.service)]
        return np.flatnonzero(in_use.any(axis=1)) + self.calendar.first_day

    def runs_by_day(self) -> pd.Series:
        """How many start on each of `days`. It is empty if that is every day."""
        if self.dated:
            return pd.Series(self._run_days()).value_counts().sort_index()
        if (calendar := self.calendar) is None:
            return pd.Series([], dtype=int)
        services = np.bincount(calendar.service, minlength=calendar.operates.shape[1])
        runs = pd.Series(calendar.operates @ services).rename(lambda n: n + calendar.first_day)
        return runs[runs > 0]

    def runs_on(self, day: int) -> Calls:
        """The calls of one service day, in times of day."""
        if self.calendar is None:
            return self.calls
        return without_copies(self.calls.take(self.calendar.runs_on(day)[self.calls.run]))[0]

    def around(self, days: IntArray) -> Calls:
        """The dated calls that a trip starting on one of these days could use."""
        if self.dated:
            starts = self.calls.run_starts
            day = self.clock.local(self.calls.departure[starts[:-1]]) // DAY
            near = np.isin(day, np.concatenate([days - 1, days, days + 1]))
            return self.calls if near.all() else self.calls.take(np.repeat(near, np.diff(starts)))
        parts = []
        runs = len(self.run_names)
        service_days = np.union1d(days, days - 1)
        for number, start in enumerate(self.clock.service_start(service_days)):
            calls = self.runs_on(service_days[number])
            if service_days[number] not in days:  # only its trains after midnight matter
                calls = calls.take(np.isin(calls.run, calls.run[calls.arrival >= DAY]))
            parts.append(
                calls._replace(
                    run=calls.run + number * runs,
                    arrival=calls.arrival + start,
                    departure=calls.departure + start,
                )
            )
        return Calls(*map(np.concatenate, zip(*parts, strict=True)))


def merge_repeats(calls: Calls) -> Calls:
    """Successive calls of a run at one station, as one."""
    first = np.flatnonzero(changes(calls.run, calls.station))
    if len(first) == len(calls.run):
        return calls
    return calls.take(first)._replace(
        line=calls.line[np.append(first[1:], len(calls.run)) - 1],  # the one that it leaves on
        departure=np.maximum.reduceat(calls.departure, first),
        boards=np.logical_or.reduceat(calls.boards, first),
        alights=np.logical_or.reduceat(calls.alights, first),
    )


def without_copies(calls: Calls) -> tuple[Calls, int]:
    """The calls less the runs whose every hop repeats another run's to the second, and how many
    runs went."""
    moves = ~changes(calls.run)[1:]
    leaving = calls.take(slice(-1))
    arriving = calls.take(slice(1, None))
    ends = leaving.station, arriving.station, leaving.line
    keys = in_blocks(_hop_keys, *ends, leaving.departure, arriving.arrival)[moves]
    in_order = np.sort(keys)
    if not len(twice := in_order[~changes(in_order)]):
        return calls, 0
    shared = pd.Series(keys).isin(twice).to_numpy()
    run, keys, size = leaving.run[moves][shared], keys[shared], np.bincount(calls.run)
    order = np.argsort(-size[run], kind="stable")
    is_copy = np.bincount(run[order], pd.Index(keys[order]).duplicated(), len(size)) == size - 1
    is_copy &= size > 1
    return calls.take(~is_copy[calls.run]), int(is_copy.sum())


def _hop_keys(
    start: IntArray, end: IntArray, line: IntArray, left: IntArray, came: IntArray
) -> IntArray:
    return hashed(start.astype(np.int64) << 32 | end << 16 | line, left << 20 ^ came)


def chains(successor: dict[int, int], runs: int) -> tuple[IntArray, IntArray]:
    """The runs with each one's successor next to it, and for each the first of its chain."""
    followers, placed = set(successor.values()), np.zeros(runs, bool)
    order, heads = [], []
    for head in itertools.chain(
        (run for run in range(runs) if run not in followers), sorted(followers)
    ):
        run = head
        while run >= 0 and not placed[run]:
            order.append(run)
            heads.append(head)
            placed[run], run = True, successor.get(run, -1)
    return np.array(order), np.array(heads)
