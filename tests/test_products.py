"""Terms that are products of attributes and card features."""

import numpy as np
import pandas as pd
import pytest

import distpc
from tests.helpers import on_this_process

PLAIN = ["in_vehicle", "out_of_vehicle", "transfers"]
TRUTH = {"fastest * in_vehicle": -0.03, "in_vehicle * x1": 0.05}
SLOWER = [{"line": "Red", "run_time": 1.4}]
PAIR = ["origin", "destination"]
pytestmark = pytest.mark.usefixtures("no_cluster")


def city(parameters, **sections):
    return distpc.simulate(
        model={"shared": [*PLAIN, *TRUTH]},
        simulation={"size": 2, "cards": 10_000, "crowding": "none", "parameters": parameters},
        **sections,
    )


@pytest.fixture(scope="module")
def world():
    made = city(TRUTH)
    with on_this_process():
        return made, distpc.run(made)


def test_products_are_recovered(world):
    made, results = world
    found = results.estimates
    assert ((found["estimate"] - made.truth).abs() < 3 * found["std_error"]).all()
    assert (found.loc[list(TRUTH), "t_value"].abs() > 4).all()
    assert "only where the other factors are 0" in " ".join(str(results).split())


def test_no_product_is_found_where_there_is_none():
    found = distpc.run(city(dict.fromkeys(TRUTH, 0))).estimates
    assert (found.loc[list(TRUTH), "t_value"].abs() < 3).all()


def test_a_product_equals_the_same_column_made_by_hand(world):
    made, results = world
    table = results.path_attributes
    table = table.assign(both=table["transfers"] * table["in_vehicle"])
    as_term, by_hand = (
        distpc.run(made, path_attributes=table, model={"shared": [*PLAIN, term]})
        for term in ("in_vehicle*transfers", "both")
    )
    np.testing.assert_allclose(*(r.estimates["estimate"] for r in (as_term, by_hand)), rtol=1e-4)


def test_a_value_of_a_text_column_equals_its_indicator(world):
    made, _ = world
    cards = made.passengers.assign(old=made.passengers["x1"] > 1)
    cards["kind"] = np.where(cards["old"], "senior", "adult")
    as_text, as_number = (
        distpc.run(made, passengers=cards, model={"shared": [*PLAIN, f"transfers * {factor}"]})
        for factor in ("kind=senior", "old")
    )
    assert as_text.log_likelihood == pytest.approx(as_number.log_likelihood, abs=1e-6)
    with pytest.raises(distpc.ConfigError, match=r"as in `in_vehicle \* kind=senior`"):
        distpc.run(made, passengers=cards, model={"shared": ["transfers * kind"]})


def test_the_fitted_config_and_more_shards_give_the_same(world):
    made, results = world
    tables = {"trips": made.trips, "passengers": made.passengers}
    again = distpc.run(f"{results.folder}/config.fitted.yaml", cluster={"shards": 3}, **tables)
    assert again.log_likelihood == pytest.approx(results.log_likelihood, abs=1e-3)


def test_a_forecast_is_the_logit_of_each_card_with_its_own_products(world):
    made, results = world
    forecast = distpc.predict(results, {"changes": SLOWER, "crowding": "fixed"})
    busiest = results.path_shares.query("0.3 < share < 0.7").nlargest(1, "trips")[PAIR]
    trips = made.trips.astype(dict.fromkeys(PAIR, str)).merge(busiest).merge(made.passengers)
    trips = trips.assign(start=trips["tap_in"].dt.strftime("%H:00"), trip=range(len(trips)))
    rows, beta = trips.merge(results.path_attributes), results.estimates["estimate"]
    odds = np.exp(sum(beta[term] * rows.eval(term) for term in beta.index))
    by_hand = (odds / odds.groupby(rows["trip"]).transform("sum")).groupby(rows["path"]).sum()
    ours = forecast.path_shares.merge(busiest).set_index("path")["trips_before"]
    np.testing.assert_allclose(ours[by_hand.index], by_hand, rtol=1e-4)


@pytest.mark.long
def test_a_surplus_needs_no_term_for_in_vehicle_alone(world):
    """Were every card's factor the same, the model would be the plain one under another name."""
    made, _ = world
    cards = made.passengers.assign(one=1 + 1e-5 * made.passengers["x1"])
    plain, scaled = (
        distpc.predict(
            distpc.run(made, passengers=cards, model={"shared": [term, "transfers"]}), SLOWER
        ).surplus
        for term in ("in_vehicle", "in_vehicle * one")
    )
    assert plain.loc["all", "total"] < 0
    pd.testing.assert_frame_equal(scaled, plain, rtol=1e-3)


def test_products_in_a_choices_table_and_in_membership():
    rng, rows = np.random.default_rng(0), 2 * 6 * 400
    table = pd.DataFrame({"card": np.arange(rows) // 12, "trip": np.arange(rows) // 2})
    a, b = rng.normal(size=(2, 400))[:, table["card"]]
    table = table.assign(alternative=np.arange(rows) % 2, a=a, b=b, ab=a * b)
    table["time"], table["fare"] = rng.normal(size=(2, rows))
    table["both"] = table["time*fare"] = table["time"] * table["fare"]
    utility = np.where(a * b > 0, -3, -0.3) * table["time"] + rng.gumbel(size=rows)
    table["weight"] = 1 * (utility == utility.groupby(table["trip"]).transform("max"))
    fits = [
        distpc.run(
            choices=table,
            model={"classes": 2, "shared": term, "by_class": "time", "membership": feature},
            estimation={"starts": 2},
        ).log_likelihood
        for term, feature in (("both", "ab"), ("time * fare", "a * b"), ("time*fare", "ab"))
    ]
    assert fits == pytest.approx([fits[0]] * 3, abs=1e-6)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (["x1 * x2"], "has no path attribute among its factors"),
        (["transfers * in_vehcle"], "Did you mean 'in_vehicle'"),
        (["transfers * x1", "x1*transfers"], "is listed twice"),
        (["transfers * x1=3"], "holds numbers"),
        (["transfers *"], "is neither a path attribute"),
    ],
)
def test_a_product_that_cannot_be_made_is_named(world, terms, message):
    with pytest.raises(distpc.ConfigError, match=message):
        distpc.run(world[0], model={"shared": terms})
