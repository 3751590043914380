"""A run's delay as a random walk along its stops: a hidden Markov chain on a grid of delays
(docs/method.md, Delays)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from distpc.calibration.delays.evidence import ABSENT, GRID, POINTS, STEP
from distpc.core.arrays import FloatArray, IntArray, group_sums, members
from distpc.core.compiler import compiled, unsigned, vectorised
from distpc.data.given import CARD_GROUPS

_REACH = 7  # points either way that a delay moves between two stops, unless it jumps
_HOLD = 1e-4  # the chance of a jump, which only makes a train later
_ANYWHERE = 1e-20  # so that no evidence is impossible
_WIDE_SHARE, _WIDE = 0.03, 3.0  # of the steps, this share is this many times as wide
_PRIOR_SD = np.array([60, 1, 1, 5, 0.7])
# In prior standard deviations. The sums are in single precision, so differences must be wide.
_LONGEST_MOVE, _DIFFERENCE = 0.7, 0.02
_FITTED_CALLS = 20_000


class Lateness(NamedTuple):
    """How delays start and grow, in seconds. The start is logistic, with a scale for each side."""

    start: float = -12.0  # so that the mean is about 0, as the offsets have taken that up
    log_early_scale: float = np.log(20)
    log_late_scale: float = np.log(30)
    drift: float = 0.0  # the mean step from one stop to the next
    log_step_sd: float = np.log(12)

    def at_start(self) -> FloatArray:
        off = GRID - self.start
        early, late = -off / np.exp(self.log_early_scale), off / np.exp(self.log_late_scale)
        return np.asarray(special.softmax(-np.logaddexp(early, late)), np.float32)

    def steps(self) -> FloatArray:
        off = (STEP * np.arange(-_REACH, _REACH + 1) - self.drift) / np.exp(self.log_step_sd)
        usual, wide = (special.softmax(-((off / scale) ** 2) / 2) for scale in (1, _WIDE))
        return np.asarray((1 - _WIDE_SHARE) * usual + _WIDE_SHARE * wide, np.float32)


def mean_delays(evidence: FloatArray, run_starts: IntArray, lateness: Lateness) -> FloatArray:
    """Posterior means by call: without each group of cards in turn, and then with all."""
    chain = lateness.at_start(), lateness.steps()
    return np.array(
        [
            _smooth(_pooled(evidence, without), run_starts, *chain, GRID.astype(np.float32))[0]
            for without in range(CARD_GROUPS + 1)
        ]
    )


def existence(
    evidence: FloatArray, run_starts: IntArray, lateness: Lateness
) -> tuple[FloatArray, FloatArray]:
    """The log of the Bayes factor for each run's having run, and each call's mean delay if so."""
    pooled = _pooled(evidence, CARD_GROUPS)
    chain = lateness.at_start(), lateness.steps()
    mean, if_it_ran = _smooth(pooled, run_starts, *chain, GRID.astype(np.float32))
    return if_it_ran - group_sums(np.log(pooled[:, ABSENT]), run_starts), mean


def m_step(lateness: Lateness, evidence: FloatArray, run_starts: IntArray) -> Lateness:
    """The M step for how delays start and grow: one step of Fisher scoring, with the information
    from the runs' own scores."""
    every = -(-run_starts[-1] // _FITTED_CALLS)
    rows, starts = members(run_starts, np.arange(0, len(run_starts) - 1, every))
    pooled, values = _pooled(evidence[rows], CARD_GROUPS), np.array(lateness)

    def by_run(move: FloatArray) -> FloatArray:
        other = Lateness(*(values + move * _PRIOR_SD))
        return _smooth(pooled, starts, other.at_start(), other.steps(), np.zeros(0, np.float32))[1]

    identity, here = np.eye(len(values)), by_run(np.zeros(len(values)))
    scores = np.array([by_run(_DIFFERENCE * axis) - here for axis in identity]) / _DIFFERENCE
    pull = (values - np.array(Lateness())) / _PRIOR_SD
    move = np.linalg.solve(scores @ scores.T + identity, scores.sum(axis=1) - pull)
    move *= _LONGEST_MOVE / max(np.abs(move).max(), _LONGEST_MOVE)
    return Lateness(*(values + move * _PRIOR_SD).tolist())


def _pooled(evidence: FloatArray, without: int) -> FloatArray:
    """The product over the other groups, scaled so that each call's largest is 1."""
    pooled = np.empty((len(evidence), POINTS), np.float32)
    _pool(evidence, without, np.empty(POINTS), pooled)
    return pooled


@compiled
def _pool(evidence: FloatArray, without: int, product: FloatArray, pooled: FloatArray) -> None:
    for call in range(len(evidence)):
        for point in range(len(product)):
            product[point] = 1
        for group in range(evidence.shape[1]):
            for point in range(len(product) if group != without else 0):
                product[point] *= evidence[call, group, point]
        largest = 0.0
        for point in range(len(product)):
            largest = max(largest, product[point])
        for point in range(len(product)):
            pooled[call, point] = max(product[point] * (1 / largest), 1e-15)


def _smooth(
    evidence: FloatArray,
    run_starts: IntArray,
    start: FloatArray,
    steps: FloatArray,
    grid: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Each call's mean of `grid`, unless that is empty, and each run's log-likelihood."""
    ahead = np.empty((np.diff(run_starts).max() + 1, POINTS), np.float32)
    ahead[0] = start
    chain = _Chain(steps, ahead, *(np.zeros(POINTS + n, np.float32) for n in (0, 2 * _REACH)))
    mean, log_likelihood = np.zeros(len(evidence)), np.zeros(len(run_starts) - 1)
    _smooth_runs(evidence, run_starts, grid, chain, mean, log_likelihood)
    return mean, log_likelihood


class _Chain(NamedTuple):
    """The chances of each step, and working memory."""

    steps: FloatArray
    ahead: FloatArray  # by stop: the belief from the stops before it
    behind: FloatArray
    padded: FloatArray


@compiled
def _smooth_runs(
    evidence: FloatArray,
    run_starts: IntArray,
    grid: FloatArray,
    chain: _Chain,
    mean: FloatArray,
    log_likelihood: FloatArray,
) -> None:
    steps, ahead, behind, padded = chain
    for run in range(len(run_starts) - 1):
        first, calls = run_starts[run], run_starts[run + 1] - run_starts[run]
        for stop in range(calls):
            total = _step(ahead[stop], evidence[first + stop], steps, True, padded, ahead[stop + 1])
            log_likelihood[run] += np.log(total)
        for point in range(len(behind)):
            behind[point] = 1
        for stop in range(calls - 1 if len(grid) else -1, -1, -1):
            total, moment = 0.0, 0.0
            for point in range(len(grid)):
                weight = ahead[stop, point] * behind[point] * evidence[first + stop, point]
                total, moment = total + weight, moment + weight * grid[point]
            mean[first + stop] = moment / total
            _step(behind, evidence[first + stop], steps, False, padded, behind)


@vectorised
def _step(
    belief: FloatArray,
    evidence: FloatArray,
    steps: FloatArray,
    forwards: bool,
    padded: FloatArray,
    out: FloatArray,
) -> float:
    """Weigh a belief by the evidence, and carry it to the next stop or the one before.
    Returns the weights' sum."""
    total, belief[ABSENT] = np.float32(0), 0
    points = len(belief)  # as a constant it would have the loops unrolled, which takes long
    for point in range(points):
        padded[_REACH + point] = belief[point] * evidence[point]
        total += padded[_REACH + point]
    held, hold = np.float32(_ANYWHERE), np.float32(_HOLD / POINTS) / total
    for turn in range(points):
        point = unsigned(turn if forwards else POINTS - 1 - turn)
        held += hold * padded[unsigned(_REACH + point)]
        out[point] = held
    for move in range(len(steps)):
        chance = steps[2 * _REACH - move if forwards else move] / total
        for point in range(points):
            out[point] += chance * padded[unsigned(point + move)]
    return float(total)
