"""Riders like a finished run's: on its network, with its demand and its estimates as the truth."""

import posixpath
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

from distpc.config import Config, Simulation, Source
from distpc.config.section import merged
from distpc.core.arrays import FloatArray, IntArray, changes
from distpc.core.clock import DAY, MINUTES, Windows
from distpc.data.schedule import Schedule
from distpc.forecast.names import directory_codes
from distpc.forecast.run_summary import RunSummary
from distpc.jobs import fitted_run
from distpc.jobs.fitted_config import with_frames
from distpc.jobs.stored_trips import trips_by_class
from distpc.read.config_file import load_config
from distpc.results.posterior_tables import FEATURE
from distpc.results.results import Results
from distpc.results.stored import read_parts
from distpc.runtime.storage import Location
from distpc.simulation.demand import Market, Travel


@dataclass(frozen=True)
class RunMarket(Market):
    """A run stores its trips by pair and window, and how many cards and routines made them. It
    stores no card's own trips, so routines are dealt to cards at random."""

    cells: pd.DataFrame  # pair, moment and trips
    windows: Windows
    routines_a_card: float

    @property
    def day_minutes(self) -> FloatArray:
        return np.asarray(np.bincount(self.cells["moment"], self.cells["trips"], 2 * MINUTES))

    def draw(self, cards: int, options: Simulation, rng: Generator, lasting: Generator) -> Travel:
        """Systematic sampling gives each cell its own trips again, if as many are asked for."""
        below, trips = (
            self.cells["trips"].cumsum().to_numpy(),
            round(cards * options.trips_per_card),
        )
        marks = (np.arange(trips) + rng.uniform(0.01, 0.99)) * below[-1] / trips
        cells = self.cells.take(rng.permutation(np.searchsorted(below, marks)))
        origin, destination = np.divmod(cells["pair"].to_numpy(), self.stations)
        ends = np.minimum(origin, destination) * self.stations + np.maximum(origin, destination)
        order = np.argsort(ends, kind="stable")
        starts = changes(ends[order])
        wanted = round(cards * self.routines_a_card) - starts.sum()
        starts[rng.permutation(np.flatnonzero(~starts))[: max(wanted, 0)]] = True
        others = rng.integers(0, cards, max(starts.sum() - cards, 0))
        card = rng.permutation(np.append(np.arange(cards), others))[starts.cumsum() - 1]
        tap_in = self._within(cells["moment"].to_numpy()[order], rng)
        return Travel(card, origin[order], destination[order], tap_in)

    def other_times(self, tap_in: IntArray, rng: Generator) -> IntArray:
        return self._within(self.clock.day_minutes(tap_in), rng)

    def _within(self, day_minute: IntArray, rng: Generator) -> IntArray:
        """A time in the same window, on one of the days of the same kind."""
        edges = np.append(self.windows.first_day_minute, 2 * MINUTES)
        window, day = self.windows.of_day_minute[day_minute], np.zeros(len(day_minute), int)
        second = rng.integers(60 * edges[window], 60 * edges[window + 1])
        is_weekend = self.clock.is_weekend(self.days)
        for kind in np.unique(is_weekend):
            own = second // DAY == kind
            day[own] = rng.choice(self.days[is_weekend == kind], own.sum())
        return self.clock.instants(day * DAY + second % DAY)


class LikeRun(NamedTuple):
    """What a simulation takes from a run, beyond its config."""

    summary: RunSummary
    demand: pd.DataFrame
    effects: pd.DataFrame

    @classmethod
    def of(cls, results: Results) -> "LikeRun":
        demand = read_parts(results.location / "demand.parquet")
        return cls(results.typed, demand, results.effects)

    def market(self, config: Config, schedule: Schedule, days: IntArray) -> RunMarket:
        stations, run = schedule.stations, self.summary
        ends = (directory_codes(self.demand[n], stations) for n in ("origin", "destination"))
        cells = (
            pd.DataFrame(
                {
                    "pair": np.ravel_multi_index(tuple(ends), (len(stations), len(stations))),
                    "moment": self.demand["moment"].to_numpy(int),
                    "trips": trips_by_class(self.demand).to_numpy(float).sum(axis=1).round(),
                }
            )
            .groupby(["pair", "moment"], as_index=False)
            .sum()
        )
        return RunMarket(
            np.unique(cells["pair"]),
            len(stations),
            days,
            None,
            schedule.clock,
            cells,
            Windows.every(config.paths.window, cells["moment"].unique()),
            run.independent_choices / run.passengers,
        )

    def features(self, cards: int, rng: Generator) -> pd.DataFrame:
        """Those of membership are independent, with the run's mean, sd and limits. Those of
        products are drawn from its trips."""
        frame = pd.DataFrame(index=pd.RangeIndex(cards))
        for name, own in self.summary.descriptives.features.items():
            reach = own.max - own.min
            mean, variance = (own.mean - own.min) / reach, (own.sd / reach) ** 2
            size = max(mean * (1 - mean) / variance - 1, 1e-3)  # near 0 for a feature of 0 or 1
            frame[name] = own.min + reach * rng.beta(mean * size, (1 - mean) * size, cards)
        trips = trips_by_class(self.demand).sum(axis=1)
        cells = self.demand.sample(cards, replace=True, weights=trips, random_state=rng)
        for name in self.summary.model.card_features:
            frame[name] = cells[FEATURE + name].to_numpy()
        return frame.round(4)


def config_like(results: Results, overrides: Iterable[str], sections: Mapping[str, Any]) -> Config:
    """The run's fitted config, with its tables in hand, as the run's folder may not last."""
    fitted_run.require_network(results, "simulate riders on")
    run, root, config = results.typed, results.location, fitted_run.config_of(results)
    attributes = root / "path_attributes.csv"
    if "crowding" in config.choice_model.variables and attributes.exists():  # from the run's loads
        data = config.data.model_copy(update={"path_attributes": Source(path=[attributes.url])})
        config = config.model_copy(update={"data": data})
    files = {
        name: Location.at(source.path[0], root.options)
        for name, source in config.data.sources().items()
        if posixpath.dirname(source.path[0]) == root.url
    }
    tree = with_frames(config, files).as_given()
    tree.get("estimation", {}).pop("calibration_moves", None)
    tree["model"] |= {"membership": run.model.membership}
    tree["simulation"] = {
        "cards": run.passengers,
        "trips_per_card": run.trips.used / run.passengers,
        "habit": run.habit.share if run.habit.found else 0,
        "parameters": results.estimates["estimate"].to_dict(),
    }
    others = {name: own for name, own in sections.items() if name != "simulation"}
    tree = merged(tree, {"simulation": sections.get("simulation", {})})
    return load_config(tree, overrides, None, others)
