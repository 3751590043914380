"""The kernel for a panel loading of any values, which needs a loop over paths at each node.

Its lanes hold nodes: arrays by class and node are padded to whole groups, with weight 0.
"""

from typing import NamedTuple

import numpy as np

from distpc.choice.kernels import logit
from distpc.choice.kernels.lanes import WIDTH, dot, empty, full, load, store
from distpc.choice.kernels.sums import (
    MOST_ALPHA,
    RESCALE_BELOW,
    ByPath,
    Detail,
    RunningProducts,
    Sums,
    fold,
    unfold,
)
from distpc.choice.quadrature import Nodes
from distpc.choice.shard import Shard
from distpc.core.arrays import FloatArray, IntArray, members
from distpc.core.compiler import compiled, inlined


class _Panels(NamedTuple):
    """A shard's arrays, and what a parameter vector makes of them."""

    card_starts: IntArray
    situation: IntArray
    w: FloatArray
    situation_starts: IntArray
    loading: FloatArray
    odds: FloatArray  # class, row
    prior: FloatArray  # class, card


class _Counts(NamedTuple):
    """What the loop over cards fills in."""

    posterior: FloatArray  # class, card
    d_sigma: FloatArray  # class, card
    # Class, row. Times `odds`, it is the posterior count of trips on the row, less `expected`
    # times the count that the model expects: with 1, that is the derivative by its utility.
    surplus: FloatArray
    expected: float
    by_trip: bool  # whether `surplus` has an entry for each w, and not for each row


def general_panel(
    shard: Shard,
    beta: FloatArray,
    theta: FloatArray,
    offsets: FloatArray,
    nodes: Nodes,
    detail: Detail,
) -> Sums:
    odds, z = logit.path_odds(shard, beta, offsets), shard.z.T
    prior = logit.class_priors(theta, shard.x)
    surplus = np.zeros((len(beta), len(shard.w if detail else shard.z)))
    expected = float(detail is not Detail.PATHS)
    counts = _Counts(np.empty(prior.shape), np.zeros(prior.shape), surplus, expected, bool(detail))
    total, excess = _count(shard, odds, prior, nodes, counts), counts.posterior - prior
    if not detail:
        d_beta = np.zeros(beta.shape)
        logit.d_beta(surplus, odds, z, d_beta)
        blocks = d_beta.ravel(), counts.d_sigma.sum(axis=1), (excess @ shard.x).ravel()
        sums = Sums(total, np.concatenate(blocks)[None], counts.posterior.sum(axis=1)[None])
        if not len(offsets):
            return sums
        by_row = np.einsum("kr,kr->r", surplus, odds)
        d_offset = np.bincount(shard.pattern, by_row, len(offsets))
        return sums._replace(d_offset=d_offset.astype(float))
    rows, starts = members(shard.situation_starts, shard.situation)
    by_w, starts = np.einsum("kr,kr->r", surplus, odds[:, rows]), starts[shard.card_starts]
    if detail is Detail.PATHS:
        return Sums(total, np.zeros(0), counts.posterior.T, by_w)
    by_card = logit.d_beta_by_card(surplus, odds, z, rows, starts)
    d_theta = [own[:, None] * shard.x for own in excess]
    d_place = np.hstack([*by_card.swapaxes(0, 1), counts.d_sigma.T, *d_theta])
    by_path = ByPath(starts[:-1], np.diff(starts), 1, shard.pattern[rows], by_w)
    return Sums(total, d_place, counts.posterior.T, by_path=by_path)


def _count(shard: Shard, odds: FloatArray, prior: FloatArray, nodes: Nodes, sums: _Counts) -> float:
    nodes = nodes.in_groups(WIDTH)
    arrays = shard.card_starts, shard.situation, shard.w, shard.situation_starts, shard.loading
    size, (most_trips, most_rows) = len(nodes.alpha) // WIDTH, shard.longest_card
    level, loadings = shard.loading_levels
    tilts = np.exp(np.clip(loadings[:, None] * nodes.alpha, -MOST_ALPHA, MOST_ALPHA)).ravel()
    worst = np.exp(-2 * min(np.abs(loadings).max() * np.abs(nodes.alpha).max(), MOST_ALPHA))
    running, kept = RunningProducts.sized(size), empty(size * (2 * most_trips + most_rows))
    return _cards(_Panels(*arrays, odds, prior), nodes, level, tilts, worst, running, kept, sums)


