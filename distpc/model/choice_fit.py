"""Fitting the choice model: the driver steers BFGS, and the workers sum over their shards."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from distpc.choice.bfgs import Optimum
from distpc.choice.fit import Fit, Fitter
from distpc.choice.inference import information_criteria
from distpc.choice.likelihood import LocalLikelihood, Summable
from distpc.choice.parameters import Specification
from distpc.choice.routines import DRAWS
from distpc.choice.shard import Shard
from distpc.choice.starts import dispersed_starts, neutral_start, run_start, start_count
from distpc.config import Config, Model
from distpc.core.arrays import FloatArray, keyed_draws
from distpc.core.errors import ClusterError, DataError, Notice
from distpc.core.progress import counting, log
from distpc.core.workers import Handle, Held
from distpc.model.habit import LEAST_SHARE, NO_HABIT, NONE_FOUND, Habit
from distpc.model.habit_fit import ShardSource, decide_habit, measure_habit, with_draws
from distpc.model.shards import Prepared, Totals, prepare_shards
from distpc.model.specification import ENOUGH_REPEATS, scales_of, specify
from distpc.model.supply import Metro
from distpc.model.trip_counts import TripCounts
from distpc.model.workspace import StoredShard, Workspace

RACE_TRIPS = 30_000
_RACE_SALT = 3
_WARM_STARTS = 3  # the earlier optimum, and two others in case a better one has appeared
_CHECKPOINT_SECONDS = 2.0
_BYTES_IN_A_TASKS_TIME = 3e6  # that a worker sums while Dask handles one task
_ENOUGH_REPEATS_SHARE = 0.05  # of the cards


@dataclass(frozen=True)
class Estimates:
    model: Specification
    fit: Fit
    candidates: list[tuple[Specification, Fit]]  # one for each number of classes, the baseline too
    held_out: dict[int, float]  # their log-likelihoods on the held-out cards, by classes
    habit: Habit
    sample: Prepared  # with the totals of the trips in the likelihood

    @property
    def disowns_habit(self) -> bool:
        """Whether habit, found on a sample, is too weak at the coefficients of all the draws. With
        few cards of two routines, sigma may have taken it up."""
        weak = self.habit.found and (self.habit.share or 0) < LEAST_SHARE
        return weak and not _has_few_routines(self.sample.used)

    def as_reported(self) -> "Estimates":
        """The draws of one card are not independent, so with habit only the sandwich holds."""
        if not self.habit.found:
            return self
        fit, *fits = (
            replace(f, covariance=f.robust_covariance)
            for f in [self.fit, *(f for _, f in self.candidates)]
        )
        models = (model for model, _ in self.candidates)
        return replace(self, fit=fit, candidates=list(zip(models, fits, strict=True)))


@dataclass(frozen=True)
class SharedLikelihood:
    """The likelihood of shards that the workers hold."""

    held: Held
    cards: int

    def evaluate(self, model: Specification, points: FloatArray) -> FloatArray:
        return self._sum(LocalLikelihood.evaluate, model, points)

    def score_products(self, model: Specification, values: FloatArray) -> FloatArray:
        return self._sum(LocalLikelihood.score_products, model, values)

    def class_sizes(self, model: Specification, values: FloatArray) -> FloatArray:
        return self._sum(LocalLikelihood.class_sizes, model, values)

    def _sum(
        self, method: Callable[..., FloatArray], model: Specification, values: FloatArray
    ) -> FloatArray:
        return np.asarray(
            np.sum(self.held.call(partial(_partial_sum, method, model, values)), axis=0)
        )


def fit_choices(
    work: Workspace, counts: TripCounts, prepared: Prepared, metro: Metro | None
) -> tuple[Prepared, Estimates]:
    """Decide on habit, once for the run, and fit the choice model."""
    any_free = _has_free_parameters(work.config, prepared)
    decide = partial(decide_habit, work, prepared, metro, any_free=any_free)
    habit = work.stage("habit", Habit, decide)
    if habit.found and not prepared.keeps_scales:
        work.store.forget("densities")
        prepared = prepare_shards(work, counts, metro)
    notices = list(work.notices)
    estimates = _fit_each_class_count(work, prepared, habit)
    if work.config.habit is None and estimates.disowns_habit:
        log.info("The whole data shows no habit after all, so every trip is used")
        work.notices = notices
        estimates = _fit_each_class_count(work, prepared, NONE_FOUND)
    return prepared, estimates


def _has_free_parameters(config: Config, prepared: Prepared) -> bool:
    return any(
        model.free.any()
        for k, model in specify(config, prepared, [])[1].items()
        if k in config.choice_model.classes or not config.own_model
    )


def _fit_each_class_count(
    work: Workspace, prepared: Prepared, habit: Habit = NO_HABIT
) -> Estimates:
    """Fit each number of classes, and keep the best by BIC."""
    every_trip, source = prepared, ShardSource(habit.found)
    if habit.found:
        log.info("Riders have habits, so one trip of each routine is drawn")
        prepared = with_draws(work, prepared)
    _check_size(work, prepared.used)
    options, models = specify(work.config, every_trip, work.notices, prepared.used.repeat_choosers)
    estimation = _Estimation(work, prepared, options, source)
    fits = {classes: estimation.fit(model) for classes, model in models.items()}
    candidates = [(replace(models[k], nodes=fit.nodes), fit) for k, fit in fits.items()]

    def rank(candidate: tuple[Specification, Fit]) -> tuple[bool, bool, float]:
        model, fit = candidate
        criteria = information_criteria(fit.log_likelihood, model.free.sum(), prepared.used.cards)
        return fit.has_spare_classes, not fit.converged, criteria["bic"]

    model, fit = min((c for c in candidates if c[0].classes in options.classes), key=rank)
    del estimation
    held_out = {}
    if prepared.held_out:
        likelihood = _hold(work, prepared, replace(source, held_out=True), prepared.held_out.cards)
        held_out = {m.classes: likelihood.evaluate(m, f.values[None])[0, 0] for m, f in candidates}
    if habit.found:
        habit = measure_habit(work, every_trip, model, fit.values)
        work.notices += _few_routines(model, prepared.used)
    return Estimates(model, fit, candidates, held_out, habit, prepared)


def _has_few_routines(drawn: Totals) -> bool:
    return drawn.repeat_choosers < max(ENOUGH_REPEATS, _ENOUGH_REPEATS_SHARE * drawn.cards)


def _few_routines(model: Specification, drawn: Totals) -> list[Notice]:
    if not (_has_few_routines(drawn) and (model.panel or model.classes > 1)):
        return []
    message = (
        f"Only {drawn.repeat_choosers:,} of {drawn.cards:,} cards choose a path in two routines, "
        "so the classes and sigma rest mostly on the card features and the shape of the logit. Do "
        "not rely on them; add trips, or use one class and no panel."
    )
    return [Notice("few_routines", message)]


def _check_size(work: Workspace, totals: Totals) -> None:
    if not totals.trips_with_choice:
        raise DataError(
            "No usable trip has more than one path, so there is no choice to explain. Raise "
            "paths.slack, or join interchanges that have several names with data.stations."
        )
    memory = work.workers.memory
    if memory and totals.nbytes > 0.8 * memory:
        raise ClusterError(
            f"The shards take {totals.nbytes / 1e9:.2f} GB, and the workers have "
            f"{memory / 1e9:.2f} GB in all. Use more cluster.workers or give them more memory; "
            "the same command resumes."
        )


def load_for_sums(source: ShardSource, stored: StoredShard) -> Summable:
    return source.load(stored).for_sums()


def _hold(work: Workspace, prepared: Prepared, source: ShardSource, cards: int) -> SharedLikelihood:
    workers, load = work.workers, partial(load_for_sums, source)
    room = workers.memory / workers.count if workers.memory else None
    most = useful_workers(prepared.used.nbytes, room)
    return SharedLikelihood(workers.hold(load, work.shards(prepared.shards), most=most), cards)


def useful_workers(nbytes: float, room: float | None) -> int:
    """How many should hold shards of this size, when each has `room` for so many bytes.

    A step takes work / n + n * task, which is least at the root of their ratio. Using no more
    keeps the driver's cost for a step from growing with the cluster.
    """
    quickest, needed = (nbytes / _BYTES_IN_A_TASKS_TIME) ** 0.5, nbytes / (room or np.inf) / 0.4
    return max(math.ceil(max(quickest, needed)), 2)


def _partial_sum(
    method: Callable[..., FloatArray],
    model: Specification,
    values: FloatArray,
    shards: list[Summable],
) -> FloatArray:
    return method(LocalLikelihood(shards), model, values)


def _sample(
    source: ShardSource, share: float, seed: int, one_draw: bool, stored: StoredShard
) -> Shard:
    shard = source.load(stored)
    step = shard.draws if one_draw else 1
    drawn = keyed_draws(shard.key, 16 * seed + _RACE_SALT) < share
    cards = np.flatnonzero(drawn & (np.diff(shard.card_starts) > 0))
    return replace(shard.take(cards[::step]), draws=shard.draws // step)


def _joined(*shards: Shard) -> Shard:
    return Shard.join(shards)


class _Estimation:
    def __init__(
        self, work: Workspace, prepared: Prepared, model: Model, source: ShardSource
    ) -> None:
        # Checkpoints of the two likelihoods must not be taken for each other.
        self.source, self.suffix = source, "-draws" * source.drawn
        self.work, self.prepared, self.given_start = work, prepared, model.start
        self.options, self.scales = work.config.estimation, scales_of(prepared)
        self.likelihood = _hold(work, prepared, source, prepared.used.cards)
        # Long panels have few cards for their trips, and classes are told apart by cards.
        wanted = max(RACE_TRIPS / prepared.used.trips_with_choice, 1_000 / prepared.used.cards)
        self.share = wanted if wanted < 0.7 else 1.0
        self.on_sample = wanted < 0.7 * (DRAWS if source.drawn else 1)
        self.pooled = np.zeros(0)

    @cached_property
    def sample(self) -> Handle:
        submit, shards = self.work.workers.submit, self.work.shards(self.prepared.shards)
        sample = partial(_sample, self.source, self.share, self.options.seed, self.on_sample)
        return submit(_joined, *(submit(partial(sample, stored)) for stored in shards))

    def fit(self, model: Specification) -> Fit:
        """The one-class model must come first: the others start from it."""
        fit = self.work.stage(f"fit-{model.classes}{self.suffix}", Fit, partial(self._fit, model))
        if model.classes == 1:
            self.pooled = model.spread(fit.values).beta[0]
        return fit

    def _fit(self, model: Specification) -> Fit:
        label = "Fitting one class" if model.classes == 1 else f"Fitting {model.classes} classes"
        log.info(label)
        race = self.work.stage(
            f"race-{model.classes}{self.suffix}", list[Optimum], partial(self._race, model)
        )
        with self._journal(model) as (resumed, record), counting(label) as advance:

            def on_step(finalist: int, values: FloatArray) -> None:
                advance()
                record(finalist, values)

            fitter = Fitter(self.likelihood, self.scales, self.options, on_step, resumed)
            return fitter.finish(model, race, on_sample=self.on_sample)

    def _race(self, model: Specification) -> list[Optimum]:
        warm = self.work.warm_start.get(model.classes, {})
        if model.classes == 1 or not model.free.any():
            starts = neutral_start(model, self.scales)[None]
        else:
            trips = int(self.share * self.prepared.used.trips_with_choice)
            usual = _WARM_STARTS if set(warm) == set(model.names) else start_count(trips)
            count = self.options.starts or usual
            starts = dispersed_starts(model, self.pooled, self.scales, count, self.options.seed)
        starts[0] = model.assign(starts[0], self.given_start)
        starts[-1] = model.assign(starts[-1], warm)
        run = partial(
            run_start, model=model, scales=self.scales, max_iterations=self.options.max_iterations
        )
        return self.work.workers.map(run, list(starts), self.sample, label="Racing starts")

    @contextmanager
    def _journal(
        self, model: Specification
    ) -> Iterator[tuple[dict[str, FloatArray], Callable[[int, FloatArray], None]]]:
        """Where BFGS had got to from each finalist, and a way to keep that up to date."""
        slot = self.work.store[f"bfgs-{model.classes}{self.suffix}"]
        reached = slot.load(dict[str, FloatArray]) if slot.name in slot.store else {}
        if reached:
            log.info("Resuming BFGS from its checkpoint")
        saved = 0.0

        def record(finalist: int, values: FloatArray) -> None:
            nonlocal saved
            reached[str(finalist)] = values
            if time.monotonic() - saved > _CHECKPOINT_SECONDS:
                slot.save(reached)
                saved = time.monotonic()

        try:
            yield dict(reached), record
        except BaseException:  # a signal, or a cluster that is gone
            with suppress(OSError):
                slot.save(reached)
            raise
