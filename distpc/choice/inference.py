"""Curvature at the optimum, and the errors and tests that follow from it (docs/method.md,
Estimation)."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special

from distpc.choice.likelihood import Objective
from distpc.choice.parameters import Specification
from distpc.core.arrays import BoolArray, FloatArray

Z_95 = 1.959963984540054
_GRADIENT_STEP, _STENCIL_STEP = 1e-4, 1e-2
_ONE_SIDED_STEP, _FIRM = 3e-7, 2e-4
# A direction is flat if its error is a hundred units of utility, or if its curvature is lost
# in the differences that gave the Hessian.
_FLAT, _FLAT_RELATIVE = 1e-4, 1e-7
_INVOLVED = 0.02  # a parameter's share in a flat direction


@dataclass(frozen=True)
class Curvature:
    """Covariances hold only for the parameters that are neither fixed nor `unidentified`."""

    covariance: FloatArray
    eigenvalues: FloatArray  # of the information, in the scaled basis, ascending
    unidentified: BoolArray
    uphill: FloatArray | None  # a direction in which the log-likelihood curves upwards

    def sandwich(self, score_products: FloatArray) -> FloatArray:
        """The robust covariance."""
        return np.asarray(self.covariance @ score_products @ self.covariance)


def gradient_hessian(
    likelihood: Objective, model: Specification, values: FloatArray, basis: FloatArray
) -> FloatArray:
    """The Hessian in a basis, by central differences of the analytic gradient."""
    steps = _GRADIENT_STEP * basis.T
    sums = likelihood.evaluate(model, np.vstack([values + steps, values - steps]))
    ahead, behind = np.split(sums[:, 1:] @ basis, 2)
    hessian = (ahead - behind) / (2 * _GRADIENT_STEP)
    return np.asarray((hessian + hessian.T) / 2)


def one_sided_hessian(
    likelihood: Objective,
    model: Specification,
    values: FloatArray,
    gradient: FloatArray,
    basis: FloatArray,
) -> FloatArray | None:
    """Half the work of `gradient_hessian`, and good to about six digits. That is too few to tell a
    flat direction, so there is none unless every direction is firm."""
    sums = likelihood.evaluate(model, values + _ONE_SIDED_STEP * basis.T)
    hessian = (sums[:, 1:] - gradient) @ basis / _ONE_SIDED_STEP
    hessian = (hessian + hessian.T) / 2
    least, most = np.linalg.eigvalsh(-hessian)[[0, -1]]
    return np.asarray(hessian) if least > _FIRM * most else None


def fornberg_hessian(
    likelihood: Objective, model: Specification, values: FloatArray, basis: FloatArray
) -> FloatArray:
    """The Hessian in a basis, by Fornberg's fourth-order stencil on the log-likelihood."""
    size, steps = basis.shape[1], _STENCIL_STEP * basis.T
    pairs = list(itertools.combinations(range(size), 2))
    lines = [*steps, *(steps[i] + sign * steps[j] for i, j in pairs for sign in (1, -1))]
    points = [values + reach * line for line in lines for reach in (-2, -1, 1, 2)]
    log_likelihoods = likelihood.evaluate(model, np.array([values, *points]))[:, 0]
    curvatures = (
        (log_likelihoods[1:] - log_likelihoods[0]).reshape(-1, 4)
        @ [-1, 16, 16, -1]
        / (12 * _STENCIL_STEP**2)
    )
    hessian = np.diag(curvatures[:size])
    for (i, j), (along, across) in zip(pairs, curvatures[size:].reshape(-1, 2), strict=True):
        hessian[i, j] = hessian[j, i] = (along - across) / 4
    return hessian


def curvature(hessian: FloatArray, basis: FloatArray, units: FloatArray) -> Curvature:
    """Invert the information in the directions that the data pins down, and name the rest."""
    eigenvalues, directions = np.linalg.eigh(-hessian)
    floor = max(_FLAT, _FLAT_RELATIVE * np.abs(eigenvalues).max(initial=0))
    steps, firm = basis @ directions, eigenvalues > floor
    loose = steps[: len(units), ~firm] / units[:, None]
    return Curvature(
        covariance=steps[:, firm] / eigenvalues[firm] @ steps[:, firm].T,
        eigenvalues=eigenvalues,
        unidentified=np.linalg.norm(loose, axis=1) > _INVOLVED,
        uphill=steps[:, 0] if eigenvalues.min(initial=0) < -10 * floor else None,
    )


def two_sided_p(t_value: FloatArray) -> FloatArray:
    return np.asarray(2 * special.ndtr(-np.abs(t_value)))


def likelihood_ratio(log_likelihood: float, restricted: float, df: int) -> dict[str, float | None]:
    chi2 = 2 * (log_likelihood - restricted)
    p_value = float(special.chdtrc(df, max(chi2, 0))) if df > 0 else None
    return {"log_likelihood": restricted, "chi2": chi2, "df": df, "p_value": p_value}


def information_criteria(
    log_likelihood: float, parameters: int, passengers: int
) -> dict[str, float]:
    return {
        "aic": 2 * parameters - 2 * log_likelihood,
        "bic": parameters * float(np.log(passengers)) - 2 * log_likelihood,
    }


def ratio_error(values: FloatArray, covariance: FloatArray, top: int, bottom: int) -> float:
    """The standard error of one parameter over another, by the delta method."""
    derivative = np.array([1, -values[top] / values[bottom]]) / values[bottom]
    variance = derivative @ covariance[np.ix_([top, bottom], [top, bottom])] @ derivative
    return float(np.sqrt(np.maximum(variance, 0)))
