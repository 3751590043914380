"""Learning denied boarding and walks from the trips."""

import numpy as np
import pandas as pd
import pytest

from distpc.calibration.denied_boarding import by_window as left_behind
from distpc.calibration.denied_boarding.by_window import (
    Evidence,
    best_eta,
    fit_cells,
    mixture_cells,
)
from distpc.calibration.denied_boarding.mixture import DirectTrips
from distpc.calibration.walks.fit import resolution
from distpc.journey.denied_boarding import METHODS, DeniedBoarding
from distpc.journey.sampling import rates
from tests.helpers import codes, estimate, known_miss, simulated
from validation.beijing import held_out_gain
from validation.crowding import cell_errors, city_errors
from validation.worlds import NOTHING_GIVEN, PAPERS_MODEL

ONE_CLASS = ["model.classes=1", "model.panel="]


def evidence(rng, trips_by_window, eta_by_window):
    """Trips whose count of denials is seen through noise."""
    window = np.repeat(np.arange(len(trips_by_window)), trips_by_window)
    seen = np.array([rng.choice(4, p=eta_by_window[w]) for w in window]) + rng.normal(
        0, 0.45, len(window)
    )
    likelihood = np.exp(-((seen[:, None] - np.arange(4)) ** 2) / (2 * 0.45**2)) + 1e-9
    return Evidence(window, np.ones(len(window)), likelihood)


CALM, CROWDED = [1, 0, 0, 0], [0.3, 0.5, 0.2, 0]


def test_best_eta_is_where_em_ends():
    likelihood = evidence(np.random.default_rng(0), [400], [CROWDED]).likelihood
    by_em, found = np.full(4, 0.25), np.empty(4)
    for _ in range(5000):
        by_em *= (likelihood / (likelihood @ by_em)[:, None]).mean(axis=0)
    ratio = best_eta(likelihood.astype(np.float32), np.zeros(4), found)
    np.testing.assert_allclose(found, by_em, atol=1e-3)
    assert ratio == pytest.approx(2 * np.log(likelihood @ by_em / likelihood[:, 0]).sum(), abs=0.01)


def test_calm_platforms_of_100_trips_a_window_show_no_crowding():
    rng = np.random.default_rng(1)
    found = [fit_cells(evidence(rng, [100] * 8, [CALM] * 8), np.arange(1), 8) for _ in range(50)]
    assert np.mean([cells.eta[0, :, 0] < 0.95 for cells in found]) < 0.01


def test_thin_and_empty_windows_borrow_and_never_pass_as_measured():
    trips = [500, 3, 500, 0, 500, 0, 0, 0, 0, 500, *[0] * 10]
    etas = [CROWDED] * 9 + [CALM] * 11
    found = fit_cells(evidence(np.random.default_rng(2), trips, etas), np.arange(1), 20)
    methods = [METHODS[method] for method in found.method[0]]
    assert methods[:5] == ["refined", "borrowed", "refined", "borrowed", "refined"]
    assert methods[9:] == ["uncrowded", *["assumed"] * 10]
    np.testing.assert_allclose(found.eta[0, :5], [CROWDED] * 5, atol=0.15)
    assert found.trips[0].tolist() == trips


@pytest.mark.parametrize(
    ("trips", "share", "kept", "counted"),
    [
        (5000, 0.1, False, False),
        (200, 0.3, True, True),
        (40, 0.3, False, False),
        (20, 0.9, True, False),
    ],
)
def test_crowding_must_be_large_to_be_kept_and_measured_to_be_counted(trips, share, kept, counted):
    crowding = DeniedBoarding.none(1, most=1)
    crowding.eta[0, 0], crowding.trips[0, 0] = (1 - share, share), trips
    crowding.method[0, 0] = METHODS.index("refined" if trips >= 30 else "borrowed")
    found = left_behind.clearly_denied(crowding)
    assert (found.eta[0, 0, 1] > 0, found.crowded[0]) == (kept, counted)


def test_a_mixture_that_does_not_converge_is_marked(monkeypatch):
    ones = np.ones(100)
    nonsense = DirectTrips(np.zeros(100, int), 1e6 * ones, 120 * ones, 40 * ones)
    found = mixture_cells(nonsense, np.arange(1), 2, 3, 1e-7)
    assert METHODS[found.method[0, 0]] == "not_converged"
    assert found.eta[0, 0].tolist() == CALM

    crowded = evidence(np.random.default_rng(3), [300, 0], [CROWDED])
    monkeypatch.setattr(left_behind, "best_eta", lambda *_: np.nan)
    assert METHODS[fit_cells(crowded, np.arange(1), 2).method[0, 0]] == "not_converged"


@pytest.mark.long
def test_one_cell_of_1000_trips(tmp_path):
    mixture, refined = np.median(
        [cell_errors(1000, 40, seed, tmp_path) for seed in range(5)], axis=0
    )
    assert mixture <= 0.03
    assert refined <= 0.025


@pytest.mark.long
def test_a_city_with_nothing_given(tmp_path):
    errors = pd.Series(city_errors(300_000, "peak", 0, tmp_path))
    assert errors["their mean largest error"] <= 0.025
    assert errors["most shown elsewhere"] <= 0.01
    assert errors.filter(regex="in_vehicle|transfers|denied_wait").abs().max() <= 0.12


