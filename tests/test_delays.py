"""Delays and missing runs: the kernels against plain sums, and the job on trains that run late."""

import itertools
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.calibration.delays import chain as delay_chain
from distpc.calibration.delays.chain import Lateness, mean_delays
from distpc.calibration.delays.evidence import ABSENT, GRID, POINTS, delay_evidence, stepped_walks
from distpc.journey.delays import Delays
from distpc.journey.densities import tap_out_densities
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.model import tabulate
from distpc.journey.sampling import thinned
from tests.helpers import LATE_TOWN, codes, estimate, simulated
from tests.test_densities import MORNING, random_path, with_covariates
from validation.scores import score_trains
from validation.worlds import NOTHING_GIVEN

QUIET = ["left_behind.estimate=false", "data.walks=", "journey=", "model.habit=false"]


def test_delays_give_the_densities_of_trains_that_ran_then():
    supply, legs, _ = random_path(3, 2, trains=8)
    network, trains = supply.network, supply.network.departures
    late = np.random.default_rng(0).integers(-15, 25, len(trains.arrival))
    delays = Delays.zero(len(late))
    delays.seconds[2] = late
    ran = trains._replace(
        time=(trains.time + late[trains.call]).astype(np.int32),
        arrival=(trains.arrival + late).astype(np.int32),
    )
    ran = ran._replace(
        bookmarks=np.minimum(ran.bookmarks, ran.link_starts[:-1, None]).astype(np.int32)
    )
    lookup, tap_out = tabulate(supply.journey, network.platforms), legs[-1][1][1:5] + 70

    def density(network, lookup, group):
        return tap_out_densities(
            network, lookup, with_covariates(supply, MORNING, tap_out, group=group)
        )

    expected = density(replace(network, departures=ran), lookup, 0)
    assert expected.max() > 1e-4
    np.testing.assert_allclose(
        density(network, lookup.with_delays(delays), 2), expected, atol=1e-12
    )
    on_time = density(network, lookup.with_delays(delays), 1)
    np.testing.assert_allclose(on_time, density(network, lookup, 0), atol=1e-12)
    assert not np.allclose(on_time, expected, rtol=0.05)


@pytest.mark.parametrize("legs", [1, 2])
def test_the_evidence_on_a_call_is_the_likelihood_with_its_ride_moved(legs):
    supply, times, _ = random_path(5, legs, trains=8, stray_share=0.01)
    network, model = supply.network, supply.journey
    model = replace(model, crowding=model.crowding.only_at(np.zeros(len(network.platforms), bool)))
    lookup, calls = tabulate(model, network.platforms, 1500), np.arange(network.run_starts[-1])
    candidates = [with_covariates(supply, MORNING, arrival[None] + 70) for arrival in times[-1][1]]
    journeys = max(candidates, key=lambda trip: tap_out_densities(network, lookup, trip)[0])
    trips = TripsWithPriors(journeys, np.ones(1))
    evidence = delay_evidence(network, lookup, stepped_walks(model, lookup), trips, calls)[:, 0]
    now, telling = tap_out_densities(network, lookup, journeys)[0], 0
    for first, end in itertools.pairwise(network.run_starts):
        for point in np.flatnonzero(np.abs(GRID) <= 24):
            delays = Delays.zero(len(calls))
            delays.seconds[:, first:end] = GRID[point]
            ratio = tap_out_densities(network, lookup.with_delays(delays), journeys)[0] / now
            assert evidence[first:end, point].prod() == pytest.approx(ratio, abs=0.03)
            telling += abs(ratio - 1) > 0.1
    assert telling >= 3


def test_the_chain_equals_a_sum_over_all_walks_and_leaves_each_group_out():
    evidence = np.random.default_rng(0).lognormal(0, 1, (3, 4, POINTS)).astype(np.float32)
    lateness, later = Lateness(20, drift=3), np.subtract.outer(range(POINTS), range(POINTS)).T
    steps = np.append(lateness.steps(), 0)
    reach = len(steps) // 2 - 1
    move = steps[np.where(np.abs(later) <= reach, later + reach, -1)]
    move = move + (later >= 0) * delay_chain._HOLD / POINTS
    found = mean_delays(evidence, np.array([0, 3]), lateness)
    for without in range(5):
        first, second, third = np.delete(evidence, [without][: without < 4], axis=1).prod(axis=1)
        first[ABSENT] = second[ABSENT] = third[ABSENT] = 0
        joint = np.einsum(
            "a,a,ab,b,bc,c->abc", lateness.at_start(), first, move, second, move, third
        )
        means = [joint.sum(axis=others) @ GRID / joint.sum() for others in ((1, 2), (0, 2), (0, 1))]
        np.testing.assert_allclose(found[without], means, atol=0.01)


def test_delays_are_learnt_from_a_timetable(late_town):
    world, results = late_town
    found = score_trains(results, world, from_plan=True)
    assert found["delay error, sd"] < 15
    assert abs(found["delay error, mean"]) < 20
    assert "Delays were learnt from the taps" in str(results)


