"""What an analyst can rely on and what they cannot, with which each page opens."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from distpc.core.errors import FATAL, GRAVE, WEAK_CLASSES
from distpc.core.text import counted, listing, term_of
from distpc.forecast.run_summary import RunSummary
from distpc.network.attributes import is_cost

Summary = Mapping[str, Any]  # a forecast.json or a trend.json
_FIRM = 0.25  # how far from an estimate its interval may reach, as a share of it
_ENOUGH_CHOICES = 100  # of a pair: its shares then have a standard error of up to 5 points
_SAMPLING_ALONE = "The width of the intervals. An earlier version made them, for sampling alone."
_WITH_JOURNEYS = (
    "That the intervals allow for everything. They were tested on simulated riders, and real ones "
    "may mind something that the model lacks on every part of the network alike."
)
_NOTHING = "Nothing, until the warnings below are dealt with."
_WHY = {
    "most_dropped": "most trips could not be used",
    "not_converged": "the fit did not reach a maximum",
    "trains_do_not_fit": "the tap-outs do not follow these trains",
}


class Reliance(NamedTuple):
    reliable: list[str]
    unreliable: list[str]


def of_run(summary: RunSummary, tables: Mapping[str, pd.DataFrame]) -> Reliance:
    if summary.codes & FATAL:
        return _nothing(summary.codes)
    parts = [_coefficients(summary), _classes(summary)]
    if tables:
        shares = _shares(tables["path_shares"], summary)
        parts += [shares, _crowding(summary), _loads(summary)]
    intervals = "That the model is right: intervals allow only for chance."
    if tables:
        intervals = _SAMPLING_ALONE if summary.is_sampling_alone else _WITH_JOURNEYS
    return Reliance(
        [line for part in parts for line in part.reliable] or ["No figure here is firm."],
        [*(line for part in parts for line in part.unreliable), intervals],
    )


def _nothing(codes: set[str]) -> Reliance:
    reasons = [f"Any figure on this page: {why}." for code, why in _WHY.items() if code in codes]
    return Reliance([_NOTHING], reasons)


def _coefficients(summary: RunSummary) -> Reliance:
    if summary.codes & {"calibration_at_limit", "few_starts_agree", "many_zero_likelihood"}:
        return Reliance([], ["The coefficients, until the warnings below are dealt with."])
    is_untested = summary.has_network and not summary.habit.found and summary.habit.share is None
    if is_untested and summary.trips.used / summary.passengers >= 3:
        sentence = (
            "The coefficients, if riders keep to their usual paths. Habit was not tested for, and "
            "can put them far off: run again with model.habit: auto."
        )
        return Reliance([], [sentence])
    firm, rough, unclear, wrong = list[str](), list[str](), [], []
    factors = summary.model.factors
    for name, entry in summary.parameters.items():
        is_in_doubt = name.endswith("]") and summary.codes & WEAK_CLASSES
        if entry.fixed or is_in_doubt or name.startswith(("membership.", "sigma")):
            continue
        low, high = entry.range or (entry.lower_95, entry.upper_95)
        value = entry.estimate
        if low is None or high is None or low <= 0 <= high:
            unclear.append(name)
        elif value > 0 and is_cost(name) and term_of(name) not in factors:
            wrong.append(name)
        else:
            (firm if max(high - value, value - low) <= _FIRM * abs(value) else rough).append(name)
    sentences = [
        (firm, "The sign and the rough size of {}: the data holds each to within a quarter."),
        (rough, "The sign of {}."),
        (rough, "The size of {}, which may be off by over a quarter."),
        (unclear, "{}: the data does not show an effect either way."),
        (wrong, "{}, whose sign cannot be right. The model misses something."),
    ]
    said = [[sentence.format(listing(names, 12))] if names else [] for names, sentence in sentences]
    return Reliance(said[0] + said[1], said[4] + said[2] + said[3])


def _classes(summary: RunSummary) -> Reliance:
    if summary.classes == 1:
        return Reliance([], [])
    if summary.codes & WEAK_CLASSES:
        return Reliance([], ["The classes, and any figure by class: see the warnings below."])
    return Reliance(
        [],
        [
            "That the classes are real kinds of rider, or the class of one card. Classes "
            "summarise how tastes differ, and have only been checked on simulated taps."
        ],
    )


def _shares(shares: pd.DataFrame, summary: RunSummary) -> Reliance:
    """With habit, a commuter's twenty trips say little more than one."""
    enough = round(_ENOUGH_CHOICES * summary.trips.used / summary.independent_choices, -1)
    pairs = shares.groupby(["origin", "destination"], observed=True)["trips"].agg(["sum", "size"])
    trips = pairs.loc[pairs["size"] > 1, "sum"].round()
    busy, thin = trips[trips >= enough], trips[trips < enough]
    reliable = (
        f"Path shares between the {counted(len(busy), '{pair|pairs}')} of stations with "
        f"{enough:,.0f} trips or more, to about ten points. They have "
        f"{busy.sum() / max(trips.sum(), 1):.0%} of the trips with a choice."
    )
    unreliable = (
        f"The path shares of {'any one of ' if len(thin) > 1 else ''}the "
        f"{counted(len(thin), '{pair|pairs}')} with under {enough:,.0f} trips."
    )
    return Reliance([reliable] if len(busy) else [], [unreliable] if len(thin) else [])


