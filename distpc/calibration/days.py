"""The trips, regrouped from shards of cards into service days.

A train's load and its delay depend on all of a day's riders, so they are learnt a day at a time.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from distpc.calibration.path_prior import PathPrior
from distpc.config import Config
from distpc.core.arrays import Array, IntArray
from distpc.core.clock import DAY, DAY_STARTS
from distpc.core.store import Store
from distpc.core.workers import Remote
from distpc.data.trip_counts import is_held_out
from distpc.data.trips import Trips
from distpc.data.workspace import TRIPS, StoredShard, Workspace
from distpc.journey.denied_boarding import DeniedByDeparture
from distpc.journey.densities import any_covered, covered
from distpc.journey.journeys import Journeys, TripsWithPriors
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.journey.paces import paced_journeys
from distpc.network.gaps import in_train_gaps
from distpc.network.paths import Network

State = TypeVar("State")
Result = TypeVar("Result")
_BUSIEST_TRIPS = 500_000


class Day(NamedTuple):
    """One service day's trips and trains."""

    number: int
    trips: TripsWithPriors
    departure: IntArray  # the numbers of the day's departures
    run: IntArray  # and of its runs

    def trips_under(self, denials: DeniedByDeparture) -> TripsWithPriors:
        """The trips, marked to use the chances by departure if those cover this day."""
        journeys, covariates = self.trips.journeys, self.trips.journeys.covariates.copy()
        covariates["by_departure"] = self.number in denials.days
        return TripsWithPriors(journeys._replace(covariates=covariates), self.trips.share)


class _Piece(NamedTuple):
    """One shard's trips on one day."""

    trips: Trips
    covariates: Array


class Pieces(NamedTuple):
    """Where the days' trips are stored after `split_by_day`. Both fields are keyed by day."""

    trips: dict[int, int]  # how many
    apart: dict[int, list[int]]  # the shards with its pieces, until it is put together


class Days:
    """The service days that have trips and trains of their own. A day is gathered from its pieces
    when it is first used, as many decisions need only the busiest."""

    def __init__(
        self,
        work: Workspace,
        pieces: Pieces,
        network: Remote[Network],
        prior: PathPrior,
    ) -> None:
        self._work, self._network, self._prior = work, network, work.share_once(prior)
        self._apart, self.trips, self._weighed = pieces.apart, pieces.trips, set[int]()

    def map(
        self,
        function: Callable[[Day, State, Network, JourneyModel], Result],
        model: JourneyModel,
        states: Mapping[int, State],
    ) -> dict[int, Result]:
        """The function's result for each day that has a state."""
        if not states:
            return {}
        config, workers, store = self._work.config, self._work.workers, self._work.store
        new = [(day, self._apart.pop(day, [])) for day in states if day not in self._weighed]
        self._weighed.update(states)
        gather = partial(_gather, config=config, store=store)
        workers.partition(new).map(gather, self._network, self._prior).compute()
        task = partial(_on_day, function=function, store=store)
        days = workers.partition(states.items())
        found = days.map(task, self._network, self._work.share_once(model)).compute()
        return dict(zip(states, found, strict=True))


def busiest(days: Days, enough: int = _BUSIEST_TRIPS) -> list[int]:
    """The busiest days that together have `enough` trips, and at least two."""
    ranked = sorted(days.trips, key=lambda day: (-days.trips[day], day))
    trips = np.cumsum([days.trips[day] for day in ranked])
    return sorted(ranked[: max(int(np.searchsorted(trips, enough)), 2)])


def half_of(half: int | None) -> slice:
    """The slice of the even (0) or odd (1) parts or groups, or of all for None."""
    return slice(None) if half is None else slice(half, None, 2)


def usable(trips: Trips, network: Network, config: Config) -> Trips:
    """The trips that the journey model may learn from."""
    has_path = network.pair_of(trips.origin, trips.destination) >= 0
    trips = trips.take(has_path & ~is_held_out(trips.key, config) & ~in_train_gaps(trips, network))
    journeys = Journeys.of(trips, network)
    return trips.take(any_covered(network, journeys, config.journey.max_journey))


def split_by_day(
    work: Workspace, shards: int, network: Remote[Network], model: Remote[JourneyModel]
) -> Pieces:
    """Store each shard's trips as one piece for each day."""
    split = partial(_split, config=work.config, store=work.store)
    trips, apart = Counter[int](), defaultdict(list)
    for shard, by_day in enumerate(work.shards(shards).map(split, network, model).compute()):
        trips.update(by_day)
        for day in by_day:
            apart[day].append(shard)
    return Pieces(dict(sorted(trips.items())), dict(apart))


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
        store.save(f"days/{number}-{stored.number}", _Piece(trips.take(rows), covariates[rows]))
    return {number: len(rows) for number, rows in rows_of.items()}


def _gather(
    listed: tuple[int, list[int]],
    network: Network,
    prior: PathPrior,
    config: Config,
    store: Store,
) -> None:
    """Join a day's pieces and store the `Day`. With no shards listed it is stored already, and only
    its paths' prior probabilities are renewed."""
    (number, shards), clock = listed, config.data.clock
    if not shards:
        day = store.load(f"days/{number}", Day)
        weighted = prior.weigh(day.trips.journeys, day.trips.share > 0, network)
        store.save(f"days/{number}", day._replace(trips=weighted))
        return
    pieces = [store.load(f"days/{number}-{shard}", _Piece) for shard in shards]
    trips = Trips.join(piece.trips for piece in pieces)
    order = trips.time_order()
    trips = trips.take(order)
    covariates = np.concatenate([piece.covariates for piece in pieces])[order]
    journeys = Journeys.of(trips, network)._replace(covariates=covariates)
    weighted = prior.weigh(
        journeys, covered(network, journeys, config.journey.max_journey), network
    )
    start, end = clock.instants(np.array([number, number + 1]) * DAY + DAY_STARTS) - network.epoch
    trains = network.departures
    departure, run = (
        np.flatnonzero((time >= start) & (time < end))
        for time in (trains.time, trains.arrival[network.run_starts[:-1]])
    )
    store.save(f"days/{number}", Day(number, weighted, departure, run))


def _on_day(
    numbered: tuple[int, State],
    network: Network,
    model: JourneyModel,
    function: Callable[[Day, State, Network, JourneyModel], Result],
    store: Store,
) -> Result:
    number, state = numbered
    return function(store.load(f"days/{number}", Day), state, network, model)
