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
from distpc.journey.walks import ASSUMED_MEDIANS, ASSUMED_SPREAD, EGRESS

_STEP = 5  # seconds
_HEADWAYS = np.arange(HEADWAYS[0], HEADWAYS[1] + 1, _STEP) // _STEP  # in steps
_ANY_TIME = 0.15  # the share of tap-outs that follow no train of this way
# In log odds: against a headway that is a step longer or shorter than the last, and any other.
_DRIFT, _JUMP = 1.0, 12.0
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
    usual, gains = _fit(exits, np.ones(len(exits.day), bool), _TIMETABLE)
    apart = {day: _fit(exits, exits.day == day, _ONE_DAY) for day in np.unique(exits.day).tolist()}
    by_day = {}
    if apart and (own := np.concatenate([fit[1] for fit in apart.values()])).sum() > gains.sum():
        by_day, gains = {day: fit[0] for day, fit in apart.items()}, own
    return Pulses(
        usual, by_day, len(exits.day), float(gains.sum()), float(np.sqrt(len(gains)) * gains.std())
    )


def _fit(exits: Exits, rows: BoolArray, kind: _Kind) -> tuple[IntArray, FloatArray]:
    """The runs' starts, and what each train of a fit to half of the rows gains on the others."""
    step, size = (exits.seconds - exits.first) // _STEP, (exits.last - exits.first) // _STEP
    rows = rows & (step >= 0) & (step < size)
    fit, test = (
        _scores(np.bincount(step[rows & half], minlength=size), kind.blur)
        for half in (~exits.is_held_out, exits.is_held_out)
    )
    trial = _likeliest(fit, kind)
    gains = test[trial[1:], np.diff(trial) - _HEADWAYS[0]]
    return exits.first + _STEP * _likeliest(fit + test, kind), gains


@cache
def _log_densities(blur: int) -> FloatArray:
    """By headway, and steps before a train: of a tap-out, relative to one at any time."""
    lead = 4 * blur // _STEP
    seconds = _STEP * (np.arange(-lead, _HEADWAYS[-1]) + 0.5)
    walk = stats.lognorm.pdf(seconds, ASSUMED_SPREAD, scale=ASSUMED_MEDIANS[EGRESS])
    pulse = ndimage.gaussian_filter1d(walk, blur / _STEP)
    table = np.zeros((len(_HEADWAYS), _HEADWAYS[-1]), np.float32)
    for row, headway in zip(table, _HEADWAYS, strict=True):
        wrapped = np.bincount((lead - np.arange(len(pulse))) % headway, pulse, headway)
        row[:headway] = np.log(_ANY_TIME + (1 - _ANY_TIME) * wrapped / wrapped.mean())
    return table


def _scores(counts: IntArray, blur: int) -> FloatArray:
    """By a train's time and its headway: the log-likelihood of the tap-outs since the last."""
    padded = np.pad(counts.astype(np.float32), (_HEADWAYS[-1] - 1, 0))
    before = np.lib.stride_tricks.sliding_window_view(padded, _HEADWAYS[-1])[:, ::-1].copy()
    return np.asarray(before @ _log_densities(blur).T)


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
