"""Demand and skims for a regional model."""

import numpy as np
import openmatrix
import pandas as pd
import pytest
from scipy import special

import distpc
from distpc.journey.rides import PARTS
from tests.helpers import command
from tests.toy_metros import BETA, ISLAND, Line, toy_run, trains_of, trips_of, with_island


@pytest.fixture(scope="module")
def run():
    """Gold runs only in the morning peak. Nobody travels from B, or to it."""
    lines = Line("Red", "ABC"), Line("Blue", "CD", 4, 10), Line("Gold", "DE", hours=((6, 10.9),))
    return toy_run(trains_of(*lines, *ISLAND), with_island(trips_of(["AD"], 300)))


def test_the_matrices_have_all_pairs_and_the_runs_demand(run, tmp_path):
    distpc.export(run, tmp_path)
    with openmatrix.open_file(tmp_path / "matrices.omx") as omx:
        zone = {name.decode(): place for name, place in omx.mapping("station").items()}
        matrices = {name: np.array(omx[name]) for name in omx.list_matrices()}
    assert sum(own.sum() for name, own in matrices.items() if name.startswith("demand")) == 302
    assert matrices["demand_weekdays_am_peak"][zone["A"], zone["D"]] == 60

    def skim(name, pair, period="midday"):
        return matrices[f"{name}_weekdays_{period}"][zone[pair[0]], zone[pair[1]]]

    walks = np.array([60, 80, 50]) * np.exp(0.3**2 / 2) / 60
    by_hand = [walks[0], 3 + 5, 0, 3 + 4, *walks[1:], 1]
    assert [skim(name, "BD") for name in (*PARTS, "transfers")] == pytest.approx(by_hand, abs=1e-3)
    outside = BETA["out_of_vehicle"] * (walks[0] + 3 + walks[2])
    both = BETA["in_vehicle"] * np.array([6, 8]) + outside
    assert skim("logsum", "SP") == pytest.approx(special.logsumexp(both), abs=1e-3)
    assert skim("in_vehicle", "SP") == pytest.approx(special.softmax(both) @ [6, 8], abs=1e-3)
    assert skim("in_vehicle", "DE", "am_peak") == pytest.approx(3)
    assert np.isnan([skim("in_vehicle", "DE", "evening"), skim("logsum", "AP")]).all()

    table = pd.read_csv(tmp_path / "skims.csv").set_index(["origin", "destination", "period"])
    assert table.loc[("B", "D", "midday"), "wait"] == pytest.approx(skim("wait", "BD"), abs=1e-3)
    assert pd.read_csv(tmp_path / "demand.csv")["trips"].sum() == 302
    changes = pd.read_csv(tmp_path / "line_transfers.csv")
    assert changes.to_numpy().tolist() == [["C", "Red", "Blue", 300]]


def test_other_periods_and_what_may_be_replaced(run, town_run, tmp_path):
    periods = "outputs.periods={day: 06:00, night: 20:00}"
    assert command("export", run.folder, "--out", tmp_path, "--set", periods).returncode == 0
    trips = pd.read_csv(tmp_path / "demand.csv").groupby("period")["trips"].sum()
    assert trips.to_dict() == {"day": 262, "night": 40}
    assert "--force" in command("export", town_run.folder, "--out", tmp_path).stderr
    assert "holds a run" in command("export", run.folder, "--out", run.folder).stderr
    (own := tmp_path / "mine").mkdir()
    (own / "demand.csv").write_text("mine")
    assert command("export", run.folder, "--out", own, "--force").returncode == 2
    assert (own / "demand.csv").read_text() == "mine"


def test_a_days_demand_allows_for_lost_trains_and_excluded_hours(tmp_path):
    day = with_island(trips_of(["AC"], 60))
    trips = pd.concat(
        day.assign(**{tap: day[tap] + pd.Timedelta(days=n) for tap in ("tap_in", "tap_out")})
        for n in range(4)
    )
    trains = trains_of(Line("Red", "ABC"), *ISLAND, days=3)
    run = toy_run(trains, trips, period={"exclude": "2025-03-04 06:00 to 10:00"})
    assert run.summary["service"]["trips_a_day"] == pytest.approx(62)
    distpc.export(run, tmp_path)
    found = pd.read_csv(tmp_path / "demand.csv").groupby("period")["trips_a_day"].sum()
    assert found.sum() == pytest.approx(62, rel=0.02)
    assert found["am_peak"] == pytest.approx(12, rel=0.1)


def test_the_skims_give_the_riders_own_mean_times(town_run, tmp_path):
    distpc.export(town_run, tmp_path)
    table = pd.read_csv(tmp_path / "skims.csv").merge(pd.read_csv(tmp_path / "demand.csv"))
    assert table["trips"].sum() == pytest.approx(town_run.summary["trips"]["used"])
    assert table["logsum"].notna().all()
    for part, minutes in town_run.summary["service"]["minutes"].items():
        assert np.average(table[part], weights=table["trips"]) == pytest.approx(minutes, abs=0.15)
