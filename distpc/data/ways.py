"""Lines whose trains' times are not known: each direction is a *way*, along which runs are laid."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import FloatArray, IntArray

DWELL = 25  # seconds at each stop. Taps cannot tell it from the running
USUAL_HOP, USUAL_HEADWAY = 130.0, 300.0  # seconds, until they are learnt
HEADWAYS = 90, 1200  # seconds: the least and the most that are learnt


class Way(NamedTuple):
    """A loop ends where it starts."""

    line: int
    stations: IntArray
    hops: FloatArray  # seconds from each arrival to the next; NaN where not known
    headway: float = np.nan
    places: Sequence[str] = ()  # in the user's file, of each hop

    @property
    def offsets(self) -> IntArray:
        """The seconds from the first station to each."""
        seconds = np.append(0, np.nan_to_num(self.hops, nan=USUAL_HOP).cumsum())
        return np.asarray(seconds.round(), np.int64)

    @property
    def is_loop(self) -> bool:
        return bool(self.stations[0] == self.stations[-1])

    def back(self) -> "Way":
        return Way(self.line, self.stations[::-1], self.hops[::-1], self.headway, self.places[::-1])

    def at_headways(self, first: int, last: int, by_hour: FloatArray) -> IntArray:
        """When runs start, so that each station has trains from `first` to `last`. A loop holds a
        whole number of trains."""
        length, starts = int(self.offsets[-1]), [float(first - self.offsets[-1])]
        if self.is_loop:
            by_hour = length / np.maximum(np.round(length / by_hour), 1)
        while starts[-1] < last:
            starts.append(starts[-1] + by_hour[int(starts[-1] + length / 2) // 3600 % 24])
        return self.circulating(np.round(starts).astype(np.int64))

    def circulating(self, starts: IntArray) -> IntArray:
        """On a loop, a run that is due at about the time when another comes round is that train.
        Otherwise riders would seem to lay over at the station where the map happens to start."""
        if not self.is_loop or len(starts) < 2:
            return starts
        coming, moved, lap = deque[int](), [], int(self.offsets[-1])
        for start, room in zip(starts.tolist(), (np.gradient(starts) / 2).tolist(), strict=True):
            while coming and coming[0] < start - room:
                coming.popleft()
            moved.append(coming.popleft() if coming and coming[0] <= start + room else start)
            coming.append(moved[-1] + lap)
        return np.unique(moved)
