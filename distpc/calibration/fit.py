"""The journey model's EM: walks, paces, denied boarding and path shares, each refitted in turn
given the others (docs/method.md, Calibration)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from distpc.calibration.chance_test import gains_over_chance
from distpc.calibration.days import busiest
from distpc.calibration.delays.fit import ANY_PHASE, DelayFit, Gain
from distpc.calibration.denied_boarding.by_departure import DepartureFit
from distpc.calibration.denied_boarding.by_window import clearly_denied
from distpc.calibration.path_prior import SURVEY, PathPrior, path_trips
from distpc.calibration.samples import (
    DENIED_TRIPS,
    LAST_DENIED_TRIPS,
    NETWORK_TRIPS,
    PASSAGE_TRIPS,
    WALK_TRIPS,
    Sample,
    TripSamples,
)
from distpc.calibration.walks.fit import WalkFit, fit_walks
from distpc.calibration.walks.free_parameters import Detail, select_detail, with_knots
from distpc.calibration.walks.gradient import Gradient, gradients
from distpc.calibration.walks.passages import with_passages
from distpc.calibration.walks.trellis import SearchMargin, Trellis
from distpc.config import Config
from distpc.core.arrays import Array, FloatArray
from distpc.core.clock import MINUTES
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.journey.paces import WaysOut, pace_evidence
from distpc.journey.terms import MeasurementErrors
from distpc.journey.walks import EGRESS, Peaks
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network

# Cells are refined all at once, and two on one path would both take up the same delay.
_DAMPING = 0.3
_FIRST_LINGERING, _LEAST_LINGERING = 0.01, 0.001
_LEAST_TRIPS_A_DEPARTURE = 0.15  # with fewer, no train carries enough of them to look full
_DELAY_TRIPS = 100_000  # on which delays are tried
_IN_STEP = 0.1  # the gain over chance below which the plan hardly says when trains came
_LEAST_PACE, _PACE_GAIN = 0.04, 10.0


class Step(NamedTuple):
    """One fit of the walks."""

    trips: int  # at most
    log_likelihood: float  # less the priors' penalty
    converged: bool


@dataclass
class JourneyFit:
    """`model` is the start, and after `run` the answer."""

    model: JourneyModel
    config: Config
    network: Network
    trips: TripSamples
    attributes_of: Callable[[JourneyModel], Attributes]
    on_step: Callable[[str], None]
    train_gains: FloatArray = field(init=False)  # see `gains_over_chance`
    calibration: WalkFit | None = None  # the last
    departures: DepartureFit | None = None  # if riders are left behind by departure
    delays: DelayFit | None = None  # if they are learnt
    delay_gain: Gain | None = None  # if they were tried
    history: list[Step] = field(default_factory=list)
    _detail: Detail | None = None

    def __post_init__(self) -> None:
        self.prior = PathPrior(SURVEY, self.attributes_of(self.model), np.ones(self.network.paths))

    def run(self) -> None:
        start, options = self.model, self.config.left_behind
        self._begin()
        if self._try_delays(start):
            # Walks that were fitted to a plan have taken in its errors, and are slow to shed them.
            self.model, self._detail = replace(start, delays=self.model.delays), None
            self._begin()
        if not self.config.estimates_left_behind:
            if self.config.journey.calibrate:
                self._refit(PASSAGE_TRIPS, last=True)
        elif options.refine:
            self._fit_denied_boarding()
        else:
            self._fit_mixtures()

    @property
    def is_out_of_step(self) -> bool:
        """Whether the times given hardly say when the trains came."""
        return bool(len(self.train_gains) and self.train_gains.mean() < _IN_STEP)

    def fit_stations(self) -> None:
        """Each station's walks, and the real-data terms."""
        calibrating = self.config.journey.calibrate
        if calibrating:
            self.on_step("Calibrating walks")
            self._fit_walks(NETWORK_TRIPS, 15, by_station=False)
        # Before stations get their walks, or trains their delays, by which wrong trains would fit.
        if not self.delays:
            self.train_gains = np.concatenate(self._sample(NETWORK_TRIPS)(gains_over_chance))
        if calibrating:
            self.fit_prior()
            self._fit_walks(WALK_TRIPS, 20)

    def _begin(self) -> None:
        # Walks come first, and so start too long rather than too short: a long walk would otherwise
        # pass for denied boarding all day, and no quiet hour would be left to show it is a walk.
        self.fit_stations()
        if self.config.journey.learns_detail:
            self.on_step("Learning paces, passages and peaks")
            self.fit_prior()
            self._fit_detail(WALK_TRIPS, 12)
        if self.config.estimates_left_behind:
            self.on_step("Estimating who is left behind")
            self._set_denied_boarding(self.trips.mixtures(DENIED_TRIPS, self.model, self.prior))
            if self.config.left_behind.refine:
                self._refine(DENIED_TRIPS, _DAMPING)

    def on_half(self, half: int) -> JourneyModel:
        """The model as half of the cards would have it, to show how far the estimates move."""
        model, denied = self.model, self.model.crowding
        if self.departures:
            denied = self.departures.denied_boarding(denied, half)
        elif (
            self.config.estimates_left_behind
            and self.config.left_behind.refine
            and denied.crowded.any()
        ):
            denied = self.trips.refined(DENIED_TRIPS, model, self.prior, half).only_at(
                denied.crowded
            )
        if self.config.journey.calibrate:
            size = PASSAGE_TRIPS if self._detail else WALK_TRIPS
            model = self._calibrated(size, 3, half).model
        return replace(model, crowding=denied)

    def _try_delays(self, start: JourneyModel) -> bool:
        """Learn the trains' delays, and keep them if they help to predict other cards' trips.
        Denied boarding is fitted first, or riders who were left behind would pass for a train that
        was held."""
        options = self.config.journey
        if self.config.data.delays or options.delays is False or not options.learns_detail:
            return False
        days = self.trips.days(self.model, self.prior)
        if not days.trips:
            return False
        delays = DelayFit(len(self.network.departures.arrival))
        model, self.delay_gain = delays.trial(self.model, days, busiest(days, _DELAY_TRIPS))
        if not (options.delays or self.delay_gain.is_clear):
            return False
        self.on_step("Learning the trains' delays")
        rounds = 3
        if self.is_out_of_step:
            # As with frequencies. Walks fitted to such times are too blurred to find the trains.
            model, rounds, delays.lateness = start, 8, dict.fromkeys(days.trips, ANY_PHASE)
        self.model, self.delays = delays.rounds(model, days, rounds), delays
        if options.entry_offset is None and options.exit_offset is None:
            self.model = replace(self.model, delays=delays.anchored(self.model.delays))
        return True

    def _fit_mixtures(self) -> None:
        for last in (False, False, True):
            self._refit(PASSAGE_TRIPS if last else WALK_TRIPS, last=last)
        self._set_denied_boarding(self.trips.mixtures(LAST_DENIED_TRIPS, self.model, self.prior))

    def _fit_denied_boarding(self) -> None:
        by = self.config.left_behind.by
        self._refit(WALK_TRIPS)
        self._refine(DENIED_TRIPS, _DAMPING)
        is_thin = self.trips.count < _LEAST_TRIPS_A_DEPARTURE * len(self.network.departures.time)
        if self.model.crowding.crowded.any() and (
            by == "departure" or (by == "auto" and not is_thin)
        ):
            self.on_step("Looking for full trains")
            departures = DepartureFit(self.trips.days(self.model, self.prior))
            if departures.start(self.model) or by == "departure":
                self._fit_departures(departures)
                return
        strict = by != "window"
        if strict:
            self._set_denied_boarding(clearly_denied(self.model.crowding))
        for last in (False, True):
            self._refit(PASSAGE_TRIPS if last else WALK_TRIPS, last=last)
            self._refine(DENIED_TRIPS, _DAMPING, strict=strict)
        self._refine(LAST_DENIED_TRIPS, 0, strict=strict)

    def _fit_departures(self, departures: DepartureFit) -> None:
        self.on_step("Estimating who is left behind by each departure")
        self.departures = departures
        departures.resume(self.model)
        self._set_denied_boarding(departures.denied_boarding(self.model.crowding))
        self._refit(WALK_TRIPS)
        self._refit(PASSAGE_TRIPS, last=True)
        departures.days = self.trips.days(self.model, self.prior)
        departures.resume(self.model)
        self._set_denied_boarding(departures.denied_boarding(self.model.crowding))

    def _sample(self, size: int) -> Sample[TripsWithPriors]:
        return self.trips.sample(size, self.model, self.prior)

    def _set_denied_boarding(self, denied: DeniedBoarding) -> None:
        self.model = replace(self.model, crowding=denied)

    def _refine(self, size: int, damping: float, *, strict: bool = False) -> None:
        found = self.trips.refined(size, self.model, self.prior)
        found = clearly_denied(found) if strict else found
        eta = damping * self.model.crowding.eta + (1 - damping) * found.eta
        self._set_denied_boarding(replace(found, eta=eta))

    def _refit(self, size: int, *, last: bool = False) -> None:
        """The path prior, the delays and then the walks, given denied boarding."""
        self.fit_prior()
        if self.delays:
            days = self.trips.days(self.model, self.prior)
            self.model = self.delays.rounds(self.model, days, 1, last=last)
        if self.config.journey.learns_detail:
            self._fit_detail(size, 30 if last else 12)
        elif self.config.journey.calibrate:
            self._fit_walks(WALK_TRIPS, 12)

    def fit_prior(self) -> None:
        attributes = self.attributes_of(self.model)
        beta = self.trips.logit(self.model, attributes)
        self.prior = self.prior._replace(beta=beta, attributes=attributes)

    def _fit_walks(self, size: int, iterations: int, *, by_station: bool = True) -> None:
        self.calibration = self._calibrated(size, iterations, by_station=by_station)
        self.model, _, converged, log_likelihood = self.calibration
        self.history.append(Step(min(size, self.trips.count), log_likelihood, converged))

    def _calibrated(
        self, size: int, iterations: int, half: int | None = None, *, by_station: bool = True
    ) -> WalkFit:
        sample = self.trips.sample(size, self.model, self.prior, half)
        counts = self.model.walks.trips(self.network, _total(sample(_prior_trips)))
        traced = partial(
            self.trips.trellises,
            size,
            self.model,
            self.prior,
            half=half,
            pruned=self._detail is not None,
        )
        margin = SearchMargin.around(self.model.terms)
        trellises = traced(margin)

        def evaluate(model: JourneyModel) -> Gradient:
            nonlocal margin, trellises
            self.on_step("")
            if not margin.suits(model.terms):
                margin = SearchMargin.around(model.terms)
                trellises = traced(margin)
            # Only the fitted parameters are sent: the workers have the rest of the model.
            fitted = model.walks.median, model.walks.spread, model.terms, model.peaks
            return Gradient.sum(trellises(partial(_gradients_at, *fitted)))

        return fit_walks(
            self.model,
            self.config.journey,
            counts,
            evaluate,
            by_station=by_station,
            iterations=iterations,
            detail=self._detail,
        )

    def _fit_detail(self, size: int, iterations: int) -> None:
        options = self.config.journey
        if options.pace_spread is None:
            ways_out = self.trips.ways_out(WALK_TRIPS, self.model, self.prior)
            self._set_terms(pace_spread=_pace_spread(ways_out, self.model))
        if options.linger_share is None and not self.model.terms.linger_share:
            self._set_terms(linger_share=_FIRST_LINGERING)
        sample = self._sample(size)
        expected, seen = _total(sample(path_trips))
        taps, self.prior = _total(sample(_taps)), self.prior.corrected(expected, seen)
        peaks = self.model.peaks if options.peaks else with_knots(self.model.peaks, taps)
        walks = with_passages(self.network, self.model.walks, seen)
        self.model = replace(self.model, walks=walks, peaks=peaks)
        margin = SearchMargin.around(self.model.terms)
        found = Gradient.sum(
            self.trips.trellises(size, self.model, self.prior, margin)(_gradients_on_grid)
        )
        self.model, self._detail = select_detail(self.network, self.model, options, found, taps)
        self._fit_walks(size, iterations)
        if options.linger_share is None and self.model.terms.linger_share < _LEAST_LINGERING:
            self._set_terms(linger_share=0)

    def _set_terms(self, **values: Any) -> None:
        self.model = replace(self.model, terms=replace(self.model.terms, **values))


