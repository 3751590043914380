"""Riders on single trains, scaled up to all riders, and crowding as an attribute."""

import json

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.core.arrays import group_sums, scramble
from distpc.journey.sampling import without_unlikely
from tests.helpers import LATE_TOWN, codes, estimate, shuttle, simulated
from validation.scores import score_trains

ONE_CLASS = "model={classes: 1, panel: null}"


def test_loads_and_riders_left_behind_follow_the_truth(late_town):
    world, results = late_town
    found = score_trains(results, world, from_plan=True)
    assert found["calls missing"] == 0
    assert found["loads off %"] <= 15
    assert found["left behind, r"] >= 0.85
    assert abs(found["left behind, total %"]) <= 25
    assert found["imbalance"] < 1e-5
    assert found["lines with a ceiling"] >= 1
    assert abs(found["capacity %, worst"]) < 6
    by_platform = results.platform_loads[["riders", "left_behind"]].sum()
    by_train = results.train_loads[["load", "left_behind"]].sum()
    np.testing.assert_allclose(by_platform, by_train, rtol=1e-4)


def test_boardings_are_the_legs_of_the_trips(town_run):
    loads = town_run.train_loads
    legs = town_run.summary["trips"]["used"] + town_run.transfers["trips"].sum()
    assert loads["boardings"].sum() == pytest.approx(legs, rel=1e-3)
    assert loads["load"].sum() == pytest.approx(town_run.link_loads["trips"].sum(), rel=1e-3)
    aboard = (loads["boardings"] - loads["alightings"]).groupby(loads["run"]).cumsum()
    np.testing.assert_allclose(loads["load"], aboard, atol=1e-5)
    # Its riders are left behind by chance, and not by full trains.
    sources = {entry["source"] for entry in town_run.summary["loads"]["capacity"].values()}
    assert sources == {"highest_load"}


@pytest.mark.parametrize(
    "shares", [[0.75, 0.15, 0.07, 0.03], [0.1] * 10, [0.21, *[0.79 / 4] * 4], [1.0]]
)
def test_paths_drawn_by_lot_keep_their_means_and_each_trip_its_rider(shares):
    trips = 40_000
    starts, keys = np.arange(trips + 1) * len(shares), scramble(np.arange(trips))
    found = without_unlikely(np.tile(shares, trips), starts, keys)
    assert found[found != 0].min() > 0
    assert set(found[np.tile(shares, trips) < 0.2]) <= {0, 0.2}
    np.testing.assert_allclose(group_sums(found, starts), 1)
    np.testing.assert_allclose(found.reshape(trips, -1).mean(axis=0), shares, atol=0.002)
    # A trip's draw does not depend on the others in its shard.
    rest = without_unlikely(np.tile(shares, trips - 7), starts[:-7], keys[7:])
    np.testing.assert_allclose(rest, found[starts[7] :])


def test_stochastically_rounded_loads_are_near_those_of_every_path(town, town_run, monkeypatch):
    monkeypatch.setattr("distpc.loads.trains.MANY_TRIPS", 0)
    ours, theirs = (run.train_loads["load"] for run in (estimate(town), town_run))
    assert ours.sum() == pytest.approx(theirs.sum(), rel=2e-3)
    assert 1e-3 < (ours - theirs).abs().sum() / theirs.sum() < 0.03


@pytest.mark.parametrize("setting", ["data.select.cards=500", "estimation.holdout=0.5"])
def test_a_sample_of_cards_does_not_pass_for_the_whole(town, town_run, setting):
    results = estimate(town, ONE_CLASS, setting)
    links, whole = results.link_loads, town_run.link_loads["trips"].sum()
    assert links["trips_used"].sum() < 0.6 * whole
    assert links["trips"].sum() == pytest.approx(whole, rel=0.05)
    assert results.transfers["trips"].sum() == pytest.approx(
        town_run.transfers["trips"].sum(), rel=0.08
    )
    ours, theirs = (run.train_loads["load"] for run in (results, town_run))
    assert (ours - theirs).abs().sum() < 0.1 * theirs.sum()
    assert "Link loads and transfers are scaled up by" in str(results)


def test_broken_records_are_riders_and_repeated_ones_are_not(town, town_run, tmp_path):
    trips = pd.read_csv(town.parent / "trips.csv", dtype=str)
    repeated = trips[2::10].copy()
    trips.loc[::10, "tap_out"], trips.loc[1::10, "origin"] = None, "Nowhere"
    pd.concat([trips, repeated]).to_csv(tmp_path / "trips.csv", index=False)
    results = estimate(town, ONE_CLASS, f"data.trips={tmp_path}/trips.csv")
    assert results.summary["loads"]["expansion"] == pytest.approx(1.25, abs=0.02)
    for table, column in (("train_loads", "load"), ("link_loads", "trips")):
        ours, theirs = (getattr(run, table)[column].sum() for run in (results, town_run))
        assert ours == pytest.approx(theirs, rel=0.025)


