"""The Python interface, as a researcher first tries it."""

import gc
import inspect
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pydantic
import pytest
import typer
from matplotlib.figure import Figure

import distpc
from distpc import cli
from distpc.network.attributes import ATTRIBUTES, attribute
from tests.helpers import ROOT, on_this_process

pytestmark = pytest.mark.usefixtures("no_cluster")
SMALL = {"shared": ["in_vehicle", "transfers"]}
GIVEN = {"journey": {"calibrate": False}, "left_behind": {"estimate": False}}
SLOWER = {"changes": [{"line": "Red", "run_time": 1.2}]}


@pytest.fixture(scope="module")
def made():
    return distpc.simulate(model=SMALL, simulation={"size": 2, "cards": 600, "crowding": "steady"})


@pytest.fixture(scope="module")
def results(made):
    with on_this_process():
        return distpc.run(made, outputs={"trip_posteriors": True})


@pytest.mark.long
def test_the_example_in_the_manual_runs_from_an_installed_wheel(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    offline = ["--no-deps", "--no-index"]
    subprocess.check_call([*pip, "wheel", *offline, "--no-build-isolation", "-w", tmp_path, ROOT])
    site = tmp_path / "site"
    subprocess.check_call([*pip, "install", *offline, "--target", site, *tmp_path.glob("*.whl")])
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)
    ending = "print(distpc.__file__, large.converged, len(forecast.link_loads) > 0)"
    (tmp_path / "example.py").write_text("\n".join([*blocks, ending]))
    printed = subprocess.check_output(
        [sys.executable, "example.py"], cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}
    ).decode()
    assert "The smaller model is rejected" in printed
    assert printed.endswith(f"{site}/distpc/__init__.py True True\n")


def test_every_command_is_a_public_function_that_describes_its_parameters():
    assert dir(distpc) == sorted(distpc.__all__)
    assert all(getattr(distpc, name).__doc__ for name in distpc.__all__)
    for name in typer.main.get_command(cli.app).commands:
        function = getattr(distpc, name)
        described = inspect.getdoc(function).partition("Parameters")[2].partition("Returns")[0]
        headings = re.findall(r"\w+", " ".join(re.findall(r"(?m)^\S.*", described)))
        assert sorted(headings) == sorted(inspect.signature(function).parameters)


def test_help_loads_no_numerical_library():
    code = "import sys, distpc.cli; print({'numpy', 'pandas', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_two_dataframes_are_enough_for_a_run_and_its_forecast(made):
    trips = made.trips.rename(columns={"origin": "from_station"})
    with pytest.warns(distpc.GuessWarning, match="from_station"):
        run = distpc.run(trips, made.trains, model=SMALL, **GIVEN)
    named = distpc.run(trips=made.trips, trains=made.trains, model=SMALL, **GIVEN)
    assert run.log_likelihood == named.log_likelihood
    forecast = distpc.predict(run.folder, SLOWER)
    assert forecast.surplus.loc["all", "upper_95"] < 0
    assert "trains_changed" not in [warning["code"] for warning in forecast.warnings]
    same = distpc.predict(run, {"data": {"trains": made.trains}})
    assert same.summary["trips_on_other_paths"] == 0


