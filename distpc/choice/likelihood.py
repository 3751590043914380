"""The log-likelihood of shards, its gradient, each card's scores, and posteriors.

`reference.py` has the formula; this runs the tuned kernels (docs/method.md, The choice model).
Log-likelihoods here leave out the constant that `Shard` took from w.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from distpc.choice.kernels.binary_panel import binary_panel
from distpc.choice.kernels.effect_scores import effect_products
from distpc.choice.kernels.general_panel import general_panel
from distpc.choice.kernels.habit_panel import habit_panel
from distpc.choice.kernels.packing import Packing
from distpc.choice.kernels.sums import Detail, Sums
from distpc.choice.parameters import Specification
from distpc.choice.quadrature import quadrature
from distpc.choice.routines import Routines
from distpc.choice.shard import Shard
from distpc.core.arrays import FloatArray
from distpc.network.effects import Incidence

Summable = Shard | Packing  # see `Shard.for_sums`
Held = TypeVar("Held", bound=Summable)


class Objective(Protocol):
    """What the optimiser sees of the data, wherever that is: parameters in, sums out.

    A *point* is the model's parameters, followed by the effects if the fit has them.
    """

    @property
    def cards(self) -> int: ...

    def evaluate(self, model: Specification, points: FloatArray) -> FloatArray:
        """For each row of `points`: the log-likelihood, then the gradient."""


class Likelihood(Objective, Protocol):
    def score_products(self, model: Specification, point: FloatArray) -> FloatArray:
        """The sum over cards of the outer product of their scores."""

    def information(self, model: Specification, point: FloatArray) -> FloatArray:
        """`score_products` with each draw as a card of its own, which near the optimum is about
        minus the Hessian."""

    def class_sizes(self, model: Specification, point: FloatArray) -> FloatArray:
        """The sum over cards of their posterior class probabilities."""


@dataclass
class LocalLikelihood(Generic[Held]):
    """The likelihood of shards in this process."""

    shards: Sequence[Held]
    incidence: Incidence | None = None  # for points that have effects

    @property
    def cards(self) -> int:
        return sum(shard.cards for shard in self.shards)

    def evaluate(self, model: Specification, points: FloatArray) -> FloatArray:
        sums = np.zeros((len(points), 1 + points.shape[1]))
        for point, row in zip(points, sums, strict=True):
            at, values = self._split(model, point)
            found = sum(log_likelihood(shard, at, values) for shard in self.shards)
            own, d_offset = np.split(found, [1 + len(values)])
            row[: len(own)] = own
            if self.incidence and len(point) > len(values):
                row[len(own) :] = d_offset @ self.incidence.matrix
        return sums

    def score_products(self, model: Specification, point: FloatArray) -> FloatArray:
        return self._products(model, point, by_draw=False)

    def information(self, model: Specification, point: FloatArray) -> FloatArray:
        return self._products(model, point, by_draw=True)

    def class_sizes(self, model: Specification, point: FloatArray) -> FloatArray:
        at = self._split(model, point)
        sizes = [_run(shard, *at).classes[0] / shard.draws for shard in self.shards]
        return np.asarray(np.sum(sizes, axis=0))

    def _split(self, model: Specification, point: FloatArray) -> tuple[Specification, FloatArray]:
        """The model with the point's effects as its offsets, and the point's parameters."""
        values, effects = np.split(point, [len(model.names)])
        if self.incidence and len(effects):
            model = replace(model, offsets=self.incidence.offsets(effects))
        return model, values

    def _products(self, model: Specification, point: FloatArray, *, by_draw: bool) -> FloatArray:
        (model, values), products = self._split(model, point), np.zeros((len(point), len(point)))
        for shard in self.shards:
            sums, group = _run(shard, model, values, Detail.CARDS), 1 if by_draw else shard.draws
            scores = sums.d_place @ model.chain
            scores = scores.reshape(len(scores) // group, group, len(values)).sum(axis=1)
            if self.incidence and sums.by_path and len(point) > len(values):
                own = effect_products(scores, sums.by_path, self.incidence, group)
            else:
                own = scores.T @ scores
            products += own / (shard.draws * group)
        return products


def log_likelihood(shard: Summable, model: Specification, values: FloatArray) -> FloatArray:
    """The log-likelihood, then its gradient by the parameters and by any offsets."""
    sums = _run(shard, model, values)
    parts = [sums.log_likelihood], sums.d_place[0] @ model.chain, sums.d_offset
    return np.asarray(np.concatenate(parts) / shard.draws)


def card_scores(shard: Summable, model: Specification, values: FloatArray) -> FloatArray:
    """The gradient of each card's log-likelihood."""
    return _mean_over_draws(shard, _run(shard, model, values, Detail.CARDS).d_place @ model.chain)


def class_posteriors(shard: Summable, model: Specification, values: FloatArray) -> FloatArray:
    """Given the taps, the probability of each card's classes."""
    return _mean_over_draws(shard, _run(shard, model, values, Detail.CARDS).classes)


def _mean_over_draws(shard: Summable, by_card: FloatArray) -> FloatArray:
    return np.asarray(by_card.reshape(shard.cards, shard.draws, by_card.shape[1]).mean(axis=1))


def posteriors(
    shard: Shard, model: Specification, values: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Given the taps, the probability of each card's classes, and of the path of each w."""
    sums = _run(shard, model, values, Detail.PATHS)
    return sums.classes, np.clip(sums.paths, 0, 1)  # rounding may overshoot


def habit_log_likelihood(
    shard: Shard, routines: Routines, model: Specification, values: FloatArray, share: float
) -> float:
    """The log-likelihood when each trip keeps its routine's usual path with probability `share`,
    and else chooses afresh. At 0 it is that of every trip."""
    return _run_habit(shard, routines, model, values, share, np.zeros(0))


def habit_posteriors(
    shard: Shard, routines: Routines, model: Specification, values: FloatArray, share: float
) -> FloatArray:
    """The probability of the path of each w, given all of the card's taps."""
    posterior = np.zeros(len(shard.w))
    _run_habit(shard, routines, model, values, share, posterior)
    return np.minimum(posterior, 1)  # rounding may overshoot


def _run_habit(
    shard: Shard,
    routines: Routines,
    model: Specification,
    values: FloatArray,
    share: float,
    posterior: FloatArray,
) -> float:
    beta, sigma, theta = model.spread(values)
    nodes = quadrature(model.panel, model.nodes, sigma)
    return habit_panel(shard, routines, beta, theta, model.offsets, nodes, share, posterior)


def _run(
    shard: Summable, model: Specification, values: FloatArray, detail: Detail = Detail.SUMS
) -> Sums:
    beta, sigma, theta = model.spread(values)
    nodes = quadrature(model.panel, model.nodes, sigma)
    if isinstance(shard, Shard):
        if not shard.is_binary:
            return general_panel(shard, beta, theta, model.offsets, nodes, detail)
        shard = shard.packing
    return binary_panel(shard, beta, theta, model.offsets, nodes, detail)