def _pace_spread(sample: Sample[WaysOut], model: JourneyModel) -> float:
    """The maximum likelihood spread of paces, or 0 unless cards clearly differ."""
    most = min(0.95 * model.walks.spread[model.walks.kind == EGRESS].max(), 1)
    if most <= _LEAST_PACE or not sum(sample(_repeats)):
        return 0.0
    best = optimize.minimize_scalar(
        lambda spread: -sum(sample(partial(_pace_evidence, spread))),
        bounds=(_LEAST_PACE / 2, most),
        options={"xatol": 0.01},
    )
    return float(best.x) if -best.fun > _PACE_GAIN and best.x > _LEAST_PACE else 0.0


def _total(parts: Sequence[FloatArray]) -> FloatArray:
    return np.asarray(np.sum(parts, axis=0))


def _prior_trips(parts: list[TripsWithPriors], network: Network, _: JourneyModel) -> list[Array]:
    return [np.bincount(journeys.path, share, network.paths) for journeys, share in parts]


def _repeats(parts: list[WaysOut], *_: object) -> list[int]:
    return [len(covariates) - len(np.unique(covariates["card"])) for covariates, _ in parts]


def _taps(parts: list[TripsWithPriors], *_: object) -> list[FloatArray]:
    day_minutes = (np.append(j.covariates["entry"], j.covariates["exit"]) for j, _ in parts)
    return [
        np.bincount(day_minute, minlength=2 * MINUTES).astype(float) for day_minute in day_minutes
    ]


def _pace_evidence(
    spread: float, parts: list[WaysOut], network: Network, model: JourneyModel
) -> list[float]:
    model = replace(model, terms=replace(model.terms, pace_spread=spread))
    lookup = tabulate(model, network.platforms, HORIZON)
    return [pace_evidence(lookup, part, spread) for part in parts]


def _gradients_on_grid(parts: list[Trellis], _: Network, model: JourneyModel) -> list[Gradient]:
    return gradients(parts, model, on_grid=True)


def _gradients_at(
    median: FloatArray,
    spread: FloatArray,
    terms: MeasurementErrors,
    peaks: Peaks,
    parts: list[Trellis],
    _: Network,
    model: JourneyModel,
) -> list[Gradient]:
    walks = replace(model.walks, median=median, spread=spread)
    return gradients(parts, replace(model, walks=walks, terms=terms, peaks=peaks))
