"""Searching the paths again, once the transfer walks are learnt (docs/method.md, Paths and
attributes). Under assumed walks, the search misses paths over short transfers that riders take."""

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd

from distpc.config import Config
from distpc.core.arrays import FloatArray, IntArray, hashed, owners
from distpc.journey.model import JourneyModel
from distpc.journey.supply import Supply
from distpc.journey.walks import (
    QUALIFIERS,
    TRANSFER,
    Walks,
    assign_walks,
    in_order,
    transfer_minutes,
)
from distpc.network.paths import Network, generate_paths
from distpc.network.rides import Offer
from distpc.network.timetable import Timetable


class PathSearch:
    """The search, which can go on in the driver while the workers make the last round."""

    def __init__(self, supply: Supply, timetable: Timetable, config: Config) -> None:
        self._supply, self._timetable, self._config = supply, timetable, config
        self._found: Future[Supply] | None = None

    def minutes_under(self, walks: Walks) -> FloatArray | None:
        """Each station's mean transfer walk, or None if the paths stay. The user's own attributes
        go by the numbers of the paths, so those must."""
        data, is_given = self._config.data, walks.median_given[walks.kind == TRANSFER].all()
        if is_given or not self._config.journey.calibrate or data.paths or data.path_attributes:
            return None
        return transfer_minutes(_table(self._supply, walks), len(self._supply.network.stations))

    def start(self, minutes: FloatArray) -> Future[Supply]:
        """Unless it has been started."""
        if not self._found:
            thread = ThreadPoolExecutor(1)
            self._found = thread.submit(self._search, minutes)
            thread.shutdown(wait=False)
        return self._found

    def _search(self, minutes: FloatArray) -> Supply:
        """Where lines share track, a path still changes where its walk was learnt."""
        supply, pairs = self._supply, self._supply.network.pairs
        earlier = transfer_minutes(supply.walk_table, len(supply.network.stations))
        timetable, options = self._timetable, self._config.paths
        network = generate_paths(timetable, Offer.of(timetable), pairs, options, minutes, earlier)
        journey = replace(supply.journey, walks=assign_walks(network, supply.walk_table))
        return replace(supply, network=network, journey=journey)


def on_paths(supply: Supply, models: list[JourneyModel]) -> list[JourneyModel]:
    """Models with the same walks, which were learnt on other paths of the same trains."""
    tables = [_table(supply, model.walks) for model in models]
    walks = assign_walks(supply.network, tables[0])
    keys = walks.table()[["station", "kind", *QUALIFIERS]]
    values = (keys.merge(table)[["median", "spread"]].to_numpy().T for table in tables)
    return [
        replace(model, walks=replace(walks, median=median.copy(), spread=spread.copy()))
        for model, (median, spread) in zip(models, values, strict=True)
    ]


def by_new_path(old: Network, new: Network, factors: FloatArray) -> FloatArray:
    """Each path keeps its factor, and a new one has 1."""
    known = pd.Series(factors, _keys(old))
    return np.asarray(known[~known.index.duplicated()].reindex(_keys(new), fill_value=1.0))


def _table(supply: Supply, learnt: Walks) -> pd.DataFrame:
    """Every station's walks. One that no path took is typical of its kind."""
    rows, others = learnt.table(), supply.walk_table.copy()
    typical = rows.groupby("kind")[["median", "spread"]].median()
    for name in typical:
        guess = others["kind"].map(typical[name]).fillna(others[name])
        others[name] = others[name].where(others[f"{name}_given"], guess)
    return in_order(pd.concat([others, rows]))


def _keys(network: Network) -> IntArray:
    routes, starts = network.routes, network.step_starts
    place = np.arange(len(routes.link)) - starts[owners(starts)]
    return np.add.reduceat(hashed(place, routes.link, routes.last_link), starts[:-1])
