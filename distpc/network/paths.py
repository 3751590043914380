"""Choice sets: the paths of each origin and destination, generated or given (docs/method.md, Paths
and attributes)."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc import config
from distpc.core import limits
from distpc.core.arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    changes,
    group_sums,
    members,
    owners,
    starts_of,
)
from distpc.core.compiler import compiled
from distpc.core.errors import DataError
from distpc.data.gaps import Gaps
from distpc.data.given import Given
from distpc.data.stations import UNKNOWN, Directory
from distpc.network.effects import KINDS, Incidence, incidence_of
from distpc.network.legs import ANY_STOPS, Legs, Ride, build_legs, leg_service, stops_to_ride
from distpc.network.rides import Offer, tracks_of
from distpc.network.search import Graph, best_paths
from distpc.network.timetable import Departures, Timetable


class Routes(NamedTuple):
    """What the compiled loops need to ride a path. A *step* is a leg in a path."""

    step_starts: IntArray
    link: IntArray
    last_link: IntArray
    first_stop: IntArray  # where the step's leg starts in `stops`
    to_go: IntArray  # the fewest seconds aboard, from this step to the path's end
    stops: IntArray


@dataclass(frozen=True)
class Network:
    """The timetable and the paths through it: all that a worker needs to know of the metro."""

    stations: Directory
    lines: Directory
    epoch: int
    departures: Departures
    links: IntArray  # link: the station, and the next one
    platforms: IntArray  # platform: the link, and the line
    legs: Legs
    pairs: IntArray  # origin * stations + destination, ascending
    pair_starts: IntArray  # the paths of each pair
    path_names: list[str]
    step_leg: IntArray  # the leg of each step; `step_starts` has the steps of each path
    routes: Routes
    log_path_size: FloatArray
    incidence: Incidence
    link_seconds: FloatArray  # the run time of each link
    run_starts: IntArray  # the calls of each train
    gaps: Gaps

    @property
    def paths(self) -> int:
        return len(self.path_names)

    @property
    def step_starts(self) -> IntArray:
        return self.routes.step_starts

    @cached_property
    def _pair_numbers(self) -> IntArray:
        numbers = np.full(len(self.stations) ** 2, -1, np.int32)
        numbers[self.pairs] = np.arange(len(self.pairs))
        return numbers.reshape(len(self.stations), -1)

    def pair_of(self, origin: IntArray, destination: IntArray) -> IntArray:
        """The number of each pair, or -1 if it has no path."""
        return np.asarray(self._pair_numbers[origin, destination])

    def platform_of(self, station: IntArray, towards: IntArray, line: IntArray) -> IntArray:
        """The number of each platform, or -1 if there is none."""
        known = pd.MultiIndex.from_arrays(
            [*self.links[self.platforms[:, 0]].T, self.platforms[:, 1]]
        )
        return np.asarray(known.get_indexer(pd.MultiIndex.from_arrays([station, towards, line])))

    def path_ends(self) -> tuple[IntArray, IntArray]:
        origin, destination = np.divmod(self.pairs[owners(self.pair_starts)], len(self.stations))
        return origin, destination

    def effect_names(self) -> pd.DataFrame:
        """The kind, line and stations of each effect of the `incidence`."""
        kind, line, station, from_line, towards = self.incidence.keys.T
        lines, stations = self.lines.text, self.stations.text
        names = {"kind": np.array(KINDS)[kind], "line": lines(line), "station": stations(station)}
        names |= {"from_line": lines(from_line), "towards": stations(towards)}
        return pd.DataFrame(names).astype(object).fillna("")

    def leg_lines(self) -> Array:
        """Each leg's line as the tables spell it."""
        names = self.lines.names
        return np.array(["|".join(names[n] for n in lines) for lines in self.legs.lines], object)


