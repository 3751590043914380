"""The likelihood in plain NumPy (docs/method.md, The choice model).

This is its definition. The kernels in `kernels` give the same numbers much faster, and
tests/test_likelihood.py holds them to that. No run calls it.
"""

import numpy as np
from scipy import special

from distpc.choice.parameters import Specification
from distpc.choice.quadrature import quadrature
from distpc.choice.shard import Shard
from distpc.core.arrays import FloatArray, owners


def path_probabilities(utility: FloatArray) -> FloatArray:
    """The logit: P(path) from the paths' utilities, which are along the last axis."""
    return np.asarray(special.softmax(utility, axis=-1))


def class_log_likelihoods(shard: Shard, model: Specification, values: FloatArray) -> FloatArray:
    """By card and class: the log of the integral, over the panel effect, of the product over the
    card's trips of the sum over paths of w times P(path)."""
    beta, sigma, _ = model.spread(values)
    nodes = quadrature(model.panel, model.nodes, sigma)
    by_node = np.zeros((len(shard.key), *nodes.alpha.shape))  # card, class, node
    densities = np.split(shard.w, shard.w_starts[1:-1])
    for card, situation, w in zip(
        owners(shard.card_starts), shard.situation, densities, strict=False
    ):
        rows = slice(shard.situation_starts[situation], shard.situation_starts[situation + 1])
        utility = beta @ shard.z[rows].T + model.offsets_of(shard.pattern[rows])
        utility = utility[:, None] + nodes.alpha[:, :, None] * shard.loading[rows]
        by_node[card] += np.log(path_probabilities(utility) @ w)
    return np.asarray(special.logsumexp(by_node, axis=2, b=nodes.weight))


def card_log_likelihoods(shard: Shard, model: Specification, values: FloatArray) -> FloatArray:
    """Each card's log-likelihood: its classes' likelihoods, weighed by the membership logit."""
    log_prior = special.log_softmax(shard.x @ model.spread(values).theta.T, axis=1)
    by_class = log_prior + class_log_likelihoods(shard, model, values)
    return np.asarray(special.logsumexp(by_class, axis=1))
