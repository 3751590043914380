"""Sentences about delays, loads and crowding, for the printout and the report."""

from collections.abc import Mapping
from typing import Any

from distpc.core.text import counted, listing
from distpc.results.intervals import interval_of

Summary = Mapping[str, Any]
_CAPACITIES = {
    "given": "Capacity as given: {}.",
    "ceiling": "Capacity, read off the loads of trains that leave riders behind: {}.",
    "highest_load": "Capacity is unknown, so the highest load stands in for it: {}.",
}


def train_sentences(summary: Summary) -> list[str]:
    """Runs of format 1, and on `choices`, have none."""
    if "loads" not in summary:
        return []
    loads = summary["loads"]
    said = [_delays(summary["delays"]), expansion_sentence(loads)]
    if loads["left_behind"] >= 0.5:
        is_clear = summary["left_behind"]["crowded_platforms"]
        where = "" if is_clear else ", at platforms with too few trips to be sure of it"
        times = counted(loads["left_behind"], "{time|times}")
        said.append(f"A rider was refused a train about {times}{where}.")
    for source, sentence in _CAPACITIES.items():
        lines = [
            f"{entry['riders']:,.0f} on line {line}"
            for line, entry in loads["capacity"].items()
            if entry["source"] == source
        ]
        said += [sentence.format(listing(lines, 6))] * bool(lines)
    if loads["share_of_riders"] == 1 and all(
        e["source"] != "ceiling" for e in loads["capacity"].values()
    ):
        said.append("If the trips are only a sample of the riders, set data.share_of_riders.")
    return [sentence for sentence in said if sentence]


def expansion_sentence(loads: Summary) -> str:
    said = []
    if abs(loads["expansion"] - 1) >= 0.0005:
        said.append(
            f"Link loads and transfers are scaled up by {loads['expansion']:.3f}, for trips that "
            "were sampled out, held out or dropped."
        )
    if abs(loads["train_expansion"] - 1) >= 0.0005:
        said.append(
            "Train loads count every trip, used or not, that could be put on a train, and are "
            f"scaled up by {loads['train_expansion']:.3f} for the others."
        )
    if not loads["all_pairs"]:
        said.append("Link loads and transfers are those of the pairs in data.select alone.")
    return " ".join(said)


def multiplier_sentences(summary: Summary) -> list[str]:
    said = []
    for name, entry in summary.get("crowding_multiplier", {}).items():
        group = name.rstrip("]").partition("[")[2]
        whose = f" of class {group}" if group and summary["classes"] > 1 else ""
        ends = interval_of(entry)
        error = f" (95% interval {ends[0]:.2f} to {ends[1]:.2f})" if ends else ""
        said.append(
            f"The crowding multiplier{whose} is {entry['estimate']:.2f}{error}: a minute aboard a "
            "train at capacity is as bad as that many aboard an empty one."
        )
    return said


def _delays(delays: Summary) -> str:
    if delays["gain"] is None:
        return ""
    gain = (
        f"changes the log density of other cards' trips by {delays['gain']:+.3f} a trip (standard "
        f"error {delays['gain_std_error']:.3f})"
    )
    if not (delays["used"] and delays["mean"] is not None):
        return f"Trains are taken to keep the times given: learning their delays {gain}."
    return (
        f"Delays were learnt from the taps, which {gain}. Their mean is {delays['mean']:.0f} s and "
        f"their standard deviation {delays['sd']:.0f} s. A train with few riders is given the "
        "usual delay, not its own."
    )
