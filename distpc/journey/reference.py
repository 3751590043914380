"""The density of a tap-out in plain NumPy (docs/method.md, The density of a tap-out).

This is its definition. The compiled `passes` give the same numbers much faster, and
tests/test_densities.py holds them to that. No run calls it.

It is written for a rider of average pace, outside any peak, on trains that keep time and leave
riders behind as eta says. A pace or a peak rescales the walks, a delay moves a train's times, a
queue at the stairs its arrival, and a gate's clock the taps.
"""

import numpy as np
from scipy import stats

from distpc.core.arrays import FloatArray, IntArray
from distpc.journey.model import JourneyModel
from distpc.journey.walk_tables import USUAL_EXIT
from distpc.journey.walks import ACCESS
from distpc.network.paths import Network


def tap_out_density(
    network: Network, model: JourneyModel, path: int, tap_in: int, tap_out: int
) -> float:
    """w, for one trip on one path. Times are in seconds from the network's epoch."""
    # The times at which the rider may start the next walk, and the probability of each.
    start, probability = np.array([tap_in]), np.ones(1)
    for step in range(network.step_starts[path], network.step_starts[path + 1]):
        departure, leaves, arrives = trains_of_leg(network, step)
        walk = model.walks.before_step[step]
        too_late = probability @ still_walking(model, walk, leaves - start[:, None])
        # A train is the first that the rider reaches if the one before it left too soon.
        reached = -np.diff(too_late, prepend=probability.sum())
        start, probability = arrives, reached @ boarding_matrix(network, model, departure)
    density = probability @ egress_density(model, model.walks.after_path[path], tap_out - start)
    stray = model.terms.stray_share
    return float((1 - stray) * density + stray / model.terms.max_journey)


def trains_of_leg(network: Network, step: int) -> tuple[IntArray, IntArray, IntArray]:
    """The departures that serve one leg of a path, when they leave, and when they reach its end."""
    trains, routes = network.departures, network.routes
    link = routes.link[step]
    departure = np.arange(trains.link_starts[link], trains.link_starts[link + 1])
    stops = routes.stops[routes.first_stop[step] + trains.variant[departure]]
    departure, stops = departure[stops > 0], stops[stops > 0]  # the others do not call there
    return departure, trains.time[departure], trains.arrival[trains.call[departure] + stops]


def boarding_matrix(network: Network, model: JourneyModel, departure: IntArray) -> FloatArray:
    """At [i, j], the probability that a rider who reaches train i first boards train j."""
    trains, denied = network.departures, model.crowding
    window = denied.windows.of_day_minute[trains.day_minute[departure]]
    eta = denied.eta[trains.platform[departure], window]  # train, times left behind
    by_times = [eta[:, [n]] * np.eye(len(departure), k=n) for n in range(eta.shape[1])]
    return np.asarray(np.sum(by_times, axis=0))


def still_walking(model: JourneyModel, walk: int, seconds: IntArray) -> FloatArray:
    """The probability that the rider is not yet on the platform, this long after the logged tap-in
    or the previous train's arrival."""
    time = stats.lognorm(model.walks.spread[walk], scale=model.walks.median[walk])
    if model.walks.kind[walk] != ACCESS:
        return np.asarray(time.sf(seconds))
    resolution = model.terms.tap_in_resolution
    later = np.arange(resolution) + 0.5 if resolution else np.zeros(1)  # the true tap-in
    return np.asarray(time.sf(seconds[..., None] - model.terms.entry_offset - later).mean(axis=-1))


def egress_density(model: JourneyModel, walk: int, seconds: IntArray) -> FloatArray:
    """The density of a tap-out that is logged this long after the train's recorded arrival."""
    terms = model.terms
    time = stats.lognorm(model.walks.spread[walk], scale=model.walks.median[walk])

    # The error in the train's time, in whole seconds, and the probability of each.
    error, mass = np.zeros(1), np.ones(1)
    if scale := terms.train_time_error:
        error = np.arange(-np.ceil(40 * scale), 40 * scale + 1)
        mass = stats.laplace.cdf(error + 0.5, 0, scale) - stats.laplace.cdf(error - 0.5, 0, scale)

    walked = seconds[:, None] - terms.exit_offset - error
    if resolution := terms.tap_out_resolution:
        at_once = (time.sf(walked) - time.sf(walked + resolution)) @ mass / resolution
    else:
        at_once = time.pdf(walked) @ mass

    # A rider who lingers takes the sum of two exponential times: the stay, and a usual way out.
    after, stay = np.maximum(seconds, 0), terms.linger_time
    lingering = (np.exp(-after / stay) - np.exp(-after / USUAL_EXIT)) / (stay - USUAL_EXIT)
    return np.asarray((1 - terms.linger_share) * at_once + terms.linger_share * lingering)
