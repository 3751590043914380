"""The kernel for riders who keep a usual path in each routine (docs/method.md, Habit)."""

from typing import NamedTuple

import numpy as np

from distpc.choice.kernels import logit
from distpc.choice.kernels.sums import MOST_ALPHA
from distpc.choice.quadrature import Nodes
from distpc.choice.routines import Routines
from distpc.choice.shard import Shard
from distpc.core.arrays import FloatArray
from distpc.core.compiler import compiled, inlined, unsigned, vectorised

_RESCALE_BELOW = 1e-100


class _Choices(NamedTuple):
    w: FloatArray
    odds: FloatArray  # class, row
    loading: FloatArray


class _Memory(NamedTuple):
    """The last axis is by node, so that the loops over it vectorise."""

    joint: FloatArray  # by class
    level: FloatArray  # by class: the loading that `factor` is of
    factor: FloatArray  # by class: on the odds of a path with that loading
    usual: FloatArray  # see `_choose_afresh`
    fresh: FloatArray
    total: FloatArray


def habit_panel(
    shard: Shard,
    routines: Routines,
    beta: FloatArray,
    theta: FloatArray,
    offsets: FloatArray,
    nodes: Nodes,
    share: float,
    posterior: FloatArray,
) -> float:
    """The log-likelihood. Fills `posterior`, by w, unless that is empty."""
    odds = logit.path_odds(shard, beta, offsets)
    nodes = Nodes(*map(np.ascontiguousarray, nodes))
    longest, widest = np.diff(routines.starts).max(initial=1), routines.paths.max(initial=1)
    classes, count = nodes.alpha.shape
    by_class = np.empty((classes, count)), np.zeros(classes), np.ones((classes, count))
    by_path = np.empty((widest, count)), np.empty((longest, widest + 1, count))
    memory = _Memory(*by_class, *by_path, np.empty(count))
    choices, prior = _Choices(shard.w, odds, shard.loading), logit.class_priors(theta, shard.x)
    return _cards(routines, choices, prior, nodes, memory, float(share), posterior)


@compiled
def _cards(
    routines: Routines,
    choices: _Choices,
    prior: FloatArray,
    nodes: Nodes,
    memory: _Memory,
    share: float,
    posterior: FloatArray,
) -> float:
    (classes, count), joint, total = nodes.alpha.shape, memory.joint, 0.0
    for card in range(len(routines.card_starts) - 1):
        first, end = routines.card_starts[card], routines.card_starts[card + 1]
        # The second turn needs the first's posterior of each class and node.
        for turn in range(2 if len(posterior) else 1):
            for k in range(classes):
                for q in range(0 if turn else count):
                    joint[k, q] = np.log(prior[k, card] * nodes.weight[k, q])
                for routine in range(first, end):
                    _choose_afresh(routines, routine, choices, nodes, k, share, memory)
                    _weigh_usual(routines, routine, choices, k, share, turn == 0, memory)
                    if turn:
                        _add_paths(routines, routine, choices, k, share, memory, posterior)
            if not turn:
                total += _normalise(joint)
    return total


@inlined
def _normalise(joint: FloatArray) -> float:
    """Turn logs into shares of their sum, and return the log of that."""
    (classes, count), best, total = joint.shape, -np.inf, 0.0
    for k in range(classes):
        for q in range(count):
            best = max(best, joint[k, q])
    for k in range(classes):
        for q in range(count):
            joint[k, q] = np.exp(joint[k, q] - best)
            total += joint[k, q]
    for k in range(classes):
        for q in range(count):
            joint[k, q] /= total
    return float(best + np.log(total))


@vectorised
def _choose_afresh(
    routines: Routines,
    routine: int,
    choices: _Choices,
    nodes: Nodes,
    k: int,
    share: float,
    memory: _Memory,
) -> None:
    """In one class, fill `usual` with the prior of a routine's usual path, and `fresh`, for each
    trip, with the likelihood of choosing each path afresh and then the sum of those."""
    first, paths = routines.starts[routine], unsigned(routines.paths[routine])
    trips, count = routines.starts[routine + 1] - first, len(memory.total)
    usual, fresh, total, factor = memory.usual, memory.fresh, memory.total, memory.factor[k]
    for m in range(paths):
        for q in range(count):
            usual[m, q] = 0.0
    for n in range(trips):
        row, at = unsigned(routines.first_row[first + n]), unsigned(routines.first_w[first + n])
        for q in range(count):
            total[q] = 0.0
        for m in range(paths):
            odds, loading = choices.odds[k, row + m], choices.loading[row + m]
            if loading and loading != memory.level[k]:
                memory.level[k] = loading
                for q in range(count):
                    factor[q] = np.exp(
                        min(max(nodes.alpha[k, q] * loading, -MOST_ALPHA), MOST_ALPHA)
                    )
            for q in range(count):
                fresh[n, m, q] = odds * factor[q] if loading else odds
                total[q] += fresh[n, m, q]
        for q in range(count):
            total[q], fresh[n, paths, q] = 1 / total[q], 0.0
        for m in range(paths):
            weight, each = (1 - share) * choices.w[at + m], 1 / trips
            for q in range(count):
                probability = fresh[n, m, q] * total[q]
                usual[m, q] += probability * each
                fresh[n, m, q] = probability * weight
                fresh[n, paths, q] += probability * weight


@vectorised
def _weigh_usual(
    routines: Routines,
    routine: int,
    choices: _Choices,
    k: int,
    share: float,
    counts: bool,
    memory: _Memory,
) -> None:
    """Make `usual` the posterior. If it `counts`, add the routine's log-likelihood to `joint`."""
    first, paths = routines.starts[routine], unsigned(routines.paths[routine])
    trips, count = routines.starts[routine + 1] - first, len(memory.total)
    usual, fresh, total = memory.usual, memory.fresh, memory.total
    for n in range(trips):
        at, is_due = unsigned(routines.first_w[first + n]), n == trips - 1
        for q in range(count):
            total[q] = 0.0
        for m in range(paths):
            kept = share * choices.w[at + m]
            for q in range(count):
                usual[m, q] *= kept + fresh[n, paths, q]
                total[q] += usual[m, q]
        for q in range(count):
            is_due |= total[q] < _RESCALE_BELOW
        if is_due:
            for q in range(count if counts else 0):
                memory.joint[k, q] += np.log(total[q])
            for m in range(paths):
                for q in range(count):
                    usual[m, q] /= total[q]


@vectorised
def _add_paths(
    routines: Routines,
    routine: int,
    choices: _Choices,
    k: int,
    share: float,
    memory: _Memory,
    posterior: FloatArray,
) -> None:
    first, paths = routines.starts[routine], unsigned(routines.paths[routine])
    usual, fresh, afresh, weight = memory.usual, memory.fresh, memory.total, memory.joint[k]
    for n in range(routines.starts[routine + 1] - first):
        at = unsigned(routines.first_w[first + n])
        for q in range(len(afresh)):
            afresh[q] = 0.0
        for m in range(paths):
            kept, by_habit = share * choices.w[at + m], 0.0
            for q in range(len(afresh)):
                part = weight[q] * usual[m, q] / (kept + fresh[n, paths, q])
                afresh[q] += part
                by_habit += part
            posterior[at + m] += by_habit * kept
        for m in range(paths):
            by_choice = 0.0
            for q in range(len(afresh)):
                by_choice += afresh[q] * fresh[n, m, q]
            posterior[at + m] += by_choice
