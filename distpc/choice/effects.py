"""Random effects of lines, interchanges and passages: their prior, and learning how widely each
kind spreads (docs/method.md, Effects)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from distpc.choice.likelihood import Likelihood
from distpc.choice.parameters import Specification
from distpc.core.arrays import FloatArray, IntArray
from distpc.network.effects import KINDS

_CLEAR_GAIN = 8.0  # in log-likelihood: about p = 0.001, were all three sds free of any bound
# On millions of trips, the small errors of learnt walks are significant too, at about half of this.
_LEAST_SIZE = 0.1
_LOG_SD_LIMITS = np.log([1e-3, 20])


class Effects(NamedTuple):
    values: FloatArray
    kind: IntArray  # of each
    sd: FloatArray  # by kind
    gain: float  # in log-likelihood over having none, once they are integrated out

    @property
    def are_clear(self) -> bool:
        """Whether they are beyond chance, and some kind is large enough to matter."""
        counts = np.maximum(np.bincount(self.kind), 1)
        sizes = np.sqrt(np.bincount(self.kind, self.values**2) / counts)
        return bool(self.gain > _CLEAR_GAIN and sizes.max() >= _LEAST_SIZE)

    @property
    def precision(self) -> FloatArray:
        return np.asarray(self.sd[self.kind] ** -2.0)


@dataclass(frozen=True)
class Penalised:
    """A likelihood times a normal prior, whose constant is left out."""

    likelihood: Likelihood
    precision: FloatArray  # for each entry of a point

    @property
    def cards(self) -> int:
        return self.likelihood.cards

    def evaluate(self, model: Specification, points: FloatArray) -> FloatArray:
        pull = points * self.precision
        penalty = np.column_stack([np.sum(points * pull, axis=1) / 2, pull])
        return np.asarray(self.likelihood.evaluate(model, points) - penalty)


class Profile(NamedTuple):
    """The information about a point, split into that about the parameters and the rest."""

    basis: FloatArray  # a step in each free parameter, with the effects following to their best
    root: FloatArray  # times its transpose: the covariance of the effects, given the parameters

    @classmethod
    def of(cls, information: FloatArray, basis: FloatArray) -> "Profile":
        """`information` includes the prior's. `basis` has a row for each parameter."""
        size = len(basis)
        root = np.linalg.inv(np.linalg.cholesky(information[size:, size:])).T
        following = -root @ (root.T @ information[size:, :size] @ basis)
        return cls(np.vstack([basis, following]), np.pad(root, ((size, 0), (0, 0))))


def learn_effects(
    point: FloatArray,
    gradient: FloatArray,
    information: FloatArray,
    basis: FloatArray,
    kind: IntArray,
) -> Effects:
    """The likeliest sds, and the effects under them, if the log-likelihood is the quadratic that
    has this gradient and information at the point. The free parameters, whose steps `basis`
    holds, are integrated out with the effects, as in restricted maximum likelihood."""
    size = len(basis)
    across = information[size:, :size] @ basis
    inverse = np.linalg.pinv(basis.T @ information[:size, :size] @ basis, 1e-12, hermitian=True)
    own = information[size:, size:] - across @ inverse @ across.T
    at_zero = gradient[size:] - across @ inverse @ (gradient[:size] @ basis) + own @ point[size:]

    def posterior(log_sd: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The gain, and each effect's mean and variance in units of its sd."""
        sd = np.exp(log_sd)[kind]
        precision = np.eye(len(kind)) + own * np.outer(sd, sd)
        covariance = np.linalg.inv(precision)
        mean = covariance @ (sd * at_zero)
        gain = (sd * at_zero @ mean - np.linalg.slogdet(precision)[1]) / 2
        return float(gain), mean, np.diag(covariance)

    def objective(log_sd: FloatArray) -> tuple[float, FloatArray]:
        # Each sd has a gamma prior of shape 2 and mode 1. That keeps it from sticking at 0, and
        # makes it a little larger where it rests on only a few effects.
        (gain, mean, variance), sd = posterior(log_sd), np.exp(log_sd)
        derivative = np.bincount(kind, mean**2 + variance - 1, len(KINDS))
        return -gain - float(np.sum(log_sd - sd)), -derivative - (1 - sd)

    log_sd = optimize.minimize(
        objective,
        np.full(len(KINDS), -1.0),
        jac=True,
        method="L-BFGS-B",
        bounds=[_LOG_SD_LIMITS] * len(KINDS),
        options={"ftol": 0, "gtol": 1e-3},
    ).x
    gain, mean, _ = posterior(log_sd)
    return Effects(mean * np.exp(log_sd)[kind], kind, np.exp(log_sd), gain)


def look_for_effects(
    likelihood: Likelihood,
    model: Specification,
    values: FloatArray,
    basis: FloatArray,
    kind: IntArray,
) -> Effects:
    """What a fit without effects leaves for them to explain: a score test."""
    point = np.append(values, np.zeros(len(kind)))
    gradient = likelihood.evaluate(model, point[None])[0, 1:]
    return learn_effects(point, gradient, likelihood.information(model, point), basis, kind)
