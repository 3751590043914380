"""Random draws that follow from a key, such as a card's hash, and not from a generator's state.

A card gets the same draw on any worker and in any shard, so no sample depends on how the data is
split. Each purpose has its own salt, which makes its draws independent of the others'.
"""

from enum import IntEnum, unique

import numpy as np

from distpc.core.arrays import Array, BoolArray, FloatArray, keyed_draws

_SALTS_PER_SEED = 16  # more than the largest salt


@unique
class Salt(IntEnum):
    """Changing a value changes that sample, and so the estimates."""

    PATH_PRIOR = 0
    SELECTED_CARDS = 1
    HOLDOUT = 2
    MULTISTART = 3
    CALIBRATION = 4
    JOURNEY_TIMES = 5
    CARD_GROUP = 6
    CHANCE_TEST = 7
    ROUTINE_TRIPS = 8
    HABIT = 9
    INTERVALS = 10
    ROUTINE_HALVES = 11
    THINNING = 12
    STOCHASTIC_ROUNDING = 13
    CALIBRATION_FOLD = 14
    STAIRS = 15


def uniform_draws(keys: Array, salt: Salt, seed: int = 0) -> FloatArray:
    """A number in [0, 1) for each key."""
    return keyed_draws(keys, _SALTS_PER_SEED * seed + salt)


def in_sample(keys: Array, share: float | FloatArray, salt: Salt, seed: int = 0) -> BoolArray:
    """Whether each key is in a random sample of this share, which may differ by key."""
    return np.asarray(uniform_draws(keys, salt, seed) < share)
