"""Linear regressions of journey times, in which every family of terms has a normal prior."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from distpc.core.arrays import FloatArray

_STEPS = 6
_SPREAD = 100.0  # seconds, by which a trip usually differs from its path's median


class Terms(NamedTuple):
    design: sparse.csr_array  # by trip
    sd: float
    mean: float = 0
    chain: int = 0  # if the terms come in series of this length, `sd` is from one to the next

    def precision(self) -> sparse.csr_array:
        size = self.design.shape[1]
        steps = sparse.eye_array(size)
        if self.chain:
            differences = sparse.diags_array(
                [-1.0, 1.0], offsets=[0, 1], shape=(self.chain - 1, self.chain)
            )
            series = sparse.vstack([differences, sparse.eye_array(self.chain) / self.chain])
            steps = sparse.kron(sparse.eye_array(size // self.chain), series)
        return sparse.csr_array(steps.T @ steps / self.sd**2)


class Fitted(NamedTuple):
    values: dict[str, FloatArray]
    residuals: FloatArray


def mean_regression(terms: Mapping[str, Terms], y: FloatArray, weights: FloatArray) -> Fitted:
    """`weights` are one over each row's variance."""
    design = sparse.hstack([own.design for own in terms.values()], "csr")
    sizes = [own.design.shape[1] for own in terms.values()]
    mean = np.repeat([own.mean for own in terms.values()], sizes)
    prior = sparse.block_diag([own.precision() for own in terms.values()])
    weighted = sparse.csr_array(design.T * weights)
    information = (weighted @ design + prior).toarray()
    values = mean + linalg.solve(information, weighted @ (y - design @ mean), assume_a="pos")
    return Fitted(
        dict(zip(terms, np.split(values, np.cumsum(sizes)[:-1]), strict=True)), y - design @ values
    )


def median_regression(terms: Mapping[str, Terms], seconds: FloatArray) -> Fitted:
    """By reweighting, so that riders who lingered or went another way count for little."""
    residuals: FloatArray = np.zeros(len(seconds))
    for _ in range(_STEPS):
        weights = 1 / (_SPREAD * np.maximum(np.abs(residuals), _SPREAD / 2))
        residuals = (fitted := mean_regression(terms, seconds, weights)).residuals
    return fitted
