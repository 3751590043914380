"""The results of a run, as programs and notebooks see them."""

import json
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from distpc.core.errors import ConfigError, DataError, FolderError
from distpc.core.text import suggestion
from distpc.forecast.run_summary import CalibrationStep, Disruption, RunSummary
from distpc.network.effects import KEYS
from distpc.results import exports, plots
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

    @cached_property
    def typed(self) -> RunSummary:
        """`summary` as attributes, with what its format lacks filled in. For distpc's own use."""
        return RunSummary.of(self.summary)

    def __repr__(self) -> str:
        return describe(self.typed)

    def _repr_html_(self) -> str:
        return exports.notebook(self.typed)

    def to_markdown(self) -> str:
        """The estimates as a Markdown table."""
        return exports.markdown(self.typed)

    def to_latex(self) -> str:
        """The estimates as a LaTeX tabular, which needs the booktabs package."""
        return exports.latex(self.typed)

    @property
    def converged(self) -> bool:
        """Whether the fit reached a maximum."""
        return self.typed.converged

    @property
    def log_likelihood(self) -> float:
        """At the estimates."""
        return self.typed.log_likelihood

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return self.typed.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with cards as the sample size. Lower is better."""
        return self.typed.bic

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Estimates, errors, tests and intervals, by parameter."""
        return self._table("estimates").set_index("parameter")

    @cached_property
    def ranges(self) -> pd.DataFrame:
        """The ranges of a run of format 2, as `low` and `high`. They are empty for other runs."""
        found = {n: p.range or (None, None) for n, p in self.typed.parameters.items()}
        frame = pd.DataFrame.from_dict(found, "index", float, ["low", "high"])
        return frame.rename_axis("parameter")

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """That behind `std_error`, which allows for sampling alone."""
        return self._table("covariance").set_index("parameter")

    @cached_property
    def total_covariance(self) -> pd.DataFrame:
        """That behind the intervals: of the parameters, and then of the rows of `effects`."""
        if self.typed.is_before_format_3:
            return self.covariance.fillna(0)
        return read_parts(self.location / TOTAL_COVARIANCE).set_index("parameter")

    @cached_property
    def effects(self) -> pd.DataFrame:
        """The utility of each line, interchange and passage. Empty if the run has no effects."""
        if not self.typed.reports_effects:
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
            "A run on a `choices` table has no trains, nor has one whose waits were spread over "
            "the headway. For a run of format 1, run its config.fitted.yaml.",
        )

    @cached_property
    def trips(self) -> pd.DataFrame:
        """Each trip's probability of each of its paths, given the taps."""
        remedy = (
            'It is large, so ask for it: distpc.run(config, outputs={"trip_posteriors": True}).'
        )
        return self._parts("trips", remedy)

    @cached_property
    def journeys(self) -> pd.DataFrame:
        """Each trip's likeliest path and trains, its seconds in each part, and its excess time."""
        remedy = (
            'It holds card numbers, so ask for it: distpc.run(config, outputs={"journeys": True}).'
        )
        return self._parts("journeys", remedy)

    @cached_property
    def service(self) -> pd.DataFrame:
        """Trips, passenger-km, minutes and riders left behind, by day, line and period."""
        return self._service_table("service")

    @cached_property
    def reliability(self) -> pd.DataFrame:
        """The median, 95th percentile and buffer time of each pair and period, in minutes."""
        return self._service_table("reliability")

    @cached_property
    def line_reliability(self) -> pd.DataFrame:
        """The buffer times, weighted up to lines."""
        return self._service_table("line_reliability")

    @cached_property
    def delayed_riders(self) -> pd.DataFrame:
        """For each disruption and pair, the riders who were 5, 15, 30 and 60 minutes late."""
        return self._service_table("delayed_riders")

    @cached_property
    def clearing(self) -> pd.DataFrame:
        """Each operator's passenger-km and revenue, with its 95% interval."""
        return self._service_table("clearing", "clearing")

    @cached_property
    def counts(self) -> pd.DataFrame:
        """Each independent count beside the run's estimate, with their GEH."""
        return self._service_table("counts", "counts")

    @cached_property
    def link_flows(self) -> pd.DataFrame:
        """Trips on each link by the window in which they were on it, for all riders."""
        return self._service_table("link_flows")

    @cached_property
    def platform_loads(self) -> pd.DataFrame:
        """Trains, riders and occupancy from each platform, by quarter of an hour."""
        return self._table("platform_loads")

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """Each round of calibration and each trial of a part, with the held-out cards' gain."""
        rows = [step.model_dump() for step in self.typed.calibration.history]
        return pd.DataFrame(rows, columns=list(CalibrationStep.model_fields))

    @cached_property
    def disruptions(self) -> pd.DataFrame:
        """When each line was disrupted, with the riders delayed and the minutes that they lost."""
        rows = [own.model_dump() for own in self.typed.disruptions or []]
        kinds = dict.fromkeys(("start", "end"), "datetime64[s]")
        kinds |= dict.fromkeys(("riders_delayed", "minutes_lost"), "int64")
        return pd.DataFrame(rows, columns=list(Disruption.model_fields)).astype(kinds)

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
        return _join_by_card(table, on, self.passengers)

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
        table, loads = self.train_loads, self.typed.loads
        assert loads is not None  # or there would be no table
        return plots.train_loads(table, None if line is None else str(line), loads.capacity)

    def plot_counts(self) -> "Figure":
        """The counted riders against the estimated."""
        return plots.counts(self.counts)

    def _service_table(self, name: str, purpose: str | None = None) -> pd.DataFrame:
        """`purpose` is a word of the sentences that say what a missing table needs."""
        if not (service := self.typed.service):
            remedy = "Run its inputs again." if self.typed.has_network else "It has no network."
            raise FolderError(f"{self._folder} has no {name}.csv. {remedy}")
        if purpose and (lacks := [said for said in service.lacking if purpose in said]):
            raise FolderError(f"{self._folder} has no {name}.csv. {' '.join(lacks)}")
        return self._table(name)

    def _parts(self, name: str, remedy: str = "Run its config again.") -> pd.DataFrame:
        if not (folder := self.location / f"{name}.parquet").exists():
            raise FolderError(f"{self._folder} has no {name}.parquet. {remedy}")
        return read_parts(folder)


