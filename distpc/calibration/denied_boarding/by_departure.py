"""Denied boarding by departure: only full trains leave riders behind (docs/method.md, Left behind).

`DepartureFit` runs the EM. The E step counts who waits for and is left by each departure of a day.
The M step fits a `Ceiling` to all days' counts, which is the prior for each departure's own chance.
"""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from distpc.calibration.days import Day, Days, busiest, half_of
from distpc.calibration.denied_boarding.by_window import ENOUGH_TRIPS, LEAST_DENIED
from distpc.core.arrays import FloatArray, IntArray
from distpc.journey.denied_boarding import (
    ASSUMED,
    BORROWED,
    NONE_BY_DEPARTURE,
    REFINED,
    UNCROWDED,
    DeniedBoarding,
    DeniedByDeparture,
    with_zero_row,
)
from distpc.journey.departures import Queues, count_queues
from distpc.journey.model import HORIZON, JourneyModel, Lookup, tabulate
from distpc.network.paths import Network

# The weight of what departures of the same load do. Full trains differ widely in the share that
# they leave, and no card reads its own evidence, so it can be small.
_PRIOR_RIDERS = 3.0
_LEAST_CHANCE = 0.005
_BINS_A_LOG, _BINS = 50, 450  # loads are binned in steps of 2%, up to 8,000
_LOADS = np.expm1(np.arange(_BINS) / _BINS_A_LOG)
_SOFTNESS = np.log([0.01, 0.2])
_CAPACITY_SD = 0.5  # of a line's log capacity about the others'
_FIRST_ROUNDS, _LATER_ROUNDS = 2, 2
_ROUNDS_OF_OTHER_DAYS = 2, 1  # before and after the walks are refitted; their ceiling is known
_LEAST_LEFT_WHEN_FULL = 0.15


class Ceiling(NamedTuple):
    """The chance of being left behind, as a function of a train's load. Loads are estimates, so it
    rises smoothly at capacity."""

    capacity: FloatArray  # by line
    softness: float  # as a share of the capacity
    when_full: FloatArray  # the chance of being left again, by times left behind so far

    def chance(self, line: IntArray, load: FloatArray) -> FloatArray:
        full = special.expit((load / self.capacity[line] - 1) / self.softness)
        return np.asarray(full[..., None] * self.when_full)


class FullTrains(NamedTuple):
    """What is known of a day's departures that may be full."""

    place: IntArray  # among the day's departures
    waiting: FloatArray  # as in `Queues`
    left: FloatArray
    prior: FloatArray  # departure, k: what departures of its load do

    @classmethod
    def of(cls, queues: Queues, prior: FloatArray) -> "FullTrains":
        place = np.flatnonzero(prior[:, 0] > _LEAST_CHANCE)
        counts = queues.waiting[:, place], queues.left[:, place], prior[place]
        return cls(place, *(values.astype(np.float32) for values in counts))

    def chances(self) -> FloatArray:
        """Each group's, from the other groups' riders."""
        waiting, left = (np.maximum(own.sum(axis=0) - own, 0) for own in (self.waiting, self.left))
        return np.asarray(
            np.minimum((left + _PRIOR_RIDERS * self.prior) / (waiting + _PRIOR_RIDERS), 1)
        )

    def denials(self, day: Day, network: Network) -> DeniedByDeparture:
        number, departures = np.array([day.number]), len(network.departures.time)
        return DeniedByDeparture(number, departures, day.departure[self.place], self.chances())


class DayCounts(NamedTuple):
    """What one round learns of a day."""

    full: FullTrains  # for the next round
    denials: DeniedByDeparture
    by_load: FloatArray  # waiting or left, line, bin of load, times left behind so far
    by_window: FloatArray  # as in `Queues`, but by half of the card groups
    log_likelihood: float


