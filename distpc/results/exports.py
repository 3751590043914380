"""The estimates as a table for notebooks and papers."""

import html
import re

from distpc.forecast.run_summary import RunSummary
from distpc.results import text

_HEADER = ["Parameter", "Estimate", "Lower 95%", "Upper 95%", "t"]
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}", "]": "{]}"}
_LATEX |= {mark: f"\\{mark}" for mark in "&%$#_{}"}


def markdown(summary: RunSummary) -> str:
    rows = [
        [re.sub(r"([\\`*|<>\[\]$&~]|\b_|_\b)", r"\\\1", name), *rest]
        for name, *rest in _rows(summary)
    ]
    rule = [":--", *["--:"] * (len(_HEADER) - 1)]
    table = "\n".join(f"| {' | '.join(row)} |" for row in (_HEADER, rule, *rows))
    return f"{table}\n\n{_footing(summary)}\n"


def latex(summary: RunSummary) -> str:
    def line(name: str, *numbers: str) -> str:
        figures = (re.sub(r"^-(?=\d)", "$-$", number) for number in numbers)
        return " & ".join([name.translate(str.maketrans(_LATEX)), *figures]) + r" \\"

    footing = rf"\multicolumn{{{len(_HEADER)}}}{{l}}{{\footnotesize {_footing(summary)}}} \\"
    body = [line(*row) for row in _rows(summary)]
    lines = [
        r"\begin{tabular}{lrrrr}",
        r"\toprule",
        line(*(name.translate(str.maketrans(_LATEX)) for name in _HEADER)),
        r"\midrule",
        *body,
    ]
    return "\n".join([*lines, r"\bottomrule", footing, r"\end{tabular}", ""])


def notebook(summary: RunSummary) -> str:
    def tagged(tag: str, cells: list[str]) -> str:
        return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)

    rows = [tagged("th", _HEADER), *(tagged("td", row) for row in _rows(summary))]
    parts = {
        "p": tagged("strong", [text.model_name(summary)]),
        "table": "".join(f"<tr>{row}</tr>" for row in rows),
        "div": html.escape(_footing(summary)),
        "ul": tagged("li", [warning.message for warning in summary.warnings]),
        "details": tagged("summary", ["Everything"]) + tagged("pre", [text.describe(summary)]),
    }
    return "".join(f"<{tag}>{content}</{tag}>" for tag, content in parts.items())


def _rows(summary: RunSummary) -> list[list[str]]:
    return [
        [
            " ".join(name.split()),
            text.number(entry.estimate),
            "fixed" if entry.fixed else text.number(entry.lower_95),
            text.number(entry.upper_95),
            text.number(entry.t_value, ".1f"),
        ]
        for name, entry in summary.parameters.items()
    ]


def _footing(summary: RunSummary) -> str:
    return (
        f"{summary.trips.used:,} trips of {summary.passengers:,} passengers; "
        f"log-likelihood {summary.log_likelihood:,.1f}; BIC {summary.bic:,.1f}."
        + (" Intervals are for sampling alone." if summary.is_sampling_alone else "")
        + ("" if summary.converged else " Not converged.")
    )
