"""A simulation's folder, as programs and notebooks see it."""

import json
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from distpc.config import Config
from distpc.core.errors import FolderError
from distpc.jobs.fitted_config import read_frame, with_frames
from distpc.network.effects import KEYS
from distpc.read.config_file import load_config
from distpc.results import plots
from distpc.results.csv_files import read_csv
from distpc.results.display import notebook_html
from distpc.runtime.storage import Location

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Simulated:
    """Taps with known choices, as `distpc.simulate` returns them."""

    def __init__(self, folder: Location, text: str, *, is_temporary: bool = False) -> None:
        self._folder, self._is_temporary = folder, is_temporary
        self._text = text
        if is_temporary:
            self._text = f"{text.splitlines()[0]}\nEstimate them by giving this to distpc.run."

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        heading, advice = self._text.split("\n", 1)
        return notebook_html(heading, [self.truth.to_frame()], [advice], repr(self))

    @property
    def folder(self) -> str:
        """Where the files are."""
        return str(self._folder)

    @cached_property
    def config(self) -> Config:
        """The config that estimates the model, with walks and crowding as they really were."""
        config = self._stored_config()
        # The config may outlive a temporary folder, so it then holds the tables themselves.
        return with_frames(config, self._own_files(config)) if self._is_temporary else config

    @cached_property
    def truth(self) -> pd.Series:
        """The true value of each parameter."""
        values = json.loads((self._folder / "truth.json").read())["parameters"]
        return pd.Series(values, name="truth").rename_axis("parameter")

    @cached_property
    def trips(self) -> pd.DataFrame:
        """Each trip's card, stations and taps."""
        return self._source("trips")

    @cached_property
    def passengers(self) -> pd.DataFrame:
        """Each card's features and true class."""
        return self._source("passengers")

    @cached_property
    def trains(self) -> pd.DataFrame:
        """The calls of the trains, unless they came from a feed or from your own files."""
        return self._source("trains")

    @cached_property
    def path_shares(self) -> pd.DataFrame:
        """The trips that truly took each path."""
        return read_csv(self._folder / "true_path_shares.csv")

    @cached_property
    def effects(self) -> pd.DataFrame:
        """The true `utility` of each line, interchange and passage. Empty if none has any."""
        file = self._folder / "true_effects.csv"
        return read_csv(file) if file.exists() else pd.DataFrame(columns=[*KEYS, "utility"])

    def plot_truth(self) -> "Figure":
        """The true value of each parameter."""
        return plots.bars(self.truth, "coefficient")

    def _stored_config(self) -> Config:
        return load_config((self._folder / "config.yaml").url)

    def _own_files(self, config: Config) -> dict[str, Location]:
        """The config's tables that the simulation wrote."""
        return {
            name: Location.at(source.path[0], self._folder.options)
            for name, source in config.data.sources().items()
            if source.path[0].startswith(f"{self._folder.url}/")
        }

    def _source(self, name: str) -> pd.DataFrame:
        if not (file := self._own_files(self._stored_config()).get(name)):
            raise FolderError(f"The simulation did not write its {name}: they are your own files.")
        return read_frame(file)
