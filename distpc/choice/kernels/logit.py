"""The logit terms that do not depend on the panel effect: path odds and class priors."""

import numpy as np

from distpc.choice.kernels.packing import Panels
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import compiled, vectorised
from distpc.core.elementary import exp

# A utility this far below its set's best is cut off. That leaves any sensible model alone, and
# keeps every product in range when BFGS tries a wild one.
LEAST_UTILITY = -100.0
SAFE_UTILITY = 40.0
_TILE = 2048  # rows that stay in the first-level cache


@vectorised
def _add_linear(coefficients: FloatArray, columns: FloatArray, first: int, out: FloatArray) -> None:
    for column in range(len(columns)):
        values, coefficient = columns[column, first:], coefficients[column]
        for i in range(len(out)):
            out[i] += coefficient * values[i]


@vectorised
def _exponentiate(utilities: FloatArray) -> None:
    for i in range(len(utilities)):
        utilities[i] = exp(max(utilities[i], LEAST_UTILITY))


def path_odds(shard: Panels, beta: FloatArray, offsets: FloatArray) -> FloatArray:
    """By class and row: exp(beta . z + offset), with a factor of its own for each situation."""
    odds, starts = np.zeros((len(beta), len(shard.z))), shard.situation_starts
    if len(offsets):
        own = offsets[shard.pattern]
        odds += own - np.repeat(own[starts[:-1]], np.diff(starts))
    _fill_odds(beta, shard.z.T, starts, odds)
    return odds


@compiled
def _fill_odds(
    beta: FloatArray, z: FloatArray, situation_starts: IntArray, odds: FloatArray
) -> None:
    """`odds` starts with the offsets. `z` is by attribute and row."""
    for k in range(len(beta)):
        utility, extreme = odds[k], 0
        for first in range(0, len(utility), _TILE):
            tile = utility[first : first + _TILE]
            _add_linear(beta[k], z, first, tile)
            for i in range(len(tile)):
                extreme += abs(tile[i]) > SAFE_UTILITY
        # Each situation's first row has utility 0, so only wild values need its best taken off.
        for situation in range(len(situation_starts) - 1 if extreme else 0):
            best = 0.0
            for row in range(situation_starts[situation], situation_starts[situation + 1]):
                best = max(best, utility[row])
            for row in range(situation_starts[situation], situation_starts[situation + 1]):
                utility[row] -= best
        _exponentiate(utility)


@compiled
def d_beta(surplus: FloatArray, odds: FloatArray, z: FloatArray, gradient: FloatArray) -> None:
    """Add to `gradient`, by class and attribute, the sum over rows of surplus * odds * z."""
    for first in range(0, z.shape[1], _TILE):
        for k in range(len(odds)):
            counts, weights = surplus[k, first : first + _TILE], odds[k, first:]
            for column in range(len(z)):
                values, total = z[column, first:], 0.0
                for i in range(len(counts)):
                    total += counts[i] * weights[i] * values[i]
                gradient[k, column] += total


def d_beta_by_card(
    surplus: FloatArray, odds: FloatArray, z: FloatArray, rows: IntArray, starts: IntArray
) -> FloatArray:
    """`d_beta` for each card, from the `surplus` and row of each of its w."""
    scores = np.zeros((len(starts) - 1, len(odds), len(z)))
    _add_by_card(surplus, odds, z, rows, starts, scores)
    return scores


@compiled
def _add_by_card(
    surplus: FloatArray,
    odds: FloatArray,
    z: FloatArray,
    rows: IntArray,
    starts: IntArray,
    scores: FloatArray,
) -> None:
    for card in range(len(starts) - 1):
        for entry in range(starts[card], starts[card + 1]):
            for k in range(len(odds)):
                pull = surplus[k, entry] * odds[k, rows[entry]]
                for column in range(len(z)):
                    scores[card, k, column] += pull * z[column, rows[entry]]


def class_priors(theta: FloatArray, x: FloatArray) -> FloatArray:
    """The softmax of theta . x, by class and card."""
    prior = theta @ x.T
    prior = np.exp(np.maximum(prior - prior.max(axis=0), LEAST_UTILITY))
    prior /= prior.sum(axis=0)
    return np.asarray(prior)
