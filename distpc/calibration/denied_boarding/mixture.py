"""The paper's constrained Gaussian mixture on the journey times of direct trips (docs/method.md, By
window)."""

from typing import NamedTuple

import numpy as np

from distpc.calibration.thresholds import NEGLIGIBLE
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import compiled

# The constraints: how many headways the first mean, and the step from one mean to the next, may be
# from what the trains imply; and by what share the components' sd from what walks and waits do.
_SHIFT, _WIDTH = 0.1, 0.25
_MOST_ITERATIONS = 1000


class DirectTrips(NamedTuple):
    cell: IntArray
    delay: FloatArray  # the journey time less the ride, the mean walks and the mean wait
    headway: FloatArray
    sd: FloatArray  # of the delay of a rider who boards the first train


def gaussian_mixture(
    delay: FloatArray, headway: FloatArray, sd: FloatArray, stray: float, density: FloatArray
) -> bool:
    """Fit one cell by EM, and say whether that converged.

    Component k has mean (shift + k * gap) * headway. Fills `density` with each trip's density
    under each component, with the `stray` density added so that outliers pull on none.
    """
    weight = np.full(density.shape[1], 1 / density.shape[1])
    return _iterate(delay, headway, sd, stray, density, weight, np.empty(len(weight)))


@compiled
def _iterate(
    delay: FloatArray,
    headway: FloatArray,
    sd: FloatArray,
    stray: float,
    density: FloatArray,
    weight: FloatArray,
    following: FloatArray,
) -> bool:
    trips, components = density.shape
    shift, gap, width = 0.0, 1.0, 1.0
    for _ in range(_MOST_ITERATIONS):
        for k in range(components):
            following[k] = 0.0
        s1 = sk = skk = sy = sky = squares = members = 0.0
        for trip in range(trips):
            total, spread = 0.0, width * sd[trip]
            for k in range(components):
                off = (delay[trip] - (shift + k * gap) * headway[trip]) / spread
                density[trip, k] = np.exp(-off * off / 2) / (spread * np.sqrt(2 * np.pi)) + stray
                total += weight[k] * density[trip, k]
            y, precision = delay[trip] / headway[trip], (headway[trip] / sd[trip]) ** 2
            for k in range(components):
                following[k] += weight[k] * density[trip, k] / total / trips
                member = weight[k] * (density[trip, k] - stray) / total
                pull = member * precision
                s1, sk, skk = s1 + pull, sk + pull * k, skk + pull * k * k
                sy, sky = sy + pull * y, sky + pull * k * y
                squares, members = squares + pull * (y - shift - k * gap) ** 2, members + member
        if members < NEGLIGIBLE:  # every trip is an outlier
            return False
        shift = min(max((sy - gap * sk) / s1, -_SHIFT), _SHIFT)
        gap = min(max((sky - shift * sk) / max(skk, NEGLIGIBLE), 1 - _SHIFT), 1 + _SHIFT)
        width = min(max(np.sqrt(squares / members), 1 - _WIDTH), 1 + _WIDTH)
        moved = 0.0
        for k in range(components):
            moved, weight[k] = max(moved, abs(following[k] - weight[k])), following[k]
        if moved < NEGLIGIBLE:
            return True
    return False
