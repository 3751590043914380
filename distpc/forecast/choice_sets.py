"""The paths after a change, and which of the run's paths each one is.

A run's paths stay unless the change touches them, so a scenario that changes nothing moves nobody.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import (
    BoolArray,
    IntArray,
    changes,
    group_sums,
    members,
    owners,
    scramble,
    starts_of,
)
from distpc.core.errors import DataError
from distpc.data.stations import Directory
from distpc.network.legs import ANY_STOPS, Legs, Ride, all_rides, build_legs
from distpc.network.paths import Network, build_network
from distpc.network.timetable import Timetable


class Paths(NamedTuple):
    """Paths on the new timetable."""

    pair: IntArray  # origin * stations + destination
    step_starts: IntArray
    step_ride: IntArray
    signature: IntArray
    source: IntArray  # the run's path, or -1

    def take(self, paths: IntArray) -> "Paths":
        steps, starts = members(self.step_starts, paths)
        own = self.signature[paths], self.source[paths]
        return Paths(self.pair[paths], starts, self.step_ride[steps], *own)


def recoding(old: Directory, new: Directory) -> IntArray:
    """Each old code's new one, which is negative if the name is gone."""
    return np.array([new.code(name) for name in old.names])


def signatures(network: Network, stations: Directory) -> IntArray:
    """A hash of each path's links, with its stations numbered as in `stations`."""
    code = recoding(network.stations, stations)
    code = np.where(code < 0, len(stations) + np.arange(len(code)), code)
    return _signatures(code[network.links], network.legs, network.step_starts, network.step_leg)


def matching(network: Network, old: Network) -> IntArray:
    """For each path, the old one over the same links, or -1."""
    known = pd.Series(np.arange(old.paths), signatures(old, network.stations))
    found = known[~known.index.duplicated()].reindex(signatures(network, network.stations))
    return np.asarray(found.fillna(-1), np.int64)


def like_links(network: Network, old: Network) -> IntArray:
    """For each link, the old one between the same stations, or -1."""
    known = pd.MultiIndex.from_arrays(recoding(old.stations, network.stations)[old.links].T)
    numbers = pd.Series(np.arange(len(known)), known)[~known.duplicated()]
    return np.asarray(numbers.reindex(pd.MultiIndex.from_arrays(network.links.T), fill_value=-1))


def like_platforms(network: Network, old: Network) -> IntArray:
    """For each platform, the old one, or -1."""
    (link, line), station = network.platforms.T, recoding(network.stations, old.stations)
    start, end = station[network.links[link]].T
    return old.platform_of(start, end, recoding(network.lines, old.lines)[line])


def on_other_trains(network: Network, timetable: Timetable) -> tuple[Network, IntArray]:
    """The same paths on another timetable, and each one's number there, or -1."""
    paths, rides = _still_running(network, timetable, all_lines=False)
    number = np.full(network.paths, -1)
    number[paths.source] = np.arange(len(paths.source))
    return _network(timetable, rides, paths, network.path_names), number


def carried_over(
    run: Network, timetable: Timetable, best_after: Network, best_before: Network | None
) -> tuple[Network, IntArray]:
    """The new network, and each of its paths' number in the `run`'s.

    `best_after` and `best_before` are what the search finds on the two timetables. There is no
    `best_before` when the user gave the paths: those are only added to where there is new track.
    """
    stations = timetable.stations
    kept, rides = _still_running(run, timetable, all_lines=best_before is not None)
    found = _as_paths(best_after, len(rides), matching(best_after, run))
    if best_before:
        were_best = signatures(best_before, stations)
        was_best = np.isin(signatures(run, stations)[kept.source], were_best)
        kept = kept.take(np.flatnonzero(~was_best | np.isin(kept.signature, found.signature)))
        is_news = ~np.isin(found.signature, were_best)
    else:
        is_news = _on_new_track(best_after, run)
    wanted = is_news | (found.source >= 0) | ~np.isin(found.pair, kept.pair)
    wanted &= ~np.isin(found.signature, kept.signature) & ~np.isin(found.source, kept.source)
    added = found.take(np.flatnonzero(wanted))
    sizes = np.concatenate([np.diff(kept.step_starts), np.diff(added.step_starts)])
    both = Paths(*map(np.concatenate, zip(kept, added, strict=True)))._replace(
        step_starts=starts_of(sizes)
    )
    both = both.take(np.lexsort((both.source < 0, both.pair)))
    return _network(timetable, rides + _rides(best_after.legs), both, run.path_names), both.source