def test_a_guessed_config_shows_its_guesses_and_takes_other_sections(made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made.trains.to_csv("trains.csv", index=False)
    cards = made.passengers.assign(day="2025-03-03")
    config = distpc.init(
        made.trips.rename(columns={"card": "token"}), "trains.csv", passengers=cards
    )
    assert 'card: "token"  # guessed' in str(config)
    assert set(config.data.sources()) == {"trips", "trains", "passengers"}
    found = distpc.check(config, model=SMALL, overrides=["data.select.cards=100"])
    assert (found.ready, found.errors) == (True, [])
    assert found.dropped.loc["not_selected", "trips"] > 0.7 * len(made.trips)
    assert "in_vehicel" in distpc.check(config, model={"shared": "in_vehicel"}).errors[0]
    assert len(distpc.simulate(config, simulation={"cards": 50}).passengers) == 50


def test_a_keyword_replaces_its_whole_section_with_paths_from_here(town, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.read_csv(town.parent / "trips.csv", dtype=str).head(900).to_csv("few.csv", index=False)
    run = distpc.run(town, model=SMALL, trips="few.csv")
    assert (list(run.estimates.index), run.summary["trips"]["read"]) == (SMALL["shared"], 900)


def test_a_refit_keeps_the_mapping_of_a_table_and_outlives_the_first_run(made, tmp_path):
    trips = made.trips.assign(account=made.trips["card"], card=range(len(made.trips)))
    mapped = {"path": trips, "columns": {"card": "account"}}
    first = distpc.run(trips=mapped, trains=made.trains, model=SMALL, **GIVEN)
    again = distpc.run(f"{first.folder}/config.fitted.yaml", tmp_path, trips=trips)
    assert len(again.passengers) == made.trips["card"].nunique()
    del first
    gc.collect()
    assert distpc.predict(tmp_path, SLOWER).surplus.loc["all", "total"] < 0


def test_editing_a_table_of_the_results_changes_no_forecast(results):
    own = distpc.Results.load(results.folder)
    own.estimates["estimate"] *= 60
    assert distpc.predict(own, SLOWER).summary == distpc.predict(results, SLOWER).summary


def test_an_override_also_applies_to_a_keyword(made):
    run = distpc.run(made, model=SMALL, overrides="model.fixed.transfers=-1")
    assert run.estimates.loc["transfers", "estimate"] == -1


def test_a_simulations_config_outlives_it():
    config = distpc.simulate(model=SMALL, simulation={"size": 2, "cards": 100}).config
    gc.collect()
    assert distpc.check(config).ready


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda made, _: distpc.run(made.trips), "`data.trains` is missing"),
        (lambda made, _: distpc.check(made.trips), r"distpc.init\(trips, trains\)"),
        (lambda *_: distpc.run("trips.csv", "trains.csv"), "is a table, not a config"),
        (lambda made, _: distpc.run(made, modle={}), "Did you mean 'model'"),
        (lambda made, _: distpc.run(made, classes=2), "It belongs under `model`"),
        (lambda *_: distpc.Config(model={"shared": "wait", "clases": 2}), "Did you mean 'classes'"),
        (lambda *_: distpc.Config(trips="trips.csv"), "It belongs under `data`"),
        (lambda made, _: distpc.init(made.trips, made.trips), "pandas.concat"),
        (lambda made, _: distpc.init(trps=made.trips), "Did you mean 'trips'"),
        (lambda made, _: distpc.predict(made.config, SLOWER), "A finished run is needed"),
        (lambda made, _: distpc.run(made.trips, made.trains, made.passengers), "use keywords"),
        (lambda made, _: distpc.run(made.config, made.trips), "give a table by its name"),
        (lambda made, _: distpc.check(made, data=made.trips), "Give a table by its name"),
        (lambda made, _: distpc.init(made.trips.set_index("card")), "reset_index"),
        (lambda _, run: distpc.compare(run, run, run), "takes two runs"),
        (lambda _, run: distpc.predict(run, {"line": "Red", "runtime": 2}), "mean 'run_time'"),
        (lambda _, run: distpc.run(f"{run.folder}/config.fitted.yaml"), "as `trips=frame`"),
        (lambda _, run: distpc.predict(run, {"line": "Rde", "headway": 2}), "Did you mean 'Red'"),
        (lambda _, run: distpc.Forecast.load(run.folder), "distpc.Results.load"),
        (lambda _, run: run.with_classes(run.estimates), "Name its cards with `on`"),
        (lambda _, run: run.plot_train_loads("Rde"), "Did you mean 'Red'"),
    ],
)
def test_a_first_attempt_that_fails_says_what_to_do(made, results, attempt, message):
    with pytest.raises(distpc.DistpcError, match=message):
        attempt(made, results)


def test_a_bad_key_is_still_pydantics_error_too():
    with pytest.raises(pydantic.ValidationError) as caught:
        distpc.Config(modle={})
    assert [problem["loc"] for problem in caught.value.errors()] == [("modle",)]


