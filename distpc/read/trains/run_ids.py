"""Run ids that several trains share, that one train uses again, or that change on the way.

Records are in order of id and time, and `begins` marks the first row of each supposed run.
"""

import itertools
from collections import Counter

import numpy as np
import pandas as pd

from distpc.core.arrays import (
    IN_CACHE,
    BoolArray,
    FloatArray,
    IntArray,
    changes,
    group_sums,
    hashed,
    members,
)
from distpc.data.schedule import LONGEST_LAYOVER, Calls, chains
from distpc.read.trains.hops import Hops

_LEAST_NEIGHBOURS = 0.6  # the share of one train's hops that are to a station beside the last
_SLACK, _SLACK_SHARE = 45, 0.3  # by which a hop may differ from the usual: seconds, or a share
_LEAST_THROUGH = 0.3  # of the runs that end at a station, lest ids only agree by chance


def untangled(
    station: IntArray,
    time: IntArray,
    sequence: FloatArray,
    begins: BoolArray,
    repairs: Counter[str],
) -> tuple[IntArray, BoolArray]:
    """The rows to keep, in order, and their `begins`, with the trains of a shared id told apart:
    the nth at one station is the nth at the next."""
    rows, begins, keep = np.arange(len(station)), begins.copy(), np.ones(len(station), bool)
    starts = np.append(np.flatnonzero(begins), len(begins))
    moves = begins | changes(station)
    visits = ~_seen_before(station, begins)
    for block in np.flatnonzero(group_sums(moves, starts) >= 1.4 * group_sums(visits, starts)):
        own = slice(starts[block], starts[block + 1])
        place, trains = _concurrent_trains(station[own], time[own])
        if trains is not None:
            rows[own] = own.start + trains.ravel()
            begins[own] = np.arange(trains.size) % trains.shape[1] == 0
            repairs["shared"] += len(trains)
        elif _is_tangled(place[moves[own]], sequence[own][moves[own]]):
            keep[own] = False
            repairs["tangled"] += own.stop - own.start
    return (rows, begins) if keep.all() else (rows[keep], begins[keep])


