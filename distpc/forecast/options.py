"""Trips meet a service at their own times: which of their paths run, and what those are like."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from distpc.choice.parameters import Specification
from distpc.choice.shares import ChoiceSets
from distpc.core import limits
from distpc.core.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    hashed,
    members,
    owners,
    starts_of,
    take_rows,
)
from distpc.core.compiler import compiled, inlined
from distpc.forecast.carried import computed_attributes
from distpc.forecast.fares import FARE
from distpc.forecast.services import Service
from distpc.journey.passes import gets_through, stops_ridden
from distpc.network.legs import BREAK_IN_SERVICE
from distpc.network.paths import Routes
from distpc.network.timetable import Departures, next_departure

_LEG_SECONDS = 300  # roughly, the walk and the wait before a leg
WAITS = ("wait", "out_of_vehicle")  # the attributes that hold waiting


class TapIns(NamedTuple):
    origin: IntArray
    destination: IntArray
    time: IntArray  # seconds on the wall clock, on the run's days

    def take(self, trips: IntArray | BoolArray) -> "TapIns":
        return take_rows(self, trips)


class Met(NamedTuple):
    """By trip."""

    pair: IntArray  # in the service's network, or -1
    running: IntArray  # a bit for each of the pair's paths that trains complete
    early: IntArray  # minutes: see `_seconds_lost`
    day_minute: IntArray
    instant: IntArray

    def take(self, trips: IntArray | BoolArray) -> "Met":
        return take_rows(self, trips)

    def rows(self, service: Service) -> tuple[IntArray, IntArray]:
        """Each trip, with each of its paths that runs."""
        served, firsts = np.flatnonzero(self.running), service.network.pair_starts
        path, starts = members(firsts, self.pair[served])
        trip = served[owners(starts)]
        runs = self.running[trip] >> path - firsts[self.pair[trip]] & 1 == 1
        return trip[runs], path[runs]


class Options(NamedTuple):
    """The paths that run for some trips."""

    trip: IntArray
    path: IntArray
    z: FloatArray  # row, path attribute
    x: FloatArray  # row, card feature

    def sets(self, model: Specification, offsets: FloatArray) -> ChoiceSets:
        """`offsets` are by path."""
        sizes, z = np.bincount(self.trip), model.products.values(model.terms, self.z, self.x)
        return ChoiceSets(starts_of(sizes[sizes > 0]), z, offsets[self.path])


def meet(service: Service, trips: TapIns) -> Met:
    """A path runs by the rule that gave the run's trips their choice sets."""
    network, instant = service.network, service.instants(trips.time)
    pair, tap_in = network.pair_of(trips.origin, trips.destination), instant - network.epoch
    running, early = np.zeros((2, len(pair)), np.int32)
    order, longest = np.argsort(tap_in), service.journey.terms.max_journey
    paths = network.routes, network.pair_starts
    _meet(network.departures, *paths, pair, tap_in, order, longest, running, early)
    return Met(pair, running, early, service.clock.day_minutes(instant), instant)


def likeness(meetings: Iterable[tuple[Service, Met]]) -> IntArray:
    """A hash, which trips share if they have the same options under each service."""
    columns: list[IntArray] = []
    for service, met in meetings:
        window = service.attributes.windows.of_day_minute[met.day_minute]
        when = met.instant if _follows_trains(service) else window << 16 | met.early
        columns += [met.pair.astype(np.int64) << 32 | met.running, when]
    return hashed(*columns)


def options_of(
    service: Service, trips: TapIns, met: Met, features: FloatArray, model: Specification
) -> Options:
    (trip, path), network, names = met.rows(service), service.network, model.path_attributes
    window = service.attributes.windows.of_day_minute[met.day_minute[trip]]
    tap_in = met.instant[trip] if _follows_trains(service) else None
    if own := service.own_values:
        pair = own.network.pair_of(trips.origin, trips.destination)
        z = computed_attributes(network, service.attributes, names, path, window, tap_in)
        z += own.beyond_computed(names, pair, met.day_minute, trip, service.source[path])
    else:
        z = service.attributes.values(network, names, path, window, tap_in)
    if tap_in is None:
        z[:, np.isin(names, WAITS)] += met.early[trip, None]
    if service.fares is not None:
        z[:, names.index(FARE)] += service.fares[path, window]
    return Options(trip, path, z, features[trip])


def _follows_trains(service: Service) -> bool:
    return service.config.paths.attributes == "trip"


@compiled
def _meet(
    trains: Departures,
    routes: Routes,
    pair_starts: IntArray,
    pair: IntArray,
    tap_in: IntArray,
    order: IntArray,
    longest: int,
    running: IntArray,
    early: IntArray,
) -> None:
    for trip in order:
        if pair[trip] < 0:
            continue
        first, time = pair_starts[pair[trip]], tap_in[trip]
        for path in range(first, pair_starts[pair[trip] + 1]):
            if gets_through(trains, routes, path, time, time + longest):
                running[trip] |= 1 << (path - first)
        if running[trip]:
            early[trip] = (_seconds_lost(trains, routes, first, running[trip], time) + 30) // 60


@inlined
def _seconds_lost(trains: Departures, routes: Routes, first: int, running: int, time: int) -> int:
    """By a rider who comes before the quickest path's first train, and either waits for it or takes
    a slower path. The run's model does not see this, so it moves the surplus and not the shares."""
    quickest, best = -1, 2**30
    for place in range(limits.PATHS_PER_PAIR):
        if running >> place & 1 and _seconds_on(routes, first + place) < best:
            quickest, best = first + place, _seconds_on(routes, first + place)
    lost = _seconds_early(trains, routes, quickest, time)
    for place in range(limits.PATHS_PER_PAIR if lost else 0):
        if running >> place & 1:
            slower = _seconds_on(routes, first + place) - best
            lost = min(lost, slower + _seconds_early(trains, routes, first + place, time))
    return lost


@inlined
def _seconds_on(routes: Routes, path: int) -> int:
    first, end = routes.step_starts[path], routes.step_starts[path + 1]
    seconds: int = routes.to_go[first] + _LEG_SECONDS * (end - first)
    return seconds


@inlined
def _seconds_early(trains: Departures, routes: Routes, path: int, time: int) -> int:
    """How long a rider waits for service to begin, beyond the half headway that the attributes
    hold. The path must run."""
    seconds = 0
    for step in range(routes.step_starts[path], routes.step_starts[path + 1]):
        link, first_stop = routes.link[step], routes.first_stop[step]
        at = _serving(trains, routes, step, next_departure(trains, link, time), 1)
        leaves, before = trains.time[at], _serving(trains, routes, step, at - 1, -1)
        if before < 0 or leaves - trains.time[before] > BREAK_IN_SERVICE:
            after, headway = _serving(trains, routes, step, at + 1, 1), BREAK_IN_SERVICE
            if after >= 0:
                headway = min(trains.time[after] - leaves, headway)
            if leaves - time > headway:
                seconds += leaves - time - headway // 2
        time = trains.arrival[trains.call[at] + stops_ridden(trains, routes, first_stop, at)]
    return seconds


@inlined
def _serving(trains: Departures, routes: Routes, step: int, at: int, way: int) -> int:
    """The first departure from `at`, forwards or backwards, that makes a step; or -1."""
    link = routes.link[step]
    while trains.link_starts[link] <= at < trains.link_starts[link + 1]:
        if stops_ridden(trains, routes, routes.first_stop[step], at):
            return at
        at += way
    return -1
