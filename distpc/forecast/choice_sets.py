"""The paths on a timetable, and which of some earlier paths each one is (docs/forecasts.md, Paths).

Earlier paths stay unless the change touches them, so a scenario that changes nothing moves nobody.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core import limits
from distpc.core.arrays import (
    BoolArray,
    IntArray,
    changes,
    group_sums,
    hashed,
    members,
    owners,
    starts_of,
)
from distpc.core.errors import DataError
from distpc.network.legs import ANY_STOPS, Legs, Ride, build_legs
from distpc.network.paths import Network, build_network
from distpc.network.rides import Offer
from distpc.network.timetable import Timetable

NO_PATH = "The scenario leaves no rider a path. Check its station names, or close less."


class CarriedPaths(NamedTuple):
    network: Network
    source: IntArray  # of each path: the earlier one that it stands for, or -1
    is_kept: BoolArray  # whether it is that very path

    def since(self, earlier: "CarriedPaths") -> "CarriedPaths":
        """Traced one step further back, through the paths from which these were carried."""
        source = np.append(earlier.source, -1)[self.source]
        return CarriedPaths(self.network, source, self.is_kept & earlier.is_kept[self.source])


class _Paths(NamedTuple):
    """Paths on the timetable. Their steps are numbers in a list of rides."""

    pair: IntArray  # origin * stations + destination
    way: IntArray  # see `Offer.way`
    form: IntArray  # a hash that also tells where it changes trains, if that makes it quicker
    source: IntArray
    sizes: IntArray
    step_ride: IntArray

    def take(self, paths: IntArray | BoolArray) -> "_Paths":
        paths = np.arange(len(self.pair))[paths]
        steps = members(starts_of(self.sizes), paths)[0]
        return _Paths._make([*(own[paths] for own in self[:-1]), self.step_ride[steps]])


def carried_over(
    earlier: Network, timetable: Timetable, offer: Offer, best: Network, were_best: Network | None
) -> CarriedPaths:
    """`best` is what the search finds on this timetable, and `were_best` on the earlier one. If the
    user gave the paths there is no `were_best`, and they are only added to for new trains."""
    rides = list(offer.rides)
    kept = _still_running(earlier, timetable, offer, rides, is_given=were_best is None)
    found = _still_running(best, timetable, offer, rides)
    if were_best is None:
        is_new_best = _on_new_platforms(best, earlier) & ~np.isin(found.way, kept.way)
    else:
        were = _still_running(were_best, timetable, offer, rides)
        is_new_best = ~np.isin(found.form, np.append(were.form, kept.form))
        is_pushed_out = np.isin(kept.way, were.way) & ~np.isin(kept.way, found.way)
        kept = kept.take(~is_pushed_out & ~np.isin(kept.way, found.way[is_new_best]))
        # Two may now be one, as an express that no longer runs and the local. The one to keep is
        # that which the search found, or else that which has its old links.
        links = _along(kept, _by_leg(offer.legs, timetable.links))
        has_moved = links != _links_of(earlier)[kept.source]
        kept = kept.take(np.lexsort((has_moved, ~np.isin(kept.form, found.form))))
        kept = kept.take(~pd.Index(kept.way).duplicated())
    found = found._replace(source=matching(best, earlier, kept.source))
    is_needed = (found.source >= 0) | ~np.isin(found.pair, kept.pair)
    added = found.take(is_new_best | is_needed & ~np.isin(found.way, kept.way))
    both = _Paths(*map(np.concatenate, zip(kept, added, strict=True)))
    order = np.lexsort((both.source, both.source < 0, both.pair))
    order = order[_place_in_pair(both.pair[order]) < limits.PATHS_PER_PAIR]
    both = both.take(order)
    network = _network(timetable, rides, both, earlier.path_names)
    return CarriedPaths(network, both.source, order < len(kept.pair))


def matching(network: Network, earlier: Network, taken: IntArray | None = None) -> IntArray:
    """For each path, an earlier one that sets out on the same line over the same links, or -1.
    None is used twice, nor any that is `taken`."""
    ours, theirs = (
        pd.Index(hashed(_links_of(own), first_line[own.step_leg[own.step_starts[:-1]]]))
        for own in (network, earlier)
        for first_line in [np.array([lines[0] for lines in own.legs.lines])]
    )
    free = pd.Series(np.arange(earlier.paths), theirs)
    free = free[~free.isin([] if taken is None else taken)]
    found = free[~free.index.duplicated()].reindex(ours, fill_value=-1)
    return np.where(ours.duplicated(), -1, found)


def like_links(network: Network, earlier: Network) -> IntArray:
    """For each link, the earlier one between the same stations, or -1."""
    known, ours = (pd.MultiIndex.from_arrays(own.links.T) for own in (earlier, network))
    return np.asarray(known.get_indexer(ours))


def like_platforms(network: Network, earlier: Network) -> IntArray:
    """For each platform, the earlier one, or -1."""
    link, line = network.platforms.T
    return earlier.platform_of(network.links[link, 0], network.links[link, 1], line)


def _by_leg(legs: Legs, links: IntArray) -> IntArray:
    """A hash of each leg's links, which adds up along a path and holds on any timetable."""
    return np.add.reduceat(hashed(*links.T)[legs.route], legs.route_starts[:-1])


