"""The part of calibration that fits the walks and the errors of measurement, given path shares,
paces and denied boarding (docs/method.md, Calibration)."""

from dataclasses import replace
from typing import Any

import numpy as np

from distpc import config
from distpc.calibration.chance_test import gains_over_chance
from distpc.calibration.loop import TRIAL_ROUND, Estimate, Part
from distpc.calibration.thresholds import ENOUGH_TRIPS
from distpc.calibration.walks.fisher_scoring import WalkFit, fit_walks
from distpc.calibration.walks.parameters import RANGES, PriorSds
from distpc.core.arrays import FloatArray, IntArray
from distpc.data.given import WALK_KINDS
from distpc.data.trip_counts import RESOLUTION_CYCLE
from distpc.journey.model import JourneyModel
from distpc.journey.terms import MeasurementErrors
from distpc.journey.walks import ACCESS, EGRESS

_FIRST_GUESS = {"train_time_error": 30.0, "stray_share": 0.03}
_BY_STATION = *WALK_KINDS, "clock"
NETWORK_TRIPS = 8_000  # for the dozen parameters of the first fit
_ON_THE_STEP = 0.9  # the share of taps that shows a gate's resolution


class WalksPart(Part):
    """All free parameters of the walks at once, with those of the optional parts that are kept."""

    name = "walks"

    def __init__(self) -> None:
        self.last_fit: WalkFit | None = None
        self.train_gains: FloatArray = np.zeros(0)  # see `gains_over_chance`

    def update(self, estimate: Estimate) -> Estimate:
        model, sample = estimate.model, estimate.sample
        if estimate.round == 1:
            few = sample.drawn.first(NETWORK_TRIPS, estimate.fold)
            starts = _along_the_ridge(model, sample.drawn.source.work.config.journey)
            fits = (fit_walks(own, estimate.sds, sample, few, by_station=False) for own in starts)
            model = max(fits, key=lambda fit: fit.objective).model
            # Stations' own walks, or trains' delays, would let wrong trains fit too.
            if "delays" not in estimate.kept:
                self.train_gains = np.concatenate(sample.by_block(gains_over_chance, model, few))
        learnt = set(PriorSds._fields if estimate.round > 1 else ())
        if ShrinkagePart.name in estimate.kept:
            learnt -= set(_BY_STATION)
        fold = estimate.small_fold
        self.last_fit = fit = fit_walks(model, estimate.sds, sample, fold, learn_sds=learnt)
        return replace(estimate, model=fit.model, sds=fit.sds)


class ShrinkagePart(Part):
    """Stations held twice as close to the network. With a few trips at a station, its walks can fit
    the wrong trains well by chance, and the sds that are learnt from such walks are too wide."""

    name, first_round, is_optional = "shrinkage", TRIAL_ROUND, True

    def trial(self, estimate: Estimate) -> Estimate:
        halved = {name: getattr(estimate.sds, name) / 2 for name in _BY_STATION}
        sds = estimate.sds._replace(**halved)
        fit = fit_walks(estimate.model, sds, estimate.sample, estimate.small_fold)
        return replace(estimate, model=fit.model, sds=sds)


def resolution(seconds: IntArray) -> int:
    """The step of a gate's clock, from the counts of taps in each second of a cycle."""
    total, steps = seconds.sum(), range(RESOLUTION_CYCLE // 2, 4, -1)
    fitting = (step for step in steps if seconds[::step].sum() >= _ON_THE_STEP * total)
    return next(fitting, 0) if total >= ENOUGH_TRIPS else 0


def first_guess(
    terms: MeasurementErrors, options: config.Journey, tap_seconds: IntArray
) -> MeasurementErrors:
    """Terms that are broad enough to find the trains, for what the user has not given."""
    guesses: dict[str, Any] = _FIRST_GUESS | {
        "tap_in_resolution": resolution(tap_seconds[0]),
        "tap_out_resolution": resolution(tap_seconds[1]),
    }
    return replace(terms, **{k: v for k, v in guesses.items() if getattr(options, k) is None})


def _along_the_ridge(model: JourneyModel, options: config.Journey) -> list[JourneyModel]:
    """The model, and one whose walks are a minute longer and whose offsets take that back.

    The two fit about as well, but the longer walks are less skewed, and on real taps there is a
    maximum near each.
    """
    walks, seconds = model.walks, RANGES["offset"].sd
    median, moved = walks.median.copy(), {}
    for kind, offset in ((ACCESS, "entry_offset"), (EGRESS, "exit_offset")):
        if getattr(options, offset) is None and not walks.median_given[walks.kind == kind].any():
            median[walks.kind == kind] += seconds
            moved[offset] = getattr(model.terms, offset) - seconds
    other = replace(model, walks=replace(walks, median=median), terms=replace(model.terms, **moved))
    return [model, other] if moved else [model]
