"""A service: a timetable, the paths through it, and their attributes. One is made in the same way
for the run's trains and for a scenario's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distpc.config import Config
from distpc.config.changes import Change
from distpc.config.scenario import Scenario, laid_over
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import Clock
from distpc.core.errors import DataError, Notice
from distpc.data.given import GivenTables
from distpc.forecast import carried
from distpc.forecast.baseline import Baseline
from distpc.forecast.choice_sets import NO_PATH, CarriedPaths, carried_over, matching
from distpc.forecast.edits import edited
from distpc.forecast.effects import RunEffects, kept_weights
from distpc.forecast.fares import added_fares
from distpc.forecast.like_days import LikeDays, like_days
from distpc.forecast.run_loads import RunLoads, capacities, run_loads
from distpc.journey.model import JourneyModel
from distpc.journey.supply import MetroTables, Supply, build_supply, search_paths, supply_on
from distpc.network.attribute_values import Attributes, leg_times
from distpc.network.paths import Network, given_paths
from distpc.network.rides import Offer
from distpc.network.timetable import Timetable, build_timetable


class Crowding(NamedTuple):
    """The parts of `Attributes` that move with the loads."""

    service: FloatArray
    denials: FloatArray


@dataclass(frozen=True)
class Service:
    network: Network
    attributes: Attributes
    journey: JourneyModel
    config: Config
    clock: Clock
    days: LikeDays
    source: IntArray  # of each path: the run's that it stands for, or -1
    own_values: carried.OwnValues | None  # that the run was given, unless the scenario has its own
    fares: FloatArray | None  # by path and window: what the scenario adds
    loads: RunLoads | None  # a run of format 1 has none
    minds_crowding: bool  # whether the model's `crowding` comes from the loads
    weights: sparse.csr_array  # by path and effect
    offsets: FloatArray  # by path and point: what the effects add to the utility

    def instants(self, local: IntArray) -> IntArray:
        """When riders who tapped in at these times of the run meet this service."""
        return self.clock.instants(self.days.moved(local))

    @property
    def as_run(self) -> Network:
        """With the delays added to its trains, which are then out of order."""
        return replace(self.network, departures=self.journey.delays.as_run(self.network.departures))

    def crowding_at(self, denials: FloatArray, occupancy: FloatArray) -> Crowding:
        minded = occupancy if self.minds_crowding else None
        return Crowding(leg_times(self.as_run, self.config.paths.window, denials, minded), denials)

    def under(self, crowding: Crowding | None) -> "Service":
        if crowding is None:
            return self
        return replace(self, attributes=replace(self.attributes, **crowding._asdict()))


@dataclass(frozen=True)
class Services:
    before: Service
    after: Service
    source: IntArray  # of each path after: its number before, or -1
    effects: RunEffects  # with those that only the new paths have
    coordinates: dict[str, list[float]]

    def side(self, *, after: bool) -> Service:
        return self.after if after else self.before


class _Side(NamedTuple):
    """Paths on a timetable, with the settings and tables that hold there."""

    timetable: Timetable
    days: LikeDays
    paths: CarriedPaths  # from the run's
    config: Config
    tables: GivenTables
    changes: Sequence[Change] = ()


def run_service(run: Baseline, pairs: IntArray) -> Service:
    """The service as the run had it. Paths are found for `pairs` unless its tables have some."""
    timetable, tables = run.tables.timetable(run.days), run.tables.given_tables
    own = build_supply(timetable, run.config, tables, pairs, run.day_minutes)
    every = np.arange(own.network.paths)
    paths, days = CarriedPaths(own.network, every, every >= 0), LikeDays(run.days, run.days)
    side = _Side(timetable, days, paths, run.config, GivenTables(tables.walks))
    [service] = _services(run, own, [side], run.effects)
    return service


def service_of_all_pairs(run: Baseline) -> Service:
    """The run's service, with paths also between the stations that nobody travelled."""
    every = np.flatnonzero(~np.eye(len(run.tables.schedule.stations), dtype=bool))
    own, side, _, _ = _as_run(run, run.config, every)
    [service] = _services(run, own, [side], run.effects.with_those_of(side.paths.network))
    return service


def _as_run(
    run: Baseline, config: Config, more_pairs: IntArray
) -> tuple[Supply, _Side, Offer, Network | None]:
    """The run's supply; its paths with those of some more pairs; the rides on offer; and the paths
    that a search finds, unless the user gave the run's."""
    timetable, tables = run.tables.timetable(run.days), run.tables.given_tables
    own = build_supply(timetable, config, tables, more_pairs, run.day_minutes)
    pairs, offer = np.union1d(own.network.pairs, more_pairs), Offer.of(timetable)
    best = search_paths(timetable, offer, config, tables.walks, pairs)
    were_best = None if "paths" in run.summary.inputs else best
    paths = carried_over(own.network, timetable, offer, best, were_best)
    days = LikeDays(run.days, run.days)
    return own, _Side(timetable, days, paths, config, GivenTables(tables.walks)), offer, were_best


