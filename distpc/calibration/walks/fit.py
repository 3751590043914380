"""Fitting the walks and the real-data terms by maximum likelihood, given path shares, paces and
denied boarding (docs/method.md, Calibration)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from distpc import config
from distpc.calibration.walks.free_parameters import Detail, FreeParameters, Groups
from distpc.calibration.walks.gradient import Gradient
from distpc.core.arrays import FloatArray, IntArray
from distpc.journey.model import JourneyModel
from distpc.journey.terms import MeasurementErrors
from distpc.journey.walks import ACCESS, EGRESS

_FIRST_GUESS = {"train_time_error": 30.0, "stray_share": 0.03}
_RESOLUTIONS = (900, 600, 300, 180, 120, 60, 30, 20, 15, 10, 6, 5)
_LEAST_GAIN = 1e-6  # of the log-likelihood, in an iteration
# A fit that stops this many standard errors short, and by this share of a walk, has not converged.
_FAR, _FAR_SHARE = 5.0, 0.03


class WalkFit(NamedTuple):
    model: JourneyModel
    at_limit: list[str]  # the parameters that ended on a bound
    converged: bool
    log_likelihood: float = np.nan


def resolution(seconds: IntArray) -> int:
    """The step of a gate's clock, from the counts of taps in each second of a cycle."""
    total = seconds.sum()
    fitting = (r for r in _RESOLUTIONS if total >= 20 and seconds[::r].sum() >= 0.9 * total)
    return next(fitting, 0)


def first_guess(
    terms: MeasurementErrors, options: config.Journey, tap_seconds: IntArray
) -> MeasurementErrors:
    """Terms that are broad enough to find the trains, for what the user has not given."""
    guesses: dict[str, Any] = _FIRST_GUESS | {
        "tap_in_resolution": resolution(tap_seconds[0]),
        "tap_out_resolution": resolution(tap_seconds[1]),
    }
    return replace(terms, **{k: v for k, v in guesses.items() if getattr(options, k) is None})


def fit_walks(
    model: JourneyModel,
    options: config.Journey,
    counts: FloatArray,
    evaluate: Callable[[JourneyModel], Gradient],
    *,
    by_station: bool,
    iterations: int,
    detail: Detail | None = None,
) -> WalkFit:
    """Maximise over what the user has not given. `counts` has the sample's trips on each walk.

    Spreads are network-wide. So are medians, unless `by_station`, which shrinks each to the
    mean of its kind.
    """
    free = FreeParameters.of(model, options, counts, by_station=by_station, detail=detail)
    if not len(free.scale):
        return WalkFit(model, [], True)

    def objective(scaled: FloatArray) -> tuple[float, FloatArray]:
        values = scaled / free.scale
        found = evaluate(free.model_at(values))
        penalty, pull = free.prior(values)
        gradient = (pull - free.gradient(values, found)) / free.scale
        return penalty - float(found.log_likelihood), gradient

    # Variables are in standard errors, so this stops within about half of one.
    stop = {"maxiter": iterations, "maxfun": 2 * iterations, "gtol": 0.3, "ftol": 0, "maxcor": 30}
    if detail:  # on a large sample, what is left after this only creeps along the ridges
        stop["ftol"] = _LEAST_GAIN
    bounds = free.limits * free.scale[:, None]
    starts = [model] if by_station else _along_the_ridge(model, free.medians, set(free.terms))
    fits = (
        optimize.minimize(
            objective,
            free.values_of(start) * free.scale,
            method="L-BFGS-B",
            jac=True,
            bounds=bounds,
            options=stop,
        )
        for start in starts
    )
    best = min(fits, key=lambda fit: fit.fun)
    low, high = np.isclose(bounds, best.x[:, None]).T
    short = np.abs(best.jac) * ~(low | high)
    in_logs = np.arange(len(short)) >= len(free.terms)
    matters = ~in_logs | (short / free.scale > _FAR_SHARE)
    return WalkFit(
        free.model_at(best.x / free.scale),
        free.names_at_limit(low, high, counts),
        not (matters & (short > _FAR)).any(),
        -float(best.fun),
    )


def _along_the_ridge(
    model: JourneyModel, medians: Groups, free_terms: set[str]
) -> list[JourneyModel]:
    """The model, and one whose walks are a minute longer and whose offsets take that back.

    The two fit about as well, but the longer walks are less skewed, and on real taps there is a
    maximum near each.
    """
    median, moved = model.walks.median.copy(), {}
    movable = np.isin(np.arange(len(median)), medians.walk)
    for kind, offset in ((ACCESS, "entry_offset"), (EGRESS, "exit_offset")):
        if offset in free_terms and movable[model.walks.kind == kind].all():
            median[model.walks.kind == kind] += 60
            moved[offset] = getattr(model.terms, offset) - 60
    terms = replace(model.terms, **moved)
    other = replace(model, walks=replace(model.walks, median=median), terms=terms)
    return [model, other] if moved else [model]
