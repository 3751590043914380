"""The results of a run, as programs and notebooks see them."""

import json
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from distpc.core.errors import FolderError
from distpc.network.effects import KEYS
from distpc.results import exports, plots
from distpc.results.card_join import join_by_card
from distpc.results.stored import FORECAST, StoredOutputs, read_parts, require_known_format
from distpc.results.text import describe
from distpc.runtime.folder import RESULTS
from distpc.runtime.overwriting import read_record
from distpc.runtime.storage import Location

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 3
TOTAL_COVARIANCE = "total_covariance.parquet"


class Results(StoredOutputs):
    """A finished run, as `distpc.run` returns it and `Results.load` opens it.

    Print it for the whole account. Its tables are DataFrames, with the columns that
    docs/results.md lists, and its `plot_` methods return Matplotlib figures.

    Attributes
    ----------
    summary : dict
        The run's results.json.
    """

    _RECORD, _MARKS = RESULTS, ("identity", "log_likelihood")

    @classmethod
    def load(cls, folder: str | Path, storage_options: dict[str, Any] | None = None) -> "Results":
        """Open a finished run.

        Parameters
        ----------
        folder
            Its `out`: a folder or an s3:// URL.
        storage_options
            Passed to fsspec.

        Returns
        -------
        Results
        """
        location = Location.at(folder, storage_options)
        try:
            summary = json.loads((location / cls._RECORD).read())
            version = int(summary["format_version"])
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            if read_record(location / FORECAST, "scenario"):
                raise FolderError(
                    f"{location} holds a forecast, not a run. Open it with distpc.Forecast.load."
                ) from None
            raise FolderError(
                f"{location} holds no finished run: it has no valid results.json. Give the --out "
                "folder of `distpc run`; to finish an interrupted run, repeat its command."
            ) from None
        require_known_format(location, version, FORMAT_VERSION)
        return cls(location, summary)

    def __repr__(self) -> str:
        return describe(self.summary)

    def _repr_html_(self) -> str:
        return exports.notebook(self.summary)

    def to_markdown(self) -> str:
        """The estimates as a Markdown table."""
        return exports.markdown(self.summary)

    def to_latex(self) -> str:
        """The estimates as a LaTeX tabular, which needs the booktabs package."""
        return exports.latex(self.summary)

    @property
    def converged(self) -> bool:
        """Whether the fit reached a maximum."""
        return bool(self.summary["converged"])

    @property
    def log_likelihood(self) -> float:
        """At the estimates."""
        return float(self.summary["log_likelihood"])

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return float(self.summary["aic"])

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with cards as the sample size. Lower is better."""
        return float(self.summary["bic"])

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Estimates, errors, tests and intervals, by parameter."""
        return self._table("estimates").set_index("parameter")

    @cached_property
    def ranges(self) -> pd.DataFrame:
        """The ranges of a run of format 2, as `low` and `high`. They are empty for other runs."""
        found = {n: p.get("range") or [None] * 2 for n, p in self.summary["parameters"].items()}
        frame = pd.DataFrame.from_dict(found, "index", float, ["low", "high"])
        return frame.rename_axis("parameter")

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """That behind `std_error`, which allows for sampling alone."""
        return self._table("covariance").set_index("parameter")

    @cached_property
    def total_covariance(self) -> pd.DataFrame:
        """That behind the intervals: of the parameters, and then of the rows of `effects`."""
        if self.summary["format_version"] < 3:
            return self.covariance.fillna(0)
        return read_parts(self.location / TOTAL_COVARIANCE).set_index("parameter")

    @cached_property
    def effects(self) -> pd.DataFrame:
        """The utility of each line, interchange and passage. Empty if the run has no effects."""
        if "effects" not in self.summary:
            return pd.DataFrame(columns=[*KEYS, "estimate", "minutes", "lower_95", "upper_95"])
        return self._table("effects")

    @cached_property
    def path_attributes(self) -> pd.DataFrame:
        """Each path's attributes, for the windows in which its pair has trips."""
        return self._table("path_attributes")

    @cached_property
    def train_loads(self) -> pd.DataFrame:
        """Every call's delay, boardings, alightings, load and riders left behind."""
        return self._parts(
            "train_loads",
            "A run on a `choices` table has no trains; for a run of format 1, run its "
            "config.fitted.yaml.",
        )

    @cached_property
    def trips(self) -> pd.DataFrame:
        """Each trip's probability of each of its paths, given the taps."""
        remedy = (
            'It is large, so ask for it: distpc.run(config, outputs={"trip_posteriors": True}).'
        )
        return self._parts("trips", remedy)

    @cached_property
    def platform_loads(self) -> pd.DataFrame:
        """Trains, riders and occupancy from each platform, by quarter of an hour."""
        return self._table("platform_loads")

    @cached_property
    def journey_times(self) -> pd.DataFrame:
        """Trips by minutes taken: observed, and predicted without their tap-outs."""
        return self._table("journey_times")

    @cached_property
    def left_behind(self) -> pd.DataFrame:
        """The chance of being left behind each number of times, by platform and window."""
        return self._table("left_behind")

    @cached_property
    def walks(self) -> pd.DataFrame:
        """The median seconds and the spread of each station's walks."""
        return self._table("walks")

    @cached_property
    def passengers(self) -> pd.DataFrame:
        """Each card's class probabilities, given its taps. `card` is text; see `with_classes`."""
        return self._parts("passengers").sort_values("card", ignore_index=True)

    def with_classes(self, table: pd.DataFrame, on: str = "card") -> pd.DataFrame:
        """Add each card's class probabilities to a table of your own.

        Parameters
        ----------
        table
            Any rows that name cards.
        on
            Its column of card numbers, as text or as whole numbers: 42 matches "00042".

        Returns
        -------
        DataFrame
            The same rows with `class_1` and so on, empty for cards that the run did not use.
        """
        return join_by_card(table, on, self.passengers)

    def plot_estimates(self) -> "Figure":
        """Each coefficient with its 95% interval."""
        return plots.estimates(self.estimates, self.ranges)

    def plot_journey_times(self) -> "Figure":
        """Journey times as observed and as predicted, for all trips and the busiest pairs."""
        return plots.journey_times(self.journey_times)

    def plot_link_loads(self, *, most: int = 20) -> "Figure":
        """The trips on the `most` busiest links."""
        return plots.link_loads(self.link_loads, most)

    def plot_left_behind(self, *, most: int = 8) -> "Figure":
        """The share of riders left behind through the day, at the `most` worst platforms."""
        return plots.left_behind(self.left_behind, most)

    def plot_train_loads(self, line: str | int | None = None) -> "Figure":
        """Each train's load, on the link and day that leave most behind, or else carry most."""
        name = None if line is None else str(line)
        return plots.train_loads(self.train_loads, name, self.summary["loads"]["capacity"])

    def _parts(self, name: str, remedy: str = "Run its config again.") -> pd.DataFrame:
        if not (folder := self.location / f"{name}.parquet").exists():
            raise FolderError(f"{self._folder} has no {name}.parquet. {remedy}")
        return read_parts(folder)
