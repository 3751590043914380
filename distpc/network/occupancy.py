"""How full trains are: their capacity, their mean load over it, and the minutes that it weighs
(docs/method.md, Paths and attributes)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import Array, FloatArray, IntArray, group_sums, owners
from distpc.network.legs import BIN_MINUTES, BINS
from distpc.network.paths import Network

# How a line's capacity came about. With neither of the first two, its highest load stands in.
SOURCES = ("given", "ceiling", "highest_load")
GIVEN, CEILING, HIGHEST_LOAD = range(len(SOURCES))
_CLEARLY_LEFT, _CLEAR_SHARE = 2.0, 0.04  # riders, and as a share of the load
_ENOUGH_FULL_TRAINS = 10
# Some riders let a train go that is merely busy. Trains that are full show it by loads that differ
# little (between their quartiles), or by leaving many of those who wait.
_ALIKE, _LEFT_WHEN_FULL = 0.15, 1 / 3
_OVERFULL, _RARELY = 4 / 3, 0.1  # a load over the ceiling; and such trains for each full one


class Capacity(NamedTuple):
    """Each line's riders a train, and how that was found: an index into SOURCES."""

    riders: FloatArray
    source: IntArray


def read_off_capacity(
    network: Network, load: FloatArray, left: FloatArray, boardings: FloatArray, given: FloatArray
) -> Capacity:
    """The ceiling is the median load of the departures that leave riders behind, if those look full
    and hardly any train carries far more. `load`, `left` and `boardings` are by departure."""
    line = network.platforms[network.departures.platform, 1]
    riders, source = given.copy(), np.full(len(given), GIVEN)
    for number in np.flatnonzero(np.isnan(given)):
        own = np.flatnonzero((line == number) & (load > 0))
        loads = load[own]
        riders[number], source[number] = loads.max(initial=1), HIGHEST_LOAD
        full = loads[left[own] >= np.maximum(_CLEARLY_LEFT, _CLEAR_SHARE * loads)]
        if len(full) < _ENOUGH_FULL_TRAINS:
            continue
        low, ceiling, high = np.quantile(full, [0.25, 0.5, 0.75])
        refused, boarded = (count[own[loads >= ceiling]].sum() for count in (left, boardings))
        looks_full = high - low < _ALIKE * ceiling or refused > _LEFT_WHEN_FULL * (
            refused + boarded
        )
        if looks_full and (loads > _OVERFULL * ceiling).sum() <= _RARELY * len(full):
            riders[number], source[number] = ceiling, CEILING
    return Capacity(riders, source)


def cells_of(network: Network, departure: IntArray | slice = slice(None)) -> IntArray:
    """The platform and the bin of time of some departures, as one number."""
    trains = network.departures
    cell = trains.platform[departure].astype(int) * 2 * BINS
    return np.asarray(cell + trains.day_minute[departure] // BIN_MINUTES)


class PlatformLoads(NamedTuple):
    """Sums over departures, by platform and bin of the time at which they leave."""

    trains: FloatArray
    riders: FloatArray
    left_behind: FloatArray

    @classmethod
    def of(
        cls, network: Network, departure: IntArray, load: Array, left_behind: Array
    ) -> "PlatformLoads":
        """The sums over some departures. `load` and `left_behind` cover all of the network's."""
        cell, size = cells_of(network, departure), len(network.platforms) * 2 * BINS
        weights = np.ones(len(cell)), load[departure], left_behind[departure]
        sums = np.array([np.bincount(cell, weight, size) for weight in weights], float)
        return cls(*sums.reshape(len(weights), -1, 2 * BINS))

    def occupancy(self, network: Network, capacity: FloatArray, minutes: int) -> FloatArray:
        """The mean load over capacity, by link and the first bin of a window of `minutes`."""
        (link, line), sums = network.platforms.T, np.zeros((len(network.links), 2, 2 * BINS))
        np.add.at(sums, link, np.stack([self.riders / capacity[line, None], self.trains], axis=1))
        by_day = sums.reshape(-1, 2, 2, BINS)
        bins = range(-(-minutes // BIN_MINUTES))
        sums = np.sum([np.roll(by_day, -later, axis=3) for later in bins], axis=0).reshape(
            sums.shape
        )
        return np.asarray(sums[:, 0] / np.maximum(sums[:, 1], 1e-9), np.float32)


def crowded_minutes(network: Network, in_vehicle: FloatArray, occupancy: FloatArray) -> FloatArray:
    """By leg and first bin: minutes aboard, each weighted by its link's occupancy at the time."""
    legs = network.legs
    leg, seconds = owners(legs.route_starts), network.link_seconds[legs.route]
    share = seconds / group_sums(seconds, legs.route_starts)[leg]
    ridden = pd.Series(share).groupby(leg).cumsum().to_numpy() - share
    later = np.round(ridden * np.median(in_vehicle, axis=1)[leg] / BIN_MINUTES).astype(int)
    crowded = np.empty_like(in_vehicle)
    for slot in range(2 * BINS):
        at = slot // BINS * BINS + (slot + later) % BINS
        crowded[:, slot] = group_sums(share * occupancy[legs.route, at], legs.route_starts)
    return np.asarray(crowded * in_vehicle)
