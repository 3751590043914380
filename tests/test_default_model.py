"""The default model is the largest that the data supports."""

import pandas as pd
import pytest

from distpc.core.errors import GRAVE
from tests.helpers import codes, estimate, shuttle, simulated

SIMPLE = {"model": {"shared": ["in_vehicle", "out_of_vehicle", "transfers"]}}


def left_out(results):
    return next(own["message"] for own in results.warnings if own["code"] == "model_reduced")


@pytest.fixture(scope="module")
def uncrowded(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("calm"), SIMPLE, cards=2500, crowding="none")


def test_riders_who_are_alike_get_one_class(uncrowded):
    results = estimate(uncrowded, "model=", "estimation.starts=3")
    assert results.summary["classes"] == 1
    assert "one class has the better BIC" in left_out(results)
    assert not codes(results) & {*GRAVE, "not_identified", "feature_filled"}
    again = estimate(f"{results.folder}/config.fitted.yaml")
    pd.testing.assert_frame_equal(again.estimates, results.estimates, rtol=1e-3, atol=1e-4)


def test_a_few_refusals_do_not_keep_denied_wait(uncrowded, tmp_path):
    platform = {"station": "Blue-Birch", "line": "Blue", "towards": "Blue 5"}
    rare = pd.DataFrame(platform | {"times": [0, 1], "probability": [0.998, 0.002]})
    rare.to_csv(tmp_path / "rare.csv", index=False)
    given = f"data.left_behind={tmp_path}/rare.csv"
    results = estimate(uncrowded, "model=", given, "estimation.starts=2")
    assert "denied_wait, which varies too little" in left_out(results)
    assert results.estimates["estimate"].abs().max() < 3
    own = estimate(uncrowded, given, "model.shared=[in_vehicle, transfers, denied_wait]")
    assert "denied_wait" in own.estimates.index, "a model that was written keeps its terms"


def test_classes_that_are_there_are_kept(tmp_path):
    apart = {"transfers[1]": -0.5, "out_of_vehicle[1]": -0.2, "transfers[2]": -3.5}
    config = simulated(tmp_path, cards=2500, trips_per_card=20, crowding="steady", parameters=apart)
    results = estimate(config, "model=", "estimation.starts=3")
    assert results.summary["model"]["by_class"] == ["out_of_vehicle", "transfers", "denied_wait"]
    assert "sigma" in results.estimates.index
    assert not codes(results) & set(GRAVE)


def test_a_cost_that_riders_seem_to_like_is_left_out_and_named(tmp_path):
    config = simulated(tmp_path, SIMPLE, cards=3000, trips_per_card=1, parameters={"transfers": 1})
    results = estimate(config, "model=")
    assert "transfers, which came out with the wrong sign" in left_out(results)
    assert "too few cards choose more than once" in left_out(results)


def test_transfers_that_are_only_waiting_are_left_out(tmp_path):
    # Every line has one headway and every walk one time, so each change adds the same minutes.
    lines = {"slow": "APQRD", "first": "AB", "second": "BD"}
    trains = pd.concat(
        shuttle(line, stops, first=4 * 3600, last=23 * 3600) for line, stops in lines.items()
    )
    trains.to_csv(tmp_path / "trains.csv", index=False)
    data = {"trains": tmp_path / "trains.csv", "select": {"origins": ["A"], "destinations": ["D"]}}
    config = simulated(tmp_path / "city", SIMPLE | {"data": data}, cards=300, trips_per_card=1)
    results = estimate(config, "model=")
    assert "transfers" not in results.estimates.index
    assert "transfers, which varies too little, apart from the other terms" in left_out(results)
