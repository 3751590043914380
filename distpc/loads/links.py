"""Trips on paths, summed into loads on links and transfers at stations."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distpc.core.arrays import Array, FloatArray, IntArray
from distpc.core.compiler import compiled, prefetch
from distpc.network.paths import Network


@dataclass(frozen=True)
class Loads:
    """A trip counts in the window of its tap-in."""

    paths: Array
    links: FloatArray  # link, window
    transfers: FloatArray  # station, window

    @classmethod
    def of(
        cls, network: Network, windows: int, path: IntArray, window: IntArray, trips: FloatArray
    ) -> "Loads":
        legs = network.legs
        riding, changing = np.zeros((2, windows, len(legs)))  # a trip stays in one window
        _add_to_legs(network.step_starts, network.step_leg, path, window, trips, riding, changing)
        routes = np.ones(len(legs.route)), legs.route, legs.route_starts
        links = sparse.csc_array(routes, (len(network.links), len(legs))) @ riding.T
        transfers = np.zeros((len(network.stations), windows))
        np.add.at(transfers, legs.board, changing.T)
        return cls(np.bincount(path, trips, network.paths), links, transfers)

    def __add__(self, other: "Loads") -> "Loads":
        return Loads(
            self.paths + other.paths, self.links + other.links, self.transfers + other.transfers
        )


@compiled
def _add_to_legs(
    step_starts: IntArray,
    step_leg: IntArray,
    path: IntArray,
    window: IntArray,
    trips: FloatArray,
    riding: FloatArray,
    changing: FloatArray,
) -> None:
    for row in range(len(path)):
        soon = min(row + 8, len(path) - 1)
        prefetch(step_starts, path[min(soon + 8, len(path) - 1)])
        prefetch(step_leg, step_starts[path[soon]])
        for step in range(step_starts[path[row]], step_starts[path[row] + 1]):
            riding[window[row], step_leg[step]] += trips[row]
            if step > step_starts[path[row]]:
                changing[window[row], step_leg[step]] += trips[row]