def test_trips_that_are_a_known_share_of_the_riders(town, town_run):
    results = estimate(town, ONE_CLASS, "data.share_of_riders=0.1")
    whole = 10 * town_run.train_loads["load"].sum()
    assert results.train_loads["load"].sum() == pytest.approx(whole, rel=0.01)


def test_laps_of_a_loop_each_balance(tmp_path):
    laps = shuttle("loop", "ABCDEA", headway=350, dwell=0, hop=140)
    back = shuttle("back", "ED", headway=600)
    pd.concat([laps, back]).to_csv(tmp_path / "trains.csv", index=False)
    data = {"trains": str(tmp_path / "trains.csv"), "period": {"hours": ["7:00", "9:00"]}}
    sections = {"data": data, "model": {"shared": ["in_vehicle"], "fixed": {"in_vehicle": -0.3}}}
    loads = estimate(simulated(tmp_path / "city", sections, cards=300, crowding="none")).train_loads
    own = loads[loads["line"] == "loop"]
    assert (
        own[["run", "station"]].astype(str).values.tolist()
        == laps.sort_values("run", kind="stable")[["run", "station"]].values.tolist()
    )
    by_run = own.groupby("run")
    np.testing.assert_allclose(by_run["boardings"].sum(), by_run["alightings"].sum(), atol=1e-5)
    assert by_run["stay_aboard"].first().sum() == pytest.approx(by_run["stay_aboard"].last().sum())
    assert own["stay_aboard"].sum() > 100


@pytest.mark.parametrize("truth", [-0.16, 0])
@pytest.mark.long
def test_the_crowding_coefficient_is_found_only_where_it_is(tmp_path, truth):
    model = {"shared": ["in_vehicle", "transfers", "denied_wait", "crowding"]}
    riders = {
        "cards": 20_000,
        "commuters": 0.7,
        "trips_per_card": 2,
        "days": 5,
        "parameters": {"crowding": truth},
    }
    full = {"size": 2, "crowding": "capacity", "push_in": 3, "format": "parquet"}
    results = estimate(simulated(tmp_path, {"model": model}, **riders, **full), "model.habit=false")
    found, error = results.estimates.loc["crowding", ["estimate", "std_error"]]
    assert error < 0.03
    assert found == pytest.approx(truth, abs=0.3 * abs(truth) or 2.5 * error)
    multiplier = 1 + found / results.estimates.loc["in_vehicle", "estimate"]
    assert f"The crowding multiplier is {multiplier:.2f}" in str(results)
    capacity = json.loads((tmp_path / "truth.json").read_text())["capacity"]
    assert results.summary["loads"]["capacity"]["Red"] == {"riders": capacity, "source": "given"}


def test_crowding_is_minutes_aboard_weighted_by_occupancy(late_town):
    _, results = late_town
    assert "crowding" in LATE_TOWN["model"]["shared"]
    loads = results.platform_loads.query("'08:00' <= start < '09:00'")
    sums = loads.assign(full=loads["occupancy"] * loads["trains"]).groupby(["station", "towards"])
    links = (sums["full"].sum() / sums["trains"].sum()).rename("occupancy")
    paths = pd.read_csv(f"{results.folder}/path_attributes.csv").query("start == '08:00'")
    hops = paths.query("transfers == 0").join(links, ["origin", "destination"], "inner")
    assert len(hops) > 30
    assert "few_days" in codes(results)
    np.testing.assert_allclose(
        hops["crowding"], hops["in_vehicle"] * hops["occupancy"], rtol=0.1, atol=0.02
    )


@pytest.mark.parametrize(
    ("rows", "reason"),
    [
        ("Red,0", "line 2, column riders.*must be from 1"),
        ("Rde,100", "line 2, column line.*Red"),
        ("Red,100\nRed,200", "line 3, column line.*given twice"),
    ],
)
def test_a_bad_capacity_is_named(town, tmp_path, rows, reason):
    (tmp_path / "capacity.csv").write_text(f"line,riders\n{rows}\n")
    with pytest.raises(distpc.DataError, match=f"capacity.csv, {reason}"):
        estimate(town, f"data.capacity={tmp_path}/capacity.csv")
