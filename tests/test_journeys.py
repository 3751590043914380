"""Each trip's trains, parts and excess time, and the sums over them."""

import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.journey.rides import PARTS
from tests import service_toys as toy
from tests.helpers import codes, estimate, known_miss
from tests.toy_metros import Line, trains_of, trips_of, with_island
from validation import journeys as study

PLAN = trains_of(*toy.LINES)
ON_TIME = "A", "D", "06:55", "07:13"


@pytest.fixture(scope="module")
def morning():
    """The 08:00 from A is 4 minutes late, and the 09:09 from C 2 minutes."""
    trains = toy.late(toy.late(PLAN, "Red 0 480", 4), "Blue 0 549", 2)
    rows = ON_TIME, ("A", "D", "07:55", "08:33"), ("A", "C", "07:55", "08:10")
    rows += ("A", "D", "08:55", "09:15"), ("A", "C", "08:01", "08:10"), ("A", "D", "10:55", "10:58")
    tables = {"links": toy.LINKS, "operators": toy.OPERATORS, "fares": toy.FARES}
    return toy.run(toy.trips(*rows), trains, timetable=PLAN, **tables)


def by_card(results):
    return results.journeys.set_index("card").sort_index()


def test_a_trip_has_its_trains_and_its_parts(morning):
    trip = by_card(morning).loc["100"]
    assert (trip["route"], list(trip["runs"])) == (
        "A (Red) C (Blue) D",
        ["Red 0 420", "Blue 0 429"],
    )
    assert trip["probability"] > 0.999
    assert trip[list(PARTS)].tolist() == pytest.approx([60, 240 + 100, 0, 600, 80, 50], abs=0.5)
    assert (trip["excess"], trip["km"], trip["fare"]) == (0, 8, 4)


def test_a_missed_connection_is_charged_to_the_train_that_was_late(morning):
    trips = by_card(morning).loc["101":"104"]
    # The last rider came too late for the plan's 08:00, and so gained on its 08:20.
    assert trips["excess"].tolist() == pytest.approx([1200, 240, 120, -960], abs=0.5)
    assert trips["excess_line"].fillna("").tolist() == ["Red", "Red", "Blue", ""]
    lines = morning.service.groupby("line")["excess_minutes"].sum()
    assert lines[["Red", "Blue"]].tolist() == pytest.approx([20 + 4 - 16, 2], abs=0.02)


def test_a_trip_that_no_train_explains_has_no_runs_and_blames_nobody(morning):
    trip = by_card(morning).loc["105"]
    assert (len(trip["runs"]), trip["probability"], np.isnan(trip["excess"])) == (0, 0, True)
    assert trip[list(PARTS)].sum() == pytest.approx(230)


def test_each_fare_is_split_by_km(morning):
    clearing = morning.clearing.set_index("operator")
    assert clearing["revenue"].to_dict() == pytest.approx(
        {"N": 4 * 1.5 + 2 * 3, "S": 4 * 2.5, "=I": 2}
    )
    assert clearing["passenger_km"].to_dict() == pytest.approx({"N": 18, "S": 20, "=I": 4})
    assert '\n"\'=I"' in Path(morning.folder, "clearing.csv").read_text()


def test_only_the_owner_can_read_the_journeys_and_only_on_request(morning, town_run):
    folder = Path(morning.folder, "journeys.parquet")
    assert not any(
        file.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO) for file in (folder, *folder.iterdir())
    )
    with pytest.raises(distpc.FolderError, match="ask for it"):
        _ = town_run.journeys


def test_without_their_inputs_figures_are_left_out_and_the_run_says_what_to_give(town_run):
    assert not {"excess_minutes", "passenger_km"} & set(town_run.service)
    for key in ("timetable", "links", "fares", "counts"):
        assert f"`data.{key}`" in str(town_run)
    with pytest.raises(distpc.FolderError, match=r"data\.fares"):
        _ = town_run.clearing


def test_a_through_train_is_paid_for_on_both_lines_and_a_trips_own_fare_is_cleared():
    lines = Line("Red", "ABC", 3, 20, onward=Line("Blue", "CD", 4)), *toy.ISLAND
    trips = toy.trips(("A", "D", "06:55", "07:10"), ("A", "A", "07:00", "07:05")).assign(
        fare=[8, 10, 1, 1]
    )
    repeated = pd.concat([trips, trips[:1]])
    clearing = toy.run(
        repeated, trains_of(*lines), links=toy.LINKS, operators=toy.OPERATORS
    ).clearing
    # The fare of the rider who went nowhere is shared pro rata, and the repeated row has none.
    assert clearing.set_index("operator")["revenue"].to_dict() == pytest.approx(
        {"N": 6, "S": 10, "=I": 4}
    )


