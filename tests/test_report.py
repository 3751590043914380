"""The report in a real browser, and the other ways to show results."""

import json
import re
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

import distpc
from distpc.results.csv_files import write_csv
from distpc.results.report.charts import ticks
from distpc.runtime.storage import Location
from tests import service_toys as toy
from tests.helpers import command, estimate, on_this_process, simulated
from tests.test_forecast import predict, table
from tests.test_trend import copies
from tests.toy_metros import trains_of

ODD = {
    "Red 1": "=SUM(A1)",
    "Red-Ash": "</script><img src=x onerror=alert(1)>",
    "Blue-Birch": '\'t "Loo", & {{ co }}',
    "Green 8": "西直门",
}
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@contextmanager
def opened(browser, folder, width=1100, *, unfolded=True):
    """The page, which must log nothing, ask for nothing, and fit its window."""
    page, faults = browser.new_page(viewport={"width": width, "height": 800}), []
    address = (Path(folder) / "report.html").as_uri()
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.on("request", lambda request: request.url == address or faults.append(request.url))
    page.goto(address)
    if unfolded:
        page.evaluate("document.querySelectorAll('.section').forEach(own => { own.open = true; })")
    yield page
    assert faults == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.close()


def look_up(page, origin, destination):
    page.fill("#origin", origin)
    page.fill("#destination", destination)
    expect(page.locator("#found p")).to_contain_text(f"{origin} → {destination}", ignore_case=True)
    return [row.split("\t") for row in page.locator("#found tr").all_inner_texts()[1:]]


