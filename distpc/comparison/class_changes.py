"""How many cards changed class between two runs (docs/method.md, Cards that change class).

A month of taps says little about one card's class, so its likeliest class flips by chance; and a
card's habits outlast the month, so its evidence repeats. Both are allowed for by asking how well
one half of a card's routines predicts the other half, in the same run and then in the later one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import FloatArray, IntArray, group_sums
from distpc.estimation.class_evidence import ClassEvidence

_GROUPS = 200  # of cards, for the jackknife
_LEAST_CARDS = 500
_NEARLY = 0.75
_STEP = 0.01  # of the scale of the evidence, for a derivative


class ClassChange(NamedTuple):
    cards: int  # in both runs
    flows: FloatArray  # the share of them in each class before, and each class after
    std_error: float  # of `share`

    @property
    def share(self) -> float:
        """Of the cards that changed. Like the flows, noise can take it below 0."""
        return float(1 - np.trace(self.flows))

    @property
    def looks_unrelated(self) -> bool:
        """Whether about as many changed as would if the two runs' cards were unrelated."""
        by_chance = 1 - np.sum(self.flows.sum(axis=0) ** 2)
        return bool(self.share > max(_NEARLY * by_chance, 3 * self.std_error))

    def unknown(self) -> "ClassChange":
        return ClassChange(self.cards, self.flows * np.nan, np.nan)


def class_change(before: ClassEvidence, after: ClassEvidence) -> ClassChange:
    """Cards are in order of key, and classes are matched."""
    _, old, new = np.intersect1d(before.key, after.key, assume_unique=True, return_indices=True)
    unknown = ClassChange(len(old), np.eye(before.prior.shape[1]), 0).unknown()
    if len(old) < _LEAST_CARDS:
        return unknown
    try:
        flows, *rescaled = (
            _flows(_sharpened(before, old, earlier), _sharpened(after, new, later))
            for earlier, later in ((1, 1), (1 + _STEP, 1), (1, 1 + _STEP))
        )
    except np.linalg.LinAlgError:  # the taps say nothing of some class
        return unknown
    stayed, variance = np.trace(flows, axis1=1, axis2=2), 0.0
    # A run that puts its classes too far apart overstates all its evidence, which moves the answer.
    # Each card contributes to that, so leaving a group out must also move both runs' scales.
    for run, cards, own in zip((before, after), (old, new), rescaled, strict=True):
        effect = (np.trace(own[0]) - stayed[0]) / _STEP * run.influence
        stayed[1:] -= group_sums(effect[cards], _group_starts(len(cards)))
        variance += np.sum(np.delete(effect, cards) ** 2)
    variance += (_GROUPS - 1) * stayed[1:].var()
    return ClassChange(len(old), flows[0], float(np.sqrt(variance)))


def _sharpened(run: ClassEvidence, cards: IntArray, power: float) -> ClassEvidence:
    """Some cards' evidence, as if the classes were `power` times as far apart."""
    halves = run.halves[:, cards].astype(float) ** power
    return ClassEvidence(
        run.key[cards], run.prior[cards], halves, run.choices[:, cards], run.influence[cards]
    )


def _flows(before: ClassEvidence, after: ClassEvidence) -> FloatArray:
    """For the same cards in both runs: the flows from all of them, and then without each group."""
    anchors = _normalised(before.prior * before.halves[::-1])
    shares = [_normalised(r.prior * r.halves.prod(axis=0)).mean(axis=0) for r in (before, after)]
    probabilities = [_normalised(shares[0] * before.halves), _normalised(shares[1] * after.halves)]
    weights = _equalising_weights([before.choices, after.choices], probabilities)
    were, are = map(partial(_anchors_by_class, anchors), probabilities, weights)
    return np.asarray(np.linalg.solve(were.mT, are.mT) * shares[1])


def _group_starts(cards: int) -> IntArray:
    return np.linspace(0, cards, _GROUPS + 1).astype(int)


def _equalising_weights(choices: list[IntArray], probabilities: list[FloatArray]) -> FloatArray:
    """By run, half and card: weights under which a card counts the same in both runs.

    A regression leans on the cards with most evidence. In the earlier run those also have the best
    anchors, so without this, cards that merely travel more or less would seem to change class.
    """
    group = np.round(3 * np.log2(1 + np.array(choices))).astype(int)
    spread = np.array([((own - own.mean(axis=(0, 1))) ** 2).sum(axis=2) for own in probabilities])
    usual = np.bincount(group.ravel(), spread.ravel()) / np.maximum(np.bincount(group.ravel()), 1)
    evidence = np.where(group > 0, usual[group], 0)
    return np.asarray(evidence.min(axis=0) / np.maximum(evidence, 1e-300))


def _anchors_by_class(
    anchors: FloatArray, probability: FloatArray, weight: FloatArray
) -> FloatArray:
    """The mean anchor of the cards that are truly in each class of a run.

    Regressing on probabilities gives the means by true class, however unsure each card's is. The
    first estimate is from all cards, and each of the others leaves one group out.
    """
    starts = _group_starts(anchors.shape[1])

    def sums(other: FloatArray) -> FloatArray:
        by_group = group_sums(np.einsum("hc,hck,hcm->ckm", weight, probability, other), starts)
        return np.asarray(by_group.sum(axis=0) - np.pad(by_group, ((1, 0), (0, 0), (0, 0))))

    return np.linalg.solve(sums(probability), sums(anchors))


def _normalised(weights: FloatArray) -> FloatArray:
    weights = weights + 1e-30  # two certain halves may contradict each other
    return np.asarray(weights / weights.sum(axis=-1, keepdims=True))
