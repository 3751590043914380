"""Simulating on one's own trains, and riders like a finished run's."""

import gc

import pandas as pd
import pytest

import distpc
from distpc.read.config_file import load_config
from tests.helpers import ROOT, command, estimate, shuttle, simulated

PAIR = ["origin", "destination"]


def by_pair_and_hour(trips):
    ends = [trips[end].astype(str) for end in PAIR]
    return trips.groupby([*ends, pd.to_datetime(trips["tap_in"]).dt.hour]).size()


@pytest.mark.long
def test_riders_like_a_runs_have_its_demand_its_tastes_and_none_of_its_cards(tmp_path):
    riders = {"cards": 4000, "days": 3, "commuters": 0.5, "habit": 0.8, "tastes": 0.7}
    config = simulated(tmp_path, **riders, crowding="steady")
    trips = pd.read_csv(tmp_path / "trips.csv", dtype=str)
    people = pd.read_csv(tmp_path / "passengers.csv", dtype={"card": str})
    tables = {"trips": trips.assign(card="c" + trips["card"])}
    tables["passengers"] = people.assign(card="c" + people["card"])
    results = estimate(load_config(config, sections=tables))
    made, summary, truth = distpc.simulate(results), results.summary, results.estimates["estimate"]
    effects = results.effects["estimate"].tolist()
    del results  # and with it the run's folder
    gc.collect()
    pd.testing.assert_series_equal(by_pair_and_hour(made.trips), by_pair_and_hour(trips))
    assert made.trips["card"].nunique() == summary["passengers"]
    assert not made.trips["card"].str.startswith("c").any()
    assert made.truth.to_dict() == pytest.approx(truth.to_dict())
    assert made.effects["utility"].tolist() == pytest.approx(effects)
    again = estimate(made.config)
    assert made.truth.between(again.estimates["lower_95"], again.estimates["upper_95"]).sum() >= 9
    assert again.summary["habit"]["share"] == pytest.approx(summary["habit"]["share"], abs=0.07)
    assert again.summary["habit"]["routines"] == pytest.approx(
        summary["habit"]["routines"], rel=0.02
    )


def test_the_simulation_section_changes_what_a_run_gives(town_run):
    asked = {"cards": 3000, "parameters": {"sigma": 0.0}}
    made = distpc.simulate(town_run, simulation=asked)
    assert len(made.trips) == pytest.approx(2 * town_run.summary["trips"]["used"], abs=2)
    assert made.truth["sigma"] == 0
    assert made.truth["in_vehicle"] == town_run.estimates.loc["in_vehicle", "estimate"]


def test_a_run_of_the_default_model_and_of_text_features(tmp_path):
    config = simulated(tmp_path, size=2, cards=1500, crowding="steady")
    people = pd.read_csv(tmp_path / "passengers.csv", dtype={"card": str})
    people["type"] = pd.cut(people["x1"], 2, labels=["adult", "student"])
    people.to_csv(tmp_path / "passengers.csv", index=False)
    for setting in ("model=", "model.membership=[constant, type, stations_70, x1 * x2]"):
        results = estimate(config, setting, "estimation.starts=2")
        again = estimate(distpc.simulate(results).config)
        assert list(again.estimates.index) == list(results.estimates.index)


@pytest.mark.parametrize("saved", sorted((ROOT / "tests/formats").iterdir()), ids=lambda f: f.name)
def test_the_command_takes_a_stored_runs_folder(saved, tmp_path):
    used = distpc.Results.load(saved / "run").summary["trips"]["used"]
    assert command("simulate", saved / "run", "--out", tmp_path).returncode == 0
    assert len(pd.read_csv(tmp_path / "trips.csv")) == pytest.approx(used, rel=0.01)
    assert command("check", tmp_path / "config.yaml").returncode == 0


def test_a_run_on_choices_has_no_riders_to_simulate():
    rows = {"card": [1, 1, 2, 2], "trip": 1, "alternative": [1, 2] * 2, "weight": [1, 0, 0, 1]}
    data = {"choices": pd.DataFrame(rows | {"time": [1, 2, 1, 3]})}
    with pytest.raises(distpc.FolderError, match="no network to simulate riders on"):
        distpc.simulate(estimate({"data": data, "model": {"shared": ["time"]}}))


def test_trips_are_made_while_trains_run_and_any_that_are_lost_are_counted():
    mornings = pd.concat([shuttle("Red", "ABC"), shuttle("Blue", "CDE", last=8 * 3600)])
    made = distpc.simulate(trains=mornings, simulation={"cards": 1000, "trips_per_card": 3})
    lost = 3000 - len(made.trips)
    assert 0 < lost < 300, "only those who miss the last train as they walk to it"
    assert f"Another {lost} were left out, as no train got them" in str(made)
