"""The trips sorted by service day, since a train's load needs all of a day's riders."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.config import Config
from distpc.core.arrays import Array, group_sums
from distpc.core.clock import DAY, DAY_STARTS
from distpc.core.store import Store
from distpc.core.workers import Handle
from distpc.inputs.trips import Trips
from distpc.journey.days import Day
from distpc.journey.densities import covered
from distpc.journey.journeys import Journeys
from distpc.journey.model import JourneyModel, tabulate
from distpc.journey.paces import paced_journeys
from distpc.journey.slopes import HORIZON
from distpc.model.departure_fit import Result, State
from distpc.model.path_prior import PathPrior
from distpc.model.trip_counts import is_held_out
from distpc.model.workspace import StoredShard, Workspace
from distpc.network.paths import Network


class _Piece(NamedTuple):
    """One shard's trips on one day."""

    trips: Trips
    traits: Array


def usable(trips: Trips, network: Network, config: Config) -> Trips:
    """The trips that the journey model may learn from."""
    has_path = network.pair_of(trips.origin, trips.destination) >= 0
    trips = trips.take(has_path & ~is_held_out(trips.key, config))
    journeys = Journeys.of(trips, network)
    paths = group_sums(covered(network, journeys, config.journey.max_journey), journeys.starts)
    return trips.take(paths > 0)


def split_by_day(
    work: Workspace, shards: int, network: Handle, model: Handle
) -> list[dict[int, int]]:
    """Store the pieces of `StoredDays`. Returns each shard's trips by day."""
    split = partial(_split, config=work.config, store=work.store)
    return work.workers.map(split, work.shards(shards), network, model)


class StoredDays:
    """The `Days` of a workspace: those that have trains of their own. Each is put together when
    it is first used, as many tests need only the busiest."""

    def __init__(
        self,
        work: Workspace,
        pieces: list[dict[int, int]],
        network: Handle,
        share: Callable[[object], Handle],
        prior: PathPrior,
    ) -> None:
        self._work, self._network, self._share, self._prior = work, network, share, share(prior)
        self._apart: dict[int, list[int]] = defaultdict(list)  # by day, the shards with its pieces
        trips = Counter[int]()
        for shard, by_day in enumerate(pieces):
            trips.update(by_day)
            for day in by_day:
                self._apart[day].append(shard)
        self.trips = dict(sorted(trips.items()))

    def map(
        self,
        function: Callable[[Day, State, Network, JourneyModel], Result],
        model: JourneyModel,
        states: Mapping[int, State],
    ) -> dict[int, Result]:
        if not states:
            return {}
        config, workers, store = self._work.config, self._work.workers, self._work.store
        new = [(day, self._apart.pop(day)) for day in states if day in self._apart]
        workers.map(partial(_gather, config=config, store=store), new, self._network, self._prior)
        task = partial(_on_day, function=function, store=store)
        found = workers.map(task, list(states.items()), self._network, self._share(model))
        return dict(zip(states, found, strict=True))


def _split(
    stored: StoredShard, network: Network, model: JourneyModel, config: Config, store: Store
) -> dict[int, int]:
    """The trips on each day that has runs. Paces need a card's trips together, so they are found
    here."""
    trips = usable(stored.trips(), network, config)
    clock, lookup = config.data.clock, tabulate(model, network.platforms, HORIZON)
    traits = paced_journeys(trips, network, model, lookup, clock).traits
    day = clock.service_days(trips.tap_in)
    starts = network.departures.arrival[network.run_starts[:-1]] + np.int64(network.epoch)
    served, every = set(clock.service_days(starts).tolist()), pd.Series(day).groupby(day).indices
    rows_of = {int(number): rows for number, rows in every.items() if number in served}
    for number, rows in rows_of.items():
        store[f"days/{number}-{stored.number}"].save(_Piece(trips.take(rows), traits[rows]))
    return {number: len(rows) for number, rows in rows_of.items()}


def _gather(
    listed: tuple[int, list[int]],
    network: Network,
    prior: PathPrior,
    config: Config,
    store: Store,
) -> None:
    (number, shards), clock = listed, config.data.clock
    pieces = [store[f"days/{number}-{shard}"].load(_Piece) for shard in shards]
    trips = Trips.join(piece.trips for piece in pieces)
    order = trips.time_order()
    trips, traits = trips.take(order), np.concatenate([piece.traits for piece in pieces])[order]
    journeys = Journeys.of(trips, network)._replace(traits=traits)
    weighted = prior.weigh(trips, journeys, network, clock, config.journey.max_journey)
    start, end = clock.instants(np.array([number, number + 1]) * DAY + DAY_STARTS) - network.epoch
    trains = network.departures
    departure, run = (
        np.flatnonzero((time >= start) & (time < end))
        for time in (trains.time, trains.arrival[network.run_starts[:-1]])
    )
    store[f"days/{number}"].save(Day(number, weighted, departure, run))


def _on_day(
    numbered: tuple[int, State],
    network: Network,
    model: JourneyModel,
    function: Callable[[Day, State, Network, JourneyModel], Result],
    store: Store,
) -> Result:
    number, state = numbered
    return function(store[f"days/{number}"].load(Day), state, network, model)
