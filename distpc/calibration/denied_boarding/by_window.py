"""Estimating eta for the windows of a link, from what each trip says about it (docs/method.md, By
window).

A trip's evidence is its likelihood if left behind 0, 1, ... times. The mixture and the
train-aware refinement both come down to that, and share the tests and the shrinkage here.
"""

from typing import NamedTuple

import numpy as np

from distpc.calibration.denied_boarding.mixture import DirectTrips, gaussian_mixture
from distpc.calibration.thresholds import ENOUGH_TRIPS, MOST_ITERATIONS, NEGLIGIBLE
from distpc.core.arrays import Array, FloatArray, IntArray, starts_of, take_rows
from distpc.core.compiler import compiled, inlined
from distpc.journey.denied_boarding import (
    ASSUMED,
    BORROWED,
    MIXTURE,
    NOT_CONVERGED,
    REFINED,
    UNCROWDED,
    DeniedBoarding,
)

# Likelihood ratios against no denied boarding, on 2 degrees of freedom. A platform has dozens of
# windows that could pass by chance, hence the last.
_CELL, _PLATFORM, _BEST_CELL = -2 * np.log([0.01, 0.001, 0.00001])
LEAST_DENIED = 0.03  # on a large sample, a walk that is a few seconds off would show as less
_NEIGHBOURS_WEIGH = 8.0  # as many trips whose times left behind were seen for certain
_FURTHEST_NEIGHBOUR = 2
# Where no loads show that trains are full, a queue at the gates explains a smaller effect as well.
_CLEAR_SHARE = 0.2


class Evidence(NamedTuple):
    cell: IntArray  # link * windows + window
    passed: FloatArray  # the probability that the trip used the cell
    likelihood: FloatArray  # trip, times left behind; each row on any scale


class Cells(NamedTuple):
    """By link and window."""

    links: IntArray
    eta: FloatArray
    trips: Array
    method: IntArray


def mixture_cells(
    direct: DirectTrips, links: IntArray, windows: int, most: int, stray: float
) -> Cells:
    """Step 1, for some links."""
    order = np.argsort(direct.cell, kind="stable")
    cell, delay, headway, sd = take_rows(direct, order)
    density, failed = np.empty((len(cell), most + 1)), []
    cells, first, counts = np.unique(cell, return_index=True, return_counts=True)
    for number, start, count in zip(cells.tolist(), first.tolist(), counts.tolist(), strict=True):
        rows = slice(start, start + count)
        if not gaussian_mixture(delay[rows], headway[rows], sd[rows], stray, density[rows]):
            failed.append(number)
    keep = ~np.isin(cell, failed)
    evidence = Evidence(
        cell[keep], np.ones(keep.sum()), density[keep] / density[keep].max(axis=1, keepdims=True)
    )
    found = fit_cells(evidence, links, windows, MIXTURE)
    link, window = np.divmod(np.array(failed, int), windows)
    found.method[np.searchsorted(links, link), window] = NOT_CONVERGED
    return found


