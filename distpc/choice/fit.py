"""Fitting one model: take the best optima of a multistart, finish them on all the data, and check
that the winner is a maximum (docs/method.md, Estimation)."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distpc.choice import inference
from distpc.choice.bfgs import Optimum, maximise, whitened
from distpc.choice.effects import Effects, Penalised, Profile, learn_effects
from distpc.choice.likelihood import Likelihood
from distpc.choice.parameters import Specification
from distpc.choice.scales import Scales
from distpc.choice.starts import SAME_OPTIMUM, distinct_optima
from distpc.config import Estimation
from distpc.core.arrays import Array, FloatArray
from distpc.core.errors import Notice
from distpc.core.text import listing

MOST_NODES = 256
CONVERGED_WITHIN = 0.01  # standard errors from the optimum, by Newton's step
_TOLERANCE = 1e-3  # standard errors
_TOLERANCE_A_CARD = 5e-6  # on a small sample, the Hessian changes within a standard error
_FINALISTS, _FINALIST_MARGIN = 3, 5.0
_ESCAPES = 3
_SAME_SD, _MOST_ROUNDS = 0.005, 20  # of learning the effects' sds; the first is a share
MANY_CARDS = 100_000  # with fewer, a Hessian takes no time worth saving
_EMPTY_SHARE, _DUPLICATE_WITHIN = 1e-3, 0.02


class Joint(NamedTuple):
    """Matrices over a fit's point: its parameters, and then any effects."""

    inverse: FloatArray  # of minus the Hessian, with the prior
    by_card: FloatArray  # the covariance that comes from which cards are in the data
    sandwich: FloatArray  # that, and the doubt about the effects
    information: FloatArray  # see `Likelihood.information`
    precision: FloatArray  # the prior's: a diagonal


@dataclass(frozen=True)
class Fit:
    classes: int
    nodes: int
    values: FloatArray
    log_likelihood: float  # with any effects integrated out
    gradient: FloatArray  # by the point
    covariance: FloatArray  # NaN for fixed and unidentified parameters
    robust_covariance: FloatArray
    eigenvalues: FloatArray
    distance: float  # of the optimum, in standard errors
    converged: bool
    class_shares: FloatArray
    trace: list[float]
    evaluations: int
    starts: int
    starts_at_best: int
    notices: list[Notice]
    joint: Joint
    effects: Effects | None

    @property
    def point(self) -> FloatArray:
        return np.append(self.values, self.effects.values if self.effects else [])

    @property
    def has_spare_classes(self) -> bool:
        return any(notice.code in ("empty_class", "duplicate_classes") for notice in self.notices)


