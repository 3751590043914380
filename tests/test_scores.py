"""The trips' scores and the priors' gradients against differences, for every parameter."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from distpc.calibration.walks.parameters import PriorSds, free_parameters
from distpc.calibration.walks.passages import with_passages
from distpc.calibration.walks.scores import sum_scores
from distpc.config import Journey
from distpc.core.clock import Windows
from distpc.journey.densities import tap_out_densities
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.model import HORIZON, tabulate
from distpc.journey.stairs import Stairs
from distpc.journey.walks import Peaks
from tests.test_densities import MORNING, random_path, with_covariates


@pytest.fixture(scope="module", params=[0, 30])
def problem(request):
    """Trips over three legs, under a model that has every part, with and without rounded taps."""
    terms = {"stray_share": 0.02, "linger_share": 0.05, "train_time_error": 5, "pace_spread": 0.1}
    terms |= dict.fromkeys(("tap_in_resolution", "tap_out_resolution"), request.param)
    supply, _, _ = random_path(5, 3, trains=30, **terms)
    network, rng, walks = supply.network, np.random.default_rng(0), supply.journey.walks
    free = np.zeros(len(walks), bool)
    walks = replace(walks, median_given=free, spread_given=free, spread=np.full(len(walks), 0.4))
    walks = with_passages(network, walks, np.full(network.paths, 100.0))
    model = replace(
        supply.journey,
        walks=replace(walks, median=walks.median * rng.lognormal(0, 0.2, len(walks))),
        peaks=Peaks(np.array([480, 510, 540]), np.array([0.1, -0.13, 0.03])),
        stairs=Stairs(Windows.every(30), np.full((len(network.links), 96), 20, np.float32)),
        clocks=np.array([12.0, 0, 0, -7]),
    )
    tap_in = MORNING + rng.integers(0, 900, 300)
    own = {"pace": rng.uniform(-0.2, 0.2, 300), "certainty": rng.integers(1, 5, 300)}
    tap_out = tap_in + rng.integers(1200, 1900, 300)
    journeys = with_covariates(supply, tap_in, tap_out, destination=3, **own)
    return network, model, TripsWithPriors(journeys, np.ones(300))


def log_densities(network, model, trips):
    lookup = tabulate(model, network.platforms, HORIZON)
    return np.log(tap_out_densities(network, lookup, trips.journeys))


@pytest.mark.parametrize("by_station", [False, True])
def test_scores_and_information_match_differences(problem, by_station):
    network, model, trips = problem
    groups, by_trip = free_parameters(network, model, Journey(), by_station=by_station), []
    assert len(groups) == (12 if by_station else 14)
    for group in groups:
        step = 1 if group.range.sd > 10 else 1e-5  # times are read in whole seconds
        for move in step * np.eye(len(group.values)):
            up, down = (group.put(model, group.values + sign * move) for sign in (1, -1))
            change = log_densities(network, up, trips) - log_densities(network, down, trips)
            by_trip.append(change / 2 / step)
    design = sparse.hstack([group.design for group in groups], "csr")
    found, information = (
        sum_scores(design, [trips], network, model),
        np.dot(by_trip, np.transpose(by_trip)),
    )
    assert found.log_likelihood == pytest.approx(log_densities(network, model, trips).sum())
    error = np.sqrt(information.diagonal()) + 1e-9
    assert (np.abs(found.gradient - np.sum(by_trip, axis=1)) < 0.1 * error).all()
    off = (found.information.toarray() - np.triu(information)) / np.outer(error, error)
    assert np.abs(off).max() < 0.02


def test_sums_do_not_depend_on_how_the_trips_are_split(problem):
    network, model, trips = problem
    groups = free_parameters(network, model, Journey(), by_station=True)
    design = sparse.hstack([group.design for group in groups], "csr")
    odd, even = (trips.take(np.arange(first, 300, 2)) for first in (1, 0))
    whole = sum_scores(design, [trips], network, model)
    apart = sum_scores(design, [odd], network, model).plus(
        sum_scores(design, [even], network, model)
    )
    assert apart.log_likelihood == whole.log_likelihood
    np.testing.assert_array_equal(apart.gradient, whole.gradient)
    np.testing.assert_array_equal(apart.information.toarray(), whole.information.toarray())


def test_each_priors_jacobian_matches_differences(problem):
    network, model, _ = problem
    for group in free_parameters(network, model, Journey(), by_station=True):
        moved = [
            group.penalties(group.values + move, PriorSds())
            for move in 1e-7 * np.eye(len(group.values))
        ]
        for number, (residuals, jacobian, _) in enumerate(
            group.penalties(group.values, PriorSds())
        ):
            change = [(own[number].residuals - residuals) / 1e-7 for own in moved]
            np.testing.assert_allclose(jacobian.toarray().T, change, atol=1e-4)


def test_clocks_move_the_taps_and_stairs_the_arrivals(problem):
    network, model, trips = problem
    plain = replace(
        model, clocks=np.zeros(0), stairs=model.stairs._replace(seconds=np.zeros((0, 0), "f4"))
    )
    later = network.departures._replace(arrival=network.departures.arrival + 20)
    journeys = trips.journeys
    true_taps = journeys._replace(tap_in=journeys.tap_in - 12, tap_out=journeys.tap_out + 7)
    expected = log_densities(
        replace(network, departures=later), plain, trips._replace(journeys=true_taps)
    )
    np.testing.assert_allclose(log_densities(network, model, trips), expected)
    assert np.abs(expected - log_densities(network, plain, trips)).max() > 1