@inlined
def _weigh(card: int, prior: FloatArray, nodes: Nodes, product: FloatArray, sums: _Counts) -> float:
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


@inlined
def _tilt(panels: _Panels, nodes: Nodes, level: IntArray, tilts: FloatArray, row: int, group: int):  # type: ignore[no-untyped-def]
    """exp(alpha * loading) as lanes: from the table, or worked out in its first group."""
    if len(level):
        return load(tilts, level[row] * (len(nodes.alpha) // WIDTH) + group)
    for lane in range(WIDTH):
        alpha = nodes.alpha[group * WIDTH + lane] * panels.loading[row]
        tilts[lane] = np.exp(min(max(alpha, -MOST_ALPHA), MOST_ALPHA))
    return load(tilts, 0)


@compiled
def _cards(
    panels: _Panels,
    nodes: Nodes,
    level: IntArray,
    tilts: FloatArray,
    worst: float,
    running: RunningProducts,
    kept: FloatArray,
    sums: _Counts,
) -> float:
    """`tilts` holds exp(alpha * loading) by `level` of the loading, class and
    node, unless the loading has too many values and `level` is empty.

    `kept` is memory for the longest card: a group of lanes for each of its w, and two a trip.
    """
    card_starts, situation, w, situation_starts, loading, odds, prior = panels
    groups = len(nodes.alpha) // WIDTH // len(prior)
    log_likelihood, first_w = 0.0, 0
    for card in range(len(card_starts) - 1):
        folded, slot, at = False, 0, first_w
        for group in range(len(prior) * groups):
            k, product, least, at = group // groups, full(1.0), 1.0, first_w
            for trip in range(card_starts[card], card_starts[card + 1]):
                above, below, a, c, head = full(0.0), full(0.0), 0.0, 0.0, slot
                for row in range(
                    situation_starts[situation[trip]], situation_starts[situation[trip] + 1]
                ):
                    tilted = _tilt(panels, nodes, level, tilts, row, group)
                    store(kept, slot + 2, tilted)
                    above = above + w[at] * odds[k, row] * tilted
                    below = below + odds[k, row] * tilted
                    a, c, at, slot = a + w[at] * odds[k, row], c + odds[k, row], at + 1, slot + 1
                store(kept, head, above)
                store(kept, head + 1, below)
                product, least, slot = product * (above / below), least * worst * a / c, slot + 2
                if least < RESCALE_BELOW:
                    store(running.product, group, product)
                    fold(running, group * WIDTH, (group + 1) * WIDTH)
                    product, least, folded = full(1.0), 1.0, True
            store(running.product, group, product)
        if folded:
            log_likelihood += unfold(running, nodes.weight, 0, 1)
        log_likelihood += np.log(_weigh(card, prior, nodes, running.product, sums))

        slot = 0
        for group in range(len(prior) * groups):
            k = group // groups
            posterior = load(running.product, group)
            derivative = full(0.0)
            at = first_w
            for trip in range(card_starts[card], card_starts[card + 1]):
                taken, offered = posterior / load(kept, slot), posterior / load(kept, slot + 1)
                slot += 2
                for row in range(
                    situation_starts[situation[trip]], situation_starts[situation[trip] + 1]
                ):
                    tilted, chosen = load(kept, slot), np.float64(w[at]) * taken
                    sums.surplus[k, at if sums.by_trip else row] += dot(
                        tilted, chosen - sums.expected * offered
                    )
                    derivative += odds[k, row] * loading[row] * tilted * (chosen - offered)
                    at, slot = at + 1, slot + 1
            sums.d_sigma[k, card] += dot(derivative, load(nodes.d_alpha, group))
            sums.d_sigma[k, card] += dot(posterior, load(nodes.d_log_weight, group))
        first_w = at
    return log_likelihood
