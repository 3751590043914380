"""Maximising the likelihood of the tap-outs by the walks' parameters, with their priors.

Walks, offsets and clocks can stand in for each other, so the likelihood has long ridges. Steps that
know its curvature follow those in a few passes over the trips.
"""

from collections.abc import Collection
from functools import partial, reduce
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from distpc.calibration.samples import Fold, Sample
from distpc.calibration.thresholds import MOST_ITERATIONS, SELDOM
from distpc.calibration.walks.parameters import RANGES, Group, PriorSds, free_parameters
from distpc.calibration.walks.scores import Scores, sum_scores
from distpc.core.arrays import Array, FloatArray, IntArray
from distpc.journey.model import JourneyModel


class WalkFit(NamedTuple):
    model: JourneyModel
    sds: PriorSds
    objective: float  # the log-likelihood, less the priors' penalty
    at_limit: list[str]  # the parameters that ended on a bound


class _Point(NamedTuple):
    values: FloatArray
    objective: float
    gradient: FloatArray
    information: sparse.csr_array  # its upper triangle


def fit_walks(
    model: JourneyModel,
    sds: PriorSds,
    sample: Sample,
    fold: Fold,
    *,
    by_station: bool = True,
    learn_sds: Collection[str] = (),
) -> WalkFit:
    """A trust region method. It stops if a step promises well under calibration's least gain.
    `learn_sds` names the sds to fit too, which needs a model that is near its maximum."""
    problem, radius = _Problem(model, sds, sample, by_station=by_station), 1.0
    if not problem.groups:
        return WalkFit(model, sds, 0.0, [])
    trips = max(sample.drawn.trips * (fold.end - fold.start), 1)
    enough = trips * sample.drawn.source.work.config.calibration.least_gain / 4

    def evaluate(values: FloatArray) -> _Point:
        return problem.with_prior(values, problem.scores(values, fold))

    scores = problem.scores(start := problem.start, fold)
    if learn_sds:
        problem.sds = problem.likelier_sds(problem.with_prior(start, scores), learn_sds)
    here = problem.with_prior(start, scores)
    for _ in range(MOST_ITERATIONS):
        step = problem.step(here, radius)
        if (promised := here.gradient @ step / 2) < enough:
            break
        there = evaluate(problem.moved(here.values, step))
        if there.objective - here.objective > promised / 2:
            radius = min(2 * radius, 1)
        else:
            radius = np.abs(step / problem.reach).max() / 3
        here = max(here, there, key=lambda point: point.objective)
    best = here.values
    return WalkFit(problem.model_at(best), problem.sds, here.objective, problem.at_limit(best))


def walks_of_halves(model: JourneyModel, sds: PriorSds, sample: Sample) -> list[JourneyModel]:
    """A fitted model as each half of the cards would have it, to first order: at the maximum of
    all, one half pulls as hard one way as the other half pulls back."""
    if not (problem := _Problem(model, sds, sample, by_station=True)).groups:
        return [model, model]
    start = problem.start
    first, second = (problem.scores(start, Fold.half(half)) for half in range(2))
    whole = problem.with_prior(start, first.plus(second))
    step = problem.step(whole._replace(gradient=first.gradient - second.gradient), np.inf)
    steps = (np.clip(own, -problem.reach, problem.reach) for own in (step, -step))
    return [problem.model_at(problem.moved(start, own)) for own in steps]


