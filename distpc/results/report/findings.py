"""Findings in plain sentences."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from distpc.comparison.class_matching import HABIT, SHARE
from distpc.core.errors import GRAVE
from distpc.core.text import counted, term_of
from distpc.data.tally import unpaired_trips
from distpc.forecast.run_summary import RunSummary
from distpc.network.attributes import ATTRIBUTES
from distpc.results import text
from distpc.results.text import multiplier_sentences

# The attributes whose worth in minutes aboard means something to a planner, with their units.
UNITS = {name: a.unit for name, a in ATTRIBUTES.items() if a.is_cost and name != "in_vehicle"}
_MEANINGS = {name: attribute.unit for name, attribute in ATTRIBUTES.items()} | {
    "sigma": "how much riders differ in their liking for one path",
    SHARE: "the share of cards",
    HABIT: "how often riders keep their usual path",
}


def meaning(parameter: str) -> str:
    name, _, k = (
        parameter.rstrip("]").rpartition("[") if parameter[-1] == "]" else (parameter, "", "")
    )
    if name.startswith("membership."):
        return f"the log odds of being in class {k}"
    return ", ".join(filter(None, [_MEANINGS.get(name), k and f"class {k}"]))


def worth(summary: RunSummary) -> dict[str, list[dict[str, Any]]]:
    """For each unit, its worth to each class in minutes aboard, with a 95% interval."""
    riding = [e for name, e in summary.parameters.items() if term_of(name) == "in_vehicle"]
    factors = summary.model.factors
    if "in_vehicle" in factors or not all(
        (entry.upper_95 or entry.estimate) < 0 for entry in riding
    ):
        return {}
    found: dict[str, list[dict[str, Any]]] = {}
    for name, entry in summary.in_vehicle_minutes.items():
        attribute, _, k = name.rstrip("]").partition("[")
        is_users_own = attribute == "crowding" and not summary.is_crowding_from_loads
        if attribute in UNITS.keys() - factors and not is_users_own and entry.std_error is not None:
            value = entry.estimate
            lower, upper = entry.interval or (value, value)
            who = f"class {k}" if k and summary.classes > 1 else "all riders"
            row = {"who": who, "value": value, "lower": lower, "upper": upper}
            found.setdefault(UNITS[attribute], []).append(row)
    return dict(sorted(found.items(), key=lambda item: "minute" in item[0]))


def run_findings(summary: RunSummary, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    trips = summary.trips
    said = [notice.message for notice in summary.warnings if notice.code == "most_dropped"]
    if not summary.converged:
        said.append("The fit did not converge, so do not rely on the figures below.")
    elif summary.codes.intersection(GRAVE):
        said.append("Read the warnings below before you rely on these figures.")
    used = f"{trips.used:,} of the" if trips.dropped else "all"
    said.append(
        f"The model rests on {used} {trips.read:,} trips read, and "
        f"{summary.trips_with_choice / trips.used:.0%} of those had a choice of path."
    )
    if summary.taps and (unpaired := unpaired_trips(summary.taps.dropped)):
        said.append(
            "Another " + counted(unpaired, "{trip|trips} could not be paired from the taps.")
        )
    if summary.habit.found:
        said.append(text.habit_sentence(summary))
    if summary.classes > 1:
        shares = [f"{s:.0%} in class {k}" for k, s in enumerate(summary.class_shares, 1)]
        said.append(f"Riders fall into {summary.classes} classes: {_joined(shares)}.")
    said += [
        _worth_sentence(unit, rows)
        for unit, rows in worth(summary).items()
        if unit != UNITS["crowding"]
    ]
    said += [*multiplier_sentences(summary), *text.product_sentences(summary)]
    if len(costs := summary.effects.interchanges) > 1:
        said.append(
            f"Beyond its walk and wait, a change of train costs most at {costs[0].station}, "
            f"{costs[0].minutes:.1f} minutes aboard, and least at {costs[-1].station}, "
            f"{costs[-1].minutes:.1f}."
        )
    if tables:
        said += [_detours(tables["path_shares"]), _busiest(tables["link_loads"])]
        said.append(_crowding(summary, tables["left_behind"]))
    return said


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _worth_sentence(unit: str, rows: list[dict[str, Any]]) -> str:
    def to(row: dict[str, Any]) -> str:
        return "" if len(rows) == 1 else f" to {row['who']}"

    said = "{value:.1f} minutes aboard{} ({lower:.1f} to {upper:.1f})"
    clear = [said.format(to(row), **row) for row in rows if row["lower"] > 0]
    unclear = [row["who"] for row in rows if row["lower"] <= 0]
    if not clear:
        return f"The data does not show that riders mind {unit}."
    rest = f"; the data does not show that it matters to {_joined(unclear)}" if unclear else ""
    return f"{unit.capitalize()} is as bad as {_joined(clear)}{rest}."


def _detours(shares: pd.DataFrame) -> str:
    usual = shares.groupby(["origin", "destination"], observed=True)["trips"].max().sum()
    share = 1 - usual / shares["trips"].sum()
    return f"{share:.0%} of the trips did not take their pair's most used path."


def _busiest(loads: pd.DataFrame) -> str:
    totals = loads.groupby(["station", "towards", "line"], observed=True)["trips"].sum()
    station, towards, line = totals.idxmax()
    trips = totals.max()
    return f"The busiest link is {station} to {towards} on line {line}, with {trips:,.0f} trips."


def _crowding(summary: RunSummary, left_behind: pd.DataFrame) -> str:
    counts = summary.left_behind
    if set(counts.cells) <= {"assumed"}:
        return "Nobody was taken to be left behind; crowding was not measured."
    if not counts.crowded_platforms:
        return "No platform shows riders left behind by full trains."
    boarding = left_behind[left_behind["times"] == 0]
    measured = boarding[boarding["method"] != "borrowed"]
    where = f"at {counts.crowded_platforms} of {counts.platforms} platforms"
    if not (measured["probability"] < 1).any():
        return f"Riders seem to be left behind {where}, but too few trips there say how often."
    worst = measured.nsmallest(1, "probability").iloc[0]
    return (
        f"Riders are left behind {where}, most of all at {worst['station']} towards "
        f"{worst['towards']}: {1 - worst['probability']:.0%} of them from {worst['start']} to "
        f"{worst['end']}" + (f" on {worst['days']}." if summary.is_dated else ".")
    )