def _signatures(links: IntArray, legs: Legs, step_starts: IntArray, step_leg: IntArray) -> IntArray:
    by_link = scramble(links[:, 0].astype(np.int64) << 16 | links[:, 1])
    by_leg = np.add.reduceat(by_link[legs.route], legs.route_starts[:-1])
    return np.asarray(np.add.reduceat(by_leg[step_leg], step_starts[:-1]))


def _rides(legs: Legs) -> list[Ride]:
    return [
        *map(
            Ride,
            legs.link.tolist(),
            legs.alight.tolist(),
            map(tuple, legs.lines),
            map(tuple, legs.stop_limits.tolist()),
        )
    ]


def _as_paths(network: Network, first_ride: int, source: IntArray) -> Paths:
    pair, rides = network.pairs[owners(network.pair_starts)], network.step_leg + first_ride
    return Paths(pair, network.step_starts, rides, signatures(network, network.stations), source)


def _still_running(
    run: Network, timetable: Timetable, *, all_lines: bool
) -> tuple[Paths, list[Ride]]:
    """The run's paths whose every leg some train still serves, and those legs."""
    station, line = recoding(run.stations, timetable.stations), recoding(run.lines, timetable.lines)
    old_stations, old_lines = set(station.tolist()), set(line.tolist())
    offered = defaultdict(list)
    for ride in all_rides(timetable):
        offered[timetable.links[ride.link, 0], ride.alight].append(ride)
    rides: list[Ride] = []
    ride_of_leg = np.full(len(run.legs), -1)
    for leg, (link, alight, lines, stops) in enumerate(_rides(run.legs)):
        (board, towards), named = station[run.links[link]], set(line[list(lines)].tolist())
        same = [
            ride
            for ride in offered[board, station[alight]]
            for stop in [timetable.links[ride.link, 1]]
            # The next stop may be a new station, or the old one may be gone.
            if named & set(ride.lines)
            and (stop == towards or towards < 0 or stop not in old_stations)
        ]
        if same:
            sharing = {n for ride in same if ride.link == same[0].link for n in ride.lines}
            ride_of_leg[leg] = len(rides)
            chosen = sharing if all_lines else sharing - (old_lines - named)
            # An express stays one, and a leg that took any train still does.
            like = [
                r.stops
                for r in same
                if r.link == same[0].link and (r.stops[0] == 1) == (stops[0] == 1)
            ]
            stops = like[0] if like and stops != ANY_STOPS else ANY_STOPS
            rides.append(same[0]._replace(lines=tuple(sorted(chosen)), stops=stops))
    origin, destination = (station[end] for end in run.path_ends())
    every = np.arange(run.paths)
    pair, step_ride = origin * len(timetable.stations) + destination, ride_of_leg[run.step_leg]
    paths = Paths(pair, run.step_starts, step_ride, every.astype(np.uint64), every)
    paths = paths.take(np.flatnonzero(group_sums(step_ride < 0, run.step_starts) == 0))
    if len(paths.pair):
        legs = build_legs(timetable, rides)
        paths.signature[:] = _signatures(timetable.links, legs, paths.step_starts, paths.step_ride)
    return paths, rides


def _on_new_track(network: Network, old: Network) -> BoolArray:
    is_new = like_links(network, old) < 0
    by_leg = group_sums(is_new[network.legs.route], network.legs.route_starts)
    return np.asarray(group_sums(by_leg[network.step_leg], network.step_starts) > 0)


def _network(
    timetable: Timetable, rides: list[Ride], paths: Paths, old_names: list[str]
) -> Network:
    if not len(paths.pair):
        raise DataError("The scenario leaves no rider a path. Check its station names.")
    first = np.flatnonzero(changes(paths.pair))
    count = pd.Series(paths.source < 0).groupby(paths.pair).cumsum().tolist()
    sources = zip(paths.source.tolist(), count, strict=True)
    names = [old_names[source] if source >= 0 else f"new {n}" for source, n in sources]
    used, step_leg = np.unique(paths.step_ride, return_inverse=True)
    pair_starts = np.append(first, len(paths.pair))
    legs = build_legs(timetable, [rides[ride] for ride in used])
    return build_network(
        timetable, legs, paths.pair[first], pair_starts, names, paths.step_starts, step_leg
    )
