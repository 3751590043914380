"""What the fitted model says about each card and trip (docs/method.md, Posteriors)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from distpc.calibration.metro import Metro
from distpc.choice.habit import Habit
from distpc.choice.likelihood import class_posteriors, habit_posteriors, posteriors
from distpc.choice.observations import ROW_INDEX, SHARD, split_by
from distpc.choice.parameters import Specification
from distpc.choice.routines import Routines, drawn_shard
from distpc.config import Config
from distpc.core.arrays import Array, FloatArray, IntArray, divided, examples_of, owners
from distpc.core.clock import Windows
from distpc.core.store import Key
from distpc.data.features import Regressor
from distpc.data.gaps import FoundGaps
from distpc.data.trips import Trips
from distpc.data.workspace import CARDS, TRIPS, StoredShard, Workspace
from distpc.estimation.class_evidence import (
    ClassEvidence,
    class_evidence,
    halves_by_routine,
    separation_gradient,
    share_gradient,
)
from distpc.estimation.intervals.covariance import WithoutParts
from distpc.estimation.intervals.sources import network_parts, without_each_part
from distpc.estimation.model_selection import Estimates
from distpc.loads.links import Loads
from distpc.network.paths import Network


@dataclass(frozen=True)
class Flows:
    loads: Loads
    travelled: Array  # one bit for each pair and window that has a selected trip

    def __add__(self, other: "Flows") -> "Flows":
        return Flows(self.loads + other.loads, self.travelled | other.travelled)


@dataclass(frozen=True)
class Assignment:
    """Posterior sums, given the taps."""

    profiles: FloatArray  # class, feature: the sum of the members' values
    share_gradient: FloatArray  # see the function of that name
    flows: Flows | None = None  # a `choices` table has none, nor the next
    parts: WithoutParts | None = None

    def __add__(self, other: "Assignment") -> "Assignment":
        sums = self.profiles + other.profiles, self.share_gradient + other.share_gradient
        if not (self.flows and other.flows and self.parts and other.parts):
            return Assignment(*sums)
        parts = WithoutParts(*map(np.add, self.parts, other.parts))
        return Assignment(*sums, self.flows + other.flows, parts)


class CellTrips(NamedTuple):
    """Trips by cell: a pair, a window of tap-in, and the card features of any products."""

    pair: IntArray
    day_minute: IntArray  # at which the window starts
    features: dict[str, FloatArray]
    trips: FloatArray  # cell, class


class PathPosteriors(NamedTuple):
    trips: Trips  # those that the model used
    starts: IntArray  # the rows of each
    path: IntArray  # by row
    probability: FloatArray
    demand: CellTrips
    weight: FloatArray  # by trip: see `FoundGaps.weights`


class Posteriors(NamedTuple):
    """Of one shard, given the taps."""

    shard: int
    numbers: pa.Array  # of all its cards
    cards: IntArray  # those that the model used
    classes: FloatArray  # card, class
    evidence: ClassEvidence | None  # None for one class
    paths: PathPosteriors | None  # None for a `choices` table


PATH_POSTERIORS = Key("path-posteriors", FloatArray)
Keeper = Callable[[Posteriors, Network | None], None]


def assign(work: Workspace, estimates: Estimates, metro: Metro | None, keep: Keeper) -> Assignment:
    """Sum the posteriors. Each shard's are too large to gather, so `keep` gets them on a worker."""
    task = partial(
        _assign,
        config=work.config,
        model=estimates.model,
        point=estimates.fit.point,
        separation=separation_gradient(estimates.model, estimates.fit, *estimates.candidates[0]),
        habit=estimates.habit,
        factors=estimates.sample.factors,
        windows=metro.supply.windows if metro else None,
        part=network_parts(metro.supply.network) if metro else None,
        gaps=metro.ridership.gaps if metro and metro.ridership else FoundGaps(),
        keep=keep,
    )
    shards = work.shards(estimates.sample.shards).map(task, *[metro.network] if metro else [])
    return work.workers.fetch(shards.sum(), "Posteriors")


