"""Results as plain text."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
from rich.cells import cell_len

from distpc.core.errors import GRAVE
from distpc.core.text import listing
from distpc.data.tally import REASONS, TAP_REASONS, unpaired_trips
from distpc.results.intervals import interval_of
from distpc.results.train_text import multiplier_sentences, train_sentences

_ALL_ERRORS = (
    "Each interval allows for sampling, for differences across the network, for the error of the "
    "learnt walks and crowding, and for the bias that is left on simulated riders."
)
_SAMPLING_ALONE = (
    "An earlier version made this run. Its intervals are for sampling alone, and on large samples "
    "far too narrow: run its inputs again for ones that can be quoted."
)
_RANGES = (
    "A range also spans the estimates with each part of the network left out, and with journeys "
    "learnt from other cards."
)


def number(value: float | None, style: str = ".4f") -> str:
    if value is None or value != value:
        return "-"
    # Attributes in seconds or cents have tiny coefficients.
    return f"{value:.2e}" if style == ".4f" and 0 < abs(value) < 1e-3 else f"{value:{style}}"


def columns(rows: Iterable[Sequence[object]], left: Sequence[int] = (0,)) -> str:
    """Rows as aligned columns. Those in `left` are text, the others numbers."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(position: int, cell: str) -> str:
        padding = " " * (widths[position] - cell_len(cell))
        return cell + padding if position in left else padding + cell

    return "\n".join(
        ("  " + "  ".join(padded(*c) for c in enumerate(row))).rstrip() for row in cells
    )


