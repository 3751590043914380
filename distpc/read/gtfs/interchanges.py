"""From a feed's stops to stations: which of them are one place to a rider."""

import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from distpc.core.arrays import Array, IntArray, changes
from distpc.core.errors import ConfigError, Notice
from distpc.core.geodesy import in_space
from distpc.core.text import counted, suggestion
from distpc.data.schedule import Calls, Geography
from distpc.data.stations import UNKNOWN, Directory, check_station_count

# Metres within which stops are one station if their names are the same, or if one name holds
# the other; and within which stops of other names are worth a look.
_SAME_NAME, _PART_OF_NAME, _NEAR = 400, 250, 500
_FORBIDDEN = 3  # the type of transfer; those below it are walks
_FILLERS = (
    r"\b(station|stn|metro|mrt|lrt|subway|estacao|estacion"
    r"|platform \w+|(north|south|east|west)bound)\b"
)


class Found(NamedTuple):
    stations: Directory
    of_stop: IntArray  # -1 for a stop of no rail station
    geography: Geography
    notices: list[Notice]


def find_stations(
    stops: pd.DataFrame,
    calls: Calls,
    transfers: pd.DataFrame,
    line_names: Directory,
    aliases: Mapping[str, str],
    apart: Sequence[tuple[str, str]],
    *,
    loosely: bool = False,
) -> Found:
    """`calls.station` numbers the rows of `stops`. `aliases` may join stops, or add names.
    The pairs in `apart` are never joined otherwise. `loosely` also joins stations that the feed
    declares apart, and neighbours by way of a third stop."""
    top = _topmost(stops)
    places = np.unique(top[calls.station])
    check_station_count(places)
    names = stops["stop_name"].where(stops["stop_name"] != "", stops.index).to_numpy()
    moves = np.flatnonzero(~changes(calls.run)[1:])
    hops = set(
        map(
            frozenset, np.unique([top[calls.station[moves + i]] for i in (0, 1)], axis=1).T.tolist()
        )
    )
    lines = pd.Series(calls.line).groupby(top[calls.station]).unique().map(set)
    groups, inferred, near = DisjointSet(places.tolist()), [], []

    ends = [
        np.append(top, -1)[stops.index.get_indexer(transfers[end])]
        for end in ("from_stop_id", "to_stop_id")
    ]
    called = _names_of_places(stops, top, places)
    parted = _parted(apart, called)

    def join(a: int, b: int, *, even_neighbours: bool = False) -> bool:
        # Feeds also list walks between neighbours on a line, which must stay two stations.
        pairs = set(map(frozenset, itertools.product(groups.subset(a), groups.subset(b))))
        pairs = {frozenset((a, b))} if loosely else pairs
        return not (pairs & parted or (pairs & hops and not even_neighbours)) and groups.merge(a, b)

    kind, seconds = transfers["kind"].to_numpy(float), transfers["seconds"].to_numpy(float)
    walks = np.isin(ends[0], places) & np.isin(ends[1], places) & (kind < _FORBIDDEN)
    for row in np.flatnonzero(walks)[np.argsort(seconds[walks], kind="stable")]:  # shortest first
        join(int(ends[0][row]), int(ends[1][row]))
    declared = set(top[top != np.arange(len(top))].tolist())
    barred = set(
        map(frozenset, zip(*(end[kind == _FORBIDDEN].tolist() for end in ends), strict=True))
    )
    for a, b, metres in _close_pairs(stops, places):
        words, other_lines = (_words(names[a]), _words(names[b])), lines[a].isdisjoint(lines[b])
        within = bool(words[0] and words[1]) and (words[0] < words[1] or words[1] < words[0])
        reach = (
            _SAME_NAME if words[0] == words[1] else _PART_OF_NAME if within and other_lines else -1
        )
        # The feed's own word on what is a station outranks a likeness of name.
        if metres <= reach and (loosely or not ({a, b} <= declared or {a, b} in barred)):
            if join(a, b, even_neighbours=metres < 50):
                inferred.append((a, b, metres))
        elif other_lines:
            near.append((a, b, metres))

    for alias, station in aliases.items():
        for place in called.get(alias, set()):
            for other in called.get(station, set()):
                groups.merge(place, other)
    members = [sorted(group) for group in groups.subsets()]
    titles = _titles(members, names, stops.index, called, aliases)
    code = {
        place: sorted(titles).index(title)
        for group, title in zip(members, titles, strict=True)
        for place in group
    }
    known = {name: {code[place] for place in found} for name, found in called.items()}
    known |= {station: known[alias] for alias, station in aliases.items() if alias in known}
    known |= {alias: known[station] for alias, station in aliases.items() if station in known}
    directory = Directory(
        "station", sorted(titles), {n: min(c) if len(c) == 1 else UNKNOWN for n, c in known.items()}
    )

    of_stop = np.array([code.get(place, -1) for place in top.tolist()], np.int32)
    position = stops.iloc[places][["latitude", "longitude"]].groupby(of_stop[places]).mean()
    leaves, enters = (np.append(of_stop, -1)[end] for end in ends)
    within_one = walks & (leaves == enters)
    by_station = pd.Series(seconds[within_one]).groupby(leaves[within_one]).median()

    def described(pairs: list[tuple[int, int, int]]) -> list[tuple[str, str, int]]:
        return sorted({(names[a], names[b], metres) for a, b, metres in pairs})

    forbidden, notices = _forbidden_changes(stops, calls, transfers, of_stop, line_names)
    geography = Geography(
        position.to_numpy(),
        by_station.where(by_station > 0).reindex(range(len(titles))).to_numpy(),
        described(inferred),
        described([pair for pair in near if code[pair[0]] != code[pair[1]]]),
        forbidden,
    )
    return Found(directory, of_stop, geography, notices)


