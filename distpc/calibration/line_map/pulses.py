"""A way's trains, from the pulses in which their riders come out (docs/method.md, Line maps).

Each tap-out is moved back along the line to the way's first station, so that one train's pulses
fall together.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage, stats

from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.compiler import compiled
from distpc.data.ways import HEADWAYS
from distpc.journey.walks import ASSUMED_MEDIANS, EGRESS

_STEP = 5  # seconds
_HEADWAYS = np.arange(HEADWAYS[0], HEADWAYS[1] + 1, _STEP) // _STEP  # in steps
_ANY_TIME = 0.15  # the share of tap-outs that follow no train of this way
# In log odds: against a headway that is a step longer or shorter than the last, and any other.
_DRIFT, _JUMP = 1.0, 12.0
# Of the log of the time from a train to a tap-out: the one that is tried first, and all.
_FIRST_SPREAD, _SPREADS = 0.35, np.geomspace(0.25, 1, 9).tolist()
# Held-out riders' pulses also have the error of the trains' times. A pulse that is taken as too
# wide merges close trains.
_OWN_SPREAD = 0.6
_ERRORS = 3  # standard errors by which pulses must show, since a network has many ways


class _Kind(NamedTuple):
    """What is fitted, in seconds."""

    blur: int  # the sd of a train's time at a station about that of its run
    unevenness: int  # the sd of a headway about the usual one
    grain: int  # between the usual headways that are tried


# A timetable is even, and each day's trains are late about it. One day's trains are not even.
_TIMETABLE, _ONE_DAY = _Kind(38, 0, _STEP), _Kind(20, 35, 15)


class Exits(NamedTuple):
    """The plain trips that came off one way, on the days of one type."""

    day: IntArray
    seconds: IntArray  # of the service day, moved back to the way's first station
    is_held_out: BoolArray
    first: int  # the span in which the runs start
    last: int


class Pulses(NamedTuple):
    usual: IntArray  # when the runs start
    by_day: dict[int, IntArray]  # if the days share no timetable
    exits: int
    gain: float  # in the log density of tap-outs that had no part in the fit, over no pulses
    error: float  # of that sum

    @property
    def are_clear(self) -> bool:
        """Trains that were fitted to chance would make the held-out tap-outs less likely."""
        return self.gain > _ERRORS * self.error


def find_pulses(exits: Exits) -> Pulses:
    """One timetable for all of the days, unless one for each predicts better."""
    (usual,), gains = _fit(exits, [np.ones(len(exits.day), bool)], _TIMETABLE)
    by_day = {}
    if days := np.unique(exits.day).tolist():
        apart, own = _fit(exits, [exits.day == day for day in days], _ONE_DAY)
        if own.sum() > gains.sum():
            by_day, gains = dict(zip(days, apart, strict=True)), own
    return Pulses(
        usual, by_day, len(exits.day), float(gains.sum()), float(np.sqrt(len(gains)) * gains.std())
    )


def _fit(exits: Exits, series: list[BoolArray], kind: _Kind) -> tuple[list[IntArray], FloatArray]:
    """The runs' starts for each series of rows, and what each train of a fit to half of the rows
    gains on the others. Those others also show how wide a pulse is."""
    step, size = (exits.seconds - exits.first) // _STEP, (exits.last - exits.first) // _STEP
    series = [rows & (step >= 0) & (step < size) for rows in series]

    def trains(rows: BoolArray, spread: float) -> IntArray:
        counts = np.bincount(step[rows], minlength=size)
        return _likeliest(_scores(counts, _log_densities(kind.blur, spread)), kind)

    tables, trials = [_log_densities(kind.blur, spread) for spread in _SPREADS], []
    for rows in series:
        trial = trains(rows & ~exits.is_held_out, _FIRST_SPREAD)
        trials.append([_gains(step[rows & exits.is_held_out], trial, table) for table in tables])
    gains = np.hstack(trials)
    best = gains.sum(axis=1).argmax()
    spread = _OWN_SPREAD * _SPREADS[best]
    return [exits.first + _STEP * trains(rows, spread) for rows in series], gains[best]


@cache
def _log_densities(blur: int, spread: float) -> FloatArray:
    """By headway, and steps before a train: of a tap-out, relative to one at any time."""
    lead = 4 * blur // _STEP
    seconds = _STEP * (np.arange(-lead, _HEADWAYS[-1]) + 0.5)
    walk = stats.lognorm.pdf(seconds, spread, scale=ASSUMED_MEDIANS[EGRESS])
    pulse = ndimage.gaussian_filter1d(walk, blur / _STEP)
    table = np.zeros((len(_HEADWAYS), _HEADWAYS[-1]), np.float32)
    for row, headway in zip(table, _HEADWAYS, strict=True):
        wrapped = np.bincount((lead - np.arange(len(pulse))) % headway, pulse, headway)
        row[:headway] = np.log(_ANY_TIME + (1 - _ANY_TIME) * wrapped / wrapped.mean())
    return table


def _scores(counts: IntArray, log_densities: FloatArray) -> FloatArray:
    """By a train's time and its headway: the log-likelihood of the tap-outs since the last."""
    padded = np.pad(counts.astype(np.float32), (_HEADWAYS[-1] - 1, 0))
    before = np.lib.stride_tricks.sliding_window_view(padded, _HEADWAYS[-1])[:, ::-1].copy()
    return np.asarray(before @ log_densities.T)