def generate_paths(
    timetable: Timetable,
    offer: Offer,
    pairs: IntArray,
    options: config.Paths,
    transfer_minutes: FloatArray,
    earlier_minutes: FloatArray | None = None,
) -> Network:
    """The best paths of some pairs. A pair that no path joins is left out. A path that is also
    found under the `earlier_minutes` changes trains where it does under those."""
    found = _search(timetable, offer, pairs, options, transfer_minutes)
    if earlier_minutes is not None:
        earlier = _search(timetable, offer, pairs, options, earlier_minutes)
        pair, path, same = np.nonzero(_same_way(offer, found, earlier))
        found[pair, path] = earlier[pair, same]
    steps = (found >= 0).sum(axis=2)
    if not steps.any():
        raise DataError(
            "No path joins any origin to its destination. Check that lines share stations where "
            "riders change; data.stations joins those with different names."
        )
    paths = (steps > 0).sum(axis=1)
    is_used = np.bincount(ridden := found[found >= 0]) > 0
    used, step_leg = np.flatnonzero(is_used), (is_used.cumsum() - 1)[ridden]
    numbers = [str(number + 1) for number in range(found.shape[1])]
    return build_network(
        timetable,
        offer.legs.take(used),
        pairs[paths > 0],
        starts_of(paths[paths > 0]),
        [numbers[number] for number in np.nonzero(steps)[1].tolist()],
        starts_of(steps[steps > 0]),
        step_leg,
        offer.service.quickest[used],
    )


def _search(
    timetable: Timetable, offer: Offer, pairs: IntArray, options: config.Paths, minutes: FloatArray
) -> IntArray:
    """The rides of each pair's paths, as `best_paths` gives them. The best over the whole day come
    first. Then come any others that are among the best while every service runs, or while none for
    part of the day does."""
    graph = _graph(timetable, offer, options, minutes)

    def best(graph: Graph, pairs: IntArray) -> IntArray:
        ends, most_legs = np.divmod(pairs, len(timetable.stations)), options.max_transfers + 1
        found = best_paths(graph, *ends, options.most, float(options.slack), most_legs)
        return _without_forbidden_changes(found, offer.rides, timetable)

    def with_more(found: IntArray, graph: Graph, among: BoolArray) -> IntArray:
        more = np.full((len(pairs), options.most, found.shape[2]), -1, found.dtype)
        more[among] = best(graph, pairs[among])
        more[_same_way(offer, more, found).any(axis=2)] = -1
        return _closed_up(np.hstack([found, more]))[:, : limits.PATHS_PER_PAIR]

    found = best(graph, pairs)
    if (offer.way == offer.links).all():
        return found
    graph = graph._replace(cost=offer.minutes_in_service, signature=offer.way)
    found = with_more(found, graph, np.ones(len(pairs), bool))
    graph = graph._replace(cost=np.where(offer.is_part_day, np.inf, graph.cost))
    return with_more(found, graph, np.append(offer.is_part_day, False)[found].sum(axis=(1, 2)) > 0)


def _same_way(offer: Offer, ours: IntArray, theirs: IntArray) -> BoolArray:
    """By pair, our path and their path."""
    ours, theirs = (np.append(offer.way, 0)[own].sum(axis=2) for own in (ours, theirs))
    return np.asarray(ours[:, :, None] == theirs[:, None])


def _closed_up(found: IntArray) -> IntArray:
    """With each pair's empty places last."""
    order = np.argsort(found[:, :, 0] < 0, axis=1, kind="stable")
    return np.take_along_axis(found, order[:, :, None], axis=1)


