"""Two forecasts side by side, for programs, terminals and notebooks."""

from typing import Any

import pandas as pd

from distpc.comparison.forecasts import SURPLUS
from distpc.results import text
from distpc.results.display import notebook_html
from distpc.results.forecast_text import FIGURES


class ForecastComparison:
    """What `distpc.compare` found of two forecasts. The first is `before`, and the second `after`.

    Attributes
    ----------
    summary : dict
        What `distpc compare --json` prints.
    """

    def __init__(self, summary: dict[str, Any]) -> None:
        self.summary = summary

    def __repr__(self) -> str:
        found, rows = self.summary, [["", "first", "second", "change", "95% interval"]]
        for name, row in found["figures"].items():
            ends = "" if row["lower_95"] is None else "{lower_95:+,.0f} to {upper_95:+,.0f}"
            cells = f"{row['before']:,.0f}", f"{row['after']:,.0f}", f"{row['change']:+,.0f}"
            rows.append([FIGURES[name], *cells, ends.format(**row)])
        sections = [
            text.bullets(f"{which}: {found[key]}", said or ["Nothing changes."])
            for which, key, said in zip(
                ("First", "Second"), ("before", "after"), found["scenarios"], strict=True
            )
        ]
        return "\n\n".join([*sections, text.columns(rows), *map(text.paragraph, self._notes())])

    def _repr_html_(self) -> str:
        return notebook_html("Two forecasts", [self.figures], self._notes(), repr(self))

    @property
    def figures(self) -> pd.DataFrame:
        """A row for each figure: `before`, `after`, and their `change` with its 95% interval."""
        return pd.DataFrame.from_dict(self.summary["figures"], "index", float)

    def _notes(self) -> list[str]:
        said, row = [], self.summary["figures"].get(SURPLUS)
        if row and row["lower_95"] is not None:
            better = "first" if row["change"] < 0 else "second"
            verdict = f"The {better} is better for riders, beyond the errors of the estimates."
            is_clear = row["lower_95"] * row["upper_95"] > 0
            said.append(verdict if is_clear else "Neither is clearly better for riders.")
        return said + [f"Warning: {warning}" for warning in self.summary["warnings"]]
