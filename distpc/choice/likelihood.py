"""The log-likelihood of shards, its gradient, each card's scores, and posteriors.

Log-likelihoods here leave out the constant that `Shard` took from w.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from distpc.arrays import Array, group_sums
from distpc.choice import kernel, logit
from distpc.choice.binary_panel import binary_panel
from distpc.choice.general_panel import general_panel
from distpc.choice.parameters import Specification
from distpc.choice.quadrature import quadrature
from distpc.choice.shard import Shard

_TRIPS_AT_ONCE = 200_000  # bounds the memory of what is worked out trip by trip


class Likelihood(Protocol):
    """What the optimiser sees of the data, wherever that is: parameters in, sums out."""

    @property
    def cards(self) -> int: ...

    def evaluate(self, model: Specification, points: Array) -> Array:
        """For each row of `points`: the log-likelihood, then the gradient."""

    def score_products(self, model: Specification, values: Array) -> Array:
        """The sum over cards of the outer product of their scores."""

    def class_sizes(self, model: Specification, values: Array) -> Array:
        """The sum over cards of their posterior class probabilities."""


@dataclass
class LocalLikelihood:
    """The likelihood of shards in this process."""

    shards: Sequence[Shard]

    @property
    def cards(self) -> int:
        return sum(shard.cards for shard in self.shards)

    def evaluate(self, model: Specification, points: Array) -> Array:
        sums = np.zeros((len(points), 1 + len(model.names)))
        for shard in self.shards:
            for row, values in enumerate(points):
                sums[row] += log_likelihood(shard, model, values)
        return sums

    def score_products(self, model: Specification, values: Array) -> Array:
        products = np.zeros((len(values), len(values)))
        for shard in self.shards:
            for part in _parts(shard):
                scores = card_scores(part, model, values)
                products += scores.T @ scores
        return products

    def class_sizes(self, model: Specification, values: Array) -> Array:
        sizes = [_run(shard, model, values).sums.posterior.sum(axis=1) for shard in self.shards]
        return np.asarray(np.sum(sizes, axis=0))


class _Result(NamedTuple):
    log_likelihood: float
    odds: Array
    prior: Array
    sums: kernel.Sums


def log_likelihood(shard: Shard, model: Specification, values: Array) -> Array:
    """The log-likelihood, then its gradient."""
    total, odds, prior, sums = _run(shard, model, values)
    by_beta = np.zeros((model.classes, shard.z.shape[1]))
    logit.by_beta(sums.surplus, odds, shard.z.T, by_beta)
    by_theta = (sums.posterior - prior) @ shard.x
    by_place = by_beta.ravel(), sums.by_sigma.sum(axis=1), by_theta.ravel()
    return np.append(total, np.concatenate(by_place) @ model.chain)


def card_scores(shard: Shard, model: Specification, values: Array) -> Array:
    """The gradient of each card's log-likelihood. The shard's trips must have their own rows."""
    _, odds, prior, sums = _run(shard, model, values)
    starts = shard.situation_starts[shard.card_starts]
    by_beta = [group_sums(pull[:, None] * shard.z, starts) for pull in sums.surplus * odds]
    by_theta = [excess[:, None] * shard.x for excess in sums.posterior - prior]
    return np.asarray(np.hstack([*by_beta, sums.by_sigma.T, *by_theta]) @ model.chain)


def posteriors(shard: Shard, model: Specification, values: Array) -> tuple[Array, Array]:
    """Given the taps, the probability of each card's classes, and of the path of each w."""
    classes, paths = [np.zeros((0, model.classes))], [np.zeros(0)]
    for part in _parts(shard):
        _, odds, _, sums = _run(part, model, values, expected=0.0)
        classes.append(sums.posterior.T)
        paths.append(np.clip((sums.surplus * odds).sum(axis=0), 0, 1))  # rounding may overshoot
    return np.concatenate(classes), np.concatenate(paths)


def _parts(shard: Shard) -> Iterator[Shard]:
    for cards in np.array_split(np.arange(shard.cards), shard.trips // _TRIPS_AT_ONCE + 1):
        yield shard.take(cards, own_situations=True)


def _run(shard: Shard, model: Specification, values: Array, expected: float = 1.0) -> _Result:
    beta, sigma, theta = model.spread(values)
    odds = np.empty((model.classes, len(shard.z)))
    logit.path_odds(beta, shard.z.T, shard.situation_starts, odds)
    prior = logit.class_priors(theta, shard.x)
    sums = kernel.Sums(np.empty(prior.shape), np.zeros(prior.shape), np.zeros(odds.shape), expected)
    nodes = quadrature(model.panel, model.nodes, sigma)
    if shard.packing:
        total = binary_panel(shard.packing, shard.w, odds, prior, nodes, sums)
    else:
        total = general_panel(shard, odds, prior, nodes, sums)
    return _Result(total, odds, prior, sums)
