"""The `stations` table: other names for stations, and where they are."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.errors import DataError, Notice
from distpc.core.text import listing
from distpc.data.schedule import Geography, Schedule
from distpc.read.tables.rows import Rows
from distpc.read.tables.table import Table

_PLACE = ["latitude", "longitude"]
_FAR = 5  # degrees from the median station, which is further than any metro reaches


class StationTable(NamedTuple):
    aliases: dict[str, str]  # each alias, and the station at the end of its chain of aliases
    places: pd.DataFrame  # latitude and longitude, by the name in `station`
    notices: tuple[Notice, ...] = ()


NO_STATION_TABLE = StationTable({}, pd.DataFrame(columns=_PLACE))


def read_station_table(table: Table) -> StationTable:
    rows = table.rows()
    if "alias" not in rows and not any(name in rows for name in _PLACE):
        raise DataError(
            f"{table.name}: no column 'alias', 'latitude' or 'longitude'. Add what is missing, or "
            "map it: data.stations.columns: {alias: YOUR_COLUMN}."
        )
    rows.require_filled("station")
    if not any(name in rows for name in _PLACE):
        rows.require_filled("alias")
    aliases = _aliases(rows.where(rows.filled("alias")), table.name)
    try:
        return StationTable(aliases, _places(rows))
    except DataError as error:  # they only draw a map, which is no reason to fail a run
        notice = Notice("coordinates_ignored", f"No coordinates of data.stations are used. {error}")
        return StationTable(aliases, NO_STATION_TABLE.places, (notice,))


def _names(rows: Rows, column: str) -> list[str]:
    codes, names = rows.labels(column)
    return [names[code] for code in codes]


def _aliases(rows: Rows, table: str) -> dict[str, str]:
    targets: dict[str, str] = {}
    pairs = zip(_names(rows, "alias"), _names(rows, "station"), strict=True)
    for row, (alias, station) in enumerate(pairs):
        if alias != station and targets.setdefault(alias, station) != station:
            rows.fail(row, "alias", f"already stands for {targets[alias]!r}. Keep one of the rows")
    resolved = {}
    for alias in targets:
        chain = [alias]
        while chain[-1] in targets:
            chain.append(targets[chain[-1]])
            if chain[-1] in chain[:-1]:
                raise DataError(f"{table}: {' -> '.join(chain)} is a circle. Drop one row.")
        resolved[alias] = chain[-1]
    return resolved


def _places(rows: Rows) -> pd.DataFrame:
    for name, other in zip(_PLACE, reversed(_PLACE), strict=True):
        is_whole = rows.filled(name) | ~rows.filled(other)
        rows.require(is_whole, name, f"is not allowed beside a {other}. Fill it in")
    places = pd.DataFrame({name: rows.numbers(name) for name in _PLACE}, _names(rows, "station"))
    is_known = (places.notna() & (places != 0)).any(axis=1).to_numpy()  # 0, 0 is a usual blank
    rows, places = rows.where(is_known), places[is_known]
    for name, most in zip(_PLACE, (90, 180), strict=True):
        remedy = "Give degrees, and check that latitude and longitude are not swapped"
        rows.require(
            places[name].abs().to_numpy() <= most, name, f"is not within ±{most}. {remedy}"
        )
    for name in _PLACE if len(places) else ():
        is_near = (places[name] - places[name].quantile(0.5, "lower")).abs().to_numpy() <= _FAR
        rows.require(is_near, name, f"is over {_FAR} degrees from the other stations. Correct it")
    return places


def with_places(schedule: Schedule, places: pd.DataFrame) -> Schedule:
    """The table's coordinates replace a feed's. A station with several rows gets their mean."""
    if places.empty:
        return schedule
    stations, notices = schedule.stations, list(schedule.notices)
    blank = np.full((len(stations), 2), np.nan)
    geography = schedule.geography or Geography(blank, blank[:, 0], [], [], [])
    given = places.groupby(np.array([stations.code(name) for name in places.index])).mean()
    given = given.reindex(range(len(stations))).to_numpy(float)
    coordinates = np.where(np.isnan(given), geography.coordinates, given)
    if len(lacking := np.flatnonzero(np.isnan(coordinates[:, 0]))):
        message = (
            f"data.stations has no coordinates for {listing(stations.text(lacking))}. The map "
            "guesses their places, and their links have no geometry in link_loads.geojson."
        )
        notices.append(Notice("coordinates_missing", message))
    return replace(schedule, geography=geography._replace(coordinates=coordinates), notices=notices)
