"""Stops that a run's records lack or have swapped, as the line's other runs show them."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    changes,
    hashed,
    members,
    owners,
    starts_of,
)
from distpc.data.schedule import Calendar, Calls
from distpc.read.trains.hops import IN_A_ROW, Hops

_GAP_SHARE = 0.25  # a stop skipped by fewer trains than this may be a gap in the record
_EXPRESS_SAVES = 15  # seconds a skipped stop; a train that saves less did call there


def unswap(calls: Calls) -> int:
    """Where A, C, B, D is rare and A, B, C, D is the rule, two stops got each other's times."""
    moves, size = ~changes(calls.run)[1:], int(calls.station.max(initial=0)) + 1

    def hop(start: IntArray | slice, end: IntArray | slice) -> IntArray:
        return np.asarray(
            (calls.line[start].astype(np.int64) * size + calls.station[start]) * size
            + calls.station[end]
        )

    counts = pd.Series(hop(slice(-1), slice(1, None))[moves]).value_counts()

    def trains(start: IntArray, end: IntArray) -> IntArray:
        return np.asarray(counts.reindex(hop(start, end), fill_value=0))

    rare = counts.index[counts < _GAP_SHARE * counts.groupby(counts.index // size).transform("max")]
    odd = moves & np.isin(hop(slice(-1), slice(1, None)), rare)
    a = np.flatnonzero(odd[:-2] & moves[1:-1] & odd[2:])
    usual = np.minimum.reduce([trains(a, a + 2), trains(a + 2, a + 1), trains(a + 1, a + 3)])
    a = a[np.maximum(trains(a, a + 1), trains(a + 2, a + 3)) < _GAP_SHARE * usual]
    a = a[np.diff(a, prepend=-2) > 1]
    calls.station[a + 1], calls.station[a + 2] = calls.station[a + 2], calls.station[a + 1]
    return len(a)


def fill_gaps(calls: Calls, repairs: Counter[str], *, dated: bool) -> Calls:
    """Interpolate the stops that a run skips, unless it is one of a line's regular expresses.

    Where the record was lost, riders may board. Where the train passed through, nobody does, but it
    stays on the line's own links, and so makes no new path.
    """
    hops = Hops(calls)
    if not (skips := _Skips.of(hops)):
        return calls
    closed = _were_closed(calls, skips.calls)
    is_closure = skips.is_closure(closed)
    # Records lose calls more often than timetables do, so for them it need only be the rarer way.
    least = hops.trains + 1 if dated else hops.trains / _GAP_SHARE
    is_lost = (hops.is_rare | (skips.fewest_trains >= least)) & ~skips.saves_time
    closed &= is_closure[skips.link]
    stops, wanted = is_lost[skips.link] & ~closed, (is_lost | is_closure | hops.is_rare)[skips.link]
    repairs.update(filled=int(stops.sum()), closed=int(closed.sum()))
    new = skips.calls._replace(boards=stops, alights=stops).take(wanted)
    return calls.inserted(skips.after[wanted] + 1, new)


def pass_closed_stations(calls: Calls, calendar: Calendar) -> Calls:
    """A feed's calls, with its trains passing through a station on the days when it is closed."""
    if not (skips := _Skips.of(Hops(calls))):
        return calls
    closed = np.zeros(len(skips.after), bool)
    at_those = calls.take(np.isin(calls.station, skips.calls.station))
    for day in calendar.unlike_days():
        runs = calendar.runs_on(day)
        own = runs[skips.calls.run]
        closed[own] |= _were_closed(at_those.take(runs[at_those.run]), skips.calls.take(own))
    wanted, stops = skips.is_closure(closed)[skips.link], np.zeros(len(closed), bool)
    new = skips.calls._replace(boards=stops, alights=stops).take(wanted)
    return calls.inserted(skips.after[wanted] + 1, new)


class _Skips(NamedTuple):
    """The calls that trains would have made, had they stopped wherever others of their line do."""

    calls: Calls
    after: IntArray  # by skipped call: the recorded one before it
    link: IntArray  # by skipped call: the link that skips it
    saves_time: BoolArray  # by link
    fewest_trains: FloatArray  # by link: on the way of the trains that stop

    @classmethod
    def of(cls, hops: Hops) -> "_Skips | None":
        ways = [hops.skipped(link) for link in range(len(hops.links))]
        if not any(ways):
            return None
        saves_time, fewest = np.zeros(len(ways), bool), np.zeros(len(ways))
        station, share = [], []
        for link, way in enumerate(ways):
            if way:
                elapsed = np.cumsum(hops.seconds[way] + hops.dwell)
                saved = elapsed[-1] - hops.dwell - hops.seconds[link]
                saves_time[link] = saved >= _EXPRESS_SAVES * (len(way) - 1)
                fewest[link] = hops.trains[way].min()
                station += [hops.links[part][2] for part in way[:-1]]
                share += list(elapsed[:-1] / max(elapsed[-1], 1))
        entries, starts = members(starts_of([len(way[1:]) for way in ways]), hops.link)
        hop, calls = owners(starts), hops.calls
        after = hops.call[hop]
        passed = np.round(np.array(share)[entries] * hops.took[hop]).astype(np.int64)
        time = calls.departure[after] + passed
        new = calls.take(after)._replace(
            station=np.array(station)[entries], arrival=time, departure=time
        )
        return cls(new, after, hops.link[hop], saves_time, fewest)

    def is_closure(self, closed: BoolArray) -> BoolArray:
        """By link: whether trains mostly take it while the stations that it skips are closed."""
        skipped, size = np.bincount(self.link, minlength=len(self.saves_time)), len(self.saves_time)
        trains = np.bincount(self.link[changes(self.after)], minlength=size)
        # When a whole line's records are lost for a while, each train skips other stations.
        return np.asarray((2 * np.bincount(self.link, closed, size) > skipped) & (trains > 2))


def _were_closed(calls: Calls, missing: Calls) -> BoolArray:
    """Whether each missing call is one of many with no recorded one between them, in either
    direction."""

    def keys(some: Calls) -> IntArray:
        return np.asarray((some.line.astype(np.int64) << 12 | some.station) << 33 | some.arrival)

    recorded = np.sort(keys(calls.take(np.isin(calls.station, missing.station))))
    spell = pd.factorize(hashed(keys(missing) >> 33, np.searchsorted(recorded, keys(missing))))[0]
    return np.asarray(np.bincount(spell)[spell] >= IN_A_ROW)
