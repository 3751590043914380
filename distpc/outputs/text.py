"""Results as plain text."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from distpc.inputs.tally import REASONS, TAP_REASONS

ERRORS_CAVEAT = "Errors take walks and crowding as known, which flatters them on large samples."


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
    """The evidence of convergence first, then the estimates, then what to watch for."""
    sections = [
        _heading(summary),
        _estimates(summary),
        _fit(summary),
        _class_counts(summary),
        _journey(summary),
        tap_account(summary.get("taps")),
        trip_account(summary["trips"], summary["dropped_examples"]),
        warnings(summary["warnings"]),
    ]
    return "\n\n".join(section for section in sections if section)


def model_name(summary: Mapping[str, Any]) -> str:
    classes, panel = summary["classes"], summary["model"]["panel"]
    name = "Logit" if classes == 1 else f"Latent-class logit, {classes} classes"
    return name + (f", panel effect on {panel['loading']}" if panel else "")


def trip_account(trips: Mapping[str, Any], examples: Mapping[str, str]) -> str:
    heading = f"Trips: {trips['read']:,} read, {trips['used']:,} used."
    reasons = {
        r: text + f" (as {examples[r]})" if r in examples else text for r, text in REASONS.items()
    }
    return _account(heading, trips["dropped"], reasons)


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
    return "\n".join(lines)


def _estimates(summary: Mapping[str, Any]) -> str:
    worth = summary["in_vehicle_minutes"]
    rows = [
        ["", "estimate", "std error", "robust", "t", "p", "in-vehicle minutes" if worth else ""]
    ]
    for name, entry in summary["parameters"].items():
        minutes = worth.get(name)
        rows.append(
            [
                name,
                number(entry["estimate"]),
                "fixed" if entry["fixed"] else number(entry["std_error"]),
                number(entry["robust_std_error"]),
                number(entry["t_value"], ".1f"),
                number(entry["p_value"], ".3f"),
                f"{minutes['estimate']:.2f} ({number(minutes['std_error'], '.2f')})"
                if minutes
                else "",
            ]
        )
    lines = [
        "Estimates, with errors from the Hessian and robust errors by passenger",
        columns(rows),
    ]
    if summary["classes"] > 1:
        shares = ", ".join(
            f"{k}: {share:.1%}" for k, share in enumerate(summary["class_shares"], 1)
        )
        lines.append(f"Passengers by class: {shares}.")
    return "\n".join([*lines, ERRORS_CAVEAT] if "journey" in summary else lines)


def _fit(summary: Mapping[str, Any]) -> str:
    per_trip = f"{summary['mean_log_density']:.4f} a trip"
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
        rows.append(("Held-out cards", ours, f"a trip; one class {simple}, null model {null}"))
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


def _journey(summary: Mapping[str, Any]) -> str:
    journey = summary.get("journey")
    if not journey:
        return ""
    parts = [
        f"{name} {value['median']:.0f} s (spread {value['spread']:.2f})"
        if isinstance(value, dict)
        else f"{name} {value:.3g}"
        for name, value in journey.items()
        if value and name != "max_journey"
    ]
    crowding = summary["left_behind"]
    lines = [
        f"At a typical station: {', '.join(parts)}.",
        f"Riders are left behind at {crowding['crowded_platforms']} of {crowding['platforms']} "
        "platforms.",
        *summary["assumptions"],
    ]
    return "\n".join(
        ["Journeys, and what was assumed", *(paragraph(line, "  - ", "    ") for line in lines)]
    )
