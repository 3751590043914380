"""The compiled likelihood against the plain formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distpc.choice.likelihood import card_scores, log_likelihood, posteriors
from distpc.choice.parameters import Specification
from distpc.choice.reference import card_log_likelihoods
from distpc.choice.shard import Shard
from distpc.config import Panel
from distpc.core.arrays import group_sums, members, starts_of

PANELS = [
    None,
    Panel(),
    Panel(by_class=True),
    Panel(rule="hermite"),
    Panel(rule="midpoint", lower=-4, upper=4, step=0.5),
    Panel(rule="midpoint", by_class=True),
]


def random_shard(rng, trips_by_card, loading="binary", situations=12):
    starts = starts_of(rng.integers(2, 6, situations))
    situation = rng.integers(0, situations, sum(trips_by_card))
    w = rng.lognormal(-6, 3, len(members(starts, situation)[0]))
    w[1::4] = 0
    loadings = {"binary": rng.integers(0, 2, starts[-1]), "few": rng.integers(0, 4, starts[-1])}
    cards = len(trips_by_card)
    return Shard.build(
        rng.permutation(cards).astype(np.uint64),
        rng.normal(size=(cards, 2)),
        np.repeat(np.arange(cards), trips_by_card),
        situation,
        w,
        starts,
        rng.normal(size=(starts[-1], 3)),
        loadings.get(loading, rng.normal(size=starts[-1])).astype(float),
    )


def specification(classes=2, panel=PANELS[1], nodes=16):
    return Specification(["a", "b", "c"], ["x", "y"], ["b"], ["a", "c"], classes, panel, nodes)


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    trips = draw(st.lists(st.integers(0, 9), min_size=1, max_size=8))
    loading = draw(st.sampled_from(["binary", "few", "many"]))
    model = specification(
        draw(st.integers(1, 4)), draw(st.sampled_from(PANELS)), draw(st.sampled_from([16, 21, 40]))
    )
    values = rng.normal(size=len(model.names))
    values[["sigma" in name for name in model.names]] = rng.uniform(0.5, 1.5)
    return random_shard(rng, trips, loading, 2000 if loading == "many" else 12), model, values


def differences(function, values, step=1e-5):
    return np.array(
        [function(values + s) - function(values - s) for s in step * np.eye(len(values))]
    ) / (2 * step)


@settings(max_examples=60)
@given(problems())
def test_value_gradient_and_scores_match_the_formulas(problem):
    shard, model, values = problem
    sums = log_likelihood(shard, model, values)
    assert sums[0] == pytest.approx(card_log_likelihoods(shard, model, values).sum(), abs=1e-9)
    scores = differences(lambda v: card_log_likelihoods(shard, model, v), values).T
    np.testing.assert_allclose(sums[1:], scores.sum(axis=0), atol=1e-6)
    np.testing.assert_allclose(card_scores(shard, model, values), scores, atol=1e-6)


@settings(max_examples=30)
@given(problems())
def test_posteriors_are_the_derivatives_by_log_w(problem):
    shard, model, values = problem
    classes, paths = posteriors(shard, model, values)
    np.testing.assert_allclose(classes.sum(axis=1), 1)
    np.testing.assert_allclose(group_sums(paths, shard.w_starts), 1)
    step = np.random.default_rng(0).normal(size=len(paths))

    def moved_by(size):
        moved = Shard(
            **{f: getattr(shard, f) for f in shard.__dataclass_fields__}
            | {"w": shard.w * np.exp(size * step)}
        )
        return card_log_likelihoods(moved, model, values).sum()

    assert paths @ step == pytest.approx(differences(moved_by, np.zeros(1))[0], abs=1e-6)


@pytest.mark.parametrize("loading", ["binary", "few"])
@pytest.mark.parametrize("sigma", [0.0, 2.7])
def test_a_card_with_thousands_of_trips_is_exact(loading, sigma):
    rng, model = np.random.default_rng(1), specification()
    shard = random_shard(rng, [1, 3000, 1, 150], loading)
    values = model.assign(rng.normal(size=len(model.names)), {"sigma": sigma})
    sums, expected = (
        log_likelihood(shard, model, values),
        card_log_likelihoods(shard, model, values),
    )
    assert expected.min() < -800, "a plain product would underflow"
    assert sums[0] == pytest.approx(expected.sum(), rel=1e-12)
    gradients = differences(lambda v: log_likelihood(shard, model, v)[0], values)
    np.testing.assert_allclose(sums[1:], gradients, rtol=1e-5, atol=1e-4)


def test_a_habit_that_reverses_within_a_card_is_exact():
    """Nodes that the first half of the trips all but rules out must come back in the second."""
    w = np.repeat([[1.0, 0.0], [0.0, 1.0]], 600, axis=0).ravel()
    zeros = np.zeros(1200, int)
    shard = Shard.build(
        np.zeros(1), np.zeros((1, 2)), zeros, zeros, w, np.array([0, 2]), np.eye(2, 3), np.eye(2)[0]
    )
    model = specification()
    values = model.assign(np.full(len(model.names), 0.1), {"sigma": 3})
    expected = card_log_likelihoods(shard, model, values)[0]
    assert log_likelihood(shard, model, values)[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("loading", ["binary", "few", "many"])
def test_wild_parameters_give_finite_sums(loading):
    rng, model = np.random.default_rng(2), specification(3)
    shard = random_shard(rng, [40, 1, 7, 300], loading, 2000)
    for size in (10, 100, 1e4):
        assert np.isfinite(
            log_likelihood(shard, model, size * rng.normal(size=len(model.names)))
        ).all()


def test_shards_add_up_however_cards_are_split():
    rng, model = np.random.default_rng(3), specification()
    shard, values = random_shard(rng, rng.integers(0, 30, 90)), rng.normal(size=len(model.names))
    parts = [shard.take(cards) for cards in np.split(rng.permutation(90), [0, 1, 40])]
    whole = log_likelihood(shard, model, values)
    np.testing.assert_allclose(sum(log_likelihood(p, model, values) for p in parts), whole)
    np.testing.assert_allclose(log_likelihood(Shard.join(parts), model, values), whole)


def test_canonical_order_sorts_classes_and_keeps_the_likelihood():
    rng, model = np.random.default_rng(4), specification(3, Panel(by_class=True))
    shard = random_shard(rng, [5] * 10)
    named = {"a[1]": -2, "a[2]": 1, "a[3]": 0, "sigma[2]": -1}
    values = model.assign(rng.normal(size=len(model.names)), named)
    beta, sigma, _ = model.spread(model.canonical(values))
    assert beta[:, 0].tolist() == [1, 0, -2]
    assert sigma[0] == 1
    before, after = (log_likelihood(shard, model, v)[0] for v in (values, model.canonical(values)))
    assert after == pytest.approx(before)


@pytest.mark.parametrize("loading", ["binary", "few"])
def test_ignored_trips_leave_the_gradient_of_the_others(loading):
    rng, model = np.random.default_rng(5), specification()
    shard = random_shard(rng, rng.integers(0, 9, 21), loading)
    values, ignored = rng.normal(size=len(model.names)), rng.random(shard.trips) < 0.3
    kept = starts_of(group_sums(~ignored, shard.card_starts))
    others = shard.regrouped(np.arange(shard.cards), np.flatnonzero(~ignored), kept)
    np.testing.assert_allclose(
        log_likelihood(next(shard.ignoring_each(~ignored, 1)), model, values),
        log_likelihood(others.for_sums(), model, values),
    )


def test_utilities_far_from_the_first_paths_are_exact():
    rng, model = np.random.default_rng(6), specification()
    shard = random_shard(rng, rng.integers(1, 9, 21))
    values = model.assign(rng.normal(size=len(model.names)), {"b": 18})
    assert 40 < 18 * np.abs(shard.z[:, 1]).max() < 90
    expected = card_log_likelihoods(shard, model, values).sum()
    assert log_likelihood(shard, model, values)[0] == pytest.approx(expected, rel=1e-12)


def test_a_workers_memory_is_foreseen():
    rng = np.random.default_rng(7)
    shard = random_shard(rng, rng.poisson(10, 5000))
    held = sum(np.asarray(field).nbytes for field in shard.for_sums())
    assert shard.nbytes == pytest.approx(held, rel=0.1)
