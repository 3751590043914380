"""Every rider on a train, summed over the shards (docs/method.md, Loads and capacity)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distpc.calibration.metro import Metro
from distpc.calibration.path_prior import PathPrior
from distpc.choice.observations import ROW_INDEX
from distpc.config import Config
from distpc.core.arrays import BoolArray, FloatArray, IntArray, divided
from distpc.core.clock import DAY, DAY_STARTS, LEAST_DAY, Clock
from distpc.core.store import Key, Store, StoredPart
from distpc.core.workers import Remote
from distpc.data.gaps import EXCLUDED, OFF_RECORD
from distpc.data.workspace import TRIPS, StoredShard, Workspace
from distpc.journey.densities import any_covered, covered
from distpc.journey.departures import BOARDINGS, CALL_COUNTS, LEFT_BEHIND, add_riders, loads_of
from distpc.journey.journeys import Journeys, TripsWithPriors
from distpc.journey.model import JourneyModel, tabulate
from distpc.journey.paces import paced_journeys
from distpc.journey.sampling import without_unlikely
from distpc.journey.supply import Supply
from distpc.loads.assignment import PATH_POSTERIORS
from distpc.loads.backlog import by_backlog
from distpc.loads.disruptions import DisruptionCost
from distpc.network.attribute_values import Attributes
from distpc.network.calls import ListedCalls
from distpc.network.gaps import near_gaps, off_record
from distpc.network.occupancy import Capacity, PlatformLoads, cells_of, read_off_capacity
from distpc.network.paths import Network

ENTRY_SECONDS = 300  # the step in which tap-ins are counted
MANY_TRIPS = 1_000_000  # with more, unlikely paths are rounded stochastically


@dataclass(frozen=True)
class TrainRiders:
    """Riders at each call, and at each station's gates."""

    by_call: FloatArray  # see CALL_COUNTS
    entries: FloatArray  # by day, station and step of the day
    days: IntArray  # service days
    trips: float  # that belong on these trains
    placed: float  # of those, the ones that a train explains
    # On leaving each call. It is only known once all shards are summed.
    load: FloatArray = field(default_factory=lambda: np.zeros(0))

    def __add__(self, other: "TrainRiders") -> "TrainRiders":
        by_call, entries = self.by_call + other.by_call, self.entries + other.entries
        return TrainRiders(
            by_call, entries, self.days, self.trips + other.trips, self.placed + other.placed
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


def count_riders(
    work: Workspace, shards: int, metro: Metro, *, fitted: bool
) -> Remote[TrainRiders]:
    """All riders on their trains, scaled up.

    Once the model is `fitted`, its trips take its paths; all others take those of the path prior.
    There is one sum for each worker, as a month's is large.
    """
    assert metro.ridership is not None
    workers, stored, ridership = work.workers, work.shards(shards).sources, metro.ridership
    shared = work.share_once(metro.journey), work.share_once(metro.attributes)
    is_large = metro.supply.demand.sum() > MANY_TRIPS
    count = partial(
        _count,
        prior_at=ridership.prior,
        config=work.config,
        days=ridership.days,
        fitted=fitted,
        is_large=is_large,
    )
    groups = (stored[first :: workers.count] for first in range(min(workers.count, shards)))
    total = workers.partition(groups).map(count, metro.network, *shared).sum()
    return workers.submit(
        partial(_scaled, ridership.riders_per_trip, ridership.gaps.thin_days), total
    )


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
        summary = summarise_loads(work, metro, count_riders(work, shards, metro, fitted=False))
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
    *,
    prior_at: Callable[[Attributes], PathPrior],
    config: Config,
    days: IntArray,
    fitted: bool,
    is_large: bool,
) -> TrainRiders:
    lookup, clock = tabulate(journey, network.platforms).merged(journey), config.data.clock
    by_call = np.zeros((len(CALL_COUNTS), len(network.departures.arrival)))
    days, longest = np.union1d(days - 1, days), config.journey.max_journey
    entries = np.zeros((len(days), len(network.stations), DAY // ENTRY_SECONDS))
    prior, wanted, placed = prior_at(attributes), 0, 0.0
    for stored in shards:
        trips = stored.load(TRIPS)
        counted, on_record = np.zeros(len(trips.key), bool), ~off_record(trips, network)
        if fitted:
            index = stored.load(ROW_INDEX)
            counted[index.trip] = on_record[index.trip]
            used = trips.take(index.trip)
            journeys = Journeys.along(used, network, index.starts, index.path)
            if journey.needs_covariates:
                covariates = index.covariates
                if covariates is None:
                    covariates = paced_journeys(used, network, journey, lookup, clock).covariates
                journeys = journeys._replace(covariates=covariates)
            posterior = stored.load(PATH_POSTERIORS)
            if is_large:
                posterior = without_unlikely(posterior, index.starts, used.trip_keys)
            if not on_record.all():
                posterior = posterior * np.repeat(on_record[index.trip], np.diff(index.starts))
            for own in by_backlog(used, TripsWithPriors(journeys, posterior), network, lookup):
                placed += add_riders(network, *own, by_call, given_tap_outs=True)
        has_path = network.pair_of(trips.origin, trips.destination) >= 0
        rest = np.flatnonzero(has_path & on_record & ~counted)
        journeys = Journeys.of(trips.take(rest), network)
        rest = rest[any_covered(network, journeys, longest)]
        counted[rest], others = True, trips.take(rest)
        journeys = paced_journeys(others, network, journey, lookup, clock)
        weighted = prior.weigh(journeys, covered(network, journeys, longest), network)
        for own in by_backlog(others, weighted, network, lookup):
            placed += add_riders(network, *own, by_call, given_tap_outs=False)
        wanted += int((counted | (~has_path & on_record)).sum())
        day, second = divided(clock.local(trips.tap_in[counted]) - DAY_STARTS, DAY)
        at = np.searchsorted(days, day), trips.origin[counted], second // ENTRY_SECONDS
        np.add.at(entries.reshape(-1), np.ravel_multi_index(at, entries.shape), 1.0)
    return TrainRiders(by_call, entries, days, wanted, placed)


def _scaled(riders_per_trip: float, thin_days: list[int], found: TrainRiders) -> TrainRiders:
    riders = riders_per_trip * found.trips
    by_call = found.by_call * (riders / max(found.placed, 1e-9))
    entries = found.entries * riders / found.entries.sum()
    entries[np.isin(found.days, thin_days)] = 0  # so that no mean or forecast rests on them
    return replace(found, by_call=by_call, load=loads_of(by_call), entries=entries, trips=riders)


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
