"""The `service` of results.json: the figures that a board reads, and what limits them."""

from typing import Any

import numpy as np
import pandas as pd

from distpc.config import Data
from distpc.core.arrays import FloatArray
from distpc.core.clock import LEAST_DAY
from distpc.journey.rides import PARTS
from distpc.loads.service.reliability import LEAST_TRIPS
from distpc.loads.service.sums import OVERALL

GOOD_GEH = 5
_MINUTES = [f"{part}_minutes" for part in PARTS]


def service_figures(
    table: pd.DataFrame,
    overall: FloatArray,
    dates: list[str],
    pairs: pd.DataFrame,
    lines: pd.DataFrame,
) -> dict[str, Any]:
    """From service.csv and the two tables of reliability. Figures a day are of the `dates`, which
    have all of their riders. One whose column the table lacks is None."""
    counts = dict(zip(OVERALL, overall / overall[0], strict=True))
    sums = table.sum(numeric_only=True)
    a_day = table[table["date"].isin(dates)].groupby("line", observed=False).sum(numeric_only=True)
    a_day, trips = a_day / max(len(dates), 1), sums["trips_starting"]
    with_plan = counts["against_plan"] or np.nan
    by_line = table.groupby("line", observed=True).sum(numeric_only=True)
    boardings, buffers = by_line["trips"], lines.groupby("line", observed=True)
    figures = {
        "trips_a_day": a_day["trips"],
        "wait_minutes": (by_line["wait_minutes"] + by_line["denied_wait_minutes"]) / boardings,
        "excess_minutes": by_line.get("excess_minutes", np.nan)
        / by_line.get("trips_against_plan", boardings),
        "buffer_minutes": pd.Series({line: _buffer(own) for line, own in buffers}, dtype=float),
        "left_behind": by_line.get("left_behind", np.nan) / boardings,
    }
    by_date = table.groupby("date")["trips_starting"].sum()
    return {
        "dates": by_date.index[by_date >= LEAST_DAY * by_date.max()].tolist(),
        "trips": trips,
        "trips_a_day": a_day["trips_starting"].sum(),
        "passenger_km_a_day": a_day["passenger_km"].sum() if "passenger_km" in a_day else None,
        "journey_minutes": sums[_MINUTES].sum() / trips,
        "minutes": dict(zip(PARTS, sums[_MINUTES] / trips, strict=True)),
        "excess_minutes": sums.get("excess_minutes", np.nan) / (trips * with_plan),
        "on_time": counts["on_time"] / with_plan,
        "buffer_minutes": _buffer(pairs),
        "left_behind": counts["left_behind"] if "left_behind" in table else None,
        "share_against_plan": counts["against_plan"],
        "share_on_trains": counts["on_trains"],
        "share_in_reliability": pairs["trips"].sum() / overall[0],
        "lines": pd.DataFrame(figures).loc[by_line.index].to_dict("index"),
    }


def _buffer(cells: pd.DataFrame) -> float:
    return float(np.average(cells["buffer_time"], weights=cells["trips"])) if len(cells) else np.nan


def count_figures(counts: pd.DataFrame) -> dict[str, Any]:
    known = counts.dropna(subset="estimated")
    counted = known["counted"].sum() or np.nan
    return {
        "given": len(counts),
        "compared": len(known),
        "ratio": known["estimated"].sum() / counted,
        "mean_error": (known["estimated"] - known["counted"]).abs().sum() / counted,
        "good_geh": (known["geh"] < GOOD_GEH).mean(),
    }


def lacking(data: Data, figures: dict[str, Any], *, has_fares: bool) -> list[str]:
    """For each figure that was left out, what to give."""
    said = []
    if not data.timetable:
        said.append("For excess time, give the plan as `data.timetable`.")
    if not figures["distances"]:
        said.append(
            "For passenger-km and clearing, give `data.links`, or every station's coordinates in "
            "`data.stations`."
        )
    if not has_fares:
        column = "" if data.taps else " or the trips' own `fare`"
        said.append(f"For clearing, give `data.operators`, with `data.fares`{column}.")
    if not data.counts:
        said.append("To check the loads against riders who were counted, give `data.counts`.")
    return said


def cautions(data: Data, figures: dict[str, Any], *, trains_fill_up: bool) -> list[str]:
    """What the figures cannot be quoted for."""
    said, share, source = [], data.share_of_riders, data.trains or data.gtfs
    if share < 1:
        said.append(
            f"The trips are a sample of {100 * share:.3g}% of the riders, and totals are scaled "
            "up. Means hold, but the riders on one train, in one period of one day, or delayed "
            "between two stations are mostly chance. Only the sample's riders can be refunded."
        )
    elif not trains_fill_up:
        said.append(
            "If the trips are only a sample of the riders, the totals of trips, km and revenue "
            "mean nothing until `data.share_of_riders` is set."
        )
    if (covered := figures["share_in_reliability"]) < 0.5:
        said.append(
            f"Buffer times need {LEAST_TRIPS} trips of a pair in a period, which "
            + (f"only {covered:.0%} of the trips have. " if covered else "no pair has. ")
            + "They do not stand for the network."
        )
    if data.timetable and source and source.path and source.path == data.timetable.path:
        said.append(
            "The trains were given only as a plan, so excess time has just the delays that the "
            "taps show, and none that all trains share."
        )
    if data.timetable and (covered := figures["share_against_plan"]) < 0.95:
        said.append(f"Excess time is known for only {covered:.0%} of the trips.")
    if (covered := figures["share_on_trains"]) < 0.95:
        said.append(
            f"Only {covered:.0%} of the trips could be put on trains. The others' time is shared "
            "among its parts as is usual on their paths."
        )
    if figures["distances"] == "coordinates":
        said.append("Distances are straight lines between stations, and so shorter than the track.")
    return said
