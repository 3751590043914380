"""No command removes or replaces an input, or a file that distpc did not write."""

import json
import shutil

import pytest

import distpc
from distpc.read.config_file import load_config
from distpc.runtime.folder import RunFolder
from distpc.runtime.storage import Location
from tests.helpers import ROOT, command, estimate
from tests.s3_server import NO_DELETE_KEY

INPUTS = ROOT / "tests/formats/1/inputs"
QUICK = ["--set", "model={classes: 1, panel: null}"]


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.long)])
def home(request, tmp_path):
    if request.param == "disk":
        return Location.at(tmp_path)
    bucket = tmp_path.name.lower().replace("_", "-")
    request.getfixturevalue("s3").mkdir(bucket)
    return Location.at(f"s3://{bucket}/home")


def contents(folder):
    return {path: folder.sibling(path).read() for path in folder.fs.find(folder.url)}


def laid_out(folder):
    """Inputs under names that the commands also write."""
    config = load_config(INPUTS / "config.yaml")
    tree = config.model_dump(mode="json", exclude_defaults=True)
    names = {"trips": "trips.parquet/part-0.csv", "trains": "trains.csv"}
    for name, source in config.data.sources().items():
        own = names.get(name, f"{name}.csv")
        (folder / own).write(Location.at(source.path[0]).read())
        tree["data"][name] = own.partition("/")[0]
    tree["model"] |= {"classes": 1, "panel": None}
    tree |= {"outputs": {"trip_posteriors": True}, "simulation": {"cards": 50}}
    (folder / "config.yaml").write(json.dumps(tree))
    (folder / "scenario.yaml").write("changes: []")
    return folder / "config.yaml"


@pytest.mark.parametrize("out", ["in", "beside", "in/below", "."])
def test_every_command_leaves_its_inputs_alone(home, out):
    config, out = laid_out(home / "in"), home if out == "." else home / out
    (home / "report.html").write("mine")
    before, run = contents(home), home / "elsewhere"
    assert command("run", config, "--out", run).returncode == 0
    writers = [
        ("simulate", config),
        ("run", config),
        ("predict", run, home / "in/scenario.yaml"),
    ]
    statuses = [command(*words, "--out", out, "--force").returncode for words in 2 * writers]
    readers = [
        ("check", config),
        ("report", run),
        ("report", out),
        ("compare", run, run),
        ("init", home / "in/trains.csv"),
    ]
    statuses += [command(*words).returncode for words in readers]
    assert set(statuses) == {0, 2}
    assert before.items() <= contents(home).items()


def test_a_run_beside_its_trips_needs_no_force(tmp_path):
    config = laid_out(Location.at(tmp_path))
    others = [
        f"data.{name}={source.path[0]}"
        for name, source in load_config(INPUTS / "config.yaml").data.sources().items()
        if name != "trips"
    ]
    for name in ("walks", "left_behind", "paths"):
        (tmp_path / f"{name}.csv").unlink(missing_ok=True)
    for _ in range(2):
        estimate(config.url, *others, "outputs=", out=tmp_path, force=True)
    assert (tmp_path / "trips.parquet/part-0.csv").exists()


def test_force_replaces_a_run_but_no_file_that_was_put_among_its_own(town_run, town, tmp_path):
    run = shutil.copytree(town_run.folder, tmp_path / "run")
    (run / "trips.parquet").write_text("mine")
    (run / "passengers.parquet/notes.txt").write_text("mine")
    refused = command("run", town, "--out", run, "--force", *QUICK)
    assert "passengers.parquet/notes.txt, which distpc did not write" in refused.stderr
    (run / "passengers.parquet/notes.txt").unlink()
    assert command("run", town, "--out", run, "--force", *QUICK).returncode == 0
    assert (run / "trips.parquet").read_text() == "mine"


def test_a_run_of_format_1_can_be_replaced(tmp_path):
    run = shutil.copytree(ROOT / "tests/formats/1/run", tmp_path / "run")
    assert command("run", INPUTS / "config.yaml", "--out", run, "--force", *QUICK).returncode == 0
    assert distpc.Results.load(run).summary["classes"] == 1


def test_a_study_does_not_replace_a_table_of_its_name(tmp_path):
    (tmp_path / "surface.csv").write_text("mine")
    assert command("study", "surface", "--out", tmp_path, "--samples", "1").returncode == 2
    assert (tmp_path / "surface.csv").read_text() == "mine"


def test_an_outputs_path_is_no_pattern(home):
    for name in ("results.json", "estimates.csv", ".distpc-work/run.json", "passengers.parquet/a"):
        (home / "run1" / name).write("mine")
    before = contents(home)
    for _ in range(2):
        result = command("run", INPUTS / "config.yaml", "--out", home / "run[1]", "--force", *QUICK)
        assert result.returncode == 0
    assert before.items() <= contents(home).items()
    assert len(distpc.Results.load((home / "run[1]").url).passengers)
    assert not (home / "run[1]/.distpc-work").exists()


def interrupted(monkeypatch, out, *settings):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(RunFolder, "publish", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        estimate(INPUTS / "config.yaml", QUICK[1], *settings, out=out)


def test_a_mistyped_cluster_option_costs_no_finished_stage(tmp_path, monkeypatch):
    interrupted(monkeypatch, tmp_path)
    mistyped = load_config(INPUTS / "config.yaml", [QUICK[1], "cluster.options.memory_limit=2MB"])
    with pytest.raises(distpc.ConfigError, match="memory_limit"):
        distpc.run(mistyped, tmp_path)
    result = command("run", INPUTS / "config.yaml", "--out", tmp_path, *QUICK)
    assert "Resuming after fit-1" in result.stderr


def test_a_resumed_run_takes_more_shards_and_keeps_its_fit(tmp_path, monkeypatch):
    interrupted(monkeypatch, tmp_path)
    result = command(
        "run", INPUTS / "config.yaml", "--out", tmp_path, *QUICK, "--set", "cluster.shards=3"
    )
    assert "Resuming after fit-1" in result.stderr
    assert len(list((tmp_path / "passengers.parquet").iterdir())) == 3


def test_a_key_that_may_not_delete_is_named_before_any_card_is_stored(s3):
    s3.mkdir("keeps")
    key = f"data.storage_options={{key: {NO_DELETE_KEY}, secret: hush}}"
    result = command("run", INPUTS / "config.yaml", "--out", "s3://keeps/out", "--set", key)
    assert result.returncode == 2
    assert "could not be deleted" in result.stderr
    assert not [name for name in s3.find("keeps") if name.endswith((".npz", ".arrow"))]


def test_results_do_not_show_a_later_runs_tables(tmp_path):
    first = estimate(INPUTS / "config.yaml", QUICK[1], out=tmp_path)
    estimate(INPUTS / "config.yaml", QUICK[1], "data.select.cards=200", out=tmp_path, force=True)
    with pytest.raises(distpc.FolderError, match="no longer holds the run"):
        _ = first.path_shares