def _seen_before(station: IntArray, begins: BoolArray) -> BoolArray:
    """Whether each row's station is also that of an earlier row of its run."""
    starts, seen = np.flatnonzero(begins), np.empty(len(station), bool)
    cuts = starts[changes(starts // IN_CACHE)]
    for start, end in itertools.pairwise([*cuts, len(seen)]):
        own = slice(start, end)
        order = np.argsort(station[own].astype(np.uint16), kind="stable")  # by counting
        seen[own][order] = ~changes(station[own][order], begins[own].cumsum()[order])
    return seen


def _concurrent_trains(station: IntArray, time: IntArray) -> tuple[IntArray, IntArray | None]:
    """Each row's station by its first visit; and, if they fit, the rows by train and station."""
    place = pd.factorize(station)[0]
    counts = np.bincount(place)
    if counts.min() < counts.max() or len(counts) < 2:
        return place, None
    trains = np.argsort(place, kind="stable").reshape(len(counts), -1).T
    took = np.diff(time[trains], axis=1)
    # A train that is missing here and another there would shift those between by a headway.
    headway = np.median(np.diff(time[trains[:, 0]]))
    fits = (took > 0).all() and (np.abs(took - np.median(took, axis=0)) < 0.7 * headway).all()
    overlap = (time[trains[1:, 0]] < time[trains[:-1, -1]]).any()
    return place, trains if fits and overlap else None


def _is_tangled(place: IntArray, sequence: FloatArray) -> bool:
    """Whether no one train could make these calls. One that could mostly goes to a neighbour of
    its last station, and reaches the far end before it is back at its first."""
    step, stations = np.abs(np.diff(place)), place.max() + 1
    if np.isfinite(sequence).all() and np.mean(np.diff(sequence) == 1) >= _LEAST_NEIGHBOURS:
        return False
    returns_early = np.argmax(place == stations - 1) >= stations
    return bool(returns_early and np.mean(step == 1) < _LEAST_NEIGHBOURS and len(place) >= 8)


def split_reused(
    line: IntArray,
    station: IntArray,
    times: tuple[IntArray, IntArray],
    sequence: FloatArray,
    begins: BoolArray,
    repairs: Counter[str],
) -> tuple[IntArray, BoolArray]:
    """The rows, and `begins` also wherever a train turns back, its `sequence` starts again, or it
    is back at an earlier station with no hop that could have taken it there. A terminus that has
    one row gets one for each run."""
    moves = begins | changes(station)
    again = _seen_before(station, begins) & moves
    if not again.any():
        return np.arange(len(moves)), begins
    run, repeats = begins.cumsum(), np.zeros(len(moves), bool)
    numbered = np.flatnonzero(moves & np.isfinite(sequence))
    repeats[numbered] = pd.Index(hashed(run[numbered], sequence[numbered].astype(int))).duplicated()
    restarts = (np.bincount(run, repeats) > 1)[run] & (sequence < np.roll(sequence, 1))
    begins, was = begins | restarts, begins

    at = np.flatnonzero(moves)
    took = np.where(begins[at], np.nan, times[0][at] - times[1][at - 1])
    usual = pd.Series(took).groupby(line[at]).transform("median").to_numpy()
    link, back = (
        hashed(line[at], station[at], station[at - 1]),
        hashed(line[at], station[at - 1], station[at]),
    )
    by_link = pd.Series(took).groupby(link).transform("median").to_numpy()
    slow, overdue = by_link > 2 * usual + 60, took > by_link + _SLACK
    turns = np.zeros(len(at), bool)
    turns[2:] = (station[at[2:]] == station[at[:-2]]) & ~begins[at[2:]] & ~begins[at[1:-1]]
    turns[2:] &= begins.cumsum()[at[2:]] == begins.cumsum()[at[:-2]]
    ridden = link[~again[at] & ~begins[at]]
    leaps = again[at] & slow & ~turns & ~np.isin(link, ridden) & ~np.isin(back, ridden)
    begins[at[leaps]] = True

    terminus = at[turns] - 1  # its last row
    # A single row there is both runs', unless the layover shows in the hop before or after it.
    starts_later = moves[terminus] & overdue[turns]
    is_both = moves[terminus] & ~overdue[turns] & ~np.roll(overdue, 1)[turns]
    alone = terminus[is_both]
    begins[(terminus + starts_later)[~is_both]] = True
    repairs["reused"] += int(begins.sum() - was.sum()) + len(alone)
    return np.insert(np.arange(len(run)), alone + 1, alone), np.insert(begins, alone + 1, True)


def rejoined(calls: Calls, hops: Hops, repairs: Counter[str]) -> Calls:
    """Where a run ends, and one of its line starts at the next station just when it would be
    there, they are one train: its id has changed, or its lap was not closed. Only a link that
    the line's runs really take, in either direction, can join them."""
    starts = calls.run_starts
    first, last = starts[:-1], starts[1:] - 1
    links = pd.DataFrame(hops.links, columns=["line", "a", "b"], dtype=calls.line.dtype)
    links = links.assign(took=hops.seconds)[~hops.is_rare]
    links = pd.concat([links, links.rename(columns={"a": "b", "b": "a"})]).drop_duplicates(
        ["line", "a", "b"]
    )

    def table(at: IntArray, station: str, time: IntArray, beside: IntArray) -> pd.DataFrame:
        other = np.where(first < last, calls.station[beside % len(calls.run)], -1)
        columns = {"line": calls.line[at], station: calls.station[at], "time": time[at]}
        return pd.DataFrame(
            columns | {f"run_{station}": np.arange(len(at)), f"by_{station}": other}
        )

    ending = table(last, "a", calls.departure, last - 1).merge(links).query("b != by_a")
    ending["time"] = (ending["time"] + ending["took"]).astype(np.int64)
    starting = table(first, "b", calls.arrival, first + 1).assign(start=calls.arrival[first])
    pairs = pd.merge_asof(
        ending.sort_values("time"),
        starting.sort_values("time"),
        on="time",
        by=["line", "b"],
        direction="nearest",
    )
    pairs["off"] = (pairs["start"] - pairs["time"]).abs()
    pairs = pairs[
        (pairs["off"] <= np.maximum(_SLACK, _SLACK_SHARE * pairs["took"]))
        & (pairs["by_b"] != pairs["a"])
    ]
    pairs = pairs[pairs["start"] > calls.departure[last][pairs["run_a"]]].sort_values(
        "off", kind="stable"
    )
    pairs = pairs.drop_duplicates("run_b").drop_duplicates("run_a")
    if pairs.empty:
        return calls
    repairs["joined"] += len(pairs)
    successor = dict(zip(pairs["run_a"].tolist(), pairs["run_b"].astype(int).tolist(), strict=True))
    order, head = chains(successor, len(first))
    rows, new_starts = members(starts, order)
    return calls.take(rows)._replace(run=np.repeat(calls.run[first[head]], np.diff(new_starts)))


def with_through_trains(
    calls: Calls, ids: IntArray, names: list[str], repairs: Counter[str]
) -> Calls:
    """Give one block to runs that keep their id as they carry on under another line's name.

    Ids that merely count each line's runs from 0 or 1 agree by chance, and say nothing.
    """
    starts = calls.run_starts
    first, last = starts[:-1], starts[1:] - 1

    def table(at: IntArray, time: IntArray) -> pd.DataFrame:
        columns = {"id": ids[calls.run[at]], "station": calls.station[at], "time": time[at]}
        return pd.DataFrame(columns | {"line": calls.line[at], "run": calls.run[at]}).sort_values(
            "time"
        )

    ending, starting = table(last, calls.arrival), table(first, calls.departure)
    pairs = pd.merge_asof(
        ending,
        starting,
        on="time",
        by=["id", "station"],
        tolerance=LONGEST_LAYOVER,
        direction="forward",
    )
    everyone = pairs.groupby(["station", "line_x"])["id"].transform("size")
    pairs = pairs[pairs["line_y"].notna() & (pairs["line_x"] != pairs["line_y"])]
    alike = pairs.groupby(["station", "line_x", "line_y"])["id"].transform("size")
    pairs = pairs[alike >= np.maximum(_LEAST_THROUGH * everyone[pairs.index], 3)]
    first_ids = [code for code, name in enumerate(names) if name.lstrip("0") in ("", "1")]
    counting = starting["line"][starting["id"].isin(first_ids)]
    pairs = pairs[~(pairs["line_x"].isin(counting) & pairs["line_y"].isin(counting))]
    if pairs.empty:
        return calls
    repairs["through"] += len(pairs)
    runs = np.union1d(pairs["run_x"], pairs["run_y"])
    return calls._replace(block=np.where(np.isin(calls.run, runs), ids[calls.run], calls.block))
