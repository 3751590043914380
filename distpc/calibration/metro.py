"""From the supply and the trips to the metro as riders meet it: journeys and attributes."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from distpc.calibration.chance_test import misfit_notices
from distpc.calibration.delays.fit import Gain
from distpc.calibration.fit import JourneyFit, Step
from distpc.calibration.notices import (
    assumptions,
    calibration_notices,
    denied_boarding_notices,
    stale_attributes,
)
from distpc.calibration.path_prior import SURVEY, PathPrior
from distpc.calibration.samples import PASSAGE_TRIPS, WALK_TRIPS, TripSamples
from distpc.calibration.walks.fit import first_guess
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import Windows
from distpc.core.errors import Notice
from distpc.core.progress import counting, log
from distpc.core.workers import Remote
from distpc.data.gaps import FoundGaps
from distpc.data.given import GivenTables
from distpc.data.tally import riders_per_trip
from distpc.data.trip_counts import Traffic, TripCounts
from distpc.data.workspace import Workspace
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.journey.model import JourneyModel
from distpc.journey.supply import Supply, build_supply
from distpc.network.attribute_values import (
    Attributes,
)
from distpc.network.calls import ListedCalls
from distpc.network.occupancy import Capacity
from distpc.network.paths import Network
from distpc.network.timetable import Timetable


@dataclass(frozen=True)
class LearntJourneys:
    """The journey model as it was learnt, and what came with it."""

    model: JourneyModel
    assumptions: list[str]
    notices: list[Notice]
    halves: list[JourneyModel] = field(default_factory=list)  # as each half of the cards has it
    prior_beta: FloatArray = field(default_factory=SURVEY.copy)
    prior_correction: FloatArray | None = None
    delay_gain: Gain | None = None  # if delays were tried
    history: list[Step] = field(default_factory=list)


class SharedSupply(NamedTuple):
    supply: Supply
    network: Remote[Network]  # the workers' copies
    calls: Remote[ListedCalls]


class Ridership(NamedTuple):
    """What it takes to put all riders on trains, beyond the journey model."""

    calls: Remote[ListedCalls]
    days: IntArray  # on which there are trips
    prior: Callable[[Attributes], PathPrior]  # the workers have those already
    riders_per_trip: float
    gaps: FoundGaps


@dataclass(frozen=True)
class Metro:
    """The supply, with the journey model that was settled on and the attributes that follow."""

    supply: Supply
    network: Remote[Network]  # the workers' copy
    journey: JourneyModel
    attributes: Attributes
    assumptions: list[str]
    halves: Sequence[JourneyModel] = ()  # the journey model as each half of the cards has it
    ridership: Ridership | None = None
    delay_gain: Gain | None = None
    crowded_at: Capacity | None = None  # the loads at which `crowding` is 1 a minute


def share_supply(
    work: Workspace, traffic: Traffic, timetable: Timetable, given_tables: GivenTables
) -> SharedSupply:
    """Find the paths of the pairs that are travelled, and give the workers the network."""
    supply = build_supply(timetable, work.config, given_tables, traffic.pairs, traffic.day_minutes)
    log.info("%s paths", f"{supply.network.paths:,}")
    network, calls = work.share(supply.network, "network"), work.share(timetable.listed, "calls")
    return SharedSupply(supply, network, calls)


def learn_metro(work: Workspace, counts: TripCounts, shared: SharedSupply) -> Metro:
    """Learn the journey model, and from it the attributes."""
    learn = partial(_learn_journeys, work, counts, shared.supply, shared.network)
    return _metro(work, counts, work.stage("journeys", LearntJourneys, learn), *shared)


def _learn_journeys(
    work: Workspace, counts: TripCounts, supply: Supply, network: Remote[Network]
) -> LearntJourneys:
    config, model, traffic = work.config, supply.journey, counts.traffic
    assert traffic is not None
    if calibrating := config.journey.calibrate:
        model = replace(model, terms=first_guess(model.terms, config.journey, traffic.seconds))
    if config.estimates_left_behind:
        windows, most = Windows.every(config.left_behind.window), config.left_behind.most
        model = replace(
            model, crowding=DeniedBoarding.none(len(supply.network.platforms), windows, most)
        )
    samples = TripSamples(work, counts.shards, traffic.by_origin, supply.network, network)
    with ExitStack() as stack:
        advance = stack.enter_context(counting("Calibrating")) if calibrating else lambda: None
        fit = JourneyFit(
            model,
            config,
            supply.network,
            samples,
            supply.plain_attributes,
            on_step=lambda phase: log.info(phase) if phase else advance(),
        )
        fit.run()
        learnt = calibrating or config.estimates_left_behind
        some_unused = config.estimation.holdout or config.data.select.cards
        some_unused = some_unused or traffic.day_minutes.sum() < samples.count
        if not learnt and (some_unused or "crowding" in config.choice_model.variables):
            fit.fit_prior()  # their loads rest on it
        halves = [fit.on_half(half) for half in range(2) if learnt]
    notices = misfit_notices(fit.train_gains) + calibration_notices(fit.calibration)
    if fit.delays and fit.is_out_of_step:
        message = (
            "The times given hardly say when trains came, so those were found from the tap-outs. "
            "The taps cannot tell which run each was, and miss some. Take transfer walks, loads by "
            "departure and riders left behind as rough; the last come out too many. Give AVL "
            "if you can."
        )
        notices.append(Notice("trains_out_of_step", message))
    if config.estimates_left_behind:
        notices += denied_boarding_notices(supply, fit.model, calibrated=calibrating)
    size = PASSAGE_TRIPS if config.journey.learns_detail else WALK_TRIPS
    said = assumptions(config, fit.model, samples.trips(size) if calibrating else 0)
    return LearntJourneys(
        fit.model,
        said,
        notices,
        halves,
        fit.prior.beta,
        fit.prior.correction,
        fit.delay_gain,
        fit.history,
    )


def _metro(
    work: Workspace,
    counts: TripCounts,
    learnt: LearntJourneys,
    supply: Supply,
    network: Remote[Network],
    calls: Remote[ListedCalls],
) -> Metro:
    assert counts.traffic is not None
    work.notices += learnt.notices
    attributes = supply.attributes(learnt.model)
    work.notices += stale_attributes(work.config, supply.network, attributes)
    clean = int(counts.traffic.by_origin.sum())
    expansion = riders_per_trip(counts.tally, clean, counts.gaps.missing, work.config.data)
    prior = partial(PathPrior.without_overrides, learnt.prior_beta, learnt.prior_correction)
    ridership = Ridership(calls, counts.traffic.days, prior, expansion, counts.gaps)
    return Metro(
        supply,
        network,
        learnt.model,
        attributes,
        learnt.assumptions,
        learnt.halves,
        ridership,
        learnt.delay_gain,
    )
