"""The one covariance behind every interval (docs/method.md, Intervals).

Sampling errors shrink to nothing on a month of trips, and the other errors do not.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from distpc.choice.effects import Profile
from distpc.choice.fit import Fit
from distpc.choice.inference import Z_95
from distpc.choice.parameters import Specification
from distpc.core.arrays import FloatArray
from distpc.core.text import term_of

# The sd of the bias that remains in each kind of coefficient, as a share of its value. Each is a
# little over what `python -m validation allowance` finds, in cities where coverage is not tested.
_ALLOWANCE = {"in_vehicle": 0.015, "denied_wait": 0.05, "sigma": 0.05, "membership": 0.13}
_OTHER_ALLOWANCE = 0.035
# Riders go by the usual denied boarding, which one day shows so noisily that `denied_wait` shrinks.
_FROM_ONE_DAY = 0.2
# An sd in their own units, for the coefficients that are biased even where they are 0.
_LEAST_ALLOWANCE = {"log_path_size": 0.1, "sigma": 0.03, "crowding": 0.01}
# Trains that were found from the taps are partly wrong where they come every two minutes or so.
# That makes coefficients a little large, and sigma more so: see `python -m validation line_maps`.
_FROM_FOUND_TRAINS, _SIGMA_FROM_FOUND_TRAINS = 0.04, 0.08
_NONE_LEFT = 1e-6  # a share of the information


class Errors(NamedTuple):
    """Covariances of a fit's point: its parameters, and then any effects."""

    total: FloatArray
    of_change: FloatArray | None  # of the parameters: what two runs on one network do not share
    variances: dict[str, FloatArray]  # of the parameters: what each source adds to the total
    calibration: Sequence[Mapping[str, float]] = ()  # see `all_errors`


class WithoutParts(NamedTuple):
    """For each part of the network, sums over the trips that start elsewhere."""

    trips: FloatArray  # those that start in the part itself
    gradient: FloatArray
    information: FloatArray


def sampling_errors(fit: Fit) -> Errors:
    """From the Hessian alone, as for a table of choices, which has no network and no journeys."""
    return Errors(fit.joint.inverse, None, {})


def all_errors(
    model: Specification,
    fit: Fit,
    basis: FloatArray,
    parts: WithoutParts,
    calibration: Sequence[Mapping[str, float]],
    days: int,
    *,
    has_found_trains: bool,
) -> Errors:
    """`calibration` has how far the estimates move with each half of the cards' journey model.
    `days` are those from which denied boarding was measured."""
    size = len(model.names)
    moves = np.reshape([_by_name(model, half) for half in calibration], (-1, size))
    moves *= np.isfinite(np.diag(fit.covariance))
    allowance = _allowance(model, fit.values, days, has_found_trains=has_found_trains)
    added = {
        "network": _jackknife_excess(fit, basis, parts),
        "calibration": moves.T @ moves / max(len(moves), 1),
        "bias": np.diag((allowance * model.free) ** 2),
    }
    # Near a sigma of 0 every card's score for it vanishes, and so would its sandwich error.
    is_sigma = np.isin(np.arange(size), model.places.sigma)
    lacking = np.diag(is_sigma * np.diag(fit.joint.inverse - fit.joint.sandwich)[:size].clip(0))
    total = fit.joint.sandwich + np.pad(lacking + sum(added.values()), (0, len(fit.point) - size))
    sources = {"sampling": fit.robust_covariance + lacking} | added
    return Errors(
        total,
        fit.joint.by_card[:size, :size] + lacking + added["calibration"],
        {name: np.diag(covariance) for name, covariance in sources.items()},
        calibration,
    )


def _allowance(
    model: Specification, values: FloatArray, days: int, *, has_found_trains: bool
) -> FloatArray:
    kinds = [kind_of(name) for name in model.names]
    share = np.array([_ALLOWANCE.get(kind, _OTHER_ALLOWANCE) for kind in kinds])
    share = np.hypot(share, np.equal(kinds, "denied_wait") * _FROM_ONE_DAY / days)
    found = np.where(np.equal(kinds, "sigma"), _SIGMA_FROM_FOUND_TRAINS, _FROM_FOUND_TRAINS)
    share = np.hypot(share, has_found_trains * found)
    return np.asarray(np.hypot(share * values, [_LEAST_ALLOWANCE.get(kind, 0) for kind in kinds]))


def kind_of(parameter: str) -> str:
    """`transfers` for `transfers[2]`, and `membership` for `membership.age[1]`."""
    return "membership" if parameter.startswith("membership.") else term_of(parameter)


def _by_name(model: Specification, moves: Mapping[str, float]) -> FloatArray:
    """The moves may be of a model with other classes. Then a term takes the mean of its own."""

    def move(name: str) -> float:
        term = term_of(name)
        alike = [value for other, value in moves.items() if term_of(other) == term]
        return moves.get(name, float(np.mean(alike or 0)))

    return np.array([move(name) for name in model.names])


def _jackknife_excess(fit: Fit, basis: FloatArray, parts: WithoutParts) -> FloatArray:
    """By how much the estimates differ across the network, beyond what the sandwich expects."""
    size, share = len(fit.values), parts.trips / parts.trips.sum()
    freedom = 1 / np.sum(share**2) - 1  # the number of parts less one, were they equal
    if freedom < 1 or not basis.size:
        return np.zeros((size, size))
    moves = np.array(
        [_move_without(part, fit, basis, parts) for part in np.flatnonzero(share).tolist()]
    )
    spread = moves.T @ moves
    variance = np.diag(spread)
    excess = np.maximum(variance - np.diag(fit.joint.sandwich)[:size], 0)
    factor = special.stdtrit(freedom, 0.975) / Z_95 * np.sqrt(excess / np.maximum(variance, 1e-300))
    return np.asarray(spread * np.outer(factor, factor))


def _move_without(part: int, fit: Fit, basis: FloatArray, parts: WithoutParts) -> FloatArray:
    """Newton's step from the optimum once a part is left out, scaled so that the squares of all
    parts' steps add up to the variance, however unequal they are (Bell and McCaffrey's CR2)."""
    prior = fit.joint.precision
    whole, rest = fit.joint.information + np.diag(prior), parts.information[part] + np.diag(prior)
    steps, own_steps = Profile.of(whole, basis).basis, Profile.of(rest, basis).basis
    sizes, axes = np.linalg.eigh(steps.T @ whole @ steps)
    is_firm = sizes > 1e-12 * sizes.max()
    sizes, axes = sizes[is_firm], axes[:, is_firm]
    own_steps = own_steps @ axes
    left, turn = linalg.eigh(own_steps.T @ rest @ own_steps, np.diag(sizes))
    scale = np.where(left > _NONE_LEFT, np.maximum(left, _NONE_LEFT) ** -0.5, 0)
    gradient = (parts.gradient[part] - prior * fit.point - fit.gradient) @ own_steps
    scaled = axes @ (sizes * (turn @ (scale * (gradient @ turn))))
    return np.asarray(fit.joint.inverse[: len(basis), : len(basis)] @ (scaled @ linalg.pinv(basis)))
