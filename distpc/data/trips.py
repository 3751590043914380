"""The riders' trips, and the choices of a survey."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    scramble,
    take_rows,
)

UNDATED_DAY = 4  # a Monday, on which trips and trains in times of day are laid


class Trips(NamedTuple):
    """Trips in order of card and tap-in."""

    card: IntArray  # a number within the shard
    key: IntArray  # the card's hash
    origin: IntArray
    destination: IntArray
    tap_in: IntArray
    duration: IntArray
    selected: BoolArray  # the others only serve to describe cards and to calibrate

    def take(self, rows: Array) -> "Trips":
        return take_rows(self, rows)

    @classmethod
    def join(cls, parts: Iterable["Trips"]) -> "Trips":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def time_order(self) -> IntArray:
        """An order that does not depend on how the cards were split."""
        return np.lexsort((self.key, self.tap_in))

    @property
    def trip_keys(self) -> IntArray:
        """A hash of each trip."""
        return np.asarray(self.key ^ scramble(self.tap_in))


class Fares(NamedTuple):
    """From the trips' own column."""

    by_trip: FloatArray
    of_dropped: float  # the sum over the period's trips that were dropped as faulty


class Choices(NamedTuple):
    """Choices in order of card. Each has a group of rows, one for each alternative."""

    card: IntArray
    key: IntArray
    starts: IntArray
    weight: FloatArray
    attributes: FloatArray
