"""Effects of lines, interchanges and passages: in the kernel, the fit, forecasts and advice."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.choice.likelihood import LocalLikelihood
from distpc.choice.observations import SHARD
from distpc.choice.reference import card_log_likelihoods
from distpc.core.arrays import starts_of
from distpc.data.workspace import Workspace
from distpc.estimation.model_selection import fit_choices
from distpc.jobs.estimator import prepare, read_and_calibrate
from distpc.network.effects import KEYS, Incidence
from distpc.read.config_file import load_config
from tests.helpers import codes, estimate, on_this_process, shuttle, simulated, supply_of
from tests.test_forecast import misplaced, slowed, table
from tests.test_likelihood import differences, random_shard, specification
from validation.advice import beside_the_truth, score, world_of
from validation.scores import interchange_correlation, parameter_table
from validation.scores import score as score_run

MODEL = {"model": {"shared": ["in_vehicle", "out_of_vehicle", "transfers"]}}
CITY = {"cards": 12_000, "trips_per_card": 4, "crowding": "none", "format": "parquet"}
TASTES = {"line": 0.7, "interchange": 0.7, "passage": 0.4}


@pytest.fixture(scope="module")
def fussy(tmp_path_factory):
    """A city whose riders have tastes, and its run."""
    folder = tmp_path_factory.mktemp("fussy")
    config = simulated(folder / "city", MODEL, **CITY, tastes=TASTES)
    return config, estimate(config, out=folder / "run")


@pytest.mark.parametrize("loading", ["binary", "few"])
@pytest.mark.parametrize("draws", [1, 4])
def test_the_kernels_give_the_formulas_sums_by_effect(loading, draws):
    rng, model = np.random.default_rng(0), specification()
    shard = random_shard(rng, rng.integers(0, 7, 20), loading)
    shard = replace(shard, pattern=rng.integers(0, 9, len(shard.z), np.int32), draws=draws)
    effect = np.concatenate([rng.permutation(6)[:2] for _ in range(9)]).astype(np.int32)
    rows = starts_of([2] * 9).astype(np.int32), effect, rng.random(18)
    incidence = Incidence(np.zeros((6, len(KEYS)), int), np.arange(9), *rows)
    point, size = rng.normal(size=len(model.names) + 6), len(model.names)

    def by_card(point):
        own = replace(model, offsets=incidence.offsets(point[size:]))
        return card_log_likelihoods(shard, own, point[:size])

    likelihood, scores = LocalLikelihood([shard], incidence), differences(by_card, point).T
    expected = np.append(by_card(point).sum(), scores.sum(axis=0)) / draws
    np.testing.assert_allclose(likelihood.evaluate(model, point[None])[0], expected, atol=1e-6)
    information, means = scores.T @ scores / draws, scores.reshape(-1, draws, len(point)).mean(1)
    np.testing.assert_allclose(likelihood.information(model, point), information, atol=1e-5)
    np.testing.assert_allclose(likelihood.score_products(model, point), means.T @ means, atol=1e-5)


def test_a_path_has_the_effects_of_its_lines_and_changes():
    lines = {"Red": "ABC", "Pink": "ABC", "Blue": "CDE"}
    trains = pd.concat(shuttle(line, stops) for line, stops in lines.items())
    network = supply_of({"data": {"trains": trains}}).network
    pair = network.pair_of(*(np.array(network.stations.code(end)) for end in "AE"))
    weights = network.incidence.matrix[[network.incidence.pattern[network.pair_starts[pair]]]]
    found = network.effect_names().assign(weight=weights.toarray()[0]).query("weight > 0")
    assert sorted(found.itertuples(index=False, name=None)) == [
        ("interchange", "", "C", "", "", 1),
        ("line", "Blue", "", "", "", 1),
        ("line", "Pink", "", "", "", 0.5),
        ("line", "Red", "", "", "", 0.5),
        ("passage", "Blue", "C", "Pink", "D", 1),
    ]


def test_tastes_are_found_and_do_not_bend_the_coefficients(fussy):
    config, results = fussy
    found = parameter_table(score_run(results, config.parent))
    assert results.converged
    assert found["covered"].all()
    assert abs(found.loc["in_vehicle", "error"]) < 0.1
    assert interchange_correlation(results, config.parent) > 0.7
    assert results.summary["effects"]["sd"]["passage"] == pytest.approx(0.4, rel=0.4)
    both = results.effects.merge(table(config.parent, "true_effects"), on=KEYS, validate="1:1")
    assert both["utility"].between(both["lower_95"], both["upper_95"]).mean() > 0.85
    plain = parameter_table(score_run(estimate(config, "model.effects=false"), config.parent))
    assert plain["error"].abs().max() > 0.2, "these tastes must matter"


def test_the_coefficients_covariance_is_their_block_of_the_whole_inverse(fussy):
    work = Workspace(load_config(fussy[0], ["cluster.shards=1"]))
    prepared, metro = prepare(work, read_and_calibrate(work))
    found, size = fit_choices(work, prepared, metro).as_reported(), len(MODEL["model"]["shared"])
    shard = work.shards(1).sources[0].load(SHARD)
    likelihood = LocalLikelihood([shard], metro.supply.network.incidence)
    hessian = differences(
        lambda p: likelihood.evaluate(found.model, p[None])[0, 1:], found.fit.point
    )
    whole = np.linalg.inv(np.diag(found.fit.joint.precision) - hessian)
    errors = np.sqrt(np.diag(found.fit.covariance))
    np.testing.assert_allclose(errors, np.sqrt(np.diag(whole)[:size]), rtol=0.01)


def test_none_are_kept_where_there_are_none_unless_they_are_asked_for(town, town_run):
    assert town_run.summary["effects"] == {"found": False}
    assert town_run.effects.empty
    assert "effects: false" in (town_run.location / "config.fitted.yaml").read().decode()
    forced = estimate(town, "estimation.starts=3", "model.effects=true")
    assert forced.converged
    assert 0 < forced.effects["estimate"].abs().max() < 0.3
    test = distpc.compare(town_run, forced).summary["likelihood_ratio"]
    assert (test["df"], test["p_value"] > 0.01) == (3, True)


def test_an_interchange_costs_the_transfer_its_own_effect_and_its_passages(fussy):
    results = fussy[1]
    costs, beta = results.summary["effects"]["interchanges"], results.estimates["estimate"]
    assert [own["minutes"] for own in costs] == sorted((c["minutes"] for c in costs), reverse=True)
    for own in costs:
        there = results.effects[results.effects["station"] == own["station"]]
        utility = beta["transfers"] + there["estimate"] @ there["trips"] / own["trips"]
        assert own["minutes"] == pytest.approx(utility / beta["in_vehicle"])
        assert own["lower_95"] < own["minutes"] < own["upper_95"]
    changes = results.transfers.groupby("station")["trips_used"].sum()
    assert {c["station"]: c["trips"] for c in costs} == pytest.approx(changes.to_dict())
    assert costs[0]["station"] in str(results)


@pytest.mark.long
def test_workers_and_shards_do_not_matter_and_a_refit_agrees(fussy):
    config, results = fussy
    spread = distpc.run(config, overrides=["cluster={workers: 2, shards: 3}"])
    for other in (spread, estimate(f"{results.folder}/config.fitted.yaml")):
        for name in ("estimates", "effects"):
            pd.testing.assert_frame_equal(
                getattr(other, name), getattr(results, name), rtol=1e-3, atol=1e-3
            )


def predict(results, scenario):
    with on_this_process():
        return distpc.predict(results, scenario)


@pytest.mark.long
def test_a_forecast_follows_riders_who_keep_their_tastes(fussy, tmp_path):
    (config, results), city = fussy, fussy[0].parent
    data = {"trains": slowed(pd.read_parquet(city / "trains.parquet"), "Blue", 1.5)}
    data["walks"] = city / "walks.csv"
    options = CITY | {"cards": 60_000, "seed": 1, "tastes": TASTES}
    afresh = simulated(tmp_path, MODEL | {"data": data}, **options).parent
    change, truth = [{"line": "Blue", "run_time": 1.5}], table(afresh, "true_path_shares")
    off = misplaced(predict(results, change).path_shares, truth)
    plain = estimate(config, "model.effects=false")
    assert off < 0.5 * misplaced(predict(plain, change).path_shares, truth)
    unchanged = predict(results, [])
    assert unchanged.summary["trips_on_other_paths"] == 0
    assert unchanged.surplus.loc["all", ["lower_95", "upper_95"]].abs().max() < 1e-3


@pytest.mark.long
def test_a_forecasts_intervals_match_draws_from_the_covariance(fussy, monkeypatch):
    results, change = fussy[1], [{"line": "Blue", "run_time": 1.5}]
    forecast, size = predict(results, change), len(results.estimates)
    point = np.append(results.estimates["estimate"], results.effects["estimate"])
    draws = np.random.default_rng(0).multivariate_normal(point, results.total_covariance, 200)
    # As points, the draws give 1.96 times the root of their squared distances from the estimate.
    points = np.vstack([point, point + 1e-3 * (draws - point) / len(draws) ** 0.5])
    nothing_left = np.zeros((len(point) - size,) * 2)
    monkeypatch.setattr("distpc.jobs.fitted_run.points_around", lambda *_: (points, nothing_left))
    drawn = predict(results, change)

    def widths(found):
        shares, links = found.path_shares, found.link_loads
        return [
            found.surplus.loc["all", "upper_95"] - found.surplus.loc["all", "total"],
            (shares["share_upper_95"] - shares["share_lower_95"]).mean(),
            (links["upper_95"] - links["trips"]).mean(),
            (found.transfers["upper_95"] - found.transfers["trips"]).mean(),
        ]

    assert widths(forecast) == pytest.approx(widths(drawn), rel=0.15)


def test_a_new_line_takes_no_effect_and_widens_the_interval(fussy):
    config, results = fussy
    trains = pd.read_parquet(config.parent / "trains.parquet")
    new = shuttle("New", ["Red 1", "Blue-Birch", "Green 8"], last=22 * 3600)
    for name in ("arrival", "departure"):
        new[name] = pd.Timestamp("2025-03-03") + pd.to_timedelta(new[name])

    def doubt(scenario):
        total, upper = predict(results, scenario).surplus.loc["all", ["total", "upper_95"]]
        return (upper - total) / abs(total)

    built = doubt({"data": {"trains": pd.concat([trains, new])}})
    assert built > 2 * doubt([{"line": "Blue", "run_time": 0.8}])


@pytest.mark.long
def test_advice_knows_the_tastes(tmp_path):
    city = CITY | {"tastes": TASTES}
    config = simulated(tmp_path, **city | {"crowding": "steady"})
    results = estimate(config, "estimation.starts=2")
    sizes = results.path_shares.groupby(["origin", "destination"], as_index=False).size()
    pairs, world = sizes[sizes["size"] > 1][::150], world_of(city | {"crowding": "steady"})
    assert score(beside_the_truth(results, world, pairs))["mean error"] < 0.025
    assert codes(results) == set()
