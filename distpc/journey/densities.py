"""w: the density of a tap-out, given the tap-in and the path.

See docs/method.md, The density of a tap-out.
"""

import numpy as np

from distpc.core.arrays import BoolArray, FloatArray, group_sums, owners
from distpc.core.compiler import compiled, prefetch
from distpc.journey.journeys import Journeys, TripsWithPriors, next_trip
from distpc.journey.model import Lookup
from distpc.journey.passes import (
    LEAST_LIKELIHOOD,
    Pass,
    forward,
    gets_through,
    prefetch_path,
    rider_of,
    waited_long,
)
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures

NOT_COVERED = -1.0


def tap_out_densities(network: Network, lookup: Lookup, journeys: Journeys) -> FloatArray:
    """w for each row, or NOT_COVERED where the trains on record do not complete the path."""
    w = np.empty(len(journeys.path))
    _densities(network.departures, network.routes, lookup, journeys, Pass.empty(), w)
    return w


def covered(network: Network, journeys: Journeys, max_journey: int) -> BoolArray:
    """Whether a rider who needs no time to walk gets through. The tap-out has no say in it."""
    known = np.zeros(len(journeys.path), bool)
    _covered(network.departures, network.routes, journeys, max_journey, known)
    return known


def any_covered(network: Network, journeys: Journeys, max_journey: int) -> BoolArray:
    """Whether each trip has a path that is `covered`."""
    trips, first = np.arange(len(journeys.starts)), journeys.path[journeys.starts[:-1]]
    found = covered(network, journeys._replace(starts=trips, path=first), max_journey)
    in_doubt = journeys._replace(order=journeys.order[~found[journeys.order]])
    rows = np.flatnonzero(covered(network, in_doubt, max_journey))
    found[np.searchsorted(journeys.starts, rows, side="right") - 1] = True
    return found


def posterior_paths(
    network: Network, lookup: Lookup, trips: TripsWithPriors
) -> tuple[FloatArray, FloatArray]:
    """Each trip's log-likelihood, and the probability of each row's path given the tap-out."""
    journeys, share = trips
    joint = share * np.maximum(tap_out_densities(network, lookup, journeys), 0)
    likelihood = group_sums(joint, journeys.starts) + LEAST_LIKELIHOOD
    return np.log(likelihood), joint / likelihood[owners(journeys.starts)]


@compiled
def _covered(
    trains: Departures, routes: Routes, journeys: Journeys, max_journey: int, known: BoolArray
) -> None:
    for turn in range(len(journeys.order)):
        trip = next_trip(journeys, routes, turn)
        tap_in = journeys.tap_in[trip]
        for row in range(journeys.starts[trip], journeys.starts[trip + 1]):
            known[row] = gets_through(
                trains, routes, journeys.path[row], tap_in, tap_in + max_journey
            )


@compiled
def _densities(
    trains: Departures, routes: Routes, lookup: Lookup, journeys: Journeys, p: Pass, w: FloatArray
) -> None:
    stray = lookup.stray_share / lookup.max_journey
    for turn in range(len(journeys.order)):
        trip = next_trip(journeys, routes, turn)
        rider = rider_of(journeys, lookup, trip)
        prefetch(w, journeys.starts[trip])
        for row in range(journeys.starts[trip], journeys.starts[trip + 1]):
            prefetch_path(trains, routes, lookup, journeys.path[row], rider)
        for row in range(journeys.starts[trip], journeys.starts[trip + 1]):
            path = journeys.path[row]
            density = forward(trains, routes, lookup, path, rider, p)
            w[row] = (1 - lookup.stray_share) * max(density, 0.0) + stray
            # Trains that fit between the taps show that the path is covered, and save looking.
            in_doubt = density < 0 or lookup.early_boarding or lookup.delay.shape[1]
            in_doubt = in_doubt or len(lookup.clock)
            tap_in = journeys.tap_in[trip]  # as logged, so that no model changes a choice set
            legs = routes.step_starts[path + 1] - routes.step_starts[path]
            if (in_doubt or waited_long(p, legs)) and not gets_through(
                trains, routes, path, tap_in, tap_in + lookup.max_journey
            ):
                w[row] = NOT_COVERED
