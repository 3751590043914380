"""The trips, regrouped from shards of cards into service days.

A train's load and its delay depend on all of a day's riders, so they are learnt a day at a time.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from distpc.calibration.path_prior import PathPrior
from distpc.calibration.source import TripSource, usable
from distpc.calibration.thresholds import SELDOM
from distpc.config import Config
from distpc.core.arrays import Array, IntArray, take_records
from distpc.core.clock import DAY, DAY_STARTS
from distpc.core.store import Store
from distpc.core.workers import Result
from distpc.data.trips import Trips
from distpc.data.workspace import TRIPS, StoredShard
from distpc.journey.denied_boarding import DeniedByDeparture
from distpc.journey.densities import covered
from distpc.journey.journeys import Journeys, TripsWithPriors
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.journey.paces import paced_journeys
from distpc.network.paths import Network

State = TypeVar("State")


class Day(NamedTuple):
    """One service day's trips, in order of tap-in, and its trains."""

    number: int
    trips: TripsWithPriors
    departure: IntArray  # the numbers of the day's departures
    run: IntArray  # and of its runs

    def trips_under(self, denials: DeniedByDeparture) -> TripsWithPriors:
        """The trips, marked to use the chances by departure if those cover this day."""
        journeys = self.trips.journeys
        covariates = take_records(journeys.covariates, slice(None))
        covariates["by_departure"] = self.number in denials.days
        return TripsWithPriors(journeys._replace(covariates=covariates), self.trips.share)

    def rush(self, count: int) -> IntArray:
        """The `count` trips that start closest together."""
        tap_in = self.trips.journeys.tap_in
        if len(tap_in) <= count:
            return np.arange(len(tap_in))
        return np.arange(count) + np.argmin(tap_in[count:] - tap_in[:-count])

    def around(self, trips: IntArray, network: Network) -> "Day":
        """The runs that some trips could have ridden, with all trips that could ride those."""
        tap_in, tap_out = self.trips.journeys[:2]
        first, last = tap_in[trips].min(), np.quantile(tap_out[trips], 1 - SELDOM)
        arrival, starts = network.departures.arrival, network.run_starts
        begins, ends = arrival[starts[self.run]], arrival[starts[self.run + 1] - 1]
        runs = (ends >= first) & (begins <= last)
        rode = tap_out >= begins[runs].min(initial=first)
        rode &= tap_in <= ends[runs].max(initial=last)
        return self._replace(trips=self.trips.take(np.flatnonzero(rode)), run=self.run[runs])


class _Piece(NamedTuple):
    """One shard's trips on one day."""

    trips: Trips
    covariates: Array


@dataclass(frozen=True)
class Pieces:
    """Each shard's trips by day, with their cards' paces as one model reads them. They are stored
    when they are first needed, over any earlier ones."""

    source: TripSource
    paced_by: JourneyModel

    @cached_property
    def trips(self) -> dict[int, Counter[int]]:
        """By day and shard."""
        source, work = self.source, self.source.work
        split = partial(_split, config=work.config, store=work.store)
        task, shared = source.task(split, self.paced_by)
        trips = defaultdict[int, Counter[int]](Counter)
        for shard, by_day in enumerate(work.shards(source.shards).map(task, *shared).compute()):
            for day, count in by_day.items():
                trips[day][shard] = count
        return dict(sorted(trips.items()))


@dataclass(frozen=True)
class Days:
    """The service days that have trips and trains of their own. A day is put together from its
    pieces when it is first used, as many steps need only the busiest."""

    pieces: Pieces
    prior: PathPrior
    _joined: set[int] = field(default_factory=set, init=False)

    @property
    def numbers(self) -> list[int]:
        return list(self.pieces.trips)

    def busiest(self, enough: int) -> list[int]:
        """The busiest days that together have `enough` trips, and at least two."""
        trips = {day: own.total() for day, own in self.pieces.trips.items()}
        ranked = sorted(trips, key=lambda day: (-trips[day], day))
        so_far = np.cumsum([trips[day] for day in ranked])
        return sorted(ranked[: max(int(np.searchsorted(so_far, enough)) + 1, 2)])

    def map(
        self,
        function: Callable[[Day, State, Network, JourneyModel], Result],
        model: JourneyModel,
        states: Mapping[int, State],
    ) -> dict[int, Result]:
        """The function's result for each day that has a state."""
        source, trips = self.pieces.source, self.pieces.trips
        largest_first = sorted(states, key=lambda day: -trips[day].total())
        listed = [(n, [] if n in self._joined else [*trips[n]], states[n]) for n in largest_first]
        on_day = partial(_on_day, function, source.work.config, source.work.store)
        task, shared = source.task(on_day, model, self.prior)
        found = source.work.workers.partition(listed).map(task, *shared).compute()
        self._joined.update(states)
        return dict(sorted(zip(largest_first, found, strict=True), key=lambda item: item[0]))


def _split(
    stored: StoredShard, network: Network, model: JourneyModel, config: Config, store: Store
) -> dict[int, int]:
    """The trips on each day that has runs. Paces need a card's trips together, so they are found
    here."""
    trips = usable(stored.load(TRIPS), network, config)
    clock, lookup = config.data.clock, tabulate(model, network.platforms, HORIZON)
    covariates = paced_journeys(trips, network, model, lookup, clock).covariates
    day = clock.service_days(trips.tap_in)
    starts = network.departures.arrival[network.run_starts[:-1]] + np.int64(network.epoch)
    served, every = set(clock.service_days(starts).tolist()), pd.Series(day).groupby(day).indices
    rows_of = {int(number): rows for number, rows in every.items() if number in served}
    for number, rows in rows_of.items():
        piece = _Piece(trips.take(rows), take_records(covariates, rows))
        store.save(f"days/{number}-{stored.number}", piece)
    return {number: len(rows) for number, rows in rows_of.items()}


def _on_day(
    function: Callable[[Day, State, Network, JourneyModel], Result],
    config: Config,
    store: Store,
    listed: tuple[int, list[int], State],
    network: Network,
    model: JourneyModel,
    prior: PathPrior,
) -> Result:
    """With no shards listed, the day is stored already."""
    number, shards, state = listed
    if not shards:
        return function(store.load(f"days/{number}", Day), state, network, model)
    pieces = [store.load(f"days/{number}-{shard}", _Piece) for shard in shards]
    store.save(f"days/{number}", day := _joined(number, pieces, network, prior, config))
    return function(day, state, network, model)


def _joined(
    number: int, pieces: list[_Piece], network: Network, prior: PathPrior, config: Config
) -> Day:
    trips = Trips.join(piece.trips for piece in pieces)
    order = trips.time_order()
    covariates = take_records(np.concatenate([piece.covariates for piece in pieces]), order)
    journeys = Journeys.of(trips.take(order), network)._replace(covariates=covariates)
    available = covered(network, journeys, config.journey.max_journey)
    span = config.data.clock.instants(np.array([number, number + 1]) * DAY + DAY_STARTS)
    (start, end), trains = (span - network.epoch).tolist(), network.departures
    departure, run = (
        np.flatnonzero((time >= start) & (time < end))
        for time in (trains.time, trains.arrival[network.run_starts[:-1]])
    )
    return Day(number, prior.weigh(journeys, available, network), departure, run)
