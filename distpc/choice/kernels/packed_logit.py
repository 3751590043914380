"""The logit terms of one pack: from the parameters to the class priors and to each trip's a, b, c
and d, which `binary_panel` defines, and back again for the gradient.

Slots and steps are numbered within the whole packing, and working memory from the pack's first.
"""

from typing import NamedTuple

from distpc.choice.kernels.lanes import WIDTH, exp, full, least, load, maximum, store
from distpc.choice.kernels.logit import LEAST_UTILITY, SAFE_UTILITY
from distpc.choice.kernels.packing import Packing
from distpc.core.arrays import FloatArray
from distpc.core.compiler import inlined, unsigned

TERMS = 6  # groups of lanes that a step has in the working memory


class Odds(NamedTuple):
    """Working memory for one class."""

    first: FloatArray  # by step: of its first paths
    others: FloatArray  # by slot, as in `Packing.z`; later the derivatives by their utilities


@inlined
def class_priors(packing: Packing, pack: int, theta: FloatArray, prior: FloatArray) -> None:
    classes, features = theta.shape
    best, total = full(0.0), full(0.0)  # the last class has utility 0
    for k in range(classes):
        utility = full(0.0)
        for feature in range(features):
            utility += theta[k, feature] * load(packing.x, pack * features + feature)
        store(prior, k, utility)
        best = maximum(best, utility)
    for k in range(classes):
        store(prior, k, exp(maximum(load(prior, k) - best, full(LEAST_UTILITY))))
        total += load(prior, k)
    for k in range(classes):
        store(prior, k, load(prior, k) / total)


@inlined
def gather_offsets(
    packing: Packing, first: int, end: int, by_pattern: FloatArray, offsets: FloatArray
) -> None:
    """Fill `offsets`, by slot as in `Packing.z`, with each path's less that of its first path."""
    starts, at = packing.step_starts, 0
    for step in range(first, end):
        leading = unsigned(starts[unsigned(step)])
        for slot in range(starts[unsigned(step)] + 1, starts[unsigned(step + 1)]):
            for lane in range(WIDTH):
                own = by_pattern[unsigned(packing.pattern[unsigned(slot), lane])]
                offsets[unsigned(at + lane)] = (
                    own - by_pattern[unsigned(packing.pattern[leading, lane])]
                )
            at += WIDTH


@inlined
def add_d_offset(
    packing: Packing, first: int, end: int, d_slot: FloatArray, by_pattern: FloatArray
) -> None:
    """Move the derivatives in `d_slot` to their patterns."""
    base = packing.step_starts[first]
    for slot in range(packing.step_starts[end] - base):
        for lane in range(WIDTH):
            pattern = unsigned(packing.pattern[unsigned(base + slot), lane])
            by_pattern[pattern] += d_slot[slot, lane]
        store(d_slot, slot, 0.0)


@inlined
def path_sums(
    packing: Packing,
    first: int,
    end: int,
    beta: FloatArray,
    offsets: FloatArray,
    odds: Odds,
    terms: FloatArray,
) -> None:
    """Fill in the odds, and a, b, c and d, of some steps."""
    starts, columns = packing.step_starts, len(beta)
    base, count = starts[first] - first, starts[end] - starts[first] - (end - first)
    largest = full(0.0)
    for other in range(count):
        utility = load(offsets, other)
        for column in range(columns):
            utility += beta[unsigned(column)] * load(packing.z, (base + other) * columns + column)
        store(odds.others, other, utility)
        largest = maximum(largest, utility * utility)
    is_wild = least(0.0 - largest) < -(SAFE_UTILITY**2)
    for step in range(first, end):
        lead = full(1.0)
        if is_wild:  # the first path has utility 0, so only then need the best be taken off
            own = range(starts[step] - step - base, starts[step + 1] - step - 1 - base)
            best = 0.0 * lead
            for other in own:
                best = maximum(best, load(odds.others, other))
            for other in own:
                store(odds.others, other, maximum(load(odds.others, other) - best, LEAST_UTILITY))
            lead = exp(maximum(0.0 - best, LEAST_UTILITY))
        store(odds.first, step - first, lead)
    for other in range(count):
        store(odds.others, other, exp(load(odds.others, other)))
    for step in range(first, end):
        slot, lead = starts[unsigned(step)], load(odds.first, step - first)
        c, d = lead * load(packing.side, 2 * slot), lead * load(packing.side, 2 * slot + 1)
        a, b = c * load(packing.w, slot), d * load(packing.w, slot)
        for slot in range(starts[unsigned(step)] + 1, starts[unsigned(step + 1)]):
            each, w = load(odds.others, slot - step - 1 - base), load(packing.w, slot)
            plain = each * load(packing.side, 2 * slot)
            loaded = each * load(packing.side, 2 * slot + 1)
            a, b, c, d = a + w * plain, b + w * loaded, c + plain, d + loaded
        at = (step - first) * TERMS
        store(terms, at, a)
        store(terms, at + 1, b)
        store(terms, at + 2, c)
        store(terms, at + 3, d)


@inlined
def d_utility(
    packing: Packing, first: int, end: int, derivatives: FloatArray, odds: Odds, d_slot: FloatArray
) -> None:
    """From the derivatives by a, b, c and d to those by the paths' utilities, which replace the
    other paths' odds. Every path's is added to `d_slot`, which starts at the pack's first slot,
    unless that is empty."""
    starts = packing.step_starts
    base, skipped = starts[first] - first, 0 if len(d_slot) else 1
    for step in range(first, end):
        at, leading = (step - first) * TERMS, starts[unsigned(step)]
        for slot in range(leading + skipped, starts[unsigned(step + 1)]):
            w, other = load(packing.w, slot), slot - step - 1 - base
            derivative = (w * load(derivatives, at) + load(derivatives, at + 2)) * load(
                packing.side, 2 * slot
            )
            derivative += (w * load(derivatives, at + 1) + load(derivatives, at + 3)) * load(
                packing.side, 2 * slot + 1
            )
            if slot == leading:
                derivative *= load(odds.first, step - first)
            else:
                derivative *= load(odds.others, other)
                store(odds.others, other, derivative)
            if len(d_slot):
                own = slot - first - base
                store(d_slot, own, load(d_slot, own) + derivative)


@inlined
def add_d_beta(
    packing: Packing, first: int, end: int, odds: Odds, scores: FloatArray, at: int
) -> None:
    """After `d_utility`: add each card's derivatives by the coefficients, from group `at` on."""
    starts, columns = packing.step_starts, packing.z.shape[1]
    base, count = starts[first] - first, starts[end] - starts[first] - (end - first)
    for column in range(columns):
        total = load(scores, at + column)
        for other in range(count):
            total += load(odds.others, other) * load(packing.z, (base + other) * columns + column)
        store(scores, at + column, total)