def _parted(
    apart: Sequence[tuple[str, str]], called: Mapping[str, set[int]]
) -> set[frozenset[int]]:
    for name in {name for pair in apart for name in pair} - called.keys():
        raise ConfigError(f"data.gtfs.apart: {name!r} is no rail stop. {suggestion(name, called)}")
    return {frozenset(pair) for a, b in apart for pair in itertools.product(called[a], called[b])}


def _forbidden_changes(
    stops: pd.DataFrame, calls: Calls, rules: pd.DataFrame, of_stop: IntArray, lines: Directory
) -> tuple[list[tuple[int, int, int]], list[Notice]]:
    """Each station and two lines between which no pair of platforms allows a change. Of the rules
    for a pair, the one that names most routes decides, and then one that names platforms."""
    by_trip = (rules["from_trip_id"] != "") | (rules["to_trip_id"] != "")
    ignored = int((by_trip & (rules["kind"] == _FORBIDDEN)).sum())
    rules = rules[~by_trip & (rules["kind"] <= _FORBIDDEN)]
    barring = stops.index.get_indexer(rules["from_stop_id"][rules["kind"] == _FORBIDDEN])
    served = pd.DataFrame({"stop": calls.station, "line": calls.line}).drop_duplicates()
    served = served[np.isin(of_stop[served["stop"]], of_stop[barring[barring >= 0]])]
    kinds = rules.groupby(list(rules.columns[:4]))["kind"].max().to_dict()
    verdicts: dict[tuple[int, int, int], list[bool]] = {}
    for station, own in served.groupby(of_stop[served["stop"]]):
        for (a, before), (b, after) in itertools.product(own.to_numpy().tolist(), repeat=2):
            places = ([stops.index[s], stops["parent_station"].iloc[s]] for s in (a, b))
            routes = ([lines.names[line], ""] for line in (before, after))
            keys = [(*key[2:], *key[:2]) for key in itertools.product(*routes, *places)]
            kind = next((kinds[key] for key in keys if key in kinds), 0)
            verdicts.setdefault((int(station), before, after), []).append(kind == _FORBIDDEN)
    ignored += sum(
        any(barred) and not all(barred) for key, barred in verdicts.items() if key[1] != key[2]
    )
    message = (
        f"transfers.txt forbids {counted(ignored, '{change|changes}')} only between some trips or "
        "platforms of two lines. Paths go by line, so they may still use them; give data.paths to "
        "rule them out."
    )
    notices = [Notice("transfers_not_barred", message)] if ignored else []
    return [key for key, barred in verdicts.items() if all(barred)], notices


def _topmost(stops: pd.DataFrame) -> IntArray:
    """Each stop's station: itself, its parent, or for a boarding area, its parent's parent."""
    parent = stops.index.get_indexer(stops["parent_station"])
    parent = np.where(parent < 0, np.arange(len(stops)), parent)
    return np.asarray(parent[parent])


def _close_pairs(stops: pd.DataFrame, places: IntArray) -> list[tuple[int, int, int]]:
    coordinates = stops.iloc[places][["latitude", "longitude"]].to_numpy()
    located = np.isfinite(coordinates).all(axis=1) & coordinates.any(axis=1)
    points = 1000 * in_space(coordinates)
    points, places = points[located], places[located]
    pairs = sorted(KDTree(points).query_pairs(_NEAR)) if len(points) else []
    return [
        (int(places[a]), int(places[b]), round(float(np.linalg.norm(points[a] - points[b]))))
        for a, b in pairs
    ]


def _words(name: str) -> frozenset[str]:
    """A name's words, less accents, words like "station", and what only numbers its platforms."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    plain = re.sub(_FILLERS, " ", re.sub(r"_\d+$|\(.*?\)|\[.*?\]", " ", plain))
    return frozenset(re.findall(r"[^\W_]+", plain) or [name])


def _names_of_places(stops: pd.DataFrame, top: IntArray, places: IntArray) -> dict[str, set[int]]:
    """The places that each name, code or id can mean. An id outranks a code, and that a name."""
    rail = np.isin(top, places)
    called: dict[str, set[int]] = {}
    for column in (stops["stop_name"], stops["stop_code"], stops.index):
        level: dict[str, set[int]] = {}
        for name, place in zip(column[rail], top[rail].tolist(), strict=True):
            level.setdefault(name, set()).add(place)
        called |= level
    called.pop("", None)
    return called


def _titles(
    members: list[list[int]],
    names: Array,
    ids: pd.Index,
    called: dict[str, set[int]],
    aliases: Mapping[str, str],
) -> list[str]:
    """The user's name for each station, or its stops' shortest. Namesakes also get an id."""
    chosen = {
        place: station for alias, station in aliases.items() for place in called.get(alias, ())
    }
    titles = [
        min(
            [chosen[p] for p in group if p in chosen] or names[group],
            key=lambda name: (len(name), name),
        )
        for group in members
    ]
    uses = Counter(titles)
    return [
        t if uses[t] == 1 else f"{t} ({min(ids[group])})"
        for t, group in zip(titles, members, strict=True)
    ]
