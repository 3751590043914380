"""A sample of the cards, of bounded size, in blocks that the workers hold."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from distpc.calibration.path_prior import PathPrior
from distpc.calibration.source import TripSource, usable
from distpc.config import Config
from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.clock import HALF_HOUR
from distpc.core.draws import Salt, in_sample, uniform_draws
from distpc.core.store import Key, StoredPart
from distpc.core.workers import Persisted, Result
from distpc.data.trips import Trips
from distpc.data.workspace import TRIPS, StoredShard
from distpc.journey.densities import covered
from distpc.journey.journeys import Journeys, TripsWithPriors
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.journey.paces import paced_journeys
from distpc.journey.sampling import rates
from distpc.network.paths import Network

# The blocks go by card and not by worker, so that any workers find the same answer.
_BLOCKS, _LEAST_BLOCK = 32, 4000
_AVAILABLE = Key("available", BoolArray)
OnBlocks = Callable[[list[TripsWithPriors], Network, JourneyModel], Result]


class Fold(NamedTuple):
    """The cards whose random draws lie in this part of 0 to 1."""

    start: float = 0
    end: float = 1

    @classmethod
    def half(cls, number: int) -> "Fold":
        return cls(number / 2, (number + 1) / 2)

    def holds(self, draw: FloatArray) -> IntArray:
        return np.flatnonzero((draw >= self.start) & (draw < self.end))


@dataclass(frozen=True)
class Drawn:
    """About `size` trips, with every station and half hour well covered. They are drawn and stored
    when they are first needed."""

    source: TripSource
    size: int

    @cached_property
    def _stored(self) -> tuple[list[StoredPart], int]:
        source, work, counts = self.source, self.source.work, self.source.traffic.by_origin
        draw = partial(_draw, config=work.config, rate=rates(counts, self.size))
        drawn = work.shards(source.shards).map(draw, source.remote_network).submit()
        count = min(min(self.size, counts.sum()) // _LEAST_BLOCK + 1, _BLOCKS)
        blocks = [StoredPart(work.store, f"samples/{self.size}-{n}") for n in range(count)]
        keep = partial(_keep_block, count=count, longest=work.config.journey.max_journey)
        kept = work.workers.partition(enumerate(blocks)).map(keep, source.remote_network, *drawn)
        return blocks, sum(kept.compute())

    @property
    def blocks(self) -> list[StoredPart]:
        return self._stored[0]

    @property
    def trips(self) -> int:
        return self._stored[1]

    def first(self, trips: float, fold: Fold) -> Fold:
        """The part of a fold that has about so many trips, or else all of it."""
        return Fold(fold.start, min(fold.start + trips / max(self.trips, 1), fold.end))


class Block(NamedTuple):
    trips: TripsWithPriors
    draw: FloatArray  # of each trip's card, for the folds
    day: IntArray

    def of(self, fold: Fold, model: JourneyModel) -> TripsWithPriors:
        rows = fold.holds(self.draw)
        own = self.trips.take(rows)
        days = model.crowding.by_departure.days
        own.journeys.covariates["by_departure"] = np.isin(self.day[rows], days)
        return own


@dataclass(frozen=True)
class Sample:
    """The drawn trips, with their paths' prior shares and with their cards' paces as one model
    reads them. The workers work those out when they are first needed, and then keep them."""

    drawn: Drawn
    paced_by: JourneyModel
    prior: PathPrior

    @cached_property
    def _blocks(self) -> Persisted[Block]:
        source = self.drawn.source
        load = partial(_load_block, config=source.work.config)
        task, shared = source.task(load, self.paced_by, self.prior)
        return source.work.workers.partition(self.drawn.blocks).map(task, *shared).persist()

    def by_block(
        self, function: OnBlocks[list[Result]], model: JourneyModel, fold: Fold
    ) -> list[Result]:
        """For a function that is given a worker's blocks, and returns a result for each."""
        task, shared = self.drawn.source.task(partial(_on_fold, function, fold), model)
        return self._blocks.by_part(task, *shared)

    def by_worker(
        self, function: OnBlocks[Result], model: JourneyModel, fold: Fold
    ) -> list[Result]:
        """For a function that sums over its blocks. It must do so without rounding error."""
        task, shared = self.drawn.source.task(partial(_on_fold, function, fold), model)
        return self._blocks.by_worker(task, *shared)


def fold_draws(trips: Trips, config: Config) -> FloatArray:
    return uniform_draws(trips.key, Salt.CALIBRATION_FOLD, config.estimation.seed)


def _draw(stored: StoredShard, network: Network, config: Config, rate: FloatArray) -> Trips:
    trips = stored.load(TRIPS)
    half_hour = config.data.clock.day_minutes(trips.tap_in) // HALF_HOUR
    rate = rate[trips.origin, half_hour]
    drawn = in_sample(trips.key, rate, Salt.CALIBRATION, config.estimation.seed)
    return usable(trips.take(drawn), network, config)


def _keep_block(
    numbered: tuple[int, StoredPart], network: Network, *drawn: Trips, count: int, longest: int
) -> int:
    number, block = numbered
    trips = Trips.join(own.take(own.key % np.uint64(count) == number) for own in drawn)
    block.save(TRIPS, trips := trips.take(trips.time_order()))
    block.save(_AVAILABLE, covered(network, Journeys.of(trips, network), longest))
    return len(trips.key)


def _load_block(
    stored: StoredPart, network: Network, model: JourneyModel, prior: PathPrior, config: Config
) -> Block:
    trips, clock = stored.load(TRIPS), config.data.clock
    lookup = tabulate(model, network.platforms, HORIZON)
    journeys = paced_journeys(trips, network, model, lookup, clock)
    weighted = prior.weigh(journeys, stored.load(_AVAILABLE), network)
    return Block(weighted, fold_draws(trips, config), clock.service_days(trips.tap_in))


def _on_fold(
    function: OnBlocks[Result],
    fold: Fold,
    blocks: list[Block],
    network: Network,
    model: JourneyModel,
) -> Result:
    return function([block.of(fold, model) for block in blocks], network, model)
