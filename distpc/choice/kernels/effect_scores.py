"""Outer products of the cards' scores, when those include hundreds of effects.

A card meets only a few dozen of the effects, so only those are multiplied.
"""

from typing import NamedTuple

import numpy as np

from distpc.choice.kernels.sums import ByPath
from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.compiler import compiled, unsigned
from distpc.network.effects import Incidence


class _Rows(NamedTuple):
    """See `Incidence`."""

    starts: IntArray
    effect: IntArray
    weight: FloatArray


class _Memory(NamedTuple):
    score: FloatArray  # by effect
    is_met: BoolArray  # by effect
    met: IntArray  # the effects that the card meets
    met_score: FloatArray


def effect_products(
    scores: FloatArray, by_path: ByPath, incidence: Incidence, group: int
) -> FloatArray:
    """The sum of the outer products of [scores, scores by effect]. Each row of `scores` is the sum
    of a `group` of neighbouring cards of `by_path`."""
    size, rows = len(incidence.keys), _Rows(incidence.starts, incidence.effect, incidence.weight)
    across, among = np.zeros((size, scores.shape[1])), np.zeros((size, size))
    memory = _Memory(np.zeros(size), np.zeros(size, bool), np.zeros(size, int), np.zeros(size))
    _add_cards(np.ascontiguousarray(scores), by_path, rows, group, memory, across, among)
    among += among.T - np.diag(np.diag(among))
    return np.block([[scores.T @ scores, across.T], [across, among]])


@compiled
def _add_cards(
    scores: FloatArray,
    by_path: ByPath,
    rows: _Rows,
    group: int,
    memory: _Memory,
    across: FloatArray,
    among: FloatArray,
) -> None:
    """Each pair of effects is added to `among` on one side of its diagonal only."""
    score, is_met, met, met_score = memory
    for row in range(len(scores)):
        count = 0
        for card in range(row * group, (row + 1) * group):
            for path in range(by_path.paths[card]):
                at = unsigned(by_path.first[card] + path * by_path.stride)
                pattern, derivative = unsigned(by_path.pattern[at]), by_path.derivative[at]
                for entry in range(rows.starts[pattern], rows.starts[pattern + unsigned(1)]):
                    effect = unsigned(rows.effect[unsigned(entry)])
                    score[effect] += derivative * rows.weight[unsigned(entry)]
                    if derivative and not is_met[effect]:
                        is_met[effect], met[count], count = True, effect, count + 1
        for i in range(count):
            effect = unsigned(met[i])
            own = met_score[i] = score[effect]
            score[effect], is_met[effect] = 0.0, False
            for column in range(scores.shape[1]):
                across[effect, column] += own * scores[row, column]
            for j in range(i + 1):
                among[effect, unsigned(met[j])] += own * met_score[j]