class _Problem:
    """The groups of free parameters as one vector."""

    def __init__(
        self, model: JourneyModel, sds: PriorSds, sample: Sample, *, by_station: bool
    ) -> None:
        source, self.model, self.sds, self.sample = sample.drawn.source, model, sds, sample
        options = source.work.config.journey
        self.groups = free_parameters(source.network, model, options, by_station=by_station)
        ranges = [group.range for group in self.groups for _ in group.values]
        self.least, self.most, self.reach = np.reshape([own[:3] for own in ranges], (-1, 3)).T
        self._is_median = np.array([own is RANGES["median"] for own in ranges])

    @property
    def start(self) -> FloatArray:
        values = np.concatenate([group.values for group in self.groups])
        for bound in (self.least, self.most):  # one that was on it may be a rounding error off
            values = np.where(np.isclose(values, bound), bound, values)
        return values.clip(self.least, self.most)

    def model_at(self, values: FloatArray) -> JourneyModel:
        model = self.model
        for group, own in self._each(values):
            model = group.put(model, own)
        return model

    def scores(self, values: FloatArray, fold: Fold) -> Scores:
        on_blocks = partial(sum_scores, sparse.hstack([own.design for own in self.groups], "csr"))
        return reduce(Scores.plus, self.sample.by_worker(on_blocks, self.model_at(values), fold))

    def with_prior(self, values: FloatArray, scores: Scores) -> _Point:
        residuals, jacobian, _ = self._prior(values)
        return _Point(
            values,
            float(scores.log_likelihood - residuals @ residuals / 2),
            scores.gradient - jacobian.T @ residuals,
            scores.information + sparse.triu(jacobian.T @ jacobian, format="csr"),
        )

    def likelier_sds(self, point: _Point, names: Collection[str]) -> PriorSds:
        """MacKay's step towards the sds with the most evidence. A family's variance is its sum of
        squares at the top of the quadratic model, over the number of members that the trips pin
        down. The sd so far counts as one more member, so it stays where they say nothing."""
        residuals, jacobian, family = self._prior(point.values)
        free = self._free(point)
        factor = linalg.cholesky(point.information[free][:, free].toarray("F"), overwrite_a=True)
        root, _ = linalg.lapack.dtrtri(factor, overwrite_c=True)  # of the posterior covariance
        doubt = jacobian[:, free] @ root
        squares = (residuals + doubt @ (point.gradient[free] @ root)) ** 2
        pinned = 1 - np.einsum("ij,ij->i", doubt, doubt)
        sds = self.sds._asdict()
        for name in names:
            own = family == name
            sds[name] *= float(np.sqrt((squares[own].sum() + 1) / (pinned[own].sum() + 1)))
        return PriorSds(**sds)

    def step(self, point: _Point, radius: float) -> FloatArray:
        """To the top of the quadratic model, with Levenberg's damping so that no parameter moves by
        much more than `radius` times its reach."""
        (values, _, gradient, information), free = point, self._free(point)
        information, reach, damping = information[free][:, free], self.reach[free], 0.0
        for _ in range(MOST_ITERATIONS):
            damped = (information + sparse.diags_array(damping / reach**2)).toarray("F")
            factor = linalg.cho_factor(damped, overwrite_a=True, check_finite=False)
            solve = partial(linalg.cho_solve, factor, check_finite=False)
            scaled = solve(gradient[free]) / reach
            if (length := np.abs(scaled).max(initial=0) / radius) < 1.5:
                break
            # Moré's step towards the damping at which the length is 1.
            damping += (length - 1) * (scaled @ scaled) / (scaled / reach @ solve(scaled / reach))
        step = np.zeros(len(values))
        step[free] = scaled * reach
        return step

    def moved(self, values: FloatArray, step: FloatArray) -> FloatArray:
        """Medians move along a line in seconds, as their ridges with offsets and clocks do."""
        step = np.log1p(step, where=self._is_median, out=step.copy())
        return np.asarray(np.clip(values + step, self.least, self.most))

    def at_limit(self, values: FloatArray) -> list[str]:
        """The groups of which more than a few parameters are on a bound."""
        return [
            group.name
            for group, own in self._each(values)
            for least, most, *_ in [group.range]
            if np.mean((own == most) | (own == least) & (not group.may_vanish)) > SELDOM
        ]

    def _free(self, point: _Point) -> IntArray:
        """The parameters that do not press on a bound."""
        values, falls = point.values, point.gradient < 0
        return np.flatnonzero(np.where(falls, values > self.least, values < self.most))

    def _prior(self, values: FloatArray) -> tuple[FloatArray, sparse.csr_array, Array]:
        """All residuals, their Jacobian, and the family of each."""
        by_group = [group.penalties(own, self.sds) for group, own in self._each(values)]
        blocks = [sparse.vstack([own.jacobian for own in penalties]) for penalties in by_group]
        residuals, _, families = zip(*chain(*by_group), strict=True)
        family = np.repeat(families, [len(own) for own in residuals])
        return np.concatenate(residuals), sparse.block_diag(blocks, "csr"), family

    def _each(self, values: FloatArray) -> list[tuple[Group, FloatArray]]:
        ends = np.cumsum([len(group.values) for group in self.groups])
        return list(zip(self.groups, np.split(values, ends[:-1]), strict=True))