@pytest.fixture(scope="module")
def odd_run(town, tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    pd.DataFrame(ODD.items(), columns=["alias", "station"]).to_csv(
        folder / "names.csv", index=False
    )
    return estimate(
        town, "estimation.starts=3", f"data.stations={folder}/names.csv", out=folder / "run"
    )


@pytest.mark.parametrize("width", [1100, 375])
def test_the_search_finds_the_shares_and_names_stay_text(browser, odd_run, width):
    shares = odd_run.path_shares
    with opened(browser, odd_run.folder, width) as page:
        assert page.locator("nav a").all_inner_texts() == page.locator("h2").all_inner_texts()
        assert "is as bad as" in page.inner_text("#findings")
        assert set(ODD.values()) <= set(page.locator("#map circle title").all_text_contents())
        for name in ODD.values():
            rows = shares[shares["origin"] == name]
            rows = rows[rows["destination"] == rows["destination"].mode()[0]]
            found = look_up(page, name, rows["destination"].iloc[0])
            wanted = rows.sort_values("share", ascending=False)
            np.testing.assert_allclose(
                [float(row[1][:-1]) for row in found], 100 * wanted["share"], atol=0.051
            )
            legs = re.findall(
                r"\((\w+)\) (.*?)(?= \(\w+\) |$)", wanted["route"].iloc[0][len(name) :]
            )
            assert found[0][0] == ", ".join(f"{line} to {stop}" for line, stop in legs)
        assert look_up(page, "red 2", "RED 2") == []
        assert not page.locator("img").all()


@pytest.mark.parametrize("width", [1100, 375])
def test_each_lines_peak_and_the_fullest_trains_are_shown(browser, late_town, width):
    results = late_town[1]
    loads, capacity = results.train_loads, results.summary["loads"]["capacity"]
    full = loads["load"] / loads["line"].astype(str).map(
        {n: c["riders"] for n, c in capacity.items()}
    )
    fullest, refused = loads.loc[full.idxmax()], loads.groupby("line")["left_behind"].sum()
    with opened(browser, results.folder, width) as page:
        diagrams = page.locator(".diagram")
        assert diagrams.count() == len(capacity)
        assert (
            diagrams.first.locator("summary").inner_text().startswith(f"Line {refused.idxmax()} ")
        )
        expect(diagrams.first.locator("path.shade-4")).to_be_visible()
        assert diagrams.first.locator("circle").count() > 3
        first_row = page.locator("h3:text('The fullest departures') + div tbody tr").first
        assert f"{fullest['run']}" in first_row.inner_text()
        assert f"{fullest['load']:.0f}\t{full.max():.0%}" in first_row.inner_text()
        expect(page.get_by_text("Where most riders are left behind")).to_be_visible()
        assert "The crowding multiplier is" in page.inner_text("#findings")


def test_a_forecast_has_a_page_and_its_tables_keep_names_as_text(browser, odd_run, tmp_path):
    changes = [{"close_station": ODD["Red-Ash"]}, {"line": "Blue", "run_time": 2}]
    _, shares, loads = predict(odd_run.folder, tmp_path, {"changes": changes})
    assert set(ODD.values()) <= set(shares["origin"]) & set(loads["station"])
    for file in [*(tmp_path / "out").glob("*.csv"), *Path(odd_run.folder).glob("*.csv")]:
        cells = pd.read_csv(file, dtype=str).filter(
            regex="station|origin|destination|board|alight|route|towards"
        )
        assert not any(str(cell).startswith(tuple("=+@-")) for cell in cells.to_numpy().ravel())
    moved = shares.loc[(shares["trips"] - shares["trips_before"]).idxmax()]
    with opened(browser, tmp_path / "out", 375) as page:
        assert ODD["Red-Ash"] in page.inner_text("#scenario")
        assert "held fixed" in page.inner_text("#findings")
        found = [[float(cell[:-1]) for cell in row[1:]] for row in look_up(page, *moved.iloc[:2])]
        assert (
            pytest.approx([100 * moved["share_before"], 100 * moved["share"]], abs=0.051) in found
        )


@pytest.mark.parametrize("width", [1100, 375])
def test_a_trends_page_marks_what_moved_and_keeps_names_as_text(browser, town_run, tmp_path, width):
    runs = copies(town_run, tmp_path, "2025-01", "2025-02", "2025-03")
    for month, run in enumerate(runs):
        summary = json.loads((run / "results.json").read_text())
        summary["parameters"]["in_vehicle"]["estimate"] = -0.2 * (month + 1)
        (run / "results.json").write_text(json.dumps(summary))
    runs[0] = runs[0].rename(tmp_path / "=<img src=x onerror=alert(1)>")
    distpc.trend(runs, tmp_path / "trend")
    assert pd.read_csv(tmp_path / "trend/trend.csv")["run"][0] == f"'{runs[0].name}"
    with opened(browser, tmp_path / "trend", width) as page:
        assert "in_vehicle drifted from -0.200 to -0.600" in page.inner_text("#findings")
        expect(page.locator("figure:has(mark) strong")).to_have_text(["in_vehicle"])
        points = page.locator("[data-name=in_vehicle] circle").all()
        x, y = np.array([[point.bounding_box()[axis] for axis in "xy"] for point in points]).T
        assert (np.diff([x, y]) > 0).all(), "later to the right, and lower further down"
        assert page.locator("#changes tbody tr").count() == 3
        assert runs[0].name in page.inner_text("#changes")
        assert not page.locator("img").all()


def edited(run, folder, edit):
    summary = json.loads(json.dumps(run.summary))
    edit(summary)
    (shutil.copytree(run.folder, folder) / "results.json").write_text(json.dumps(summary))
    distpc.report(folder)
    return folder


def test_an_interval_across_zero_is_drawn_across_zero(browser, town_run, tmp_path):
    def edit(summary):
        summary["in_vehicle_minutes"]["transfers[1]"] = {
            "estimate": -0.75,
            "std_error": 1.05 / 1.96,
        }

    with opened(browser, edited(town_run, tmp_path / "run", edit)) as page:
        row = page.locator(".whisker", has_text="(-1.8 to 0.3)")
        bar, interval, zero = (row.locator(f".track {tag}").bounding_box() for tag in "ibu")
    assert (zero["x"] - interval["x"]) / interval["width"] == pytest.approx(1.8 / 2.1, abs=0.02)
    assert bar["x"] + bar["width"] == pytest.approx(zero["x"], abs=1.5)
    assert bar["width"] / interval["width"] == pytest.approx(0.75 / 2.1, abs=0.02)


def test_interchanges_are_ranked_and_on_the_map_under_any_name(browser, tmp_path):
    model = {"model": {"shared": ["in_vehicle", "out_of_vehicle", "transfers"]}}
    city = simulated(tmp_path / "city", model, cards=3000, tastes=1)
    names = pd.DataFrame(ODD.items(), columns=["alias", "station"])
    names.to_csv(tmp_path / "names.csv", index=False)
    results = estimate(city, f"data.stations={tmp_path}/names.csv")
    costs = results.summary["effects"]["interchanges"]
    assert ODD["Red-Ash"] in set(results.effects["station"])
    with opened(browser, results.folder, width=400) as page:
        rows = page.locator("#costs .whisker > span:first-child").all_inner_texts()
        assert rows == [own["station"] for own in costs]
        on_the_map = page.locator("#cost-map .minutes").all_text_contents()
        assert on_the_map == [f"{own['minutes']:.0f}" for own in reversed(costs)]
        assert page.locator("#cost-map .shade-4").last.text_content().count(rows[0]) == 2


def test_the_page_says_what_to_rely_on_and_opens_with_any_doubt(browser, town_run, tmp_path):
    def blur(summary):
        summary["parameters"]["in_vehicle"] |= {"lower_95": -1, "upper_95": 0.1}

    def fail(summary):
        summary["warnings"] = [{"code": "trains_do_not_fit", "message": "Check the clocks."}]

    said = []
    for folder in (
        town_run.folder,
        *(edited(town_run, tmp_path / e.__name__, e) for e in (blur, fail)),
    ):
        with opened(browser, folder) as page:
            assert page.locator("#doubts").count() == (len(said) == 2)
            said.append([page.inner_text(part) for part in ("#reliable", "#unreliable")])
    assert [["in_vehicle" in part for part in own] for own in said[:2]] == [
        [True, False],
        [False, True],
    ]
    assert "Nothing" in said[2][0]
    assert "do not follow these trains" in said[2][1]


def test_the_first_screen_is_for_a_board_and_has_the_change_within_a_trend(browser, tmp_path):
    plan, trips = trains_of(*toy.LINES), toy.trips(("A", "C", "07:55", "08:06"))
    counts = pd.DataFrame({"station": ["A"], "towards": "B", "riders": 1, "days": "weekdays"})
    tables = {"timetable": plan, "links": toy.LINKS, "fares": toy.FARES, "counts": counts}
    later = toy.trips(("A", "C", "07:55", "08:16")), toy.late(plan, "Red 0 480", 10)
    with on_this_process():
        for name, given in (("<b>may", [trips]), ("june", later)):
            distpc.run(toy.config(*given, **tables), tmp_path / name, trend=tmp_path / "trend")
    with opened(browser, tmp_path / "june", unfolded=False) as page:
        contents, first_screen = page.locator("nav").bounding_box(), page.inner_text("#overview")
        assert contents["y"] + contents["height"] < 800
        assert not re.search("logit|in_vehicle", page.inner_text("h1") + first_screen)
        assert "<b>may" in page.inner_text("#before")
        expect(page.locator(".tiles div", has_text="than planned").locator(".worse")).to_have_text(
            "up from 0.0 min"
        )
        assert re.search(r"Worst lines.*\nRed\t10\.0", first_screen)
        assert page.locator("#counts .dot").count() == 1
        expect(page.locator("#map")).to_be_hidden()
        page.click("nav a[href='#loads']")
        expect(page.locator("#map")).to_be_in_viewport()
    assert "up from" not in Path(distpc.report(tmp_path / "june")).read_text()
    assert command("report", tmp_path / "june", "--trend", tmp_path / "trend").returncode == 0
    assert "up from" in (tmp_path / "june/report.html").read_text()
    assert "longer than planned" in (tmp_path / "trend/report.html").read_text()


def test_no_card_number_is_in_the_report_and_it_can_be_drawn_again(odd_run, tmp_path):
    folder = shutil.copytree(odd_run.folder, tmp_path / "run")
    page = (folder / "report.html").read_text()
    assert not set(re.findall(r"(?<![\d.])\d{8}(?!\d)", page)) & set(odd_run.passengers["card"])
    (folder / "report.html").unlink()
    assert command("report", folder).returncode == 0
    assert (folder / "report.html").read_text() == page


def test_predicted_journey_times_are_like_those_of_a_true_model(town_run):
    overall = town_run.journey_times.query("origin == ''")
    assert overall["observed"].sum() == town_run.summary["trips"]["used"]
    curves = overall[["observed", "predicted"]].cumsum() / overall["observed"].sum()
    assert (curves["observed"] - curves["predicted"]).abs().max() < 0.01


def test_a_page_for_every_pair_of_301_stations_is_small(browser, town_run, tmp_path):
    """Random legs pack worse than real ones, which repeat."""
    folder, rng = shutil.copytree(town_run.folder, tmp_path / "run"), np.random.default_rng(0)
    names = pd.Categorical([f"Station {number}" for number in range(301)])
    origin, destination, path = np.unravel_index(np.arange(301 * 301 * 3), (301, 301, 3))
    keys = pd.DataFrame({"origin": names[origin], "destination": names[destination], "path": path})
    shares = keys.assign(
        share=rng.dirichlet([1, 1, 1], 301**2).ravel(), trips=rng.integers(1, 999, len(keys))
    )
    legs = keys.loc[keys.index.repeat(3)]
    stops = {end: names[rng.integers(0, 301, len(legs))] for end in ("board", "alight")}
    stops["towards"] = stops["board"]
    links = (
        table(folder, "link_loads").iloc[[0] * 300].assign(station=names[:-1], towards=names[1:])
    )
    made = {
        "path_shares": shares,
        "paths": legs.assign(line=rng.integers(0, 14, len(legs)), **stops),
    }
    for name, frame in (made | {"link_loads": links}).items():
        write_csv(Location.at(folder / f"{name}.csv"), frame)
    assert command("report", folder).returncode == 0
    assert (folder / "report.html").stat().st_size < 5e6
    with opened(browser, folder) as page:
        assert len(look_up(page, "Station 300", "Station 17")) == 3


@pytest.mark.long
def test_beijing_has_its_names_and_thin_crowding_does_not_pass_as_measured(
    browser, cases, tmp_path
):
    run = estimate(cases / "beijing/config.yaml", "left_behind.estimate=true", out=tmp_path)
    crowded = run.left_behind.query("times == 0 and probability < 1")
    measured = crowded[crowded["method"] != "borrowed"]
    with opened(browser, run.folder, 375) as page:
        assert look_up(page, *run.path_shares.nlargest(1, "trips").iloc[0, :2])
        assert "up is not north" in page.inner_text("main")
        assert not page.locator("#north").all()
        assert "西直门" in page.locator("#map text").all_text_contents()
        assert page.locator(".track .borrowed").count() > 0
        shown = {int(share) for share in re.findall(r"up to (\d+)%", page.inner_text("main"))}
    assert shown
    assert shown <= set((100 * (1 - measured["probability"])).round())


@pytest.mark.long
def test_a_feed_gives_a_true_map_and_a_choices_table_a_page_without_one(browser, cases, tmp_path):
    feed = {"data": {"gtfs": str(next((cases / "gtfs").glob("washington*")))}}
    feed |= {"model": {"shared": ["in_vehicle", "transfers"]}}
    city = simulated(tmp_path / "city", feed, cards=500, start="2026-04-29")
    run = estimate(city, out=tmp_path / "run")
    with opened(browser, run.folder) as page:
        assert "not a true map" not in page.inner_text("main")
        places = page.eval_on_selector_all(
            "#map circle",
            "all => all.map(c => [c.textContent, c.cx.baseVal.value, c.cy.baseVal.value])",
        )
        expect(page.locator("#north")).to_be_visible()
    assert "Shady Grove" in min(places, key=lambda place: place[2])[0], "the northernmost"
    assert "Ashburn" in min(places, key=lambda place: place[1])[0], "the westernmost"
    choices = estimate(cases / "swissmetro/config.yaml", out=tmp_path / "choices")
    with opened(browser, choices.folder) as page:
        assert "6,768" in page.inner_text("#findings")
        assert not page.locator("#map").all()


def test_results_show_in_a_notebook_and_export_with_names_as_text(town_run):
    results = distpc.Results.load(town_run.folder)
    parameters = results.summary["parameters"]
    parameters["membership.type=<b>a|b & 5%[1]"] = parameters.pop("sigma")
    value = f"{-parameters['in_vehicle']['estimate']:.4f}"
    assert f"| in_vehicle | -{value} |" in results.to_markdown()
    assert r"| membership.type=\<b\>a\|b \& 5%\[1\] |" in results.to_markdown()
    assert rf"in\_vehicle & $-${value} &" in results.to_latex()
    assert r"membership.type=$<$b$>$a$|$b \& 5\%{[}1{]} &" in results.to_latex()
    assert f"<td>in_vehicle</td><td>-{value}</td>" in results._repr_html_()
    assert "<b>" not in results._repr_html_()


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (0, 1, [0, 0.5, 1]),
        (-0.3, 0, [-0.3, -0.2, -0.1, 0]),
        (0, 7_400, [0, 2_000, 4_000, 6_000]),
        (0.951, 1.049, [0.96, 0.98, 1, 1.02, 1.04]),
    ],
)
def test_ticks_are_round_numbers_on_the_axis(low, high, expected):
    assert ticks(low, high, 4) == pytest.approx(expected)