def _links_of(network: Network) -> IntArray:
    by_step = _by_leg(network.legs, network.links)[network.step_leg]
    return np.add.reduceat(by_step, network.step_starts[:-1])


def _along(paths: _Paths, by_ride: IntArray) -> IntArray:
    return np.add.reduceat(by_ride[paths.step_ride], starts_of(paths.sizes)[:-1])


def _place_in_pair(pair: IntArray) -> IntArray:
    return np.arange(len(pair)) - np.searchsorted(pair, pair)


def _still_running(
    network: Network,
    timetable: Timetable,
    offer: Offer,
    rides: list[Ride],
    *,
    is_given: bool = False,
) -> _Paths:
    """The paths whose every leg is still on offer. A leg that the user gave keeps its lines, with
    any new ones that share it, and is added to the `rides`."""
    offered = _offered_rides(network, timetable, offer)
    ride_of_leg, known = offered.copy(), set(network.platforms[:, 1].tolist())
    for own in np.flatnonzero(offered >= 0) if is_given else ():
        ride, named = rides[offered[own]], set(network.legs.lines[own])
        running = {variant.line for variant in timetable.variants[ride.link]}
        lines = tuple(sorted(named & running | set(ride.lines) - known))
        stops = ANY_STOPS if tuple(network.legs.stop_limits[own]) == ANY_STOPS else ride.stops
        ride_of_leg[own] = len(rides)
        rides.append(ride._replace(lines=lines, stops=stops))
    starts, leg = network.step_starts, network.step_leg
    way = np.add.reduceat(offer.way[offered][leg], starts[:-1])
    tenths = np.round(10 * group_sums(offer.minutes_in_service[offered][leg], starts))
    paths = _Paths(
        network.pairs[owners(network.pair_starts)],
        way,
        hashed(way, np.diff(starts), tenths),
        np.arange(network.paths),
        np.diff(starts),
        ride_of_leg[leg],
    )
    return paths.take(group_sums(paths.step_ride < 0, starts) == 0)


def _offered_rides(network: Network, timetable: Timetable, offer: Offer) -> IntArray:
    """For each leg, the ride between its stations that one of its lines makes, or -1."""
    between, legs = defaultdict(list), network.legs
    for number, ride in enumerate(offer.rides):
        between[timetable.links[ride.link, 0], ride.alight].append(number)
    in_both = set(np.intersect1d(network.links, timetable.links).tolist())
    found = np.full(len(legs), -1)
    for leg, (board, towards) in enumerate(network.links[legs.link].tolist()):
        is_express, ranks = legs.stop_limits[leg, 1] < ANY_STOPS[1], {}
        for number in between[board, legs.alight[leg]]:
            ride = offer.rides[number]
            stop = timetable.links[ride.link, 1]
            # The next stop may be a new station, or the old one may be gone.
            if set(ride.lines) & set(legs.lines[leg]) and (
                stop == towards or not {stop, towards} <= in_both
            ):
                ranks[number] = stop != towards, (ride.stops[1] < ANY_STOPS[1]) != is_express
        found[leg] = min(ranks, key=ranks.__getitem__, default=-1)
    return found


def _on_new_platforms(network: Network, earlier: Network) -> BoolArray:
    """Whether each path rides a link that is new, or boards a line that is new there."""
    legs, is_new = network.legs, np.zeros((len(network.links), len(network.lines)), bool)
    is_new[tuple(network.platforms.T)] = like_platforms(network, earlier) < 0
    by_leg = group_sums((like_links(network, earlier) < 0)[legs.route], legs.route_starts)
    by_leg += (is_new[legs.link] & legs.on_lines(len(network.lines))).any(axis=1)
    return np.asarray(group_sums(by_leg[network.step_leg], network.step_starts) > 0)


def _network(timetable: Timetable, rides: list[Ride], paths: _Paths, names: list[str]) -> Network:
    if not len(paths.pair):
        raise DataError(NO_PATH)
    first = np.flatnonzero(changes(paths.pair))
    count = pd.Series(paths.source < 0).groupby(paths.pair).cumsum().tolist()
    sources = zip(paths.source.tolist(), count, strict=True)
    names = [names[source] if source >= 0 else f"new {n}" for source, n in sources]
    used, step_leg = np.unique(paths.step_ride, return_inverse=True)
    pair_starts, step_starts = np.append(first, len(paths.pair)), starts_of(paths.sizes)
    legs = build_legs(timetable, [rides[ride] for ride in used])
    return build_network(
        timetable, legs, paths.pair[first], pair_starts, names, step_starts, step_leg
    )
