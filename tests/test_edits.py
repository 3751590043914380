"""An edit to an input is never passed over."""

import os
import shutil

import pandas as pd
import pytest

import distpc
from tests.helpers import codes, estimate
from tests.test_misreadings import FIXED, TRAINS, trips

QUICK = "model={classes: 1, panel: null}"


def test_a_large_file_that_is_edited_with_its_size_and_time_kept(tmp_path):
    file = tmp_path / "trips.csv"
    trips(2000, remark="x" * 9000).to_csv(file, index=False)
    config, before = FIXED | {"data": {"trains": TRAINS, "trips": file}}, file.stat()
    config["quality"] = {"accept": ["most_dropped", "trains_do_not_fit"]}
    assert before.st_size > 16 << 20
    estimate(config, out=tmp_path / "run")
    file.touch()
    estimate(config, out=tmp_path / "run")
    file.write_bytes(file.read_bytes().replace(b",A,C,", b",B,C,"))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(distpc.FolderError, match=r"differ in data\.trips"):
        estimate(config, out=tmp_path / "run")


@pytest.fixture
def folder(town_run, tmp_path):
    return shutil.copytree(town_run.folder, tmp_path / "run")


def edit(file, column):
    table = pd.read_csv(file, dtype={"path": str})
    table.assign(**{column: 1.2 * table[column]}).to_csv(file, index=False)


def test_an_edit_to_a_runs_walks_needs_no_setting(folder):
    config = folder / "config.fitted.yaml"
    before = estimate(config, QUICK).path_attributes["out_of_vehicle"]
    edit(folder / "walks.csv", "median")
    edited, afresh = estimate(config, QUICK), estimate(config, QUICK, "data.path_attributes=")
    assert edited.path_attributes["out_of_vehicle"].mean() > before.mean()
    pd.testing.assert_frame_equal(edited.estimates, afresh.estimates)
    assert "attributes_overridden" not in codes(edited)


def test_an_edit_to_its_attributes_counts_and_one_to_both_is_asked_about(folder):
    config = folder / "config.fitted.yaml"
    before = estimate(config, QUICK).estimates["estimate"]
    edit(folder / "path_attributes.csv", "in_vehicle")
    after = estimate(config, QUICK).estimates["estimate"]
    assert 1.2 * after["in_vehicle"] == pytest.approx(before["in_vehicle"], rel=1e-3)
    edit(folder / "walks.csv", "median")
    with pytest.raises(
        distpc.DataError, match=r"out_of_vehicle.* would hide the change to data.walks"
    ):
        estimate(config, QUICK)


def test_a_copy_of_its_attributes_that_hides_an_edit_is_named(folder, tmp_path):
    copy = shutil.copy(folder / "path_attributes.csv", tmp_path / "mine.csv")
    edit(folder / "walks.csv", "median")
    results = estimate(folder / "config.fitted.yaml", QUICK, f"data.path_attributes={copy}")
    assert "attributes_overridden" in codes(results)
