"""What makes real stations harder than the paper's: passages of their own, queues at gates, ways
that a card keeps to, and gate clocks that are off."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from distpc.calibration.thresholds import ENOUGH_TRIPS
from distpc.calibration.walks.passages import with_passages
from distpc.core.arrays import FloatArray, IntArray, keyed_draws, scramble
from distpc.core.clock import MINUTES, Clock
from distpc.journey.walks import TRANSFER, Walks
from distpc.network.paths import Network
from distpc.simulation.cities import PEAKS

_PEAK_HOURS = 0.7  # the sd of a peak


def varied_passages(network: Network, walks: Walks, spread: float, seed: int) -> Walks:
    """Each pair of platforms gets its station's transfer walk, times a lognormal factor."""
    free = replace(walks, median_given=walks.median_given & (walks.kind != TRANSFER))
    walks = with_passages(network, free, np.full(network.paths, float(ENOUGH_TRIPS)))
    factor = np.random.default_rng([seed, 5]).lognormal(0, spread * walks.is_passage)
    return replace(walks, median=walks.median * factor)


def own_ways(walks: Walks, card_keys: IntArray, rider: IntArray, walk: IntArray) -> FloatArray:
    """What a card repeats of each walk, in sds. At the gates it is one of two ways, the same in and
    out. At a transfer it follows from the card's car, and is normal."""
    is_transfer = walks.kind[walk] == TRANSFER
    place = np.where(is_transfer, -1 - walk, walks.station[walk]).astype(np.int64)
    draw = keyed_draws(card_keys[rider] ^ scramble(place), 0)
    return np.where(is_transfer, special.ndtri(draw.clip(1e-9)), np.sign(draw - 0.5))


def gate_clocks(stations: int, sd: float, seed: int) -> FloatArray:
    """The seconds by which each station's gates are fast."""
    return np.random.default_rng([seed, 8]).normal(0, sd, stations).round()


@dataclass(frozen=True)
class GateQueues:
    """Waits that add to the walks and differ by station, as the estimator's peaks do not."""

    longest: FloatArray  # by station: the mean wait at the height of a peak
    clock: Clock
    rng: np.random.Generator

    @classmethod
    def of(
        cls, stations: int, seconds: float, seed: int, clock: Clock, rng: np.random.Generator
    ) -> "GateQueues":
        return cls(
            seconds * np.random.default_rng([seed, 6]).uniform(0.3, 1.7, stations), clock, rng
        )

    def __call__(self, station: IntArray, instant: IntArray) -> FloatArray:
        hours = self.clock.day_minutes(instant) % MINUTES / 60
        height = np.exp(-(((hours[:, None] - PEAKS) / _PEAK_HOURS) ** 2) / 2).sum(axis=1)
        return np.asarray(self.rng.gamma(2, self.longest[station] * height / 2))
