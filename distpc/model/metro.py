"""From the supply and the trips to the metro as riders meet it: journeys and attributes."""

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from distpc.core.arrays import FloatArray
from distpc.core.clock import Windows
from distpc.core.errors import Notice
from distpc.core.memory import release_memory
from distpc.core.progress import counting, log, timed
from distpc.core.threads import on_threads
from distpc.core.workers import Handle
from distpc.inputs.given import GivenTables
from distpc.journey.calibration import first_guess
from distpc.journey.left_behind.probabilities import Crowding
from distpc.journey.model import JourneyModel
from distpc.model.delay_fit import Gain
from distpc.model.expansion import riders_per_trip
from distpc.model.journey_fit import PASSAGE_TRIPS, WALK_TRIPS, JourneyFit
from distpc.model.journey_notices import (
    assumptions,
    calibration_notices,
    crowding_notices,
    stale_attributes,
)
from distpc.model.path_prior import SURVEY, PathPrior
from distpc.model.supply import Metro, Ridership, Supply, build_supply
from distpc.model.train_fit import misfit_notices
from distpc.model.train_loads import needs_loads, with_crowding
from distpc.model.trip_counts import Traffic, TripCounts
from distpc.model.trip_samples import StoredSamples
from distpc.model.workspace import Workspace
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


class SharedSupply(NamedTuple):
    supply: Supply
    network: Handle  # the workers' copies
    calls: Handle


def share_supply(
    work: Workspace, traffic: Traffic, timetable: Timetable, given_tables: GivenTables
) -> SharedSupply:
    """Find the paths of the pairs that are travelled, and give the workers the network."""
    supply = build_supply(timetable, work.config, given_tables, traffic.pairs, traffic.day_minutes)
    log.info("%s paths", f"{supply.network.paths:,}")
    large = {"network": supply.network, "calls": timetable.listed}
    network, calls = on_threads(lambda name: work.share(large[name], name), large)
    return SharedSupply(supply, network, calls)


def learn_metro(work: Workspace, counts: TripCounts, shared: SharedSupply) -> Metro:
    """Learn the journey model, and from it the attributes."""
    with timed("journeys", work.timing):
        learn = partial(_learn_journeys, work, counts, shared.supply, shared.network)
        metro = _settled_metro(work, counts, work.stage("journeys", LearntJourneys, learn), *shared)
    release_memory()
    if needs_loads(work.config, shared.supply):
        with timed("loads", work.timing):
            metro = with_crowding(work, counts.shards, metro)
    return metro


def _learn_journeys(
    work: Workspace, counts: TripCounts, supply: Supply, network: Handle
) -> LearntJourneys:
    config, model, traffic = work.config, supply.journey, counts.traffic
    assert traffic is not None
    if calibrating := config.journey.calibrate:
        model = replace(model, terms=first_guess(model.terms, config.journey, traffic.seconds))
    if config.estimates_left_behind:
        windows, most = Windows.every(config.left_behind.window), config.left_behind.most
        model = replace(model, crowding=Crowding.none(len(supply.network.platforms), windows, most))
    samples = StoredSamples(work, counts.shards, traffic.by_origin, supply.network, network)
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
        notices += crowding_notices(supply, fit.model, calibrated=calibrating)
    size = PASSAGE_TRIPS if config.journey.learns_detail else WALK_TRIPS
    said = assumptions(config, fit.model, samples.trips(size) if calibrating else 0)
    return LearntJourneys(
        fit.model, said, notices, halves, fit.prior.beta, fit.prior.correction, fit.delay_gain
    )


def _settled_metro(
    work: Workspace,
    counts: TripCounts,
    learnt: LearntJourneys,
    supply: Supply,
    network: Handle,
    calls: Handle,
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
