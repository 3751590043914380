"""The queue at the stairs, which riders pass after each train that they leave (docs/method.md,
Walks)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import FloatArray
from distpc.core.clock import MINUTES, Windows
from distpc.data.given import Given
from distpc.network.paths import Network


class Stairs(NamedTuple):
    windows: Windows
    seconds: FloatArray  # the mean wait, by the link on which a train comes in and by window
    is_given: bool = False

    @property
    def found(self) -> bool:
        return bool(self.seconds.size)

    def mean_minutes(self, network: Network, trips: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Before each step and after each path, over a day whose `trips` are by day minute."""
        weights = np.bincount(self.windows.of_day_minute, trips) + 1e-9
        after = np.average(self.seconds, 1, weights)[network.routes.last_link] / 60
        before = np.roll(after, 1)
        before[network.step_starts[:-1]] = 0
        return before, after[network.step_starts[1:] - 1]


NO_STAIRS = Stairs(Windows.every(MINUTES), np.zeros((0, 0), np.float32))


def given_stairs(network: Network, given: Given) -> Stairs:
    """The queues of a `stairs` table. A row for a shorter time overrides one for a longer."""
    frame, links = given.frame, pd.MultiIndex.from_arrays(network.links.T)
    link = links.get_indexer(pd.MultiIndex.from_frame(frame[["from_station", "station"]]))
    reason = "is not the stop before this station on any train. Correct it"
    given.rows.require(link >= 0, "from_station", reason)
    windows = Windows.every(MINUTES, np.unique(frame[["start", "end"]]))
    row, window = windows.longest_first(*frame[["start", "end", "days"]].to_numpy(np.int64).T)
    seconds = np.zeros((len(links), len(windows)), np.float32)
    seconds[link[row], window] = frame["seconds"].to_numpy()[row]
    return Stairs(windows, seconds, is_given=True)
