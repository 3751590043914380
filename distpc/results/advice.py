"""Route advice by class, for programs, terminals and notebooks."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from distpc.core.arrays import FloatArray
from distpc.forecast.advice import Choices
from distpc.forecast.run_summary import RunSummary
from distpc.network.paths import Network
from distpc.results import plots, tables, text
from distpc.results.display import notebook_html
from distpc.results.report.findings import worth

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ("path", "route", "probability")
_NOTE = (
    "A probability is the share of the class that the model expects on a path. Times are mean "
    "minutes; denied_wait is those lost to full trains."
)


class Advice:
    """What `distpc.advise` found. Print it for each class's ranking.

    Attributes
    ----------
    summary : dict
        What `distpc advise --json` prints.
    by_window : DataFrame
        Each class's probability of each path that runs, with its attributes, through the day.
    """

    def __init__(self, summary: dict[str, Any], by_window: pd.DataFrame, run: RunSummary) -> None:
        self.summary, self.by_window, self._worth = summary, by_window, worth(run)

    def __repr__(self) -> str:
        sections = [self._heading(), *map(self._section, self.summary["classes"])]
        sections += [text.paragraph(_NOTE), text.warnings(self.warnings)]
        return "\n\n".join(filter(None, sections))

    def _repr_html_(self) -> str:
        sentences = [*map(self._class_sentence, self.summary["classes"]), _NOTE]
        sentences += [warning["message"] for warning in self.warnings]
        shown = self.paths.set_index(["class", "path"])
        return notebook_html(self._heading(), [shown], sentences, repr(self))

    @property
    def paths(self) -> pd.DataFrame:
        """A row for each class and path, likeliest first, with its probability and attributes."""
        classes = self.summary["classes"].items()
        return pd.DataFrame([{"class": int(k)} | row for k, rows in classes for row in rows])

    @property
    def warnings(self) -> list[dict[str, str]]:
        """Each has a `code` for programs and a `message` for people."""
        return list(self.summary["warnings"])

    def plot_day(self) -> "Figure":
        """Each class's probability of each path, through the day."""
        return plots.probabilities_by_window(self.by_window)

    def _heading(self) -> str:
        found, when = self.summary, "averaged over the day"
        if found["at"]:
            when = f"at {found['at']}, in the window from {' to '.join(found['window'])}"
        whose = "".join(f", with {name} {value:g}" for name, value in found["features"].items())
        return f"{found['origin']} to {found['destination']} on {found['days']}, {when}{whose}"

    def _class_sentence(self, k: str) -> str:
        shares = self.summary["class_shares"]
        who = f"Class {k}, {shares[int(k) - 1]:.0%} of cards" if len(shares) > 1 else "All riders"
        minds = [
            f"{unit} is worth {row['value']:.1f}"
            for unit, rows in self._worth.items()
            for row in rows
            if row["who"] in (f"class {k}", "all riders") and row["lower"] > 0
        ]
        return f"{who}. In minutes aboard, {'; '.join(minds)}." if minds else f"{who}."

    def _section(self, k: str) -> str:
        ranked = self.summary["classes"][k]
        names = [name for name in ranked[0] if name not in _KEYS]
        rows = [
            [
                row["path"],
                f"{row['probability']:.1%}",
                *(f"{row[n]:.2f}" for n in names),
                row["route"],
            ]
            for row in ranked
        ]
        table = text.columns([["path", "probability", *names, "route"], *rows], (0, len(names) + 2))
        return f"{text.paragraph(self._class_sentence(k))}\n{table}"


def ranking(
    network: Network, names: list[str], choices: Choices, weights: FloatArray
) -> dict[str, list[dict[str, Any]]]:
    """For each class, the paths that run, likeliest first. Figures are means over the times."""
    while_running = weights[:, None] * choices.runs
    running, routes = np.flatnonzero(while_running.any(axis=0)), tables.distinct_routes(network)
    attributes = {
        path: np.average(choices.attributes[:, path], 0, while_running[:, path]).round(6).tolist()
        for path in running
    }
    return {
        str(k): [
            dict(
                zip(_KEYS, (network.path_names[path], routes[path], float(own[path])), strict=True)
            )
            | dict(zip(names, attributes[path], strict=True))
            for path in running[np.argsort(-own[running], kind="stable")]
        ]
        for k, own in enumerate(np.average(choices.probability, 1, weights), 1)
    }


def by_window(
    network: Network, names: list[str], choices: Choices, spans: pd.DataFrame
) -> pd.DataFrame:
    """The first times of `choices` are those of the windows in `spans`."""
    runs = choices.runs[: len(spans)]
    k, window, path = np.nonzero(np.broadcast_to(runs, (len(choices.probability), *runs.shape)))
    return pd.DataFrame(
        {
            "class": k + 1,
            **{name: spans[name].to_numpy()[window] for name in ("start", "end")},
            "path": np.array(network.path_names)[path],
            "route": np.array(tables.distinct_routes(network))[path],
            "probability": choices.probability[k, window, path],
            **dict(zip(names, choices.attributes[window, path].T, strict=True)),
        }
    )
