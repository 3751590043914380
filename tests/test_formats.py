"""What earlier versions stored must open whole. tests/formats/N is format version N, as saved."""

import json
import re
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.inputs.config_file import load_config
from distpc.job.provenance import provenance
from tests.helpers import ROOT, command, estimate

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
def test_a_saved_checkpoint_resumes(saved, tmp_path):
    shutil.copytree(saved / "checkpoint", tmp_path / ".distpc-work")
    for file in (saved / "checkpoint").rglob("*.npz"):
        with np.load(file, allow_pickle=False) as arrays:
            assert all(array.dtype != object for array in arrays.values())
    result = command("run", saved / "inputs/config.yaml", "--out", tmp_path)
    for stage in ("reading", "journeys", "densities", "fit-1", "race-2"):
        assert f"Resuming after {stage}" in result.stderr
    assert "Resuming BFGS" in result.stderr
    resumed, whole = (distpc.Results.load(folder) for folder in (tmp_path, saved / "run"))
    pd.testing.assert_frame_equal(resumed.estimates, whole.estimates, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("saved", VERSIONS, ids=lambda folder: folder.name)
def test_a_saved_run_is_reproduced_reported_compared_and_forecast(saved, tmp_path):
    run = shutil.copytree(saved, tmp_path / "saved") / "run"
    again, whole = estimate(run / "config.fitted.yaml"), distpc.Results.load(run)
    assert again.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-3)
    assert again.summary["habit"]["found"] == (saved.name != "1")
    (tmp_path / "slower.yaml").write_text("changes: [{line: blue, run_time: 1.2}]")
    assert command("report", run).returncode == 0
    assert "Moved: none" in command("compare", run, again.folder).stdout
    forecast = command("predict", run, tmp_path / "slower.yaml", "--out", tmp_path / "slower")
    assert "Riders lose" in forecast.stdout


def test_a_fitted_config_of_format_1_means_no_habit_under_any_name(tmp_path):
    copy = shutil.copy(VERSIONS[0] / "run/config.fitted.yaml", tmp_path / "mine.yaml")
    assert load_config(copy).habit is False
    assert load_config(copy, ["model.habit=auto"]).habit is None
    assert load_config(VERSIONS[0] / "inputs/config.yaml").habit is None
    assert load_config(VERSIONS[1] / "run/config.fitted.yaml", ["model="]).habit is None


def unfinished_in_format_1(folder, setting):
    """The saved stages, standing in for those of a run with this setting."""
    config, work = VERSIONS[0] / "inputs/config.yaml", folder / ".distpc-work"
    shutil.copytree(VERSIONS[0] / "checkpoint", work)
    identity = provenance(load_config(config, [setting]))["identity"]
    (work / "run.json").write_text(json.dumps({"format_version": 1, "identity": identity}))
    return config


@pytest.mark.parametrize(
    ("setting", "kept"),
    [
        ("model.habit=true", ["reading", "journeys", "densities"]),
        ("journey.calibrate=true", ["reading"]),
    ],
)
def test_a_format_1_checkpoint_redoes_only_what_is_now_done_otherwise(tmp_path, setting, kept):
    config = unfinished_in_format_1(tmp_path, setting)
    result = command("run", config, "--out", tmp_path, "--set", setting)
    assert re.findall(r"Resuming after (\S+)", result.stderr) == kept
    resumed, fresh = distpc.Results.load(tmp_path), estimate(config, setting)
    assert resumed.log_likelihood == pytest.approx(fresh.log_likelihood, abs=1e-6)


def test_format_1_shards_of_the_default_model_are_made_again(tmp_path):
    """They lack `transfers`."""
    config = unfinished_in_format_1(tmp_path, "model=")
    stop = mock.patch("distpc.job.run.read_riders", side_effect=KeyboardInterrupt)
    with stop, pytest.raises(KeyboardInterrupt):
        estimate(config, "model=", out=tmp_path)
    assert {file.stem for file in tmp_path.glob(".distpc-work/*.npz")} == {"reading", "journeys"}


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
