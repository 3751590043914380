"""Legs: rides from a platform to a later stop, and the service that each one gets (docs/method.md,
Paths and attributes)."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distpc.core import limits
from distpc.core.arrays import BoolArray, FloatArray, IntArray, members, starts_of, take_rows
from distpc.core.clock import MINUTES
from distpc.core.compiler import compiled, inlined, prefetch, unsigned
from distpc.core.threads import THREADS, on_threads
from distpc.network.timetable import UNUSUAL_WEIGHT, Departures, Timetable, Variant

BREAK_IN_SERVICE = 3600  # seconds; a longer gap is not a headway
BIN_MINUTES = 15
BINS = MINUTES // BIN_MINUTES
ANY_STOPS = 1, limits.STATIONS
_ENOUGH_HEADWAYS = 3
_LEGS_AT_ONCE = 32
_COLUMNS = 6
_TRAINS, _RIDE, _DENIALS, _HEADWAYS, _HEADWAY, _HEADWAY_SQUARED = range(_COLUMNS)


class Ride(NamedTuple):
    """What names a leg."""

    link: int
    alight: int
    lines: tuple[int, ...]
    stops: tuple[int, int] = ANY_STOPS  # the fewest and most that its trains make on the way


@dataclass(frozen=True)
class Legs:
    """A leg is a ride on one train, from a platform to a later stop."""

    link: IntArray
    board: IntArray
    alight: IntArray
    onward: IntArray  # where most of its trains go after the alighting station, or -1
    lines: list[list[int]]
    stop_starts: IntArray
    stops_by_variant: IntArray  # for each way of serving the leg's link: the stops to ride, or 0
    route_starts: IntArray
    route: IntArray  # the links that most of its trains take
    stop_limits: IntArray  # see `Ride.stops`

    def __len__(self) -> int:
        return len(self.link)

    def on_lines(self, lines: int) -> BoolArray:
        """By leg and line: whether the leg is boarded on it."""
        found = np.zeros((len(self), lines), bool)
        for number, own in enumerate(self.lines):
            found[number, own] = True
        return found

    def take(self, legs: IntArray) -> "Legs":
        (stops, stop_starts), (links, route_starts) = (
            members(starts, legs) for starts in (self.stop_starts, self.route_starts)
        )
        return Legs(
            link=self.link[legs],
            board=self.board[legs],
            alight=self.alight[legs],
            onward=self.onward[legs],
            lines=[self.lines[leg] for leg in legs.tolist()],
            stop_starts=stop_starts,
            stops_by_variant=self.stops_by_variant[stops],
            route_starts=route_starts,
            route=self.route[links],
            stop_limits=self.stop_limits[legs],
        )


class Service(NamedTuple):
    """Minutes of riding, waiting and denied waiting for each leg."""

    by_time: FloatArray  # leg, first bin of a window (weekdays, then weekends), the three times
    overall: FloatArray  # leg, the three times
    trains: FloatArray
    hours: FloatArray  # in which they run, on all days together
    quickest: IntArray  # seconds


def stops_to_ride(variant: Variant, ride: Ride) -> int:
    if variant.line not in ride.lines or ride.alight not in variant.stops or not variant.trains:
        return 0
    stop = variant.stops.index(ride.alight)
    return stop + 1 if variant.alights[stop] and ride.stops[0] <= stop + 1 <= ride.stops[1] else 0


def build_legs(timetable: Timetable, rides: Sequence[Ride]) -> Legs:
    """The legs of rides that some train serves."""
    link_of = {(a, b): link for link, (a, b) in enumerate(timetable.links.tolist())}
    all_stops, routes = [], []
    onward: list[int] = []
    for ride in rides:
        variants = timetable.variants[ride.link]
        stops = [stops_to_ride(variant, ride) for variant in variants]
        taken: Counter[tuple[int, ...]] = Counter()
        beyond: Counter[tuple[int, ...]] = Counter({(-1,): 0})
        for variant, count in zip(variants, stops, strict=True):
            if count:
                taken[variant.stops[:count]] += variant.trains
                if count < len(variant.stops):
                    beyond[variant.stops[count : count + 1]] += variant.trains
        stations = (int(timetable.links[ride.link, 0]), *commonest(taken))
        all_stops.append(stops)
        routes.append([link_of[pair] for pair in itertools.pairwise(stations)])
        onward += commonest(beyond)
    link = np.array([ride.link for ride in rides], np.int32)
    return Legs(
        link=link,
        board=timetable.links[link, 0],
        alight=np.array([ride.alight for ride in rides], np.int32),
        onward=np.array(onward, np.int32),
        lines=[list(ride.lines) for ride in rides],
        stop_starts=starts_of([len(stops) for stops in all_stops]),
        stops_by_variant=np.array([count for stops in all_stops for count in stops], np.int16),
        route_starts=starts_of([len(route) for route in routes]),
        route=np.array([link for route in routes for link in route], np.int32),
        stop_limits=np.array([ride.stops for ride in rides], np.int16),
    )


def leg_service(
    departures: Departures, legs: Legs, window: int = 0, denials: FloatArray | None = None
) -> Service:
    """Mean times overall, and by time over any `window` of minutes. `denials` is the mean, by
    platform and day minute."""
    if denials is None:
        denials = np.zeros((int(departures.platform.max()) + 1, 2 * MINUTES), np.float32)
    bins = -(-window // BIN_MINUTES)
    service = Service(
        np.empty((len(legs), 2 * BINS if window else 0, 3), np.float32),
        np.empty((len(legs), 3), np.float32),
        np.zeros(len(legs)),
        np.zeros(len(legs)),
        np.full(len(legs), 2**30, np.int32),
    )

    def serve(part: int) -> None:
        own = slice(len(legs) * part // THREADS, len(legs) * (part + 1) // THREADS)
        sums = np.empty((_LEGS_AT_ONCE, 2 * BINS, _COLUMNS))
        memory = _Memory(sums, np.empty(_LEGS_AT_ONCE, np.int64), *np.empty((2, _COLUMNS)))
        stops = legs.stop_starts[own], legs.stops_by_variant
        _serve(departures, legs.link[own], *stops, denials, bins, memory, take_rows(service, own))

    list(on_threads(serve, range(THREADS)))
    return service


class _Memory(NamedTuple):
    """Working memory for some legs that start on one link."""

    sums: FloatArray  # leg, bin, column
    previous: IntArray  # by leg: when its last train left
    total: FloatArray  # by column, as is the next
    window: FloatArray


def commonest(counts: Counter[tuple[int, ...]]) -> tuple[int, ...]:
    return max(counts, key=lambda key: (counts[key], key))


@compiled
def _serve(
    departures: Departures,
    link: IntArray,
    stop_starts: IntArray,
    stops: IntArray,
    denials: FloatArray,
    bins: int,
    memory: _Memory,
    service: Service,
) -> None:
    (by_time, overall, trains, hours, quickest), (together, _, total, window) = service, memory
    first = end = 0
    for leg in range(len(link)):
        if leg == end:
            first = leg
            while end < min(len(link), first + _LEGS_AT_ONCE) and link[end] == link[first]:
                end += 1
            starts = stop_starts[first:end]
            _sum_trains(departures, link[leg], starts, stops, denials, memory, quickest[first:])
        sums = together[leg - first]
        _clear(total)
        for slot in range(2 * BINS):
            _add(total, sums, 0, slot, 2 * BINS)
        trains[leg], hours[leg] = total[_TRAINS], total[_HEADWAY] / 3600
        _mean_times(total, overall[leg])
        for start in range(by_time.shape[1]):
            day = start // BINS * BINS
            _clear(window)
            for slot in range(start, start + bins):
                _add(window, sums, day, slot, BINS)
            widened = 0
            while window[_HEADWAYS] < _ENOUGH_HEADWAYS and bins + 2 * widened < BINS // 2:
                widened += 1
                _add(window, sums, day, start - widened, BINS)
                _add(window, sums, day, start + bins - 1 + widened, BINS)
            _mean_times(window if window[_HEADWAYS] else total, by_time[leg, start])


@inlined
def _sum_trains(
    departures: Departures,
    link: int,
    stop_starts: IntArray,
    stops: IntArray,
    denials: FloatArray,
    memory: _Memory,
    quickest: IntArray,
) -> None:
    """Sums by leg and bin, for legs that start on one link. A train's calls lie together in memory,
    so each train is visited once for them all."""
    sums, previous = memory.sums, memory.previous
    for leg in range(len(stop_starts)):
        previous[leg] = -2 * BREAK_IN_SERVICE
        for slot in range(2 * BINS):
            _clear(sums[leg, slot])
    for at in range(departures.link_starts[link], departures.link_starts[link + 1]):
        time, call, variant = departures.time[at], departures.call[at], departures.variant[at]
        prefetch(departures.arrival, departures.call[min(at + 8, len(departures.call) - 1)])
        day_minute, platform = departures.day_minute[at], departures.platform[at]
        slot = unsigned(day_minute // BIN_MINUTES)
        usual = UNUSUAL_WEIGHT if departures.unusual[at] else 1.0
        denied = usual * denials[platform, day_minute]
        if departures.after_gap[at]:  # the time since the last train on record is no headway
            for leg in range(len(stop_starts)):
                previous[leg] = -2 * BREAK_IN_SERVICE
        for leg in range(len(stop_starts)):
            count = stops[unsigned(stop_starts[leg] + variant)]
            if count:
                ride = departures.arrival[unsigned(call + count)] - time
                quickest[leg], headway = min(quickest[leg], ride), time - previous[leg]
                sums[leg, slot, _TRAINS] += usual
                sums[leg, slot, _RIDE] += usual * ride
                sums[leg, slot, _DENIALS] += denied
                if headway <= BREAK_IN_SERVICE:
                    sums[leg, slot, _HEADWAYS] += usual
                    sums[leg, slot, _HEADWAY] += usual * headway
                    sums[leg, slot, _HEADWAY_SQUARED] += usual * headway * headway
                previous[leg] = time


@inlined
def _clear(sums: FloatArray) -> None:
    for column in range(len(sums)):
        sums[column] = 0


@inlined
def _add(total: FloatArray, sums: FloatArray, first: int, slot: int, period: int) -> None:
    row = first + slot % period
    for column in range(len(total)):
        total[column] += sums[row, column]


@inlined
def _mean_times(sums: FloatArray, minutes: FloatArray) -> None:
    headway, wait = float(BREAK_IN_SERVICE), BREAK_IN_SERVICE / 2
    if sums[_HEADWAY]:
        headway = sums[_HEADWAY] / sums[_HEADWAYS]
        wait = sums[_HEADWAY_SQUARED] / (2 * sums[_HEADWAY])
    minutes[0] = sums[_RIDE] / sums[_TRAINS] / 60
    minutes[1] = wait / 60
    minutes[2] = sums[_DENIALS] / sums[_TRAINS] * headway / 60