def fit_cells(evidence: Evidence, links: IntArray, windows: int, method: int = REFINED) -> Cells:
    """Test, fit and shrink every cell of some links, given in ascending order."""
    local = np.searchsorted(links, evidence.cell // windows) * windows + evidence.cell % windows
    likelihood = np.ascontiguousarray(
        evidence.likelihood[np.argsort(local, kind="stable")], np.float32
    )
    size = len(links) * windows
    starts = starts_of(np.bincount(local, minlength=size))
    trips = np.bincount(local, evidence.passed, size).reshape(-1, windows)
    eta = np.zeros((len(links), windows, likelihood.shape[1]))
    eta[:, :, 0] = 1
    found = Cells(links, eta, trips, np.full(trips.shape, ASSUMED, np.int8))
    for link in np.flatnonzero(trips.sum(axis=1) >= ENOUGH_TRIPS):
        own = starts[link * windows : (link + 1) * windows + 1]
        _fit_link(likelihood, own, trips[link], method, eta[link], found.method[link])
    return found


def clearly_denied(denied: DeniedBoarding) -> DeniedBoarding:
    """A copy without the platforms whose measured denied boarding is small. Where every window is
    thin, only a large effect could have passed the test."""
    share = (1 - denied.eta[:, :, 0]) * np.isin(denied.method, (MIXTURE, REFINED))
    riders = (share * denied.trips).sum(axis=1, where=share >= _CLEAR_SHARE)
    return denied.only_at((riders >= ENOUGH_TRIPS / 2) | ~denied.crowded)


def _fit_link(
    likelihood: FloatArray,
    starts: IntArray,
    trips: FloatArray,
    measured: int,
    eta: FloatArray,
    method: IntArray,
) -> None:
    """Fill `eta` and `method`, which start as nobody left behind, by assumption."""
    method[trips > 0] = BORROWED
    method[trips >= ENOUGH_TRIPS] = UNCROWDED
    none = np.zeros(eta.shape[1])
    ratios = _ratios(likelihood, starts)
    if ratios.max() < _BEST_CELL and _ratios(likelihood, starts[[0, -1]])[0] < _PLATFORM:
        return
    for window in range(len(trips)):
        prior = none
        if (around := _neighbours(likelihood, starts, trips, window)) is not None:
            prior = np.empty(len(none))
            if best_eta(around, none, prior) < _CELL or prior[0] > 1 - LEAST_DENIED:
                prior = np.eye(len(none))[0]
        if (ratios[window] < _CELL and not prior[1:].any()) or (
            not trips[window] and around is None
        ):
            continue
        fitted = np.empty(len(none))
        if np.isnan(
            best_eta(
                likelihood[starts[window] : starts[window + 1]], _NEIGHBOURS_WEIGH * prior, fitted
            )
        ):
            method[window] = NOT_CONVERGED
        elif fitted[0] < 1 - LEAST_DENIED:
            fitted[fitted < NEGLIGIBLE] = 0
            eta[window] = fitted / fitted.sum()
            method[window] = measured if trips[window] >= ENOUGH_TRIPS else BORROWED


def _neighbours(
    likelihood: FloatArray, starts: IntArray, trips: FloatArray, window: int
) -> FloatArray | None:
    """The evidence of the nearest other windows of the same day type that have enough of it."""
    per_day = len(trips) // 2
    day = window // per_day * per_day
    for reach in range(1, _FURTHEST_NEIGHBOUR + 1):
        first, end = max(window - reach, day), min(window + reach + 1, day + per_day)
        if trips[first:end].sum() - trips[window] >= ENOUGH_TRIPS:
            before, after = slice(*starts[[first, window]]), slice(*starts[[window + 1, end]])
            return np.concatenate([likelihood[before], likelihood[after]])
    return None


def _ratios(likelihood: FloatArray, starts: IntArray) -> FloatArray:
    size = likelihood.shape[1]
    return np.fmax(_best_etas(likelihood, starts, np.zeros(size), np.empty(size)), 0)


def best_eta(likelihood: FloatArray, pseudo_trips: FloatArray, eta: FloatArray) -> float:
    """Fill `eta` with the mixing weights that best explain some trips.

    Returns the likelihood ratio against no denied boarding, or NaN for want of convergence. This is
    EM's fixed point, reached by Newton's method: most trips say little about any one platform,
    and EM would take hundreds of passes over them.
    """
    return float(_best_etas(likelihood, np.array([0, len(likelihood)]), pseudo_trips, eta)[0])


def _best_etas(
    likelihood: FloatArray, starts: IntArray, pseudo_trips: FloatArray, eta: FloatArray
) -> FloatArray:
    ratios, size = np.empty(len(starts) - 1), len(eta)
    newton = _Newton(np.zeros(size), np.empty(size), np.empty((size, size)), np.empty(size))
    _each_cell(likelihood, starts, pseudo_trips, eta, newton, ratios)
    return ratios


class _Newton(NamedTuple):
    """Working memory."""

    zeros: FloatArray
    gradient: FloatArray
    information: FloatArray
    step: FloatArray


@compiled
def _each_cell(
    likelihood: FloatArray,
    starts: IntArray,
    pseudo_trips: FloatArray,
    eta: FloatArray,
    newton: _Newton,
    ratios: FloatArray,
) -> None:
    for cell in range(len(ratios)):
        own = likelihood[starts[cell] : starts[cell + 1]]
        ratios[cell] = _maximise(own, pseudo_trips, eta, newton)


@inlined
def _maximise(
    likelihood: FloatArray, pseudo_trips: FloatArray, eta: FloatArray, newton: _Newton
) -> float:
    size, gradient, information, step = len(eta), newton.gradient, newton.information, newton.step
    for k in range(size):
        eta[k] = 0.0 if k else 1.0
    _derivatives(likelihood, newton.zeros, eta, gradient, information)
    crowded = False
    for k in range(1, size):
        crowded |= gradient[k] > gradient[0] or pseudo_trips[k] > 0
    if not crowded:
        return 0.0
    for k in range(size):
        eta[k] = 0.5 / (size - 1) if k else 0.5
    for _ in range(MOST_ITERATIONS):
        _derivatives(likelihood, pseudo_trips, eta, gradient, information)
        gain = _newton_step(gradient, information, eta, step)
        # The log-likelihood is self-concordant, so this damping needs no line search.
        length = min(1 / (1 + np.sqrt(min(gain, 1))), 1 - NEGLIGIBLE)
        for k in range(size):
            eta[k] += length * step[k]
        if gain < NEGLIGIBLE:
            ratio = 0.0
            for trip in range(len(likelihood)):
                mixed = 0.0
                for k in range(size):
                    mixed += eta[k] * likelihood[trip, k]
                ratio += 2 * np.log(mixed / likelihood[trip, 0])
            return ratio
    return np.nan


@inlined
def _derivatives(
    likelihood: FloatArray,
    pseudo_trips: FloatArray,
    eta: FloatArray,
    gradient: FloatArray,
    information: FloatArray,
) -> None:
    size = len(eta)
    for k in range(size):
        gradient[k] = pseudo_trips[k] / eta[k] if pseudo_trips[k] else 0.0
        for m in range(size):
            information[k, m] = gradient[k] / eta[k] if m == k and pseudo_trips[k] else 0.0
    for trip in range(len(likelihood)):
        mixed = 0.0
        for k in range(size):
            mixed += eta[k] * likelihood[trip, k]
        inverse = 1 / mixed
        for k in range(size):
            score = likelihood[trip, k] * inverse
            gradient[k] += score
            for m in range(k + 1):
                information[k, m] += score * likelihood[trip, m] * inverse
    for k in range(size):
        for m in range(k):
            information[m, k] = information[k, m]


@inlined
def _newton_step(
    gradient: FloatArray, information: FloatArray, eta: FloatArray, step: FloatArray
) -> float:
    """Maximise the quadratic model on the simplex, moving weight between two counts at a time.

    Returns the step's squared length in standard errors. `gradient` is used up.
    """
    size = len(eta)
    for k in range(size):
        step[k] = 0.0
    for _ in range(MOST_ITERATIONS):
        largest = 0.0
        for k in range(size):
            for m in range(k):
                curvature = information[k, k] + information[m, m] - 2 * information[k, m]
                move = (gradient[k] - gradient[m]) / (curvature + NEGLIGIBLE**2)
                move = min(max(move, -eta[k] - step[k]), eta[m] + step[m])
                step[k], step[m], largest = step[k] + move, step[m] - move, max(largest, abs(move))
                for j in range(size):
                    gradient[j] -= move * (information[j, k] - information[j, m])
        if largest < NEGLIGIBLE**2:
            break
    gain = 0.0
    for k in range(size):
        for m in range(size):
            gain += step[k] * information[k, m] * step[m]
    return max(gain, 0.0)
