"""The kernel for a panel loading of 0 or 1.

Let a and b be the sums of w * odds over a trip's plain and loaded paths, and c and d the same
sums of the odds. Its probability at a node is (a + b exp(alpha)) / (c + d exp(alpha)), which is

    (a + b) / (c + d) * (kappa + x) / (kappa + y),    kappa = 1 / (exp(|alpha|) - 1).

Here x and y are the shares, in a + b and in c + d, of the *side* that the node favours: the loaded
paths if alpha is positive, else the plain ones. So the nodes need no exp, no log and no paths,
and no term is negative. Each lane holds a card: see `packing`.
"""

from typing import Any, NamedTuple

import numpy as np

from distpc.choice.kernels import packed_logit
from distpc.choice.kernels.lanes import WIDTH, empty, full, least, load, store
from distpc.choice.kernels.packed_logit import TERMS, Odds
from distpc.choice.kernels.packing import Packing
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
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import compiled, inlined, unsigned

_LEAST_ALPHA = 1e-17  # as good as 0, and kappa is finite


class Sides(NamedTuple):
    """The nodes by class and side. They are used in pairs, so some of weight 0 fill them up."""

    starts: IntArray
    kappa: FloatArray
    d_kappa_d_sigma: FloatArray
    weight: FloatArray
    d_log_weight: FloatArray
    worst: float  # no kappa + x, and no ratio of two, is below this or above its inverse


class Memory(NamedTuple):
    """Working memory, in groups of lanes."""

    # By class and step: a, b, c and d; then their shares, 1 / (a + b) and 1 / (c + d); and at
    # last the derivatives by a, b, c and d.
    terms: FloatArray
    first_odds: FloatArray  # by class, these are its `Odds`
    other_odds: FloatArray
    offsets: FloatArray  # see `gather_offsets`
    running: RunningProducts  # by node; later their posterior
    prior: FloatArray  # by class, as are the next two
    posterior: FloatArray
    d_sigma: FloatArray
    likelihood: FloatArray


class _Totals(NamedTuple):
    """What the kernel sums, in groups of lanes. The first two have a row for each pack, or one for
    all packs."""

    d_place: FloatArray
    posterior: FloatArray  # class
    d_slot: FloatArray  # see `d_utility`: for all packs, for one at a time, or empty
    d_offset: FloatArray  # empty unless `d_slot` is for one pack at a time
    # The posterior of a path is the derivative by its utility, but for what the model expects.
    expected: float


def binary_panel(
    packing: Packing,
    beta: FloatArray,
    theta: FloatArray,
    offsets: FloatArray,
    nodes: Nodes,
    detail: Detail,
) -> Sums:
    sides, classes = _sides(nodes), len(beta)
    by_class = packing.most_steps * TERMS, packing.most_steps, packing.most_slots
    terms, first, others = (empty(classes * size).reshape(classes, -1) for size in by_class)
    memory = Memory(
        terms,
        first,
        others,
        np.zeros(packing.most_slots * WIDTH),
        RunningProducts.sized(len(sides.kappa)),
        *map(empty, (classes, classes, classes, 1)),
    )
    rows = max(len(packing.x), 1) if detail else 1
    slots = 0
    if len(offsets) or detail is Detail.PATHS:
        slots = len(packing.w) if detail else packing.most_slots
    totals = _Totals(
        np.zeros((rows, beta.size + classes + theta.size, WIDTH)),
        np.zeros((rows, classes, WIDTH)),
        np.zeros((slots, WIDTH)),
        np.zeros(0 if detail else len(offsets)),
        float(detail is not Detail.PATHS),
    )
    log_likelihood = _packs(packing, beta, theta, offsets, sides, memory, totals)
    if not detail:
        d_place, posterior = (table.sum(axis=2) for table in totals[:2])
        return Sums(log_likelihood, d_place, posterior, d_offset=totals.d_offset)
    (pack, lane), d_slot = np.divmod(packing.card_places, WIDTH), totals.d_slot.reshape(-1)
    d_place, posterior = (table[pack, :, lane] for table in totals[:2])
    if detail is Detail.PATHS:
        return Sums(log_likelihood, d_place, posterior, d_slot[packing.w_places])
    starts = packing.step_starts[packing.pack_starts]
    entries = starts[pack] * WIDTH + lane, np.diff(starts)[pack], WIDTH
    by_path = ByPath(*entries, packing.pattern.reshape(-1), d_slot) if len(offsets) else None
    return Sums(log_likelihood, d_place, posterior, by_path=by_path)


