"""The service before and after: each one's paths, their attributes, and when they run."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from distpc.config import Config, Journey
from distpc.config.scenario import Scenario, laid_over
from distpc.core.arrays import Array, BoolArray, FloatArray, IntArray
from distpc.core.clock import DAY, MINUTES, day_number
from distpc.core.errors import Notice
from distpc.data.given import WALK_KINDS, Given
from distpc.data.schedule import Schedule
from distpc.forecast import choice_sets
from distpc.forecast.changes import changed_timetable, retimed_timetable
from distpc.forecast.choice_sets import recoding
from distpc.forecast.effects import RunEffects, kept_weights
from distpc.forecast.matching import matching_days
from distpc.forecast.run_loads import RunLoads, capacities, run_loads
from distpc.forecast.run_summary import RunSummary
from distpc.journey.densities import covered
from distpc.journey.journeys import Journeys
from distpc.journey.model import JourneyModel
from distpc.journey.supply import MetroTables, build_supply, search_paths, supply_on, typical_days
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network, given_paths
from distpc.network.timetable import UNUSUAL_WEIGHT, Timetable

_STATIONS, _LINES = ("station", "towards", "from_towards"), ("line", "from_line")


class Trains(NamedTuple):
    """The single trains of a service, on which riders are loaded."""

    network: Network
    path: IntArray  # its number for each of the service's paths, or -1
    platform: IntArray  # the same for platforms

    @classmethod
    def of(cls, network: Network, retimed: Timetable | None = None) -> "Trains":
        if retimed is None:
            return cls(network, np.arange(network.paths), np.arange(len(network.platforms)))
        own, path = choice_sets.on_other_trains(network, retimed)
        return cls(own, path, choice_sets.like_platforms(network, own))


@dataclass(frozen=True)
class Service:
    network: Network
    attributes: Attributes
    day_starts: IntArray  # of a typical weekday and weekend day; -1 if there is no such timetable
    journey: JourneyModel
    trains: Trains
    loads: RunLoads | None  # a run of format 1 has none
    offsets: FloatArray  # path, point: what the effects add to its utility

    def runs_at(self, path: IntArray, day_minute: IntArray) -> BoolArray:
        """Whether trains complete each path from a day minute of a typical day."""
        start = self.day_starts[day_minute // MINUTES]
        tap_in, rows = (
            start + day_minute % MINUTES * 60 - self.network.epoch,
            np.arange(len(path) + 1),
        )
        journeys = Journeys(tap_in, tap_in, rows, path.astype(np.int32), rows[:-1])
        return np.asarray(
            covered(self.network, journeys, self.journey.terms.max_journey) | (start < 0)
        )


@dataclass(frozen=True)
class Services:
    before: Service
    after: Service
    source: IntArray  # of each path after: its number before, or -1
    days: IntArray  # of the timetable after, if they are not the run's
    served_days: tuple[IntArray, IntArray]  # before and after
    minutes: int  # of the attributes' windows
    minds_crowding: bool  # whether the model's `crowding` comes from the loads
    coordinates: dict[str, list[float]]
    notices: list[Notice]
    weights: tuple[sparse.csr_array, sparse.csr_array]  # before and after, by path and effect
    effects_covariance: FloatArray


def build_services(
    config: Config,
    old: MetroTables,
    new: MetroTables,
    scenario: Scenario,
    summary: RunSummary,
    day_minutes: Array,
    loads: pd.DataFrame | None,
    effects: RunEffects,
    *,
    responsive: bool,
) -> Services:
    """The service before and after a scenario.

    `config`, `old` and `summary` are the run's, `day_minutes` counts its trips, and `loads` is its
    platform_loads.csv. `new` has the scenario's trains, or else the run's, and only its own tables.
    """
    notices: list[Notice] = []
    schedule, own, later = new.schedule, new.given_tables, laid_over(config, scenario)
    days = run_days(config, old.schedule, summary)
    period = scenario.data.period.model_copy(update={"exclude": config.data.period.exclude})
    new_days = matching_days(days, schedule, period, notices)
    timetable = changed_timetable(schedule, new_days, scenario.changes)

    old_timetable = old.timetable(days)
    before = build_supply(old_timetable, config, old.given_tables, np.zeros(0, int), day_minutes)
    kept = _with_walks(_recoded(old.given_tables.walks, old.schedule, schedule), scenario.journey)
    walks = own.walks or kept
    if own.paths:
        network = given_paths(timetable, own.paths)
        source = choice_sets.matching(network, before.network)
        notices += _unlisted(before.network, network)
    else:
        were_best = None
        if "paths" not in summary.inputs:
            were_best = _search(old_timetable, config, old.given_tables.walks, before.network)
        best = _search(timetable, later, walks, before.network)
        network, source = choice_sets.carried_over(before.network, timetable, best, were_best)
    crowding = _on_platforms(
        _recoded(old.given_tables.left_behind, old.schedule, schedule), network
    )
    given_tables = replace(own, walks=walks, left_behind=own.left_behind or crowding)
    after = supply_on(network, timetable, later, given_tables, day_minutes)

    minutes, minds_crowding = later.paths.window, summary.is_crowding_from_loads
    carried: Sequence[RunLoads | None] = None, None
    if loads is not None and summary.loads:
        lines = old.schedule.lines, schedule.lines
        was, now = capacities(summary.loads.capacity, *lines, after.capacity, scenario.changes)
        carried = found = run_loads(loads, [(before.network, was), (network, now)], minutes)
        if minds_crowding:
            before = replace(before, occupancy=found[0].occupancy)
            after = replace(after, occupancy=found[1].occupancy)
    were, are = before.attributes(before.journey), after.attributes(after.journey)
    # The panel effect is a habit for one path, which a change of service does not move.
    are = replace(are, fastest=np.append(were.fastest, 0)[source])
    retimed = retimed_timetable(schedule, new_days, scenario.changes) if responsive else None
    effects = effects.with_those_of(network)
    old_weights = effects.weights(before.network)
    weights = kept_weights(old_weights, effects.weights(network), source)
    return Services(
        Service(
            before.network,
            were,
            _day_starts(before.network, old.schedule, days),
            before.journey,
            Trains.of(before.network),
            carried[0],
            effects.offsets(old_weights),
        ),
        Service(
            network,
            are,
            _day_starts(network, schedule, new_days),
            after.journey,
            Trains.of(network, retimed),
            carried[1],
            effects.offsets(weights),
        ),
        source,
        new_days[:0] if np.array_equal(days, new_days) else new_days,
        (days, new_days),
        minutes,
        minds_crowding,
        summary.coordinates | after.coordinates(),
        notices,
        (old_weights, weights),
        effects.covariance,
    )


def run_service(
    config: Config,
    tables: MetroTables,
    summary: RunSummary,
    pairs: IntArray,
    day_minutes: Array,
    loads: pd.DataFrame | None,
    effects: RunEffects,
) -> Service:
    """The service as the run had it. Paths are found for `pairs` unless `tables` has them."""
    schedule, days = tables.schedule, run_days(config, tables.schedule, summary)
    supply, carried = tables.supply(config, days, pairs, day_minutes), None
    network = supply.network
    if loads is not None and summary.loads:
        lines = schedule.lines, schedule.lines
        capacity, _ = capacities(summary.loads.capacity, *lines, supply.capacity, [])
        [carried] = run_loads(loads, [(network, capacity)], config.paths.window)
        supply = replace(supply, occupancy=carried.occupancy)
    starts, journey = _day_starts(network, schedule, days), supply.journey
    offsets = effects.offsets(effects.weights(network))
    return Service(
        network, supply.attributes(journey), starts, journey, Trains.of(network), carried, offsets
    )


def run_days(config: Config, schedule: Schedule, summary: RunSummary) -> IntArray:
    days = np.array([day_number(dt.date.fromisoformat(day)) for day in summary.days])
    return days if len(days) else typical_days(config, schedule)


def _search(timetable: Timetable, config: Config, walks: Given | None, run: Network) -> Network:
    """The best paths on a timetable, for the pairs of the run."""
    stations, code = len(timetable.stations), recoding(run.stations, timetable.stations)
    origin, destination = (code[end] for end in np.divmod(run.pairs, len(run.stations)))
    known = (np.minimum(origin, destination) >= 0) & (origin != destination)
    pairs = np.unique((origin * stations + destination)[known])
    return search_paths(timetable, config, walks, pairs)


def _unlisted(old: Network, new: Network) -> list[Notice]:
    if len(new.pairs) >= len(old.pairs):
        return []
    message = "The scenario's `paths` table lists fewer pairs than the run; the rest have no path."
    return [Notice("pairs_not_listed", message)]


def _recoded(given: Given | None, old: Schedule, new: Schedule) -> Given | None:
    """A table of the run in the new timetable's numbers, less the rows about what is gone."""
    if given is None:
        return None
    frame, keep = given.frame.copy(), np.ones(len(given.frame), bool)
    for names, codes in (
        (_STATIONS, recoding(old.stations, new.stations)),
        (_LINES, recoding(old.lines, new.lines)),
    ):
        for name in frame.columns.intersection(names):
            frame[name] = np.append(codes, -1)[frame[name]]
            keep &= frame[name].to_numpy() >= -1
    return Given(frame, given.rows).where(keep)


