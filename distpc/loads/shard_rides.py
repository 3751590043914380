"""The rides of all of a shard's trips that have a path."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distpc.calibration.path_prior import PathPrior
from distpc.choice.observations import ROW_INDEX
from distpc.core.arrays import BoolArray, FloatArray, IntArray, group_sums, owners
from distpc.core.clock import Clock
from distpc.data.trips import Trips
from distpc.data.workspace import StoredShard
from distpc.journey.densities import covered
from distpc.journey.journeys import Journeys, TripsWithPriors
from distpc.journey.model import JourneyModel, Lookup, tabulate
from distpc.journey.paces import paced_journeys
from distpc.journey.rides import Rides
from distpc.journey.sampling import without_unlikely
from distpc.journey.tracing import traced_rides, walk_tails
from distpc.loads.assignment import PATH_POSTERIORS
from distpc.loads.backlog import by_backlog
from distpc.loads.untraced import usual_rides
from distpc.network.gaps import off_record
from distpc.network.paths import Network
from distpc.network.plan import Plan


class OnPaths(NamedTuple):
    """Some of a shard's trips, with the probability of each of their paths."""

    place: IntArray  # in the shard
    weighted: TripsWithPriors
    has_trains: BoolArray  # whether the trains that it may have taken are on record
    given_tap_outs: bool  # whether the probabilities allow for those


@dataclass(frozen=True)
class Tracer:
    network: Network
    journey: JourneyModel
    prior: PathPrior
    plan: Plan
    clock: Clock
    rounds_paths: bool  # whether unlikely ones are rounded stochastically, which halves the work

    @cached_property
    def _lookup(self) -> Lookup:
        return tabulate(self.journey, self.network.platforms).merged(self.journey)

    @cached_property
    def _tails(self) -> FloatArray:
        return walk_tails(self._lookup)

    def on_paths(self, stored: StoredShard, trips: Trips, *, fitted: bool) -> list[OnPaths]:
        """Once the model is `fitted`, its trips take its paths; all others take the prior's."""
        network, on_record, found = self.network, ~off_record(trips, self.network), []
        is_left = network.pair_of(trips.origin, trips.destination) >= 0
        if fitted:
            index = stored.load(ROW_INDEX)
            used, is_left[index.trip] = trips.take(index.trip), False
            journeys = Journeys.along(used, network, index.starts, index.path)
            if self.journey.needs_covariates:
                known = index.covariates
                covariates = self._paced(used).covariates if known is None else known
                journeys = journeys._replace(covariates=covariates)
            posterior = stored.load(PATH_POSTERIORS)
            if self.rounds_paths:
                posterior = without_unlikely(posterior, index.starts, used.trip_keys)
            weighted = TripsWithPriors(journeys, posterior)
            found.append(OnPaths(index.trip, weighted, on_record[index.trip], True))
        rest = np.flatnonzero(is_left)
        journeys = self._paced(trips.take(rest))
        runs = covered(network, journeys, self.journey.terms.max_journey)
        is_covered = group_sums(runs, journeys.starts) > 0
        weighted = self.prior.weigh(journeys, runs | ~is_covered[owners(journeys.starts)], network)
        return [*found, OnPaths(rest, weighted, on_record[rest] & is_covered, False)]

    def rides(self, trips: Trips, some: OnPaths) -> Iterator[Rides]:
        """In batches of whole trips: first those that trains explain, and then the others."""
        (journeys, share), own = some.weighted, trips.take(some.place)
        on_record = journeys._replace(order=journeys.order[some.has_trains[journeys.order]])
        is_traced, network = np.zeros(len(some.place), bool), self.network
        for lookup, weighted in by_backlog(
            own, TripsWithPriors(on_record, share), network, self._lookup
        ):
            for rides in traced_rides(
                network,
                lookup,
                self._tails,
                self.plan,
                weighted,
                given_tap_outs=some.given_tap_outs,
            ):
                is_traced[rides.trip] = True
                yield rides._replace(trip=some.place[rides.trip])
        others, has_plan = np.flatnonzero(~is_traced), bool(len(self.plan.routes.link))
        usual = network, self.prior.attributes, self.clock
        for rides in usual_rides(own, others, some.weighted, *usual, has_plan=has_plan):
            yield rides._replace(trip=some.place[rides.trip])

    def _paced(self, trips: Trips) -> Journeys:
        return paced_journeys(trips, self.network, self.journey, self._lookup, self.clock)
