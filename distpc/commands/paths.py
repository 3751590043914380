"""`distpc paths`: one pair's paths and their attributes."""

import numpy as np

from distpc.arrays import Array
from distpc.clock import MINUTES, day_number
from distpc.config import Config
from distpc.errors import ConfigError, DataError
from distpc.inputs.schedule import Schedule
from distpc.inputs.stations import UNKNOWN
from distpc.inputs.trips import UNDATED_DAY
from distpc.network.attributes import ATTRIBUTES
from distpc.outputs import tables, text
from distpc.stages.supply import read_metro

_SHOWN = (
    "in_vehicle",
    "walk",
    "wait",
    "out_of_vehicle",
    "transfers",
    "denied_wait",
    "log_path_size",
)


def describe_paths(config: Config, origin: str, destination: str) -> str:
    given = read_metro(config, [])
    schedule = given.schedule
    ends = [schedule.stations.code(name) for name in (origin, destination)]
    for name, code in zip((origin, destination), ends, strict=True):
        if code == UNKNOWN:
            raise ConfigError(f"{name!r} {schedule.stations.complaint(name)}")
    if ends[0] == ends[1]:
        raise ConfigError(f"{origin!r} and {destination!r} are one station. Name two.")
    days = typical_days(config, schedule)
    # No trip is read, so the trains stand in for the demand.
    moments = np.bincount(
        schedule.clock.moments(schedule.around(days).departure), minlength=2 * MINUTES
    )
    pairs = np.array([ends[0] * len(schedule.stations) + ends[1]])
    supply = given.supply(config, days, pairs, moments)
    network, attributes = supply.network, supply.attributes(supply.journey)
    pair = int(network.pair_of(np.array(ends[0]), np.array(ends[1])))
    if pair < 0:
        raise DataError(f"data.paths has no path from {origin} to {destination}. Add one.")

    paths = np.arange(*network.pair_starts[pair : pair + 2])
    names = [*_SHOWN, *(name for name in config.choice_model.columns if name not in ATTRIBUTES)]
    windows = np.flatnonzero(supply.demand)
    by_window = [attributes.values(network, names, paths, np.full(len(paths), w)) for w in windows]
    means = np.average(by_window, axis=0, weights=supply.demand[windows])
    routes = tables.routes(network)
    rows = [
        [network.path_names[path], *(f"{value:.2f}" for value in values), routes[path]]
        for path, values in zip(paths, means, strict=True)
    ]
    note = "Mean minutes over the day. Walks and crowding are as given or assumed, not calibrated."
    return f"{text.columns([['path', *names, 'route'], *rows], left=(0, len(names) + 1))}\n{note}"


def typical_days(config: Config, schedule: Schedule) -> Array:
    """Up to a week of days with trains, from the start of the period."""
    days, start = schedule.days(), config.data.period.start
    if days is None:
        return np.array([day_number(start) if start else UNDATED_DAY])
    return (
        days[days >= day_number(start)][:7] if start and days[-1] >= day_number(start) else days[:7]
    )