@dataclass
class Fitter:
    likelihood: Likelihood
    scales: Scales
    options: Estimation
    on_step: Callable[[int, Array], None] | None = None  # told the finalist and its values
    resumed: Mapping[str, FloatArray] = field(default_factory=dict)  # checkpoints, by finalist
    effects: Effects | None = None  # where they start; their sds are learnt anew
    held: FloatArray | None = None  # by parameter, a prior's precision
    evaluations: int = 0
    _informed: tuple[object, FloatArray] | None = None  # the last `_information`, and where

    def finish(self, model: Specification, multistart: list[Optimum], *, on_sample: bool) -> Fit:
        """Take the best optima of the multistart, its finalists, to the optimum on all the data."""
        finalists = distinct_optima(multistart, _FINALIST_MARGIN if on_sample else 0)[:_FINALISTS]
        # On all the data, the multistart's iterations count towards the limit.
        spent = [] if on_sample else finalists[0].trace
        effects = self.effects.values if self.effects else np.zeros(0)
        optima = [
            self._maximise(
                model,
                self.resumed.get(str(number), np.append(finalist.values, effects)),
                spent,
                number,
            )
            for number, finalist in enumerate(finalists)
        ]
        winner = int(np.argmax([c.log_likelihood for c in optima]))
        reached = (
            np.array([c.log_likelihood for c in multistart]) - finalists[winner].log_likelihood
        )
        fit = self._polish(model, optima[winner], winner)
        return replace(
            fit,
            evaluations=self.evaluations + sum(c.evaluations for c in multistart),
            starts=len(multistart),
            starts_at_best=int(np.sum(np.abs(reached) <= SAME_OPTIMUM)),
        )

    def _penalised(self, model: Specification) -> Penalised:
        precision = self.effects.precision if self.effects else np.zeros(0)
        return Penalised(self.likelihood, np.append(self._held(model), precision))

    def _held(self, model: Specification) -> FloatArray:
        return np.zeros(len(model.names)) if self.held is None else self.held

    def _information(self, model: Specification, point: FloatArray) -> FloatArray:
        where = model, point.tobytes()
        if not self._informed or self._informed[0] != where:
            self._informed = where, self.likelihood.information(model, point)
        return self._informed[1]

    def _maximise(
        self, model: Specification, start: FloatArray, trace: list[float], finalist: int
    ) -> Optimum:
        penalised, cards = self._penalised(model), self.likelihood.cards
        basis, left = self.scales.basis(model), self.options.max_iterations - len(trace)
        if basis.size or self.effects:
            information = self._information(model, start) + np.diag(penalised.precision)
            steps, root = Profile.of(information, basis)
            basis = np.hstack([whitened(steps, information, cards), root * cards**0.5])
        on_step = partial(self.on_step, finalist) if self.on_step else None
        tolerance = min(_TOLERANCE, _TOLERANCE_A_CARD * cards**0.5)
        result = maximise(penalised, model, start, basis, tolerance, max(left, 0), on_step)
        self.evaluations += result.evaluations
        return result._replace(trace=trace + result.trace)

    def _evaluate(self, model: Specification, point: FloatArray) -> tuple[float, FloatArray]:
        self.evaluations += 1
        sums = self._penalised(model).evaluate(model, point[None])[0]
        return float(sums[0]), sums[1:]

    def _with_learnt_sds(
        self, model: Specification, best: Optimum, finalist: int
    ) -> tuple[Optimum, bool]:
        """Learn the effects' sds and maximise under them, in turn. Also says whether the sds
        converged."""
        damping, last = 1.0, np.zeros(1)
        for _ in range(_MOST_ROUNDS):
            best = best._replace(values=(point := _canonical(model, best.values)))
            if not self.effects:
                return best, True
            self.evaluations += 1
            gradient = self.likelihood.evaluate(model, point[None])[0, 1:]
            information, basis = self._information(model, point), self.scales.basis(model)
            held = np.pad(self._held(model), (0, len(self.effects.kind)))
            gradient, information = gradient - held * point, information + np.diag(held)
            learnt = learn_effects(point, gradient, information, basis, self.effects.kind)
            if np.allclose(learnt.sd, self.effects.sd, _SAME_SD, 0):
                self.effects = self.effects._replace(gain=learnt.gain)
                return best, True
            # Where the taps say little, the quadratic is a poor guide, and the sds can swing to
            # and fro for ever.
            move = np.log(learnt.sd / self.effects.sd)
            if np.sum(move * last) < -0.5 * np.sum(last * last):
                damping /= 2
            self.effects, last = learnt._replace(sd=self.effects.sd * np.exp(damping * move)), move
            best = self._maximise(model, point, best.trace, finalist)
        return best, False

    def _curvature(
        self, model: Specification, point: FloatArray, gradient: FloatArray
    ) -> inference.Curvature:
        """Differences for each of hundreds of effects would take too long. So they are taken for
        each parameter with the effects following it, which is all that its error depends on."""
        penalised = self._penalised(model)
        information = self._information(model, point) + np.diag(penalised.precision)
        basis, root = Profile.of(information, self.scales.basis(model))
        size, by_gradient = basis.shape[1], self.options.hessian == "gradient"
        hessian: FloatArray | None = None if size else np.zeros((0, 0))
        if size and by_gradient and self.likelihood.cards >= MANY_CARDS and not self.effects:
            hessian = inference.one_sided_hessian(penalised, model, point, gradient, basis)
            self.evaluations += size
        if hessian is None:
            rule = inference.gradient_hessian if by_gradient else inference.fornberg_hessian
            hessian = rule(penalised, model, point, basis)
            self.evaluations += 2 * size if by_gradient else 4 * size**2 + 1
        found = inference.curvature(hessian, basis, self.scales.units(model))
        return replace(found, covariance=found.covariance + root @ root.T)

    def _polish(self, model: Specification, best: Optimum, finalist: int) -> Fit:
        """Resume from a saddle point, and with more quadrature nodes while that would matter."""
        escapes, notices = 0, []
        while True:
            best, sds_converged = self._with_learnt_sds(model, best, finalist)
            point = best.values
            log_likelihood, gradient = self._evaluate(model, point)
            curvature = self._curvature(model, point, gradient)
            distance = float(np.sqrt(gradient @ curvature.covariance @ gradient))
            if len(best.trace) >= self.options.max_iterations:
                break
            if (curvature.uphill is not None or distance > CONVERGED_WITHIN) and escapes < _ESCAPES:
                escapes += 1
                if curvature.uphill is not None:
                    point = (
                        point + 0.5 * np.copysign(1, gradient @ curvature.uphill) * curvature.uphill
                    )
            elif not self._needs_more_nodes(model, point, log_likelihood, gradient, curvature):
                break
            elif model.nodes < MOST_NODES:
                model = replace(model, nodes=2 * model.nodes)
            else:
                message = f"More than {MOST_NODES} nodes would still move the estimates."
                notices.append(Notice("nodes_capped", f"{message} Set model.panel.nodes higher."))
                break
            best = self._maximise(model, point, best.trace, finalist)

        information, size = self._information(model, point), len(model.names)
        converged = sds_converged and curvature.uphill is None and distance <= CONVERGED_WITHIN
        if converged and distance:  # Newton's step leaves no trace of where BFGS happened to stop
            point = _canonical(model, point + curvature.covariance @ gradient)
            log_likelihood, gradient = self._evaluate(model, point)
            distance = float(np.sqrt(gradient @ curvature.covariance @ gradient))
        known = model.free & ~curvature.unidentified & (self._held(model) == 0)
        blank = np.where(np.outer(known, known), 0, np.nan)
        shares = self.likelihood.class_sizes(model, point) / self.likelihood.cards
        notices += _diagnose(
            model, curvature, converged, self.options.max_iterations, len(best.trace)
        )
        notices += _spare_classes(model, point[:size] / self.scales.units(model), shares)
        precision = self._penalised(model).precision
        by_card = curvature.sandwich(self.likelihood.score_products(model, point))
        sandwich = by_card + curvature.sandwich(np.diag(precision))
        log_likelihood += float(precision[:size] @ point[:size] ** 2) / 2  # of the data alone
        # Laplace's approximation to the integral over the effects.
        narrowing = np.eye(len(point) - size) + information[size:, size:] / precision[size:]
        return Fit(
            classes=model.classes,
            nodes=model.nodes,
            values=point[:size],
            log_likelihood=log_likelihood - float(np.linalg.slogdet(narrowing)[1]) / 2,
            gradient=gradient,
            covariance=curvature.covariance[:size, :size] + blank,
            robust_covariance=sandwich[:size, :size] + blank,
            eigenvalues=curvature.eigenvalues,
            distance=distance,
            converged=converged,
            class_shares=shares,
            trace=best.trace,
            evaluations=self.evaluations,
            starts=1,
            starts_at_best=1,
            notices=notices,
            joint=Joint(curvature.covariance, by_card, sandwich, information, precision),
            effects=self.effects and self.effects._replace(values=point[size:]),
        )

    def _needs_more_nodes(
        self,
        model: Specification,
        point: FloatArray,
        log_likelihood: float,
        gradient: FloatArray,
        curvature: inference.Curvature,
    ) -> bool:
        panel = model.panel
        if panel is None or panel.nodes is not None or panel.rule == "midpoint":
            return False
        finer, finer_gradient = self._evaluate(replace(model, nodes=2 * model.nodes), point)
        if not model.free.any():  # no estimate can move; the log-likelihood is the result
            return abs(finer - log_likelihood) > 0.01
        move = np.abs(curvature.covariance @ (finer_gradient - gradient))
        allowed = np.maximum(0.1 * np.sqrt(np.diag(curvature.covariance)), 0.002 * np.abs(point))
        return bool((move > allowed)[: len(model.names)][~curvature.unidentified].any())


