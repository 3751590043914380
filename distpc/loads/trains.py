"""Every rider on a train, summed over the shards (docs/method.md, Loads and capacity)."""

import operator
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from distpc.calibration.metro import Metro
from distpc.calibration.path_prior import PathPrior
from distpc.config import Config
from distpc.core.arrays import BoolArray, FloatArray, IntArray, divided, owners
from distpc.core.clock import DAY, DAY_STARTS, LEAST_DAY, Clock
from distpc.core.store import Key, Store, StoredPart
from distpc.core.workers import Remote
from distpc.data.gaps import EXCLUDED, OFF_RECORD
from distpc.data.trips import Trips
from distpc.data.workspace import TRIPS, StoredShard, Workspace
from distpc.journey.model import JourneyModel
from distpc.journey.rides import Rides
from distpc.journey.supply import Supply
from distpc.loads.disruptions import DisruptionCost
from distpc.loads.service.account import Account, Accountant, Questions
from distpc.loads.shard_rides import OnPaths, Tracer
from distpc.network.attribute_values import Attributes
from distpc.network.calls import ListedCalls
from distpc.network.gaps import near_gaps
from distpc.network.occupancy import Capacity, PlatformLoads, cells_of, read_off_capacity
from distpc.network.paths import Network
from distpc.network.plan import Plan

ENTRY_SECONDS = 300  # the step in which tap-ins are counted
MANY_TRIPS = 1_000_000  # with more, unlikely paths are rounded, unless journeys are kept
CALL_COUNTS = ("boardings", "alightings", "left_behind")
BOARDINGS, ALIGHTINGS, LEFT_BEHIND = range(len(CALL_COUNTS))
_NO_PAIRS = np.zeros(0, int)


@dataclass(frozen=True)
class TrainRiders:
    """Riders at each call, and at each station's gates."""

    by_call: FloatArray  # see CALL_COUNTS
    entries: FloatArray  # by day, station and step of the day
    days: IntArray  # service days
    trips: float  # that belong on these trains
    placed: float  # of those, the ones that a train explains
    by_line: FloatArray  # boardings: those of the trips that belong on trains, and those placed
    account: Account | None = None  # of their journeys, once the model is fitted
    # On leaving each call. It is only known once all shards are summed.
    load: FloatArray = field(default_factory=lambda: np.zeros(0))

    def __add__(self, other: "TrainRiders") -> "TrainRiders":
        by_call, entries = self.by_call + other.by_call, self.entries + other.entries
        trips, placed = self.trips + other.trips, self.placed + other.placed
        account = self.account and other.account and self.account + other.account
        return TrainRiders(
            by_call, entries, self.days, trips, placed, self.by_line + other.by_line, account
        )

    def full_days(self) -> IntArray:
        by_day = self.entries.sum(axis=(1, 2))
        return np.asarray(self.days[by_day >= LEAST_DAY * by_day.max()])


class RidersOfDay(NamedTuple):
    """One service day's part of `TrainRiders`, by listed call."""

    calls: ListedCalls
    by_call: FloatArray
    load: FloatArray
    entries: FloatArray  # it is empty if the day has none


RIDERS_OF_DAY = Key("riders", RidersOfDay)


def store_by_day(
    store: Store, days: list[int], riders: TrainRiders, calls: ListedCalls
) -> dict[int, StoredPart]:
    """So that no other worker needs a copy of the month's."""
    stored = {day: StoredPart(store, f"days/{day}") for day in days}
    for day, part in stored.items():
        at = (own := calls.of_runs(np.flatnonzero(calls.day == day))).train_call
        counts = riders.by_call.take(at, axis=1), riders.load[at]
        part.save(RIDERS_OF_DAY, RidersOfDay(own, *counts, riders.entries[riders.days == day]))
    return stored


@dataclass(frozen=True)
class LoadSummary:
    platforms: PlatformLoads
    capacity: Capacity
    expansion: float  # riders for each trip that was put on a train
    left_behind: float  # on all trains, like the loads in train_loads
    disruptions: list[DisruptionCost] = field(default_factory=list)