def _gains(steps: IntArray, trains: IntArray, log_densities: FloatArray) -> FloatArray:
    """By headway between the trains: the log-likelihood of its tap-outs."""
    steps = steps[(steps > trains[0]) & (steps <= trains[-1])]
    last = np.searchsorted(trains, steps) - 1
    own = log_densities[np.diff(trains)[last] - _HEADWAYS[0], trains[last + 1] - steps]
    return np.asarray(np.bincount(last, own, len(trains) - 1), float)


def _likeliest(scores: FloatArray, kind: _Kind) -> IntArray:
    """The trains' steps, by the Viterbi algorithm. A train's state is the usual headway."""
    usual, most = _HEADWAYS[:: kind.grain // _STEP], 2 * kind.unevenness // _STEP
    costs = (_STEP * np.arange(-most, most + 1) / max(kind.unevenness, 1)) ** 2 / 2
    total = np.zeros((len(scores), len(usual)))
    headway, came_from = np.zeros((2, *total.shape), np.int16)
    _viterbi(scores, usual, costs, np.empty(len(usual)), total, headway, came_from)
    ending = total[-_HEADWAYS[-1] :]
    step, state = np.unravel_index(ending.argmax(), ending.shape)
    steps = [int(step) + len(total) - len(ending)]
    while True:
        state = came_from[steps[-1], state]
        if (before := steps[-1] - int(headway[steps[-1], state])) < 0:
            return np.array(steps[::-1])
        steps.append(before)


@compiled
def _viterbi(
    scores: FloatArray,
    usual: IntArray,
    costs: FloatArray,
    arriving: FloatArray,
    total: FloatArray,
    headway: IntArray,
    came_from: IntArray,
) -> None:
    """`costs` is by how far a headway is from the usual one, with none in the middle."""
    least, most = usual[0], usual[-1]
    for step in range(len(scores)):
        best = 0
        for state in range(len(usual)):
            shortest, arriving[state] = usual[state] - len(costs) // 2, -np.inf
            for own in range(max(shortest, least), min(shortest + len(costs), most + 1)):
                value = total[step - own, state] if own <= step else 0.0
                value += scores[step, own - least] - costs[own - shortest]
                if value > arriving[state]:
                    arriving[state], headway[step, state] = value, own
            best = state if arriving[state] > arriving[best] else best
        for state in range(len(usual)):
            total[step, state], came_from[step, state] = arriving[best] - _JUMP, best
            for other in range(max(state - 1, 0), min(state + 2, len(usual))):
                drifted = arriving[other] - _DRIFT * (other != state)
                if drifted > total[step, state]:
                    total[step, state], came_from[step, state] = drifted, other
