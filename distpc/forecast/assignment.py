"""The trips, assigned by the choice model to the service before and after.

There are three cases. *Today* is the run's trips on its service. The *do-minimum* is the future's
trips on that service, against which those on the changed service, *after*, gain or lose.
"""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.choice.parameters import Specification
from distpc.choice.shares import prior_choices
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import service_day
from distpc.core.workers import Remote, Workers
from distpc.forecast.fares import FARE
from distpc.forecast.options import Met, options_of
from distpc.forecast.run_trips import Block
from distpc.forecast.services import Crowding, Service, Services
from distpc.forecast.travellers import Market, Travellers, travellers_of
from distpc.loads.links import Loads

# The columns of `Outcome.by_pair` and `by_period`, before each class's gain in utility.
COUNTS = ["trips", "trips_without_path", "trips_with_new_path", "trips_never_served"]


@dataclass(frozen=True)
class Outcome:
    """Sums over the trips. A first axis of *points* has the estimate, then the points around it."""

    today: Loads
    do_minimum: Loads
    after: list[Loads]  # by point
    trips: FloatArray  # COUNTS, type of day, class
    gain: FloatArray  # point, type, class: in the logsum, of the trips with a path in both cases
    gain_by_effect: FloatArray  # type, class, effect: its gradient
    growth_gain: FloatArray  # point, class: from today's crowding to the do-minimum's
    minute_aboard: FloatArray  # class, term: what one more minute on each trip adds to it
    revenue: FloatArray  # point, type: after, less the do-minimum's
    revenue_by_effect: FloatArray  # type, effect
    attracted: FloatArray  # by path after: the trips that it draws from others, or loses to them
    by_class: FloatArray  # class, path after
    by_pair: pd.DataFrame  # and by type of day, like the next
    by_period: pd.DataFrame

    def __add__(self, other: "Outcome") -> "Outcome":
        special = {
            "after": [*map(operator.add, self.after, other.after)],
            "by_pair": pd.concat([self.by_pair, other.by_pair]),
            "by_period": self.by_period.add(other.by_period, fill_value=0),
        }
        names = (field.name for field in fields(self) if field.name not in special)
        return Outcome(**special, **{n: getattr(self, n) + getattr(other, n) for n in names})


class _Choice(NamedTuple):
    """At one point."""

    probability: FloatArray  # class, row
    logsum: FloatArray  # class, group; 0 for a group with no path


class _Case:
    """The travellers' options on one service."""

    def __init__(self, service: Service, who: Travellers, met: Met, model: Specification) -> None:
        self.service, self.model, self.has_path = service, model, met.running > 0
        self.options = options_of(service, who.tap_ins, met, who.features, model)
        self._sets = self.options.sets(model, service.offsets[:, 0])
        self._fare: FloatArray = np.zeros(len(self.options.path))
        if FARE in model.path_attributes:
            self._fare = self.options.z[:, model.path_attributes.index(FARE)]

    def choose(self, points: FloatArray, point: int) -> _Choice:
        sets = self._sets._replace(offset=self.service.offsets[self.options.path, point])
        logsum = np.zeros((self.model.classes, len(self.has_path)))
        probability, logsum[:, self.has_path] = prior_choices(self.model, points[point], sets)
        return _Choice(probability, logsum)

    def flows(self, choice: _Choice, trips: FloatArray) -> FloatArray:
        """By class and row."""
        return np.asarray(choice.probability * trips[self.options.trip].T)

    def loads(self, flows: FloatArray, windows: int, window: IntArray) -> Loads:
        (trip, path), network = self.options[:2], self.service.network
        return Loads.of(network, windows, path, window[trip], flows.sum(axis=0))

    def by_path(self, flows: FloatArray) -> FloatArray:
        paths = self.service.network.paths
        return np.array([np.bincount(self.options.path, own, paths) for own in flows], float)

    def revenue(self, flows: FloatArray) -> FloatArray:
        """By group."""
        paid = flows.sum(axis=0) * self._fare
        return np.bincount(self.options.trip, paid, len(self.has_path)).astype(float)

    def gain_by_effect(self, choice: _Choice, trips: FloatArray) -> FloatArray:
        """By class. A logsum's derivative by an effect is the share of the trips that meet it."""
        return np.asarray(self.by_path(self.flows(choice, trips)) @ self.service.weights)

    def revenue_by_effect(self, choice: _Choice, trips: FloatArray) -> FloatArray:
        """A better path draws riders from its rivals, and with them the difference in fare."""
        trip = self.options.trip
        mean = np.array([np.bincount(trip, own * self._fare)[trip] for own in choice.probability])
        moved = self.by_path(self.flows(choice, trips) * (self._fare - mean))
        return np.asarray(moved.sum(axis=0) @ self.service.weights)

    def minute_aboard(self, flows: FloatArray) -> FloatArray:
        half = 0.5 * (np.array(self.model.path_attributes) == "in_vehicle")
        longer, shorter = (
            self.model.products.values(self.model.terms, self.options.z + step, self.options.x)
            for step in (half, -half)
        )
        return np.asarray(flows @ (longer - shorter)[:, : len(self.model.attributes)])


