"""What the two kernels share: their arguments, and weighing a card's classes and nodes.

A kernel works out every card's likelihood, and its derivatives by the utilities.

Arrays by class and node hold their nodes in groups of `lanes.WIDTH`, padded with weight 0.
"""

from typing import NamedTuple

import numpy as np

from distpc.arrays import Array, inlined
from distpc.choice.lanes import WIDTH, dot, load, store
from distpc.choice.quadrature import Nodes

MOST_ALPHA = 40.0  # a larger panel effect is cut off, like a utility in `logit`
RESCALE_BELOW = 1e-180  # one more trip, at the cut-offs, still leaves a normal number


class Panels(NamedTuple):
    """A shard's arrays, and what a parameter vector makes of them."""

    card_starts: Array
    situation: Array
    w: Array
    situation_starts: Array
    loading: Array
    odds: Array  # class, row
    prior: Array  # class, card


class Sums(NamedTuple):
    """What the kernels fill in."""

    posterior: Array  # class, card
    by_sigma: Array  # class, card
    # Class, row. Times `odds`, it is the posterior count of trips on the row, less `expected`
    # times the count that the model expects: with 1, that is the derivative by its utility.
    surplus: Array
    expected: float


class Products(NamedTuple):
    """One card's running products over its trips, by class and node, as product * exp(logs)."""

    product: Array
    logs: Array


@inlined
def fold(running: Products, group: int) -> None:
    """Move some products into their logs, before they underflow."""
    for node in range(group * WIDTH, (group + 1) * WIDTH):
        running.logs[node] += np.log(running.product[node])
        running.product[node] = 1.0


@inlined
def unfold(running: Products, weight: Array) -> float:
    """Bring the logs back into the products, on a common scale, and return its log."""
    scale = -np.inf
    for node in range(len(weight)):
        running.logs[node] += np.log(running.product[node])
        scale = max(scale, running.logs[node] + np.log(weight[node]))
    for node in range(len(weight)):
        running.product[node] = np.exp(running.logs[node] - scale) if weight[node] else 0.0
        running.logs[node] = 0.0
    return scale


@inlined
def weigh(card: int, prior: Array, nodes: Nodes, product: Array, sums: Sums) -> float:
    """Turn a card's products into the posterior of each class and node; return its likelihood."""
    groups, likelihood = len(product) // WIDTH // len(prior), 0.0
    for k in range(len(prior)):
        mass = 0.0
        for group in range(k * groups, (k + 1) * groups):
            mass += dot(load(product, group), load(nodes.weight, group))
        sums.posterior[k, card] = prior[k, card] * mass
        likelihood += sums.posterior[k, card]
    inverse = 1 / likelihood
    for k in range(len(prior)):
        sums.posterior[k, card] *= inverse
        for group in range(k * groups, (k + 1) * groups):
            weights = load(nodes.weight, group) * (prior[k, card] * inverse)
            store(product, group, load(product, group) * weights)
    return likelihood
