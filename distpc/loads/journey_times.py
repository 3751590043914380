"""Journey times as observed, and as the fitted model predicts them from the tap-ins alone."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.calibration.metro import Metro
from distpc.choice.observations import ROW_INDEX
from distpc.choice.shares import ChoiceSets, prior_choices
from distpc.config import Config
from distpc.core.arrays import (
    FloatArray,
    IntArray,
    group_sums,
    owners,
    starts_of,
)
from distpc.core.draws import Salt, uniform_draws
from distpc.core.workers import Remote
from distpc.data.features import Regressor, feature_matrix
from distpc.data.trips import Trips
from distpc.data.workspace import CARDS, TRIPS, StoredShard, Workspace
from distpc.estimation.model_selection import Estimates
from distpc.journey.densities import covered
from distpc.journey.journeys import Journeys
from distpc.journey.model import JourneyModel
from distpc.journey.riding import Rules, ride
from distpc.network.attribute_values import Attributes
from distpc.network.gaps import in_train_gaps
from distpc.network.paths import Network

_PAIRS, _LEAST_TRIPS = 6, 10
_RIDERS, _RIDERS_A_PAIR = 30_000, 3_000  # simulated, whatever the number of trips


class _Group(NamedTuple):
    """One shard's trips of one pair, or of all."""

    by_minute: IntArray
    sample: Trips
    features: FloatArray  # the sample's, for the products


def journey_times(
    work: Workspace, estimates: Estimates, metro: Metro, path_trips: FloatArray
) -> Remote[pd.DataFrame]:
    """A table of trips by whole minutes: of all pairs (with no names), and of the busiest with a
    choice."""
    network, workers = metro.supply.network, work.workers
    trips = group_sums(path_trips, network.pair_starts).round()
    eligible = np.flatnonzero((np.diff(network.pair_starts) > 1) & (trips >= _LEAST_TRIPS))
    pairs = eligible[np.argsort(-trips[eligible], kind="stable")[:_PAIRS]]
    rates = np.append(_RIDERS / trips.sum(), _RIDERS_A_PAIR / trips[pairs])
    prepared, minutes = estimates.sample, _minutes(metro.journey)
    observe = partial(_observe, pairs=pairs, rates=rates, minutes=minutes, factors=prepared.factors)
    parts = work.shards(prepared.shards).map(observe, metro.network)
    predict = partial(_predict, work.config, estimates, metro.journey, rates)
    attributes = work.share_once(metro.attributes)
    counts = parts.combine(predict, metro.network, attributes)
    return workers.submit(partial(_as_table, pairs), metro.network, counts)


def _as_table(
    pairs: IntArray, network: Network, counts: tuple[IntArray, FloatArray]
) -> pd.DataFrame:
    observed, predicted = counts
    group, taken = np.nonzero(observed + predicted)
    ends = np.insert(np.divmod(network.pairs[pairs], len(network.stations)), 0, -1, axis=1)
    return pd.DataFrame(
        {
            "origin": network.stations.text(ends[0][group]),
            "destination": network.stations.text(ends[1][group]),
            "minutes": taken,
            "observed": observed[group, taken],
            "predicted": predicted[group, taken].round(2),
        }
    )


def _minutes(journey: JourneyModel) -> int:
    return journey.terms.max_journey // 60 + 1


def _observe(
    stored: StoredShard,
    network: Network,
    pairs: IntArray,
    rates: FloatArray,
    minutes: int,
    factors: list[Regressor],
) -> list[_Group]:
    trips = stored.load(TRIPS).take(stored.load(ROW_INDEX).trip)
    trips = trips.take(~in_train_gaps(trips, network))  # the model is of the usual service
    pair = network.pair_of(trips.origin, trips.destination)
    draw = uniform_draws(trips.trip_keys, Salt.JOURNEY_TIMES)
    features, groups = feature_matrix(stored.load(CARDS), factors), []
    for member, rate in zip([pair >= 0, *(pair == one for one in pairs)], rates, strict=True):
        sample = trips.take(np.flatnonzero(member & (draw < rate)))
        by_minute = np.bincount(trips.duration[member] // 60, minlength=minutes)
        groups.append(_Group(by_minute, sample, features[sample.card]))
    return groups


def _predict(
    config: Config,
    estimates: Estimates,
    journey: JourneyModel,
    rates: FloatArray,
    network: Network,
    attributes: Attributes,
    *shards: list[_Group],
) -> tuple[IntArray, FloatArray]:
    observed = np.sum([[group.by_minute for group in shard] for shard in shards], axis=0)
    samples, features = [], []
    for group, rate in enumerate(rates):
        sample = Trips.join(shard[group].sample for shard in shards)
        # In an order that does not depend on the shards, and repeated if there are few.
        order = np.repeat(np.argsort(sample.trip_keys), max(round(rate), 1))
        samples.append(sample.take(order))
        features.append(np.concatenate([shard[group].features for shard in shards])[order])
    trips = Trips.join(samples)
    rng = np.random.default_rng([config.estimation.seed, Salt.JOURNEY_TIMES.value])
    path = _choose(trips, np.concatenate(features), config, estimates, network, attributes, rng)
    tap_in = trips.tap_in + rng.integers(0, journey.terms.tap_in_resolution or 1, len(path))
    network = replace(network, departures=journey.delays.as_run(network.departures))
    outcome = ride(network, journey, tap_in, path, rng, Rules(config.data.clock))
    minutes = np.clip((outcome.tap_out - trips.tap_in) // 60, 0, _minutes(journey) - 1)
    predicted, group_of = np.zeros(observed.shape), owners(starts_of([len(s.key) for s in samples]))
    np.add.at(predicted, (group_of, minutes), outcome.finished)
    scale = observed.sum(axis=1) / np.maximum(predicted.sum(axis=1), 1)
    return observed, predicted * scale[:, None]


def _choose(
    trips: Trips,
    features: FloatArray,
    config: Config,
    estimates: Estimates,
    network: Network,
    attributes: Attributes,
    rng: np.random.Generator,
) -> IntArray:
    """A path for each trip, drawn from the model with the classes in their overall shares."""
    journeys = Journeys.of(trips, network)
    available = covered(network, journeys, config.journey.max_journey)
    path, trip = journeys.path[available], owners(journeys.starts)[available]
    starts = starts_of(np.bincount(trip, minlength=len(trips.key)))
    window = attributes.windows.of_day_minute[config.data.clock.day_minutes(trips.tap_in)]
    tap_in = trips.tap_in[trip] if config.paths.attributes == "trip" else None
    terms, products = config.choice_model.columns, estimates.sample.products
    z = attributes.values(network, products.attributes(terms), path, window[trip], tap_in)
    z = products.values(terms, z, features[trip])
    sets = ChoiceSets(starts, z, estimates.model.offsets_of(network.incidence.pattern[path]))
    by_class, _ = prior_choices(estimates.model, estimates.fit.values, sets)
    probability = np.maximum(estimates.fit.class_shares @ by_class, 1e-99)
    # The least of exponential times with these rates falls on each path with its probability.
    time = rng.exponential(size=len(path)) / probability
    return np.asarray(path[np.lexsort((time, trip))[starts[:-1]]])
