"""The sums over shards from which each estimate's range follows (docs/method.md, Ranges)."""

from dataclasses import replace
from functools import partial

import numpy as np

from distpc.choice.likelihood import log_likelihood
from distpc.choice.parameters import Specification
from distpc.choice.routines import drawn_shard
from distpc.config import Config
from distpc.core.arrays import FloatArray, keyed_draws
from distpc.core.errors import listing
from distpc.inputs.features import feature_matrix
from distpc.inputs.tally import Tally
from distpc.journey.model import JourneyModel, Lookup
from distpc.model.choice_fit import Estimates
from distpc.model.habit_fit import ShardSource
from distpc.model.observations import observe, without_impossible
from distpc.model.ranges import moves_by_part, network_parts, newton_step
from distpc.model.shards import Prepared, build_shard, share_journeys
from distpc.model.supply import Metro
from distpc.model.workspace import StoredShard, Workspace
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network

_JOURNEY_TRIPS = 500_000  # on which another journey model is tried
_SAMPLE_SALT = 10


def other_estimates(
    work: Workspace,
    prepared: Prepared,
    estimates: Estimates,
    metro: Metro | None,
    by_part: FloatArray,
) -> dict[str, FloatArray]:
    """The estimates under each other cut of the data, by a phrase that names it. `by_part`
    is the sum of `without_each_part`."""
    model, fit, source = estimates.model, estimates.fit, ShardSource(estimates.habit.found)
    if metro is None or not model.free.any():
        return {}
    shards, network = work.shards(prepared.shards), metro.supply.network
    part, names = network_parts(network), np.array(network.stations.names)
    moves = {
        f"without the trips from {listing(names[part == number], 3)}": move
        for number, move in moves_by_part(fit, by_part).items()
    }

    def gradient(metro: Metro) -> FloatArray:
        task = partial(
            _on_sample,
            config=work.config,
            source=source,
            share=_JOURNEY_TRIPS / prepared.used.trips,
            prepared=prepared,
            model=model,
            values=fit.values,
        )
        sums = np.sum(work.workers.map(task, shards, *share_journeys(work, metro)), axis=0)
        return np.asarray(sums[1:] * prepared.used.cards / max(sums[0], 1))

    is_sample = prepared.used.trips > _JOURNEY_TRIPS
    fitted = gradient(metro) if metro.halves and is_sample else fit.gradient
    for name, journey in zip(("one half", "the other half"), metro.halves, strict=False):
        attributes = metro.supply.attributes_like(metro.attributes, journey)
        other = gradient(replace(metro, journey=journey, attributes=attributes))
        moves[f"with journeys learnt from {name} of the cards"] = newton_step(fit, other - fitted)
    return {name: fit.values + move for name, move in moves.items()}


def _on_sample(
    stored: StoredShard,
    network: Network,
    journey: JourneyModel,
    lookup: Lookup,
    attributes: Attributes,
    *,
    config: Config,
    source: ShardSource,
    share: float,
    prepared: Prepared,
    model: Specification,
    values: FloatArray,
) -> FloatArray:
    """How many of the shard's cards were sampled, and their gradient under a journey model."""
    usage, trips = source.usage(stored)
    keep = np.zeros(len(trips.key), bool)
    keep[usage.trip] = keyed_draws(trips.key[usage.trip], _SAMPLE_SALT) < share
    cards, metro = stored.cards(), (network, journey, lookup, attributes)
    x, features = (feature_matrix(cards, own) for own in (prepared.membership, prepared.factors))
    seen = observe(
        trips, keep, config, Tally(), *metro, products=prepared.products, features=features
    )
    shard, _, usage = build_shard(
        without_impossible(seen, Tally()), trips.card, trips.key, x, config
    )
    if source.drawn:
        shard, _ = drawn_shard(shard, usage.ends(trips).take(usage.has_choice))
    return np.append(shard.cards, log_likelihood(shard, model, values)[1:])