def test_the_fitted_config_brings_its_delays(late_town):
    _, results = late_town
    again = estimate(f"{results.folder}/config.fitted.yaml")
    assert again.log_likelihood == pytest.approx(results.log_likelihood, abs=1e-3)
    pd.testing.assert_series_equal(again.train_loads["delay"], results.train_loads["delay"])
    on_time = estimate(f"{results.folder}/config.fitted.yaml", "data.delays=")
    assert on_time.log_likelihood < results.log_likelihood - 1000


@pytest.mark.parametrize(
    ("column", "change", "reason"),
    [
        ("departure", lambda time: time + np.timedelta64(7, "s"), "is not when this run leaves"),
        ("run", lambda _: "no such run", "is not when this run leaves"),
        ("delay_2", lambda _: 30_000, "is not within 3,600 seconds"),
    ],
)
def test_a_bad_delay_is_named(late_town, tmp_path, column, change, reason):
    run = shutil.copytree(late_town[1].folder, tmp_path / "run")
    table = pd.read_parquet(run / "delays.parquet").head(500)
    table.loc[400, column] = change(table.loc[400, column])
    table.to_csv(run / "edited.csv", index=False)
    with pytest.raises(distpc.DataError, match=rf"edited.csv, line 402, column .*{reason}"):
        estimate(run / "config.fitted.yaml", "data.delays=edited.csv")


@pytest.fixture(scope="module")
def morning(tmp_path_factory):
    """Trains as they ran, uneven but all on record, and about 20 riders on each."""
    sections = {"model": LATE_TOWN["model"] | {"shared": ["in_vehicle", "transfers"]}}
    sections["data"] = {"period": {"hours": ["7:00", "10:00"]}, "timezone": "Europe/Paris"}
    riders = {"cards": 12_000, "trips_per_card": 1, "crowding": "none", "delays": 12}
    return simulated(tmp_path_factory.mktemp("morning"), sections, size=2, **riders)


def test_true_times_get_no_delays_and_no_runs(morning):
    results = estimate(morning, *QUIET)
    assert results.summary["delays"]["gain"] < 0.02
    assert not results.train_loads["delay"].any()
    assert "runs_missing" not in codes(results)


def test_runs_that_the_records_lack_are_added(morning, tmp_path):
    trains = pd.read_csv(morning.parent / "trains.csv", parse_dates=["departure"])
    starts = trains.groupby("run")["departure"].min()
    lost = starts[starts.dt.hour == 8].sort_values().index[::29]
    trains[~trains["run"].isin(lost)].to_csv(tmp_path / "trains.csv", index=False)
    results = estimate(morning, *QUIET, f"data.trains={tmp_path}/trains.csv")
    assert "runs_missing" in codes(results)
    added = results.train_loads.query("run.str.startswith('missing')").astype({"station": str})
    ran = trains[trains["run"].isin(lost)]
    both = added.astype({"line": str}).merge(ran, on=["line", "station"], suffixes=("", "_true"))
    both["off"] = (both["departure"] - both["departure_true"]).dt.total_seconds().abs()
    nearest = both.groupby(["run", "run_true"])["off"].mean().groupby("run").min()
    assert len(lost) >= len(nearest) >= 0.75 * len(lost) >= 3
    assert nearest.max() < 30
    assert added.groupby("run")["boardings"].sum().min() > 10
    again = estimate(f"{results.folder}/config.fitted.yaml")
    assert again.log_likelihood == pytest.approx(results.log_likelihood, abs=1e-3)


def test_gaps_that_few_taps_cannot_judge_are_said_to_be_so(morning, tmp_path):
    trains = pd.read_csv(morning.parent / "trains.csv")
    trains[trains["run"].factorize()[0] % 25 > 0].to_csv(tmp_path / "trains.csv", index=False)
    pd.read_csv(morning.parent / "trips.csv", dtype=str)[::10].to_csv(
        tmp_path / "trips.csv", index=False
    )
    thin = [f"data.{name}={tmp_path}/{name}.csv" for name in ("trains", "trips")]
    (warning,) = (
        w for w in estimate(morning, *NOTHING_GIVEN, *thin).warnings if w["code"] == "runs_missing"
    )
    assert "0 ran and that 0 did not, and cannot tell for" in warning["message"]


def test_thinning_cuts_busy_half_hours_and_keeps_each_trip_whole():
    supply, rides, _ = random_path(2, 2, trains=8)
    tap_in, network = MORNING + np.arange(-2000, 0), supply.network
    journeys = with_covariates(supply, MORNING, rides[-1][1][2] + 30 + np.arange(2000) % 90)
    journeys = journeys._replace(tap_in=tap_in - network.epoch)
    journeys.covariates["entry"], journeys.covariates["card"] = 480, np.arange(2000)
    journeys.covariates["entry"][:40] = 600
    trips = TripsWithPriors(journeys, np.linspace(0, 1, 2000))
    assert thinned(trips, 2000) is trips
    few, lookup = thinned(trips, 400), tabulate(supply.journey, network.platforms)
    kept = few.journeys.covariates["card"]
    assert len(kept) == pytest.approx(400, abs=60)
    assert set(range(40)) <= set(kept)
    np.testing.assert_array_equal(few.share, trips.share[kept])
    w = tap_out_densities(network, lookup, few.journeys)
    assert w.max() > 0
    np.testing.assert_array_equal(w, tap_out_densities(network, lookup, journeys)[kept])
