"""`init` and `check`, and the real files of the reference cases."""

import json
import shutil

import pandas as pd
import pytest

from distpc.jobs.check import check_inputs
from distpc.jobs.metro_tables import read_schedule
from distpc.read.config_file import load_config
from tests.helpers import command, errors_off, estimate, simulated

FEEDS = {
    "washington": ("2026-04-29", 1698),
    "bart-2018": ("2018-06-13", 1113),
    "bart-2023": ("2023-05-10", 1025),
    "mexico-city": ("2018-06-13", 9546),
    "sao-paulo": ("2019-05-15", 7192),
    "singapore": ("2025-09-10", 6143),
}
SIMPLE = {"shared": ["in_vehicle", "out_of_vehicle", "transfers"]}


def feed_data(cases, name):
    return {
        "gtfs": cases / f"gtfs/{name}.zip",
        "period": dict.fromkeys(("start", "end"), FEEDS[name][0]),
    }


def initialised(tmp_path, *files):
    result = command("init", *files)
    assert result.returncode == 0, result.stderr
    (tmp_path / "config.yaml").write_text(result.stdout)
    return tmp_path / "config.yaml"


@pytest.mark.parametrize("name", FEEDS)
def test_each_feed_gives_its_run_count(cases, name):
    report = check_inputs(load_config({"data": feed_data(cases, name)}))
    assert report["network"]["runs"] == FEEDS[name][1]
    assert [p["code"] for p in report["problems"] if p["severity"] == "error"] == ["trips"]
    suggested = [set(pair["stops"]) for pair in report["network"]["suggested"]]
    assert ({"Consolação", "Paulista"} in suggested) == (name == "sao-paulo")


def test_interchanges_of_real_feeds(cases):
    mexico, singapore = (
        read_schedule(load_config({"data": feed_data(cases, name)}), [])
        for name in ("mexico-city", "singapore")
    )
    assert [name for name in mexico.stations.names if "Pantitl" in name] == ["Pantitlán"]
    assert (
        len(set(mexico.calls.line[mexico.calls.station == mexico.stations.code("Pantitlán")])) == 4
    )
    assert {"Bras Basah", "Bencoolen"} <= set(singapore.stations.names)


def test_the_broken_feed_names_its_missing_file(cases, tmp_path):
    result = command("check", initialised(tmp_path, cases / "gtfs/delhi-without-stops.zip"))
    assert result.returncode == 2
    assert "lacks stops.txt" in result.stderr


@pytest.mark.parametrize("name", ["washington", "singapore"])
@pytest.mark.long
def test_simulated_riders_on_a_real_feed_are_recovered(cases, tmp_path, name):
    config = simulated(tmp_path, {"data": feed_data(cases, name), "model": SIMPLE}, cards=4000)
    results = estimate(config)
    assert results.summary["trips"]["used"] > 0.99 * results.summary["trips"]["read"]
    assert errors_off(results, config).max() < 3


def test_shenzhen_gives_its_pairs(cases, tmp_path):
    report = json.loads(
        command("check", initialised(tmp_path, cases / "shenzhen/taps.csv"), "--json").stdout
    )
    assert (report["taps"]["read"], report["taps"]["pairs"]) == (10_000, 368)
    assert report["problems"][0]["code"] == "trains"


def test_riders_simulated_on_the_mbta_day_are_explained(cases, tmp_path):
    guessed = initialised(tmp_path, cases / "mbta/2024-02-07.parquet")
    lines = ["Red", "Orange", "Blue", *(f"Green-{branch}" for branch in "BCDE")]
    data = load_config(
        guessed, ["data.timezone=America/New_York", f"data.select.lines={lines}"]
    ).data
    config = simulated(
        tmp_path / "city", {"data": data, "model": SIMPLE}, cards=4000, start="2024-02-07"
    )
    results = estimate(config)
    assert results.summary["trips"]["used"] > 0.99 * results.summary["trips"]["read"] > 20_000
    assert results.summary["mean_log_density"] > -7
    assert errors_off(results, config).max() < 3


@pytest.mark.long
def test_beijing_as_published_gives_the_result_of_the_clean_file(cases, tmp_path):
    guessed = initialised(tmp_path, cases / "beijing/as-published", cases / "beijing/trips.csv")
    clean = load_config(cases / "beijing/config.yaml")
    published = clean.model_copy(update={"data": load_config(guessed).data})
    pd.testing.assert_frame_equal(
        estimate(published).estimates, estimate(clean).estimates, rtol=1e-9
    )


def test_init_then_check_on_an_export_with_its_own_names(town, tmp_path):
    trips = pd.read_csv(town.parent / "trips.csv", dtype=str)
    names = ["CardNo", "EntryStation", "ExitStation", "EntryTime", "ExitTime"]
    trips.set_axis(names, axis=1).to_csv(tmp_path / "afc.txt", sep=";", index=False)
    result = command(
        "check", initialised(tmp_path, tmp_path / "afc.txt", town.parent / "trains.csv")
    )
    assert result.returncode == 0
    assert f"{len(trips):,} read, {len(trips):,} used" in result.stdout
    assert "57 stations, 6 lines" in result.stdout


def test_check_reports_every_problem_at_once(town, tmp_path):
    folder = shutil.copytree(town.parent, tmp_path / "city")
    additions = {
        "trips.csv": "00000001,Rde 1,Blue 1,2025-03-09 08:00:00,2025-03-09 08:30:00\n"
        "00000001,Red 1,Blue 1,2025-03-09 09:00:00,2025-03-09 09:30:00\n",
        "trains.csv": "z,1,Isle,2025-03-03 08:00:00,\nz,1,Skerry,2025-03-03 08:05:00,\n",
        "walks.csv": "Nowhere,access,40\n",
        "left_behind.csv": "Red 1,Red,Red 2,0,7,,\n",
    }
    for name, rows in additions.items():
        with (folder / name).open("a") as file:
            file.write(rows)
    result = command("check", folder / "config.yaml", "--json")
    problems = {
        problem["code"]: problem["message"] for problem in json.loads(result.stdout)["problems"]
    }
    assert result.returncode == 2
    assert set(problems) == {
        "walks",
        "left_behind",
        "unknown_stations",
        "days_without_trains",
        "disconnected",
    }
    assert "'Rde 1' ('Red 1'?)" in problems["unknown_stations"]
    assert "2025-03-09" in problems["days_without_trains"]
    assert "'Isle'" in problems["disconnected"]
