"""The km of track between a feed's stops, from its `shape_dist_traveled`."""

import numpy as np
import pandas as pd

from distpc.core.arrays import FloatArray, changes
from distpc.core.geodesy import straight_km
from distpc.data.schedule import Calls

_UNITS = np.array([1, 1e-3, 1.609344, 3.048e-4])  # km, metres, miles and feet
_BENDS = 0.8, 3  # the track's length over the straight line; stops are not placed exactly


def track_km(calls: Calls, distance: FloatArray, stops: pd.DataFrame) -> pd.DataFrame:
    """By `stop` and `next`. GTFS leaves the unit open, so it is read off the coordinates, and a
    length that those rule out is left out."""
    hops = pd.DataFrame({"stop": calls.station[:-1], "next": calls.station[1:]})
    hops = hops.assign(km=np.diff(distance))[~changes(calls.run)[1:]].query("km > 0")
    hops = hops.groupby(["stop", "next"], as_index=False).median()
    ends, places = hops[["stop", "next"]].to_numpy().T, stops[["latitude", "longitude"]].to_numpy()
    straight = pd.Series(straight_km(*places[ends]))
    ratio = hops["km"] / straight.where(straight > 0)
    unit = _UNITS[np.abs(np.log(_UNITS * ratio.median())).argmin()] if ratio.any() else np.nan
    named = hops.assign(stop=stops.index[ends[0]], next=stops.index[ends[1]], km=unit * hops["km"])
    return named[(unit * ratio).between(*_BENDS)]