def _crowding(summary: RunSummary) -> Reliance:
    found = summary.left_behind
    methods = set(found.cells) - {"assumed"}
    if not methods:
        return Reliance([], ["That nobody is left behind: it was assumed, and not measured."])
    if methods == {"given"}:
        return Reliance([], [])
    if "trains_out_of_step" in summary.codes:
        return Reliance([], ["Who is left behind: the times given hardly say when trains came."])
    if found.by == "departure":
        return Reliance(["Where and when full trains leave riders behind."], [])
    return Reliance(
        [], ["Crowding at platforms with few trips, or mild crowding, which this run cannot see."]
    )


def _loads(summary: RunSummary) -> Reliance:
    busiest = "Which links are the busiest, among the trips used."
    if not (loads := summary.loads):
        return Reliance([busiest], ["Loads as counts of all riders: they are not scaled up."])
    if "trains_out_of_step" in summary.codes or not loads.all_pairs:
        return Reliance([busiest], ["The loads of single trains, or of the whole network."])
    if summary.left_behind.by == "departure":
        return Reliance(["Loads on links and on busy trains, if the taps are all the riders'."], [])
    unreliable = (
        "How full single trains are, unless the taps are all the riders' and capacities were "
        "given: see data.share_of_riders and data.capacity."
    )
    return Reliance([busiest], [unreliable])


def of_forecast(summary: Summary) -> Reliance:
    codes = {warning["code"] for warning in summary["warnings"]}
    if codes & FATAL:
        return _nothing(codes)
    unreliable = [
        "How many will travel. Nobody gives up, or changes their time or their stations, unless "
        "the scenario's demand says so.",
        "The first weeks after the change, when riders still keep their old paths.",
        "That the intervals allow for everything: they hold only the errors of the estimates.",
    ]
    if summary.get("crowding") != "responsive" or "capacity_unknown" in codes:
        unreliable.insert(0, "That the trains can take the new loads.")
    reliable = ["Which trips are left with no path."]
    if codes & {*GRAVE, "over_capacity", "not_settled", "change_not_valued", "not_identified"}:
        unreliable.insert(0, "The gains and losses, until the warnings below are dealt with.")
    else:
        reliable.insert(
            0, "Which links and paths gain trips and which lose them, and roughly how many."
        )
    return Reliance(reliable, unreliable)


def of_trend(summary: Summary) -> Reliance:
    reliable = (
        "That each figure in orange really changed: by more than chance, and by at least "
        f"{summary['least_change']:.0%} of its size."
    )
    unreliable = [
        "That riders' tastes are the cause. New trains, gates or riders also move estimates.",
        "That nothing else changed: a change within a figure's intervals can be missed.",
    ]
    if summary["class_changes"]:
        unreliable.append("Which cards changed class. Only their number can be estimated.")
    if {w["code"] for w in summary["warnings"]} & {
        "models_differ",
        "habit_differs",
        "effects_differ",
        "networks_differ",
        "classes_unclear",
        "run_in_doubt",
    }:
        unreliable.insert(0, "Any change across the runs that the warnings below name.")
    return Reliance([reliable], unreliable)
