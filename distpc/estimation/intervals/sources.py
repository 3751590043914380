"""What the intervals need from the shards (docs/method.md, Intervals): the sums for a jackknife
over parts of the network, and how far the estimates move with the journey model."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from distpc.calibration.metro import Metro
from distpc.choice.likelihood import LocalLikelihood
from distpc.choice.observations import build_shard, observe, without_impossible
from distpc.choice.parameters import Specification
from distpc.choice.routines import drawn_shard
from distpc.choice.shard import Shard
from distpc.config import Config
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.draws import Salt, in_sample
from distpc.core.workers import Remote
from distpc.data.features import feature_matrix
from distpc.data.tally import Tally
from distpc.data.workspace import CARDS, StoredShard, Workspace
from distpc.estimation.habit import ShardSource
from distpc.estimation.intervals.covariance import Errors, WithoutParts, all_errors, sampling_errors
from distpc.estimation.model_selection import Estimates
from distpc.estimation.shards import Prepared, share_journeys
from distpc.estimation.specification import scales_of
from distpc.journey.model import JourneyModel
from distpc.network.attribute_values import Attributes
from distpc.network.effects import Incidence
from distpc.network.paths import Network

_JOURNEY_TRIPS = 500_000  # on which another journey model is tried
_CUTS = 3
PARTS = 2**_CUTS


def errors_of(
    estimates: Estimates,
    parts: WithoutParts | None,
    calibration: list[dict[str, float]],
    *,
    has_found_trains: bool,
) -> Errors:
    """The covariances of the estimates. A table of choices has no `parts`, and so only sampling
    errors."""
    if parts is None:
        return sampling_errors(estimates.fit)
    basis = scales_of(estimates.sample).basis(estimates.model)
    days = estimates.sample.tally.busy_days
    return all_errors(
        estimates.model,
        estimates.fit,
        basis,
        parts,
        calibration,
        days,
        has_found_trains=has_found_trains,
    )


def network_parts(network: Network) -> IntArray:
    """The part of each station, from cutting the network in half across its longest way."""
    size = len(network.stations)
    links = sparse.csr_matrix((np.ones(len(network.links)), network.links.T), (size, size))
    stops = np.minimum(csgraph.shortest_path(links, directed=False, unweighted=True), size)
    part = np.zeros(size, int)
    for _ in range(_CUTS):
        part *= 2
        for number in np.unique(part):
            own = np.flatnonzero(part == number)
            apart = stops[np.ix_(own, own)]
            one, other = np.unravel_index(apart.argmax(), apart.shape)
            part[own[np.argsort(apart[one] - apart[other], kind="stable")[len(own) // 2 :]]] += 1
    return part


def without_each_part(
    shard: Shard, part: IntArray, incidence: Incidence, model: Specification, point: FloatArray
) -> WithoutParts:
    """A shard's gradient and information with each part of the network left out in turn. `part` is
    that in which each trip starts."""
    gradient, information = [], []
    for rest in shard.ignoring_each(part, PARTS):
        likelihood = LocalLikelihood([rest], incidence)
        gradient.append(likelihood.evaluate(model, point[None])[0, 1:])
        information.append(likelihood.information(model, point))
    trips = np.bincount(part, minlength=PARTS).astype(float)
    return WithoutParts(trips, np.array(gradient), np.array(information))


def calibration_moves(
    work: Workspace, prepared: Prepared, estimates: Estimates, metro: Metro | None
) -> list[dict[str, float]]:
    """Newton's step from the estimates, under the journey model of each half of the cards. A run
    that learnt none has those of the run whose walks it was given, if its config states them."""
    model, fit, source = estimates.model, estimates.fit, ShardSource(estimates.habit.found)
    if not (metro and metro.halves and model.free.any()):
        return work.config.estimation.calibration_moves
    task = partial(
        _on_sample,
        config=work.config,
        source=source,
        share=_JOURNEY_TRIPS / prepared.used.trips,
        prepared=prepared,
        model=model,
        point=fit.point,
    )

    def submit(metro: Metro) -> list[Remote[FloatArray]]:
        return work.shards(prepared.shards).map(task, *share_journeys(work, metro)).submit()

    def gradient(by_shard: list[Remote[FloatArray]]) -> FloatArray:
        sums = np.sum(work.workers.gather(by_shard), axis=0)
        return np.asarray(sums[1:] * prepared.used.cards / max(sums[0], 1))

    # The workers start on each model while the next one's attributes are worked out here.
    on_sample, halves = submit(metro) if prepared.used.trips > _JOURNEY_TRIPS else None, []
    for journey in metro.halves:
        attributes = metro.supply.attributes_like(metro.attributes, journey)
        halves.append(submit(replace(metro, journey=journey, attributes=attributes)))
    fitted = gradient(on_sample) if on_sample else fit.gradient + fit.joint.precision * fit.point
    moves = (fit.joint.inverse[: len(model.names)] @ (gradient(own) - fitted) for own in halves)
    return [dict(zip(model.names, move.tolist(), strict=True)) for move in moves]


def _on_sample(
    stored: StoredShard,
    network: Network,
    journey: JourneyModel,
    attributes: Attributes,
    *,
    config: Config,
    source: ShardSource,
    share: float,
    prepared: Prepared,
    model: Specification,
    point: FloatArray,
) -> FloatArray:
    """How many of the shard's cards were sampled, and their gradient under a journey model."""
    index, trips = source.indexed_trips(stored)
    keep = np.zeros(len(trips.key), bool)
    keep[index.trip] = in_sample(trips.key[index.trip], share, Salt.INTERVALS)
    cards, metro = stored.load(CARDS), (network, journey, attributes)
    x, features = (feature_matrix(cards, own) for own in (prepared.membership, prepared.factors))
    seen = observe(
        trips, keep, config, Tally(), *metro, products=prepared.products, features=features
    )
    shard, _, index = build_shard(
        without_impossible(seen, Tally()), trips.card, trips.key, x, config
    )
    if source.drawn:
        shard, _ = drawn_shard(shard, index.ends(trips).take(index.has_choice))
    sums = LocalLikelihood([shard], network.incidence).evaluate(model, point[None])[0]
    return np.append(shard.cards, sums[1:])