class Asking(NamedTuple):
    """What the workers need to account for the journeys, as they count the riders."""

    questions: Questions
    calls: Remote[ListedCalls | None]
    usual_seconds: Remote[IntArray]
    plan: Remote[Plan | None]


def count_riders(
    work: Workspace, shards: int, metro: Metro, fitted: Asking | None = None
) -> Remote[TrainRiders]:
    """All riders on their trains, scaled up. Until the model is `fitted`, they take the paths of
    the path prior. There is one sum for each worker, as a month's is large."""
    assert metro.ridership is not None
    workers, stored, ridership = work.workers, work.shards(shards).sources, metro.ridership
    shared: list[Remote[Any]] = [work.share_once(metro.journey), work.share_once(metro.attributes)]
    if fitted:
        shared += fitted.calls, fitted.usual_seconds, fitted.plan
    clock, days = work.config.data.clock, ridership.service_days
    rounds = metro.supply.demand.sum() > MANY_TRIPS and not work.config.outputs.journeys
    asked = fitted.questions if fitted else None
    count = partial(
        _count, asked=asked, prior_at=ridership.prior, clock=clock, days=days, rounds_paths=rounds
    )
    groups = (stored[first :: workers.count] for first in range(min(workers.count, shards)))
    total = workers.partition(groups).map(count, metro.network, *shared).sum()
    scale = partial(_scaled, ridership.riders_per_trip, ridership.gaps.thin_days)
    return workers.submit(scale, total, metro.network)


def summarise_loads(
    work: Workspace, metro: Metro, riders: Remote[TrainRiders]
) -> Remote[LoadSummary]:
    task = partial(
        _summary,
        given=metro.supply.capacity,
        settled=metro.crowded_at,
        clock=work.config.data.clock,
    )
    return work.workers.submit(task, riders, metro.network)


def needs_loads(config: Config, supply: Supply) -> bool:
    """Whether the model has a `crowding` that the user has not given."""
    given = supply.overrides.names if supply.overrides else []
    return "crowding" in config.choice_model.variables and "crowding" not in given


def with_crowding(work: Workspace, shards: int, metro: Metro) -> Metro:
    """The metro with the `crowding` attribute, from the loads before any choice model is fitted."""
    supply = metro.supply

    def count() -> LoadSummary:
        summary = summarise_loads(work, metro, count_riders(work, shards, metro))
        return work.workers.fetch(summary, "Train loads")

    loads = work.stage("loads", LoadSummary, count)
    occupancy = loads.platforms.occupancy(
        supply.network, loads.capacity.riders, supply.window_minutes
    )
    supply = replace(supply, occupancy=occupancy)
    attributes = supply.attributes(metro.journey)
    return replace(metro, supply=supply, attributes=attributes, crowded_at=loads.capacity)