def paragraph(text: str, first: str = "", rest: str = "") -> str:
    return textwrap.fill(
        text,
        100,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def describe(summary: Mapping[str, Any]) -> str:
    """Reasons for doubt first, then the evidence of convergence, the estimates and the rest."""
    grave, others = by_gravity(summary["warnings"])
    sections = [
        "\n".join(paragraph(notice["message"], "Warning: ", "  ") for notice in grave),
        _heading(summary),
        _estimates(summary),
        _effects(summary),
        _fit(summary),
        _class_counts(summary),
        _journey(summary),
        _trains(summary),
        tap_account(summary.get("taps")),
        trip_account(summary["trips"], summary["dropped_examples"], summary.get("taps")),
        warnings(others, "Other warnings" if grave else "Warnings"),
    ]
    return "\n\n".join(section for section in sections if section)


def by_gravity(notices: Sequence[Mapping[str, str]]) -> tuple[list[Any], list[Any]]:
    """The warnings that put the estimates in doubt, and the others."""
    return [n for n in notices if n["code"] in GRAVE], [
        n for n in notices if n["code"] not in GRAVE
    ]


def habit_sentence(summary: Mapping[str, Any]) -> str:
    """Which likelihood the figures belong to. Runs of format 1, and on `choices`, say nothing."""
    habit = summary.get("habit")
    if not habit or "journey" not in summary:
        return ""
    if not habit["found"]:
        tested = "" if habit["share"] is None else "No habit was found. "
        return f"{tested}The likelihood takes every trip as a choice of its own."
    kept = (
        ""
        if habit["share"] is None
        else f"Riders keep their usual path {habit['share']:.0%} of the time. "
    )
    return (
        f"{kept}To allow for habit, the estimates, errors and tests rest on one trip of each of "
        f"{habit['routines']:,} routines (a card's trips between two stations)."
    )


def factors_of_products(summary: Mapping[str, Any]) -> list[str]:
    products = summary["model"].get("products", {})
    return list(dict.fromkeys(name for factors in products.values() for name in factors))


def product_sentences(summary: Mapping[str, Any]) -> list[str]:
    terms = summary["model"]["shared"] + summary["model"]["by_class"]
    if not (alone := [name for name in factors_of_products(summary) if name in terms]):
        return []
    return [
        f"Products also have {listing(alone)} in them. The coefficient of such an attribute, and "
        "any worth in minutes that rests on it, holds only where the other factors are 0."
    ]


def span(ends: Sequence[float] | None, style: str = "#.3g") -> str:
    return " to ".join(number(end, style) for end in ends) if ends else ""


def is_sampling_alone(summary: Mapping[str, Any]) -> bool:
    """Whether a run on taps is from before intervals allowed for more than sampling."""
    return "journey" in summary and summary["format_version"] < 3


def has_ranges(summary: Mapping[str, Any]) -> bool:
    return any(entry.get("range") for entry in summary["parameters"].values())


def interval_sentence(summary: Mapping[str, Any]) -> str:
    if is_sampling_alone(summary):
        return f"{_SAMPLING_ALONE} {_RANGES}" if has_ranges(summary) else _SAMPLING_ALONE
    return _ALL_ERRORS if "journey" in summary else "The intervals are for sampling alone."


def effects_sentence(summary: Mapping[str, Any]) -> str:
    if not (sd := summary.get("effects", {}).get("sd")):
        return ""
    return (
        "Riders like some lines and interchanges for reasons that no attribute holds, and the "
        f"model allows for that. The utilities of lines have an sd of {sd['line']:.2f}, of "
        f"interchanges {sd['interchange']:.2f}, and of the passages in them {sd['passage']:.2f}. "
        "A transfer's worth is that of a typical one."
    )


def model_name(summary: Mapping[str, Any]) -> str:
    classes, panel = summary["classes"], summary["model"]["panel"]
    name = "Logit" if classes == 1 else f"Latent-class logit, {classes} classes"
    return name + (f", panel effect on {panel['loading']}" if panel else "")


def trip_account(
    trips: Mapping[str, Any], examples: Mapping[str, str], taps: Mapping[str, Any] | None
) -> str:
    heading = f"Trips: {trips['read']:,} read, {trips['used']:,} used."
    if unpaired := unpaired_taps(taps):
        heading = (
            f"Trips: {trips['read'] + unpaired:,} in the taps, {trips['read']:,} with both ends, "
            f"{trips['used']:,} used."
        )
    reasons = {
        r: text + f" (such as {examples[r]})" if r in examples else text
        for r, text in REASONS.items()
    }
    return _account(heading, trips["dropped"], reasons)


def unpaired_taps(taps: Mapping[str, Any] | None) -> int:
    return unpaired_trips(taps["dropped"]) if taps else 0


def tap_account(taps: Mapping[str, Any] | None) -> str:
    if not taps or not taps["read"]:
        return ""
    joined = f", {taps['joined']:,} of them joined to the one before" if taps["joined"] else ""
    return _account(
        f"Taps: {taps['read']:,} read, {taps['pairs']:,} pairs{joined}.",
        taps["dropped"],
        TAP_REASONS,
    )


def _account(heading: str, dropped: Mapping[str, int], reasons: Mapping[str, str]) -> str:
    rows = [(f"{count:,}", reason, reasons.get(reason, "")) for reason, count in dropped.items()]
    return f"{heading} Dropped:\n{columns(rows, left=(1, 2))}" if rows else heading


def warnings(notices: Sequence[Mapping[str, str]], heading: str = "Warnings") -> str:
    lines = [paragraph(notice["message"], "  - ", "    ") for notice in notices]
    return "\n".join([heading, *lines]) if lines else ""


def _heading(summary: Mapping[str, Any]) -> str:
    state, eigenvalues = summary["convergence"], summary["convergence"]["eigenvalues"]
    lines = [
        f"{model_name(summary)}: {summary['trips']['used']:,} trips of {summary['passengers']:,} "
        "passengers"
    ]
    if not eigenvalues:
        return f"{lines[0]}\nAll parameters are fixed."
    verdict = "Converged" if summary["converged"] else "NOT CONVERGED"
    lines.append(
        f"{verdict} after {state['iterations']} iterations: {number(state['distance'], '.1g')} "
        f"standard errors from the optimum, Hessian eigenvalues {-eigenvalues[-1]:.3g} to "
        f"{-eigenvalues[0]:.3g}."
    )
    if state["starts"] > 1:
        lines.append(
            f"{state['starts_at_best']} of {state['starts']} starts reached the best value."
        )
    lines += filter(None, [paragraph(habit_sentence(summary))])
    return "\n".join(lines)


def _estimates(summary: Mapping[str, Any]) -> str:
    worth = summary["in_vehicle_minutes"]
    rows = [
        ["", "estimate", "95% interval", "range", "t", "p", "in-vehicle minutes" if worth else ""]
    ]
    for name, entry in summary["parameters"].items():
        minutes = worth.get(name)
        rows.append(
            [
                name,
                number(entry["estimate"]),
                "fixed" if entry["fixed"] else span(interval_of(entry)) or "-",
                span(entry.get("range")),
                number(entry["t_value"], ".1f"),
                number(entry["p_value"], ".3f"),
                f"{minutes['estimate']:.2f} ({span(interval_of(minutes), '.2f') or '-'})"
                if minutes
                else "",
            ]
        )
    is_ranged = has_ranges(summary)
    lines = ["Estimates", columns(row if is_ranged else row[:3] + row[4:] for row in rows)]
    if summary["classes"] > 1:
        shares = ", ".join(
            f"{k}: {share:.1%}" for k, share in enumerate(summary["class_shares"], 1)
        )
        lines.append(f"Passengers by class: {shares}.")
    sentences = [*multiplier_sentences(summary), *product_sentences(summary)]
    return "\n".join([*lines, *map(paragraph, [*sentences, interval_sentence(summary)])])


def _effects(summary: Mapping[str, Any]) -> str:
    if not (sentence := effects_sentence(summary)):
        return (
            "No effects of lines or interchanges are in the model." if "effects" in summary else ""
        )
    lines = ["Lines and interchanges", paragraph(sentence)]
    if costs := summary["effects"]["interchanges"]:
        rows = [
            [
                own["station"],
                f"{own['minutes']:.1f}",
                span([own["lower_95"], own["upper_95"]], ".1f"),
            ]
            for own in costs[:5]
        ]
        lines.append(columns([["Costliest changes", "in-vehicle minutes", "95% interval"], *rows]))
    return "\n".join(lines)


def _fit(summary: Mapping[str, Any]) -> str:
    unit = "routine" if summary.get("habit", {}).get("found") else "trip"
    per_trip = f"{summary['mean_log_density']:.4f} a {unit}"
    criteria = f"AIC {summary['aic']:,.1f}, BIC {summary['bic']:,.1f}"
    rows = [("Log-likelihood", f"{summary['log_likelihood']:,.3f}", f"{per_trip}, {criteria}")]
    tests = {"null model": summary["null"]}
    if summary["classes"] > 1:
        tests["one class"] = summary["baseline"]
    for name, test in tests.items():
        verdict = f"chi2 {test['chi2']:,.1f} on {test['df']} df, p {number(test['p_value'], '.3f')}"
        caveat = " (a guide only, for classes)" if name == "one class" else ""
        rows.append(
            (f"  {name}", f"{test['log_likelihood']:,.3f}", (verdict + caveat) * (test["df"] > 0))
        )
    if held_out := summary.get("validation"):
        ours, simple, null = (
            number(held_out[f"{k}mean_log_density"]) for k in ("", "baseline_", "null_")
        )
        rows.append(("Held-out cards", ours, f"a {unit}; one class {simple}, null model {null}"))
    return f"Fit\n{columns(rows, left=(0, 2))}"


def _class_counts(summary: Mapping[str, Any]) -> str:
    counts = summary["class_counts"]
    if len(counts) < 2 or (len(counts) == 2 and summary["classes"] > 1):
        return ""
    rows = [["classes", "log-likelihood", "BIC", "gain a trip", "smallest class", ""]]
    for row in counts:
        marks = ["chosen"] * (row["classes"] == summary["classes"]) + row["flags"]
        rows.append(
            [
                row["classes"],
                f"{row['log_likelihood']:,.1f}",
                f"{row['bic']:,.1f}",
                f"{row['gain_per_trip']:.5f}",
                f"{row['smallest_class']:.1%}",
                ", ".join(marks),
            ]
        )
    advice = "On huge samples BIC always wants more classes: weigh the gain and the smallest class."
    return f"Number of classes\n{columns(rows, left=(5,))}\n{advice}"


def is_dated(summary: Mapping[str, Any]) -> bool:
    """Trips in times of day are laid on a Monday in 1970, which says nothing of their real day."""
    return bool(max(summary.get("days") or ["2000"]) > "1971")


def _peaks(peaks: Mapping[str, Mapping[str, float]], *, dated: bool) -> list[str]:
    return [
        f"{f'On {days}, the' if dated else 'The'} ways in and out take "
        f"{min(factors.values()):.2f} to {factors[slowest]:.2f} times their median, and "
        f"longest at {slowest}."
        for days, factors in peaks.items()
        for slowest in [max(factors, key=factors.__getitem__)]
    ]


def _journey(summary: Mapping[str, Any]) -> str:
    journey = summary.get("journey")
    if not journey:
        return ""
    parts = [
        f"{name} {value['median']:.0f} s (spread {value['spread']:.2f})"
        if isinstance(value, dict)
        else f"{name} {value:.3g}" + " s" * (not name.endswith(("_share", "_spread")))
        for name, value in journey.items()
        if value and name != "max_journey" and (name != "linger_time" or journey["linger_share"])
    ]
    crowding = summary["left_behind"]
    lines = [
        f"At a typical station: {', '.join(parts)}.",
        *_peaks(summary.get("peaks", {}), dated=is_dated(summary)),
        f"Riders are left behind at {crowding['crowded_platforms']} of {crowding['platforms']} "
        "platforms.",
        *summary["assumptions"],
    ]
    return "\n".join(
        ["Journeys, and what was assumed", *(paragraph(line, "  - ", "    ") for line in lines)]
    )


def _trains(summary: Mapping[str, Any]) -> str:
    lines = [paragraph(line, "  - ", "    ") for line in train_sentences(summary)]
    return "\n".join(["Trains and loads", *lines]) if lines else ""


def describe_paths(paths: pd.DataFrame) -> str:
    rows = [
        [name, *(f"{value:.2f}" for value in values), route]
        for name, *values, route in paths.itertuples(index=False)
    ]
    note = "Mean minutes over the day. Walks and crowding are as given or assumed, not calibrated."
    return f"{columns([list(paths), *rows], left=(0, paths.shape[1] - 1))}\n{note}"
