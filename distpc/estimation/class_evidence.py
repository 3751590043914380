"""What a run keeps about its cards' classes, so that a trend can count those that change
(docs/method.md, Cards that change class)."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from distpc.choice.fit import Fit
from distpc.choice.likelihood import card_scores, class_posteriors
from distpc.choice.parameters import Specification
from distpc.choice.routines import Ends
from distpc.choice.shard import Shard
from distpc.core.arrays import BoolArray, FloatArray, IntArray, group_sums, owners
from distpc.core.draws import Salt, in_sample


class ClassEvidence(NamedTuple):
    key: IntArray  # each card's hash, which is the same in every run
    prior: FloatArray  # card, class: from its features alone
    halves: FloatArray  # half, card, class: from that half of its routines, with equal priors
    choices: IntArray  # half, card: how many are behind that
    influence: FloatArray  # by card: see `separation_gradient`


def halves_by_routine(shard: Shard, ends: Ends, stations: Sequence[str]) -> BoolArray:
    """The half of each trip. It goes by the stations' names, so a routine keeps it every month."""
    hashes = np.array([zlib.crc32(name.encode()) for name in stations], np.uint64)
    routine = hashes[ends.origin] + hashes[ends.destination]
    return in_sample(shard.key[owners(shard.card_starts)] ^ routine, 0.5, Salt.ROUTINE_HALVES)


def class_evidence(
    shard: Shard, half: BoolArray, model: Specification, values: FloatArray, separation: FloatArray
) -> ClassEvidence:
    """The evidence on each card's class from each half of its routines. `half` is by trip of the
    shard, and `separation` is from `separation_gradient`."""
    blocks = model.spread(values)
    alike = model.collect(blocks._replace(theta=np.zeros_like(blocks.theta)))
    halves = [class_posteriors(own, model, alike) for own in shard.ignoring_each(~half, 2)]
    cards = slice(None, None, shard.draws)
    choices = [group_sums(half == own, shard.card_starts)[cards] for own in (False, True)]
    prior = _priors(shard.x[cards], blocks.theta)
    influence = card_scores(shard, model, values) @ separation
    return ClassEvidence(
        shard.key[cards], prior, np.array(halves), np.array(choices, np.int32), influence
    )


def separation_gradient(
    model: Specification, fit: Fit, simple: Specification, pooled: Fit
) -> FloatArray:
    """A card's scores times these are the share by which it widens the estimated gap between the
    classes. That gap sets the scale of all evidence. `pooled` is the fit of the one-class model,
    whose information says how much each coefficient's part of the gap counts."""
    own, gradient = simple.places.beta[0], np.zeros(len(fit.values) + 1)
    information = np.pad(np.linalg.pinv(np.nan_to_num(pooled.covariance)), (0, 1))[np.ix_(own, own)]
    beta = model.spread(fit.values).beta
    gap = beta - beta.mean(axis=0)
    np.add.at(gradient, model.places.beta, gap @ information)
    size = np.sum(gap @ information * gap)
    return np.asarray(np.nan_to_num(fit.covariance) @ gradient[:-1] / (size or np.inf))


def share_gradient(x: FloatArray, model: Specification, values: FloatArray) -> FloatArray:
    """By class and parameter: the derivative of the sum of the cards' prior probabilities."""
    prior, gradient = _priors(x, model.spread(values).theta), np.zeros((model.classes, len(values)))
    for m, places in enumerate(model.places.theta[:-1]):
        gradient[:, places] = (prior * (np.eye(model.classes)[m] - prior[:, [m]])).T @ x
    return gradient


def _priors(x: FloatArray, theta: FloatArray) -> FloatArray:
    return np.asarray(special.softmax(x @ theta.T, axis=1))
