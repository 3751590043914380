"""A day's riders, drawn from the run's demand, choose their paths and are loaded on the trains."""

from typing import NamedTuple

import numpy as np
from scipy import special

from distpc.choice.parameters import Specification
from distpc.choice.shares import prior_choices
from distpc.core import limits
from distpc.core.arrays import FloatArray, IntArray, keyed_draws, members, owners
from distpc.core.clock import DAY, DAY_STARTS, Clock, Windows
from distpc.forecast.assignment import Demand, Options, options_of
from distpc.forecast.services import Service, Services
from distpc.journey.boarding import Riders, board_trains
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.loads.trains import ENTRY_SECONDS
from distpc.network.occupancy import PlatformLoads


class Entries(NamedTuple):
    """The riders who tap in on one day."""

    day: int
    station: IntArray
    second: IntArray  # of the service day, at which a step starts
    trips: FloatArray


class Crowd(NamedTuple):
    """The same riders meet every service, with common random numbers."""

    demand: Demand  # the cells that they are in
    cell: IntArray
    member: IntArray  # each one's class
    second: IntArray
    key: IntArray


class Rules(NamedTuple):
    model: Specification
    values: FloatArray
    clock: Clock
    windows: Windows  # of being left behind
    push_in: int


class Loaded(NamedTuple):
    """By the service's platforms."""

    platforms: FloatArray  # the fields of `PlatformLoads`
    queues: (
        FloatArray  # the riders who meet their first train in each window; their denied boardings
    )


def draw_crowd(
    entries: Entries, seed: int, demand: Demand, windows: Windows, clock: Clock
) -> Crowd:
    """Each entry takes a destination and a class from the trips of its station and window."""
    rng = np.random.default_rng([entries.day, seed])
    row = np.repeat(
        np.arange(len(entries.trips)), (entries.trips + rng.random(len(entries.trips))).astype(int)
    )
    second = entries.second[row] + rng.integers(0, ENTRY_SECONDS, len(row))
    window = windows.of_day_minute[clock.day_minutes(_instants(entries.day, second, clock))]
    wanted = entries.station[row] * len(windows) + window
    keys = demand.origin * len(windows) + windows.of_day_minute[demand.day_minute]
    order, classes = np.argsort(keys, kind="stable"), demand.trips.shape[1]
    first, end = (
        classes * np.searchsorted(keys[order], wanted, side) for side in ("left", "right")
    )
    below = np.append(0, np.cumsum(demand.trips[order]))
    draw = below[first] + rng.random(len(row)) * (below[end] - below[first])
    drawn = np.minimum(np.searchsorted(below, draw, "right"), end)[first < end] - 1
    cells, cell = np.unique(order[drawn // classes], return_inverse=True)
    key = rng.integers(0, 2**58, len(cell))
    return Crowd(demand.take(cells), cell, drawn % classes, second[first < end], key)


def load_day(
    crowd: Crowd, services: Services, day: int, capacity: FloatArray, rules: Rules, *, after: bool
) -> Loaded:
    service = services.after if after else services.before
    rider, path = _choose(crowd, options_of(services, crowd.demand, rules.model)[after], rules)
    trains = service.trains
    runs = trains.path[path] >= 0
    riders = _walk(crowd, rider[runs], path[runs], service, day, rules.clock)
    network, calm = (
        trains.network,
        DeniedBoarding.none(len(trains.network.platforms), rules.windows),
    )
    boarded = board_trains(network, riders, calm, capacity, rules.push_in)
    start, end = _instants(day, np.array([0, DAY]), rules.clock) - network.epoch
    today = np.flatnonzero((network.departures.time >= start) & (network.departures.time < end))
    refusals = boarded.denials @ np.arange(boarded.denials.shape[2])
    found = (
        np.array(PlatformLoads.of(network, today, boarded.load, boarded.left_behind)),
        np.array([boarded.denials.sum(axis=2), refusals]),
    )
    return Loaded(*(np.pad(sums, ((0, 0), (0, 1), (0, 0)))[:, trains.platform] for sums in found))


def _instants(day: int, second: IntArray, clock: Clock) -> IntArray:
    return clock.instants(day * DAY + DAY_STARTS + second)


def _choose(crowd: Crowd, options: Options, rules: Rules) -> tuple[IntArray, IntArray]:
    """The riders who have a path, and the one that each takes."""
    sets = options.sets(rules.model)
    served = np.bincount(options.cell, minlength=len(crowd.demand.day_minute)) > 0
    below = prior_choices(rules.model, rules.values, sets)[0].cumsum(axis=1)
    rider = np.flatnonzero(served[crowd.cell])
    own, row = served.cumsum()[crowd.cell[rider]] - 1, np.zeros(len(rider), int)
    draw = own + keyed_draws(crowd.key[rider], 0)  # each set's probabilities sum to 1
    for member, sums in enumerate(below):
        among = crowd.member[rider] == member
        row[among] = np.searchsorted(sums, draw[among])
    return rider, options.path[np.clip(row, sets.starts[own], sets.starts[own + 1] - 1)]


def _walk(
    crowd: Crowd, rider: IntArray, path: IntArray, service: Service, day: int, clock: Clock
) -> Riders:
    journey, trains = service.journey, service.trains
    step, starts = members(service.network.step_starts, path)
    owner, walk = owners(starts), journey.walks.before_step[step]
    key = crowd.key[rider][owner] * (limits.TRANSFERS + 1) + np.arange(len(step)) - starts[owner]
    normal_draw = special.ndtri(np.maximum(keyed_draws(key, 1), 1e-9))
    seconds = journey.walks.median[walk] * np.exp(journey.walks.spread[walk] * normal_draw)
    tap_in = _instants(day, crowd.second[rider], clock)
    access = seconds[starts[:-1]] * np.exp(journey.peaks.by_day_minute())[clock.day_minutes(tap_in)]
    ready = tap_in - trains.network.epoch + journey.terms.entry_offset + access
    steps = members(trains.network.step_starts, trains.path[path])[0]
    return Riders(starts, steps, seconds, np.zeros(len(step)), ready)
