"""The whole job on a small simulated city, and its refusals."""

import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.jobs.run import run_with
from distpc.read.config_file import load_config
from distpc.results.report.pages import trains_part
from tests.helpers import command, errors_off, estimate

ONE_CLASS = ["model.classes=1", "model.panel="]


def test_the_truth_is_recovered(town, town_run):
    assert town_run.converged
    assert errors_off(town_run, town).max() < 3.5


def test_results_json_holds_the_promised_fields(town_run):
    summary = distpc.Results.load(town_run.folder).summary
    assert summary["format_version"] == 3
    assert set(summary["baseline"]) >= {"log_likelihood", "chi2", "df", "p_value"}
    assert summary["baseline"]["df"] == 5
    assert (
        summary["null_log_likelihood"]
        < summary["baseline"]["log_likelihood"]
        < summary["log_likelihood"]
    )
    assert summary["aic"] == pytest.approx(22 - 2 * summary["log_likelihood"])
    assert summary["bic"] == pytest.approx(
        11 * np.log(summary["passengers"]) - 2 * summary["log_likelihood"]
    )
    entry = summary["parameters"]["transfers[1]"]
    assert entry["t_value"] == pytest.approx(entry["estimate"] / entry["total_error"])
    assert summary["evaluations"] > 0
    assert summary["timing"]["read"] > 0
    assert summary["journey"]["access"]["median"] > 0


def test_loads_add_up_to_the_trips(town_run):
    shares, used = town_run.path_shares, town_run.summary["trips"]["used"]
    assert shares["trips"].sum() == pytest.approx(used)
    np.testing.assert_allclose(shares.groupby(["origin", "destination"])["share"].sum(), 1)
    changes = shares["route"].str.count(r"\(") - 1
    assert town_run.transfers["trips"].sum() == pytest.approx(changes @ shares["trips"])
    leaving = town_run.link_loads.query("station == 'Red 1'")["trips"].sum()
    assert leaving == pytest.approx(shares.query("origin == 'Red 1'")["trips"].sum())


def test_the_fitted_config_reproduces_the_run(town_run):
    again = estimate(f"{town_run.folder}/config.fitted.yaml")
    assert again.log_likelihood == pytest.approx(town_run.log_likelihood, abs=1e-3)
    pd.testing.assert_frame_equal(again.estimates, town_run.estimates, atol=1e-3, rtol=1e-3)


def test_files_formats_shards_and_row_order_leave_no_trace(town, tmp_path):
    reference = estimate(town, *ONE_CLASS)
    trips = pd.read_csv(town.parent / "trips.csv", dtype={"card": str}).sample(
        frac=1, random_state=0
    )
    trips[:3000].to_csv(tmp_path / "a.csv.gz", index=False)
    trips[3000:].astype({"tap_in": "datetime64[ns]"}).to_parquet(tmp_path / "b.parquet")
    trains = pd.read_csv(town.parent / "trains.csv").sample(frac=1, random_state=0)
    trains.to_csv(tmp_path / "_trains.csv", index=False)
    moved = [
        f"data.trips={tmp_path}",
        f"data.trains={tmp_path / '_trains.csv'}",
        "cluster.shards=7",
    ]
    results = estimate(town, *ONE_CLASS, *moved)
    pd.testing.assert_frame_equal(results.estimates, reference.estimates, rtol=1e-6)
    pd.testing.assert_frame_equal(results.path_shares, reference.path_shares, rtol=1e-6, atol=1e-9)


def test_every_dropped_trip_is_counted_under_its_reason(town, tmp_path):
    trips = pd.read_csv(town.parent / "trips.csv", dtype=str)
    good = trips.iloc[0].to_dict()
    faults = {
        "missing_value": {"card": None},
        "unknown_station": {"origin": "Atlantis"},
        "duplicate": {},
        "same_station": {"origin": good["destination"]},
        "tap_out_before_tap_in": {"tap_out": "2025-03-03 04:00:00"},
        "too_long": {"tap_out": "2025-03-03 23:00:00"},
        "not_covered": {"tap_in": "2025-03-04 03:00:00", "tap_out": "2025-03-04 03:30:00"},
        "zero_likelihood": {"tap_out": good["tap_in"]},
        "outside_period": {"tap_in": "2025-04-01 08:00:00", "tap_out": "2025-04-01 08:30:00"},
    }
    pd.concat([trips, pd.DataFrame([good | f for f in faults.values()])]).to_csv(tmp_path / "t.csv")
    results = estimate(
        town, *ONE_CLASS, f"data.trips={tmp_path / 't.csv'}", "data.period.end=2025-03-31"
    )
    account = {"read": len(trips) + 9, "used": len(trips), "dropped": dict.fromkeys(faults, 1)}
    assert results.summary["trips"] == account
    assert "Atlantis" in str(results)


def test_paths_command(town):
    shown = command("paths", town, "red 1", "Blue 7")
    assert shown.returncode == 0
    assert "Red 1 (Red) Red-Ash (Ash) Blue-Ash (Blue) Blue 7" in shown.stdout
    unknown = command("paths", town, "Rde 1", "Blue 7")
    assert unknown.returncode == 2
    assert "Did you mean 'Red 1'" in unknown.stderr


def edit(name, old, new):
    def apply(folder):
        text = (folder / name).read_text()
        assert old in text
        (folder / name).write_text(text.replace(old, new, 1))

    return apply