def _canonical(model: Specification, point: FloatArray) -> FloatArray:
    values, effects = np.split(point, [len(model.names)])
    return np.append(model.canonical(values), effects)


def _diagnose(
    model: Specification,
    curvature: inference.Curvature,
    converged: bool,
    limit: int,
    iterations: int,
) -> list[Notice]:
    notices = []
    if not converged:
        remedy = (
            f"It stopped at estimation.max_iterations ({limit}); raise that."
            if iterations >= limit
            else "Try more estimation.starts, or a simpler model."
        )
        notices.append(Notice("not_converged", f"The fit did not reach a maximum. {remedy}"))
    if curvature.unidentified.any():
        names = listing(np.array(model.names)[curvature.unidentified], 20)
        shape = "singular" if curvature.uphill is None else "indefinite"
        message = (
            f"The data does not pin down {names}: the Hessian is {shape} there, so they have no "
            "errors and their values mean nothing. An attribute may be the same on every path, or "
            "a combination of others. Drop one, or set it under model.fixed."
        )
        notices.append(Notice("not_identified", message))
    return notices


def _spare_classes(model: Specification, scaled: FloatArray, shares: FloatArray) -> list[Notice]:
    beta, sigma, _ = model.spread(scaled)
    tastes = np.column_stack([beta, sigma])
    remedy = f"Use fewer than {model.classes} model.classes."
    empty = [
        Notice("empty_class", f"Class {k + 1} holds {shares[k]:.3%} of the passengers. {remedy}")
        for k in np.flatnonzero(shares < _EMPTY_SHARE)
    ]
    return empty + [
        Notice("duplicate_classes", f"Classes {k + 1} and {m + 1} choose alike. {remedy}")
        for k, m in itertools.combinations(range(model.classes), 2)
        if np.abs(tastes[k] - tastes[m]).max() < _DUPLICATE_WITHIN
    ]