def assign(
    blocks: Iterable[Block],
    services: Remote[Services],
    market: Remote[Market],
    *crowding: Remote[Crowding | None],
    model: Specification,
    points: FloatArray,
    workers: Workers,
) -> Outcome:
    """`crowding` is the do-minimum's and that after, or None where it is the run's."""
    task = partial(_assign, model=model, points=points)
    outcomes = workers.partition(blocks).map(task, services, market, *crowding)
    return workers.fetch(outcomes.sum(), "Choices")


def _assign(
    block: Block,
    services: Services,
    market: Market,
    *crowding: Crowding | None,
    model: Specification,
    points: FloatArray,
) -> Outcome:
    who, windows = travellers_of(block, services, market), services.before.attributes.windows
    window = windows.of_day_minute[who.before.day_minute]
    today = do_minimum = _Case(services.before, who, who.before, model)
    if crowding[0]:
        do_minimum = _Case(services.before.under(crowding[0]), who, who.before, model)
    after = _Case(services.after.under(crowding[1]), who, who.after, model)
    had, has = do_minimum.has_path, after.has_path
    compared = who.trips * (had & has)[:, None]
    is_weekend = services.before.clock.is_weekend(service_day(who.tap_ins.time))
    of_type = np.array([~is_weekend, is_weekend], float)

    gains, growth_gains, loads, revenue = [], [], [], []
    for point in reversed(range(len(points))):  # so that the estimate's choices are left
        was, now = do_minimum.choose(points, point), after.choose(points, point)
        at_first = was if do_minimum is today else today.choose(points, point)
        old_flows, flows = do_minimum.flows(was, who.trips), after.flows(now, who.trips)
        gain = (now.logsum - was.logsum).T * compared
        gains.append(of_type @ gain)
        growth_gains.append(((was.logsum - at_first.logsum).T * who.trips).sum(axis=0))
        loads.append(after.loads(flows, len(windows), window))
        revenue.append(of_type @ (after.revenue(flows) - do_minimum.revenue(old_flows)))

    def change_by_type(measure: Callable[..., FloatArray], trips: FloatArray) -> FloatArray:
        of_day = of_type[:, :, None] * trips
        return np.array(
            [measure(after, now, own) - measure(do_minimum, was, own) for own in of_day]
        )

    counted = np.array([had | True, had & ~has, ~had & has, ~had & ~has])
    table = pd.DataFrame(dict(zip(COUNTS, counted * who.trips.sum(axis=1), strict=True)))
    table = table.join(pd.DataFrame(gain))
    were_on = np.append(do_minimum.by_path(do_minimum.flows(was, compared)).sum(axis=0), 0)[
        services.source
    ]
    return Outcome(
        today.loads(today.flows(at_first, who.today), len(windows), window),
        do_minimum.loads(old_flows, len(windows), window),
        loads[::-1],
        (counted[:, None] * of_type) @ who.trips,
        np.array(gains[::-1]),
        change_by_type(_Case.gain_by_effect, compared),
        np.array(growth_gains[::-1]),
        do_minimum.minute_aboard(old_flows),
        np.array(revenue[::-1]),
        change_by_type(_Case.revenue_by_effect, who.trips),
        after.by_path(after.flows(now, compared)).sum(axis=0) - were_on,
        after.by_path(flows),
        table.groupby([is_weekend, *who.tap_ins[:2]]).sum(),
        table.groupby([is_weekend, window % len(windows.edges)]).sum(),
    )
