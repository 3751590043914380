"""Maximising the log-likelihood with SciPy's BFGS (docs/method.md, Estimation)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from distpc.choice.likelihood import Objective
from distpc.choice.parameters import Specification
from distpc.core.arrays import Array, FloatArray


class Optimum(NamedTuple):
    values: FloatArray
    log_likelihood: float
    trace: list[float]  # the log-likelihood after each iteration
    evaluations: int


def maximise(
    likelihood: Objective,
    model: Specification,
    start: FloatArray,
    basis: FloatArray,
    tolerance: float,
    max_iterations: int,
    on_step: Callable[[Array], None] | None = None,
) -> Optimum:
    """Maximise over start + basis @ step.

    The objective is per card, so that a unit step suits any sample. The tolerance on its
    gradient falls with the root of the sample: in a whitened basis, it is in standard errors.
    """
    cards, trace = max(likelihood.cards, 1), []

    def objective(step: FloatArray) -> tuple[float, FloatArray]:
        sums = likelihood.evaluate(model, (start + basis @ step)[None])[0]
        return -sums[0] / cards, -sums[1:] @ basis / cards

    def record(intermediate_result: Any) -> None:
        trace.append(float(-intermediate_result.fun * cards))
        if on_step:
            on_step(start + basis @ intermediate_result.x)

    if on_step:
        on_step(start)
    if not basis.size:
        return Optimum(start, float(likelihood.evaluate(model, start[None])[0, 0]), [], 1)
    result = optimize.minimize(
        objective,
        np.zeros(basis.shape[1]),
        jac=True,
        method="BFGS",
        callback=record,
        options={"gtol": tolerance / np.sqrt(cards), "maxiter": max_iterations},
    )
    return Optimum(start + basis @ result.x, float(-result.fun * cards), trace, result.nfev)


def whitened(basis: FloatArray, score_products: FloatArray, cards: int) -> FloatArray:
    """A basis in which the scores' outer product is the identity.

    Near the optimum that product is about the information, so BFGS starts with Newton's step.
    """
    if not basis.size:
        return basis
    sizes, directions = np.linalg.eigh(basis.T @ score_products @ basis / cards)
    # A flat direction, as at sigma = 0, must not be stretched into a huge step.
    return np.asarray(basis @ directions / np.sqrt(np.maximum(sizes, 1e-4)))
