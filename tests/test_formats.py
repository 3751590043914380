"""What earlier versions stored must open whole. tests/formats/N is format version N, as saved."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import distpc
from tests.helpers import ROOT, command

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


def test_a_later_format_or_no_run_is_refused(tmp_path):
    with pytest.raises(distpc.FolderError, match="holds no finished run"):
        distpc.Results.load(tmp_path)
    (tmp_path / "results.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(distpc.FolderError, match="later distpc"):
        distpc.Results.load(tmp_path)
