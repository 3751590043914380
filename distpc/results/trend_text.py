"""A trend's findings in plain sentences."""

from collections.abc import Mapping
from typing import Any

from distpc.choice.inference import Z_95
from distpc.comparison.class_matching import HABIT, SHARE, WORTH
from distpc.comparison.trends import LEVEL
from distpc.core.text import listing
from distpc.results import text

Summary = Mapping[str, Any]
_VAGUE = 0.25  # an interval's half-width, past which a count of cards says nothing


def heading(summary: Summary) -> str:
    names = [run["name"] for run in summary["runs"]]
    return (
        f"{len(names)} runs, from {names[0]} to {names[-1]}"
        if names[1:]
        else f"One run, {names[0]}"
    )


def style_of(name: str) -> str:
    return ".1%" if name.startswith((SHARE, HABIT)) else "#.3g"


def verdict(series: Summary) -> str:
    """One or two words on a figure."""
    if series["moved"]:
        return "DRIFTED" if series["shape"] == "drift" else "MOVED"
    if series["p_value"] is None:
        return "not tested"
    return "too small to matter" if series["p_value"] < LEVEL else ""


def trend_findings(summary: Summary) -> list[str]:
    if sum(run["tested"] for run in summary["runs"]) < 2:
        return ["Nothing can be tested until the trend has two sound runs."]
    worths = [name for name in summary["moved"] if name.startswith(WORTH)]
    said = [
        _move(name, summary["parameters"][name]) for name in summary["moved"] if name not in worths
    ]
    if worths:
        moves = (
            f"{name.removeprefix(WORTH)} {_ends(name, summary['parameters'][name])}"
            for name in worths
        )
        said.append(f"The worth in minutes aboard moved: {'; '.join(moves)}.")
    if not said:
        said.append(
            "No coefficient, worth or share moved by more than chance and by enough to matter."
        )
    return said + _class_sentences(summary) + _renumbered(summary)


def _ends(name: str, series: Summary) -> str:
    return "from " + text.span([series["start"], series["end"]], style_of(name))


def _move(name: str, series: Summary) -> str:
    if series["shape"] == "drift":
        return f"{name} drifted {_ends(name, series)}."
    return f"{name} moved unevenly, {_ends(name, series)} between its extremes."


def change_interval(change: Summary) -> str:
    """The 95% interval of the share of cards that changed class."""
    if change["std_error"] is None or Z_95 * change["std_error"] > _VAGUE:
        return ""
    share, margin = change["share"], Z_95 * change["std_error"]
    if share < -1.5 * margin:  # no share can be, so the method does not hold here
        return ""
    # An estimate below 0 is sampling noise, and must not make the upper end look surer than it is.
    return text.span([max(share - margin, 0.0), min(max(share, 0.0) + margin, 1.0)], ".1%")


def _class_sentences(summary: Summary) -> list[str]:
    if not (changes := summary["class_changes"]):
        return []
    place = {run["name"]: number for number, run in enumerate(summary["runs"])}
    counted, found = [c for c in changes if change_interval(c)], [c for c in changes if c["found"]]
    if not (found or counted):
        return [
            "The taps cannot tell how many cards changed class: too few are in two runs, or each "
            "says too little of its class in the other run."
        ]
    change = max(found or counted, key=lambda c: place[c["after"]] - place[c["before"]])
    span, interval = f"from {change['before']} to {change['after']}", change_interval(change)
    if not found:
        is_hinted = change["share"] > Z_95 * change["std_error"]
        verdict = "No change of class was found."
        if is_hinted:
            verdict = "A change of class is possible, but not proven among so many tests."
        return [
            f"{verdict} The 95% interval for the share of cards that changed {span} is {interval}."
        ]
    return [
        f"About {change['changed']:,.0f} of {change['cards']:,} cards changed class {span}: "
        f"{min(change['share'], 1):.1%}" + (f" (95% interval {interval})." if interval else ".")
    ]


def _renumbered(summary: Summary) -> list[str]:
    names = [
        run["name"] for run in summary["runs"] if (own := run["own_classes"]) and own != sorted(own)
    ]
    sentence = f"The classes of {listing(names, 12)} were renumbered to match those before."
    return [sentence] if names else []


def change_rows(summary: Summary) -> list[list[str]]:
    return [
        [
            f"{change['before']} to {change['after']}",
            f"{change['cards']:,}",
            f"{change['changed']:,.0f}" if change["found"] else "none proven",
            change_interval(change) or "cannot tell",
        ]
        for change in summary["class_changes"]
    ]


def describe_trend(summary: Summary) -> str:
    rows = [
        [name, *(text.number(value, style_of(name)) for value in own["estimate"]), verdict(own)]
        for name, own in summary["parameters"].items()
    ]
    header = ["", *(run["name"] for run in summary["runs"]), ""]
    sections = [
        text.bullets(heading(summary), trend_findings(summary)),
        text.warnings(summary["warnings"]),
        text.columns([header, *rows], left=(0, len(header) - 1)),
    ]
    if changes := change_rows(summary):
        table = text.columns([["", "cards in both", "changed class", "95% interval"], *changes])
        sections.append(f"Cards that changed class\n{table}")
    return "\n\n".join(filter(None, sections))
