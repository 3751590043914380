"""The figures that a board reads, in words, with their change from an earlier period."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from distpc.core.text import counted
from distpc.forecast.run_summary import RunSummary

Figures = Mapping[str, float | None]  # the fields of `Headline`


class _Measure(NamedTuple):
    label: str
    style: str
    more_is: str  # better, worse or neither


_MEASURES = {
    "trips_a_day": _Measure("trips a day", "{:,.0f}", "neither"),
    "passenger_km_a_day": _Measure("passenger-km a day", "{:,.0f}", "neither"),
    "journey_minutes": _Measure("mean trip, gate to gate", "{:.1f} min", "worse"),
    "excess_minutes": _Measure("longer than planned, on average", "{:.1f} min", "worse"),
    "on_time": _Measure("of trips within 5 minutes of plan", "{:.1%}", "better"),
    "buffer_minutes": _Measure("to allow, to be late 1 time in 20", "{:.1f} min", "worse"),
    "left_behind": _Measure("of trips left behind by a full train", "{:.1%}", "worse"),
}


class Tile(NamedTuple):
    value: str
    label: str
    change: str  # empty if there is no earlier figure
    verdict: str  # better, worse or neither


def tiles(now: Figures, before: Figures | None = None) -> list[Tile]:
    found = []
    for name, (label, style, more_is) in _MEASURES.items():
        if (value := now.get(name)) is None:
            continue
        shown, change, verdict = _shown(style, value), "", "neither"
        if (earlier := (before or {}).get(name)) is not None:
            change = "no change"
            if (was := _shown(style, earlier)) != shown:
                change = f"{'up' if value > earlier else 'down'} from {was}"
                opposite = {"better": "worse", "worse": "better"}.get(more_is, more_is)
                verdict = more_is if value > earlier else opposite
        found.append(Tile(shown, label, change, verdict))
    return found


def _shown(style: str, value: float) -> str:
    return style.format(value).replace("-0.0 ", "0.0 ")


def by_run(runs: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    """From the `runs` of a trend: a row for each figure that any of them has."""
    figures = [run.get("service") or {} for run in runs]
    return [
        [label, *("-" if own.get(name) is None else _shown(style, own[name]) for own in figures)]
        for name, (label, style, _) in _MEASURES.items()
        if any(own.get(name) is not None for own in figures)
    ]


def period_before(
    summary: RunSummary, folder: str, runs: Sequence[Mapping[str, Any]]
) -> Mapping[str, Any] | None:
    """Among the `runs` of a trend, the last before this run that has service figures."""
    folders = [run["folder"] for run in runs]
    if folder in folders:
        runs = runs[: folders.index(folder)]
    elif summary.days and summary.is_dated:
        runs = [run for run in runs if run["days"] and run["days"][0] < summary.days[0]]
    return next((run for run in reversed(runs) if run.get("service")), None)


def service_sentences(summary: RunSummary) -> list[str]:
    """For the printout."""
    if not (service := summary.service):
        return []
    said = ["; ".join(f"{tile.value} {tile.label}" for tile in tiles(service.headline)) + "."]
    said += [
        f"{own.operator} is owed {own.revenue:,.2f} of the fares ({own.lower_95:,.2f} to "
        f"{own.upper_95:,.2f})."
        for own in service.clearing
    ]
    return [*said, *count_sentences(summary), *service.cautions, *service.lacking]


def count_sentences(summary: RunSummary) -> list[str]:
    if not (fit := summary.service and summary.service.counts):
        return []
    said = []
    if fit.compared:
        said.append(
            f"Against {counted(fit.compared, '{count|counts}')}, the estimates are {fit.ratio:.0%} "
            f"of the riders counted, and off by {fit.mean_error:.0%} on average. The GEH is under "
            f"5 for {fit.good_geh:.0%} of them."
        )
    if others := fit.given - fit.compared:
        said.append(
            counted(others, "{count is|counts are} of times for which the run lacks riders or ")
            + "trains, and so without an estimate."
        )
    return said
