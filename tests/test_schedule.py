"""Runs on a schedule: moving periods, warm starts, gates, and `compare`."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
import yaml

import distpc
from distpc.comparison.runs import holm
from distpc.config.periods import filled
from distpc.read.config_file import load_config
from tests.helpers import command, estimate, simulated

MODEL = {"classes": 2, "shared": ["in_vehicle"], "by_class": ["out_of_vehicle", "transfers"]}
MODEL |= {"membership": ["x1"]}


@pytest.fixture(scope="module")
def months(tmp_path_factory):
    """The monthly config of February and March, between which in_vehicle changes by half."""
    folder = tmp_path_factory.mktemp("months")
    for month, days, changed in ((2, 28, {}), (3, 31, {"in_vehicle": -0.4})):
        city = {"cards": 6000, "trips_per_card": 10, "format": "parquet", "seed": month}
        when = {"start": f"2025-0{month}-01", "days": days, "parameters": changed}
        config = simulated(folder / f"2025-0{month}", {"model": MODEL}, **city, **when)
    tree = yaml.safe_load(config.read_text())
    tree["data"] = {name: f"{{start:%Y-%m}}/{file}" for name, file in tree["data"].items()}
    tree["data"]["period"] = "last_month"
    tree["quality"] = {"least_share_used": 0.95, "every_day": True}
    (folder / "monthly.yaml").write_text(yaml.safe_dump(tree))
    return folder / "monthly.yaml"


def monthly(config, day, out, *more):
    folders = "--out", out / "{start:%Y-%m}", "--warm-start", out / "{previous:%Y-%m}"
    return command("run", config, "--as-of", day, *folders, *more)


@pytest.mark.long
def test_two_months_as_a_schedule_runs_them(months, tmp_path):
    trend = "--trend", tmp_path / "trend"
    first, second = (monthly(months, day, tmp_path, *trend) for day in ("2025-03-02", "2025-04-02"))
    assert (first.returncode, second.returncode) == (0, 0), first.stderr + second.stderr
    assert "starts cold" in first.stderr
    assert f"Starting from the estimates in {tmp_path / '2025-02'}" in second.stderr
    february, march = (distpc.Results.load(tmp_path / name) for name in ("2025-02", "2025-03"))
    cold = estimate(load_config(months, as_of="2025-04-02"))
    evaluations = [run.summary["evaluations"] for run in (february, cold, march)]
    assert evaluations[2] < min(evaluations[:2]) / 2
    assert march.log_likelihood == pytest.approx(cold.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(march.estimates["estimate"], cold.estimates["estimate"], rtol=1e-4)

    folders = february.folder, march.folder
    assert json.loads(command("compare", *folders, "--json").stdout)["moved"] == ["in_vehicle"]
    assert "Moved: in_vehicle." in command("compare", *folders).stdout
    assert "Moved: none." in command("compare", *folders, "--least-change", "0.9").stdout
    followed = distpc.Trend.load(tmp_path / "trend")
    assert (followed.runs, followed.moved[0]) == (["2025-02", "2025-03"], "in_vehicle")

    stamps = {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")}
    again = monthly(months, "2025-04-30", tmp_path)
    assert (again.returncode, again.stdout) == (0, second.stdout)
    assert stamps == {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*")}


@pytest.mark.parametrize("table", ["trips", "trains"])
def test_half_a_month_is_not_published(months, tmp_path, table):
    frame = pd.read_parquet(months.parent / f"2025-02/{table}.parquet")
    time = frame["tap_in" if table == "trips" else "arrival"]
    # A few stragglers on the missing days must not pass for them.
    frame[(time < "2025-02-15") | (frame.index % 200 == 0)].to_parquet(tmp_path / "half.parquet")
    half = "--set", f"data.{table}={tmp_path / 'half.parquet'}"
    result = monthly(months, "2025-03-02", tmp_path / "out", *half)
    assert result.returncode == 2
    assert "14 of 28 days have hardly a usable trip: 2025-02-15, " in result.stderr
    assert ("quality.least_share_used is 95.0%" in result.stderr) == (table == "trains")
    assert not (tmp_path / "out/2025-02").exists()
    if table == "trips":
        assert "every_day" in command("check", months, "--as-of", "2025-03-02", *half).stderr


@pytest.mark.parametrize(
    ("dates", "today", "wanted"),
    [
        ("last_month", "2024-03-01", "2024-02-01 2024-02-29 2024-01-01"),
        ("last_month", "2025-01-31", "2024-12-01 2024-12-31 2024-11-01"),
        ("last_week", "2025-03-10", "2025-03-03 2025-03-09 2025-02-24"),
        ("last_week", "2025-03-09", "2025-02-24 2025-03-02 2025-02-17"),
    ],
)
def test_periods_count_back_from_a_day(dates, today, wanted):
    period = load_config({"data": {"period": dates}}, as_of=today).data.period
    assert filled("{start} {end} {previous}", period) == wanted


def test_a_period_is_todays_by_default_and_names_each_days_file():
    tree = {"data": {"period": "last_week", "trips": "/afc/{day:%a}.csv"}}
    data = load_config(tree, ["data.period.days=weekends"]).data
    assert data.trips.path == ["/afc/Sat.csv", "/afc/Sun.csv"]
    assert 1 <= (dt.date.today() - data.period.end).days <= 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--as-of", "2025-03-02"], "--as-of only moves"),
        (["--set", "data.period=last_week", "--as-of", "03/02/2025"], "is not a date"),
        (["--set", "data.period=last_year"], "'last_month' or 'last_week'"),
        (["--set", "data.trips='{start}.csv'"], "has a date placeholder"),
        (["--set", "data={period: last_week, trips: '{month}.csv'}"], "{month} is no placeholder"),
        (["--warm-start", "nowhere"], "holds no finished run"),
    ],
)
def test_faults_are_named(town, tmp_path, arguments, message):
    result = command("run", town, "--out", tmp_path / "out", *arguments)
    assert result.returncode == 2
    assert message in result.stderr


def test_holm_is_between_no_correction_and_bonferronis():
    assert holm(np.array([0.04, 0.01])).tolist() == [0.04, 0.02]
    assert holm(np.array([0.03, 0.02, 0.5])).tolist() == [0.06, 0.06, 0.5]


def test_models_that_differ_are_compared_where_they_can_be(town, town_run):
    other = estimate(town, "model={classes: 1, panel: null, fixed: {log_path_size: 0}}")
    text = " ".join(command("compare", town_run.folder, other.folder).stdout.split())
    assert "not tested" in text
    assert "The models differ, so out_of_vehicle[1]," in text
