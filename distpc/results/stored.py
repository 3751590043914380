"""What runs and forecasts share: a folder of tables, and a JSON summary that marks it whole."""

import json
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from distpc.core.errors import FolderError
from distpc.results.csv_files import read_csv
from distpc.runtime.overwriting import read_record
from distpc.runtime.storage import Location

FORECAST = "forecast.json"


class StoredOutputs:
    """Tables are read when they are first asked for."""

    _RECORD: ClassVar[str]  # the summary's file
    _MARKS: ClassVar[tuple[str, ...]]  # its keys that tell one piece of work from another

    def __init__(self, folder: Location, summary: dict[str, Any]) -> None:
        self._folder, self.summary = folder, summary
        self._stamp = self._stamp_of(summary)

    @property
    def folder(self) -> str:
        """Where the files are."""
        return str(self._folder)

    @property
    def warnings(self) -> list[dict[str, str]]:
        """Each has a `code` for programs and a `message` for people."""
        return list(self.summary["warnings"])

    @cached_property
    def paths(self) -> pd.DataFrame:
        """Each leg of each path between each pair of stations."""
        return self._table("paths")

    @cached_property
    def path_shares(self) -> pd.DataFrame:
        """Trips on each path. A run's are posterior, given the taps."""
        return self._table("path_shares")

    @cached_property
    def link_loads(self) -> pd.DataFrame:
        """Trips on each link by window of tap-in, scaled up to all riders."""
        return self._table("link_loads")

    @cached_property
    def transfers(self) -> pd.DataFrame:
        """Changes of train at each station by window of tap-in, scaled up likewise."""
        return self._table("transfers")

    @property
    def location(self) -> Location:
        """The folder, once it is seen still to hold this work and no later one."""
        record = read_record(self._folder / self._RECORD, "format_version")
        if self._stamp_of(record or {}) != self._stamp:
            if not self._folder.exists():
                raise FolderError(
                    f"{self._folder} is gone. A temporary folder lasts only as long as the object "
                    "that was returned with it; give an `out` to keep the work."
                )
            name = type(self).__name__
            what = "run that these results are of" if name == "Results" else "same forecast"
            raise FolderError(
                f"{self._folder} no longer holds the {what}. Open what it holds now with "
                f"distpc.{name}.load, or give each its own `out`."
            )
        return self._folder

    def _stamp_of(self, summary: Mapping[str, Any]) -> str:
        return json.dumps([summary.get(key) for key in self._MARKS])

    def _table(self, name: str) -> pd.DataFrame:
        try:
            return read_csv(self.location / f"{name}.csv")
        except FileNotFoundError:
            raise FolderError(
                f"{self._folder} has no {name}.csv. A run on a `choices` table has no network."
            ) from None


def read_parts(folder: Location) -> pd.DataFrame:
    """A Parquet table that the workers wrote in parts."""
    try:
        folder.children()  # pandas would take a folder that it may not list for an empty one
    except PermissionError:
        raise FolderError(
            f"{folder} is open only to the user who made the run, as it is about single cards. Ask "
            "them to share it."
        ) from None
    return pd.read_parquet(folder.fs._strip_protocol(folder.url), filesystem=folder.fs)


def to_json(tree: Any) -> str:
    """Strict JSON: what is not a finite number is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(tree), indent=2, ensure_ascii=False) + "\n"


def require_known_format(location: Location, version: int, latest: int) -> None:
    if version > latest:
        raise FolderError(f"{location} was written by a later distpc (format {version}). Upgrade.")