def _without_forbidden_changes(
    found: IntArray, rides: list[Ride], timetable: Timetable
) -> IntArray:
    """The search's legs, less the paths on which a feed forbids a change of line."""
    if not (forbidden := set(timetable.geography.forbidden if timetable.geography else ())):
        return found
    changing = found[:, :, :-1].astype(np.int64) * len(rides) + found[:, :, 1:]
    changing[found[:, :, 1:] < 0] = -1
    barred = [
        key
        for key in np.unique(changing[changing >= 0]).tolist()
        for before, after in [(rides[key // len(rides)], rides[key % len(rides)])]
        if forbidden.issuperset(itertools.product([before.alight], before.lines, after.lines))
    ]
    found[np.isin(changing, barred).any(axis=2)] = -1
    return _closed_up(found)


def given_paths(timetable: Timetable, given: Given) -> Network:
    """The paths of a `paths` table, each checked against the trains."""
    frame = given.frame
    names = frame["path"].cat.categories
    # Path 2 comes before path 10, whatever the order of the rows.
    natural = sorted(names, key=lambda name: (len(name) if name.isdigit() else 99, name))
    frame = frame.assign(path=frame["path"].cat.reorder_categories(natural))
    frame = frame.sort_values(["origin", "destination", "path", "leg"])
    origin, destination, board, alight = (
        frame[name].to_numpy(np.int64) for name in ("origin", "destination", "board", "alight")
    )
    pair = origin * len(timetable.stations) + destination
    first = changes(pair, frame["path"].cat.codes.to_numpy())

    def require(holds: BoolArray, column: str, reason: str) -> None:
        if not holds.all():
            given.rows.fail(frame.index[np.argmin(holds)], column, reason)

    reason = "is neither the origin nor where the leg before alights. Correct the path"
    require(board == np.where(first, origin, np.roll(alight, 1)), "board", reason)
    reason = "ends the path, but is not its destination. Correct the path"
    require(~np.roll(first, -1) | (alight == destination), "alight", reason)
    step_starts = np.append(np.flatnonzero(first), len(first))
    pair_starts = np.append(np.flatnonzero(changes(pair[first])), first.sum())
    for starts, rows, most, what in (
        (step_starts, owners(step_starts), limits.TRANSFERS + 1, "legs in a path"),
        (
            pair_starts,
            owners(pair_starts)[owners(step_starts)],
            limits.PATHS_PER_PAIR,
            "paths a pair",
        ),
    ):
        require(np.diff(starts)[rows] <= most, "path", f"passes the limit of {most} {what}")

    naming = ["line", "board", "alight", "towards", "least_stops", "most_stops"]
    step_leg = frame.groupby(naming, sort=False, observed=True).ngroup().to_numpy()
    legs = frame.drop_duplicates(naming)
    rides = [_ride(timetable, given, *leg) for leg in legs[naming].itertuples()]
    path_names = frame["path"][first].astype(str).tolist()
    pairs = pair[first][pair_starts[:-1]]
    ridden = build_legs(timetable, rides)
    return build_network(timetable, ridden, pairs, pair_starts, path_names, step_starts, step_leg)


def find_paths(network: Network, frame: pd.DataFrame) -> IntArray:
    """The path that each row's origin, destination and path name stand for, or -1."""
    keys = ["origin", "destination", "path"]
    known = pd.MultiIndex.from_arrays([*network.path_ends(), network.path_names])
    return np.asarray(known.get_indexer(pd.MultiIndex.from_frame(frame[keys])))


def _ride(
    timetable: Timetable,
    given: Given,
    row: int,
    line: str,
    board: int,
    alight: int,
    towards: int,
    *stops: int,
) -> Ride:
    names = [line] if timetable.lines.code(line) != UNKNOWN else line.split("|")
    lines = tuple(timetable.lines.code(name.strip()) for name in names)
    if UNKNOWN in lines:
        given.rows.fail(row, "line", timetable.lines.complaint(names[lines.index(UNKNOWN)]))
    ways = []
    for link in np.flatnonzero(timetable.links[:, 0] == board).tolist():
        ride = Ride(link, alight, lines, (stops[0], stops[1]))
        served = any(stops_to_ride(variant, ride) for variant in timetable.variants[link])
        if served and towards in (-1, timetable.links[link, 1]):
            ways.append(ride)
    if not ways and towards >= 0 and given.is_earlier:  # by a link that was no real one
        return _ride(timetable, given, row, line, board, alight, -1, *ANY_STOPS)
    if not ways:
        stations = timetable.stations.names
        by = f" by way of {stations[towards]!r}" if towards >= 0 else ""
        reason = f"has no train from {stations[board]!r} to {stations[alight]!r}{by}"
        given.rows.fail(row, "line", f"{reason} on the days of the trips. Correct or drop the path")
    if len(ways) == 1:
        return ways[0]
    # Round a loop, and no `towards`: the quicker way.
    minutes = leg_service(timetable.departures, build_legs(timetable, ways)).overall
    return ways[int(np.argmin(minutes[:, 0] + minutes[:, 1]))]


def _graph(
    timetable: Timetable, offer: Offer, options: config.Paths, transfer_minutes: FloatArray
) -> Graph:
    legs = offer.legs
    return Graph(
        legs.board.astype(np.int32),
        legs.alight,
        offer.minutes,
        starts_of(np.bincount(legs.board, minlength=len(timetable.stations))),
        legs.route_starts,
        timetable.links[legs.route, 1],
        offer.links,
        np.where(timetable.interchanges, transfer_minutes + options.transfer_penalty, np.inf),
    )


def build_network(
    timetable: Timetable,
    legs: Legs,
    pairs: IntArray,
    pair_starts: IntArray,
    path_names: list[str],
    step_starts: IntArray,
    step_leg: IntArray,
    quickest: IntArray | None = None,
) -> Network:
    """`quickest` has each leg's fewest seconds, if those are known already."""
    if quickest is None:
        quickest = leg_service(timetable.departures, legs).quickest
    aboard = starts_of(quickest[step_leg])
    to_go = aboard[step_starts[1:]][owners(step_starts)] - aboard[:-1]
    first_stop = legs.stop_starts[step_leg].astype(np.int32)
    return Network(
        timetable.stations,
        timetable.lines,
        timetable.epoch,
        timetable.departures,
        timetable.links,
        timetable.platforms,
        legs,
        pairs,
        pair_starts,
        path_names,
        step_leg.astype(np.int32),
        Routes(
            step_starts,
            legs.link[step_leg],
            legs.route[legs.route_starts[1:] - 1].astype(np.int32)[step_leg],
            first_stop,
            to_go.astype(np.int32),
            legs.stops_by_variant,
        ),
        np.log(_path_size(timetable, legs, pair_starts, step_starts, step_leg)),
        incidence_of(legs, timetable.links, step_starts, step_leg),
        timetable.link_seconds,
        timetable.run_starts,
        timetable.gaps,
    )


def _path_size(
    timetable: Timetable,
    legs: Legs,
    pair_starts: IntArray,
    step_starts: IntArray,
    step_leg: IntArray,
) -> FloatArray:
    """The share of a path's run time that is its own, each link split among its users."""
    (entries, starts), tracks = members(legs.route_starts, step_leg), tracks_of(timetable, legs)
    seconds, starts = timetable.link_seconds[legs.route][entries], starts[step_starts]
    users, memory = np.empty(len(entries), np.int8), np.zeros(tracks.max() + 1, np.int8)
    _count_users(tracks[entries], starts[pair_starts], memory, users)
    return np.asarray(group_sums(seconds / users, starts) / group_sums(seconds, starts))


@compiled
def _count_users(link: IntArray, starts: IntArray, counts: IntArray, users: IntArray) -> None:
    """How often each entry's link occurs in its group. `counts` is working memory, by link."""
    for group in range(len(starts) - 1):
        for entry in range(starts[group], starts[group + 1]):
            counts[link[entry]] += 1
        for entry in range(starts[group], starts[group + 1]):
            users[entry] = counts[link[entry]]
        for entry in range(starts[group], starts[group + 1]):
            counts[link[entry]] = 0