def test_a_forecast_opens_as_one_and_not_as_a_run(results, tmp_path):
    forecast = distpc.predict(results, SLOWER["changes"], tmp_path)
    assert str(distpc.Forecast.load(tmp_path)) == str(forecast)
    assert distpc.report(forecast) == str(tmp_path / "report.html")
    with pytest.raises(distpc.FolderError, match=r"distpc\.Forecast\.load"):
        distpc.Results.load(tmp_path)
    distpc.predict(results, {"line": "Red", "run_time": 2}, tmp_path, force=True)
    with pytest.raises(distpc.FolderError, match="no longer holds"):
        _ = forecast.transfers


@pytest.mark.parametrize("kind", [int, "Int64", float, object, "category"])
def test_classes_are_joined_to_cards_held_as_numbers(town_run, kind):
    ours = town_run.passengers
    assert ours["card"].str.startswith("0").all()
    numbers = pd.Series([*map(int, ours["card"][::-7]), 10**9]).astype(kind)
    joined = town_run.with_classes(pd.DataFrame({"id": numbers}), on="id")
    np.testing.assert_array_equal(joined["class_1"], [*ours["class_1"][::-7], np.nan])


def test_cards_that_cannot_be_matched_are_refused_and_not_shown(town_run):
    for cards, message in (([6.2e18], "lost digits"), (["nobody"], "No card in")):
        with pytest.raises(distpc.DataError, match=message) as caught:
            town_run.with_classes(pd.DataFrame({"card": cards}))
        assert str(cards[0]) not in str(caught.value)


def test_a_run_that_does_not_converge_warns(made):
    with pytest.warns(distpc.ConvergenceWarning, match="estimation.max_iterations"):
        run = distpc.run(made, estimation={"max_iterations": 1})
    with pytest.raises(distpc.FolderError, match="trip_posteriors"):
        _ = run.trips


def test_the_tables_agree_with_each_other(made, results):
    assert results.bic - results.aic == pytest.approx(2 * np.log(len(results.passengers)) - 4)
    assert results.trips["probability"].sum() == pytest.approx(results.path_shares["trips"].sum())
    listed = distpc.paths(made, "Red 1", "Blue 6").set_index("path")
    legs = results.paths.query("origin == 'Red 1' and destination == 'Blue 6'").groupby("path")
    assert (listed["transfers"] == legs.size() - 1).all()
    assert set(results.path_attributes["path"]) == set(results.path_shares["path"])


def test_everything_plots_and_shows_in_a_notebook_with_names_as_text(made):
    name = r"<b>$\\oops{$"
    trains = made.trains.astype({"line": str}).replace({"line": {"Red": name}})
    config = distpc.init(made.trips, trains)
    run = distpc.run(config, model=SMALL, journey={"calibrate": False})
    forecast = distpc.predict(run, {"line": name, "run_time": 1.5})
    assert "&lt;b&gt;" in forecast._repr_html_()
    for shown in (run, forecast, distpc.check(config), distpc.compare(run, run), made):
        assert "<b>" not in shown._repr_html_()
        figures = [
            getattr(shown, n)() for n in dir(shown) if n.startswith("plot_") and n != "plot_counts"
        ]
        assert {isinstance(figure, Figure) for figure in figures} == {True}
        assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)
    widths = [bar.get_width() for bar in run.plot_link_loads(most=1).axes[0].patches]
    assert widths == [run.link_loads.groupby(["station", "towards"])["trips"].sum().max()]


def test_one_function_adds_an_attribute_everywhere(made):
    @attribute("a ride", varies_in_time=False)
    def rides(rows):
        return rows.attribute("transfers") + 1

    try:
        run = distpc.run(made, model={"shared": ["in_vehicle", "rides"]})
        shown, forecast = distpc.paths(made, "Red 1", "Blue 6"), distpc.predict(run, SLOWER)
    finally:
        del ATTRIBUTES["rides"]
    usual = distpc.run(made)
    assert run.log_likelihood == pytest.approx(usual.log_likelihood)
    assert (shown["rides"] == shown["transfers"] + 1).all()
    pd.testing.assert_frame_equal(forecast.surplus, distpc.predict(usual, SLOWER).surplus)
