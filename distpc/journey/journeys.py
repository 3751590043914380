"""Trips as the forward pass reads them: each with its paths and its covariates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import Array, FloatArray, IntArray, members, scramble, take_records
from distpc.core.clock import Clock
from distpc.core.compiler import inlined, prefetch, unsigned
from distpc.core.draws import Salt
from distpc.data.given import CARD_GROUPS
from distpc.data.trips import Trips
from distpc.journey.model import JourneyModel
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures

COVARIATES = np.dtype(
    [
        ("pace", np.float32),  # the mean log pace, given the card's other trips
        ("card", np.int32),  # a number among these trips
        ("entry", np.int16),  # the day minutes of the taps
        ("exit", np.int16),
        ("origin", np.int16),
        ("destination", np.int16),
        ("certainty", np.int8),  # of the pace: an index into UNKNOWN_PACE
        ("group", np.int8),  # of the card, for `DeniedByDeparture` and `Delays`
        ("by_departure", np.int16),  # whether its day has `DeniedByDeparture`
    ]
)
_TRAINS_IN_CACHE = 20_000  # departures, to within a factor of two


class Journeys(NamedTuple):
    """Trips, each with a group of rows: its pair's paths. Times count from the network's epoch."""

    tap_in: IntArray
    tap_out: IntArray
    starts: IntArray
    path: IntArray
    order: IntArray  # in which to visit the trips
    covariates: Array = np.zeros(0, COVARIATES)  # of each trip; empty if the model needs none

    @classmethod
    def of(cls, trips: Trips, network: Network) -> "Journeys":
        """The trips with all of their pairs' paths. Every pair must have one."""
        path, starts = members(
            network.pair_starts, network.pair_of(trips.origin, trips.destination)
        )
        return cls.along(trips, network, starts, path.astype(np.int32))

    @classmethod
    def along(cls, trips: Trips, network: Network, starts: IntArray, path: IntArray) -> "Journeys":
        """The trips with the given paths: one or more for each."""
        tap_in = trips.tap_in - network.epoch
        order = visiting_order(network.departures, tap_in, path[starts[:-1]])
        return cls(tap_in, tap_in + trips.duration, starts, path, order)


def visiting_order(trains: Departures, tap_in: IntArray, first_path: IntArray) -> IntArray:
    """The order in which the passes run fastest: by spans of time whose trains fit the processor's
    cache, and then by pair, which helps branch prediction. The keys have 16 bits, so that NumPy
    uses a radix sort."""
    seconds = trains.bookmarks.shape[1] << trains.bookmark_shift
    span = tap_in >> (seconds * _TRAINS_IN_CACHE // len(trains.time)).bit_length()
    pair = first_path >> max(int(first_path.max(initial=0)).bit_length() - 16, 0)
    order = np.argsort(pair.astype(np.uint16), kind="stable")
    return np.asarray(order[np.argsort(span.astype(np.uint16)[order], kind="stable")])


class TripsWithPriors(NamedTuple):
    """Trips, with the probability of each of their paths before the tap-out is seen."""

    journeys: Journeys
    share: FloatArray

    def take(self, trips: IntArray) -> "TripsWithPriors":
        """Some of the trips, in ascending order. They must have covariates."""
        tap_in, tap_out, starts, path, order, covariates = self.journeys
        (rows, starts), place = members(starts, trips), np.full(len(tap_in), -1)
        place[trips] = np.arange(len(trips))
        order, covariates = place[order], take_records(covariates, trips)
        own = tap_in[trips], tap_out[trips], starts, path[rows], order[order >= 0], covariates
        return TripsWithPriors(Journeys(*own), self.share[rows])

    def by_group(self) -> Iterator["TripsWithPriors"]:
        """For each group of cards, the same trips with only that group's in `order`."""
        order = self.journeys.order
        group = self.journeys.covariates["group"][order]
        for number in range(CARD_GROUPS):
            yield self._replace(journeys=self.journeys._replace(order=order[group == number]))


def covariates_of(trips: Trips, model: JourneyModel, clock: Clock) -> Array:
    """Each trip's COVARIATES, with the pace left at 0."""
    covariates = np.zeros(len(trips.key), COVARIATES)
    covariates["card"] = pd.factorize(trips.key)[0]
    covariates["entry"] = clock.day_minutes(trips.tap_in)
    covariates["exit"] = clock.day_minutes(trips.tap_in + trips.duration)
    covariates["origin"], covariates["destination"] = trips.origin, trips.destination
    covariates["group"] = scramble(trips.key, Salt.CARD_GROUP) % np.uint64(CARD_GROUPS)
    days = model.crowding.by_departure.days
    covariates["by_departure"] = np.isin(clock.service_days(trips.tap_in), days)
    return covariates


@inlined
def next_trip(journeys: Journeys, routes: Routes, turn: int) -> int:
    """The trip to visit at this turn. Trips lie scattered in memory, so it prefetches for later
    turns: first their taps, then their paths, and then those paths' steps."""
    order, last = journeys.order, len(journeys.order) - 1
    following, nearer = order[min(turn + 1, last)], order[min(turn + 2, last)]
    soon, later = order[min(turn + 4, last)], order[min(turn + 8, last)]
    prefetch(routes.step_starts, journeys.path[journeys.starts[unsigned(nearer)]])
    step = routes.step_starts[journeys.path[journeys.starts[unsigned(following)]]]
    for ahead in (step, step + 12):
        prefetch(routes.link, ahead)
        prefetch(routes.first_stop, ahead)
        prefetch(routes.to_go, ahead)
    prefetch(journeys.tap_in, later)
    prefetch(journeys.tap_out, later)
    prefetch(journeys.starts, later)
    prefetch(journeys.covariates, later)
    prefetch(journeys.path, journeys.starts[unsigned(soon)])
    trip: int = order[turn]
    return trip
