"""A forecast, as programs and notebooks see it."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from distpc.core.errors import FolderError
from distpc.results import plots
from distpc.results.csv_files import read_csv
from distpc.results.display import notebook_html
from distpc.results.forecast_text import describe_forecast, forecast_findings
from distpc.results.stored import FORECAST, StoredOutputs, require_known_format
from distpc.runtime.folder import RESULTS
from distpc.runtime.overwriting import read_record
from distpc.runtime.storage import Location

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORECAST_FORMAT = 2


def error_sources(forecast: "Forecast") -> pd.DataFrame | None:
    """The independent parts of each figure's error. A forecast of format 1 has none."""
    if "benefits" not in forecast.summary:
        return None
    return read_csv(forecast.location / "error_sources.csv").set_index("source")


class Forecast(StoredOutputs):
    """A finished forecast, as `distpc.predict` returns it and `Forecast.load` opens it.

    Print it for the findings. Its tables are DataFrames with the values after the change, those
    before it, and 95% intervals. docs/forecasts.md lists their columns.

    Attributes
    ----------
    summary : dict
        The forecast's forecast.json.
    """

    _RECORD, _MARKS = FORECAST, ("run", "scenario", "surplus_minutes", "trips_on_other_paths")

    @classmethod
    def load(cls, folder: str | Path, storage_options: dict[str, Any] | None = None) -> "Forecast":
        """Open a finished forecast.

        Parameters
        ----------
        folder
            Its `out`: a folder or an s3:// URL.
        storage_options
            Passed to fsspec.

        Returns
        -------
        Forecast
        """
        location = Location.at(folder, storage_options)
        if not (summary := read_record(location / FORECAST, "scenario")):
            if read_record(location / RESULTS, "parameters"):
                raise FolderError(
                    f"{location} holds a run, not a forecast. Open it with distpc.Results.load."
                )
            raise FolderError(f"{location} holds no forecast. Give the --out of `distpc predict`.")
        require_known_format(location, summary["format_version"], FORECAST_FORMAT)
        return cls(location, summary)

    def __repr__(self) -> str:
        return describe_forecast(self.summary)

    def _repr_html_(self) -> str:
        sentences = [*forecast_findings(self.summary), *(w["message"] for w in self.warnings)]
        heading = " ".join(self.summary["scenario"]) or "Nothing changes."
        return notebook_html(heading, [self.surplus], list(dict.fromkeys(sentences)), repr(self))

    @property
    def surplus(self) -> pd.DataFrame:
        """The change in consumer surplus, in minutes aboard, for each class and for `all`."""
        columns = ["trips", "total", "lower_95", "upper_95", "per_trip"]
        return pd.DataFrame.from_dict(self.summary["surplus_minutes"], "index", float, columns)

    @property
    def benefits(self) -> pd.DataFrame:
        """All riders' minutes, and the change in revenue, for the period, a day and a year."""
        columns = ["total", "lower_95", "upper_95"]
        return pd.DataFrame.from_dict(self.summary.get("benefits", {}), "index", float, columns)

    @cached_property
    def benefits_by_station(self) -> pd.DataFrame:
        """The minutes that riders gain, with half of each trip's at each of its ends."""
        return self._benefit_table("benefits_by_station")

    @cached_property
    def benefits_by_pair(self) -> pd.DataFrame:
        """The same by origin and destination."""
        return self._benefit_table("benefits_by_pair")

    @cached_property
    def benefits_by_period(self) -> pd.DataFrame:
        """The same by window of tap-in."""
        return self._benefit_table("benefits_by_period")

    def _benefit_table(self, name: str) -> pd.DataFrame:
        if "benefits" not in self.summary:
            raise FolderError(
                f"{self.folder} is an earlier version's, without {name}. Make it again."
            )
        return self._table(name)

    def plot_link_loads(self, *, most: int = 20) -> "Figure":
        """The change in trips on the `most` links where it is largest."""
        return plots.link_loads(self.link_loads, most)

    def plot_surplus(self) -> "Figure":
        """What each class gains or loses, with 95% intervals."""
        return plots.surplus(self.surplus)