def append(name, text):
    def apply(folder):
        with (folder / name).open("a") as file:
            file.write(text)

    return apply


def with_path(folder):
    header = "origin,destination,path,leg,line,board,alight\n"
    (folder / "paths.csv").write_text(header + "Red 1,Blue 1,1,1,Red,Red 1,Blue 1\n")
    edit("config.yaml", "data:", "data:\n  paths: paths.csv")(folder)


def only_trip(row):
    return lambda folder: (folder / "trips.csv").write_text(
        f"card,origin,destination,tap_in,tap_out\n{row}"
    )


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: (folder / "trains.csv").unlink(), ["data.trains", "trains.csv", "no file"]),
        (lambda folder: (folder / "config.yaml").unlink(), ["config.yaml", "no such file"]),
        (edit("trips.csv", "tap_out", "tapout"), ["trips.csv", "'tap_out'", "{tap_out: tapout}"]),
        (
            edit("config.yaml", "calibrate:", "calibrte:"),
            ["line ", "journey.calibrte", "'calibrate'"],
        ),
        (
            edit("config.yaml", "calibrate: false", "stray_share: 2"),
            ["journey.stray_share", "less than 1"],
        ),
        (
            edit("config.yaml", "- transfers", "- transfer"),
            ["'transfer'", "Did you mean 'transfers'"],
        ),
        (edit("config.yaml", "- x2", "- x3"), ["model.membership", "'x3'"]),
        (edit("config.yaml", "model:", "model:\n  fixed: {sigm: 1}"), ["model.fixed", "'sigma'"]),
        (
            edit("trips.csv", "2025-03-03", "2025-13-03"),
            ["trips.csv, line 2, column tap_in", "2025-13-03"],
        ),
        (
            append("walks.csv", "Red 1,transfer,far\n"),
            ["walks.csv, line 125, column metres", "'far'"],
        ),
        (edit("left_behind.csv", ",0,0.", ",0,0.0"), ["left_behind.csv, line 2", "sum to 1"]),
        (edit("passengers.csv", '"00000007"', "7"), ["passengers.csv", "lacks 1 of the cards"]),
        (with_path, ["paths.csv, line 2", "no train from 'Red 1' to 'Blue 1'"]),
        (only_trip(""), ["trips.csv", "no complete row"]),
        (only_trip("00000001,Red1,Blue 1,8:00,8:30"), ["No usable trip", "'Red1' ('Red 1'?)"]),
        (only_trip("00000001,Red 1,Blue 1,2030-01-01 8:00,2030-01-01 8:30"), ["No train runs"]),
    ],
)
def test_bad_input_exits_2_with_a_message_and_leaves_nothing(town, tmp_path, damage, words):
    folder = shutil.copytree(town.parent, tmp_path / "city")
    damage(folder)
    result = command("run", folder / "config.yaml", "--out", tmp_path / "out")
    assert result.returncode == 2
    assert all(word in result.stderr for word in words), result.stderr
    assert not (tmp_path / "out").exists()


def test_a_fit_that_does_not_converge_exits_3_with_its_results_marked(town, tmp_path):
    arguments = "run", town, "--out", tmp_path, "--set", "estimation={max_iterations: 2, starts: 1}"
    for _ in ("run", "print it again"):
        result = command(*arguments)
        assert result.returncode == 3
        assert "NOT CONVERGED" in result.stdout
    summary = json.loads((tmp_path / "results.json").read_text())
    assert summary["converged"] is False
    assert summary["warnings"][0]["code"] == "not_converged"


def test_empty_shards_and_names_that_a_spreadsheet_would_run(town, tmp_path):
    names = {"Red 1": "=SUM(A1)", "Red 2": "'t Loo", "Blue 1": '<b>"Q", R</b>'}
    aliases = pd.DataFrame(names.items(), columns=["alias", "station"])
    aliases.to_csv(tmp_path / "stations.csv", index=False)
    few = ["data.select.cards=6", "cluster.shards=12", "model.by_class=[]"]
    results = estimate(town, *ONE_CLASS, *few, f"data.stations={tmp_path}/stations.csv")
    assert len(results.passengers) == 6
    assert {"=SUM(A1)", "'t Loo", '<b>"Q", R</b>'} <= set(results.walks["station"])
    for file in Path(results.folder).glob("*.csv"):
        cells = pd.read_csv(file, dtype=str).filter(regex="station|origin|board|route|towards")
        assert not any(str(cell).startswith(tuple("=+@-")) for cell in cells.to_numpy().ravel())
    again = estimate(f"{results.folder}/config.fitted.yaml")
    assert again.log_likelihood == pytest.approx(results.log_likelihood, abs=1e-3)


def test_a_fault_in_the_trains_is_found_before_any_worker_is_asked_for(town, tmp_path):
    (trains := tmp_path / "trains.csv").write_text("line,run,station,arrival\nRed,1,A,soon\n")
    start_workers = mock.Mock()
    with pytest.raises(distpc.DataError, match=r"trains\.csv"):
        run_with(start_workers, load_config(town, [f"data.trains={trains}"]), tmp_path / "out")
    start_workers.assert_not_called()


def test_the_report_names_the_run_of_the_fullest_departure(town_run):
    folder, loads = town_run.location, town_run.train_loads
    first = trains_part(folder, town_run.summary)["fullest"][0]
    own = loads[(loads["line"] == first["line"]) & (loads["run"] == first["run"])]
    assert own["load"].max() == first["load"] > 0
