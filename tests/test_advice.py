"""Advice against the probabilities by which simulated riders choose."""

import datetime as dt
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import special

import distpc
from tests.helpers import ROOT, codes, command, estimate, shuttle, simulated
from validation.advice import beside_the_truth, score, world_of

PEAKED = {"cards": 30_000, "trips_per_card": 12, "crowding": "peak", "format": "parquet"}


def with_a_choice(run):
    sizes = run.path_shares.groupby(["origin", "destination"], as_index=False).size()
    return sizes[sizes["size"] > 1]


@pytest.mark.long
def test_each_class_gets_its_true_probabilities_and_they_follow_the_peak(tmp_path):
    run = estimate(simulated(tmp_path, **PEAKED), "estimation.starts=4")
    pairs = with_a_choice(run).sample(25, random_state=0)
    table = beside_the_truth(run, world_of(PEAKED), pairs)
    found = score(table)
    assert found["worst error"] < 0.05
    assert found["swings of 0.1 from noon to 08:00"] >= 3
    assert found["  in the right direction"] == 1
    by_class = table.pivot_table("true", ["pair", "start", "route"], "class")
    assert (by_class[1] - by_class[2]).abs().max() > 0.15, "or one answer would serve both"


def test_at_the_true_coefficients_the_probabilities_are_the_simulators(tmp_path):
    town = PEAKED | {"size": 2, "cards": 300}
    world = world_of(town)
    run = estimate(simulated(tmp_path, **town), f"model.fixed={json.dumps(world.truth)}")
    table = beside_the_truth(run, world, with_a_choice(run).sample(5, random_state=0))
    np.testing.assert_allclose(table["probability"], table["true"], atol=1e-3)


def test_the_command_ranks_the_runs_own_paths_with_its_own_attributes(town_run):
    rows = town_run.path_attributes.merge(with_a_choice(town_run)).query("start == '08:00'")
    origin, destination = rows.iloc[0, :2]
    rows = rows.query("origin == @origin and destination == @destination").set_index("path")
    result = command(
        "advise", town_run.folder, origin.upper(), destination, "--at", "8:15", "--json"
    )
    found = json.loads(result.stdout)
    assert (found["origin"], found["window"], list(found["classes"])) == (
        origin,
        ["08:00", "09:00"],
        ["1", "2"],
    )
    for ranked in map(pd.DataFrame, found["classes"].values()):
        assert ranked["probability"].is_monotonic_decreasing
        assert ranked["probability"].sum() == pytest.approx(1)
        names = list(ranked)[3:]
        np.testing.assert_allclose(ranked[names], rows.loc[ranked["path"], names], atol=1e-6)
    printed = command("advise", town_run.folder, origin, destination, "--at", "08:15").stdout
    assert f"{found['classes']['2'][0]['probability']:.1%}" in printed.partition("Class 2")[2]
    advice = distpc.advise(town_run, origin, destination, dt.time(8, 15))
    assert advice.summary == found
    assert advice.plot_day()._repr_png_().startswith(b"\x89PNG")
    assert "<table" in advice._repr_html_()


def test_a_pair_that_nobody_travelled_gets_what_a_travelled_one_would(town, town_run):
    origin, destination = with_a_choice(town_run).iloc[0, :2]
    fixed = f"model.fixed={json.dumps(town_run.estimates['estimate'].to_dict())}"
    others = json.dumps(sorted(set(town_run.path_shares["origin"]) - {origin})[:4])
    without = estimate(town, fixed, f"data.select.origins={others}")
    seen, unseen = (distpc.advise(run, origin, destination, "08:15") for run in (town_run, without))
    assert (codes(seen), codes(unseen)) == (set(), {"pair_not_travelled"})
    pd.testing.assert_frame_equal(seen.paths, unseen.paths, atol=1e-4)


