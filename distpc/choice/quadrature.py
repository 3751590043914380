"""Rules for integrating over the panel effect, alpha = sigma * u with u standard normal
(docs/method.md, The choice model)."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from distpc.config import Panel
from distpc.core.arrays import FloatArray

FIRST_NODES = 16
_GRID_REACH = 4.5


class Nodes(NamedTuple):
    """The panel effect's nodes and weights by class and node, and their derivatives by sigma."""

    alpha: FloatArray
    d_alpha: FloatArray
    weight: FloatArray
    d_log_weight: FloatArray

    def in_groups(self, width: int) -> "Nodes":
        """Flat, with each class's nodes filled up to a multiple of `width` by some of weight 0."""
        padding = np.zeros((len(self.alpha), -self.alpha.shape[1] % width))
        return Nodes(*(np.concatenate([array, padding], axis=1).ravel() for array in self))


def quadrature(panel: Panel | None, count: int, sigma: FloatArray) -> Nodes:
    sigma, ones = sigma[:, None], np.ones((len(sigma), 1))
    if panel is None:
        return Nodes(0 * ones, 0 * ones, ones, 0 * ones)
    if panel.rule != "midpoint":
        u, weight = _standard_nodes(panel.rule, count)
        return Nodes(sigma * u, ones * u, ones * weight, 0 * ones * u)
    # The paper's rule: the nodes stand still, and sigma moves their weights.
    steps = round((panel.upper - panel.lower) / panel.step)
    alpha = ones * (panel.lower + (np.arange(steps) + 0.5) * panel.step)
    sigma = np.copysign(np.maximum(np.abs(sigma), 1e-6), sigma)
    weight = special.softmax(-((alpha / sigma) ** 2) / 2, axis=1)
    derivative = alpha**2 / sigma**3
    return Nodes(
        alpha, 0 * alpha, weight, derivative - np.sum(weight * derivative, axis=1, keepdims=True)
    )


@cache
def _standard_nodes(rule: str, count: int) -> tuple[FloatArray, FloatArray]:
    if rule == "hermite":
        u, weight = special.roots_hermitenorm(count)
    else:
        # A few nodes spread over the whole reach would miss the variance of 1.
        reach = min(_GRID_REACH, (count - 1) / 2 * np.sqrt(2 * np.pi / count))
        u = np.linspace(-reach, reach, count)
        weight = np.exp(-(u**2) / 2)
    return u, weight / weight.sum()
