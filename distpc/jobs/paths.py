"""`distpc paths`: one pair's paths and their attributes."""

import numpy as np
import pandas as pd

from distpc.config import Config
from distpc.core.clock import MINUTES
from distpc.core.errors import ConfigError, DataError
from distpc.data.stations import UNKNOWN, Directory
from distpc.jobs.fed_back import following_edits
from distpc.jobs.metro_tables import attribute_names, read_metro
from distpc.journey.supply import typical_days
from distpc.network.attributes import ATTRIBUTES
from distpc.results import tables


def paths_between(config: Config, origin: str, destination: str) -> pd.DataFrame:
    """A row for each path: its name, its attributes as means over the day, and its route."""
    config = following_edits(config)
    given = read_metro(config, [])
    schedule = given.schedule
    ends = two_stations(schedule.stations, origin, destination)
    days = typical_days(config, schedule)
    # No trip is read, so the trains stand in for the demand.
    day_minutes = np.bincount(
        schedule.clock.day_minutes(schedule.around(days).departure), minlength=2 * MINUTES
    )
    pairs = np.array([ends[0] * len(schedule.stations) + ends[1]])
    supply = given.supply(config, days, pairs, day_minutes)
    network, attributes = supply.network, supply.attributes(supply.journey)
    pair = int(network.pair_of(np.array(ends[0]), np.array(ends[1])))
    if pair < 0:
        raise DataError(f"data.paths has no path from {origin} to {destination}. Add one.")

    paths = np.arange(*network.pair_starts[pair : pair + 2])
    known, model = attribute_names(given.given_tables), config.choice_model
    names = [name for name, attribute in ATTRIBUTES.items() if not attribute.needs_trips]
    names += [name for name in model.variables if name in known and name not in ATTRIBUTES]
    windows = np.flatnonzero(supply.demand)
    by_window = [attributes.values(network, names, paths, np.full(len(paths), w)) for w in windows]
    means = np.average(by_window, axis=0, weights=supply.demand[windows])
    routes = tables.routes(network)
    frame = pd.DataFrame(means, columns=names).assign(route=[routes[path] for path in paths])
    frame.insert(0, "path", [network.path_names[path] for path in paths])
    return frame


def two_stations(stations: Directory, origin: str, destination: str) -> list[int]:
    """The numbers of the stations that the user typed."""
    ends = [stations.code(name) for name in (origin, destination)]
    for name, code in zip((origin, destination), ends, strict=True):
        if code == UNKNOWN:
            raise ConfigError(f"{name!r} {stations.complaint(name)}")
    if ends[0] == ends[1]:
        raise ConfigError(f"{origin!r} and {destination!r} are one station. Name two.")
    return ends