def _assign(
    stored: StoredShard,
    network: Network | None = None,
    *,
    config: Config,
    model: Specification,
    point: FloatArray,
    separation: FloatArray,
    habit: Habit,
    factors: list[Regressor],
    windows: Windows | None,
    part: IntArray | None,
    gaps: FoundGaps,
    keep: Keeper,
) -> Assignment:
    shard, index, cards = stored.load(SHARD), stored.load(ROW_INDEX), stored.load(CARDS)
    values = point[: len(model.names)]
    in_likelihood, half = (
        shard,
        np.arange(shard.trips) % 2 == 0,
    )  # a `choices` table has no routines
    if network is not None:
        trips = stored.load(TRIPS)
        ends = index.ends(trips).take(index.has_choice)
        half = halves_by_routine(shard, ends, network.stations.names)
    drawn: IntArray | slice = slice(None)
    if habit.found:
        in_likelihood, drawn = drawn_shard(shard, ends)
        classes, half = class_posteriors(in_likelihood, model, values), half[drawn]
        chosen = habit_posteriors(shard, Routines.of(shard, ends), model, values, habit.share or 0)
    else:
        classes, chosen = posteriors(shard, model, values)
    numbers = pa.array(cards["card"], pa.string())
    evidence = (
        class_evidence(in_likelihood, half, model, values, separation)
        if model.classes > 1
        else None
    )
    parts = None
    if network is not None and part is not None:  # for the intervals, while the shard is packed
        own = part[ends.origin[drawn]]
        parts = without_each_part(in_likelihood, own, network.incidence, model, point)
    del in_likelihood
    found = Posteriors(stored.number, numbers, index.cards, classes, evidence, None)
    sums = classes.T @ shard.x, share_gradient(shard.x, model, values)
    if network is None or windows is None:
        keep(found, None)
        return Assignment(*sums)

    clock = config.data.clock
    pair = network.pair_of(trips.origin, trips.destination).astype(np.int64)
    cell = pair * len(windows) + windows.of_day_minute[clock.day_minutes(trips.tap_in)]
    travelled = np.zeros(len(network.pairs) * len(windows), bool)
    travelled[cell[trips.selected & (pair >= 0)]] = True
    trips, cell, row_trip = trips.take(index.trip), cell[index.trip], owners(index.starts)
    probability: FloatArray = np.ones(len(index.path))
    probability[index.has_choice[row_trip]] = chosen
    if index.withheld:
        probability = index.withheld.given_tap_outs(probability, index)
    stored.save(PATH_POSTERIORS, probability)
    features = {factor.name: factor.values(cards)[trips.card] for factor in factors}
    weight = gaps.weights(trips, clock)
    by_class = classes[np.searchsorted(index.cards, trips.card)] * weight[:, None]
    demand = _by_cell(windows, cell, features, by_class)
    paths = PathPosteriors(trips, index.starts, index.path, probability, demand, weight)
    keep(found._replace(paths=paths), network)
    window = divided(cell, len(windows))[1][row_trip]
    loads = Loads.of(network, len(windows), index.path, window, probability * weight[row_trip])
    return Assignment(*sums, Flows(loads, np.packbits(travelled)), parts)


def _by_cell(
    windows: Windows, cell: IntArray, features: dict[str, FloatArray], classes: FloatArray
) -> CellTrips:
    x = np.reshape(list(features.values()), (len(features), len(cell))).T
    number = split_by(pd.factorize(cell)[0], x)
    example = examples_of(number)
    pair, window = divided(cell[example], len(windows))
    return CellTrips(
        pair,
        windows.first_day_minute[window],
        {name: values[example] for name, values in features.items()},
        np.column_stack([np.bincount(number, share) for share in classes.T]),
    )
