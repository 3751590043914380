"""The first screen of a run's page, and its sections on the service."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

import pandas as pd

from distpc.core.errors import GRAVE
from distpc.forecast.run_summary import RunSummary
from distpc.results import headline
from distpc.results.csv_files import read_csv
from distpc.results.report import charts
from distpc.runtime.storage import Location

PART_NAMES = {
    "access": "walking in",
    "wait": "waiting",
    "denied_wait": "left behind",
    "in_vehicle": "aboard",
    "transfer": "changing",
    "egress": "walking out",
}
# A line is ranked by the first of these that the run has, each with its heading and style.
_LINE_FIGURES = {
    "excess_minutes": ("Minutes over plan", ".1f"),
    "buffer_minutes": ("Minutes to allow", ".1f"),
    "wait_minutes": ("Minutes waiting", ".1f"),
    "left_behind": ("Left behind", ".1%"),
}
_ROWS = 10


def overview(summary: RunSummary, before: Mapping[str, Any] | None) -> dict[str, Any]:
    """`before` is an entry of a trend's `runs`."""
    figures = summary.service.headline if summary.service else {}
    return {
        "dates": _dates(summary),
        "tiles": headline.tiles(figures, before and before["service"]),
        "before": before and before["name"],
        "grave": [notice.message for notice in summary.warnings if notice.code in GRAVE],
        "disruptions": sorted(summary.disruptions or [], key=lambda own: -own.minutes_lost),
        **_lines(summary),
    }


def _dates(summary: RunSummary) -> str:
    if not (summary.days and summary.is_dated):
        return ""
    first, last = (dt.date.fromisoformat(summary.days[end]) for end in (0, -1))
    until = f"{last.day} {last:%B %Y}"
    if first == last:
        return until
    year = f" {first:%Y}" if first.year != last.year else ""
    month = f" {first:%B}" if year or first.month != last.month else ""
    return f"{first.day}{month}{year} to {until}"


def _lines(summary: RunSummary) -> dict[str, Any]:
    """The worst first."""
    if not (service := summary.service):
        return {"lines": [], "line_figures": {}}
    table = pd.DataFrame.from_dict({n: vars(own) for n, own in service.lines.items()}, "index")
    known = [name for name in _LINE_FIGURES if table[name].notna().any()]
    if service.share_in_reliability < 0.5:  # then each line's is of a few pairs
        known = [name for name in known if name != "buffer_minutes"]
    table = table.astype(float).sort_values(known[0], ascending=False, kind="stable")
    return {
        "lines": table.rename_axis("line").reset_index().to_dict("records"),
        "line_figures": {name: _LINE_FIGURES[name] for name in known},
    }


def service_part(folder: Location, summary: RunSummary) -> dict[str, Any]:
    """What the page shows of the tables about the service."""
    if not (service := summary.service):
        return dict.fromkeys(("unreliable_pairs", "delayed", "counts"))
    pairs, delayed = (read_csv(folder / f"{n}.csv") for n in ("reliability", "delayed_riders"))
    worst = (pairs["trips"] * pairs["buffer_time"]).astype(float).nlargest(_ROWS).index
    by_disruption = delayed.groupby(["line", "start"]).sum(numeric_only=True)
    return {
        "unreliable_pairs": pairs.loc[worst].to_dict("records"),
        "delayed": by_disruption.to_dict("index"),
        "counts": service.counts and charts.counts(read_csv(folder / "counts.csv")),
    }
