"""Saying when not to believe a result."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from distpc import DataError
from distpc.choice.parameters import Specification
from distpc.results import cautions
from tests.helpers import ROOT, codes, command, estimate, simulated

SIMPLE = {"model": {"shared": ["in_vehicle", "transfers"]}}
LEARNT = ["data.walks=", "journey=", "left_behind.estimate=false", "data.left_behind="]
ACCEPTED = "quality.accept=trains_do_not_fit"


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("village"), SIMPLE, size=2, cards=700, crowding="none")


def test_a_sound_run_has_no_warning_and_no_detail_that_is_not_there(village):
    results = estimate(village, *LEARNT)
    journey = results.summary["journey"]
    assert codes(results) == set()
    assert (journey["pace_spread"], journey["linger_share"], results.summary["peaks"]) == (0, 0, {})
    assert "from_line" not in results.walks


@pytest.mark.parametrize(
    "settings", [LEARNT, ["journey.stray_share=0.01"]], ids=["learnt", "given"]
)
@pytest.mark.long
def test_another_citys_trains_do_not_fit(village, tmp_path, settings):
    other = simulated(tmp_path, size=2, cards=10, seed=1, city_seed=1).parent / "trains.csv"
    settings = [*settings, f"data.trains={other}"]
    with pytest.raises(DataError, match=r"hardly better .* quality.accept: \[trains_do_not_fit\]"):
        estimate(village, *settings, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
    results = estimate(village, *settings, ACCEPTED)
    assert "trains_do_not_fit" in codes(results)
    assert str(results).startswith("Warning: The tap-outs follow these trains hardly better")


def test_a_term_on_its_bound_is_named(tmp_path):
    config = simulated(tmp_path, SIMPLE | {"journey": {"train_time_error": 400}}, size=2, cards=400)
    results = estimate(config, *LEARNT, "journey.detail=station", ACCEPTED)
    messages = {warning["code"]: warning["message"] for warning in results.warnings}
    assert "train_time_error" in messages["calibration_at_limit"]


def test_riders_who_seem_to_like_transfers_are_flagged_first(tmp_path):
    config = simulated(tmp_path, SIMPLE, size=2, cards=700, parameters={"transfers": 1})
    results = estimate(config)
    assert results.warnings[0]["code"] == "wrong_sign"
    assert str(results).startswith("Warning: transfers came out above 0")
    assert "Read the warnings below" in Path(results.folder, "report.html").read_text()


def test_a_value_that_means_nothing_has_no_wrong_sign():
    fit = SimpleNamespace(values=np.ones(1), covariance=np.full((1, 1), np.nan), starts=1)
    assert not cautions.of_estimates(Specification(["transfers"], [], ["transfers"], []), fit, None)


@pytest.mark.parametrize(
    ("starts", "at_best", "warned"), [(12, 1, True), (12, 2, False), (1, 1, False)]
)
def test_a_best_value_that_one_start_reached(starts, at_best, warned):
    fit = SimpleNamespace(
        values=-np.ones(1), covariance=np.eye(1), starts=starts, starts_at_best=at_best
    )
    notices = cautions.of_estimates(Specification(["walk"], [], ["walk"], []), fit, None)
    assert [notice.code for notice in notices] == ["few_starts_agree"] * warned


def test_under_half_of_the_trips_fails_and_if_accepted_is_said_first(village, tmp_path):
    trains = pd.read_csv(village.parent / "trains.csv")
    trains[trains["arrival"] < "2025-03-03 09"].to_csv(tmp_path / "trains.csv", index=False)
    morning = ("--set", f"data.trains={tmp_path}/trains.csv")
    checked = command("check", village, *morning)
    assert checked.returncode == 2
    assert "Not ready" in checked.stdout + checked.stderr
    assert "Ready to run" not in checked.stdout
    assert not json.loads(command("check", village, *morning, "--json").stdout)["ready"]
    assert json.loads(command("check", village, "--json").stdout)["ready"]
    arguments = "run", village, *morning, "--out", tmp_path / "run", "--trend", tmp_path / "trend"
    failed = command(*arguments)
    assert failed.returncode == 2
    assert "Under half of the trips could be used" in failed.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["trains.csv"]
    ran = command(*arguments, "--set", "quality.accept=most_dropped")
    assert ran.stdout.startswith("Warning: Under half of the trips could be used")
    findings = (tmp_path / "run/report.html").read_text().partition('id="findings">')[2]
    assert findings.split("<li>")[1].startswith("Under half of the trips")


def test_a_failed_run_that_an_earlier_version_published_fails_and_enters_no_trend(tmp_path):
    saved = shutil.copytree(ROOT / "tests/formats/2", tmp_path / "saved")
    summary = json.loads((saved / "run/results.json").read_text())
    summary["warnings"].append({"code": "most_dropped", "message": "Under half were used."})
    (saved / "run/results.json").write_text(json.dumps(summary))
    again = "run", saved / "inputs/config.yaml", "--out", saved / "run"
    assert command(*again).returncode == 2
    assert command(*again, "--set", "quality.accept=most_dropped").returncode == 0
    added = command("trend", saved / "run", "--add", "--out", tmp_path / "trend")
    assert added.returncode == 2
    assert "cannot be in a trend" in added.stderr
    assert command("report", saved / "run").returncode == 0
