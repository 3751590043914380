"""Routines, the likelihood with habit, and the decision to allow for it."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from distpc.choice.habit import Habit
from distpc.choice.likelihood import (
    LocalLikelihood,
    habit_log_likelihood,
    habit_posteriors,
    log_likelihood,
    posteriors,
)
from distpc.choice.parameters import Specification
from distpc.choice.quadrature import quadrature
from distpc.choice.routines import DRAWS, Ends, Routines, draw_trips, drawn_shard
from distpc.choice.shard import Shard
from distpc.config import DEFAULT_MODEL, Panel, Simulation
from distpc.core.arrays import owners, starts_of
from distpc.read.config_file import load_config
from distpc.simulation.habits import tied_noise
from tests.helpers import codes, errors_off, estimate, simulated

MODEL = Specification(["a", "b"], ["x"], ["a"], ["b"], 2, Panel(), nodes=5)
VALUES = np.array([-0.5, 0.3, -1.0, 0.8, 0.4])
PATHS = 3


def random_riders(rng, trips_by_card):
    """Cards that travel among three stations."""
    card = owners(starts_of(trips_by_card))
    trips, cards = len(card), len(trips_by_card)
    origin = rng.integers(0, 3, trips)
    shard = Shard.build(
        rng.integers(0, 2**63, cards, np.uint64),
        rng.normal(size=(cards, 1)),
        card,
        np.arange(trips),
        rng.random(PATHS * trips) ** 3,
        PATHS * np.arange(trips + 1),
        rng.normal(size=(PATHS * trips, 2)),
        np.tile([1.0, 0, 0], trips),
    )
    return shard, Ends(origin, (origin + rng.integers(1, 3, trips)) % 3, np.zeros(trips, int))


def test_each_draw_has_one_trip_of_each_routine_whatever_the_other_cards():
    shard, ends = random_riders(np.random.default_rng(0), [1, 30, 4, 9])
    card = owners(shard.card_starts)
    routine = pd.factorize(3 * card + ends.origin + ends.destination - 1)[0]
    drawn, trips = drawn_shard(shard, ends)
    assert drawn.cards == shard.cards
    for number, (start, end) in enumerate(itertools.pairwise(drawn.card_starts)):
        assert sorted(routine[trips[start:end]]) == sorted(set(routine[card == number // DRAWS]))
    alone = drawn_shard(shard.take(np.array([1])), ends.take(card == 1))[1]
    assert (alone + 1).tolist() == trips[card[trips] == 1].tolist()


@pytest.mark.parametrize("size", [3, 16, 19])
def test_every_trip_of_a_routine_is_as_likely_to_be_drawn(size):
    cards = 4000
    card, way = np.repeat(np.arange(cards), size), np.tile(np.arange(size) % 2, cards)
    drawn, _ = draw_trips(np.arange(cards, dtype=np.uint64), card, Ends(way, 1 - way, 0 * way))
    assert stats.chisquare(np.bincount(drawn[1] % size)).pvalue > 1e-3
    assert (way[drawn].min(axis=0) < way[drawn].max(axis=0)).all()


def test_scores_are_summed_by_real_card():
    shard, ends = random_riders(np.random.default_rng(1), [7, 2, 12])
    drawn = drawn_shard(shard, ends)[0]
    apart = replace(drawn, draws=1)
    by_card = (
        np.array(
            [log_likelihood(apart.take(np.array([n])), MODEL, VALUES) for n in range(3 * DRAWS)]
        )
        .reshape(3, DRAWS, -1)
        .mean(axis=1)
    )
    likelihood = LocalLikelihood([drawn.for_sums()])
    np.testing.assert_allclose(likelihood.evaluate(MODEL, VALUES[None])[0], by_card.sum(axis=0))
    scores = by_card[:, 1:]
    np.testing.assert_allclose(likelihood.score_products(MODEL, VALUES), scores.T @ scores)


def test_the_likelihood_with_habit_equals_enumeration():
    shard, ends = random_riders(np.random.default_rng(2), [5])
    share, (beta, sigma, theta) = 0.7, MODEL.spread(VALUES)
    nodes, prior = quadrature(MODEL.panel, 5, sigma), special.softmax(theta @ shard.x[0])
    routine = pd.factorize(3 * ends.origin + ends.destination)[0]
    w, every = shard.w.reshape(5, PATHS).astype(float), np.arange(5)
    total, by_path = 0, np.zeros((5, PATHS))
    for k, q in itertools.product(range(2), range(5)):
        utility = shard.z @ beta[k] + nodes.alpha[k, q] * shard.loading.astype(float)
        logit = special.softmax(utility.reshape(5, PATHS), axis=1)
        for taken in map(np.array, itertools.product(range(PATHS), repeat=5)):
            chance = (1 - share) * logit[every, taken, None] + share * np.eye(PATHS)[taken]
            joint = prior[k] * nodes.weight[k, q] * w[every, taken].prod()
            for own in (routine == number for number in set(routine)):
                joint *= logit[own].mean(axis=0) @ chance[own].prod(axis=0)
            total += joint
            by_path[every, taken] += joint
    terms = shard, Routines.of(shard, ends), MODEL, VALUES, share
    assert terms[1].repeated
    assert habit_log_likelihood(*terms) == pytest.approx(np.log(total))
    np.testing.assert_allclose(habit_posteriors(*terms), by_path.ravel() / total, rtol=1e-5)


def test_no_habit_is_the_papers_model_even_on_a_very_long_card():
    shard, ends = random_riders(np.random.default_rng(3), [3000, 1, 6])
    terms = shard, Routines.of(shard, ends), MODEL, VALUES, 0
    assert habit_log_likelihood(*terms) == pytest.approx(log_likelihood(shard, MODEL, VALUES)[0])
    np.testing.assert_allclose(
        habit_posteriors(*terms), posteriors(shard, MODEL, VALUES)[1], atol=1e-6
    )


@pytest.mark.parametrize("form", ["keep", "by_card", "drift", "taste"])
def test_simulated_habit_ties_trips_together_and_leaves_each_a_logit(form):
    rng, cards, days = np.random.default_rng(4), 5000, 10
    card, day = np.divmod(np.arange(cards * days), days)
    noise = tied_noise(
        rng.gumbel(size=len(card)),
        np.arange(len(card)),
        card,
        day,
        np.ones(len(card), np.uint64),
        Simulation(habit=0.8, habit_form=form),
        rng,
        rng,
    ).reshape(cards, days)
    assert stats.kstest(noise[:, -1], "gumbel_r").pvalue > 1e-3
    next_day, last_day = np.corrcoef(noise.T)[0, [1, -1]]
    assert next_day > 0.5
    assert (last_day < 0.6 * next_day) == (form in ("drift", "taste"))


@pytest.fixture(scope="module")
def habitual(tmp_path_factory):
    """Commuters whose walks and crowding are given."""
    commuters = {"cards": 8000, "days": 5, "commuters": 0.5, "trips_per_card": 4, "habit": 0.8}
    model = {"shared": ["in_vehicle", "out_of_vehicle", "transfers"], "panel": {}}
    return simulated(tmp_path_factory.mktemp("habit"), {"model": model}, **commuters)


def test_habit_is_found_and_the_coefficients_hold(habitual):
    results = estimate(habitual, "estimation.holdout=0.2")
    assert results.summary["habit"]["found"]
    assert results.summary["habit"]["share"] == pytest.approx(0.8, abs=0.05)
    assert errors_off(results, habitual).max() < 3
    table = results.estimates
    np.testing.assert_allclose(table["std_error"], table["robust_std_error"])
    np.testing.assert_allclose(np.diag(results.covariance), table["std_error"] ** 2)
    assert "one trip of each" in " ".join(str(results).split())
    held_out = results.summary["validation"]["mean_log_density"]
    assert held_out == pytest.approx(results.summary["mean_log_density"], abs=0.05)

    papers = estimate(habitual, "model.habit=false")
    assert papers.summary["habit"]["found"] is False
    assert errors_off(papers, habitual)["sigma"] > 10


def test_habit_does_not_apply_when_every_parameter_is_fixed(habitual):
    truth = json.loads((habitual.parent / "truth.json").read_text())["parameters"]
    results = estimate(habitual, f"model.fixed={json.dumps(truth)}", "model.habit=true")
    assert not results.summary["habit"]["found"]
    assert results.ranges.isna().all(axis=None)


def test_riders_without_habit_keep_every_trip_even_under_a_poor_model(town, town_run):
    forced = estimate(town, "estimation.starts=3", "model.habit=false")
    assert not town_run.summary["habit"]["found"]
    pd.testing.assert_frame_equal(town_run.estimates, forced.estimates, check_exact=True)
    poor = estimate(town, "model=", "model.shared=[log_path_size]")
    assert not poor.summary["habit"]["found"]


@pytest.mark.parametrize("habit", [0, 0.8])
def test_habit_is_told_from_sigma_where_pairs_have_two_paths(tmp_path, habit):
    commuters = {"cards": 3000, "days": 5, "commuters": 0.5, "trips_per_card": 2, "habit": habit}
    model = {"shared": ["in_vehicle", "transfers"], "panel": {}}
    results = estimate(simulated(tmp_path, {"model": model}, size=2, **commuters))
    assert results.summary["habit"]["found"] == bool(habit)


def test_a_false_alarm_on_the_sample_is_withdrawn(town, town_run, monkeypatch):
    monkeypatch.setattr("distpc.estimation.habit.find_habit", lambda *_: Habit(True, 0.3))
    results = estimate(town, "estimation.starts=3")
    assert not results.summary["habit"]["found"]
    pd.testing.assert_frame_equal(results.estimates, town_run.estimates, check_exact=True)


def test_cards_of_one_routine_are_said_to_show_little_of_sigma(tmp_path):
    commuters = {"cards": 1500, "days": 3, "commuters": 1, "trips_per_card": 1, "habit": 0.8}
    config = simulated(tmp_path, {"model": {"shared": ["in_vehicle"], "panel": {}}}, **commuters)
    assert "few_routines" in codes(estimate(config))
    default = estimate(config, "model=")
    assert default.summary["habit"]["found"]
    assert (default.summary["classes"], default.summary["model"]["panel"]) == (1, None)


def test_setting_only_habit_keeps_the_default_model():
    for text, habit in (("false", False), ("TRUE", True), ("auto", None)):
        config = load_config({}, [f"model.habit={text}"])
        assert (config.habit, config.choice_model) == (habit, DEFAULT_MODEL)
