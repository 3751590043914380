"""Trends over several runs: what moved, which class is which, and the cards that change."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import distpc
from distpc.comparison.class_changes import class_change
from distpc.comparison.class_matching import Period
from distpc.comparison.trends import follow
from distpc.core.errors import Notice
from distpc.estimation.class_evidence import ClassEvidence
from distpc.forecast.run_summary import RunSummary
from tests.helpers import ROOT, codes, command, estimate, simulated
from validation.trends import MONTHS, STUDIES, month_run, score


@pytest.mark.long
@pytest.mark.parametrize("changed", [True, False])
def test_six_months_of_the_same_riders(tmp_path, changed):
    study = STUDIES["city"]
    runs = [month_run(study, tmp_path, 0, month, changed=changed) for month in range(MONTHS)]
    trend = distpc.trend(*runs)
    found = score(trend, study, changed=changed)
    assert found["matched"]
    assert found["their share"] == pytest.approx(0.1 * changed, abs=3 * found["its error"])
    assert (found["drift found"], found["cards found"]) == (changed, changed)
    if changed:
        assert found["renumbered"] > 0
        assert {name.partition(".")[0] for name in found["others moved"].split()} <= {"membership"}
    else:
        assert (trend.moved, trend.warnings) == ([], [])


def evidence(rng, member, prior, quirk, is_busy):
    """Each half is a normal signal of the class, and part of its noise is the card's own. A busy
    card has nine times the choices."""
    strength = np.where(is_busy, 1.5, 0.5)[:, None]
    signal = (
        strength * np.eye(prior.shape[1])[member] + 0.8 * quirk + 0.6 * rng.normal(size=quirk.shape)
    )
    choices = np.tile(np.where(is_busy, 9, 1), (2, 1))
    return ClassEvidence(
        np.arange(len(member)),
        prior,
        special.softmax(strength * signal, axis=2),
        choices,
        np.zeros(len(member)),
    )


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.long
def test_cards_are_counted_though_noise_lasts_and_travel_changes(classes, share):
    """A tenth of the cards leave the first class for the second, or none does. Who travels much
    is drawn afresh in each month."""
    rng, cards, found = np.random.default_rng(classes), 20_000, []
    for _ in range(20):
        prior = rng.dirichlet([3] * classes, cards)
        before = np.argmax(np.log(prior) + rng.gumbel(size=prior.shape), axis=1)
        after = np.where((before == 0) & (rng.random(cards) < share * classes), 1, before)
        later = prior + share * classes * prior[:, [0]] * (np.eye(classes)[1] - np.eye(classes)[0])
        quirk = rng.normal(size=(2, cards, classes))
        busy = rng.random((2, cards)) < 0.5
        old, new = (
            evidence(rng, before, prior, quirk, busy[0]),
            evidence(rng, after, later, quirk, busy[1]),
        )
        found.append(class_change(old, new))
    likeliest = [(run.prior * run.halves.prod(axis=0)).argmax(axis=1) for run in (old, new)]
    assert np.mean(likeliest[0] != likeliest[1]) > share + 0.05, "a plain count is far too high"
    shares, errors = np.array([(change.share, change.std_error) for change in found]).T
    assert shares.mean() == pytest.approx(share, abs=0.01)
    assert 0.6 < shares.std() / errors.mean() < 1.4
    flows = np.mean([change.flows for change in found], axis=0)
    assert flows[0, 1] - flows[1, 0] == pytest.approx(share, abs=0.01)


def test_cards_that_are_numbered_afresh_are_not_said_to_have_changed(period):
    rng, prior = np.random.default_rng(0), np.full((5000, 2), 0.5)
    strangers = [
        evidence(
            rng, rng.integers(0, 2, 5000), prior, rng.normal(size=(2, 5000, 2)), prior[:, 0] > 0
        )
        for _ in range(2)
    ]
    found = follow([with_values(period, name) for name in "ab"], strangers.__getitem__, 0.1)
    assert [change["found"] for change in found["class_changes"]] == [False]
    assert [warning["code"] for warning in found["warnings"]] == ["cards_unrelated"]


@pytest.fixture(scope="module")
def period(town_run):
    return Period("0", town_run.typed, town_run.covariance)


def with_values(period, name, **values):
    summary = period.summary.model_dump() | {"days": []}
    for parameter, value in values.items():
        summary["parameters"][parameter] |= {
            "estimate": value,
            "change_error": 0.002,
        }
    return replace(period, name=name, summary=RunSummary.of(summary))


@pytest.mark.parametrize(
    ("values", "shape"),
    [
        ([-0.2, -0.21, -0.22, -0.23, -0.24], "drift"),
        ([-0.2, -0.2, -0.26, -0.2, -0.2], "uneven"),
        ([-0.2, -0.204, -0.208, -0.212, -0.216], None),  # beyond chance, but under a tenth
        ([-0.2, -0.202, -0.198, -0.201, -0.2], None),
    ],
)
def test_a_move_must_be_beyond_chance_and_large_enough(period, values, shape):
    periods = [with_values(period, str(n), in_vehicle=value) for n, value in enumerate(values)]
    found = follow(periods, lambda _: None, 0.1)
    assert found["moved"] == (["in_vehicle"] if shape else [])
    assert not shape or found["parameters"]["in_vehicle"]["shape"] == shape


def test_a_run_that_did_not_converge_is_shown_and_not_tested(period):
    periods = [with_values(period, str(n), in_vehicle=v) for n, v in enumerate([-0.2, -0.9, -0.2])]
    failed = periods[1].summary.model_copy(update={"warnings": [Notice("not_converged", "")]})
    periods[1] = replace(periods[1], summary=failed)
    found = follow(periods, lambda _: None, 0.1)
    assert (found["moved"], found["parameters"]["in_vehicle"]["estimate"][1]) == ([], -0.9)
    assert "run_in_doubt" in [warning["code"] for warning in found["warnings"]]


def test_three_classes_are_matched_however_a_run_numbers_them(tmp_path):
    """One fit under two numberings: classes go by the first term of `by_class`."""
    terms, truth = ["in_vehicle", "transfers"], [[-0.1, -3], [-0.4, -0.3], [-0.9, -1.5]]
    values = {
        f"{n}[{k}]": v for k, own in enumerate(truth, 1) for n, v in zip(terms, own, strict=True)
    }
    values |= {"membership.x1[1]": 1, "membership.x1[2]": -1, "membership.constant[2]": 0.5}
    model = {"classes": 3, "by_class": terms, "membership": ["constant", "x1"]}
    city = simulated(
        tmp_path, {"model": model}, size=2, cards=2000, trips_per_card=20, parameters=values
    )
    runs = [
        estimate(city, f"model.by_class=[{', '.join(order)}]", "estimation.starts=4")
        for order in (terms, terms[::-1])
    ]
    trend = distpc.trend(runs)
    assert trend.summary["runs"][1]["own_classes"] == [3, 1, 2]
    first, second = (
        rows.set_index("parameter").drop(columns="run")
        for _, rows in trend.estimates.groupby("run", sort=False)
    )
    columns = ["estimate", "std_error"]
    pd.testing.assert_frame_equal(first[columns], second[columns], rtol=0.01, atol=1e-3)
    pd.testing.assert_frame_equal(
        first.loc[runs[0].estimates.index, columns], runs[0].estimates[columns]
    )
    assert trend.class_changes["share"].tolist() == [pytest.approx(0, abs=1e-3)]
    assert (trend.moved, codes(trend)) == ([], {"days_shared"})


def copies(run, folder, *months):
    """The same run, as if it were of each month."""
    for month in months:
        record = shutil.copytree(run.folder, folder / month) / "results.json"
        record.write_text(json.dumps(run.summary | {"days": [f"{month}-01"]}))
    return [folder / month for month in months]


def test_months_are_added_in_their_place_and_none_is_lost(town_run, tmp_path):
    january, february, march = copies(town_run, tmp_path, "2025-01", "2025-02", "2025-03")
    out = "--out", tmp_path / "trend"
    assert (
        "two sound runs" in command("trend", january, *out, "--add", "--least-change", "0.3").stdout
    )
    for month in (march, february, march):
        assert command("trend", month, *out, "--add").returncode == 0
    trend = distpc.Trend.load(out[1])
    assert (trend.runs, trend.summary["least_change"]) == (["2025-01", "2025-02", "2025-03"], 0.3)
    table = pd.read_csv(out[1] / "trend.csv")
    assert list(table)[:4] == ["run", "parameter", "estimate", "std_error"]
    assert {"in_vehicle", "in_vehicle_minutes.transfers[2]", "class_share[1]", "habit.share"} < {
        *table["parameter"]
    }
    assert "also has" in command("trend", march, january, *out).stderr
    shutil.rmtree(february)
    assert "no longer there" in command("trend", march, *out, "--add").stderr
    assert command("trend", march, january, *out, "--force").returncode == 0
    assert distpc.Trend.load(out[1]).runs == ["2025-03", "2025-01"]
    page = (out[1] / "report.html").read_text()
    (out[1] / "report.html").unlink()
    assert Path(distpc.report(out[1])).read_text() == page
    assert trend.plot_estimates()._repr_png_().startswith(b"\x89PNG")
    assert "2025-02" in trend._repr_html_()


def test_a_trend_replaces_nothing_of_anothers(town_run, tmp_path):
    runs = copies(town_run, tmp_path, "2025-01", "2025-02")
    (tmp_path / "trend.csv").write_text("mine")
    for arguments, message in (
        ([*runs, "--out", tmp_path], "already holds trend.csv"),
        ([*runs, "--out", runs[0]], "holds a run"),
        ([runs[0], "--out", tmp_path / "t"], "two runs or more"),
        ([runs[0], runs[0], "--out", tmp_path / "t"], "given twice"),
        ([runs[0], tmp_path, "--out", tmp_path / "t"], "holds no finished run"),
    ):
        result = command("trend", *arguments, "--force")
        assert (result.returncode, message in result.stderr) == (2, True), result.stderr
    assert (tmp_path / "trend.csv").read_text() == "mine"


def test_saved_runs_and_other_models_are_followed_as_far_as_they_can_be(town, town_run, tmp_path):
    saved = [
        shutil.copytree(ROOT / "tests/formats/1/run", tmp_path / name / "run") for name in "ab"
    ]
    old = distpc.trend(saved, tmp_path / "trend")
    assert (old.runs, old.moved) == (["a/run", "b/run"], [])
    assert "no_class_evidence" in codes(old)
    simple = estimate(town, "model={classes: 1, panel: null}")
    mixed = distpc.trend(simple, town_run)
    assert {"classes_differ", "models_differ"} <= codes(mixed)
    runs = mixed.estimates.groupby("parameter").size()
    assert (runs["in_vehicle"], runs["transfers[1]"]) == (2, 1)


def test_runs_on_a_choices_table_are_followed(cases):
    runs = [estimate(cases / "swiss_route/config.yaml", f"estimation.seed={n}") for n in (0, 1)]
    trend = distpc.trend(*runs)
    assert (trend.moved, trend.class_changes["cards"].tolist()) == ([], [388])
    assert "cannot tell how many cards" in str(trend)


def test_compare_and_trend_say_when_the_networks_differ(town):
    quick = "model={classes: 1, panel: null}", "data.walks=", "data.left_behind="
    whole = estimate(town, *quick)
    less = estimate(town, *quick, "data.select.lines=[Red, Blue, Green, Ash, Birch]")
    assert "only the first has 1 line (Cedar)" in " ".join(str(distpc.compare(whole, less)).split())
    assert "networks_differ" in codes(distpc.trend(whole, less))
    assert "networks differ" not in str(distpc.compare(whole, whole))
