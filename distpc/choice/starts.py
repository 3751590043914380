"""Multistart: starting values that are clear of the stationary points, and a fit from each
(docs/method.md, Estimation)."""

from collections.abc import Sequence

import numpy as np

from distpc.choice.bfgs import Optimum, maximise, whitened
from distpc.choice.effects import Penalised
from distpc.choice.likelihood import LocalLikelihood
from distpc.choice.parameters import Blocks, Specification
from distpc.choice.scales import Scales
from distpc.choice.shard import Shard
from distpc.core.arrays import FloatArray

SAME_OPTIMUM = 0.02  # log-likelihoods this close count as one
_TOLERANCE = 1e-3
_FIRST_STEPS = 5  # after which the scores say enough about the curvature to halve the rest
_TRIPS_IN_ALL_STARTS = 400_000


def start_count(trips: int) -> int:
    """Many starts where they are cheap: small samples are the ones with local optima."""
    return int(np.clip(_TRIPS_IN_ALL_STARTS // max(trips, 1), 12, 64))


def neutral_start(model: Specification, scales: Scales) -> FloatArray:
    """No preferences, and sigma away from 0, where its gradient always vanishes."""
    beta, sigma, theta = model.spread(scales.units(model))
    return model.assign(model.collect(Blocks(0 * beta, sigma, 0 * theta)))


def dispersed_starts(
    model: Specification, pooled: FloatArray, scales: Scales, count: int, seed: int
) -> FloatArray:
    """Starts around the one-class coefficients: the first fans classes out, the rest scatter."""
    rng = np.random.default_rng(seed)
    unit = model.spread(scales.units(model))
    by_class = np.isin(model.attributes, model.by_class)
    fan = np.linspace(-0.5, 0.5, model.classes)[:, None]
    memberships = np.isin(np.flatnonzero(model.free), model.places.theta)
    starts = []
    for number in range(count):
        factor, noise = np.exp(fan), -0.2 * fan
        sigma = unit.sigma * (np.exp(fan[:, 0]) if not by_class.any() else 1)
        step = 0.0 * memberships
        if number:
            factor = np.exp(rng.normal(0, 1, unit.beta.shape))
            noise = rng.normal(0, 0.5, unit.beta.shape)
            sigma = unit.sigma * np.exp(rng.normal(0, 0.4, model.classes))
            step = rng.normal(0, 0.7, len(memberships)) * memberships
        beta = np.where(by_class, pooled * factor + noise * unit.beta, pooled)
        values = model.collect(Blocks(beta, sigma, 0 * unit.theta)) + scales.basis(model) @ step
        starts.append(model.assign(values))
    return np.array(starts)


def run_start(
    start: FloatArray,
    sample: Shard,
    *,
    model: Specification,
    scales: Scales,
    max_iterations: int,
    held: FloatArray | None = None,
) -> Optimum:
    """Maximise from one start, in one process. `held` is a prior's precision."""
    likelihood, basis = LocalLikelihood([sample]), scales.basis(model)
    aim = likelihood if held is None else Penalised(likelihood, held)
    first = maximise(aim, model, start, basis, _TOLERANCE, min(_FIRST_STEPS, max_iterations))
    basis = whitened(basis, likelihood.score_products(model, first.values), likelihood.cards)
    rest = maximise(aim, model, first.values, basis, _TOLERANCE, max_iterations - len(first.trace))
    return rest._replace(
        trace=first.trace + rest.trace, evaluations=first.evaluations + rest.evaluations
    )


def distinct_optima(optima: Sequence[Optimum], margin: float) -> list[Optimum]:
    """The best result at each optimum within `margin` of the best, best first."""
    best, *others = sorted(optima, key=lambda c: -np.nan_to_num(c.log_likelihood, nan=-np.inf))
    kept = [best]
    for other in others:
        apart = kept[-1].log_likelihood - other.log_likelihood > SAME_OPTIMUM
        if apart and best.log_likelihood - other.log_likelihood < margin:
            kept.append(other)
    return kept