def build_services(
    run: Baseline, new: MetroTables, scenario: Scenario, more_pairs: IntArray, notices: list[Notice]
) -> Services:
    """Before and after a scenario, for the run's pairs and some more. `new` has the scenario's
    trains, or else the run's, and only its own tables."""
    # These say how attributes are measured, which must be alike before and after.
    measures = scenario.paths.model_dump(include={"attributes", "window"}, exclude_unset=True)
    config = run.config.model_copy(update={"paths": run.config.paths.model_copy(update=measures)})
    own, before, offer, were_best = _as_run(run, config, more_pairs)
    timetable, days, paths = before.timetable, before.days, before.paths
    pairs, tables = np.union1d(own.network.pairs, more_pairs), run.tables.given_tables

    if new.schedule is not run.tables.schedule or scenario.data.period.start:
        period = scenario.data.period.model_copy(update={"exclude": config.data.period.exclude})
        days = like_days(run.days, run.ridden, run.tables.schedule, new.schedule, period, notices)
    is_same = new.schedule is run.tables.schedule and (days.days == days.like).all()
    if not is_same or any(change.edits_trains for change in scenario.changes):
        calls = edited(new.schedule, np.unique(days.like), scenario.changes)
        timetable = build_timetable(new.schedule, calls)
        offer = Offer.of(timetable, like=offer)
    config, given = laid_over(config, scenario), new.given_tables
    given = replace(
        given, walks=given.walks or carried.carried_walks(tables.walks, scenario.journey)
    )
    if given.paths:
        network = given_paths(timetable, given.paths)
        source = matching(network, paths.network)
        later = CarriedPaths(network, source, source >= 0)
        notices += _unlisted(paths.network, network)
    else:
        try:
            best = search_paths(timetable, offer, config, given.walks, pairs)
        except DataError:
            raise DataError(NO_PATH) from None
        later = carried_over(paths.network, timetable, offer, best, were_best)
    after = _Side(timetable, days, later.since(paths), config, given, scenario.changes)

    effects = run.effects.with_those_of(paths.network).with_those_of(later.network)
    old_service, new_service = _services(run, own, [before, after], effects)
    places = run.summary.coordinates | replace(own, geography=timetable.geography).coordinates()
    return Services(old_service, new_service, later.source, effects, places)


def _services(run: Baseline, own: Supply, sides: list[_Side], effects: RunEffects) -> list[Service]:
    """`own` is the run's supply, and the first of the `sides` has the run's trains."""
    supplies = [_supply(run, own, side) for side in sides]
    loads = _loads(run, own.network, supplies, sides[-1].changes)
    minds_crowding = run.summary.is_crowding_from_loads
    if minds_crowding:
        supplies = [
            replace(supply, occupancy=known.occupancy if known else None)
            for supply, known in zip(supplies, loads, strict=True)
        ]
    own_values = None
    if own.overrides:
        own_values = carried.OwnValues.of(own.network, own.attributes(own.journey))
    first = supplies[0].attributes(supplies[0].journey)
    measured = [first, *(supply.attributes_like(first, supply.journey) for supply in supplies[1:])]
    # The panel effect is a leaning for one path, which a change of service does not move.
    was_fastest = sides[0].paths.source[first.fastest > 0]
    own_weights, services = effects.weights(own.network), []
    for side, supply, attributes, known in zip(sides, supplies, measured, loads, strict=True):
        fastest = np.isin(side.paths.source, was_fastest[was_fastest >= 0]).astype(float)
        weights = kept_weights(own_weights, effects.weights(supply.network), side.paths)
        services.append(
            Service(
                supply.network,
                replace(attributes, fastest=fastest),
                supply.journey,
                side.config,
                run.clock,
                side.days,
                side.paths.source,
                None if supply.overrides else own_values,
                added_fares(supply.network, supply.windows, side.changes),
                known,
                minds_crowding,
                weights,
                effects.offsets(weights),
            )
        )
    return services


def _loads(
    run: Baseline, network: Network, supplies: list[Supply], changes: Sequence[Change]
) -> Sequence[RunLoads | None]:
    """The run's, from its `network`, on the supply before and on any after."""
    if run.loads is None or run.summary.loads is None:
        return [None] * len(supplies)
    held = capacities(run.summary.loads.capacity, network.lines, supplies[-1].capacity, changes)
    return [
        run_loads(run.loads, supply.network, capacity, (network, held[0]), supply.window_minutes)
        for supply, capacity in zip(supplies, held, strict=False)
    ]


def _supply(run: Baseline, own: Supply, side: _Side) -> Supply:
    """With the run's crowding, stairs and delays, unless the side has tables of its own."""
    network, tables = side.paths.network, side.tables
    if not tables.left_behind:
        left_behind = carried.carried_left_behind(run.tables.given_tables.left_behind, network)
        tables = replace(tables, left_behind=left_behind)
    supply = supply_on(network, side.timetable, side.config, tables, run.day_minutes)
    stairs = supply.journey.stairs
    if not tables.stairs:
        stairs = carried.carried_stairs(own.journey.stairs, own.network, network)
    delays = carried.carried_delays(own.journey.delays, own.network, network, side.days, run.clock)
    return replace(supply, journey=replace(supply.journey, stairs=stairs, delays=delays))


def _unlisted(old: Network, new: Network) -> list[Notice]:
    if len(new.pairs) >= len(old.pairs):
        return []
    message = "The scenario's `paths` table lists fewer pairs than the run; the rest have no path."
    return [Notice("pairs_not_listed", message)]
