"""The trips whose path is hardly in doubt, and what those paths are made of."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from distpc.calibration.path_prior import SURVEY, USUAL_ATTRIBUTES
from distpc.core.arrays import FloatArray, IntArray, changes, group_sums, members, owners
from distpc.data.trips import Trips
from distpc.data.ways import Way
from distpc.journey.supply import Supply
from distpc.network.paths import Network

_PLAIN = 0.8  # the least probability of the likeliest path, by a survey's coefficients
_NOON = 12 * 60


class PlainTrips(NamedTuple):
    trips: Trips
    path: IntArray

    @classmethod
    def of(cls, trips: Trips, supply: Supply) -> "PlainTrips":
        network, attributes = supply.network, supply.plain_attributes(supply.journey)
        paths, pair = np.arange(network.paths), owners(network.pair_starts)
        window = np.full(len(paths), attributes.windows.of_day_minute[_NOON])
        utility = attributes.values(network, USUAL_ATTRIBUTES, paths, window) @ SURVEY
        best = np.lexsort((-utility, pair))[network.pair_starts[:-1]]
        others = group_sums(np.exp(utility - utility[best][pair]), network.pair_starts)
        path = np.append(np.where(1 / others >= _PLAIN, best, -1), -1)
        path = path[network.pair_of(trips.origin, trips.destination)]
        return cls(trips.take(path >= 0), path[path >= 0])

    def take(self, rows: IntArray) -> "PlainTrips":
        return PlainTrips(self.trips.take(rows), self.path[rows])


def by_path(network: Network, by_step: sparse.csr_array) -> sparse.csr_array:
    """The sum of the rows of each path's steps."""
    steps = len(network.step_leg)
    return sparse.csr_array((np.ones(steps), np.arange(steps), network.step_starts)) @ by_step


def indicators(values: IntArray, size: int, weights: FloatArray | None = None) -> sparse.csr_array:
    """A row for each value, with its weight or else a 1 in that column."""
    data = np.ones(len(values)) if weights is None else weights
    return sparse.csr_array((data, values, np.arange(len(values) + 1)), (len(values), size))


def leg_lines(network: Network) -> IntArray:
    """Where lines share a leg, the first stands for them all."""
    return np.array([lines[0] for lines in network.legs.lines])


def tracks_of(ways: Sequence[Way]) -> tuple[pd.MultiIndex, list[IntArray]]:
    """The pairs of neighbouring stations, either way round; and for each way, those of its hops."""
    ends = [np.sort([way.stations[:-1], way.stations[1:]], axis=0) for way in ways]
    tracks = pd.MultiIndex.from_arrays(np.hstack(ends)).unique()
    return tracks, [tracks.get_indexer(pd.MultiIndex.from_arrays(own)) for own in ends]


def tracks_by_step(network: Network, tracks: pd.MultiIndex) -> sparse.csr_array:
    legs = network.legs
    track = tracks.get_indexer(pd.MultiIndex.from_arrays(np.sort(network.links).T))
    entries, starts = members(legs.route_starts, network.step_leg)
    rows = np.ones(len(entries)), track[legs.route[entries]], starts
    return sparse.csr_array(rows, (len(network.step_leg), len(tracks)))


def is_transfer(network: Network) -> FloatArray:
    """By step."""
    return 1.0 * ~changes(owners(network.step_starts))
