"""A forecast in plain sentences."""

from collections.abc import Mapping
from typing import Any

from distpc.core.text import counted
from distpc.results import text

Summary = Mapping[str, Any]  # a forecast.json. One of format 1 lacks whatever is read with `get`
_SPANS = {
    "": "in the run's period",
    "_a_weekday": "a weekday",
    "_a_weekend_day": "a weekend day",
    "_a_year": "a year",
}
FIGURES = {
    "surplus_minutes": "surplus of the run's trips, minutes",
    **{f"minutes{key}": f"all riders' minutes {words}" for key, words in _SPANS.items()},
    **{f"revenue{key}": f"change in revenue {words}" for key, words in _SPANS.items()},
    "trips": "trips",
    "trips_on_other_paths": "trips on other paths",
    "trips_without_path": "trips without a path",
    "left_behind": "times that a rider is refused a train",
}
_ALL_ERRORS = (
    "The interval allows for the errors of the estimates, and not for those of the scenario."
)
_SAMPLING_ALONE = "The run is an earlier version's, so the interval is for sampling alone."
_RESPONSIVE = "Riders choose again, and are left behind where trains of a known capacity fill up."


def forecast_findings(summary: Summary) -> list[str]:
    said = [w["message"] for w in summary["warnings"] if w["code"] == "over_capacity"]
    said += [*_trips(summary), *_worth(summary)]
    if days := summary.get("other_days"):
        span = f"{days[0]} to {days[-1]}" if days[1:] else days[0]
        said.append(f"The trains after the change are those of {span}.")
    if abs((expansion := summary.get("expansion", 1)) - 1) >= 0.0005:
        scaled = "Loads, transfers and benefits" if "benefits" in summary else "Loads and transfers"
        said.append(
            f"{scaled} are scaled up by {expansion:.3f}, for trips that were sampled out, held out "
            "or dropped. The other counts of trips, and the surplus, are not."
        )
    return said + _crowding(summary)


def surplus_rows(summary: Summary) -> list[list[str]]:
    return [
        [
            name.replace("_", " "),
            f"{row['trips']:,.0f}",
            *_with_ends(row),
            f"{row['per_trip']:+.2f}",
        ]
        for name, row in summary["surplus_minutes"].items()
        if name == "all" or len(summary["surplus_minutes"]) > 2
    ]


def benefit_rows(summary: Summary) -> list[list[str]]:
    return [[FIGURES[name], *_with_ends(row)] for name, row in summary.get("benefits", {}).items()]


def describe_forecast(summary: Summary) -> str:
    sections = [
        text.bullets("Scenario", summary["scenario"] or ["Nothing changes."]),
        text.bullets("Forecast", forecast_findings(summary)),
    ]
    if rows := surplus_rows(summary):
        table = text.columns([["", "trips", "minutes", "95% interval", "a trip"], *rows])
        sections.append(f"Change in consumer surplus, in minutes aboard\n{table}")
    if rows := benefit_rows(summary):
        sections.append(f"Benefits\n{text.columns([['', 'change', '95% interval'], *rows])}")
    sections.append(text.warnings(w for w in summary["warnings"] if w["code"] != "over_capacity"))
    return "\n\n".join(filter(None, sections))


def _with_ends(row: Mapping[str, float]) -> list[str]:
    total, low, high = (round(row[key]) for key in ("total", "lower_95", "upper_95"))
    return [f"{total:+,}", f"{low:+,} to {high:+,}"]


def _gain(row: Mapping[str, float]) -> tuple[bool, str, str]:
    """Whether a figure is a gain, its size, and the interval of that."""
    sign = -1 if round(row["total"]) < 0 else 1
    low, high = sorted(round(sign * row[end]) for end in ("lower_95", "upper_95"))
    return sign > 0, f"{abs(row['total']):,.0f}", f"95% interval {low:,} to {high:,}"


