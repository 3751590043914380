"""Intervals of a forecast, by the delta method (docs/forecasts.md).

The forecast is repeated along each axis of the parameters' covariance, with the effects moving to
their conditional means. Effects are too many for an axis each, so their remaining, conditional
variance is carried through the logit's derivatives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from distpc.choice.inference import Z_95
from distpc.choice.parameters import Specification
from distpc.core.arrays import IN_CACHE, FloatArray, group_sums, owners
from distpc.network.paths import Network

STEP = 1e-3  # standard errors between the estimate and each other point


class RelativeVariance(NamedTuple):
    """The variance that the effects add to each total of trips, divided by its square."""

    paths: FloatArray
    links: FloatArray
    transfers: FloatArray  # by station


def margin(at_points: Sequence[FloatArray] | FloatArray, variance: FloatArray) -> FloatArray:
    """Half the 95% interval, from the values at each point and a variance that they leave out."""
    squares = sum(((other - at_points[0]) / STEP) ** 2 for other in at_points)
    return np.asarray(Z_95 * np.sqrt(squares + variance))


def parameter_errors(at_points: FloatArray) -> pd.Series:
    """Independent parts of a figure's error, one for each axis."""
    parts = (at_points[1:] - at_points[0]) / STEP
    return pd.Series(parts, [f"axis {number + 1}" for number in range(len(parts))], float)


def with_interval(total: float, errors: pd.Series) -> dict[str, float]:
    half = Z_95 * float(np.linalg.norm(errors))
    return {"total": total, "lower_95": total - half, "upper_95": total + half}


def points_around(
    model: Specification, point: FloatArray, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The estimate, then a point a small step from it along each axis; and the covariance of the
    effects that those axes leave out. A point is the parameters, followed by any effects."""
    size, covariance = len(model.names), np.nan_to_num(covariance)
    tastes = np.setdiff1d(np.arange(size), model.places.theta)  # each card keeps its classes
    variances, axes = np.linalg.eigh(covariance[np.ix_(tastes, tastes)])
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])  # on any machine
    spread = variances > 1e-14 * variances.max()
    steps = (covariance[:, tastes] @ axes[:, spread] / variances[spread] ** 0.5).T
    left = covariance[size:, size:] - steps[:, size:].T @ steps[:, size:]
    return np.vstack([point, point + STEP * steps]), left


def variance_from_effects(
    network: Network, weights: sparse.csr_array, trips: FloatArray, covariance: FloatArray
) -> RelativeVariance:
    """`trips` is by class and path. A class's riders between two stations are taken to share one
    logit, which makes them a little more responsive than they are."""
    pair, legs = owners(network.pair_starts), network.legs
    of_pair = sparse.csr_array((np.ones(len(pair)), np.arange(len(pair)), network.pair_starts))
    by_path = sparse.csr_array(weights.shape)
    for own in trips:
        share = own / np.maximum(group_sums(own, network.pair_starts), 1e-300)[pair]
        mean = of_pair @ sparse.diags_array(share) @ weights
        by_path += sparse.diags_array(own) @ (weights - mean[pair])
    step_path, is_change = owners(network.step_starts), np.ones(len(network.step_leg))
    is_change[network.step_starts[:-1]] = 0
    shape, steps = (len(legs), len(pair)), (network.step_leg, step_path)
    riding = sparse.csr_array((np.ones(len(step_path)), steps), shape)
    routes = np.ones(len(legs.route)), legs.route, legs.route_starts
    links = sparse.csc_array(routes, (len(network.links), len(legs))) @ riding
    changes = is_change, (legs.board[network.step_leg], step_path)
    transfers = sparse.csr_array(changes, (len(network.stations), len(pair)))

    def relative(gradient: sparse.csr_array, total: FloatArray) -> FloatArray:
        blocks = (gradient[row : row + IN_CACHE] for row in range(0, len(total), IN_CACHE))
        variance = np.concatenate([(block * (block @ covariance)).sum(axis=1) for block in blocks])
        return np.asarray(np.maximum(variance, 0) / np.maximum(total, 1e-100) ** 2)

    total = trips.sum(axis=0)
    sums = (relative((table @ by_path).tocsr(), table @ total) for table in (links, transfers))
    return RelativeVariance(relative(by_path, total), *sums)
