"""What the model expects before it has seen a tap-out: path probabilities and logsums
(docs/method.md, The choice model)."""

from typing import NamedTuple

import numpy as np

from distpc.choice.kernels.sums import MOST_ALPHA
from distpc.choice.parameters import Specification
from distpc.choice.quadrature import Nodes, quadrature
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import compiled


class ChoiceSets(NamedTuple):
    """Choice sets, each a group of one or more rows."""

    starts: IntArray
    z: FloatArray  # the model's attributes, then its loading unless that is one of them
    offset: FloatArray  # what the effects add to each row's utility


def prior_choices(
    model: Specification, values: FloatArray, sets: ChoiceSets
) -> tuple[FloatArray, FloatArray]:
    """By class: each row's probability and each set's logsum, averaged over the panel effect."""
    beta, sigma, _ = model.spread(values)
    loading: FloatArray = np.zeros(len(sets.z))
    if model.panel:
        loading = sets.z[:, [*model.attributes, model.panel.loading].index(model.panel.loading)]
    utility = beta @ sets.z[:, : len(model.attributes)].T + sets.offset
    nodes = quadrature(model.panel, model.nodes, sigma)
    found = np.zeros(utility.shape), np.zeros((len(utility), len(sets.starts) - 1))
    memory = np.empty(len(loading)), np.empty(len(loading))
    _logit(utility, np.ascontiguousarray(loading), sets.starts, nodes, memory, found)
    return found


@compiled
def _logit(
    utility: FloatArray,
    loading: FloatArray,
    starts: IntArray,
    nodes: Nodes,
    memory: tuple[FloatArray, FloatArray],
    found: tuple[FloatArray, FloatArray],
) -> None:
    (plain, odds), (probability, logsum) = memory, found
    for k in range(len(utility)):
        for number in range(len(starts) - 1):
            first, end, best = starts[number], starts[number + 1], -np.inf
            for row in range(first, end):
                best = max(best, utility[k, row])
            for row in range(first, end):
                plain[row] = np.exp(utility[k, row] - best)
            for node in range(nodes.alpha.shape[1]):
                total, weight = 0.0, nodes.weight[k, node]
                for row in range(first, end):
                    alpha = min(max(nodes.alpha[k, node] * loading[row], -MOST_ALPHA), MOST_ALPHA)
                    odds[row] = plain[row] * np.exp(alpha) if alpha else plain[row]
                    total += odds[row]
                for row in range(first, end):
                    probability[k, row] += weight * odds[row] / total
                logsum[k, number] += weight * (best + np.log(total))
