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


NO_STAIRS = Stairs(Windows.every(MINUTES), np.zeros((0, 0), np.float32))


def given_stairs(network: Network, given: Given) -> Stairs:
    """The queues of a `stairs` table. A row for a shorter time overrides one for a longer."""
    frame, links = given.frame, pd.MultiIndex.from_arrays(network.links.T)
    link = links.get_indexer(pd.MultiIndex.from_frame(frame[["from_station", "station"]]))
    reason = "is not the stop before this station on any train. Correct it"
    given.rows.require(link >= 0, "from_station", reason)
    windows = Windows.every(MINUTES, np.unique(frame[["start", "end"]]))
    covered = windows.covered(*frame[["start", "end", "days"]].to_numpy(np.int64).T)
    longest_first = np.argsort(-covered.sum(axis=1), kind="stable")
    place, window = np.nonzero(covered[longest_first])
    seconds, row = np.zeros((len(links), len(windows)), np.float32), longest_first[place]
    seconds[link[row], window] = frame["seconds"].to_numpy()[row]
    return Stairs(windows, seconds, is_given=True)
