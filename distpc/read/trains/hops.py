"""Hops: the moves of trains from one call to the next, and the ways that most runs of a line take
(docs/inputs.md, AVL)."""

import heapq
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from distpc.core.arrays import BoolArray, FloatArray, IntArray, changes
from distpc.data.schedule import Calls

IN_A_ROW = 6  # trains that do the same odd thing, which is then no accident of the records
QUICKEST = 0.5  # as a share of the usual running time; no train is quicker
_RARE = 0.1  # of the trains that take the usual way between the same stations

Onward = Mapping[tuple[int, int], list[tuple[int, int]]]  # by line and station: next one, and link


class Hops:
    """A *link* is a line, a station and the next one at which some run of the line calls."""

    def __init__(self, calls: Calls) -> None:
        self.calls = calls
        self.call = np.flatnonzero(~changes(calls.run)[1:])  # from which each hop leaves
        keys = (calls.line[:-1].astype(np.int64) << 16 | calls.station[:-1]) << 16
        self.link, keys = pd.factorize((keys | calls.station[1:])[self.call])
        self.links = [(key >> 32, key >> 16 & 0xFFFF, key & 0xFFFF) for key in keys.tolist()]
        self.number = {ends: link for link, ends in enumerate(self.links)}
        self.trains: IntArray = np.bincount(self.link)
        self._onward: Onward = defaultdict(list)
        self._beside: Onward = defaultdict(list)
        for link, (line, start, end) in sorted(enumerate(self.links), key=lambda item: item[1]):
            self._onward[line, start].append((end, link))
            self._beside[line, start].append((end, link))
            self._beside[line, end].append((start, link))

    @property
    def took(self) -> IntArray:
        """The seconds of each hop."""
        return np.asarray(self.calls.arrival[self.call + 1] - self.calls.departure[self.call])

    @cached_property
    def seconds(self) -> FloatArray:
        """The median running time of each link."""
        return np.asarray(pd.Series(self.took, dtype=np.float32).groupby(self.link).median(), float)

    @cached_property
    def dwell(self) -> float:
        return float(np.median(self.calls.departure[self.call] - self.calls.arrival[self.call]))

    @cached_property
    def is_rare(self) -> BoolArray:
        """The links that a few scattered runs take, where most go between the same stations by
        another way. A lost or mistimed call makes such a link, and no line has it."""
        back = [self.number.get((line, end, start), -1) for line, start, end in self.links]
        both_ways = self.trains + np.append(self.trains, 0)[back]
        rare = np.zeros(len(self.links), bool)
        for link, ends in enumerate(self.links):
            lengths = np.where(_RARE * both_ways > both_ways[link], 1 / self.trains, np.inf)
            if usual := self._search(self._beside, ends, lengths):
                rare[link] = not self._is_diversion(link, [usual[0], back[usual[0]]])
        return rare

    def way(self, line: int, start: int, end: int) -> list[int]:
        """The links by which most trains of a line get from one station to another, if any do."""
        lengths = np.where(self.is_rare, np.inf, 1 / self.trains)
        return self._search(self._onward, (line, start, end), lengths)

    def skipped(self, link: int) -> list[int]:
        """If a link passes stations at which other trains call: the links of those trains."""
        if self.is_rare[link]:
            parts = self.way(*self.links[link])
        else:
            may_be_part = (self.seconds < self.seconds[link]) & ~self.is_rare
            lengths = np.where(may_be_part, self.seconds, np.inf)
            parts = self._search(self._onward, self.links[link], lengths)
            if self.seconds[link] < QUICKEST * self.seconds[parts].sum():  # it has its own track
                return []
        return [step for part in parts for step in self.skipped(part) or [part]]

    def _is_diversion(self, link: int, instead_of: list[int]) -> bool:
        """Whether several trains in a row took a link, while none took the usual one."""
        if self.trains[link] < IN_A_ROW:
            return False
        usual = np.sort(self.calls.departure[self.call[np.isin(self.link, instead_of)]])
        spell = np.searchsorted(usual, self.calls.departure[self.call[self.link == link]])
        return bool(np.bincount(spell).max() >= IN_A_ROW)

    def _search(self, onward: Onward, ends: tuple[int, int, int], lengths: FloatArray) -> list[int]:
        """Dijkstra's search between a line's stations, over the links that have a length."""
        line, start, end = ends
        waiting, reached = [(0.0, start, list[int]())], set()
        while waiting:
            length, station, links = heapq.heappop(waiting)
            if station == end:
                return links
            if station not in reached:
                reached.add(station)
                for following, link in onward.get((line, station), ()):
                    if following not in reached and lengths[link] < np.inf:
                        step = length + lengths[link], following, [*links, link]
                        heapq.heappush(waiting, step)
        return []
