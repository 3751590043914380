"""Denied boarding by departure: only full trains leave riders behind (docs/method.md, Left behind).

`DepartureFit` runs the EM. The E step counts who waits for and is left by each departure of a day.
The M step fits a `Ceiling` to all days' counts, which is the prior for each departure's own chance.
"""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from distpc.calibration.days import Day, Days
from distpc.calibration.denied_boarding.by_window import LEAST_DENIED
from distpc.calibration.thresholds import ENOUGH_TRIPS, LEAST_STRAY, NEGLIGIBLE, PRIOR_TRIPS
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

_LEAST_CHANCE = 0.005
_BINS_A_LOG, _BINS = 50, 450  # loads are binned in steps of 2%, up to 8,000
_LOADS = np.expm1(np.arange(_BINS) / _BINS_A_LOG)
_SOFTNESS = 0.02, 0.15  # its bounds
_CAPACITY_SD = 0.5  # of a line's log capacity about the others'
_LEAST_LEFT_WHEN_FULL = 0.15


class Ceiling(NamedTuple):
    """The chance of being left behind, as a function of a train's load. Loads are estimates, so it
    rises smoothly at capacity."""

    capacity: FloatArray  # by line
    softness: float  # the sd of the load at which a train is full, as a share of the capacity
    when_full: FloatArray  # the chance of being left again, by times left behind so far

    def chance(self, line: IntArray, load: FloatArray) -> FloatArray:
        full = special.ndtr((load / self.capacity[line] - 1) / self.softness)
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
        """Each group's, from the other groups' riders. Full trains differ widely in the share that
        they leave, and no card reads its own evidence, so the prior can be weak."""
        waiting, left = (np.maximum(own.sum(axis=0) - own, 0) for own in (self.waiting, self.left))
        return np.asarray(((left + PRIOR_TRIPS * self.prior) / (waiting + PRIOR_TRIPS)).clip(max=1))

    def denials(self, day: Day, network: Network) -> DeniedByDeparture:
        number, departures = np.array([day.number]), len(network.departures.time)
        return DeniedByDeparture(number, departures, day.departure[self.place], self.chances())


class DayCounts(NamedTuple):
    """What one round learns of a day."""

    full: FullTrains  # for the next round
    denials: DeniedByDeparture
    by_load: FloatArray  # waiting or left, line, bin of load, times left behind so far
    by_window: FloatArray  # as in `Queues`, but by half of the card groups


@dataclass
class DepartureFit:
    """The state of the EM: the ceiling, and each day's latest counts."""

    ceiling: Ceiling | None = None
    counts: dict[int, DayCounts] = field(default_factory=dict)

    def em_steps(
        self, model: JourneyModel, days: Days, steps: dict[int, int], fitted_on: list[int]
    ) -> None:
        """So many steps on each of some days, and then the ceiling from those it is `fitted_on`."""
        so_far = {n: (self.counts[n].full if n in self.counts else None, steps[n]) for n in steps}
        # Each task is sent its own day's chances.
        model = replace(model, crowding=replace(model.crowding, by_departure=NONE_BY_DEPARTURE))
        self.counts |= days.map(partial(departure_em_steps, ceiling=self.ceiling), model, so_far)
        self.ceiling = fit_ceiling(np.sum([self.counts[day].by_load for day in fitted_on], 0))

    def has_full_trains(self) -> bool:
        """Whether trains at capacity leave many behind."""
        assert self.ceiling is not None
        by_load = np.sum([day.by_load for day in self.counts.values()], axis=0)
        waiting, left = by_load[:, self.ceiling.capacity[:, None] <= _LOADS, 0].sum(axis=1)
        return bool(left >= _LEAST_LEFT_WHEN_FULL * (waiting + ENOUGH_TRIPS))

    def denied_boarding(self, start: DeniedBoarding, half: int | None = None) -> DeniedBoarding:
        """The fitted chances, with eta summed over all cards or over one half of them."""
        days, halves = [self.counts[day] for day in sorted(self.counts)], [0, 1]
        halves = halves if half is None else [half]
        by_window = reduce(np.add, (day.by_window[halves].sum(0, float) for day in days))
        by_departure = joined([day.denials for day in days])
        return replace(summed_up(start, by_window), by_departure=by_departure)


def departure_em_steps(
    day: Day,
    so_far: tuple[FullTrains | None, int],
    network: Network,
    model: JourneyModel,
    ceiling: Ceiling | None,
) -> DayCounts:
    """So many EM steps on one day's chances. With none so far it starts from the model's eta by
    window, and without a `ceiling` it fits one to the day."""
    full, rounds = so_far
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
    return DayCounts(full, full.denials(day, network), by_load, by_half)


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
        likely = chance + LEAST_STRAY
        d_log_chance = chance * (left / likely - (waiting - left) / (1 - likely))
        z = (ratio - 1) / ceiling.softness
        d_step = d_log_chance.sum(axis=1) * np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        apart = (values[:lines] - values[:lines].mean()) / _CAPACITY_SD
        gradient = [
            np.bincount(line, -d_step * ratio / ceiling.softness, lines) - apart / _CAPACITY_SD,
            [-d_step @ z],
            d_log_chance.sum(axis=0) * (1 - ceiling.when_full) - values[lines + 1 :],
        ]
        total = np.sum(left * np.log(likely) + (waiting - left) * np.log1p(-likely))
        total -= (apart @ apart + values[lines + 1 :] @ values[lines + 1 :]) / 2
        return -float(total), -np.concatenate(gradient)

    start = np.concatenate(
        [np.log(highest) - _SOFTNESS[1], np.log(_SOFTNESS[1:]), np.zeros(left.shape[1])]
    )
    bounds = [*np.log(highest)[:, None] + [-1, 3], np.log(_SOFTNESS), *[(-6, 3)] * left.shape[1]]
    tight = {"ftol": 0, "gtol": NEGLIGIBLE}
    return ceiling_at(optimize.minimize(objective, start, jac=True, bounds=bounds, options=tight).x)


def joined(days: list[DeniedByDeparture]) -> DeniedByDeparture:
    numbers, _, departure, chance = zip(*days, strict=True)
    return DeniedByDeparture(
        np.concatenate(numbers), days[0].departures, np.concatenate(departure), np.hstack(chance)
    )


def summed_up(denied: DeniedBoarding, by_window: FloatArray) -> DeniedBoarding:
    """Eta by platform and window, from the expected riders who were left behind k times. A
    window in which none were counted, as at the weekend before its days are, keeps its eta."""
    trips = by_window.sum(axis=2)
    eta = by_window / np.maximum(trips, 1)[:, :, None]
    crowded = (trips >= 1) & (eta[:, :, 0] < 1 - LEAST_DENIED)
    eta = np.where(crowded[:, :, None], eta * (eta >= NEGLIGIBLE), np.arange(eta.shape[2]) == 0)
    method = np.select(
        [trips < 1, trips < ENOUGH_TRIPS, crowded], [ASSUMED, BORROWED, REFINED], UNCROWDED
    )
    is_counted = trips.any(axis=0)
    return replace(
        denied,
        eta=np.where(is_counted[:, None], eta / eta.sum(axis=2, keepdims=True), denied.eta),
        trips=trips,
        method=np.where(is_counted, method, denied.method).astype(np.int8),
    )