def _sides(nodes: Nodes) -> Sides:
    classes, count = nodes.alpha.shape
    starts, table = np.zeros(2 * classes + 1, np.int64), np.zeros((4, classes * (count + 2)))
    worst = _list_sides(nodes, starts, table)
    kappa, d_kappa_d_sigma, weight, d_log_weight = table[:, : starts[-1]]
    return Sides(starts, kappa, d_kappa_d_sigma, weight, d_log_weight, worst)


@compiled
def _list_sides(nodes: Nodes, starts: IntArray, table: FloatArray) -> float:
    (classes, count), at, worst = nodes.alpha.shape, 0, 0.5
    for k in range(classes):
        for side in range(2):
            for node in range(count):
                if (nodes.alpha[k, node] >= 0) == side:
                    size = min(max(abs(nodes.alpha[k, node]), _LEAST_ALPHA), MOST_ALPHA)
                    kappa = table[0, at] = 1 / np.expm1(size)
                    table[1, at] = (1 - 2 * side) * kappa * (1 + kappa) * nodes.d_alpha[k, node]
                    table[2, at] = nodes.weight[k, node]
                    table[3, at] = nodes.d_log_weight[k, node]
                    at, worst = at + 1, min(worst, min(kappa, 1.0) / (1 + kappa))
            if at % 2:
                table[0, at], at = 1.0, at + 1
            starts[2 * k + side + 1] = at
    return worst


@compiled
def _packs(
    packing: Packing,
    beta: FloatArray,
    theta: FloatArray,
    offsets: FloatArray,
    sides: Sides,
    memory: Memory,
    totals: _Totals,
) -> float:
    (classes, columns), features, log_likelihood = beta.shape, theta.shape[1], 0.0
    for pack in range(len(packing.x)):
        first, end, folded = packing.pack_starts[pack], packing.pack_starts[pack + 1], False
        cards = min(len(packing.card_places) - pack * WIDTH, WIDTH)
        packed_logit.class_priors(packing, pack, theta, memory.prior)
        if len(offsets):
            packed_logit.gather_offsets(packing, first, end, offsets, memory.offsets)
        for k in range(classes):
            odds = Odds(memory.first_odds[k], memory.other_odds[k])
            packed_logit.path_sums(
                packing, first, end, beta[k], memory.offsets, odds, memory.terms[k]
            )
            folded |= _multiply(memory.terms[k], memory.running, sides, k, end - first)
        for lane in range(WIDTH if folded else 0):
            log_likelihood += unfold(memory.running, sides.weight, lane, WIDTH) * (lane < cards)
        _weigh(memory, sides, classes)

        row = min(pack, len(totals.d_place) - 1)
        scores, posterior = totals.d_place[row], totals.posterior[row]
        d_slot = totals.d_slot[0 if len(totals.d_offset) else packing.step_starts[first] :]
        for k in range(classes):
            odds, terms = Odds(memory.first_odds[k], memory.other_odds[k]), memory.terms[k]
            derivative = load(memory.d_sigma, k)
            for step in range(end - first):
                derivative += _differentiate(terms, memory, sides, k, step, totals.expected)
            packed_logit.d_utility(packing, first, end, terms, odds, d_slot)
            packed_logit.add_d_beta(packing, first, end, odds, scores, k * columns)
            at = classes * columns + k
            store(scores, at, load(scores, at) + derivative)
            excess = load(memory.posterior, k) - load(memory.prior, k)
            for feature in range(features):
                at = classes * (columns + 1) + k * features + feature
                x = load(packing.x, pack * features + feature)
                store(scores, at, load(scores, at) + excess * x)
            for lane in range(cards):
                posterior[k, lane] += memory.posterior[k * WIDTH + lane]
        if len(totals.d_offset):
            packed_logit.add_d_offset(packing, first, end, d_slot, totals.d_offset)
        joint = 1.0  # the cards share a log, but for those that might make it underflow
        for lane in range(cards):
            if memory.likelihood[lane] > 1e-30:
                joint *= memory.likelihood[lane]
            else:
                log_likelihood += np.log(memory.likelihood[lane])
        log_likelihood += np.log(joint)
    return log_likelihood


@inlined
def _normalise(terms: FloatArray, step: int) -> Any:
    """Turn a step's terms into shares, and return (a + b) / (c + d)."""
    at = step * TERMS
    a, b, c, d = load(terms, at), load(terms, at + 1), load(terms, at + 2), load(terms, at + 3)
    inverse = 1.0 / ((a + b) * (c + d))
    above, below = inverse * (c + d), inverse * (a + b)
    store(terms, at, a * above)
    store(terms, at + 1, b * above)
    store(terms, at + 2, c * below)
    store(terms, at + 3, d * below)
    store(terms, at + 4, above)
    store(terms, at + 5, below)
    return (a + b) * below