def test_a_plan_that_lacks_a_line_promises_nothing_on_it():
    trips = toy.trips(ON_TIME, ("A", "C", "06:55", "07:06"))
    results = toy.run(trips, timetable=PLAN[PLAN["line"] != "Blue"])
    assert by_card(results).loc["100":"101", "excess"].isna().tolist() == [True, False]
    assert "plan_differs" in codes(results)


@pytest.fixture(scope="module")
def planned_town(town):
    """Its trains keep to the plan, and leave some riders behind."""
    settings = "data.timetable=trains.csv", "outputs.journeys=true", "model.classes=1"
    return estimate(
        town, *settings, "cluster.shards=3", "outputs.periods={day: 06:00, night: 20:00}"
    )


def test_on_trains_that_keep_to_the_plan_only_those_left_behind_lose_time(planned_town):
    trips = planned_town.journeys
    assert 0.2 < (is_free := trips["left_behind"] < 1e-6).mean() < 0.8
    assert trips.loc[is_free, "excess"].abs().max() < 0.5
    assert trips["excess"].mean() == pytest.approx(trips["denied_wait"].mean(), rel=0.05)


def test_the_service_is_a_sum_over_the_journeys_and_agrees_with_the_trains(planned_town):
    trips, service = planned_town.journeys, planned_town.service
    seconds = (trips["tap_out"] - trips["tap_in"]).dt.total_seconds()
    np.testing.assert_allclose(trips[list(PARTS)].sum(axis=1), seconds, atol=0.01)
    by_period = trips.groupby(np.where(trips["tap_in"].dt.hour < 20, "day", "night"))
    sums = service.groupby("period").sum(numeric_only=True)
    np.testing.assert_allclose(sums["trips_starting"], by_period.size())
    for part in (*PARTS, "excess"):
        np.testing.assert_allclose(sums[f"{part}_minutes"], by_period[part].sum() / 60, 1e-4)
    calls = planned_town.train_loads.groupby("line", observed=True)[
        ["boardings", "left_behind"]
    ].sum()
    lines = service.groupby("line")[["trips", "refusals"]].sum()
    np.testing.assert_allclose(lines, calls.loc[lines.index], 2e-3)
    assert planned_town.link_flows["trips"].sum() == pytest.approx(
        planned_town.train_loads["load"].sum()
    )


def test_reliability_is_the_quantiles_of_each_pair_and_is_weighted_up_to_lines():
    trips = trips_of(["AC", "AD", "AD"], 300, (7, 11))
    trips["tap_out"] += pd.to_timedelta(np.random.default_rng(0).integers(0, 900, 300), "s")
    periods = "outputs.periods={peak: 07:00, day: 10:30}"
    results = toy.run(with_island(trips), settings=[periods, "cluster.shards=3"])
    minutes = (trips["tap_out"] - trips["tap_in"]).dt.total_seconds() / 60
    period = np.where(trips["tap_in"] < toy.at("10:30"), "peak", "day")
    cells = minutes.groupby([trips["destination"], period])
    expected = cells.quantile([0.5, 0.95]).unstack()[cells.size() >= 20]
    found = results.reliability.set_index(["destination", "period"])
    assert len(found) == len(expected) == 3
    np.testing.assert_allclose(
        found[["median", "percentile_95"]], expected.loc[found.index], atol=1e-3
    )
    peak = found.xs("peak", level="period")
    lines = results.line_reliability.query("period == 'peak'").set_index("line")["buffer_time"]
    both = np.average(peak["buffer_time"], weights=peak["trips"])
    assert lines.to_dict() == pytest.approx(
        {"Red": both, "Blue": peak["buffer_time"]["D"]}, abs=1e-3
    )


def test_a_sample_is_scaled_up_and_said_to_be_one():
    tables = {"links": toy.LINKS, "fares": toy.FARES}
    results = toy.run(toy.trips(ON_TIME), share_of_riders=0.1, **tables)
    red = results.clearing.set_index("operator").loc["Red"]
    assert (red["revenue"], red["passenger_km"]) == pytest.approx((15, 30))
    assert red["upper_95"] > 2 * red["revenue"]  # one rider says little of ten
    assert "a sample of 10% of the riders" in " ".join(str(results).split())


@pytest.mark.long
@pytest.mark.parametrize("case", ["commuters", "untidy"])
def test_the_cases_trains_refunds_and_revenue(cases, case, tmp_path):
    found = study.TRIALS[case](tmp_path)
    assert found["trips in the table"] == 1
    assert found["right trains"] >= 0.8
    stated, right, trips = found["by probability"].T
    assert np.abs(stated - right)[trips >= 1000].max() < 0.05
    assert found["parts, seconds off"] < 0.01
    assert abs(found["aboard error"]) < 0.01
    assert all(found["covered"])
    assert abs(found["sum error"]) < 1e-9
    is_near = np.abs(found["revenue error"]).max() < 0.003
    if case == "untidy":
        assert found["found"] >= 0.95
        assert found["charged"] >= 0.85
        known_miss(is_near, "as an operator of its own, line H2 gets 0.56% too little")
    assert is_near