def test_a_line_of_unknown_capacity_is_never_shown_as_full(browser, town_run):
    assert {own["source"] for own in town_run.summary["loads"]["capacity"].values()} == {
        "highest_load"
    }
    with opened(browser, town_run.folder) as page:
        fullest = page.locator("h3:text('The fullest departures') + div tbody").inner_text()
        assert "%" not in fullest
        assert "full" not in page.locator(".diagram .legend").first.inner_text()


def test_messages_have_their_singular_and_no_backticks(browser, town, tmp_path):
    trains = pd.read_csv(town.parent / "trains.csv")
    pd.concat([trains, trains[:1]]).to_csv(tmp_path / "trains.csv", index=False)
    results = estimate(
        town, "model={classes: 1, panel: null}", f"data.trains={tmp_path}/trains.csv"
    )
    advice = {"code": "many_dropped", "message": "Run `distpc check` on <b>."}
    edited(results, tmp_path / "run", lambda summary: summary["warnings"].append(advice))
    with opened(browser, tmp_path / "run") as page:
        assert "1 repeated row was merged" in page.inner_text(".warnings")
        assert "Run distpc check on <b>." in page.inner_text(".warnings")
        assert "`" not in page.inner_text("main")


@pytest.mark.filterwarnings("error:Glyph")
def test_plots_draw_chinese_names_in_an_installed_font(odd_run):
    if not subprocess.run(["fc-list", ":lang=zh"], capture_output=True).stdout:
        pytest.skip("needs a Chinese font")
    figure = odd_run.plot_link_loads(most=200)
    assert any(ODD["Green 8"] in label.get_text() for label in figure.axes[0].get_yticklabels())
    assert figure._repr_png_().startswith(b"\x89PNG")
