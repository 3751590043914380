"""Routines: a card's trips between two stations (docs/method.md, Habit)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpc.choice._kernels import logit
from distpc.choice._kernels.sums import MOST_ALPHA
from distpc.choice.parameters import Specification
from distpc.choice.quadrature import Nodes, quadrature
from distpc.choice.shard import Shard
from distpc.core.arrays import (
    Array,
    FloatArray,
    IntArray,
    changes,
    keyed_draws,
    members,
    owners,
    scramble,
    starts_of,
    take_rows,
)
from distpc.core.compiler import in_place, inlined

DRAWS = 4
_DRAW_SALT = 8
_RESCALE_BELOW = 1e-100
_NEGLIGIBLE = 1e-12  # the posterior of a class and node


class Ends(NamedTuple):
    """Of each trip."""

    origin: IntArray
    destination: IntArray
    paths: IntArray  # the same for two trips of a pair that have the same paths open

    def take(self, trips: Array) -> "Ends":
        return take_rows(self, trips)


def draw_trips(key: IntArray, card: IntArray, ends: Ends) -> tuple[IntArray, IntArray]:
    """One trip of each routine for each draw, and each routine's card. Routines run both ways.

    Draws are spread through the routine from a start that its card's `key` fixes, an odd number
    of trips apart so that they take in the way out and the way home.
    """
    low, high = np.sort([ends.origin, ends.destination], axis=0).astype(np.int64)
    routine = card.astype(np.int64) << 32 | low << 16 | high
    order = np.argsort(routine, kind="stable")
    first = np.flatnonzero(changes(routine[order]))
    size, example = np.diff(first, append=len(order)), order[first]
    start = (
        keyed_draws(key[card[example]] ^ scramble(routine[example] & 2**32 - 1), _DRAW_SALT) * size
    )
    draw = np.arange(DRAWS)[:, None]
    offset = draw + 2 * (draw * np.maximum(size - DRAWS, 0) // (2 * DRAWS))
    return order[first + (start.astype(int) + offset) % size], card[example]


def drawn_shard(shard: Shard, ends: Ends) -> tuple[Shard, IntArray]:
    """The shard whose cards make one trip of each routine, and which trips those are."""
    drawn, card = draw_trips(shard.key, owners(shard.card_starts), ends)
    cards = np.repeat(np.arange(shard.cards), DRAWS)
    routine, starts = members(starts_of(np.bincount(card, minlength=shard.cards)), cards)
    trips = drawn[owners(starts) % DRAWS, routine]
    return replace(shard.regrouped(cards, trips, starts), draws=DRAWS), trips


class Routines(NamedTuple):
    """A shard's trips by routine. Here each direction is a routine of its own."""

    card_starts: IntArray  # the routines of each card
    starts: IntArray  # the trips of each routine, in the two arrays below
    first_row: IntArray
    first_w: IntArray
    paths: IntArray  # of each routine

    @classmethod
    def of(cls, shard: Shard, ends: Ends) -> "Routines":
        card = owners(shard.card_starts)
        order = np.lexsort((*ends, card))
        first = np.flatnonzero(changes(card[order], *ends.take(order)))
        situation = shard.situation[order]
        return cls(
            starts_of(np.bincount(card[order[first]], minlength=shard.cards)),
            np.append(first, len(order)),
            shard.situation_starts[situation],
            shard.w_starts[order],
            np.diff(shard.situation_starts)[situation[first]],
        )

    @property
    def repeated(self) -> int:
        return int((np.diff(self.starts) > 1).sum())


def habit_log_likelihood(
    shard: Shard, routines: Routines, model: Specification, values: FloatArray, share: float
) -> float:
    """When each trip keeps its routine's usual path with probability `share`, and else chooses
    afresh. At 0 it is the likelihood of every trip."""
    return _cards(routines, *_terms(shard, routines, model, values), float(share), np.zeros(0))


def habit_posteriors(
    shard: Shard, routines: Routines, model: Specification, values: FloatArray, share: float
) -> FloatArray:
    """The probability of the path of each w, given all of the card's taps."""
    posterior = np.zeros(len(shard.w))
    _cards(routines, *_terms(shard, routines, model, values), float(share), posterior)
    return np.minimum(posterior, 1)  # rounding may overshoot


class _Choices(NamedTuple):
    w: FloatArray
    odds: FloatArray  # class, row
    loading: FloatArray


class _Memory(NamedTuple):
    joint: FloatArray  # class, node
    usual: FloatArray  # see `_routine`
    fresh: FloatArray


