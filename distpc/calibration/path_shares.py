"""The part of calibration that fits the path prior, and with it reads the trips anew."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from distpc.calibration.days import Days, Pieces
from distpc.calibration.loop import TRIAL_ROUND, Estimate, Part
from distpc.calibration.path_prior import USUAL_ATTRIBUTES, PathPrior
from distpc.calibration.samples import Fold, Sample, fold_draws
from distpc.calibration.thresholds import ENOUGH_TRIPS, MOST_ITERATIONS
from distpc.choice.bfgs import maximise
from distpc.choice.likelihood import LocalLikelihood
from distpc.choice.observations import build_shard, observe, without_impossible
from distpc.choice.parameters import Specification
from distpc.choice.scales import Scales
from distpc.config import Config, Model, Paths
from distpc.core.arrays import FloatArray, for_exact_sums
from distpc.core.store import StoredPart
from distpc.data.products import Products
from distpc.data.tally import Tally
from distpc.data.trips import Trips
from distpc.data.workspace import TRIPS
from distpc.journey.densities import posterior_paths
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.journey.supply import Supply
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network


class PathSharesPart(Part):
    """Reading the trips anew takes long, so the prior is fitted in steps: its logit in the round of
    the trials, and its corrections in the next and in the last."""

    name, first_round = "path shares", TRIAL_ROUND

    def __init__(self, supply: Supply) -> None:
        self.supply = supply

    def update(self, estimate: Estimate) -> Estimate:
        model, drawn, prior = estimate.model, estimate.sample.drawn, estimate.sample.prior
        days, source = estimate.days, drawn.source
        if estimate.round <= TRIAL_ROUND:
            attributes = self.supply.plain_attributes(model)
            prior = prior._replace(beta=fit_logit(estimate, attributes), attributes=attributes)
            days = Days(Pieces(source, model), prior)
        elif estimate.round > TRIAL_ROUND + 1 and not estimate.is_last:
            return estimate
        elif source.work.config.journey.learns_detail:
            prior = prior.corrected(*path_trips(estimate))
            days = Days(days.pieces, prior) if estimate.is_last else days
        return replace(estimate, sample=Sample(drawn, model, prior), days=days)


def path_trips(estimate: Estimate) -> FloatArray:
    """The sample's trips on each path before their tap-outs are seen, and after."""
    return reduce(np.add, estimate.sample.by_worker(_path_trips, estimate.model, estimate.fold))


def _path_trips(blocks: list[TripsWithPriors], network: Network, model: JourneyModel) -> FloatArray:
    lookup, trips = tabulate(model, network.platforms, HORIZON), np.zeros((2, network.paths))
    for block in blocks:
        before_and_after = block.share, posterior_paths(network, lookup, block)[1]
        for sums, probability in zip(trips, before_and_after, strict=True):
            np.add.at(sums, block.journeys.path, for_exact_sums(probability))
    return trips


def fit_logit(estimate: Estimate, attributes: Attributes) -> FloatArray:
    """The coefficients of the path prior."""
    drawn, prior = estimate.sample.drawn, estimate.sample.prior._replace(attributes=attributes)
    work, fold = drawn.source.work, drawn.first(estimate.options.round_trips / 2, estimate.fold)
    config = work.config.model_copy(
        update={"model": Model(shared=USUAL_ATTRIBUTES), "paths": Paths()}
    )
    task, shared = drawn.source.task(partial(_fit_logit, config, fold), estimate.model, prior)
    return work.workers.fetch(work.workers.submit(partial(task, drawn.blocks), *shared))


def _fit_logit(
    config: Config,
    fold: Fold,
    blocks: list[StoredPart],
    network: Network,
    journey: JourneyModel,
    prior: PathPrior,
) -> FloatArray:
    """Each trip counts as a card of its own."""
    stored = (block.load(TRIPS) for block in blocks)
    trips = Trips.join(own.take(fold.holds(fold_draws(own, config))) for own in stored)
    trips = trips._replace(card=np.arange(len(trips.key), dtype=np.int32))
    keep, x = np.ones(len(trips.key), bool), np.zeros((len(trips.key), 0))
    metro = network, journey, prior.attributes
    seen = observe(trips, keep, config, Tally(), *metro, products=Products(), features=x)
    shard, _, _ = build_shard(without_impossible(seen, Tally()), trips.card, trips.key, x, config)
    if shard.trips < ENOUGH_TRIPS * len(USUAL_ATTRIBUTES):
        return prior.beta
    model = Specification(USUAL_ATTRIBUTES, [], USUAL_ATTRIBUTES, [])
    basis = Scales.of(shard).basis(model)
    return maximise(
        LocalLikelihood([shard]), model, prior.beta, basis, 1e-2, MOST_ITERATIONS
    ).values