@pytest.fixture(scope="module")
def two_ways(tmp_path_factory):
    """A fast line that stops at 08:00 and costs more, and a slow one. The young mind fares."""
    trains = pd.concat(
        [shuttle("Fast", ["=A", "F", "B"], last=8 * 3600), shuttle("Slow", ["=A", "S", "T", "B"])]
    )
    rng, cards = np.random.default_rng(0), np.arange(400).astype(str)
    tap_in = pd.Timestamp("2025-03-03 06:10") + pd.to_timedelta(rng.integers(0, 2400, 400), "s")
    trips = pd.DataFrame({"card": cards, "origin": "=A", "destination": "B", "tap_in": tap_in})
    trips = trips.assign(tap_out=tap_in + pd.Timedelta(minutes=12), young=np.arange(400) % 4 == 0)
    fixed = {"in_vehicle": -0.3, "fare": -0.2, "fare * young": -1.0}
    fares = pd.DataFrame({"origin": "=A", "destination": "B", "path": ["1", "2"], "fare": [1.0, 3]})
    config = {"data": {"trips": trips, "trains": trains, "path_attributes": fares}}
    config |= {"journey": {"calibrate": False}, "left_behind": {"estimate": False}}
    config |= {"quality": {"accept": "trains_do_not_fit"}}  # every trip takes twelve minutes
    return estimate(config | {"model": {"shared": list(fixed), "fixed": fixed}})


def test_a_path_that_does_not_run_is_not_advised(two_ways):
    early, late = (distpc.advise(two_ways, "=A", "B", at) for at in ("06:30", "09:00"))
    assert early.paths["fare"].sort_values().tolist() == [1, 3]
    assert late.paths[["route", "probability"]].to_numpy().tolist() == [["=A (Slow) B", 1]]
    assert codes(late) - codes(early) == {"time_not_travelled"}
    with pytest.raises(distpc.DataError, match=r"no path from =A to B at 15:00.*06:00 to 10:00"):
        distpc.advise(two_ways, "=A", "B", "15:00")
    with pytest.raises(distpc.DataError, match="at 04:30"):
        distpc.advise(two_ways, "=A", "B", "04:30")


def test_card_features_are_given_or_else_vary_as_they_do_among_riders(two_ways):
    def fast(**features):
        paths = distpc.advise(two_ways, "=A", "B", "06:30", features=features).paths
        return paths.set_index("route").loc["=A (Fast) B", "probability"]

    saved = 140 / 60 * 0.3  # one stop fewer
    assert fast(young=0) == pytest.approx(special.expit(saved - 0.4))
    assert fast(young=1) == pytest.approx(special.expit(saved - 2.4))
    assert fast() == pytest.approx(0.75 * fast(young=0) + 0.25 * fast(young=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["=A", "C"], "'C' is not a station"),
        (["B", "b"], "are one station"),
        (["B", "=A"], "No path joins any origin to its destination"),
        (["S", "B"], "no fare for those paths"),
        (["=A", "B", "--at", "8am"], "Write it as 08:15"),
        (["=A", "B", "--at", "99:00"], "Write it as 08:15"),
        (["=A", "B", "--days", "weekends"], "no trips on weekends"),
        (["=A", "B", "--days", "monday"], "neither weekdays nor weekends"),
        (["=A", "B", "--feature", "yung=1"], "Did you mean 'young'"),
        (["=A", "B", "--feature", "young=yes"], "must be a number"),
    ],
)
def test_a_question_that_has_no_answer_says_why(two_ways, arguments, message):
    result = command("advise", two_ways.folder, *arguments)
    assert result.returncode == 2
    assert message in result.stderr


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_saved_run_gives_advice(version, tmp_path):
    run = distpc.Results.load(
        shutil.copytree(ROOT / "tests/formats" / version, tmp_path / "f") / "run"
    )
    advice = distpc.advise(run, *with_a_choice(run).iloc[0, :2])
    np.testing.assert_allclose(advice.paths.groupby("class")["probability"].sum(), [1, 1])


def test_the_two_ways_round_a_loop_read_differently():
    trains = pd.concat([shuttle("Ring", list("ABCDA")), shuttle("Ring", list("ADCBA"))])
    made = distpc.simulate(
        trains=trains, model={"shared": ["in_vehicle"]}, simulation={"cards": 50}
    )
    advice = distpc.advise(estimate(made.config, "model.fixed.in_vehicle=-0.2"), "A", "C", "07:00")
    assert sorted(advice.paths["route"]) == ["A (Ring towards B) C", "A (Ring towards D) C"]
