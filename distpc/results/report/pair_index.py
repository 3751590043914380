"""Every pair's paths and shares, packed small enough to sit in the page. search.js reads it."""

import base64
import gzip
from typing import Any

import numpy as np
import pandas as pd

from distpc.core.arrays import Array, IntArray, changes, members

_MOST_PATHS = 350_000  # about 4 MB; past that, the quietest pairs are left out


def pair_index(shares: pd.DataFrame, legs: pd.DataFrame) -> dict[str, Any]:
    """From path_shares.csv and paths.csv, with their text as categories."""
    stations = pd.Index(
        sorted({s for c in ("board", "towards", "alight") for s in legs[c].cat.categories})
    )
    lines, names = legs["line"].cat.categories, legs["path"].cat.categories

    def numbered(column: pd.Series, index: pd.Index = stations) -> IntArray:
        return np.asarray(index.get_indexer(column.cat.categories)[column.cat.codes])

    def keys(table: pd.DataFrame) -> tuple[IntArray, IntArray]:
        pair = numbered(table["origin"]) * len(stations) + numbered(table["destination"])
        return pair, pair * len(names) + numbered(table["path"], names)

    pair, key = keys(shares)
    trips = (
        shares["trips_before" if "trips_before" in shares else "trips"]
        .groupby(pair)
        .transform("sum")
    )
    order = np.lexsort((-shares["share"], pair, -trips))  # the busiest pair first, as the default
    starts = np.append(np.flatnonzero(changes(pair[order])), len(order))
    starts = starts[: np.searchsorted(starts, _MOST_PATHS, side="right")]
    rows, first = order[: starts[-1]], order[starts[:-1]]

    leg_key = keys(legs)[1]
    leg_starts = np.append(np.flatnonzero(changes(leg_key)), len(legs))
    steps, step_starts = members(
        leg_starts, pd.Index(leg_key[leg_starts[:-1]]).get_indexer(key[rows])
    )
    columns = {
        "origin": pair[first] // len(stations),
        "destination": pair[first] % len(stations),
        "paths": np.diff(starts),
        "legs": np.diff(step_starts),
        "line": numbered(legs["line"], lines)[steps],
        **{name: numbered(legs[name])[steps] for name in ("towards", "alight")},
        **{n: 1000 * shares[n].to_numpy()[rows] for n in ("share", "share_before") if n in shares},
    }
    packed = {name: _packed(values, "<u2") for name, values in columns.items()}
    several = first[(np.diff(starts) > 1) & (shares["share"].to_numpy()[first] < 0.9)]
    return {
        "stations": stations.tolist(),
        "lines": lines.tolist(),
        "columns": packed | {"trips": _packed(trips.to_numpy()[first], "<u4")},
        "example": divmod(int(pair[several[0] if len(several) else first[0]]), len(stations)),
        "is_whole": len(rows) == len(shares),
    }


def _packed(values: Array, kind: str) -> str:
    content = np.round(values).astype(kind).tobytes()
    return base64.b64encode(gzip.compress(content, 4, mtime=0)).decode()
