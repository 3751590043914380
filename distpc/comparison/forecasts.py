"""The difference between two forecasts from one run (docs/forecasts.md, Comparing two)."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from distpc.core.errors import ConfigError
from distpc.forecast.intervals import with_interval

SURPLUS = "surplus_minutes"
Summary = Mapping[str, Any]  # a forecast.json
_COUNTS = ("trips", "trips_on_other_paths", "trips_without_path")


def compare_forecasts(
    summaries: tuple[Summary, Summary], errors: tuple[pd.DataFrame, pd.DataFrame] | None
) -> dict[str, Any]:
    """The second less the first. `errors` has the independent parts of each figure's error, which
    a forecast of format 1 lacks. The two share most of those, so their difference is surer than
    their own intervals suggest."""
    key = "run_identity" if all("run_identity" in own for own in summaries) else "run"
    if summaries[0][key] != summaries[1][key]:
        raise ConfigError(
            f"The forecasts are from different runs, {summaries[0]['run']} and "
            f"{summaries[1]['run']} as they then were. Make both from one run."
        )
    first, second = map(_totals, summaries)
    figures = {}
    for name in filter(second.__contains__, first):
        found: dict[str, float | None] = {"before": first[name], "after": second[name]}
        found |= {"change": second[name] - first[name], "lower_95": None, "upper_95": None}
        if errors and name in errors[0]:
            parts = errors[1][name].sub(errors[0][name], fill_value=0)
            ends = with_interval(second[name] - first[name], parts)
            found |= {end: ends[end] for end in ("lower_95", "upper_95")}
        figures[name] = found
    return {
        "run": summaries[0]["run"],
        "scenarios": [own["scenario"] for own in summaries],
        "figures": figures,
        "warnings": _warnings(summaries, has_errors=bool(errors)),
    }


def _totals(summary: Summary) -> dict[str, float]:
    figures = summary.get("benefits", {})
    if surplus := summary[SURPLUS].get("all"):
        figures = {SURPLUS: surplus} | figures
    totals = {name: entry["total"] for name, entry in figures.items()}
    totals |= {name: summary[name] for name in _COUNTS}
    refused = summary.get("left_behind", {}).get("after")
    return totals if refused is None else totals | {"left_behind": refused}


def _warnings(summaries: tuple[Summary, Summary], *, has_errors: bool) -> list[str]:
    said = []
    if not has_errors:
        said.append(
            "A forecast of an earlier version counts no loss for a trip without a path, and gives "
            "no interval for a difference. Make it again."
        )
    for key, what in (
        ("demand", "demand, so each figure is against another do-minimum"),
        ("crowding", "whether crowding responds"),
        ("assumptions", "what a lost or a new path is worth, or in the days of a year"),
    ):
        if has_errors and summaries[0][key] != summaries[1][key]:
            said.append(f"The forecasts differ in {what}.")
    return said + [
        f"In the {which}: {warning['message']}"
        for which, own in zip(("first", "second"), summaries, strict=True)
        for warning in own["warnings"]
    ]
