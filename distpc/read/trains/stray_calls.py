"""Calls whose times cannot be right, as the line's other runs show (docs/inputs.md, AVL)."""

from collections import Counter
from functools import cache

import numpy as np

from distpc.core.arrays import BoolArray, FloatArray, IntArray, changes, members
from distpc.data.schedule import Calls
from distpc.read.trains.hops import QUICKEST, Hops

_SLOWEST, _MARGIN = 2, 120  # times the usual running time, and seconds on top of that
_OVERTAKEN_BY = 2  # trains; one may be an express


def without_strays(hops: Hops, repairs: Counter[str]) -> tuple[Calls, IntArray]:
    """The calls less those that put a run where it cannot have been. If no single call is to
    blame, the run is cut in two there.

    The runs are numbered afresh, so this also returns each one's former number.
    """
    calls, overtaken = hops.calls, _overtaken(hops)
    keep, begins, starts = np.ones(len(calls.run), bool), changes(calls.run), calls.run_starts

    def calls_of_runs_with(some: IntArray) -> tuple[IntArray, IntArray]:
        return members(starts, np.unique(np.searchsorted(starts, some, side="right") - 1))

    judge = _Judge(hops, overtaken)
    rows, _ = calls_of_runs_with(np.append(hops.call[hops.is_rare[hops.link]], overtaken))
    rows, own_starts = calls_of_runs_with(rows[:-1][judge.faults(rows)[0]])
    for run in np.split(rows, own_starts[1:-1]):
        while len(faulty := np.flatnonzero(judge.faults(run)[0])):
            suspects = range(faulty[0], min(faulty[0] + 3, len(run)))
            trials = (judge.faults(np.delete(run, call)) for call in suspects)
            scores = [(faults.sum(), misfit.sum()) for faults, misfit in trials]
            if min(scores)[0] < len(faulty):
                stray = suspects[scores.index(min(scores))]
                keep[run[stray]], run = False, np.delete(run, stray)
                repairs["stray"] += 1
            else:
                run = run[faulty[0] + 1 :]
                begins[run[0]] = True
                repairs["cut"] += 1
    former, calls = calls.run[begins], calls._replace(run=np.cumsum(begins, dtype=np.int32) - 1)
    return (calls if keep.all() else calls.take(keep)), former


def _overtaken(hops: Hops) -> IntArray:
    """The calls from which a train takes far too long, while later trains pass it. One that was
    really held has those waiting behind it."""
    took, found = hops.took, [np.zeros(0, int)]
    is_slow = took > _SLOWEST * hops.seconds[hops.link] + _MARGIN
    for link in np.unique(hops.link[is_slow]):
        own = np.flatnonzero(hops.link == link)
        own = own[np.argsort(hops.calls.departure[hops.call[own]], kind="stable")]
        arrival = hops.calls.arrival[hops.call[own] + 1]
        is_passed = arrival[_OVERTAKEN_BY:] < arrival[:-_OVERTAKEN_BY]
        found.append(hops.call[own[:-_OVERTAKEN_BY][is_passed & is_slow[own[:-_OVERTAKEN_BY]]]])
    return np.concatenate(found)


class _Judge:
    """Sets a run's calls, or some of them, against the line's usual ways and times."""

    def __init__(self, hops: Hops, overtaken: IntArray) -> None:
        self._hops, self._overtaken = hops, overtaken
        self._usual = cache(self._usual_way)

    def faults(self, rows: IntArray) -> tuple[BoolArray, FloatArray]:
        """For each of these calls but the last: whether no train could go from it to the next,
        and how far the time is from the usual one."""
        calls, start, end = self._hops.calls, rows[:-1], rows[1:]
        ends = (c.tolist() for c in (calls.line[start], calls.station[start], calls.station[end]))
        seconds, leaves_for, comes_from, is_link = (
            np.array([*map(self._usual, *ends)], float).reshape(-1, 4).T
        )
        took, in_one_run = (
            calls.arrival[end] - calls.departure[start],
            ~changes(calls.run[rows])[1:],
        )
        in_doubt = (is_link == 0) | (end > start + 1) | np.isin(start, self._overtaken)
        in_time = (took >= QUICKEST * seconds) & (took <= _SLOWEST * seconds + _MARGIN)
        faulty = in_doubt & ~in_time
        # A train does not pass a station, turn back for it, and go on.
        turns = (comes_from[:-1] == leaves_for[1:]) & (in_doubt[:-1] | in_doubt[1:])
        turns = np.flatnonzero(turns & in_one_run[:-1] & in_one_run[1:])
        faulty[turns] = faulty[turns + 1] = True
        return faulty & in_one_run, np.nan_to_num(np.abs(took - seconds))

    def _usual_way(self, line: int, start: int, end: int) -> tuple[float, float, float, bool]:
        """Its seconds, its second and its last but one station, and whether it is a single link."""
        hops = self._hops
        link = hops.number.get((line, start, end))
        way = hops.way(line, start, end) if link is None or hops.is_rare[link] else [link]
        if not way:
            return (0 if start == end else np.nan), np.nan, np.nan, False
        seconds = hops.seconds[way].sum() + hops.dwell * (len(way) - 1)
        return seconds, hops.links[way[0]][2], hops.links[way[-1]][1], len(way) == 1