@inlined
def _multiply(terms: FloatArray, running: RunningProducts, sides: Sides, k: int, end: int) -> bool:
    """The product of the steps' probabilities at a class's nodes. Returns whether it folded."""
    product, first, folded = running.product, 0, False
    while True:
        stop, common, reach, safe = first, full(1.0), 1.0, True
        while stop < end and safe:
            common, reach, stop = common * _normalise(terms, stop), reach * sides.worst, stop + 1
            safe = reach * least(common) > RESCALE_BELOW
        for side in range(2):
            for node in range(sides.starts[2 * k + side], sides.starts[2 * k + side + 1], 2):
                one, two = sides.kappa[unsigned(node)], sides.kappa[unsigned(node + 1)]
                above_one = above_two = common
                below_one = below_two = full(1.0)
                for step in range(first, stop):
                    x, y = load(terms, step * TERMS + side), load(terms, step * TERMS + side + 2)
                    above_one, above_two = above_one * (one + x), above_two * (two + x)
                    below_one, below_two = below_one * (one + y), below_two * (two + y)
                store(product, node, above_one / below_one)
                store(product, node + 1, above_two / below_two)
        if safe:
            return folded
        fold(running, sides.starts[2 * k] * WIDTH, sides.starts[2 * k + 2] * WIDTH)
        first, folded = stop, True


@inlined
def _weigh(memory: Memory, sides: Sides, classes: int) -> None:
    """Turn the products into the likelihood, and the posterior of each class and node."""
    product, likelihood = memory.running.product, full(0.0)
    for k in range(classes):
        mass, derivative = full(0.0), full(0.0)
        for node in range(sides.starts[2 * k], sides.starts[2 * k + 2]):
            weighted = load(product, node) * sides.weight[unsigned(node)]
            mass, derivative = (
                mass + weighted,
                derivative + weighted * sides.d_log_weight[unsigned(node)],
            )
            store(product, node, weighted)
        store(memory.posterior, k, mass)
        store(memory.d_sigma, k, derivative)
        likelihood += mass * load(memory.prior, k)
    store(memory.likelihood, 0, likelihood)
    for k in range(classes):
        share = load(memory.prior, k) / likelihood
        store(memory.posterior, k, load(memory.posterior, k) * share)
        store(memory.d_sigma, k, load(memory.d_sigma, k) * share)
        for node in range(sides.starts[2 * k], sides.starts[2 * k + 2]):
            store(product, node, load(product, node) * share)


@inlined
def _differentiate(
    terms: FloatArray, memory: Memory, sides: Sides, k: int, step: int, expected: float
) -> Any:
    """Replace a step's terms by the derivatives by a, b, c and d, and return the one by sigma."""
    posterior, at = memory.running.product, step * TERMS
    d_x, d_y, d_sigma = full(0.0), full(0.0), full(0.0)  # loaded side less plain side
    for side in range(2):
        x, y = load(terms, at + side), load(terms, at + side + 2)
        total, d_kappa, derivative, both, product = full(0.0), full(0.0), full(0.0), x + y, x * y
        for node in range(sides.starts[2 * k + side], sides.starts[2 * k + side + 1], 2):
            left, right = unsigned(node), unsigned(node + 1)
            one, two = sides.kappa[left], sides.kappa[right]
            below_one, below_two = (one + both) * one + product, (two + both) * two + product
            inverse = 1.0 / (below_one * below_two)  # divisions are slow, so two nodes share one
            first, second = load(posterior, node) * below_two, load(posterior, node + 1) * below_one
            total += (first + second) * inverse
            d_kappa += (first * one + second * two) * inverse
            derivative += (
                first * sides.d_kappa_d_sigma[left] + second * sides.d_kappa_d_sigma[right]
            ) * inverse
        d_x, d_y = d_kappa + y * total - d_x, d_kappa + x * total - d_y
        d_sigma += (y - x) * derivative
    mass = load(memory.posterior, k)
    _through_shares(terms, at, mass, d_x, load(terms, at + 4))
    _through_shares(terms, at + 2, mass, d_y, load(terms, at + 5) * -expected)
    return d_sigma


@inlined
def _through_shares(terms: FloatArray, at: int, d_log_sum: Any, d_share: Any, scale: Any) -> None:
    """The chain rule, from a sum and its loaded share to its plain and loaded parts."""
    plain, loaded = load(terms, at), load(terms, at + 1)
    store(terms, at, (d_log_sum - loaded * d_share) * scale)
    store(terms, at + 1, (d_log_sum + plain * d_share) * scale)
