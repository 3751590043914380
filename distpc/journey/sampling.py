"""Unbiased samples that save work: of trips, stratified by station and time, and of paths, by
stochastic rounding.

Busy strata are cut down to one size and thin ones kept whole. No draw looks at a tap-out's time.
"""

import numpy as np

from distpc.core.arrays import FloatArray, IntArray, owners, scramble
from distpc.core.clock import MINUTES
from distpc.core.draws import Salt, in_sample, uniform_draws
from distpc.journey.journeys import TripsWithPriors

_UNLIKELY = 0.2


def rates(counts: IntArray, most: int) -> FloatArray:
    """The share to draw from each stratum, for at most `most` trips in all."""
    sizes = np.sort(counts.ravel())
    drawn = np.cumsum(sizes) + sizes * np.arange(len(sizes))[::-1]  # with each size as the cap
    cap = np.interp(most, np.append(0, drawn), np.append(0, sizes))
    return np.asarray(np.minimum(cap / np.maximum(counts, 1), 1))


def thinned(trips: TripsWithPriors, most: int) -> TripsWithPriors:
    """A sample of about `most` trips, stratified by destination and half hour of tap-in. The trips
    must have covariates."""
    journeys = trips.journeys
    if len(journeys.tap_in) <= most:
        return trips
    first_path = journeys.path[journeys.starts[:-1]]
    destination = journeys.covariates["destination"].astype(int)
    stratum = destination * (2 * MINUTES // 30) + journeys.covariates["entry"] // 30
    keys = scramble(journeys.tap_in) ^ first_path.astype(np.uint64)
    kept = in_sample(keys, rates(np.bincount(stratum), most)[stratum], Salt.THINNING)
    return trips.take(np.flatnonzero(kept))


def without_unlikely(probability: FloatArray, starts: IntArray, keys: IntArray) -> FloatArray:
    """Stochastic rounding of the probabilities of some trips' paths: each small one becomes 0 or
    _UNLIKELY. They keep their means, and each trip's still sum to 1. `keys` has a hash of each
    trip."""
    trip, small = owners(starts), np.flatnonzero(probability < _UNLIKELY)
    own, units = trip[small], probability[small] / _UNLIKELY
    before = np.bincount(own, units, len(keys))
    # One draw serves a trip's paths, so that their sum moves by less than _UNLIKELY.
    draw = uniform_draws(keys, Salt.STOCHASTIC_ROUNDING)
    ends = units.cumsum() + (draw + before - before.cumsum())[own]
    drawn = np.floor(ends) - np.floor(ends - units)
    left, had = (1 - _UNLIKELY * mass for mass in (np.bincount(own, drawn, len(keys)), before))
    rounded = probability * (left / np.maximum(had, 1e-9))[trip]
    rounded[small] = _UNLIKELY * drawn
    return np.asarray(rounded)
