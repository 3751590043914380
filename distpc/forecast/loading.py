"""A day's riders choose their paths and are loaded on the trains."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from distpc.choice.observations import split_by
from distpc.choice.parameters import Specification
from distpc.choice.shares import prior_choices
from distpc.core.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    examples_of,
    hashed,
    keyed_draws,
    members,
    owners,
    starts_of,
)
from distpc.core.clock import DAY, DAY_STARTS, Windows
from distpc.forecast.options import TapIns, likeness, meet, options_of
from distpc.forecast.run_trips import Cells, draw_within
from distpc.forecast.services import Service
from distpc.forecast.travellers import Market
from distpc.journey.boarding import Riders, board_trains
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.loads.trains import ENTRY_SECONDS
from distpc.network.occupancy import PlatformLoads

_REPEATS_WITHIN = 1800  # seconds


class Crowd(NamedTuple):
    """The same riders meet every service, with common random numbers."""

    tap_ins: TapIns
    member: IntArray  # each one's class
    features: FloatArray
    key: IntArray
    today: BoolArray  # whether each travels today, and in the future
    future: BoolArray

    def take(self, riders: IntArray | BoolArray) -> "Crowd":
        return Crowd._make([self.tap_ins.take(riders), *(own[riders] for own in self[1:])])


class Rules(NamedTuple):
    model: Specification
    values: FloatArray
    windows: Windows  # of being left behind
    push_in: int


class Loaded(NamedTuple):
    """By the service's platforms."""

    platforms: FloatArray  # the fields of `PlatformLoads`
    queues: FloatArray  # those who meet their first train in each window; their denied boardings


def draw_crowd(day: int, seed: int, cells: Cells, market: Market) -> Crowd:
    """Each entry takes a destination and a class from the trips of its station and window. Growth
    then repeats some riders or leaves some out, and a table's riders are added."""
    rng, future, windows = np.random.default_rng([day, seed]), market.future, market.windows
    entries = market.entries.riders[np.searchsorted(market.entries.days, day)]
    origin, step = np.divmod(_repeated(entries.ravel(), rng), entries.shape[1])
    start = day * DAY + DAY_STARTS + step * ENTRY_SECONDS
    window = windows.of_day_minute[future.clock.day_minutes(future.clock.instants(start))]
    keys = cells.origin.astype(int) * len(windows) + windows.of_day_minute[cells.day_minute]
    cell, member = _draw_members(cells, keys, origin * len(windows) + window, rng)
    cell, member, start = (own[cell >= 0] for own in (cell, member, start))
    own = TapIns(cells.origin[cell], cells.destination[cell], start)
    copies = (future.factors(own) + rng.random(len(cell))).astype(int)
    rider = owners(starts := starts_of(np.maximum(copies, 1)))
    copy = np.arange(len(rider)) - starts[rider]
    key = hashed(rng.integers(0, 2**58, len(cell))[rider], copy)
    # Were a repeat to tap in beside its rider, growth would bunch riders more than chance does.
    span = np.where(copy > 0, _REPEATS_WITHIN, ENTRY_SECONDS)
    time = start[rider] + (ENTRY_SECONDS / 2 + (keyed_draws(key, 2) - 0.5) * span).astype(int)

    added, riders = future.added(range(len(entries)), np.array([day]))
    added = added.take(_repeated(riders, rng))
    anyone, nobody = np.zeros(len(added.time), int), np.zeros(len(added.time), bool)
    typical, theirs = _draw_members(future.riders, 0 * future.riders.origin, anyone, rng)
    return Crowd(
        TapIns(*map(np.append, own.take(rider)._replace(time=time), added)),
        np.append(member[rider], theirs),
        np.vstack([cells.features[cell[rider]], future.riders.features[typical]]),
        np.append(key, rng.integers(0, 2**58, len(anyone), np.uint64)),
        np.append(copy == 0, nobody),
        np.append(copy < copies[rider], ~nobody),
    )


def load_day(crowd: Crowd, service: Service, day: int, rules: Rules) -> Loaded:
    assert service.loads is not None
    network, limit = service.as_run, service.loads.capacity.limit
    riders = _walk(crowd, *_choose(crowd, service, rules), service)
    calm = DeniedBoarding.none(len(network.platforms), rules.windows)
    boarded = board_trains(network, riders, calm, limit, rules.push_in)
    start, last = service.instants(day * DAY + DAY_STARTS + np.array([0, DAY - 1])) - network.epoch
    today = np.flatnonzero((network.departures.time >= start) & (network.departures.time <= last))
    refusals = boarded.denials @ np.arange(boarded.denials.shape[2])
    return Loaded(
        np.array(PlatformLoads.of(network, today, boarded.load, boarded.left_behind)),
        np.array([boarded.denials.sum(axis=2), refusals]),
    )


def _repeated(counts: FloatArray, rng: np.random.Generator) -> IntArray:
    """Each index as often as its count says, which is rounded at random."""
    return np.repeat(np.arange(len(counts)), (counts + rng.random(len(counts))).astype(int))


def _draw_members(
    cells: Cells, keys: IntArray, wanted: IntArray, rng: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """A cell with each wanted key, or -1, and a class."""
    classes = cells.trips.shape[1]
    drawn = draw_within(
        np.repeat(keys, classes), cells.trips.ravel(), wanted, rng.random(len(wanted))
    )
    return np.divmod(drawn, classes)


def _choose(crowd: Crowd, service: Service, rules: Rules) -> tuple[IntArray, IntArray]:
    """The riders who have a path, and the one that each takes."""
    met = meet(service, crowd.tap_ins)
    rider = np.flatnonzero(met.running)
    alike = pd.factorize(likeness([(service, met.take(rider))]))[0]
    group = split_by(alike, crowd.features[rider])
    example = rider[examples_of(group)]
    stands_for = crowd.tap_ins.take(example), met.take(example), crowd.features[example]
    options = options_of(service, *stands_for, rules.model)
    sets = options.sets(rules.model, service.offsets[:, 0])
    below = prior_choices(rules.model, rules.values, sets)[0].cumsum(axis=1)
    # Each set's probabilities sum to 1.
    draw, row = group + keyed_draws(crowd.key[rider], 0), np.zeros(len(rider), int)
    for member, sums in enumerate(below):
        among = crowd.member[rider] == member
        row[among] = np.searchsorted(sums, draw[among])
    return rider, options.path[np.clip(row, sets.starts[group], sets.starts[group + 1] - 1)]


def _walk(crowd: Crowd, rider: IntArray, path: IntArray, service: Service) -> Riders:
    journey, network = service.journey, service.network
    step, starts = members(network.step_starts, path)
    owner, walks, walk = owners(starts), journey.walks, journey.walks.before_step[step]
    key = hashed(crowd.key[rider][owner], np.arange(len(step)) - starts[owner])
    normal_draw = special.ndtri(np.maximum(keyed_draws(key, 1), 1e-9))
    at_the_stairs = 60 * service.attributes.step_walk[step] - walks.mean[walk]
    seconds = walks.median[walk] * np.exp(walks.spread[walk] * normal_draw) + at_the_stairs
    tap_in = service.instants(crowd.tap_ins.time[rider])
    peak = np.exp(journey.peaks.by_day_minute())[service.clock.day_minutes(tap_in)]
    ready = tap_in - network.epoch + journey.terms.entry_offset + seconds[starts[:-1]] * peak
    return Riders(starts, step, seconds, np.zeros(len(step)), ready)
