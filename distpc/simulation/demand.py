"""Who travels, where and when, and which path each trip takes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from distpc.config import Config, Model, Simulation, factors_of
from distpc.core.arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    group_sums,
    members,
    owners,
    starts_of,
    take_rows,
)
from distpc.core.clock import DAY, MINUTES, Clock, minute_of_day
from distpc.data.products import Products
from distpc.journey.densities import covered
from distpc.journey.journeys import Journeys
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network
from distpc.simulation.cities import PEAKS
from distpc.simulation.habits import tied_noise, track_keys

_COMMUTING = 0.5  # the share of a card's trips between its own two stations
_MOST_MOVES = 100
_ATTENDANCE, _LATENESS = 0.9, 420  # of commuters: the share of weekdays, and the sd of their times


class Travel(NamedTuple):
    card: IntArray
    origin: IntArray
    destination: IntArray
    tap_in: IntArray


class Tastes(NamedTuple):
    """What each simulated card brings to its choices."""

    features: pd.DataFrame
    member: IntArray  # its class, from 0
    beta: FloatArray
    alpha: FloatArray


@dataclass(frozen=True)
class Market:
    """The pairs, days and hours in which riders travel."""

    pairs: IntArray
    stations: int
    days: IntArray
    hours: tuple[str, str] | None
    clock: Clock

    @property
    def minutes(self) -> FloatArray:
        """The share of tap-ins in each minute of the day."""
        minute = np.arange(MINUTES)
        if self.hours:
            start, end = map(minute_of_day, self.hours)
            weight = 1.0 * ((minute - start) % MINUTES <= (end - start - 1) % MINUTES)
        else:
            weight = 0.25 + np.exp(-(((minute[:, None] / 60 - PEAKS) / 0.8) ** 2) / 2).sum(axis=1)
            weight *= (minute >= 6 * 60) & (minute < 22 * 60)
        return np.asarray(weight / weight.sum())

    @property
    def day_minutes(self) -> FloatArray:
        weekends = np.mean(self.clock.day_minutes(self.clock.instants(self.days * DAY)) >= MINUTES)
        return np.concatenate([self.minutes * (1 - weekends), self.minutes * weekends])

    def draw(self, cards: int, options: Simulation, rng: Generator, lasting: Generator) -> Travel:
        """`lasting` draws what a card keeps from one period to the next."""
        if options.commuters:
            return self._commuters(cards, options, rng, lasting)
        return self._irregulars(cards, options.trips_per_card, rng, lasting)

    def other_times(self, tap_in: IntArray, rng: Generator) -> IntArray:
        """New times, for trips that no train serves."""
        seconds = self._seconds(len(tap_in), rng)
        return self.clock.instants(rng.choice(self.days, len(tap_in)) * DAY + seconds)

    def _commuters(
        self, cards: int, options: Simulation, rng: Generator, lasting: Generator
    ) -> Travel:
        """Some cards go to work and back on most weekdays, and all make a few other trips."""
        commutes = lasting.random(cards) < options.commuters
        weekdays = self.days[~self.clock.is_weekend(self.days)]
        card, number = np.nonzero(
            commutes[:, None] & (rng.random((cards, len(weekdays))) < _ATTENDANCE)
        )
        out, day = lasting.choice(self.pairs, cards), weekdays[number]
        open_minutes, parts = np.flatnonzero(self.minutes), []
        for pair, half in zip((out, self._back(out)), np.array_split(open_minutes, 2), strict=True):
            weight = self.minutes[half] ** 2  # commuters keep closer to the peaks than others
            usual = 60 * lasting.choice(half, cards, p=weight / weight.sum())
            seconds = usual[card] + rng.normal(30, _LATENESS, len(card)).astype(int)
            parts.append((card, pair[card], day * DAY + seconds))
        card = owners(starts_of(~commutes + rng.poisson(options.trips_per_card - 1, cards)))
        seconds = self._seconds(len(card), rng) + rng.choice(self.days, len(card)) * DAY
        parts.append((card, rng.choice(self.pairs, len(card)), seconds))
        card, pair, local = map(np.concatenate, zip(*parts, strict=True))
        return Travel(card, *np.divmod(pair, self.stations), self.clock.instants(local))

    def _back(self, pair: IntArray) -> IntArray:
        back = pair % self.stations * self.stations + pair // self.stations
        return np.where(np.isin(back, self.pairs), back, pair)

    def _seconds(self, trips: int, rng: Generator) -> IntArray:
        return np.asarray(
            rng.choice(MINUTES, trips, p=self.minutes) * 60 + rng.integers(0, 60, trips)
        )

    def _irregulars(
        self, cards: int, trips_per_card: float, rng: Generator, lasting: Generator
    ) -> Travel:
        """On a small network, every card makes as many trips, between any pair, as in the paper."""
        commuters = len(self.pairs) > 100
        counts = np.full(cards, round(trips_per_card))
        if commuters:
            counts = 1 + rng.poisson(trips_per_card - 1, cards)
        card = owners(starts_of(counts))
        seconds = self._seconds(len(card), rng)
        pair = rng.choice(self.pairs, len(card))
        if commuters:
            out = lasting.choice(self.pairs, cards)
            commute = np.where(seconds < DAY // 2, out[card], self._back(out)[card])
            pair = np.where(rng.random(len(card)) < _COMMUTING, commute, pair)
        tap_in = self.clock.instants(rng.choice(self.days, len(card)) * DAY + seconds)
        return Travel(card, *np.divmod(pair, self.stations), tap_in)


def parameter_names(model: Model) -> list[str]:
    classes = range(1, max(model.classes) + 1)
    names = model.shared + [f"{name}[{k}]" for k in classes for name in model.by_class]
    if model.panel:
        names += [f"sigma[{k}]" for k in classes] if model.panel.by_class else ["sigma"]
    return names + [f"membership.{name}[{k}]" for k in classes[:-1] for name in model.membership]


def draw_features(cards: int, model: Model, products: Products, rng: Generator) -> pd.DataFrame:
    """They are uniform: the first on [-4, 4] and the others on [-2, 2], as in the paper."""
    factors = [name for term in model.membership for name in factors_of(term)]
    names = [name for name in dict.fromkeys(factors + products.features) if name != "constant"]
    reaches = [4, *[2] * len(names)]
    return pd.DataFrame(
        {name: rng.uniform(-r, r, cards).round(4) for name, r in zip(names, reaches, strict=False)},
        index=pd.RangeIndex(cards),
    )


def draw_tastes(
    features: pd.DataFrame, model: Model, truth: dict[str, float], changed: float, rng: Generator
) -> Tastes:
    """A share `changed` of the cards is in the class after its own."""
    cards, classes = len(features), range(1, max(model.classes) + 1)
    known = features.assign(constant=1.0)
    x = np.column_stack(
        [
            known[[term] if term in known else factors_of(term)].prod(axis=1)
            for term in model.membership
        ]
        or [np.zeros((cards, 0))]
    )
    theta = [
        [truth.get(f"membership.{name}[{k}]", 0) for k in classes] for name in model.membership
    ]
    appeal = x @ np.reshape(theta, (-1, len(classes))) + rng.gumbel(size=(cards, len(classes)))
    member, leaning = np.argmax(appeal, axis=1), rng.normal(size=cards)
    if changed:
        member = (member + (rng.random(cards) < changed)) % len(classes)

    def by_class(name: str) -> Array:
        values = [truth.get(f"{name}[{k}]", truth.get(name, 0)) for k in classes]
        return np.asarray(np.take(values, member))

    beta = np.column_stack([by_class(name) for name in model.shared + model.by_class])
    return Tastes(features, member, beta, by_class("sigma") * leaning)


def running(travel: Travel, network: Network, config: Config) -> BoolArray:
    """Whether trains complete each path of each trip."""
    path, starts = members(network.pair_starts, network.pair_of(travel.origin, travel.destination))
    tap_in = travel.tap_in - network.epoch
    journeys = Journeys(tap_in, tap_in, starts, path.astype(np.int32), np.argsort(tap_in))
    return covered(network, journeys, config.journey.max_journey)


def while_trains_run(
    travel: Travel, market: Market, network: Network, config: Config, rng: Generator
) -> Travel:
    """Each trip that no train serves is moved to another of the market's times."""
    unserved, tap_in = np.arange(len(travel.card)), travel.tap_in.copy()
    for _ in range(_MOST_MOVES):
        own = take_rows(travel._replace(tap_in=tap_in), unserved)
        paths = np.diff(network.pair_starts)[network.pair_of(own.origin, own.destination)]
        unserved = unserved[group_sums(running(own, network, config), starts_of(paths)) == 0]
        if not len(unserved):
            break
        tap_in[unserved] = market.other_times(tap_in[unserved], rng)
    return travel._replace(tap_in=tap_in)