def _with_walks(walks: Given | None, journey: Journey) -> Given | None:
    """A scenario's walk for every station outranks the run's table, which lists them all."""
    if walks is None:
        return None
    frame = walks.frame.copy()
    for kind, name in enumerate(WALK_KINDS):
        for column, value in getattr(journey, name).model_dump(exclude_none=True).items():
            frame[column] = frame[column].mask(frame["kind"] == kind, value)
    return Given(frame, walks.rows)


def _on_platforms(left_behind: Given | None, network: Network) -> Given | None:
    if left_behind is None:
        return None
    names = left_behind.frame[["station", "towards", "line"]].to_numpy().T
    return left_behind.where(network.platform_of(*names) >= 0)


def _day_starts(network: Network, schedule: Schedule, days: IntArray) -> IntArray:
    """Midnight of the weekday, and of the weekend day, with the most usual departures."""
    midnights = schedule.clock.instants(days * DAY)
    edges = np.append(midnights, midnights[-1] + DAY) - network.epoch
    usual = np.where(network.departures.unusual, UNUSUAL_WEIGHT, 1)
    trains = np.histogram(network.departures.time, edges, weights=usual)[0]
    kinds = [trains * (schedule.clock.is_weekend(days) == kind) for kind in (0, 1)]
    return np.array([midnights[kind.argmax()] if kind.any() else -1 for kind in kinds])