@dataclass
class DepartureFit:
    """The state of the EM: the ceiling, and each day's latest counts."""

    days: Days
    ceiling: Ceiling | None = None
    counts: dict[int, DayCounts] = field(default_factory=dict)

    def start(self, model: JourneyModel) -> bool:
        """Go from the model's windows to departures, and say whether that is the better account:
        full trains leave many behind, and cards are predicted better from other cards' trips."""
        self._round(model, busiest(self.days))
        by_window = self._log_likelihood()
        for _ in range(_FIRST_ROUNDS):
            self._round(model, busiest(self.days))
        assert self.ceiling is not None
        by_load = np.sum([day.by_load for day in self.counts.values()], axis=0)
        left = share_left_when_full(self.ceiling, by_load)
        return self._log_likelihood() > by_window and left >= _LEAST_LEFT_WHEN_FULL

    def resume(self, model: JourneyModel) -> None:
        """More EM steps: on the busiest days, which refit the ceiling, and then on the others."""
        for _ in range(_LATER_ROUNDS):
            self._round(model, busiest(self.days))
        others = self.days.trips.keys() - busiest(self.days)
        self._em_steps(model, sorted(others), _ROUNDS_OF_OTHER_DAYS[others <= self.counts.keys()])

    def denied_boarding(self, start: DeniedBoarding, half: int | None = None) -> DeniedBoarding:
        """The fitted chances, with eta summed over all cards or over one half of them."""
        days = [self.counts[day] for day in sorted(self.counts)]
        by_window = reduce(np.add, (day.by_window[half_of(half)].sum(0, float) for day in days))
        by_departure = joined([day.denials for day in days])
        return replace(summed_up(start, by_window), by_departure=by_departure)

    def _em_steps(self, model: JourneyModel, days: list[int], rounds: int) -> None:
        so_far = {day: self.counts[day].full if day in self.counts else None for day in days}
        # Each task is sent its own day's chances.
        model = replace(model, crowding=replace(model.crowding, by_departure=NONE_BY_DEPARTURE))
        steps = partial(departure_em_steps, ceiling=self.ceiling, rounds=rounds)
        self.counts |= self.days.map(steps, model, so_far)

    def _round(self, model: JourneyModel, days: list[int]) -> None:
        self._em_steps(model, days, 1)
        self.ceiling = fit_ceiling(np.sum([self.counts[day].by_load for day in days], axis=0))

    def _log_likelihood(self) -> float:
        return sum(self.counts[day].log_likelihood for day in busiest(self.days))


def departure_em_steps(
    day: Day,
    full: FullTrains | None,
    network: Network,
    model: JourneyModel,
    ceiling: Ceiling | None,
    rounds: int,
) -> DayCounts:
    """EM steps on one day's chances. Without `full` it starts from the model's eta by window, and
    without a `ceiling` it fits one to the day."""
    lookup = tabulate(model, network.platforms, HORIZON)
    line = network.platforms[network.departures.platform[day.departure], 1]
    for _ in range(rounds):
        if full:
            queues = _count_and_learn(day, full, network, lookup)
        else:
            queues = count_queues(
                network, lookup, day.trips_under(NONE_BY_DEPARTURE), day.departure
            )
        by_load = _by_load(queues, line, len(network.lines))
        full = FullTrains.of(queues, (ceiling or fit_ceiling(by_load)).chance(line, queues.load))
    assert full is not None
    by_half = np.array([queues.by_window[half::2].sum(axis=0) for half in range(2)], np.float32)
    return DayCounts(full, full.denials(day, network), by_load, by_half, queues.log_likelihood)


def _count_and_learn(day: Day, full: FullTrains, network: Network, lookup: Lookup) -> Queues:
    """Each group's new counts replace its old ones at once. One such round does the work of two
    in which all groups read the counts of the round before."""
    full = full._replace(waiting=full.waiting.copy(), left=full.left.copy())
    denials = full.denials(day, network)

    def learn(group: int, waiting: FloatArray, left: FloatArray) -> FloatArray:
        full.waiting[group], full.left[group] = waiting[full.place], left[full.place]
        return with_zero_row(full.chances())

    row, chance = denials.indexed()
    lookup = lookup._replace(left_behind_row=row, left_behind=chance)
    return count_queues(network, lookup, day.trips_under(denials), day.departure, learn)


