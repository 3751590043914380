"""What earlier versions stored must open whole. tests/formats/N is format version N, as saved."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.read.config_file import load_config
from tests.helpers import ROOT, command, estimate, on_this_process

VERSIONS = sorted((ROOT / "tests/formats").iterdir())
TABLES = (
    "estimates",
    "covariance",
    "path_shares",
    "link_loads",
    "transfers",
    "left_behind",
    "walks",
    "passengers",
)


@pytest.mark.parametrize("saved", VERSIONS, ids=lambda folder: folder.name)
def test_a_saved_run_opens(saved):
    results = distpc.Results.load(saved / "run")
    assert results.summary["format_version"] == int(saved.name)
    assert all(len(getattr(results, name)) for name in TABLES)
    if saved.name == "1":
        with pytest.raises(distpc.FolderError, match="has no train_loads"):
            _ = results.train_loads
    else:
        assert results.train_loads["delay"].any()
    assert f"{results.estimates.loc['in_vehicle', 'estimate']:.4f}" in str(results)


@pytest.mark.parametrize("saved", VERSIONS, ids=lambda folder: folder.name)
def test_an_unfinished_run_finishes_and_only_redoes_an_earlier_formats_stages(saved, tmp_path):
    shutil.copytree(saved / "checkpoint", tmp_path / ".distpc-work")
    for file in (saved / "checkpoint").rglob("*.npz"):
        with np.load(file, allow_pickle=False) as arrays:
            assert all(array.dtype != object for array in arrays.values())
    result = command("run", saved / "inputs/config.yaml", "--out", tmp_path)
    for stage in ("after reading", "after densities", "after fit-1", "after multistart-2", "BFGS"):
        assert (f"Resuming {stage}" in result.stderr) == (saved == VERSIONS[-1])
    resumed, whole = (distpc.Results.load(folder) for folder in (tmp_path, saved / "run"))
    if saved != VERSIONS[-1]:
        whole = estimate(saved / "inputs/config.yaml")
    pd.testing.assert_frame_equal(resumed.estimates, whole.estimates, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("saved", VERSIONS, ids=lambda folder: folder.name)
def test_a_saved_run_is_reproduced_reported_compared_forecast_and_exported(saved, tmp_path):
    run = shutil.copytree(saved, tmp_path / "saved") / "run"
    again, whole = estimate(run / "config.fitted.yaml"), distpc.Results.load(run)
    assert again.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-3)
    assert again.summary["habit"]["found"] == (saved.name != "1")
    (tmp_path / "slower.yaml").write_text("changes: [{line: blue, run_time: 1.2}]")
    assert command("report", run).returncode == 0
    assert "Moved: none" in command("compare", run, again.folder).stdout
    forecast = command("predict", run, tmp_path / "slower.yaml", "--out", tmp_path / "slower")
    assert "Riders lose" in forecast.stdout
    assert command("export", run, "--out", tmp_path / "omx").returncode == 0
    demand = pd.read_csv(tmp_path / "omx/demand.csv")["trips"].sum()
    assert demand == pytest.approx(whole.path_shares["trips"].sum(), rel=0.01)


def test_a_fitted_config_of_format_1_means_no_habit_and_one_like_it_by_hand_does_not(tmp_path):
    fitted = VERSIONS[0] / "run/config.fitted.yaml"
    assert load_config(fitted).habit is False
    assert load_config(fitted, ["model.habit=auto"]).habit is None
    assert load_config(shutil.copy(fitted, tmp_path / "mine.yaml")).habit is None
    assert load_config(VERSIONS[1] / "run/config.fitted.yaml", ["model="]).habit is None


def test_an_earlier_releases_fitted_config_means_no_effects():
    effects = [load_config(saved / "run/config.fitted.yaml").effects for saved in VERSIONS]
    assert effects == [False, False, True]
    fitted = VERSIONS[1] / "run/config.fitted.yaml"
    assert load_config(fitted, ["model.effects=auto"]).effects is None
    assert load_config(VERSIONS[1] / "inputs/config.yaml").effects is None


def test_an_earlier_releases_run_is_still_the_run_of_its_config_unless_effects_are_asked_for():
    config, run = VERSIONS[1] / "inputs/config.yaml", VERSIONS[1] / "run"
    for setting in ("model.effects=auto", "model.effects=false"):
        assert estimate(config, setting, out=run).summary["format_version"] == 2
    with pytest.raises(distpc.FolderError, match=r"differ in model\.effects"):
        estimate(config, "model.effects=true", out=run)


@pytest.mark.parametrize("saved", VERSIONS, ids=lambda folder: folder.name)
def test_earlier_intervals_are_labelled_and_ranges_are_kept(saved, tmp_path):
    results = distpc.Results.load(shutil.copytree(saved, tmp_path / "saved") / "run")
    with on_this_process():
        forecast = distpc.predict(results, [{"line": "blue", "run_time": 1.2}])
    for text in (
        results,
        results.to_markdown(),
        Path(distpc.report(results)).read_text(),
        forecast,
    ):
        assert ("sampling alone" in " ".join(str(text).split())) == (saved.name < "3")
    assert results.ranges.notna().all(axis=None) == (saved.name == "2")
    assert ("range" in str(results)) == (saved.name == "2")
    assert results.effects.empty == (saved.name < "3")
    assert len(distpc.advise(results, "A", "G").paths)


def test_a_later_format_or_no_run_is_refused(tmp_path):
    with pytest.raises(distpc.FolderError, match="holds no finished run"):
        distpc.Results.load(tmp_path)
    (tmp_path / "results.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(distpc.FolderError, match="later distpc"):
        distpc.Results.load(tmp_path)


def test_a_saved_trend_opens_and_is_drawn_again(tmp_path):
    trend = distpc.Trend.load(shutil.copytree(VERSIONS[1] / "trend", tmp_path / "trend"))
    assert (len(trend.runs), trend.moved[0], trend.cards_changed) == (6, "denied_wait[1]", True)
    assert "denied_wait[1] drifted" in Path(distpc.report(trend.folder)).read_text()
