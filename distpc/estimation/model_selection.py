"""Choosing the model: habit, effects, the number of classes, and the default model's terms."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

from distpc.calibration.metro import Metro
from distpc.calibration.path_prior import SURVEY, USUAL_ATTRIBUTES
from distpc.choice.fit import Fit
from distpc.choice.habit import LEAST_SHARE, NONE_FOUND, Habit
from distpc.choice.inference import information_criteria
from distpc.choice.observations import Totals
from distpc.choice.parameters import Specification
from distpc.config import Config
from distpc.core.errors import ClusterError, DataError, Notice
from distpc.core.progress import log
from distpc.data.workspace import Workspace
from distpc.estimation.default_model import Fitted, largest_supported
from distpc.estimation.fits import Estimation
from distpc.estimation.habit import ShardSource, decide_habit, measure_habit, with_draws
from distpc.estimation.shards import Prepared
from distpc.estimation.shared_likelihood import hold_shards
from distpc.estimation.specification import has_few_repeats, largest_default, specify
from distpc.network.effects import Incidence


@dataclass(frozen=True)
class Estimates:
    model: Specification  # with the offsets of any effects
    fit: Fit
    candidates: list[Fitted]  # one for each number of classes, the baseline too
    held_out: dict[int, float]  # their log-likelihoods on the held-out cards, by classes
    habit: Habit
    sample: Prepared  # with the totals of the trips in the likelihood

    @property
    def disowns_habit(self) -> bool:
        """Whether habit, found on a sample, is too weak under the fit to all the draws. The test
        has no effects, so a taste that all riders share can pass for it. With few cards of two
        routines, sigma may have taken it up."""
        least = max(LEAST_SHARE, 3 * (self.habit.std_error or 0))
        weak = self.habit.found and (self.habit.share or 0) < least
        return weak and not has_few_repeats(self.sample.used)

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


def fit_choices(work: Workspace, prepared: Prepared, metro: Metro | None) -> Estimates:
    """Habit and effects are first decided on quick tests. The whole fit may then overrule them."""
    config, any_free = work.config, _has_free_parameters(work.config, prepared)
    decide = partial(decide_habit, work, prepared, metro, any_free=any_free)
    habit, notices = work.stage("habit", Habit, decide), work.notices
    wanted = any_free if config.effects is None else config.effects
    incidence = metro.supply.network.incidence if metro and wanted else None
    tried: Counter[int] = Counter()
    while True:
        work.notices = list(notices)
        estimates = _choose_model(work, prepared, habit, incidence, tried)
        effects = estimates.fit.effects
        if config.effects is None and effects and not effects.are_clear:
            log.info("The whole model shows no effects of lines or interchanges after all")
            incidence = None
        elif config.habit is None and estimates.disowns_habit:
            log.info("The whole data shows no habit after all, so every trip is used")
            habit = NONE_FOUND
        else:
            return estimates


def _has_free_parameters(config: Config, prepared: Prepared) -> bool:
    models = specify(config, prepared)
    return any(models[classes].free.any() for classes in config.choice_model.classes)


def _choose_model(
    work: Workspace,
    prepared: Prepared,
    habit: Habit,
    incidence: Incidence | None,
    tried: Counter[int],
) -> Estimates:
    every_trip, source = prepared, ShardSource(habit.found)
    if habit.found:
        log.info("Riders have habits, so one trip of each routine is drawn")
        prepared = with_draws(work, prepared)
    _check_size(work, prepared.used)
    choose = _best_by_bic if work.config.own_model else _default_model
    candidates, chosen = choose(Estimation(work, prepared, source, incidence, tried))
    candidates = [(replace(model, nodes=fit.nodes), fit) for model, fit in candidates]
    (model, fit), held_out = candidates[chosen], {}
    if prepared.held_out:
        likelihood = hold_shards(work, prepared, replace(source, held_out=True), incidence)
        held_out = {m.classes: likelihood.evaluate(m, f.point[None])[0, 0] for m, f in candidates}
    if incidence and fit.effects:
        model = replace(model, offsets=incidence.offsets(fit.effects.values))
    if habit.found:
        habit = measure_habit(work, every_trip, model, fit.values)
        work.notices += _few_routines(model, prepared.used)
    return Estimates(model, fit, candidates, held_out, habit, prepared)


def _best_by_bic(estimation: Estimation) -> tuple[list[Fitted], int]:
    """A fit for each number of classes, and which of those is the best that was asked for."""
    config, prepared = estimation.work.config, estimation.prepared
    candidates = [(model, estimation.fit(model)) for model in specify(config, prepared).values()]

    def rank(number: int) -> tuple[bool, bool, bool, float]:
        model, fit = candidates[number]
        criteria = information_criteria(fit.log_likelihood, model.free.sum(), prepared.used.cards)
        is_baseline = model.classes not in config.choice_model.classes
        return is_baseline, fit.has_spare_classes, not fit.converged, criteria["bic"]

    return candidates, min(range(len(candidates)), key=rank)


def _default_model(estimation: Estimation) -> tuple[list[Fitted], int]:
    work, prepared = estimation.work, estimation.prepared
    largest, untried = largest_default(work.config, prepared)
    usual = dict(zip(USUAL_ATTRIBUTES, SURVEY.tolist(), strict=True))
    candidates, dropped = largest_supported(
        largest, estimation.fit, usual, estimation.scales.feature_sd, prepared.used.cards
    )
    if len(candidates) == 1:  # so no card feature is used
        work.notices = [notice for notice in work.notices if notice.code != "feature_filled"]
    if untried or dropped:
        message = f"The default model was fitted without {'; '.join(untried + dropped)}."
        work.notices.append(
            Notice("model_reduced", f"{message} A `model` section sets it yourself.")
        )
    return candidates, len(candidates) - 1


def _few_routines(model: Specification, drawn: Totals) -> list[Notice]:
    if not (has_few_repeats(drawn) and (model.panel or model.classes > 1)):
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
