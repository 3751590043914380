"""Each fare split among the operators by the km of its trip (docs/method.md, Clearing)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.choice.inference import Z_95
from distpc.core import limits
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import compiled, inlined
from distpc.loads.service.journeys import Batch

# The sd of an error that all trips share, in the log odds of one operator's trains against
# another's. It is a judgement, and more than simulated riders need (docs/validation.md, Journeys).
SHARED_ERROR = 0.2
_TINY = 1e-30


@dataclass(frozen=True)
class Clearing:
    """Sums by operator."""

    km: FloatArray
    revenue: FloatArray
    variance: FloatArray  # from not knowing each card's paths
    sensitivity: FloatArray  # of the revenue, to the log odds of the operator's trains
    squares: FloatArray  # of the cards' revenues

    def __add__(self, other: "Clearing") -> "Clearing":
        return Clearing(*map(np.add, vars(self).values(), vars(other).values()))

    def table(
        self, operators: list[str], fares: float, riders_per_trip: float, share_of_riders: float
    ) -> pd.DataFrame:
        """`fares` is their sum over all trips. Those of trips with no path go pro rata."""
        scale = fares / (self.revenue.sum() or 1) / share_of_riders
        sampling = (1 - share_of_riders) * self.squares
        error = np.sqrt(self.variance + (SHARED_ERROR * self.sensitivity) ** 2 + sampling)
        revenue, margin = scale * self.revenue, abs(scale) * Z_95 * error
        return pd.DataFrame(
            {
                "operator": operators,
                "passenger_km": self.km * riders_per_trip,
                "revenue": revenue,
                "lower_95": revenue - margin,
                "upper_95": revenue + margin,
                "share": self.revenue / (self.revenue.sum() or 1),
            }
        )


class _Sums(NamedTuple):
    """The last axis of each is the operator."""

    km: FloatArray
    sensitivity: FloatArray
    revenue: FloatArray  # by card, like the next
    error: FloatArray  # a card keeps to its paths, so the sds of its trips add up


class _Trip(NamedTuple):
    """Working memory. All but `chance` are by operator."""

    chance: FloatArray  # by path
    by_path: FloatArray  # the share of each path's km
    share: FloatArray  # of the fare
    spread: FloatArray  # the mean absolute deviation of that share
    variance: FloatArray
    leg_km: FloatArray


class ShardClearing:
    """Takes a shard's rides, batch by batch."""

    def __init__(self, km: FloatArray, fare: FloatArray, card: IntArray) -> None:
        """`km` is by ride and operator, and the others by trip."""
        self._given, size, most = (
            (km, fare, card.astype(np.int32)),
            km.shape[1],
            limits.PATHS_PER_PAIR,
        )
        self._sums = _Sums(*np.zeros((2, size)), *np.zeros((2, card.max(initial=-1) + 1, size)))
        self._memory = _Trip(np.zeros(most), np.zeros((most, size)), *np.zeros((4, size)))

    def add(self, batch: Batch) -> None:
        rides = batch.rides
        rows = rides.trip, rides.path, rides.step, rides.ride, rides.aboard
        _clear(*rows, *self._given, self._memory, self._sums)

    def total(self) -> Clearing:
        km, sensitivity, revenue, error = self._sums
        variance, squares = ((own**2).sum(axis=0) for own in (error, revenue))
        return Clearing(km, revenue.sum(axis=0), variance, sensitivity, squares)


@inlined
def _end_of(values: IntArray, first: int, limit: int) -> int:
    """Of the rows from `first` that have its value."""
    end = first + 1
    while end < limit and values[end] == values[first]:
        end += 1
    return end


@compiled
def _clear(
    trip: IntArray,
    path: IntArray,
    step: IntArray,
    ride: IntArray,
    aboard: FloatArray,
    km: FloatArray,
    fare: FloatArray,
    card: IntArray,
    own: _Trip,
    sums: _Sums,
) -> None:
    row, operators = 0, km.shape[1]
    while row < len(trip):
        end, paid, rider, paths = _end_of(trip, row, len(trip)), fare[trip[row]], card[trip[row]], 0
        for o in range(operators):
            own.share[o] = own.spread[o] = own.variance[o] = 0.0
        while row < end:
            last = _end_of(path, row, end)
            _add_path(step, ride, aboard, km, row, last, paths, own, sums)
            row, paths = last, paths + 1
        for place in range(paths if paths > 1 else 0):
            for o in range(operators):
                gap = own.by_path[place, o] - own.share[o]
                own.spread[o] += own.chance[place] * abs(gap)
                own.variance[o] += own.chance[place] * gap * gap
        for o in range(operators):
            sums.revenue[rider, o] += paid * own.share[o]
            sums.error[rider, o] += abs(paid) * np.sqrt(own.variance[o])
            sums.sensitivity[o] += abs(paid) * own.spread[o] / 2


@inlined
def _add_path(
    step: IntArray,
    ride: IntArray,
    aboard: FloatArray,
    km: FloatArray,
    first: int,
    end: int,
    place: int,
    own: _Trip,
    sums: _Sums,
) -> None:
    """On shared track, the operator is also in doubt between the trains of one leg."""
    operators, rider_km, chance = km.shape[1], _TINY, 0.0
    for row in range(first, end):
        for o in range(operators):
            rider_km += aboard[row] * km[ride[row], o]
    for o in range(operators):
        own.by_path[place, o] = 0.0
    leg = first
    while leg < end:  # the first leg comes last
        stop, chance, is_shared = _end_of(step, leg, end), _TINY, False
        for o in range(operators):
            own.leg_km[o] = 0.0
        for row in range(leg, stop):
            chance, is_shared = chance + aboard[row], is_shared or ride[row] != ride[leg]
            for o in range(operators):
                own.leg_km[o] += aboard[row] * km[ride[row], o]
        for row in range(leg, stop if is_shared else leg):
            for o in range(operators):
                gap = (chance * km[ride[row], o] - own.leg_km[o]) / rider_km
                own.spread[o] += aboard[row] * abs(gap)
                own.variance[o] += aboard[row] * gap * gap
        for o in range(operators):
            own.by_path[place, o] += own.leg_km[o] / rider_km
            sums.km[o] += own.leg_km[o]
        leg = stop
    own.chance[place] = chance
    for o in range(operators):
        own.share[o] += chance * own.by_path[place, o]