def _trips(summary: Summary) -> list[str]:
    trips, moved, said = summary["trips"], summary["trips_on_other_paths"], []
    assumed = summary.get("assumptions", {})
    if summary.get("demand"):
        said.append(
            f"There are {trips:,} trips, against {summary['trips_before']:,} in the run. Gains and "
            "losses are against the do-minimum, in which those same trips meet the run's service."
        )
    said.append(f"{moved:,} of {trips:,} trips ({moved / max(trips, 1):.1%}) take another path.")
    if not (lost := summary["trips_without_path"]):
        said.append("No trip is left without a path.")
    elif not assumed:
        said.append(counted(lost, "{trip is|trips are} left with no path, and not in the surplus."))
    else:
        each = f"a loss of {assumed['minutes_without_path']:g} minutes (`minutes_without_path`)"
        said.append(
            counted(lost, "{trip is|trips are} left with no path. Each counts as ") + f"{each}."
        )
    if new := summary.get("trips_with_new_path"):
        each = f"a gain of {assumed['minutes_with_new_path']:g} minutes (`minutes_with_new_path`)"
        said.append(
            counted(new, "{trip has|trips have} a path only after the change. The taps cannot say ")
            + f"how such riders travel without it, so each counts as {each}."
        )
    return said


def _worth(summary: Summary) -> list[str]:
    said, benefits = [], summary.get("benefits", {})
    if surplus := summary["surplus_minutes"].get("all"):
        gains, size, interval = _gain(surplus)
        said.append(
            f"Riders {'gain' if gains else 'lose'} the equal of {size} minutes aboard ({interval}),"
            f" or {abs(surplus['per_trip']):.2f} a trip. "
            + (_SAMPLING_ALONE if summary.get("sampling_alone", True) else _ALL_ERRORS)
        )
        lost, new = (surplus.get(key, 0) for key in ("without_path", "with_new_path"))
        if max(-lost, new) >= 0.5:
            parts = {"lose their path": lost, "get one": new}
            parts["keep one"] = surplus["total"] - lost - new
            shown = (f"{own:+,.0f} for the trips that {who}" for who, own in parts.items() if own)
            said.append(f"That is {', and '.join(shown)}.")
    if year := benefits.get("minutes_a_year"):
        gains, size, interval = _gain({key: value / 60 for key, value in year.items()})
        days = summary["assumptions"]["days_a_year"]
        counted_days = [
            f"{days[key]:g} {words}"
            for key, name, words in (
                ("weekdays", "minutes_a_weekday", "weekdays"),
                ("weekends", "minutes_a_weekend_day", "weekend days"),
            )
            if name in benefits
        ]
        said.append(
            f"In a year of {' and '.join(counted_days)} like the run's, all riders "
            f"{'gain' if gains else 'lose'} {size} hours ({interval})."
        )
    if revenue := benefits.get("revenue"):
        rises, size, interval = _gain(revenue)
        said.append(
            f"Revenue {'rises' if rises else 'falls'} by {size} in the run's period ({interval})."
        )
    if (growth := summary.get("growth_minutes")) and abs(growth["total"]) >= 0.5:
        gains, size, interval = _gain(growth)
        said.append(
            f"On the run's service, the crowding of the new demand {'saves' if gains else 'costs'} "
            f"riders {size} minutes ({interval}). That is no part of the surplus."
        )
    return said


def _crowding(summary: Summary) -> list[str]:
    fixed = "Demand is held fixed: the same riders tap in at the same times and places."
    if summary.get("demand"):
        fixed = "Demand is as the scenario gives it, and does not respond to the service."
    if summary.get("crowding") != "responsive":
        return [
            f"{fixed} Crowding is held fixed too, so riders are left behind as often as before."
        ]
    said, refused = [], summary["left_behind"]
    if max(refused.values()) >= 0.5:
        least = " and {do_minimum:,.0f} in the do-minimum" if "do_minimum" in refused else ""
        words = "Riders are refused a train {after:,.0f} times, against {before:,.0f} before"
        said.append(f"{words}{least}.".format(**refused))
    if full := summary.get("highest_occupancy"):
        said.append(
            f"In its busiest window, the fullest link's trains carry {full['after']:.0%} of their "
            f"capacity, against {full['before']:.0%} before."
        )
    return [*said, f"{fixed} {_RESPONSIVE}"]