def _terms(
    shard: Shard, routines: Routines, model: Specification, values: FloatArray
) -> tuple[_Choices, FloatArray, Nodes, _Memory]:
    beta, sigma, theta = model.spread(values)
    odds = np.empty((model.classes, len(shard.z)))
    logit.path_odds(beta, shard.z.T, shard.situation_starts, odds)
    nodes = Nodes(*map(np.ascontiguousarray, quadrature(model.panel, model.nodes, sigma)))
    longest, widest = np.diff(routines.starts).max(initial=1), routines.paths.max(initial=1)
    memory = _Memory(np.empty(nodes.alpha.shape), np.empty(widest), np.empty((longest, widest + 1)))
    return _Choices(shard.w, odds, shard.loading), logit.class_priors(theta, shard.x), nodes, memory


@in_place
def _cards(
    routines: Routines,
    choices: _Choices,
    prior: FloatArray,
    nodes: Nodes,
    memory: _Memory,
    share: float,
    posterior: FloatArray,
) -> float:
    """The log-likelihood. Fills `posterior`, unless that is empty."""
    (classes, count), (joint, usual, fresh), total = nodes.alpha.shape, memory, 0.0
    for card in range(len(routines.card_starts) - 1):
        own, best, likelihood = (
            range(routines.card_starts[card], routines.card_starts[card + 1]),
            -np.inf,
            0.0,
        )
        for k in range(classes):
            for q in range(count):
                joint[k, q] = np.log(prior[k, card] * nodes.weight[k, q])
                for routine in own:
                    joint[k, q] += _routine(
                        routines, routine, choices, k, nodes.alpha[k, q], share, usual, fresh
                    )
                best = max(best, joint[k, q])
        for k in range(classes):
            for q in range(count):
                joint[k, q] = np.exp(joint[k, q] - best)
                likelihood += joint[k, q]
        total += best + np.log(likelihood)
        for k in range(classes if len(posterior) else 0):
            for q in range(count):
                for routine in own if joint[k, q] > _NEGLIGIBLE * likelihood else range(0):
                    _routine(routines, routine, choices, k, nodes.alpha[k, q], share, usual, fresh)
                    _add_paths(
                        routines,
                        routine,
                        choices.w,
                        share,
                        usual,
                        fresh,
                        joint[k, q] / likelihood,
                        posterior,
                    )
    return total


@inlined
def _routine(
    routines: Routines,
    routine: int,
    choices: _Choices,
    k: int,
    alpha: float,
    share: float,
    usual: FloatArray,
    fresh: FloatArray,
) -> float:
    """A routine's log-likelihood in one class and at one node.

    Fills `usual` with the posterior of its usual path, and `fresh`, for each trip, with the
    likelihood of choosing each path afresh and then the sum of those.
    """
    first, paths = routines.starts[routine], routines.paths[routine]
    trips, level, factor = routines.starts[routine + 1] - first, 0.0, 1.0
    for m in range(paths):
        usual[m] = 0.0
    for n in range(trips):
        row, at, total = routines.first_row[first + n], routines.first_w[first + n], 0.0
        for m in range(paths):
            loading = choices.loading[row + m]
            if loading and loading != level:
                level, factor = loading, np.exp(min(max(alpha * loading, -MOST_ALPHA), MOST_ALPHA))
            fresh[n, m] = choices.odds[k, row + m] * (factor if loading else 1.0)
            total += fresh[n, m]
        fresh[n, paths] = 0.0
        for m in range(paths):
            probability = fresh[n, m] / total
            usual[m] += probability / trips
            fresh[n, m] = (1 - share) * probability * choices.w[at + m]
            fresh[n, paths] += fresh[n, m]
    log_likelihood = 0.0
    for n in range(trips):
        at, total = routines.first_w[first + n], 0.0
        for m in range(paths):
            usual[m] *= share * choices.w[at + m] + fresh[n, paths]
            total += usual[m]
        if total < _RESCALE_BELOW or n == trips - 1:
            log_likelihood += np.log(total)
            for m in range(paths):
                usual[m] /= total
    return log_likelihood


@inlined
def _add_paths(
    routines: Routines,
    routine: int,
    w: FloatArray,
    share: float,
    usual: FloatArray,
    fresh: FloatArray,
    weight: float,
    posterior: FloatArray,
) -> None:
    first, paths = routines.starts[routine], routines.paths[routine]
    for n in range(routines.starts[routine + 1] - first):
        at, afresh = routines.first_w[first + n], 0.0
        for m in range(paths):
            part = weight * usual[m] / (share * w[at + m] + fresh[n, paths])
            posterior[at + m] += part * share * w[at + m]
            afresh += part
        for m in range(paths):
            posterior[at + m] += afresh * fresh[n, m]
