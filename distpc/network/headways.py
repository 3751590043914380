"""Runs that follow one another, and the gaps between them in which a run may be missing
(docs/method.md, Missing runs)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from distpc.core.arrays import Array, FloatArray, IntArray, changes, members, owners
from distpc.data.schedule import Calls
from distpc.network.legs import BREAK_IN_SERVICE

_NEIGHBOURS = 7  # headways, among which a gap stands out
_LEAST_GAP, _MOST_MISSING = 1.6, 3  # in usual headways; and runs in a row
_LEAST_HEADWAY = 60  # seconds


def sequences(calls: Calls) -> Iterator[tuple[IntArray, IntArray]]:
    """Runs that go the same way with no break in service, and the times at which they pass.

    A run's way is the link of its own that its line serves most, so branches of a trunk share one.
    """
    starts, size = calls.run_starts, int(calls.station.max()) + 1
    keys = (calls.line.astype(np.int64) * size + calls.station) * size + np.roll(calls.station, -1)
    keys[starts[1:] - 1] = -1
    link = pd.factorize(keys)[0]
    rank = np.argsort(np.argsort(-np.bincount(link, keys >= 0), kind="stable"))[link]
    way = np.minimum.reduceat(rank, starts[:-1])
    at = np.flatnonzero(rank == np.repeat(way, np.diff(starts)))
    passes = calls.departure[at[changes(calls.run[at])]]
    order = np.lexsort((passes, way))
    begins = changes(way[order])
    begins[1:] |= np.diff(passes[order]) > BREAK_IN_SERVICE
    for runs in np.split(order, np.flatnonzero(begins)[1:]):
        yield runs, passes[runs]


def copies(calls: Calls, runs: IntArray, later: FloatArray) -> Calls:
    """Some runs over again, each so many seconds later, and numbered from 0."""
    rows, starts = members(calls.run_starts, runs)
    run, calls = owners(starts), calls.take(rows)
    shift = np.round(later).astype(np.int64)[run]
    return calls._replace(run=run, arrival=calls.arrival + shift, departure=calls.departure + shift)


def possible_runs(calls: Calls) -> tuple[Calls, FloatArray]:
    """Where a gap is about two or more of the headways around it: the runs that would fill it,
    and the headway that each would have."""
    models, later, headway = [], [], []
    for runs, times in sequences(calls):
        if len(runs) <= _NEIGHBOURS:
            continue
        gaps = np.diff(times)
        usual = np.maximum(_rolling(gaps, _NEIGHBOURS).median().to_numpy(), _LEAST_HEADWAY)
        # A late train makes a long gap too, but then a short one, and none is missing from the sum.
        near = _rolling(gaps, 3).mean().to_numpy()
        spare = 3 * (near / _rolling(near, 2 * _NEIGHBOURS + 1).median().to_numpy() - 1)
        stands_out = (gaps >= _LEAST_GAP * usual) & (spare >= _LEAST_GAP - 1)
        for gap in np.flatnonzero(stands_out & (gaps < (_MOST_MISSING + 1.5) * usual)):
            parts = round(gaps[gap] / usual[gap])
            models += [runs[gap]] * (parts - 1)
            headway += [gaps[gap] / parts] * (parts - 1)
            later += [gaps[gap] * part / parts for part in range(1, parts)]
    return copies(calls, np.array(models, int), np.array(later)), np.array(headway)


def _rolling(values: Array, window: int) -> Any:
    return pd.Series(values).rolling(window, 1, center=True)
