"""Estimation on `choices` tables with known answers, and on models that the data cannot support."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import distpc
from distpc.core.clock import DAY, Clock
from distpc.data.features import card_features
from distpc.data.trips import UNDATED_DAY, Trips
from tests.helpers import codes, estimate, simulated

TWO = {"classes": 2, "shared": ["cost"], "by_class": ["time"], "membership": ["constant", "age"]}
TRUTH = {
    "cost": -1,
    "time[1]": -0.1,
    "time[2]": -0.6,
    "membership.constant[1]": -4,
    "membership.age[1]": 0.1,
}


def choices(cards=500, trips=8, classes=2, sigma=0.0, loading="habit", seed=0):
    rng, shape = np.random.default_rng(seed), (cards, trips, 3)
    age = rng.uniform(20, 60, cards)
    first = rng.random(cards) < special.expit(0.1 * age - 4)
    columns = {
        "time": rng.normal(30, 4, shape),
        "cost": rng.normal(3, 1, shape),
        "habit": np.broadcast_to([1, 0, 0], shape),
    }
    utility = (
        np.where(first & (classes > 1), -0.1, -0.6)[:, None, None] * columns["time"]
        - columns["cost"]
    )
    utility += sigma * rng.normal(size=(cards, 1, 1)) * columns[loading] + rng.gumbel(size=shape)
    card, trip, alternative = np.indices(shape).reshape(3, -1)
    return pd.DataFrame(
        {"card": card, "trip": trip, "alternative": alternative, "age": age[card]}
        | {"weight": (utility == utility.max(axis=2, keepdims=True)).ravel().astype(int)}
        | {name: values.ravel() for name, values in columns.items()}
    )


def fit(table, model, data=None, **estimation):
    data = {"choices": table, **(data or {})}
    return estimate({"data": data, "model": model, "estimation": {"starts": 6} | estimation})


def assert_near(results, truth):
    found = results.estimates.loc[list(truth)]
    assert results.converged
    assert ((found["estimate"] - pd.Series(truth)).abs() < 3.5 * found["std_error"]).all(), found


@pytest.fixture(scope="module")
def two_classes():
    return fit(choices(), TWO)


def test_classes_are_recovered_in_the_documented_order(two_classes):
    assert_near(two_classes, TRUTH)
    swapped = {
        "time[1]": -0.6,
        "time[2]": -0.1,
        "membership.constant[1]": 4,
        "membership.age[1]": -0.1,
    }
    again = fit(choices(), TWO | {"start": swapped}, starts=1)
    pd.testing.assert_frame_equal(again.covariance, two_classes.covariance, rtol=1e-3, atol=1e-8)


def test_fixed_class_parameters_keep_their_class():
    results = fit(choices(), TWO | {"fixed": {"time[1]": -0.6}})
    assert results.estimates.loc["time[1]", "estimate"] == -0.6
    assert np.isnan(results.estimates.loc["time[1]", "std_error"])
    assert_near(results, {"time[2]": -0.1, "membership.age[1]": -0.1})


def test_units_change_nothing_but_the_units(two_classes):
    table = choices()
    results = fit(
        table.assign(time=table["time"] * 60, cost=table["cost"] * 1e4, age=table["age"] * 365), TWO
    )
    assert results.log_likelihood == pytest.approx(two_classes.log_likelihood, abs=1e-3)
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(
            results.estimates[column] * [1e4, 60, 60, 1, 365],
            two_classes.estimates[column],
            rtol=1e-4,
        )


def test_stationary_points_are_not_taken_for_optima(two_classes):
    equal = dict.fromkeys(TRUTH, 0) | {"time[1]": -0.3, "time[2]": -0.3}
    results = fit(choices(), TWO | {"start": equal}, starts=1)
    assert results.log_likelihood == pytest.approx(two_classes.log_likelihood, abs=1e-4)
    model = {"shared": ["time", "cost"], "panel": {"loading": "habit"}, "start": {"sigma": 0}}
    assert_near(fit(choices(classes=1, sigma=1.5), model), {"sigma": 1.5})


def test_unidentified_parameters_are_named_and_the_rest_stands():
    table = choices(classes=1)
    plain = fit(table, {"shared": ["time", "cost"]})
    results = fit(
        table.assign(seconds=60 * table["time"], flat=7),
        {"shared": ["time", "seconds", "flat", "cost"]},
    )
    assert results.converged
    (warning,) = results.warnings
    assert warning["code"] == "not_identified"
    assert "time, seconds, flat:" in warning["message"]
    assert [p["std_error"] is None for p in results.summary["parameters"].values()] == [
        True,
        True,
        True,
        False,
    ]
    pd.testing.assert_series_equal(
        results.estimates.loc["cost"], plain.estimates.loc["cost"], rtol=1e-4
    )


def test_a_coefficient_that_runs_off_is_held_and_named():
    """Age splits the classes exactly, so the likelihood rises with its coefficient for ever."""
    table = choices(cards=100, classes=1)
    table["time"] *= np.where(table["age"] > 40, 6, 1)
    results = fit(table, TWO)
    assert_near(results, {"time[1]": -0.1, "time[2]": -0.6, "cost": -1})
    (warning,) = results.warnings
    assert warning["code"] == "not_identified"
    assert "membership.age: the fit ran off" in warning["message"]
    age = results.estimates.loc["membership.age[1]"]
    assert 0 < age["estimate"] < 1
    assert np.isnan(age["lower_95"])


def test_spare_classes_are_not_chosen():
    results = fit(choices(classes=1), TWO | {"classes": [1, 2, 3]})
    assert results.summary["classes"] == 1
    assert "chosen" in str(results)


@pytest.mark.parametrize(
    ("fixed", "code"),
    [
        ({"membership.constant[1]": -12, "membership.age[1]": 0}, "empty_class"),
        ({"time[1]": -0.3, "time[2]": -0.3}, "duplicate_classes"),
    ],
)
def test_empty_and_duplicate_classes_are_flagged(fixed, code):
    assert code in codes(fit(choices(classes=1), TWO | {"fixed": fixed}))


@pytest.mark.parametrize(
    "panel",
    [
        {"loading": "cost"},
        {"loading": "habit", "rule": "hermite"},
        {"loading": "habit", "rule": "midpoint", "lower": -5, "upper": 5, "step": 0.5},
    ],
)
def test_panel_effects_are_recovered(panel):
    table = choices(classes=1, sigma=0.9, loading=panel["loading"])
    assert_near(
        fit(table, {"shared": ["time", "cost"], "panel": panel}),
        {"time": -0.6, "cost": -1, "sigma": 0.9},
    )


def test_a_panel_effect_by_class():
    results = fit(choices(900, sigma=1.2), TWO | {"panel": {"loading": "habit", "by_class": True}})
    assert_near(results, TRUTH | {"sigma[1]": 1.2, "sigma[2]": 1.2})


def test_long_panels_get_more_nodes():
    table, model = choices(150, 150, classes=1, sigma=2.7), {"shared": ["time", "cost"]}
    auto, fine = (
        fit(table, model | {"panel": {"loading": "habit", "nodes": n}}) for n in (None, 512)
    )
    assert auto.summary["model"]["panel"]["nodes"] > 16
    gap = (auto.estimates["estimate"] - fine.estimates["estimate"]).abs()
    assert (gap < 0.2 * fine.estimates["std_error"]).all()


def test_robust_errors_see_repeated_choices_that_the_model_ignores():
    table = choices(classes=1, trips=2)
    repeated = pd.concat([table.assign(trip=table["trip"] + 2 * copy) for copy in range(4)])
    once, four = (fit(t, {"shared": ["time", "cost"]}).estimates for t in (table, repeated))
    np.testing.assert_allclose(four["std_error"], once["std_error"] / 2, rtol=1e-4)
    np.testing.assert_allclose(four["robust_std_error"], once["robust_std_error"], rtol=1e-4)


def test_in_vehicle_minutes_by_the_delta_method():
    results = fit(
        choices(3000, classes=1).rename(columns={"time": "in_vehicle"}),
        {"shared": ["in_vehicle", "cost"]},
    )
    draws = np.random.default_rng(0).multivariate_normal(
        results.estimates["estimate"], results.covariance, 100_000
    )
    worth = results.summary["in_vehicle_minutes"]["cost"]
    ratios = draws[:, 1] / draws[:, 0]
    found = [worth[key] for key in ("estimate", "std_error", "lower_95", "upper_95")]
    expected = [ratios.mean(), ratios.std(), *np.quantile(ratios, [0.025, 0.975])]
    assert found == pytest.approx(expected, rel=0.02)


def test_held_out_cards_score_the_model_without_moving_it():
    results = fit(choices(), TWO, holdout=0.3)
    validation, trips = results.summary["validation"], results.summary["trips"]
    assert trips["dropped"] == {"held_out": validation["trips"]}
    assert validation["passengers"] + results.summary["passengers"] == 500
    assert validation["null_mean_log_density"] == pytest.approx(np.log(1 / 3))
    others = choices()[lambda t: ~t["card"].astype(str).isin(results.passengers["card"])]
    scored = fit(others, TWO | {"fixed": results.estimates["estimate"].to_dict()})
    assert validation["mean_log_density"] == pytest.approx(scored.summary["mean_log_density"])
    assert validation["mean_log_density"] > validation["baseline_mean_log_density"]


def test_card_type_becomes_indicators_and_cards_can_be_sampled():
    table = choices()
    table["type"] = pd.cut(
        table["age"], [0, 27, 50, 99], labels=["student", "adult", "senior"]
    ).astype(str)
    results = fit(table, TWO | {"membership": ["constant", "type"]}, {"select": {"cards": 400}})
    values = results.estimates["estimate"]
    assert values["membership.type=student[1]"] < 0 < values["membership.type=senior[1]"]
    assert results.summary["passengers"] == 400 == len(results.passengers)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(age=40), "age is the same for every card"),
        (lambda t: t.assign(age=t["time"]), "several values for one card"),
        (lambda t: t.drop(columns="age"), "'age' is neither a card feature nor a column"),
        (lambda t: t.rename(columns={"cost": "costs"}), "Did you mean 'costs'"),
        (lambda t: t.assign(alternative=1), "given twice"),
        (lambda t: t.assign(weight=-t["weight"]), "is negative"),
    ],
)
def test_faulty_choices_are_refused(change, message):
    with pytest.raises(distpc.DistpcError, match=message):
        fit(change(choices(20)), TWO)


def test_card_features():
    # Monday twice, Tuesday, a trip after midnight that belongs to Tuesday, and Saturday.
    hours = np.array([8, 18, 24 + 10, 48 + 1, 120 + 6, 9])
    card, origin, destination = np.array(
        [[0, 0, 0, 0, 0, 1], [0, 1, 0, 1, 2, 5], [1, 0, 1, 3, 4, 6]]
    )
    trips = Trips(card, card, origin, destination, UNDATED_DAY * DAY + hours * 3600, card, card)
    features = card_features(trips, 2, Clock(), weeks=2)
    np.testing.assert_allclose(features, [[1.5, np.sqrt(2), 2], [0.5, np.nan, 2]])


def test_features_come_from_all_of_a_cards_trips(tmp_path):
    config = simulated(tmp_path, size=2, cards=600, trips_per_card=8, days=5, crowding="none")
    features = "model.membership=[constant, days_per_week, first_departure_sd]"
    runs = [
        estimate(config, features, "estimation.starts=1", *hours)
        for hours in ([], ["data.period.hours=[6:00, 12:00]"])
    ]
    whole, morning = (run.summary["descriptives"]["features"]["days_per_week"] for run in runs)
    assert runs[1].summary["trips"]["dropped"]["outside_period"] > 2000
    assert morning["mean"] == pytest.approx(whole["mean"], rel=0.03)
    assert "feature_filled" in codes(runs[0])


def test_posteriors_of_cards_and_trips(town):
    results = estimate(
        town, "estimation.starts=2", "outputs.trip_posteriors=true", "cluster.shards=3"
    )
    cards = results.passengers.merge(
        pd.read_csv(town.parent / "passengers.csv", dtype={"card": str})
    )
    assert len(cards) == 1500
    assert ((cards["class_1"] > 0.5) == (cards["true_class"] == 1)).mean() > 0.8
    trips = pd.read_parquet(f"{results.folder}/trips.parquet")
    keys = ["origin", "destination", "path"]
    np.testing.assert_allclose(
        trips.groupby(keys)["probability"].sum(), results.path_shares.groupby(keys)["trips"].sum()
    )


def test_a_large_sample_gets_the_same_errors_from_half_the_differences(monkeypatch):
    table = choices()
    central = fit(table, TWO)
    monkeypatch.setattr("distpc.choice.fit.MANY_CARDS", 1)
    one_sided = fit(table, TWO)
    assert not one_sided.estimates["std_error"].equals(central.estimates["std_error"])
    np.testing.assert_allclose(*(r.estimates["std_error"] for r in (one_sided, central)), rtol=1e-4)
    twice = fit(table.assign(fare=2 * table["cost"]), {"shared": ["cost", "fare", "time"]})
    assert "not_identified" in codes(twice)
