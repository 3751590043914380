"""Riders and trains, event by event: walk, queue, board or be left behind, ride, tap out.

The simulator and the report's predictions use this. It shares no code with `densities`, so that
each is a check on the other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import Array, BoolArray, FloatArray, IntArray, members, owners
from distpc.core.clock import Clock
from distpc.journey.boarding import ORDERLY, UNLIMITED, Boarded, Conduct, Riders, board_trains
from distpc.journey.model import JourneyModel
from distpc.journey.stairs import Stairs
from distpc.network.paths import Network


class Outcome(NamedTuple):
    tap_in: IntArray  # as the gates log them
    tap_out: IntArray
    finished: BoolArray  # false if the trains ran out
    boarded: Boarded


class Rules(NamedTuple):
    """What riders meet beyond the journey model."""

    clock: Clock = Clock()
    capacity: int = UNLIMITED
    push_in: int = UNLIMITED  # a rider who has been left this often boards a full train
    gate_wait: Callable[[Array, Array], Array] | None = None  # seconds, by station and instant
    conduct: Conduct = ORDERLY  # its `place` is drawn here
    running: float = 0  # the most seconds that a rider gains by running for a train
    # The part of a walk's noise that a rider repeats, in sds, by rider and walk; and its share of
    # the variance.
    own_way: Callable[[IntArray, IntArray], FloatArray] | None = None
    own_share: float = 0


def ride(
    network: Network,
    journey: JourneyModel,
    tap_in: IntArray,
    path: IntArray,
    rng: np.random.Generator,
    rules: Rules,
    pace: FloatArray | None = None,
) -> Outcome:
    """Riders are left behind as eta says, and also, first come first served, by full trains.

    `pace` is each rider's, in standard deviations; by default it is drawn for every trip.
    """
    walks, terms, denied = journey.walks, journey.terms, journey.crowding
    if pace is None:
        pace = rng.normal(size=len(path)) if terms.pace_spread else np.zeros(len(path))
    slowness, peak = np.exp(terms.pace_spread * pace), np.exp(journey.peaks.by_day_minute())

    def walk_times(rider: IntArray, walk: IntArray) -> FloatArray:
        noise = np.sqrt(np.maximum(walks.spread**2 - terms.pace_spread**2, 0))[walk]
        centre = np.log(walks.median[walk])
        if rules.own_way:
            centre += np.sqrt(rules.own_share) * noise * rules.own_way(rider, walk)
        seconds = rng.lognormal(centre, np.sqrt(1 - rules.own_share) * noise)
        return np.asarray(seconds * slowness[rider])

    def through_gates(walk: IntArray, seconds: FloatArray, time: FloatArray) -> FloatArray:
        instant = np.nan_to_num(time, posinf=0).astype(np.int64) + network.epoch
        seconds = seconds * peak[rules.clock.day_minutes(instant)]
        return (
            seconds + rules.gate_wait(walks.station[walk], instant) if rules.gate_wait else seconds
        )

    step, starts = members(network.step_starts, path)
    walk = walk_times(owners(starts), walks.before_step[step])
    if rules.running:
        walk -= np.minimum(rng.uniform(0, rules.running, len(walk)), walk / 2)
    fast = np.zeros((2, len(path)))
    if len(journey.clocks):
        fast = journey.clocks[np.array(network.path_ends())[:, path]]
    start = tap_in - network.epoch - fast[0] + rng.random(len(path)) * bool(terms.tap_in_resolution)
    access = through_gates(walks.before_step[step[starts[:-1]]], walk[starts[:-1]], start)
    ready, last_queue = start + terms.entry_offset + access, np.zeros(len(path))
    if journey.stairs.found:
        queue = _mean_queues(network, journey.stairs, step, starts, ready, rules.clock)
        queue *= rng.uniform(0, 2, len(queue))
        walk, last_queue = walk + np.roll(queue, 1), queue[starts[1:] - 1]
    riders = Riders(starts, step, walk, rng.random(len(step)), ready)
    conduct = rules.conduct._replace(place=rng.random(len(step) if rules.conduct.stairs else 0))
    boarded = board_trains(network, riders, denied, rules.capacity, rules.push_in, conduct)
    arrival = boarded.arrival + last_queue
    exits = walks.after_path[path]
    egress = walk_times(np.arange(len(path)), exits)
    out = arrival + through_gates(exits, egress, arrival) + terms.exit_offset
    if terms.linger_share:
        lingers = rng.random(len(path)) < terms.linger_share
        out += lingers * rng.exponential(terms.linger_time, len(path))
    out += rng.laplace(0, terms.train_time_error, len(path))
    stray = rng.random(len(path)) < terms.stray_share
    out = np.where(stray, start + rng.uniform(0, terms.max_journey, len(path)), out)
    finished = out - start < terms.max_journey
    out = np.where(finished, out + fast[1], 0) + network.epoch
    tap_out = np.round(out)
    if resolution := terms.tap_out_resolution:
        tap_out = out // resolution * resolution
    logged_in = tap_in - tap_in % (terms.tap_in_resolution or 1)
    return Outcome(logged_in, tap_out.astype(np.int64), finished, boarded)


def _mean_queues(
    network: Network,
    stairs: Stairs,
    step: IntArray,
    starts: IntArray,
    ready: FloatArray,
    clock: Clock,
) -> FloatArray:
    """The seconds at the stairs after each step, at the soonest time that it could end."""
    rider, to_go = owners(starts), network.routes.to_go[step]
    after = np.roll(to_go, -1)
    after[starts[1:] - 1] = 0
    ends = (ready + to_go[starts[:-1]]).astype(np.int64)[rider] - after + network.epoch
    window = stairs.windows.of_day_minute[clock.day_minutes(ends)]
    return np.asarray(stairs.seconds[network.routes.last_link[step], window], float)