def _by_load(queues: Queues, line: IntArray, lines: int) -> FloatArray:
    step = np.minimum(np.round(_BINS_A_LOG * np.log1p(queues.load)), _BINS - 1).astype(int)
    cell = np.ravel_multi_index((line, step), (lines, _BINS))
    sums = [
        [np.bincount(cell, own, lines * _BINS) for own in riders.sum(axis=0).T]
        for riders in (queues.waiting, queues.left)
    ]
    return np.moveaxis(np.reshape(sums, (2, -1, lines, _BINS)), 1, 3)


def fit_ceiling(by_load: FloatArray) -> Ceiling:
    """The curve that best explains the expected counts, by their binomial likelihood."""
    line, step = np.nonzero(by_load[0, :, :, 0] > 0)
    (waiting, left), load, lines = by_load[:, line, step], _LOADS[step], by_load.shape[1]
    highest = np.ones(lines)
    np.maximum.at(highest, line, load)

    def ceiling_at(values: FloatArray) -> Ceiling:
        return Ceiling(
            np.exp(values[:lines]), float(np.exp(values[lines])), special.expit(values[lines + 1 :])
        )

    def objective(values: FloatArray) -> tuple[float, FloatArray]:
        ceiling = ceiling_at(values)
        chance, ratio = ceiling.chance(line, load), load / ceiling.capacity[line]
        likely = chance + 1e-3  # so that stray counts at low loads do not bend the curve
        d_log_chance = chance * (left / likely - (waiting - left) / (1 - likely))
        d_step = d_log_chance.sum(axis=1) * special.expit((1 - ratio) / ceiling.softness)
        apart = (values[:lines] - values[:lines].mean()) / _CAPACITY_SD
        gradient = [
            np.bincount(line, -d_step * ratio / ceiling.softness, lines) - apart / _CAPACITY_SD,
            [d_step @ (1 - ratio) / ceiling.softness],
            d_log_chance.sum(axis=0) * (1 - ceiling.when_full) - values[lines + 1 :],
        ]
        total = np.sum(left * np.log(likely) + (waiting - left) * np.log1p(-likely))
        total -= (apart @ apart + values[lines + 1 :] @ values[lines + 1 :]) / 2
        return -float(total), -np.concatenate(gradient)

    start = np.concatenate([np.log(0.9 * highest), [np.log(0.08)], np.zeros(left.shape[1])])
    bounds = [*np.log(highest)[:, None] + [-1, 3], _SOFTNESS, *[(-6, 3)] * left.shape[1]]
    tight = {"ftol": 1e-13, "gtol": 1e-4}
    return ceiling_at(optimize.minimize(objective, start, jac=True, bounds=bounds, options=tight).x)


def share_left_when_full(ceiling: Ceiling, by_load: FloatArray) -> float:
    """The share of new arrivals who are left behind by trains at capacity or above."""
    waiting, left = by_load[:, ceiling.capacity[:, None] <= _LOADS, 0].sum(axis=1)
    return float(left / (waiting + ENOUGH_TRIPS))


def joined(days: list[DeniedByDeparture]) -> DeniedByDeparture:
    numbers, _, departure, chance = zip(*days, strict=True)
    return DeniedByDeparture(
        np.concatenate(numbers), days[0].departures, np.concatenate(departure), np.hstack(chance)
    )


def summed_up(denied: DeniedBoarding, by_window: FloatArray) -> DeniedBoarding:
    """Eta by platform and window, from the expected riders who were left behind k times."""
    trips = by_window.sum(axis=2)
    eta = by_window / np.maximum(trips, 1e-9)[:, :, None]
    crowded = (trips >= 1) & (eta[:, :, 0] < 1 - LEAST_DENIED)
    eta = np.where(crowded[:, :, None], eta * (eta >= 1e-4), np.arange(eta.shape[2]) == 0)
    method = np.select(
        [trips < 1, trips < ENOUGH_TRIPS, crowded], [ASSUMED, BORROWED, REFINED], UNCROWDED
    )
    return replace(
        denied,
        eta=eta / eta.sum(axis=2, keepdims=True),
        trips=trips,
        method=method.astype(np.int8),
    )