def _join_by_card(table: pd.DataFrame, on: str, passengers: pd.DataFrame) -> pd.DataFrame:
    """The table's rows, in their order, with the other columns of `passengers`."""
    if not isinstance(table, pd.DataFrame):
        raise ConfigError(f"The table must be a pandas DataFrame, not a {type(table).__name__}.")
    if on not in table:
        hint = suggestion(on, map(str, table.columns))
        raise ConfigError(f"The table has no column {on!r}. Name its cards with `on`. {hint}")
    theirs, ours = table[on], passengers["card"]
    if isinstance(theirs.dtype, pd.CategoricalDtype):
        theirs = theirs.astype(object)
    if pd.api.types.infer_dtype(theirs) in ("integer", "floating"):
        theirs, ours = _digits(theirs, on), ours.str.replace(r"^0+(?=\d+$)", "", regex=True)
        if ours.duplicated().any():
            raise DataError(
                f"Some cards differ only in leading zeros, which the numbers in {on!r} have lost. "
                "Read that column as text."
            )
    row = pd.Index(ours).get_indexer(theirs.astype("string").astype(object))
    if len(table) and (row < 0).all():
        raise DataError(f"No card in {on!r} is one of the run's. Check that it is the same column.")
    found = passengers.drop(columns="card").reindex(row)
    return table.assign(**{name: found[name].to_numpy() for name in found})


def _digits(numbers: pd.Series, name: str) -> pd.Series:
    if pd.api.types.infer_dtype(numbers) == "integer":
        return numbers
    numbers = numbers.infer_objects()
    exact = 2**24 if numbers.dtype.itemsize == 4 else 2**53  # larger floats skip integers
    if (numbers.abs() >= exact).any() or (numbers.dropna() % 1 != 0).any():
        raise DataError(
            f"{name!r} holds floating-point numbers that have lost digits or have fractions. Read "
            "that column as text."
        )
    return numbers.astype("Int64")
