"""Calibration's one loop (docs/method.md, Calibration).

Each round updates the parts of the journey model in turn, each given the others. Some cards are
held out. One rule on their log density decides both which parts are kept and when the rounds stop.
A last round then learns from all cards and days.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distpc.calibration.days import Day, Days
from distpc.calibration.samples import Fold, Sample
from distpc.calibration.walks.parameters import PriorSds
from distpc.calibration.walks.scores import card_log_densities
from distpc.config import CalibrationOptions
from distpc.core.arrays import FloatArray
from distpc.core.progress import log
from distpc.journey.model import JourneyModel
from distpc.network.paths import Network

TRIAL_ROUND = 2  # by which walks and crowding are good enough to try the finer parts against


@dataclass(frozen=True)
class Estimate:
    """The journey model so far, and the trips as it reads them."""

    model: JourneyModel
    sample: Sample
    days: Days
    sds: PriorSds = field(default_factory=PriorSds)
    kept: frozenset[str] = frozenset()  # of the optional parts, like the next
    refused: frozenset[str] = frozenset()
    round: int = 0
    is_last: bool = False

    @property
    def options(self) -> CalibrationOptions:
        return self.sample.drawn.source.work.config.calibration

    @property
    def fold(self) -> Fold:
        """The cards to learn from."""
        return Fold() if self.is_last else Fold(self.options.held_out, 1)

    @property
    def small_fold(self) -> Fold:
        """Those of them that serve for the fits which take many passes."""
        if self.is_last:
            return self.fold
        return self.sample.drawn.first(self.options.round_trips, self.fold)

    @cached_property
    def held_out(self) -> FloatArray:
        """The held-out cards' trips in one row, and their log densities in another."""
        fold = self.sample.drawn.first(self.options.round_trips, Fold(0, self.options.held_out))
        return np.hstack(self.sample.by_block(card_log_densities, self.model, fold))

    def with_model(self, **changes: object) -> "Estimate":
        return replace(self, model=replace(self.model, **changes))  # type: ignore[arg-type]


class Part:
    """One thing that calibration learns."""

    name: str
    first_round = 1
    is_optional = False  # such a part has one trial, and stays only if that gains
    is_forced = False  # by the user, whatever it gains

    def update(self, estimate: Estimate) -> Estimate:
        """The estimate with this part fitted anew."""
        return estimate

    def trial(self, estimate: Estimate) -> Estimate | None:
        """The estimate with a first fit of this part, or None if the data rules it out."""
        return self.update(estimate)

    def adopt(self, trial: Estimate) -> Estimate:
        """What follows from keeping the part."""
        return trial

    def held_out(self, estimate: Estimate) -> FloatArray:
        """The cards that judge its trial, as in `Estimate.held_out`."""
        return estimate.held_out


class PartByDay(Part):
    """A part that is tried on the busiest days, where the sample has too few trips to judge it.
    Each group of cards reads what the others show, so all of those days' cards are held out."""

    first_round, is_optional = TRIAL_ROUND, True

    def rush_hours(self, estimate: Estimate) -> dict[int, int]:
        """The busiest days, and the trips in the span of each on which the trial is judged."""
        days = estimate.days.busiest(estimate.options.day_trips)
        return {day: estimate.options.round_trips // len(days) for day in days}

    def held_out(self, estimate: Estimate) -> FloatArray:
        by_day = estimate.days.map(_in_rush, estimate.model, self.rush_hours(estimate))
        return np.hstack([*by_day.values()])


def _in_rush(day: Day, trips: int, network: Network, model: JourneyModel) -> FloatArray:
    rush = day.trips_under(model.crowding.by_departure).take(day.rush(trips))
    return card_log_densities([rush], network, model)[0]


class Gain(NamedTuple):
    """A rise in the held-out trips' mean log density."""

    mean: float
    std_error: float

    @classmethod
    def between(cls, before: FloatArray, after: FloatArray) -> "Gain":
        """A card's trips are alike, so the error goes by card."""
        (trips, old), (_, new) = before, after
        mean = (new - old).sum() / (total := max(trips.sum(), 1))
        return cls(float(mean), float(np.sqrt(np.sum((new - old - mean * trips) ** 2)) / total))


class Step(NamedTuple):
    """A row of the history: the trial of a part, or a whole round."""

    round: int
    part: str
    log_density: float  # the held-out trips' mean, after it
    gain: float
    std_error: float
    kept: bool  # for a round: whether another followed before the last


ROUND = "round"


def run_loop(estimate: Estimate, parts: Sequence[Part]) -> tuple[Estimate, list[Step], bool]:
    """The estimate, the history, and whether the rounds stopped by the rule."""
    options, history, goes_on = estimate.options, list[Step](), True

    def judged(name: str, before: FloatArray, after: FloatArray, *, anyway: bool) -> bool:
        gain, (trips, log_density) = Gain.between(before, after), after.sum(axis=1)
        kept = anyway or gain.mean > options.least_gain
        history.append(Step(number, name, float(log_density / max(trips, 1)), *gain, kept))
        log.debug("%s", history[-1])
        return kept

    for number in range(1, options.most_rounds + 1):
        log.info("Calibrating: round %s", number)
        start, estimate = estimate.held_out, replace(estimate, round=estimate.round + 1)
        for part in parts:
            if estimate.round < part.first_round or part.name in estimate.refused:
                continue
            if not part.is_optional or part.name in estimate.kept:
                estimate = part.update(estimate)
            elif (trial := part.trial(estimate)) and judged(
                part.name, part.held_out(estimate), part.held_out(trial), anyway=part.is_forced
            ):
                estimate = part.adopt(replace(trial, kept=trial.kept | {part.name}))
            else:
                estimate = replace(estimate, refused=estimate.refused | {part.name})
        if not estimate.round:  # a part has started the loop afresh
            continue
        has_trials = estimate.round <= TRIAL_ROUND  # to come, or to be followed up
        if not (goes_on := judged(ROUND, start, estimate.held_out, anyway=has_trials)):
            break
    return estimate, history, not goes_on


def last_round(estimate: Estimate, parts: Sequence[Part]) -> Estimate:
    log.info("Calibrating: last round, on all cards")
    estimate = replace(estimate, round=estimate.round + 1, is_last=True)
    for part in parts:
        if not part.is_optional or part.name in estimate.kept:
            estimate = part.update(estimate)
    return estimate
