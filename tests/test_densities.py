"""The forward pass against its reference, and the backward pass against differences."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from distpc.calibration.denied_boarding.evidence import left_behind_evidence
from distpc.core.clock import DAY, Clock
from distpc.data.given import CARD_GROUPS
from distpc.data.trips import UNDATED_DAY
from distpc.journey.denied_boarding import DeniedByDeparture
from distpc.journey.densities import NOT_COVERED, tap_out_densities
from distpc.journey.departures import count_queues
from distpc.journey.journeys import COVARIATES, Journeys, TripsWithPriors
from distpc.journey.model import UNKNOWN_PACE, tabulate
from distpc.journey.passes import LEAST_LIKELIHOOD
from distpc.journey.reference import tap_out_density
from distpc.journey.terms import MeasurementErrors
from distpc.journey.walk_tables import walk_tables
from distpc.journey.walks import ACCESS, EGRESS
from tests.helpers import supply_of

MORNING = UNDATED_DAY * DAY + 8 * 3600
STATIONS = "ABCD"
ERRORS = st.fixed_dictionaries(
    {},
    optional={
        "entry_offset": st.integers(-60, 60),
        "exit_offset": st.integers(-30, 60),
        "tap_in_resolution": st.sampled_from([15, 60]),
        "tap_out_resolution": st.sampled_from([15, 60]),
        "train_time_error": st.floats(0.1, 8),
        "stray_share": st.floats(0, 0.3),
        "linger_share": st.floats(0, 0.2),
    },
)


def random_path(seed, legs, trains, **terms):
    """A path A-B-... with irregular trains, some overtaking, and its plain description."""
    rng, rows, walks, etas, plain = np.random.default_rng(seed), [], [], [], []

    def walk(station, kind):
        median, spread = rng.uniform(20, 100), rng.uniform(0.2, 0.5)
        walks.append((station, kind, median, spread))
        return stats.lognorm(spread, scale=median)

    for leg in range(legs):
        board, alight = STATIONS[leg : leg + 2]
        departures = MORNING + 200 * leg + np.cumsum(rng.integers(40, 300, trains))
        arrivals = departures + rng.integers(100, 260, trains)
        for run, times in enumerate(zip(departures, arrivals, strict=True)):
            rows += [
                (board, run, s, pd.Timestamp(t, unit="s"))
                for s, t in zip((board, alight), times, strict=True)
            ]
        eta = rng.dirichlet(np.ones(rng.integers(1, 4)))
        etas += [(board, board, alight, k, p) for k, p in enumerate(eta)]
        plain.append((departures, arrivals, eta, walk(board, "transfer" if leg else "access")))
    egress = walk(STATIONS[legs], "egress")
    data = {
        "trains": pd.DataFrame(rows, columns=["line", "run", "station", "arrival"]),
        "walks": pd.DataFrame(walks, columns=["station", "kind", "median", "spread"]),
        "left_behind": pd.DataFrame(
            etas, columns=["station", "line", "towards", "times", "probability"]
        ),
    }
    return supply_of({"data": data, "journey": terms}), plain, egress


def journeys_of(supply, tap_in, tap_out):
    network = supply.network
    path = network.pair_starts[network.pair_of(0, len(network.stations) - 1)]
    tap_in, tap_out = (t - network.epoch for t in np.broadcast_arrays(tap_in, np.asarray(tap_out)))
    every = np.arange(len(tap_in))
    return Journeys(
        tap_in, tap_out, np.arange(len(every) + 1), np.full(len(every), path, np.int32), every
    )


def density(supply, tap_in, tap_out):
    lookup = tabulate(supply.journey, supply.network.platforms)
    return tap_out_densities(supply.network, lookup, journeys_of(supply, tap_in, tap_out))


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 3), ERRORS)
def test_the_forward_pass_equals_the_reference(seed, legs, terms):
    supply, plain, _ = random_path(seed, legs, trains=6, **terms)
    tap_outs = np.add.outer(plain[-1][1], [30, 60, 120]).ravel()
    trips = journeys_of(supply, MORNING, tap_outs)
    expected = [
        tap_out_density(supply.network, supply.journey, *trip)
        for trip in zip(trips.path, trips.tap_in, trips.tap_out, strict=True)
    ]
    assert max(expected) > 1e-5
    # The passes leave out the far tail of a train's error, which has one part in ten million.
    atol = 1e-8 if "train_time_error" in terms else 1e-15
    np.testing.assert_allclose(density(supply, MORNING, tap_outs), expected, rtol=1e-6, atol=atol)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 3), ERRORS)
def test_a_density_integrates_to_one(seed, legs, terms):
    supply, _, _ = random_path(seed, legs, trains=60, **terms)
    tap_in = MORNING + 600
    assert density(supply, tap_in, tap_in + np.arange(10_800)).sum() == pytest.approx(1, abs=1e-4)


def test_real_data_terms_match_their_integrals():
    terms = MeasurementErrors(-20, 15, 60, 30, train_time_error=12)
    kind, lead = np.array([ACCESS, EGRESS]), 300
    table = walk_tables(kind, np.full(2, 70.0), np.full(2, 0.5), terms, lead, 2000)
    walk, noise = stats.lognorm(0.5, scale=70), stats.laplace(scale=12)
    for seconds in (-10, 30, 75, 200):
        later = np.linspace(0, 60, 601)
        walking = integrate.simpson(walk.sf(seconds + 20 - later), x=later) / 60
        assert table[0, lead + seconds] == pytest.approx(walking, abs=1e-5)
        error = np.linspace(-250, 250, 5001)
        logged = (walk.cdf(seconds + 30 - 15 - error) - walk.cdf(seconds - 15 - error)) / 30
        assert table[1, lead + seconds] == pytest.approx(
            integrate.simpson(logged * noise.pdf(error), x=error), rel=1e-3
        )


def test_cover_depends_on_the_trains_and_never_on_the_tap_out():
    supply, plain, _ = random_path(0, 1, trains=5)
    last = plain[0][0][-1]
    assert (density(supply, last - 1, last + np.array([0, 1, 5000])) >= 0).all()
    assert (density(supply, last + 1, last + np.array([200, 400])) == NOT_COVERED).all()


def test_the_backward_pass_gives_the_likelihood_at_any_times_left_behind():
    supply, _, _ = random_path(5, 3, trains=30, stray_share=0.02)
    network, rng = supply.network, np.random.default_rng(0)
    lookup = tabulate(supply.journey, network.platforms)
    tap_in = MORNING + rng.integers(0, 900, 50)
    journeys, share = (
        journeys_of(supply, tap_in, tap_in + rng.integers(1200, 1900, 50)),
        np.ones(50),
    )

    def log_likelihoods(lookup):
        return np.log(tap_out_densities(network, lookup, journeys))

    cell, _, relative = left_behind_evidence(network, lookup, journeys, share)
    for k in range(lookup.eta.shape[2]):
        eta = lookup.eta.copy()
        eta[1] = np.eye(eta.shape[2])[k]
        exact = lookup._replace(eta=eta, depth=np.full(3, eta.shape[2]))
        ratios = np.exp(log_likelihoods(exact) - log_likelihoods(lookup))
        assert np.log(relative[cell == 2, k]).sum() == pytest.approx(np.log(ratios).sum(), abs=0.1)


def with_covariates(supply, tap_in, tap_out, **values):
    journeys = journeys_of(supply, tap_in, tap_out)
    covariates = np.zeros(len(journeys.tap_in), COVARIATES)
    covariates["entry"], covariates["exit"] = (
        Clock().day_minutes(np.asarray(t)) for t in (tap_in, tap_out)
    )
    for name, value in values.items():
        covariates[name] = value
    return journeys._replace(covariates=covariates)


def test_chances_by_departure_equal_enumeration():
    supply, ((departures, arrivals, _, access),), egress = random_path(1, 1, trains=8)
    network, chance = supply.network, np.random.default_rng(0).random((1, 8, 2), np.float32)
    chance[0, 2] = 0
    by_departure = DeniedByDeparture(
        np.array([UNDATED_DAY]), len(network.departures.time), np.arange(8), chance
    )
    crowding = replace(supply.journey.crowding, by_departure=by_departure, eta=np.ones((1, 2, 3)))
    lookup = tabulate(replace(supply.journey, crowding=crowding), network.platforms)
    tap_out = arrivals[3:4] + 60
    reach = np.diff(access.cdf(departures - MORNING), prepend=0)
    waiting, left = np.zeros((2, 8, 3))
    for first, times in itertools.product(range(6), range(3)):
        met = np.arange(times + 1)
        denied = np.append(chance[0], np.zeros((8, 1)), axis=1)[first + met, met]
        joint = reach[first] * denied[:-1].prod() * (1 - denied[-1])
        joint *= egress.pdf(tap_out[0] - arrivals[first + times])
        waiting[first + met, met] += joint
        left[first + met[:-1], met[:-1]] += joint
    total = (waiting - left).sum()
    journeys = with_covariates(supply, MORNING, tap_out, by_departure=True)
    assert tap_out_densities(network, lookup, journeys)[0] == pytest.approx(total, rel=1e-6)

    queues = count_queues(network, lookup, TripsWithPriors(journeys, np.ones(1)), np.arange(8))
    assert left.sum() > 0.5 * total
    np.testing.assert_allclose(queues.waiting[0], waiting[:, :2] / total, atol=1e-4)
    np.testing.assert_allclose(queues.left[0], left[:, :2] / total, atol=1e-4)
    np.testing.assert_allclose(queues.load, (waiting - left).sum(axis=1) / total, atol=1e-4)


def crowded_path(legs, **covariates):
    """A path on which two trains in three leave some riders behind once, and three trips on it."""
    supply, rides, egress = random_path(3, legs, trains=8)
    network, every = supply.network, np.arange(8 * legs)
    chance = np.random.default_rng(0).random(len(every), np.float32) * (every % 3 > 0)
    by_group = np.tile(chance[:, None], (CARD_GROUPS, 1, 1))
    denials = DeniedByDeparture(np.array([UNDATED_DAY]), len(every), every, by_group)
    crowding = replace(supply.journey.crowding, by_departure=denials)
    lookup = tabulate(replace(supply.journey, crowding=crowding), network.platforms)
    journeys = with_covariates(
        supply, MORNING, rides[-1][1][3:6] + 60, by_departure=True, **covariates
    )
    return network, lookup, TripsWithPriors(journeys, np.ones(3)), rides, egress


def itineraries(rides, egress, left_once, tap_out):
    """The density of a tap-out with each first train and times left behind, on each leg."""
    for taken in itertools.product(np.ndindex(7, 2), repeat=len(rides)):
        time, joint = MORNING, 1.0
        for (first, times), ride, chance in zip(taken, rides, left_once, strict=True):
            leaves, arrives, _, walk = ride
            if not joint or leaves[first] <= time:
                break
            joint *= np.diff(walk.cdf(leaves - time), prepend=0)[first]
            joint *= chance[first] if times else 1 - chance[first]
            time = arrives[first + times]
        else:
            yield taken, joint * egress.pdf(tap_out - time)


@pytest.mark.parametrize("legs", [2, 3])
def test_riders_traced_through_transfers_equal_enumeration(legs):
    network, lookup, trips, rides, egress = crowded_path(legs)
    left_once = lookup.left_behind[0, 1:, 0].reshape(legs, 8)
    load, left = np.zeros((2, legs, 8))
    for tap_out in trips.journeys.tap_out + network.epoch:
        joints = dict(itineraries(rides, egress, left_once, tap_out))
        total = sum(joints.values()) + LEAST_LIKELIHOOD
        for taken, joint in joints.items():
            for leg, (first, times) in enumerate(taken):
                load[leg, first + times] += joint / total
                left[leg, first] += times * joint / total
    queues = count_queues(network, lookup, trips, np.arange(8 * legs))
    assert left.sum() > 0.5
    np.testing.assert_allclose(queues.load, load.ravel(), atol=2e-3)
    np.testing.assert_allclose(queues.left.sum(axis=(0, 2)), left.ravel(), atol=2e-3)


def test_each_group_of_cards_reads_what_was_learnt_from_those_before_it():
    network, lookup, trips, *_ = crowded_path(2, group=[0, 2, 0])
    every, heard, milder = np.arange(16), [], lookup.left_behind / 4

    def learn(_, waiting, left):
        heard.append(left.sum())
        return milder

    before = count_queues(network, lookup, trips, every).left
    after = count_queues(network, lookup._replace(left_behind=milder), trips, every).left
    assert min(np.abs(before - after)[[0, 2]].sum(axis=(1, 2))) > 0.01
    in_turn = count_queues(network, lookup, trips, every, learn).left
    np.testing.assert_allclose(in_turn, [before[0], *after[1:]])
    assert heard == pytest.approx(in_turn.sum(axis=(1, 2)))


def test_a_pace_and_a_peak_scale_the_walks():
    supply, plain, _ = random_path(
        2, 2, trains=8, pace_spread=0.15, peaks={"weekdays": {"8:00": 1.3}}
    )
    journey, network, tap_out = supply.journey, supply.network, plain[-1][1][1:4] + 70
    known = with_covariates(supply, MORNING, tap_out, pace=0.2, certainty=len(UNKNOWN_PACE) - 1)
    found = tap_out_densities(network, tabulate(journey, network.platforms), known)
    walks = journey.walks
    scaled = replace(
        walks,
        median=walks.median * np.exp(0.2) * np.where(np.isin(walks.kind, (ACCESS, EGRESS)), 1.3, 1),
        spread=np.sqrt(walks.spread**2 - 0.15**2),
    )
    plain_model = type(journey)(scaled, MeasurementErrors(), journey.crowding)
    expected = density(replace(supply, journey=plain_model), MORNING, tap_out)
    assert expected.max() > 1e-4
    np.testing.assert_allclose(found, expected, rtol=0.02, atol=1e-6)


def test_a_pace_beyond_the_tables_counts_as_their_last():
    supply, plain, _ = random_path(2, 2, trains=8, pace_spread=0.05)
    lookup, tap_out = tabulate(supply.journey, supply.network.platforms), plain[-1][1][1:4] + 70
    last, beyond = (
        tap_out_densities(
            supply.network, lookup, with_covariates(supply, MORNING, tap_out, pace=p, certainty=1)
        )
        for p in (0.15, 0.9)
    )
    assert last.max() > 1e-4
    np.testing.assert_allclose(beyond, last, rtol=1e-5)


def test_walks_that_are_alike_share_a_row_and_give_the_same_densities():
    supply, *_ = random_path(3, 3, trains=8)
    walks = supply.journey.walks
    alike = replace(walks, median=40.0 + 20 * walks.kind, spread=np.full(len(walks), 0.3))
    model, network = replace(supply.journey, walks=alike), supply.network
    lookup = tabulate(model, network.platforms)
    journeys = journeys_of(supply, MORNING, MORNING + np.arange(0, 3000, 7))
    merged, w = lookup.merged(model), tap_out_densities(network, lookup, journeys)
    assert len(merged.table) == 3 < len(lookup.table)
    assert w.max() > 1e-3
    np.testing.assert_array_equal(tap_out_densities(network, merged, journeys), w)
