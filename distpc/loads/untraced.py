"""The rides of trips that cannot be put on trains: the records lack those, or none explains the
tap-out. Each path is taken to have had its usual times."""

from collections.abc import Iterator

import numpy as np

from distpc.core.arrays import IN_CACHE, IntArray, members, owners
from distpc.core.clock import Clock
from distpc.data.gaps import UNTRACKED
from distpc.data.trips import Trips
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.rides import DENIED_WAIT, WAIT, Rides
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network


def usual_rides(
    trips: Trips,
    untraced: IntArray,
    weighted: TripsWithPriors,
    network: Network,
    attributes: Attributes,
    clock: Clock,
    *,
    has_plan: bool,
) -> Iterator[Rides]:
    """A row for each step of each path of the `untraced` trips, in batches."""
    journeys, share = weighted
    for first in range(0, len(untraced), IN_CACHE):
        some = untraced[first : first + IN_CACHE]
        row, rows = members(journeys.starts, some)
        row, trip = row[share[row] > 0], some[owners(rows)][share[row] > 0]
        step, steps = members(network.step_starts, journeys.path[row])
        row, trip = row[owners(steps)], trip[owners(steps)]
        path, aboard = journeys.path[row], share[row].astype(float)
        minutes = attributes.by_step(network, path, step, clock.day_minutes(trips.tap_in[trip]))
        ride, platform = _usual_trains(network, network.step_leg[step])
        rides = Rides(
            trip,
            path.astype(np.int64),
            step,
            ride,
            platform,
            call=np.full(len(step), -1),
            is_first=step == network.step_starts[path],
            aboard=aboard,
            refused=np.zeros(len(step)),
            left_before=np.zeros(len(step)),
            likeliest=np.zeros(len(step)),
            excess=np.full(len(step), np.nan),
            seconds=60 * minutes * aboard,
        )
        _charge_standstills(rides, trips, network, has_plan=has_plan)
        yield rides


def _usual_trains(network: Network, leg: IntArray) -> tuple[IntArray, IntArray]:
    """The `ride` and the `platform` of the variant that has the most trains on each leg."""
    trains, legs = network.departures, network.legs
    ride, platform = np.zeros((2, len(legs)), int)
    used = np.unique(leg)
    for link in np.unique(legs.link[used]).tolist():
        departures = slice(*trains.link_starts[link : link + 2])
        variant = trains.variant[departures]
        counts = np.bincount(variant)
        platform_of = np.zeros(len(counts), int)
        platform_of[variant] = trains.platform[departures]
        own = used[legs.link[used] == link]
        serves = legs.stops_by_variant[legs.stop_starts[own, None] + np.arange(len(counts))] > 0
        usual = (serves * counts).argmax(axis=1)
        ride[own], platform[own] = legs.stop_starts[own] + usual, platform_of[usual]
    return ride[leg], platform[leg]


def _charge_standstills(rides: Rides, trips: Trips, network: Network, *, has_plan: bool) -> None:
    """Where only the taps show that a line stood still, its riders' time beyond the usual is taken
    for waiting on that line."""
    line, tap_in = network.platforms[rides.platform, 1], trips.tap_in[rides.trip]
    tap_out, is_held = tap_in + trips.duration[rides.trip], np.zeros(len(line), bool)
    for gap in network.gaps.each(UNTRACKED):
        is_held |= (line == gap.line) & (tap_in <= gap.cleared) & (tap_out >= gap.start)
    if not is_held.any():
        return
    trip = np.unique(rides.trip, return_inverse=True)[1]
    held = np.bincount(trip, rides.aboard * is_held)[trip]
    blame = rides.aboard * is_held / np.maximum(held, np.finfo(float).tiny)
    late = trips.duration[rides.trip] - np.bincount(trip, rides.seconds.sum(axis=0))[trip]
    if has_plan:  # which leaves nobody behind
        lost = late + np.bincount(trip, rides.seconds[DENIED_WAIT])[trip]
        rides.excess[held > 0] = (blame * lost)[held > 0]
    rides.seconds[WAIT] += blame * np.maximum(late, 0)
