"""From the supply and the trips to the metro as riders meet it: journeys and attributes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distpc.calibration.chance_test import gains_over_chance, misfit_notices
from distpc.calibration.delays.fit import DelaysPart
from distpc.calibration.denied_boarding.parts import denied_on_half
from distpc.calibration.loop import Step, last_round, run_loop
from distpc.calibration.notices import (
    assumptions,
    calibration_notices,
    clock_notices,
    denied_boarding_notices,
    stale_attributes,
)
from distpc.calibration.parts import Parts, first_estimate
from distpc.calibration.path_prior import PathPrior
from distpc.calibration.path_search import PathSearch, by_new_path, on_paths
from distpc.calibration.path_shares import PathSharesPart
from distpc.calibration.samples import Fold
from distpc.calibration.source import TripSource
from distpc.calibration.walks.fisher_scoring import walks_of_halves
from distpc.calibration.walks.fit import NETWORK_TRIPS
from distpc.config import Config
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.errors import Notice
from distpc.core.progress import log
from distpc.core.workers import Remote
from distpc.data.gaps import FoundGaps
from distpc.data.tally import riders_per_trip
from distpc.data.trip_counts import Traffic, TripCounts
from distpc.data.workspace import Workspace
from distpc.journey.model import JourneyModel
from distpc.journey.supply import Supply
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
    halves: list[JourneyModel]  # as each half of the cards has it
    prior_beta: FloatArray
    prior_correction: FloatArray
    history: list[Step]
    converged: bool
    transfer_minutes: FloatArray | None  # by station, if the paths are searched again under them


class Ridership(NamedTuple):
    """What it takes to put all riders on trains, beyond the journey model."""

    calls: Remote[ListedCalls]
    days: IntArray  # on which there are trips
    prior: Callable[[Attributes], PathPrior]  # the workers have those already
    trips: int  # the clean ones
    riders_per_trip: float
    gaps: FoundGaps

    @property
    def service_days(self) -> IntArray:
        """A tap-in after midnight belongs to the day before."""
        return np.union1d(self.days - 1, self.days)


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
    history: Sequence[Step] = ()  # of its calibration
    crowded_at: Capacity | None = None  # the loads at which `crowding` is 1 a minute


def learn_metro(work: Workspace, counts: TripCounts, timetable: Timetable, supply: Supply) -> Metro:
    """Learn the journey model, and from it the paths and their attributes."""
    network, calls = work.share(supply.network, "network"), work.share(timetable.listed, "calls")
    search = PathSearch(supply, timetable, work.config)
    learn = partial(_learn_journeys, work, counts, supply, network, search)
    learnt = work.stage("journeys", LearntJourneys, learn)
    if learnt.transfer_minutes is not None:
        old, supply = supply.network, search.start(learnt.transfer_minutes).result()
        model, *halves = on_paths(supply, [learnt.model, *learnt.halves])
        correction = by_new_path(old, supply.network, learnt.prior_correction)
        learnt = replace(learnt, model=model, halves=halves, prior_correction=correction)
        network = work.share(supply.network, "network-searched-again")
    log.info("%s paths", f"{supply.network.paths:,}")
    return _metro(work, counts, learnt, supply, network, calls)


def _learn_journeys(
    work: Workspace,
    counts: TripCounts,
    supply: Supply,
    network: Remote[Network],
    search: PathSearch,
) -> LearntJourneys:
    config, traffic = work.config, counts.traffic
    assert traffic is not None
    source = TripSource(work, counts.shards, traffic, supply.network, network)
    estimate, calibrating = first_estimate(source, supply), config.journey.calibrate
    parts, history, converged = Parts(config, supply, estimate), list[Step](), True
    halves, sample, minutes = list[JourneyModel](), estimate.sample, None
    if calibrating or config.estimates_left_behind:
        estimate, history, converged = run_loop(estimate, parts.in_order)
        if (minutes := search.minutes_under(estimate.model.walks)) is not None:
            search.start(minutes)
        estimate = last_round(estimate, parts.in_order)
        models = [estimate.model] * 2
        if calibrating:
            models = walks_of_halves(estimate.model, estimate.sds, estimate.sample)
        for half, model in enumerate(models):
            halves.append(replace(model, crowding=denied_on_half(estimate, parts.departures, half)))
    elif _loads_rest_on_prior(config, traffic):
        estimate = PathSharesPart(supply).update(replace(estimate, is_last=True))
    gains, prior = parts.walks.train_gains, estimate.sample.prior
    if not calibrating:
        few = sample.drawn.first(NETWORK_TRIPS, Fold())
        gains = np.concatenate(sample.by_block(gains_over_chance, sample.paced_by, few))
    notices = misfit_notices(gains, has_delays=DelaysPart.name in estimate.kept)
    notices = [] if config.journey.spreads_waits else notices
    notices += calibration_notices(parts.walks.last_fit, converged=converged)
    notices += clock_notices(supply.network, estimate.model, parts.clock_faults.from_times)
    if config.estimates_left_behind:
        notices += denied_boarding_notices(supply, estimate.model, calibrated=calibrating)
    said = assumptions(config, estimate.model, sample.drawn.trips if calibrating else 0)
    return LearntJourneys(
        estimate.model,
        said,
        notices,
        halves,
        prior.beta,
        prior.correction,
        history,
        converged,
        minutes,
    )


def _loads_rest_on_prior(config: Config, traffic: Traffic) -> bool:
    """As they do for trips that the choice model leaves out, and before it is fitted."""
    some_unused = traffic.day_minutes.sum() < traffic.by_origin.sum()
    some_unused |= bool(config.estimation.holdout or config.data.select.cards)
    return bool(some_unused or "crowding" in config.choice_model.variables)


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
    ridership = Ridership(calls, counts.traffic.days, prior, clean, expansion, counts.gaps)
    return Metro(
        supply,
        network,
        learnt.model,
        attributes,
        learnt.assumptions,
        learnt.halves,
        ridership,
        learnt.history,
    )
