"""The first and last calls that a run's records lack (docs/inputs.md, AVL)."""

from collections import Counter

import numpy as np
import pandas as pd
from scipy import special

from distpc.core.arrays import BoolArray, IntArray, changes, hashed
from distpc.data.schedule import Calls

_LONGEST_END = 3  # calls
_FEW = 0.25  # of the trains that reach a station
_TURN_SECONDS, _TURNED_AFTER = 600, 4
_DEPOT_SECONDS = 3600  # at either end of a day's service, when runs start and end anywhere
_LAGS, _CHANCE = 12, 0.001  # of the test for a pattern

# An *approach* is a line, a station and the one that the train came from, packed into a number.
_Onward = dict[int, tuple[int, int, int]]  # by approach: the next one, its seconds, and its dwell


def fill_ends(calls: Calls, repairs: Counter[str]) -> Calls:
    """Carry on to its terminus a run whose records start or end just short of it."""
    for step in (1, -1):  # a run's start is its end when time runs backwards
        after, new = _lost_ends(_in_direction(calls, step), repairs)
        if len(after):
            before = after + 1 if step == 1 else len(calls.run) - 1 - after[::-1]
            calls = calls.inserted(before, _in_direction(new, step))
            repairs["extended"] += len(after)
    return calls


def _in_direction(calls: Calls, step: int) -> Calls:
    if step == 1:
        return calls
    calls = calls.take(slice(None, None, -1))
    return calls._replace(arrival=-calls.departure, departure=-calls.arrival)


def _approach(calls: Calls, before: IntArray, at: IntArray) -> IntArray:
    line = calls.line[at].astype(np.int64)
    return np.asarray((line << 16 | calls.station[before]) << 16 | calls.station[at])


def _lost_ends(calls: Calls, repairs: Counter[str]) -> tuple[IntArray, Calls]:
    """The calls that would follow some runs' last ones, and for each the call that it follows."""
    first, last = calls.run_starts[:-1], calls.run_starts[1:] - 1
    ends_by = _approach(calls, last - 1, last)
    ending = Counter(ends_by.tolist())
    setting_out = Counter(_approach(calls, first + 1, first).tolist())
    lines = len(np.unique(calls.line[last]))
    if len(ending) <= 2 * lines and ending.keys() == setting_out.keys():  # all run end to end
        return last[:0], calls.take(slice(0))

    inner = np.flatnonzero(~changes(calls.run)[1:-1] & ~changes(calls.run)[2:]) + 1
    goes_on_by = _approach(calls, inner - 1, inner)
    onward = _usual_onward(calls, inner, goes_on_by)
    turns_back, amid_service = _turn_back(calls), _amid_service(calls, last)
    ways = {approach: way for approach in ending if (way := _way_on(approach, onward))}
    short_of = Counter[int]()
    for approach, way in ways.items():
        short_of[way[-1][0]] += ending[approach]

    after, added = [], []
    for approach, way in sorted(ways.items()):
        own, terminus = np.flatnonzero(ends_by == approach), way[-1][0]
        others = np.sort(calls.arrival[inner[goes_on_by == approach]])
        spell = np.searchsorted(others, calls.arrival[last[own]])  # the same for runs in a row
        # Trains that set out from a terminus must have got there.
        is_unbalanced = setting_out[terminus] - ending[terminus] >= short_of[terminus] / 2
        if is_unbalanced or (turns_back[own].mean() < 0.9 and _is_random(spell, len(others))):
            lost = own
        elif len(own) < _FEW * (len(own) + len(others)):
            may_be_lost = amid_service[own] & ~turns_back[own]
            in_a_row = np.bincount(spell)[spell] >= _TURNED_AFTER
            repairs["turned"] += int((may_be_lost & in_a_row).sum())
            lost = own[may_be_lost & ~in_a_row]
        else:
            continue
        approaches, seconds, dwell = np.array(way).T
        call = np.repeat(last[lost], len(way))
        arrival = calls.arrival[call] + np.tile(seconds.cumsum(), len(lost))
        arrival = np.maximum(arrival, calls.departure[call])
        after.append(call)
        added.append([np.tile(approaches & 0xFFFF, len(lost)), arrival, np.tile(dwell, len(lost))])
    if not after:
        return last[:0], calls.take(slice(0))
    order = np.argsort(call := np.concatenate(after), kind="stable")
    station, arrival, dwell = np.hstack(added)[:, order]
    stops = np.ones(len(call), bool)
    return call[order], calls.take(call[order])._replace(
        station=station, arrival=arrival, departure=arrival + dwell, boards=stops, alights=stops
    )


def _usual_onward(calls: Calls, inner: IntArray, approach: IntArray) -> _Onward:
    """Where nearly all trains that go on from each approach go. If none is on record as going on,
    the trains that come the other way show it."""
    passes = pd.DataFrame(
        {
            "approach": approach,
            "next": calls.station[inner + 1],
            "seconds": calls.arrival[inner + 1] - calls.arrival[inner],
            "seconds_back": calls.departure[inner] - calls.departure[inner - 1],
            "dwell": calls.departure[inner] - calls.arrival[inner],
        }
    ).groupby(["approach", "next"])
    forth = passes.median().round().astype(int).assign(trains=passes.size()).reset_index()
    line, before, at = (forth["approach"].to_numpy() >> bits & 0xFFFF for bits in (32, 16, 0))
    after = forth["next"].to_numpy()
    back = forth.assign(
        approach=(line << 16 | after) << 16 | at, next=before, seconds=forth["seconds_back"]
    )
    both = pd.concat([forth, back[~back["approach"].isin(forth["approach"])]])
    both = both[both["trains"] > (1 - _FEW) * both.groupby("approach")["trains"].transform("sum")]
    dwell = dict(zip(both["approach"].tolist(), both["dwell"].tolist(), strict=True))
    onward: _Onward = {}
    for way_in, station, seconds in both[["approach", "next", "seconds"]].to_numpy().tolist():
        following = (way_in >> 32 << 16 | way_in & 0xFFFF) << 16 | station
        onward[way_in] = following, seconds, dwell.get(following, 0)
    return onward


def _way_on(approach: int, onward: _Onward) -> list[tuple[int, int, int]]:
    """The steps from an approach to the line's end, if that is near."""
    way: list[tuple[int, int, int]] = []
    while approach in onward and len(way) <= _LONGEST_END:
        way.append(onward[approach])
        approach = way[-1][0]
    return way if len(way) <= _LONGEST_END else []


def _is_random(spell: IntArray, others: int) -> bool:
    """Whether the runs that end short fall among the others as by the toss of a coin. Planned ones
    come in a rhythm, or in a bunch. This is Box and Pierce's test."""
    if min(len(spell), others) < _LAGS:
        return False
    ends = np.zeros(len(spell) + others)
    ends[np.sort(spell) + np.arange(len(spell))] = 1
    ends -= ends.mean()
    correlation = np.array([ends[lag:] @ ends[:-lag] for lag in range(1, _LAGS + 1)]) / (
        ends @ ends
    )
    return bool(special.chdtrc(_LAGS, len(ends) * correlation @ correlation) > _CHANCE)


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
