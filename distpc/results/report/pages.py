"""report.html, for a run, a forecast and a trend."""

import re
import shlex
from collections.abc import Mapping
from functools import cache
from typing import Any

import jinja2
import pandas as pd
import pyarrow.parquet as pq

from distpc.comparison.class_matching import HABIT, SHARE, WORTH
from distpc.core.text import counted
from distpc.data.tally import REASONS, TAP_REASONS
from distpc.forecast.run_summary import RunSummary
from distpc.results import forecast_text, headline, text, trend_text
from distpc.results.csv_files import read_categories, read_csv
from distpc.results.display import with_code
from distpc.results.forecast import Forecast
from distpc.results.report import benefits, charts, findings, reliance, train_charts
from distpc.results.report.network_map import network_map, small_map
from distpc.results.report.overview import PART_NAMES, overview, service_part
from distpc.results.report.pair_index import pair_index
from distpc.results.results import Results
from distpc.results.text import expansion_sentence, train_sentences
from distpc.results.trend import Trend
from distpc.runtime.storage import Location

REPORT = "report.html"
_ROWS = 10
_SECTION = re.compile(
    r'class="section" id="([\w-]+)"[^>]*><summary><h2>([^<]*)'
)  # its id and title
_TREND_GROUPS = {  # the sections of a trend's page, and how the names of their figures start
    "Coefficients": (),
    "Worth in minutes aboard": (WORTH,),
    "Classes and habit": (SHARE, HABIT, "membership."),
}


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "number": text.number,
        "span": text.span,
        "count": "{:,.0f}".format,
        "counted": counted,
        "with_code": with_code,
        "meaning": findings.meaning,
        "contents": _SECTION.findall,
    }
    templates.globals |= {
        "plot_width": charts.WIDTH,
        "plot_height": charts.HEIGHT,
        "zip": zip,
        "diagram_width": train_charts.WIDTH,
    }
    return templates


def _write_page(folder: Location, template: str, **shown: Any) -> None:
    (folder / REPORT).write(_templates().get_template(template).render(shown))


def redraw(stored: Results | Forecast | Trend, trend: Trend | None = None) -> Location:
    """A run's page shows the change from the period before it in the `trend`."""
    folder, record = stored.location, stored.summary
    if isinstance(stored, Results):
        runs = trend.summary["runs"] if trend else []
        before = headline.period_before(stored.typed, stored.folder, runs)
        parts = network_part(folder, record), trains_part(folder, record)
        finish_run_report(folder, record, *parts, before)
    else:
        (write_trend_report if isinstance(stored, Trend) else write_forecast_report)(folder, record)
    return folder / REPORT


def network_part(folder: Location, record: Mapping[str, Any]) -> dict[str, Any]:
    """What a run's page shows of its CSV files."""
    summary = RunSummary.of(record)
    shown: dict[str, Any] = dict.fromkeys(
        ("journey_times", "left_behind", "map", "busiest", "index")
    )
    tables, shown = {}, shown | service_part(folder, summary)
    if summary.has_network:
        tables = _read(folder, "path_shares", "paths", "link_loads", "left_behind", "transfers")
        shown |= _network(tables, summary.coordinates)
        shown["small_map"] = small_map(shown["map"])
        shown["left_behind"] = charts.left_behind(tables["left_behind"])
        if (times := folder / "journey_times.csv").exists():  # the earliest runs have none
            shown["journey_times"] = charts.journey_times(read_categories(times))
    advice = reliance.of_run(summary, tables)._asdict()
    return shown | advice | {"findings": findings.run_findings(summary, tables)}


def finish_run_report(
    folder: Location,
    record: Mapping[str, Any],
    network: Mapping[str, Any],
    trains: Mapping[str, Any] | None,
    before: Mapping[str, Any] | None = None,
) -> None:
    summary = RunSummary.of(record)
    _write_page(
        folder,
        "run.html",
        **network,
        run=summary,
        overview=overview(summary, before),
        part_names=PART_NAMES,
        count_sentences=headline.count_sentences(summary),
        trains=trains,
        train_sentences=train_sentences(summary),
        expansion=expansion_sentence(summary.loads) if summary.loads else "",
        model_name=text.model_name(summary),
        class_names=[f"Class {k + 1}" for k in range(summary.classes)],
        worth=charts.whiskers(findings.worth(summary)),
        convergence=charts.convergence(summary.convergence.trace),
        calibration=charts.calibration(summary.calibration.history),
        reasons=REASONS,
        tap_reasons=TAP_REASONS,
        intervals=text.interval_sentence(summary),
        effects=text.effects_sentence(summary),
        costs=charts.interchange_costs(summary.effects.interchanges),
        likelihood=text.habit_sentence(summary),
        config=(folder / "config.fitted.yaml").read().decode(),
    )


