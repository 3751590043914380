"""The whole job on riders with habits, paces, passages and queues, with nothing given."""

import shutil

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.read.config_file import load_config
from tests.helpers import estimate, known_miss, simulated
from validation.forecasts import forecast
from validation.scores import parameter_table, score, score_trains
from validation.worlds import NOTHING_GIVEN, ONE_CLASS, REAL

TOWN = {"size": 2, "cards": 5000, "days": 3, "commuters": 0.5, "trips_per_card": 3} | REAL
MODEL = {"model": ONE_CLASS | {"panel": {}}}


@pytest.mark.long
@pytest.mark.parametrize("trains", ["trains", "timetable"])
def test_the_commuters_case(cases, tmp_path, trains):
    case, from_plan = cases / "commuters", trains == "timetable"
    results = estimate(case / "config.yaml", f"data.trains={trains}.parquet")
    found = score(results, case) | score_trains(results, case, from_plan=from_plan)
    parameters = parameter_table(found)
    for pattern, limit in {"in_vehicle": 0.04, "out_of|transfers|denied": 0.15}.items():
        assert parameters["error"].filter(regex=pattern).abs().max() <= limit
    assert parameters["covered"].sum() >= 9
    assert found["misplaced"] <= 0.012
    assert found["walks"] <= 0.11
    assert found["habit"] == pytest.approx(0.8, abs=0.05)
    assert (results.summary["left_behind"]["by"], found["warnings"]) == ("departure", [])
    assert not found["effects"]

    assert results.summary["delays"]["used"] == from_plan
    assert found["delay error, sd"] <= 15
    assert found["loads off %"] <= 9
    assert found["left behind, r"] >= 0.96
    assert abs(found["left behind, total %"]) <= 7
    assert found["calls missing"] == 0
    assert found["imbalance"] < 1e-5
    # Simulated afresh, these riders are left behind 1.7 times as often after this change.
    refused = forecast(results, tmp_path, [{"line": "V1", "headway": 4 / 3}])["left_behind"]
    assert 0.85 <= (refused["after"] / refused["before"] - 1) / 0.7 <= 1.15
    is_sigma_near = abs(parameters.loc["sigma", "error"]) <= 0.2
    if from_plan:
        known_miss(is_sigma_near, "sigma is too high from a timetable")
    assert is_sigma_near


@pytest.fixture(scope="module")
def full_town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("full")
    zoned = MODEL | {"data": {"timezone": "America/New_York"}}
    config = simulated(folder / "city", zoned, **TOWN, crowding="capacity", push_in=3)
    return config, estimate(config, *NOTHING_GIVEN, out=folder / "run")


def test_each_departure_from_the_papers_model_is_learnt(full_town):
    config, results = full_town
    journey, truth = results.summary["journey"], load_config(config).journey
    # In seconds, since the learnt way out also holds the queue at the gates, which no pace scales.
    true_way_out = pd.read_csv(config.parent / "walks.csv").query("kind == 'egress'")["median"]
    seconds = journey["pace_spread"] * journey["egress"]["median"]
    assert seconds == pytest.approx(truth.pace_spread * true_way_out.median(), rel=0.15)
    assert journey["linger_share"] == pytest.approx(0.02, abs=0.005)
    peaks = results.summary["peaks"]["weekdays"]
    assert min(peaks["08:00"], peaks["18:00"]) > 1.15 * peaks["13:00"]
    assert score(results, config.parent)["walks"] < 0.12
    assert results.summary["left_behind"]["by"] == "departure"

    def refusals(table):
        return (table["times"] * table["probability"] * table["trips"]).sum()

    true = pd.read_csv(config.parent / "left_behind.csv")
    assert refusals(results.left_behind) == pytest.approx(refusals(true), rel=0.25)


@pytest.mark.long
def test_workers_shards_and_row_order_do_not_matter(full_town, tmp_path):
    config, results = full_town
    trips = pd.read_csv(config.parent / "trips.csv", dtype=str).sample(frac=1, random_state=0)
    trips.to_csv(tmp_path / "trips.csv", index=False)
    layout = ["cluster={workers: 2, shards: 5}", f"data.trips={tmp_path}/trips.csv"]
    other = distpc.run(load_config(config, [*NOTHING_GIVEN, *layout]))
    assert other.summary["habit"] == results.summary["habit"]
    for name in ("walks", "left_behind", "estimates", "path_shares", "train_loads"):
        pd.testing.assert_frame_equal(
            getattr(other, name), getattr(results, name), rtol=1e-6, atol=1e-8
        )


def test_the_fitted_config_reproduces_the_run(full_town):
    _, results = full_town
    again = estimate(f"{results.folder}/config.fitted.yaml")
    assert again.log_likelihood == pytest.approx(results.log_likelihood, abs=1e-3)
    for name in ("estimates", "path_shares"):
        pd.testing.assert_frame_equal(
            getattr(again, name), getattr(results, name), rtol=1e-3, atol=1e-4
        )
    by_window = estimate(f"{results.folder}/config.fitted.yaml", "data.left_behind_by_departure=")
    assert by_window.log_likelihood < results.log_likelihood - 10


@pytest.mark.parametrize(
    ("column", "change", "reason"),
    [
        ("departure", lambda time: time + np.timedelta64(7, "s"), "is no departure of a train"),
        ("probability", lambda _: 1.5, "is not from 0 to 1"),
        ("card_group", lambda _: 9, "is not a whole number from 1 to 4"),
        ("card_group", lambda group: group % 4 + 1, "is given twice"),
    ],
)
def test_a_bad_row_by_departure_is_named(full_town, tmp_path, column, change, reason):
    run = shutil.copytree(full_town[1].folder, tmp_path / "run")
    table = pd.read_parquet(run / "left_behind_by_departure.parquet")
    row = table["probability"].idxmax()
    table.loc[row, column] = change(table.loc[row, column])
    table.to_csv(run / "edited.csv", index=False)
    with pytest.raises(distpc.DataError, match=rf"edited.csv, line \d+, column .*{reason}"):
        estimate(run / "config.fitted.yaml", "data.left_behind_by_departure=edited.csv")


@pytest.mark.long
def test_no_classes_panel_or_crowding_is_found_where_there_is_none(tmp_path):
    config = simulated(
        tmp_path, {"model": ONE_CLASS}, **TOWN | {"size": 3, "cards": 10_000}, crowding="none"
    )
    model = (
        "{classes: [1, 2], shared: [in_vehicle], by_class: [out_of_vehicle, transfers], panel: {}}"
    )
    results = estimate(config, *NOTHING_GIVEN, f"model={model}", "estimation.starts=4")
    assert results.summary["habit"]["found"]
    assert results.summary["classes"] == 1
    # Near 0 it is sigma squared that is normal, and its error is 2 sigma times sigma's.
    sigma, error = results.estimates.loc["sigma", ["estimate", "std_error"]]
    assert sigma**2 < 3 * (2 * sigma * error) + 1e-6
    assert results.summary["left_behind"]["crowded_platforms"] <= 3