@pytest.fixture(scope="module")
def rough_town(tmp_path_factory):
    """Gates that log minutes, late trains and strays; one line stops at noon."""
    journey = {"tap_in_resolution": 60, "train_time_error": 15, "stray_share": 0.04}
    config = simulated(tmp_path_factory.mktemp("rough"), {"journey": journey}, cards=2500, size=2)
    trains = pd.read_csv(config.parent / "trains.csv")
    late = (trains["line"] == "Red") & (trains["arrival"] > "2025-03-03 12")
    trains[~late | (trains["run"] == "Red-400")].to_csv(config.parent / "trains.csv", index=False)
    return config


def test_terms_and_walks_are_recovered_and_the_fitted_config_reproduces_them(rough_town):
    results = estimate(rough_town, *NOTHING_GIVEN, *ONE_CLASS, "data.period.hours=[6:00, 11:00]")
    journey = results.summary["journey"]
    assert (journey["tap_in_resolution"], journey["tap_out_resolution"]) == (60, 0)
    assert journey["train_time_error"] == pytest.approx(15, abs=4)
    true = (
        pd.read_csv(rough_town.parent / "walks.csv").merge(results.walks).query("kind == 'egress'")
    )
    assert np.corrcoef(true["metres"], true["median"])[0, 1] > 0.9
    cells = results.left_behind
    assert cells.loc[cells["method"].isin(["refined", "uncrowded"]), "trips"].min() >= 30
    stopped = cells.query("line == 'Red' and start >= '13:00'")
    assert set(stopped["method"]) <= {"borrowed"}

    again = estimate(f"{results.folder}/config.fitted.yaml")
    assert again.log_likelihood == pytest.approx(results.log_likelihood, abs=1e-3)
    pd.testing.assert_frame_equal(again.estimates, results.estimates, rtol=1e-3, atol=1e-4)


def test_what_the_user_gives_stays_fixed(rough_town, tmp_path):
    (tmp_path / "walks.csv").write_text("station,kind,median,spread\nRed 1,egress,55,0.3\n")
    given = [
        "journey={access: {median: 77}, exit_offset: 5, tap_in_resolution: 0}",
        "left_behind.estimate=false",
    ]
    results = estimate(
        rough_town, *NOTHING_GIVEN, *ONE_CLASS, *given, f"data.walks={tmp_path}/walks.csv"
    )
    walks = results.walks.set_index(["kind", "station"])
    assert walks.loc[("egress", "Red 1"), ["median", "spread"]].tolist() == [55, 0.3]
    assert set(walks.loc["access", "median"]) == {77}
    assert walks.loc["egress", "median"].nunique() > 10
    assert results.summary["journey"]["exit_offset"] == 5
    assert results.summary["journey"]["tap_in_resolution"] == 0
    assert results.left_behind.empty


def test_a_platform_that_is_never_quiet_is_named(tmp_path):
    config = simulated(
        tmp_path, {"model": {"shared": ["in_vehicle"]}}, size=2, cards=4000, crowding="steady"
    )
    assert "no_quiet_time" in codes(estimate(config, *NOTHING_GIVEN, "left_behind.window=240"))


def test_full_trains_leave_riders_behind(tmp_path):
    simulated(tmp_path, size=2, cards=2000, crowding="capacity")
    denied = pd.read_csv(tmp_path / "left_behind.csv").query("times > 0")
    hours = denied["start"].str[:2].astype(int)
    assert denied["probability"].max() > 0.2
    assert (hours.between(7, 9) | hours.between(17, 19)).all()


def test_resolution_is_read_off_the_taps():
    taps = np.random.default_rng(0).integers(0, 1800, 500)
    found = [resolution(np.bincount(taps // step * step, minlength=1800)) for step in (1, 15, 60)]
    assert found == [0, 15, 60]


def test_samples_are_bounded_and_keep_thin_strata_whole():
    counts = np.array([[0, 10], [1000, 10**7]])
    np.testing.assert_allclose(rates(counts, 610) * counts, [[0, 10], [300, 300]])
    assert (rates(counts, 10**8) == 1).all()


@pytest.mark.long
def test_beijing_from_its_two_files(cases):
    results = estimate(
        {"data": {name: cases / f"beijing/{name}.csv" for name in ("trips", "trains")}}
    )
    assert results.converged
    assert results.summary["classes"] == 1
    assert "model_reduced" in codes(results)
    assert "calibrated on" in str(results)
    assert results.estimates.loc["transfers", "upper_95"] < 0
    assert "trains_do_not_fit" not in codes(results)
    liked = results.estimates.drop("log_path_size").query("estimate > 0")
    assert ("wrong_sign" in codes(results)) == bool(len(liked))
    measured = results.left_behind.query("times > 0 and method != 'borrowed'")
    platforms = len(measured.drop_duplicates(["station", "line", "towards"]))
    assert results.summary["left_behind"]["crowded_platforms"] == platforms


@pytest.mark.long
def test_beijing_calibration_holds_on_other_cards(cases, tmp_path):
    rough, by_station, fitted = held_out_gain(cases / "beijing", tmp_path, estimate, PAPERS_MODEL)
    assert by_station - rough >= 0.15
    in_vehicle = fitted.estimates.loc["in_vehicle", "estimate"]
    assert in_vehicle <= -0.17
    assert -3.8 <= fitted.estimates.loc["transfers", "estimate"] <= -1.6
    # Coefficients grow together as the journey model sharpens, so it is their ratio that must hold.
    _, in_full, detailed = held_out_gain(cases / "beijing", tmp_path, estimate)
    assert in_full > by_station
    before, after = (run.summary["in_vehicle_minutes"]["transfers"] for run in (fitted, detailed))
    assert abs(after["estimate"] - before["estimate"]) < 2 * before["std_error"]
    known_miss(in_vehicle >= -0.35, "in_vehicle is steeper than a plain implementation's")
