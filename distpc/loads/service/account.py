"""The sums over the journeys, which a worker makes while it puts its shards' riders on trains."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from distpc.core.arrays import FloatArray, IntArray, take_rows
from distpc.core.clock import Clock, Periods
from distpc.data.gaps import Gap
from distpc.data.trips import Trips
from distpc.data.workspace import FARES, StoredShard
from distpc.journey.rides import Rides
from distpc.loads.disruptions import delayed_riders, disruption_met
from distpc.loads.service.basis import Operators
from distpc.loads.service.clearing import Clearing, ShardClearing
from distpc.loads.service.journeys import Batch, TripJourneys
from distpc.loads.service.sums import ServiceSums
from distpc.network.calls import ListedCalls
from distpc.network.distances import ride_km
from distpc.network.paths import Network


class ShardJourneys(NamedTuple):
    """One shard's part of journeys.parquet. The last four are by trip of the shard."""

    stored: StoredShard
    journeys: TripJourneys
    trips: Trips
    fare: FloatArray | None
    disruption: IntArray  # see `disruption_met`
    late: FloatArray


Keeper = Callable[[ShardJourneys, Network, ListedCalls], None]


@dataclass(frozen=True)
class Account:
    service: ServiceSums
    clearing: Clearing | None
    fares: float  # of all trips, also those that cannot be cleared
    delayed: pd.DataFrame  # see `delayed_riders`

    def __add__(self, other: "Account") -> "Account":
        return Account(
            self.service + other.service,
            self.clearing and other.clearing and self.clearing + other.clearing,
            self.fares + other.fares,
            self.delayed.add(other.delayed, fill_value=0),
        )


@dataclass(frozen=True)
class Questions:
    """What is asked of the journeys. It is small enough to travel with a task."""

    clock: Clock
    periods: Periods
    days: IntArray  # the service days that can have trips
    km: FloatArray | None  # by platform
    operators: Operators
    fares: FloatArray | None  # by origin and destination
    trips_have_fares: bool
    disruptions: list[Gap]
    keep: Keeper | None

    @property
    def has_fares(self) -> bool:
        return self.fares is not None or self.trips_have_fares


@dataclass(frozen=True)
class Accountant:
    asked: Questions
    network: Network
    calls: ListedCalls | None  # if the journeys are kept
    usual_seconds: IntArray  # by pair; empty if there is no disruption

    @cached_property
    def _km(self) -> sparse.csr_array | None:
        return None if self.asked.km is None else ride_km(self.network, self.asked.km)

    def account(self, stored: StoredShard, trips: Trips, batches: Iterable[Rides]) -> Account:
        asked, network, km = self.asked, self.network, self._km
        periods = asked.periods
        day, period = periods.of(asked.clock.local(trips.tap_in))
        cell = np.searchsorted(asked.days, day) * len(periods) + period
        sums = ServiceSums.zero(len(asked.days) * len(periods), len(network.lines))
        (fare, all_fares), clearing = self._fares(stored, trips), None
        if km is not None and fare is not None:
            by_operator = km @ np.eye(len(asked.operators.names))[asked.operators.of_line]
            clearing = ShardClearing(by_operator, fare, trips.card)
        length = np.full(len(network.routes.stops), np.nan) if km is None else km.sum(axis=1)
        excess, kept, legs = np.full(len(cell), np.nan), [], np.diff(network.step_starts).max()
        for rides in batches:
            batch = Batch.of(rides, trips, network)
            sums.add(batch, cell[batch.trip], km)
            excess[batch.trip] = batch.excess
            if clearing:
                clearing.add(batch)
            if asked.keep:
                kept.append(TripJourneys.of(batch, network, length, legs))

        met, late = disruption_met(trips, network, asked.disruptions), np.full(len(cell), np.nan)
        own = trips.take(met >= 0)
        beyond_usual = (
            own.duration - self.usual_seconds[network.pair_of(own.origin, own.destination)]
        )
        late[met >= 0] = np.where(np.isnan(excess[met >= 0]), beyond_usual, excess[met >= 0])
        if asked.keep and self.calls and kept:
            journeys = TripJourneys(*map(np.concatenate, zip(*kept, strict=True)))
            journeys = take_rows(journeys, np.argsort(journeys.trip))
            asked.keep(ShardJourneys(stored, journeys, trips, fare, met, late), network, self.calls)
        delayed = delayed_riders(own, met[met >= 0], late[met >= 0])
        return Account(sums, clearing.total() if clearing else None, all_fares, delayed)

    def _fares(self, stored: StoredShard, trips: Trips) -> tuple[FloatArray | None, float]:
        """Each trip's, and the sum that is to be cleared."""
        if self.asked.trips_have_fares:
            fare, of_dropped = stored.load(FARES)
            return fare, float(fare.sum() + of_dropped)
        if self.asked.fares is None:
            return None, 0
        fare = self.asked.fares[trips.origin, trips.destination]
        return fare, float(fare.sum())
