"""Reading the trips that a run stored for forecasts and advice."""

import numpy as np
import pandas as pd

from distpc.choice.parameters import Specification
from distpc.core.arrays import FloatArray, IntArray, divided
from distpc.core.clock import DAY, DAY_STARTS, MINUTES
from distpc.data.stations import Directory
from distpc.forecast.names import directory_codes
from distpc.forecast.run_trips import STEPS, Cells, Entries, StoredTapIns
from distpc.loads.trains import ENTRY_SECONDS
from distpc.results.posterior_tables import FEATURE
from distpc.results.stored import read_parts
from distpc.runtime.storage import Location

_ENDS = ("origin", "destination")


def trips_by_class(demand: pd.DataFrame) -> pd.DataFrame:
    """Those columns of demand.parquet."""
    return demand.filter(regex="^class_")


def trips_by_day_minute(demand: pd.DataFrame) -> FloatArray:
    trips = trips_by_class(demand).sum(axis=1)
    return np.asarray(np.bincount(demand["moment"], trips, 2 * MINUTES))


def cells_of(demand: pd.DataFrame, stations: Directory, model: Specification) -> Cells:
    """Each cell once: the shards wrote theirs apart."""
    features = [FEATURE + name for name in model.products.features]
    coded = demand.assign(**{end: directory_codes(demand[end], stations) for end in _ENDS})
    cells = coded.groupby([*_ENDS, "moment", *features], as_index=False).sum()
    origin, destination, moment = (cells[name].to_numpy() for name in (*_ENDS, "moment"))
    by_class = trips_by_class(cells).to_numpy(float)
    return Cells(origin, destination, moment, by_class, cells[features].to_numpy(float))


def read_tap_ins(run: Location, stations: Directory) -> StoredTapIns | None:
    """A part at a time, as a month has a row for each trip. None for an earlier version's run."""
    if not (folder := run / "tap_ins.parquet").exists():
        return None
    parts = [
        (
            *(directory_codes(part[end], stations) for end in _ENDS),
            (seconds_of(part["tap_in"]) // 60).astype(np.int32),
            part["trips"].to_numpy(),
        )
        for part in map(read_parts, sorted(folder.children(), key=str))
    ]
    return StoredTapIns(*map(np.concatenate, zip(*parts, strict=True)))


def read_entries(run: Location, stations: Directory, dates: IntArray) -> Entries | None:
    """On the days that have some of the `dates`' tap-ins. None for a run of format 1."""
    if not (folder := run / "entries.parquet").exists():
        return None
    table = read_parts(folder)
    time, station = seconds_of(table["start"]), directory_codes(table["station"], stations)
    is_kept = np.isin(time // DAY, dates) & (station >= 0)
    day, second = divided(time[is_kept] - DAY_STARTS, DAY)
    days, number = np.unique(day, return_inverse=True)
    riders = np.zeros((len(days), len(stations), STEPS), np.float32)
    riders[number, station[is_kept], second // ENTRY_SECONDS] = table["trips"].to_numpy()[is_kept]
    return Entries(days, riders)


def seconds_of(times: pd.Series) -> IntArray:
    return np.asarray(times.to_numpy().astype("datetime64[s]").astype(np.int64))
