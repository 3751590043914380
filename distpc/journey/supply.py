"""The supply: the network with its paths, and what is known of journeys on it."""

import operator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.config import Config
from distpc.core.arrays import Array, FloatArray, IntArray
from distpc.core.clock import Windows, day_number
from distpc.core.errors import ConfigError
from distpc.data.gaps import Gaps
from distpc.data.given import Given, GivenTables
from distpc.data.schedule import Geography, Schedule
from distpc.data.stations import Directory
from distpc.data.trips import UNDATED_DAY
from distpc.journey.delays import NO_DELAYS, given_delays
from distpc.journey.denied_boarding import DeniedBoarding, given_by_departure, given_by_window
from distpc.journey.model import JourneyModel
from distpc.journey.stairs import NO_STAIRS, given_stairs
from distpc.journey.terms import MeasurementErrors
from distpc.journey.walks import Peaks, assign_walks, transfer_minutes, walk_table
from distpc.network.attribute_values import (
    Attributes,
    Overrides,
    attribute_windows,
    build_attributes,
    leg_times,
    match_overrides,
)
from distpc.network.paths import Network, generate_paths, given_paths
from distpc.network.rides import Offer
from distpc.network.timetable import Timetable, build_timetable


@dataclass(frozen=True)
class Supply:
    """The network, and what is known or assumed about journeys on it before any trip is seen."""

    network: Network
    journey: JourneyModel
    walk_table: pd.DataFrame
    windows: Windows
    window_minutes: int
    overrides: Overrides | None
    demand: FloatArray  # trips in each window
    geography: Geography | None
    capacity: FloatArray  # by line; NaN where not given
    occupancy: FloatArray | None = None  # by link and window; until it is known, trains are empty
    _last: list[object] = field(default_factory=list, init=False)  # see `_leg_times`

    def coordinates(self) -> dict[str, list[float]]:
        """The latitude and longitude of each station that has them."""
        places = self.geography.coordinates.round(6).tolist() if self.geography else []
        named = zip(self.network.stations.names, places, strict=False)
        return {name: place for name, place in named if np.isfinite(place).all()}

    def plain_attributes(self, journey: JourneyModel) -> Attributes:
        """The attributes in minutes, without the user's overrides, which may be in any unit."""
        return self._attributes(journey, None, None)

    def attributes(self, journey: JourneyModel) -> Attributes:
        return self._attributes(journey, self.demand, self.overrides)

    def attributes_like(self, others: Attributes, journey: JourneyModel) -> Attributes:
        """The attributes under another journey model, with the same fastest paths as in
        `others`."""
        return replace(self._attributes(journey, None, self.overrides), fastest=others.fastest)

    def _attributes(
        self, journey: JourneyModel, demand: FloatArray | None, given: Overrides | None
    ) -> Attributes:
        return build_attributes(
            self.network,
            self.windows,
            self._leg_times(journey),
            self._walk_minutes(journey),
            journey.crowding.denials(),
            demand,
            given,
        )

    def _walk_minutes(self, journey: JourneyModel) -> tuple[FloatArray, FloatArray]:
        """With the mean queue at the stairs, which a walk holds anyway if no stairs are learnt."""
        before, after = journey.walks.mean_minutes()
        if not journey.stairs.found:
            return before, after
        window = self.windows.of_day_minute
        trips = (self.demand / np.bincount(window))[window]
        queue_before, queue_after = journey.stairs.mean_minutes(self.network, trips)
        return before + queue_before, after + queue_after

    def _leg_times(self, journey: JourneyModel) -> FloatArray:
        """Each leg's mean times. The last result is cached, because they take a pass over every
        train, and often only the walks have changed."""
        sources = journey.crowding, journey.delays
        if not (self._last and all(map(operator.is_, sources, self._last))):
            as_run = replace(
                self.network, departures=journey.delays.as_run(self.network.departures)
            )
            times = leg_times(
                as_run, self.window_minutes, journey.crowding.denials(), self.occupancy
            )
            self._last[:] = *sources, times
        return np.asarray(self._last[-1])


