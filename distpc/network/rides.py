"""Every ride that a timetable offers, and which lines share one (docs/method.md, Paths and
attributes)."""

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from distpc.core.arrays import BoolArray, FloatArray, IntArray, owners, scramble
from distpc.network.legs import (
    ANY_STOPS,
    BREAK_IN_SERVICE,
    Legs,
    Ride,
    Service,
    build_legs,
    commonest,
    leg_service,
)
from distpc.network.timetable import Timetable

_EXPRESS_SHARE, _EXPRESS_SAVES, _DWELL = 0.1, 150, 25  # of a line's trains; seconds; seconds
_UNNOTICED = 0.5  # minutes, for which nobody lets a train go
_MOST_OF_THE_DAY = 0.75  # of the hours in which the median link has trains
_SHORTEST_DAY = 1 / 6  # of those hours: fewer trains count as spread over this much


@dataclass(frozen=True)
class Offer:
    """A timetable's rides. The arrays have an entry for each."""

    rides: list[Ride]
    legs: Legs
    service: Service
    is_part_day: BoolArray
    minutes: FloatArray  # aboard and waiting, as if its trains were spread over all the day
    minutes_in_service: FloatArray  # the same for a rider who comes while it runs
    links: IntArray  # a hash of its links, which adds up along a path
    # Like `links`, but it also tells a far slower line, or a service for part of the day, from the
    # others on those links. Paths whose sums are equal count as one.
    way: IntArray
    usual_hours: float  # in which the median link has trains
    all_hours: float  # in which any has

    @classmethod
    def of(cls, timetable: Timetable, like: "Offer | None" = None) -> "Offer":
        """With an offer to be `like`, a few trains at new hours do not rank all paths anew."""
        rides = all_rides(timetable)
        legs = build_legs(timetable, rides)
        service, usual_hours = leg_service(timetable.departures, legs), _usual_hours(timetable)
        is_part_day = service.hours < _MOST_OF_THE_DAY * usual_hours
        all_hours = float(np.count_nonzero(np.bincount(timetable.departures.time // 3600)))
        if like and like.usual_hours:
            all_hours = like.all_hours * (usual_hours / like.usual_hours)
        # Two odd trains that happen to run close together are not a frequent service.
        own_hours = np.maximum(service.hours, _SHORTEST_DAY * usual_hours)
        minutes = service.overall[:, 0] + _wait(service, all_hours)
        in_service = np.where(
            is_part_day, service.overall[:, 0] + _wait(service, own_hours), minutes
        )
        links, way = (
            np.add.reduceat(_small_hash(own), legs.route_starts[:-1])
            for own in (legs.route, tracks_of(timetable, legs))
        )
        way += is_part_day * _small_hash(np.array([ride.lines[0] for ride in rides]), salt=1)
        return cls(
            rides,
            legs,
            service,
            is_part_day,
            minutes,
            in_service,
            links,
            way,
            usual_hours,
            all_hours,
        )


def all_rides(timetable: Timetable) -> list[Ride]:
    """Every ride. Lines that call at the same stops all the way share one, if a rider would take
    whichever comes first. A line's expresses are a ride of their own where they save enough."""
    seconds = dict(zip(map(tuple, timetable.links.tolist()), timetable.link_seconds, strict=True))
    rides = []
    for link, variants in enumerate(timetable.variants):
        routes: dict[tuple[int, int], Counter[tuple[int, ...]]] = {}
        for variant in variants:
            for stop, station in enumerate(variant.stops):
                if variant.alights[stop] and variant.trains:
                    counts = routes.setdefault((station, variant.line), Counter())
                    counts[variant.stops[: stop + 1]] += variant.trains
        lines: dict[tuple[tuple[int, ...], tuple[int, int]], list[int]] = {}
        for (_, line), counts in sorted(routes.items()):
            for service in _services(counts, seconds):
                lines.setdefault(service, []).append(line)
        rides += [
            Ride(link, route[-1], tuple(sharing), stops)
            for (route, stops), sharing in lines.items()
        ]
    return [own for parts in _by_speed(timetable, rides) for own in parts]


def tracks_of(timetable: Timetable, legs: Legs) -> IntArray:
    """`legs.route`, in which a far slower line's link has another number than the fast line's."""
    if not timetable.slower.any():
        return legs.route
    none, link, line = timetable.slower.max() + 1, *timetable.platforms.T
    by_line = np.full((len(timetable.links), len(timetable.lines)), none)
    by_line[link, line] = timetable.slower
    on_leg = legs.on_lines(len(timetable.lines))[owners(legs.route_starts)]
    slower = np.where(on_leg, by_line[legs.route], none).min(axis=1) % none
    return np.asarray(legs.route + len(timetable.links) * slower, np.int32)


def _services(
    counts: Counter[tuple[int, ...]], seconds: Mapping[tuple[int, ...], float]
) -> list[tuple[tuple[int, ...], tuple[int, int]]]:
    """The services that one line's routes to a station make: the usual route, or a local and an
    express. Each comes with the range of stop counts that it stands for."""
    if len(counts) > 1:
        regular = [route for route in counts if counts[route] >= _EXPRESS_SHARE * counts.total()]
        took = {
            route: sum(seconds.get(hop, 0) + _DWELL for hop in itertools.pairwise(route))
            for route in regular or counts
        }
        express, local = min(took, key=took.__getitem__), max(took, key=took.__getitem__)
        if regular and len(express) < len(local) and took[local] - took[express] > _EXPRESS_SAVES:
            most = (len(express) + len(local) - 1) // 2
            return [(local, (most + 1, ANY_STOPS[1])), (express, (ANY_STOPS[0], most))]
    return [(commonest(counts), ANY_STOPS)]


def _by_speed(timetable: Timetable, rides: list[Ride]) -> list[list[Ride]]:
    """Each ride as one or more, the fastest first."""
    alone = [
        ride._replace(lines=(line,)) for ride in rides if ride.lines[1:] for line in ride.lines
    ]
    if not alone:
        return [[ride] for ride in rides]
    aboard = dict(zip(alone, _service_of(timetable, alone).overall[:, 0].tolist(), strict=True))

    def split(ride: Ride) -> list[Ride]:
        if not ride.lines[1:]:
            return [ride] if ride.lines else []
        minutes, lines = zip(
            *sorted((aboard[ride._replace(lines=(line,))], line) for line in ride.lines),
            strict=True,
        )
        if minutes[-1] - minutes[0] <= _UNNOTICED:
            return [ride]
        nested = [ride._replace(lines=tuple(sorted(lines[: n + 1]))) for n in range(len(lines))]
        count = _common_lines(np.array(minutes), _service_of(timetable, nested))
        return [nested[count - 1], *split(ride._replace(lines=tuple(sorted(lines[count:]))))]

    return [split(ride) for ride in rides]


def _common_lines(minutes: FloatArray, nested: Service) -> int:
    """How many of the fastest lines a rider takes, whichever comes first. `minutes` has each line's
    ride, ascending, and `nested` the service of the first line, the first two, and so on.

    A line must beat the wait for a faster one (Chriqui and Robillard, 1975). Its trains must also
    shorten the mean journey, which they do not if they run just behind the others.
    """
    aboard, wait = nested.overall[:, 0], nested.overall[:, 1]
    # Each line is judged over the hours in which it or the faster ones run.
    with_it = aboard + _wait(nested, nested.hours)
    without = aboard + _wait(nested, np.roll(nested.hours, -1))
    is_alike = np.diff(minutes) <= _UNNOTICED
    helps = (minutes[1:] <= (aboard + wait)[:-1]) & (with_it[1:] <= without[:-1])
    return int(np.argmin(np.append(is_alike | helps, False))) + 1


def _service_of(timetable: Timetable, rides: list[Ride]) -> Service:
    return leg_service(timetable.departures, build_legs(timetable, rides))


def _wait(service: Service, hours: FloatArray | float) -> FloatArray:
    """The mean minutes, or those if the trains were spread over so many hours."""
    return np.asarray(np.maximum(service.overall[:, 1], hours * 60 / (2 * service.trains)))


def _usual_hours(timetable: Timetable) -> float:
    trains = timetable.departures
    links = map(slice, trains.link_starts[:-1], trains.link_starts[1:])
    gaps = (np.diff(trains.time[own])[~trains.unusual[own][1:]] for own in links)
    return float(np.median([own[own <= BREAK_IN_SERVICE].sum() for own in gaps])) / 3600


def _small_hash(keys: IntArray, salt: int = 0) -> IntArray:
    """Small enough that a path's sum does not overflow."""
    return np.asarray(scramble(keys, salt) >> np.uint64(24), np.int64)
