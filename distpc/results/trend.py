"""A trend over several runs, as programs and notebooks see it."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from distpc.comparison.class_matching import WORTH, Estimate
from distpc.core.errors import ConfigError, FolderError
from distpc.core.text import suggestion
from distpc.results import plots
from distpc.results.display import notebook_html
from distpc.results.stored import require_known_format
from distpc.results.trend_text import describe_trend, heading, trend_findings
from distpc.runtime.overwriting import read_record
from distpc.runtime.storage import Location

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TREND, TREND_FORMAT = "trend.json", 1
_CHANGES = ["before", "after", "cards", "changed", "share", "std_error", "p_value", "found"]


class Trend:
    """What `distpc.trend` found, and `Trend.load` opens. Print it for the findings.

    Classes have the numbers that they have in the first run.

    Attributes
    ----------
    summary : dict
        The trend's trend.json.
    """

    def __init__(self, location: Location, summary: dict[str, Any]) -> None:
        self.location, self.summary = location, summary

    @classmethod
    def load(cls, folder: str | Path, storage_options: dict[str, Any] | None = None) -> "Trend":
        """Open a trend.

        Parameters
        ----------
        folder
            Its `out`: a folder or an s3:// URL.
        storage_options
            Passed to fsspec.

        Returns
        -------
        Trend
        """
        location = Location.at(folder, storage_options)
        if not (summary := read_record(location / TREND, "runs")):
            raise FolderError(f"{location} holds no trend. Give the --out of `distpc trend`.")
        require_known_format(location, summary["format_version"], TREND_FORMAT)
        return cls(location, summary)

    def __repr__(self) -> str:
        return describe_trend(self.summary)

    def _repr_html_(self) -> str:
        sentences = [*trend_findings(self.summary), *(w["message"] for w in self.warnings)]
        values = {name: own["estimate"] for name, own in self.summary["parameters"].items()}
        table = pd.DataFrame.from_dict(values, "index", float, self.runs)
        return notebook_html(heading(self.summary), [table], sentences, repr(self))

    @property
    def folder(self) -> str:
        """Where the files are."""
        return str(self.location)

    @property
    def runs(self) -> list[str]:
        """Their names, in order."""
        return [run["name"] for run in self.summary["runs"]]

    @property
    def estimates(self) -> pd.DataFrame:
        """trend.csv: each run's coefficients, their worth in minutes, class shares and habit."""
        # A trend that an earlier version stored has no `change_error`.
        rows = [
            (run, name, *(own.get(key, own["std_error"])[place] for key in Estimate._fields))
            for place, run in enumerate(self.runs)
            for name, own in self.summary["parameters"].items()
            if own["estimate"][place] is not None
        ]
        frame = pd.DataFrame(rows, columns=["run", "parameter", *Estimate._fields])
        return frame.astype(dict.fromkeys(Estimate._fields, float))

    @property
    def class_changes(self) -> pd.DataFrame:
        """class_changes.csv: how many cards changed class, since the run before and the first."""
        frame = pd.DataFrame(self.summary["class_changes"], columns=_CHANGES)
        return frame.astype(dict.fromkeys(_CHANGES[3:-1], float) | {"cards": int, "found": bool})

    @property
    def moved(self) -> list[str]:
        """The figures that changed by more than chance, and by enough to matter."""
        return list(self.summary["moved"])

    @property
    def cards_changed(self) -> bool:
        """Whether cards were found to change class."""
        return any(change["found"] for change in self.summary["class_changes"])

    @property
    def warnings(self) -> list[dict[str, str]]:
        """Each has a `code` for programs and a `message` for people."""
        return list(self.summary["warnings"])

    def plot_estimates(self, parameters: Sequence[str] | str = ()) -> "Figure":
        """These figures from run to run, with 95% intervals. By default, all but the worths."""
        known = list(self.summary["parameters"])
        names = [parameters] if isinstance(parameters, str) else list(parameters)
        for name in set(names).difference(known):
            raise ConfigError(f"The trend has no {name!r}. {suggestion(name, known)}")
        names = names or [name for name in known if not name.startswith(WORTH)]
        return plots.over_periods(self.estimates, self.runs, names)