def write_forecast_report(folder: Location, summary: Mapping[str, Any]) -> None:
    tables = _read(folder, "path_shares", "paths", "link_loads", "transfers")
    network = _network(tables, summary.get("coordinates", {}))
    if "benefits" in summary:
        by = {name: read_csv(folder / f"benefits_by_{name}.csv") for name in benefits.TABLES}
        who, stranded = benefits.who_gains(by, network["map"]), benefits.stranded(by["pair"])
    else:  # in format 1, the trips that a pair lacks are those that lost their path
        shares = tables["path_shares"]
        lost = shares.assign(trips_without_path=shares["trips_before"] - shares["trips"])
        who, stranded = None, benefits.stranded(lost)
    _write_page(
        folder,
        "forecast.html",
        **network,
        **reliance.of_forecast(summary)._asdict(),
        forecast=summary,
        findings=forecast_text.forecast_findings(summary),
        surplus=forecast_text.surplus_rows(summary),
        benefits=forecast_text.benefit_rows(summary),
        who=who,
        stranded=stranded,
        command=shlex.join(["distpc", "predict", summary["run"], "SCENARIO", "--out", "DIR"]),
    )


def write_trend_report(folder: Location, summary: Mapping[str, Any]) -> None:
    runs = [run["name"] for run in summary["runs"]]
    groups: dict[str, list[charts.Chart]] = {title: [] for title in _TREND_GROUPS}
    for name, series in summary["parameters"].items():
        if any(value is not None for value in series["estimate"]):
            title = name.removeprefix(WORTH)
            chart = charts.over_periods(series, runs, trend_text.style_of(name))
            chart |= {"name": name, "title": title, "meaning": findings.meaning(title)}
            chart |= {"moved": series["moved"], "verdict": trend_text.verdict(series)}
            own = (group for group, starts in _TREND_GROUPS.items() if name.startswith(starts))
            groups[next(own, "Coefficients")].append(chart)
    folders = [run["folder"] for run in summary["runs"]]
    _write_page(
        folder,
        "trend.html",
        **reliance.of_trend(summary)._asdict(),
        trend=summary,
        heading=trend_text.heading(summary),
        findings=trend_text.trend_findings(summary),
        service=headline.by_run(summary["runs"][-6:]),
        groups=groups,
        changes=trend_text.change_rows(summary),
        command=shlex.join(["distpc", "trend", *folders, "--out", "DIR"]),
    )


def trains_part(folder: Location, record: Mapping[str, Any]) -> dict[str, Any] | None:
    """What a run's page shows of train_loads."""
    if not (loads := RunSummary.of(record).loads):
        return None
    days = sorted((folder / "train_loads.parquet").children(), key=str)
    return train_charts.train_charts(map(_read_day, days), loads.capacity)


def _read_day(file: Location) -> pd.DataFrame:
    """Runs stay in Arrow, as pandas is slow to make categories of their thousands of names."""
    with file.open() as stream:
        table = pq.ParquetFile(stream, read_dictionary=["run"]).read(train_charts.COLUMNS, False)
    run = pd.arrays.ArrowExtensionArray(table["run"])
    frame: pd.DataFrame = table.drop_columns("run").to_pandas(
        split_blocks=True, use_threads=False, ignore_metadata=True
    )
    return frame.assign(run=run)


def _read(folder: Location, *names: str) -> dict[str, pd.DataFrame]:
    return {name: read_categories(folder / f"{name}.csv") for name in names}


def _network(
    tables: Mapping[str, pd.DataFrame], coordinates: dict[str, list[float]]
) -> dict[str, Any]:
    return {
        "map": network_map(tables["link_loads"], coordinates),
        "busiest": _totals(tables["link_loads"], ["station", "towards", "line"]),
        "transfers": _totals(tables["transfers"], ["station"]),
        "index": pair_index(tables["path_shares"], tables["paths"]),
    }


def _totals(table: pd.DataFrame, keys: list[str]) -> list[dict[str, Any]]:
    """The largest sums of trips, or for a forecast those that change most."""
    totals = table.groupby(keys, observed=True)[list(table.filter(["trips", "trips_before"]))].sum()
    size = (totals["trips"] - totals.get("trips_before", 0)).abs()
    return list(
        totals.loc[size[size >= 0.5].sort_values(ascending=False).index[:_ROWS]]
        .reset_index()
        .to_dict("records")
    )