def choose_paths(
    travel: Travel,
    tastes: Tastes,
    network: Network,
    attributes: Attributes,
    products: Products,
    offsets: FloatArray,
    config: Config,
    clock: Clock,
    rng: Generator,
    lasting: Generator,
    *,
    all_run: bool,
) -> IntArray:
    """Each trip takes its path of highest utility, with Gumbel noise. `offsets` are by path.
    Unless `all_run` all day, a path that no train completes at the time is not chosen."""
    model, by_trip = config.choice_model, config.paths.attributes == "trip"
    path, starts = members(network.pair_starts, network.pair_of(travel.origin, travel.destination))
    trip = owners(starts)
    window = attributes.windows.of_day_minute[clock.day_minutes(travel.tap_in)][trip]
    names, card = products.attributes(model.columns), travel.card[trip]
    z = attributes.values(network, names, path, window, travel.tap_in[trip] if by_trip else None)
    z = products.values(model.columns, z, tastes.features[products.features].to_numpy()[card])
    utility: Array = rng.gumbel(size=len(path))
    if config.simulation.habit:
        day, track = clock.service_days(travel.tap_in), track_keys(network)[path]
        utility = tied_noise(
            utility, trip, travel.card, day, track, config.simulation, rng, lasting
        )
    utility += offsets[path]
    if not all_run:
        utility[~running(travel, network, config)] = -np.inf
    for column in range(tastes.beta.shape[1]):
        utility += tastes.beta[card, column] * z[:, column]
    if model.panel:
        utility += tastes.alpha[card] * z[:, model.columns.index(model.panel.loading)]
    best = np.flatnonzero(utility == np.maximum.reduceat(utility, starts[:-1])[trip])
    return np.asarray(path[best[np.unique(trip[best], return_index=True)[1]]])
