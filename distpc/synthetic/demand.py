"""Who travels, where and when, and which path each trip takes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.arrays import Array, members, owners, starts_of
from distpc.clock import DAY, MINUTES, Clock
from distpc.config import Model, minute_of_day
from distpc.network.attributes import Attributes
from distpc.network.paths import Network
from distpc.synthetic.cities import PEAKS

_COMMUTING = 0.5  # the share of a card's trips between its own two stations


class Travel(NamedTuple):
    card: Array
    origin: Array
    destination: Array
    tap_in: Array


class Tastes(NamedTuple):
    """Of each card."""

    features: pd.DataFrame
    member: Array  # its class, from 0
    beta: Array
    alpha: Array


@dataclass(frozen=True)
class Market:
    """The pairs, days and hours in which riders travel."""

    pairs: Array
    stations: int
    days: Array
    hours: tuple[str, str] | None
    clock: Clock

    @property
    def minutes(self) -> Array:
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
    def moments(self) -> Array:
        weekends = np.mean(self.clock.moments(self.clock.instants(self.days * DAY)) >= MINUTES)
        return np.concatenate([self.minutes * (1 - weekends), self.minutes * weekends])

    def draw(self, cards: int, trips_per_card: float, rng: np.random.Generator) -> Travel:
        """On a small network, every card makes as many trips, between any pair, as in the paper."""
        commuters = len(self.pairs) > 100
        counts = np.full(cards, round(trips_per_card))
        if commuters:
            counts = 1 + rng.poisson(trips_per_card - 1, cards)
        card = owners(starts_of(counts))
        seconds = rng.choice(MINUTES, len(card), p=self.minutes) * 60 + rng.integers(
            0, 60, len(card)
        )
        pair = rng.choice(self.pairs, len(card))
        if commuters:
            out = rng.choice(self.pairs, cards)
            back = out % self.stations * self.stations + out // self.stations
            back = np.where(np.isin(back, self.pairs), back, out)
            commute = np.where(seconds < DAY // 2, out[card], back[card])
            pair = np.where(rng.random(len(card)) < _COMMUTING, commute, pair)
        tap_in = self.clock.instants(rng.choice(self.days, len(card)) * DAY + seconds)
        return Travel(card, *np.divmod(pair, self.stations), tap_in)


def parameter_names(model: Model) -> list[str]:
    classes = range(1, max(model.classes) + 1)
    names = model.shared + [f"{name}[{k}]" for k in classes for name in model.by_class]
    if model.panel:
        names += [f"sigma[{k}]" for k in classes] if model.panel.by_class else ["sigma"]
    return names + [f"membership.{name}[{k}]" for k in classes[:-1] for name in model.membership]


def draw_tastes(
    cards: int, model: Model, truth: dict[str, float], rng: np.random.Generator
) -> Tastes:
    """Features are uniform: the first on [-4, 4] and the others on [-2, 2], as in the paper."""
    names = [name for name in model.membership if name != "constant"]
    reaches = [4, *[2] * len(names)]
    features = pd.DataFrame(
        {name: rng.uniform(-r, r, cards).round(4) for name, r in zip(names, reaches, strict=False)},
        index=pd.RangeIndex(cards),
    )
    classes = range(1, max(model.classes) + 1)
    x = features.assign(constant=1.0)[model.membership].to_numpy()
    theta = [
        [truth.get(f"membership.{name}[{k}]", 0) for k in classes] for name in model.membership
    ]
    appeal = x @ np.reshape(theta, (-1, len(classes))) + rng.gumbel(size=(cards, len(classes)))
    member = np.argmax(appeal, axis=1)

    def by_class(name: str) -> Array:
        values = [truth.get(f"{name}[{k}]", truth.get(name, 0)) for k in classes]
        return np.asarray(np.take(values, member))

    beta = np.column_stack([by_class(name) for name in model.shared + model.by_class])
    return Tastes(features, member, beta, by_class("sigma") * rng.normal(size=cards))


def choose_paths(
    travel: Travel,
    tastes: Tastes,
    network: Network,
    attributes: Attributes,
    model: Model,
    clock: Clock,
    rng: np.random.Generator,
    *,
    by_trip: bool,
) -> Array:
    """Each trip takes its path of highest utility, with Gumbel noise."""
    path, starts = members(network.pair_starts, network.pair_of(travel.origin, travel.destination))
    trip = owners(starts)
    window = attributes.windows.of_moment[clock.moments(travel.tap_in)][trip]
    z = attributes.values(
        network, model.columns, path, window, travel.tap_in[trip] if by_trip else None
    )
    card = travel.card[trip]
    utility = rng.gumbel(size=len(path))
    for column in range(tastes.beta.shape[1]):
        utility += tastes.beta[card, column] * z[:, column]
    if model.panel:
        utility += tastes.alpha[card] * z[:, model.columns.index(model.panel.loading)]
    best = np.flatnonzero(utility == np.maximum.reduceat(utility, starts[:-1])[trip])
    return np.asarray(path[best[np.unique(trip[best], return_index=True)[1]]])
