"""Whether riders keep their usual paths, and how strongly (docs/method.md, Habit)."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from distpc.choice.bfgs import maximise
from distpc.choice.likelihood import LocalLikelihood, habit_log_likelihood
from distpc.choice.parameters import Specification
from distpc.choice.routines import DRAWS, Ends, Routines, drawn_shard
from distpc.choice.scales import Scales
from distpc.choice.shard import Shard
from distpc.choice.starts import dispersed_starts, neutral_start, run_start
from distpc.core.arrays import FloatArray

LEAST_SHARE, _MOST_SHARE = 0.1, 0.999
_STEP = 0.005  # of the share, for its curvature
_SIGNIFICANT = 9.5  # a likelihood ratio: p = 0.001, with the null on the boundary
_NOT_NOISE = 5.0  # a likelihood ratio
_LARGE_SIGMA, _MOST_ROUTINES = 2.0, 0.7  # the second as a share of the trips
_STARTS, _ITERATIONS = 2, 40


class Habit(NamedTuple):
    found: bool  # whether the coefficients come from one trip of each routine
    share: float | None  # the chance that a trip keeps the usual path, if it was measured
    std_error: float | None = None  # of the share, at the fitted coefficients


NO_HABIT, NONE_FOUND = Habit(False, None), Habit(False, 0.0)  # without a test, and after one


def habit_strength(
    shard: Shard, ends: Ends, model: Specification, values: FloatArray
) -> tuple[float | None, float]:
    """The likeliest share at these coefficients, and its log-likelihood."""
    routines = Routines.of(shard, ends)
    if not routines.repeated:
        return None, -np.inf
    best = optimize.minimize_scalar(
        lambda share: -habit_log_likelihood(shard, routines, model, values, share),
        bounds=(0, _MOST_SHARE),
        options={"xatol": 1e-3},
    )
    return round(float(best.x), 3), -float(best.fun)


def measured_habit(shard: Shard, ends: Ends, model: Specification, values: FloatArray) -> Habit:
    """The likeliest share, with its error from the curvature of the log-likelihood."""
    share, routines = habit_strength(shard, ends, model, values)[0], Routines.of(shard, ends)
    if share is None:
        return Habit(True, None)
    points = np.clip(share, _STEP, _MOST_SHARE - _STEP) + np.array([-_STEP, 0, _STEP])
    at_points = [habit_log_likelihood(shard, routines, model, values, point) for point in points]
    information = -np.diff(at_points, 2)[0] / _STEP**2
    return Habit(True, share, round(float(information**-0.5), 4) if information > 0 else None)


def find_habit(shard: Shard, ends: Ends, model: Specification, scales: Scales) -> Habit:
    """Test for habit on a sample, beyond what the classes and the panel effect explain.

    Habit inflates sigma and the coefficients of a fit to every trip, which can then hide it. So
    the draws set those two scales, and its strength is measured there. A free fit to the draws
    would be so noisy on a small sample that whatever it missed would pass for habit.
    """
    routines = Routines.of(shard, ends)
    if not routines.repeated:
        return NO_HABIT
    every_trip = _rough_fit(shard, model, scales)
    places, draws = model.places, LocalLikelihood([drawn_shard(shard, ends)[0]])
    number = np.arange(len(every_trip))
    tastes = np.column_stack(
        [every_trip * np.isin(number, own) for own in (places.beta, places.sigma)]
    )
    rescaled = maximise(draws, model, every_trip, tastes / 3, 1e-2, _ITERATIONS)
    as_fitted = draws.evaluate(model, every_trip[None])[0, 0]

    def strength(values: FloatArray) -> tuple[float, float]:
        """The share, and its likelihood ratio against none."""
        share, best = habit_strength(shard, ends, model, values)
        return share or 0.0, 2 * (best - habit_log_likelihood(shard, routines, model, values, 0))

    share, ratio = strength(rescaled.values)
    if share >= LEAST_SHARE and ratio >= _SIGNIFICANT:
        against_every_trip = 2 * (rescaled.log_likelihood - as_fitted) + strength(every_trip)[1]
        if against_every_trip >= _NOT_NOISE:
            return Habit(True, share)
    # With two paths and one routine a card, habit and a large sigma look alike. The draws are right
    # in either case, so a large sigma must show across routines too.
    large = np.abs(every_trip / scales.units(model))[places.sigma].max() >= _LARGE_SIGMA
    mostly_repeats = draws.shards[0].trips < _MOST_ROUTINES * DRAWS * shard.trips
    if not (large and mostly_repeats):
        return NONE_FOUND
    smaller = maximise(
        draws, model, every_trip - tastes[:, 1] * 2 / 3, tastes[:, :1] / 3, 1e-2, _ITERATIONS
    )
    unconfirmed = 2 * (as_fitted - smaller.log_likelihood) < _NOT_NOISE
    return Habit(True, share) if unconfirmed else NONE_FOUND


def _rough_fit(shard: Shard, model: Specification, scales: Scales) -> FloatArray:
    plain = Specification(model.attributes, model.features, model.attributes, [])
    fit = partial(run_start, sample=shard, scales=scales, max_iterations=_ITERATIONS)
    pooled = fit(neutral_start(plain, scales), model=plain).values
    starts = dispersed_starts(model, pooled, scales, _STARTS, seed=0)
    fits = [fit(start, model=model) for start in starts]
    return max(fits, key=lambda found: found.log_likelihood).values