def _count(
    shards: list[StoredShard],
    network: Network,
    journey: JourneyModel,
    attributes: Attributes,
    calls: ListedCalls | None = None,
    usual_seconds: IntArray = _NO_PAIRS,
    plan: Plan | None = None,
    *,
    asked: Questions | None,
    prior_at: Callable[[Attributes], PathPrior],
    clock: Clock,
    days: IntArray,
    rounds_paths: bool,
) -> TrainRiders:
    plan = plan or Plan.none(network)
    tracer = Tracer(network, journey, prior_at(attributes), plan, clock, rounds_paths)
    accountant = asked and Accountant(asked, network, calls, usual_seconds)
    by_call = np.zeros((len(CALL_COUNTS), len(network.departures.arrival)))
    entries = np.zeros((len(days), len(network.stations), DAY // ENTRY_SECONDS))
    by_line, wanted, placed, accounts = np.zeros((2, len(network.lines))), 0, [], []

    def put_on_trains(trips: Trips, groups: list[OnPaths], counted: BoolArray) -> Iterator[Rides]:
        for rides in (batch for some in groups for batch in tracer.rides(trips, some)):
            line = network.platforms[rides.platform, 1]
            by_line[0] += np.bincount(
                line, rides.of_whole_riders() * counted[rides.trip], len(network.lines)
            )
            if rides.call[0] >= 0:
                by_line[1] += np.bincount(line, rides.aboard, len(network.lines))
                placed.append(_add_rides(by_call, rides, network))
            yield rides

    for stored in shards:
        trips = stored.load(TRIPS)
        groups = tracer.on_paths(stored, trips, fitted=accountant is not None)
        counted = np.zeros(len(trips.key), bool)
        for some in groups:
            counted[some.place] = some.has_trains
        batches = put_on_trains(trips, groups, counted)
        if accountant:
            accounts.append(accountant.account(stored, trips, batches))
        else:
            deque(batches, maxlen=0)
        wanted += int((counted | (network.pair_of(trips.origin, trips.destination) < 0)).sum())
        day, second = divided(clock.local(trips.tap_in[counted]) - DAY_STARTS, DAY)
        at = np.searchsorted(days, day), trips.origin[counted], second // ENTRY_SECONDS
        np.add.at(entries.reshape(-1), np.ravel_multi_index(at, entries.shape), 1.0)
    account = reduce(operator.add, accounts) if accounts else None
    return TrainRiders(by_call, entries, days, wanted, sum(placed), by_line, account)


def _add_rides(by_call: FloatArray, rides: Rides, network: Network) -> float:
    """Returns how many trips that puts on trains."""
    np.add.at(by_call[BOARDINGS], rides.call, rides.aboard)
    np.add.at(by_call[ALIGHTINGS], rides.call + network.routes.stops[rides.ride], rides.aboard)
    refusing = np.flatnonzero(rides.refused)
    np.add.at(by_call[LEFT_BEHIND], rides.call[refusing], rides.refused[refusing])
    return float(rides.aboard @ rides.is_first)


def _scaled(
    riders_per_trip: float, thin_days: list[int], found: TrainRiders, network: Network
) -> TrainRiders:
    """Trips that no train explains are made up for on their own lines. A train has one factor,
    even if it goes on as another line, so that all who board it alight."""
    riders, trains = riders_per_trip * found.trips, network.departures
    scale, (due, placed) = riders / found.entries.sum(), found.by_line
    line = np.zeros(len(network.run_starts) - 1, int)
    line[owners(network.run_starts)[trains.call]] = network.platforms[trains.platform, 1]
    factor = scale * np.divide(due, placed, out=np.ones(len(due)), where=placed > 0)
    by_call = found.by_call * np.repeat(factor[line], np.diff(network.run_starts))
    entries = found.entries * scale
    entries[np.isin(found.days, thin_days)] = 0  # so that no mean or forecast rests on them
    load = by_call[BOARDINGS] - by_call[ALIGHTINGS]
    np.maximum(load.cumsum(out=load), 0, out=load)
    return replace(found, by_call=by_call, load=load, entries=entries, trips=riders)


def _summary(
    riders: TrainRiders, network: Network, given: FloatArray, settled: Capacity | None, clock: Clock
) -> LoadSummary:
    trains = network.departures
    load = riders.load[trains.call]
    left, boardings = (riders.by_call[row, trains.call] for row in (LEFT_BEHIND, BOARDINGS))
    day = clock.service_days(trains.time + np.int64(network.epoch))
    counted = _in_means(network, np.isin(day, riders.full_days()))
    return LoadSummary(
        PlatformLoads.of(network, np.flatnonzero(counted), load, left),
        settled or read_off_capacity(network, load * counted, left, boardings, given),
        riders.trips / max(riders.placed, 1e-9),
        float(left.sum()),
    )


def _in_means(network: Network, on_full_days: BoolArray) -> BoolArray:
    """The departures that mean loads and capacities rest on. Where a platform has no other day for
    some time, a disruption on another line is a smaller error than having no trains."""
    counted = on_full_days & ~near_gaps(network)
    if not len(spare := np.flatnonzero(on_full_days & ~counted & ~network.departures.unusual)):
        return counted
    spare, cell = spare[~near_gaps(network, *OFF_RECORD, EXCLUDED)[spare]], cells_of(network)
    counted[spare] = np.bincount(cell, counted)[cell[spare]] == 0
    return counted
