"""Calls that a run's records lack or have swapped, as the line's other runs show them."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd

from distpc.core.arrays import BoolArray, IntArray, changes, hashed, members, starts_of
from distpc.inputs.schedule import Calls

_GAP_SHARE = 0.25  # a stop skipped by fewer trains than this may be a gap in the record
_EXPRESS_SAVES = 15  # seconds a skipped stop; a train that saves less did call there
_LONGEST_GAP, _LONGEST_END = 8, 3  # calls
_CLOSED_AFTER = 6  # trains in a row, in either direction, that do not call
_TURN_SECONDS, _TURNED_AFTER = 600, 4
_DEPOT_SECONDS = 3600  # at either end of a day's service, when runs start and end anywhere


def unswap(calls: Calls) -> int:
    """Where A, C, B, D is rare and A, B, C, D is the rule, two stops got each other's times."""
    moves, size = ~changes(calls.run)[1:], int(calls.station.max(initial=0)) + 1

    def hop(start: IntArray | slice, end: IntArray | slice) -> IntArray:
        return np.asarray(
            (calls.line[start].astype(np.int64) * size + calls.station[start]) * size
            + calls.station[end]
        )

    counts = pd.Series(hop(slice(-1), slice(1, None))[moves]).value_counts()

    def trains(start: IntArray, end: IntArray) -> IntArray:
        return np.asarray(counts.reindex(hop(start, end), fill_value=0))

    rare = counts.index[counts < _GAP_SHARE * counts.groupby(counts.index // size).transform("max")]
    odd = moves & np.isin(hop(slice(-1), slice(1, None)), rare)
    a = np.flatnonzero(odd[:-2] & moves[1:-1] & odd[2:])
    usual = np.minimum.reduce([trains(a, a + 2), trains(a + 2, a + 1), trains(a + 1, a + 3)])
    a = a[np.maximum(trains(a, a + 1), trains(a + 2, a + 3)) < _GAP_SHARE * usual]
    a = a[np.diff(a, prepend=-2) > 1]
    calls.station[a + 1], calls.station[a + 2] = calls.station[a + 2], calls.station[a + 1]
    return len(a)


def fill_gaps(calls: Calls, repairs: Counter[str], *, dated: bool) -> Calls:
    """Interpolate stops that a run seems to skip, unless it is an express or they were closed.
    Records lose calls more often than timetables do, so for them it need only be the rarer way."""
    moves = np.flatnonzero(~changes(calls.run)[1:])
    size = int(calls.station.max()) + 1
    start = calls.line[:-1].astype(np.int64) * size + calls.station[:-1]
    code, keys = pd.factorize((start * size + calls.station[1:])[moves])
    del start
    counts = np.bincount(code)
    onward: dict[int, dict[int, int]] = {}  # by line and station: next station, and its hop
    for hop, key in enumerate(keys.tolist()):
        onward.setdefault(key // size, {})[key % size] = hop

    routes = [
        _usual_route(onward, counts, key // size, key % size, size, least)
        for key, least in zip(
            keys.tolist(), counts + 1 if dated else counts / _GAP_SHARE, strict=True
        )
    ]
    if not any(routes):
        return calls

    took = pd.Series(calls.arrival[moves + 1] - calls.departure[moves], dtype=np.float32)
    seconds = took.groupby(code).median().to_numpy(float)
    del took
    dwell = float(np.median(calls.departure[moves] - calls.arrival[moves]))
    stops: list[list[tuple[int, float]]] = []
    for hop, route in enumerate(routes):
        elapsed = list(itertools.accumulate(seconds[step] + dwell for _, step in route))
        if route and seconds[hop] + dwell > elapsed[-1] - _EXPRESS_SAVES * (len(route) - 1):
            shares = [
                (s, t / max(elapsed[-1], 1)) for (s, _), t in zip(route, elapsed, strict=True)
            ]
            stops.append(shares[:-1])
        else:
            stops.append([])
    if not any(stops):
        return calls
    starts = starts_of([len(missing) for missing in stops])
    station, share = map(np.array, zip(*itertools.chain(*stops), strict=True))
    entries, added = members(starts, code)
    after = np.repeat(moves, np.diff(added))
    span = calls.arrival[after + 1] - calls.departure[after]
    time = calls.departure[after] + np.round(share[entries] * span).astype(np.int64)
    new = calls.take(after)._replace(station=station[entries], arrival=time, departure=time)
    closed = _were_closed(calls, new)
    repairs.update(filled=int((~closed).sum()), closed=int(closed.sum()))
    return _inserted(calls, after[~closed] + 1, new.take(~closed))


def fill_ends(calls: Calls, repairs: Counter[str]) -> Calls:
    """Carry on to its terminus a run that starts or ends just short of it, where few others do."""
    for step in (1, -1):
        backwards = calls.take(slice(None, None, step))
        arrival, departure = (backwards.arrival, backwards.departure)[::step]
        backwards = backwards._replace(arrival=step * arrival, departure=step * departure)
        if found := _lost_ends(backwards, repairs):
            after, new = found
            arrival, departure = (new.arrival, new.departure)[::step]
            new = new._replace(arrival=step * arrival, departure=step * departure)
            before = after + 1 if step == 1 else len(calls.run) - 1 - after[::-1]
            calls = _inserted(calls, before, new.take(slice(None, None, step)))
            repairs["extended"] += len(after)
    return calls


def _lost_ends(calls: Calls, repairs: Counter[str]) -> tuple[IntArray, Calls] | None:
    """The calls that would follow some runs' last ones, and for each the call that it follows."""
    last, size = calls.run_starts[1:] - 1, int(calls.station.max()) + 1

    def arriving(at: IntArray) -> IntArray:
        return np.asarray(
            (calls.line[at].astype(np.int64) * size + calls.station[at - 1]) * size
            + calls.station[at]
        )

    ending = pd.Series(arriving(last)).value_counts()
    if len(ending) <= 2 * len(np.unique(calls.line[last])) and ending.min() * 4 > ending.max():
        return None
    inner = np.flatnonzero(~changes(calls.run)[1:-1] & ~changes(calls.run)[2:]) + 1
    hops = pd.DataFrame(
        {
            "way": arriving(inner),
            "next": calls.station[inner + 1],
            "dwell": (calls.departure - calls.arrival)[inner],
            "seconds": calls.arrival[inner + 1] - calls.arrival[inner],
        }
    )
    onward = hops.groupby(["way", "next"]).agg(
        trains=("dwell", "size"), dwell=("dwell", "median"), seconds=("seconds", "median")
    )
    passing = onward["trains"].groupby("way").sum()
    passing += ending.reindex(passing.index, fill_value=0)
    # Only where most trains go on, and the same way.
    onward = onward[
        onward["trains"] > (1 - _GAP_SHARE) * passing.reindex(onward.index, level="way")
    ]
    usual = {
        way: (station, dwell, seconds) for (way, station), _, dwell, seconds in onward.itertuples()
    }
    # Several in a row that end at one place were turned there.
    since = calls.arrival - calls.arrival.min()
    near = np.isin(hops["way"], ending.index)
    passed = np.sort(hops["way"].to_numpy()[near] << 30 | since[inner[near]])
    in_a_row = pd.Series(last).groupby(
        [arriving(last), np.searchsorted(passed, arriving(last) << 30 | since[last])]
    )
    turned = set(last[in_a_row.transform("size").to_numpy() >= _TURNED_AFTER].tolist())
    after, stations, times = [], [], []
    for call in last[
        np.isin(arriving(last), list(usual)) & _amid_service(calls, last) & ~_turn_back(calls)
    ].tolist():
        way, time = int(arriving(np.array([call]))[0]), calls.arrival[call]
        route: list[tuple[int, int, int]] = []
        while way in usual and len(route) <= _LONGEST_END:
            station, _, seconds = usual[way]
            time, way = time + round(seconds), (way // size**2 * size + way % size) * size + station
            route.append(
                (station, max(time, calls.departure[call]), round(usual.get(way, [0, 0])[1]))
            )
        if (
            len(route) <= _LONGEST_END
            and ending.get(way, 0) >= ending[arriving(np.array([call]))[0]]
        ):
            if call in turned:
                repairs["turned"] += 1
                continue
            after += [call] * len(route)
            stations += [station for station, *_ in route]
            times += [(time, time + dwell) for _, time, dwell in route]
    if not after:
        return None
    arrival, departure = np.transpose(times)
    new = calls.take(np.array(after))
    return np.array(after), new._replace(
        station=np.array(stations), arrival=arrival, departure=departure
    )


def _turn_back(calls: Calls) -> BoolArray:
    """Whether a run of its line soon sets off the other way from where each run ends."""
    first, last = calls.run_starts[:-1], calls.run_starts[1:] - 1
    ending, starting = (
        pd.DataFrame(
            {
                "way": hashed(calls.line[at], calls.station[at], calls.station[beside]),
                "time": calls.arrival[at],
            }
        ).sort_values("time")
        for at, beside in ((last, last - 1), (first, first + 1))
    )
    found = pd.merge_asof(
        ending,
        starting.assign(back=1),
        on="time",
        by="way",
        direction="forward",
        tolerance=_TURN_SECONDS,
    )
    return np.asarray(found["back"].notna().to_numpy()[np.argsort(ending.index)])


def _amid_service(calls: Calls, last: IntArray) -> BoolArray:
    """Whether each run ends well inside a spell of its line's service."""
    order = np.lexsort((calls.arrival[last], calls.line[last]))
    time = calls.arrival[last][order]
    begins = changes(calls.line[last][order]) | (np.diff(time, prepend=time[0]) > _DEPOT_SECONDS)
    spells = pd.Series(time).groupby(begins.cumsum())
    inside = np.minimum(time - spells.transform("min"), spells.transform("max") - time)
    return np.asarray((inside.to_numpy() > _DEPOT_SECONDS)[np.argsort(order)])


def _were_closed(calls: Calls, missing: Calls) -> BoolArray:
    """Whether each missing call is one of many with no recorded one between them."""

    def keys(some: Calls) -> IntArray:
        return np.asarray((some.line.astype(np.int64) << 12 | some.station) << 33 | some.arrival)

    recorded = np.sort(keys(calls.take(np.isin(calls.station, missing.station))))
    spell = np.searchsorted(recorded, keys(missing))
    return np.asarray(np.bincount(spell)[spell] >= _CLOSED_AFTER)


def _inserted(calls: Calls, before: IntArray, new: Calls) -> Calls:
    new.boards[:] = new.alights[:] = True
    return Calls(*(np.insert(old, before, c) for old, c in zip(calls, new, strict=True)))


def _usual_route(
    onward: dict[int, dict[int, int]],
    counts: IntArray,
    start: int,
    end: int,
    size: int,
    least: float,
) -> list[tuple[int, int]]:
    """The stations and hops by which at least `least` trains of a line get from start to end."""
    line = start // size * size
    routes: list[list[tuple[int, int]]] = [[(start % size, -1)]]
    seen = {start % size}
    for route in routes:  # breadth first
        for station, hop in onward.get(line + route[-1][0], {}).items():
            if counts[hop] >= least and station not in seen and len(route) <= _LONGEST_GAP:
                if station == end:
                    return [*route[1:], (station, hop)]
                seen.add(station)
                routes.append([*route, (station, hop)])
    return []
