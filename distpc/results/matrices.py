"""Demand and skims for a regional model: as OMX, and as long tables."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import FloatArray, changes
from distpc.runtime.storage import Location


class Matrices(NamedTuple):
    """Of one period on one type of day, by origin and destination."""

    days: str
    period: str
    day_count: float
    demand: FloatArray
    skims: Mapping[str, FloatArray]


def write_omx(file: Location, stations: Sequence[str], periods: Sequence[Matrices]) -> None:
    import openmatrix  # HDF5 is slow to import, and only this needs it

    with tempfile.TemporaryDirectory(prefix="distpc-") as folder:  # HDF5 cannot write to S3
        with openmatrix.open_file(draft := Path(folder, file.name), "w") as omx:
            for own in periods:
                about = {"days": own.days, "period": own.period, "day_count": own.day_count}
                for name, matrix in {"demand": own.demand, **own.skims}.items():
                    title = f"{name}_{own.days}_{own.period}"
                    omx.create_matrix(title, obj=matrix, attrs={"measure": name} | about)
            omx.create_mapping("zone", np.arange(1, len(stations) + 1, dtype=np.uint32))
            omx.create_mapping("station", np.array([name.encode() for name in stations]))
        file.write(draft.read_bytes())


def long_tables(stations: Sequence[str], periods: Sequence[Matrices]) -> dict[str, pd.DataFrame]:
    ends = np.nonzero(~np.eye(len(stations), dtype=bool))
    origin, destination = (pd.Categorical.from_codes(end, stations) for end in ends)
    pairs = pd.DataFrame({"origin": origin, "destination": destination})
    demand, skims = [], []
    for own in periods:
        keys, trips = pairs.assign(days=own.days, period=own.period), own.demand[ends]
        demand.append(keys.assign(trips=trips, trips_a_day=trips / own.day_count))
        skims.append(keys.assign(**{n: skim[ends].round(4) for n, skim in own.skims.items()}))
    zones = pd.DataFrame({"zone": np.arange(1, len(stations) + 1), "station": stations})
    return {"demand": pd.concat(demand), "skims": pd.concat(skims), "zones": zones}


def line_transfers(legs: pd.DataFrame, shares: pd.DataFrame, expansion: float) -> pd.DataFrame:
    """From a run's paths.csv and path_shares.csv."""
    keys = ["origin", "destination", "path"]
    follows = ~changes(*(pd.factorize(legs[key])[0] for key in keys))
    changing = legs.assign(from_line=legs["line"].shift(), station=legs["board"])[follows]
    changing = changing.merge(shares[[*keys, "trips"]], on=keys)
    trips = changing.groupby(["station", "from_line", "line"], observed=True)["trips"].sum()
    return (expansion * trips[trips > 0]).reset_index()