class MetroTables(NamedTuple):
    """The trains, and the optional tables, as they were given."""

    schedule: Schedule
    given_tables: GivenTables = GivenTables()

    def with_gaps(self, gaps: Gaps) -> "MetroTables":
        return self._replace(schedule=replace(self.schedule, gaps=gaps))

    def timetable(self, days: IntArray) -> Timetable:
        return build_timetable(self.schedule, self.schedule.around(days))

    def supply(
        self, config: Config, days: IntArray, pairs: IntArray, day_minutes: IntArray
    ) -> Supply:
        return build_supply(self.timetable(days), config, self.given_tables, pairs, day_minutes)


def typical_days(config: Config, schedule: Schedule) -> IntArray:
    """Up to a week of days with trains, from the start of the period."""
    days, start = schedule.days(), config.data.period.start
    if days is None:
        return np.array([day_number(start) if start else UNDATED_DAY])
    return (
        days[days >= day_number(start)][:7] if start and days[-1] >= day_number(start) else days[:7]
    )


def build_supply(
    timetable: Timetable,
    config: Config,
    given_tables: GivenTables,
    pairs: IntArray,
    day_minutes: Array,
) -> Supply:
    """The supply for trips between some pairs, of which `day_minutes` counts the tap-ins."""
    if given_tables.paths:
        network = given_paths(timetable, given_tables.paths)
    else:
        network = search_paths(timetable, Offer.of(timetable), config, given_tables.walks, pairs)
    return supply_on(network, timetable, config, given_tables, day_minutes)


def search_paths(
    timetable: Timetable, offer: Offer, config: Config, walks: Given | None, pairs: IntArray
) -> Network:
    stations = len(timetable.stations)
    table = walk_table(stations, config.journey, walks, timetable.geography)
    return generate_paths(timetable, offer, pairs, config.paths, transfer_minutes(table, stations))


def supply_on(
    network: Network,
    timetable: Timetable,
    config: Config,
    given_tables: GivenTables,
    day_minutes: Array,
) -> Supply:
    walks = walk_table(
        len(network.stations), config.journey, given_tables.walks, timetable.geography
    )
    denied, clock = DeniedBoarding.none(len(network.platforms)), config.data.clock
    if given_tables.left_behind:
        denied = given_by_window(network, given_tables.left_behind)
    if given_tables.left_behind_by_departure:
        denials = given_by_departure(network, given_tables.left_behind_by_departure, clock)
        denied = replace(denied, by_departure=denials)
    delays, capacity = NO_DELAYS, np.full(len(network.lines), np.nan)
    if given_tables.delays:
        delays = given_delays(network, timetable.listed, given_tables.delays, clock)
    if given_tables.capacity:
        capacity[given_tables.capacity.frame["line"]] = given_tables.capacity.frame["riders"]
    windows, overrides = attribute_windows(config.paths.window, given_tables.path_attributes), None
    if given_tables.path_attributes:
        overrides = match_overrides(network, windows, given_tables.path_attributes)
    return Supply(
        network,
        JourneyModel(
            assign_walks(network, walks),
            MeasurementErrors.given(config.journey),
            denied,
            Peaks.given(config.journey.peaks),
            delays,
            given_stairs(network, given_tables.stairs) if given_tables.stairs else NO_STAIRS,
            given_clocks(network.stations, config.journey.gate_clocks or {}),
        ),
        walks,
        windows,
        config.paths.window,
        overrides,
        np.bincount(windows.of_day_minute, day_minutes, len(windows)).astype(float),
        timetable.geography,
        capacity,
    )


def given_clocks(stations: Directory, given: dict[str, float]) -> FloatArray:
    clocks = np.zeros(len(stations) if given else 0)
    for name, seconds in given.items():
        if (code := stations.code(name)) < 0:
            raise ConfigError(f"journey.gate_clocks: {name!r} {stations.complaint(name)}")
        clocks[code] = seconds
    return clocks
