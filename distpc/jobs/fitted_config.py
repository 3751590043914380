"""config.fitted.yaml, which reproduces a run from its own tables."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from distpc.calibration.metro import Metro
from distpc.config import Config, Data
from distpc.core.text import without_credentials
from distpc.estimation.intervals.covariance import Errors
from distpc.estimation.model_selection import Estimates
from distpc.jobs.scratch import is_in_scratch_folder
from distpc.read.tables.blocks import arrow_column
from distpc.results import summary
from distpc.results.csv_files import read_csv
from distpc.results.stored import read_parts
from distpc.runtime.storage import Location

FED_BACK = ("walks", "left_behind", "paths", "path_attributes")
BY_DEPARTURE = "left_behind_by_departure"


def fed_back(config: Config) -> list[str]:
    """The tables that a run's own outputs replace. Attributes of single trips fit in no table."""
    by_trip = config.paths.attributes == "trip"
    return [name for name in FED_BACK if not (by_trip and name == "path_attributes")]


def kept_frames(config: Config) -> dict[str, str]:
    return frame_files(config.data, fed_back(config))


def fitted_config(
    config: Config, estimates: Estimates, errors: Errors, metro: Metro | None
) -> dict[str, Any]:
    """A config that reproduces the run from its own tables, and learns nothing anew."""
    tree = config.model_dump(mode="json", exclude={"cluster", "simulation"}, exclude_defaults=True)
    data, kept = tree.setdefault("data", {}), kept_frames(config)
    for name, source in config.data.sources().items():
        paths = [without_credentials(path) for path in source.path]
        data[name]["path"] = paths or kept.get(name, f"{name}.csv")
    model, options = estimates.model, config.choice_model
    tree["model"] = tree.get("model", {}) | {
        "habit": estimates.habit.found,
        "classes": model.classes,
        "shared": model.shared,
        "by_class": model.by_class,
        "membership": [
            name
            for name in options.membership
            if any(feature.partition("=")[0] == name for feature in model.features)
        ],
    }
    for key in {"start", "fixed"} & set(tree["model"]):
        tree["model"][key] = {n: v for n, v in tree["model"][key].items() if n in model.names}
    if model.panel:
        nodes = {} if model.panel.rule == "midpoint" else {"nodes": model.nodes}
        panel = model.panel.model_dump(exclude_defaults=True)
        tree["model"]["panel"] = {"loading": model.panel.loading} | panel | nodes
    if errors.calibration:
        tree.setdefault("estimation", {})["calibration_moves"] = list(errors.calibration)
    if metro:
        tree["model"]["effects"] = estimates.fit.effects is not None
        learnt = summary.journey(metro.journey)
        if peaks := metro.journey.peaks.as_config():
            learnt["peaks"] = peaks
        if clocks := summary.gate_clocks(metro):
            learnt["gate_clocks"] = clocks
        if metro.journey.stairs.found:
            data["stairs"] = "stairs.csv"
        tree["journey"] = tree.get("journey", {}) | {"calibrate": False} | learnt
        if len(metro.journey.crowding.by_departure.days):
            data[BY_DEPARTURE] = f"{BY_DEPARTURE}.parquet"
        if metro.journey.delays.seconds.any():
            data["delays"] = "delays.parquet"
        data |= {name: f"{name}.csv" for name in fed_back(config)}
    return tree


_ABOUT_RIDERS = ("trips", "taps", "choices", "passengers")  # large, and full of card numbers


def frame_files(data: Data, replaced: Collection[str] = ()) -> dict[str, str]:
    """The file for each DataFrame about the metro, unless an output has `replaced` the table."""
    return {
        name: f"input_{name}.parquet"
        for name, source in data.sources().items()
        if source.frame is not None and name not in (*_ABOUT_RIDERS, *replaced)
    }


def write_frames(data: Data, files: Mapping[str, str], folder: Location) -> None:
    for name, file in files.items():
        frame = data.sources()[name].frame
        frame = frame.compute() if hasattr(frame, "compute") else frame
        columns = [arrow_column(frame.iloc[:, place]) for place in range(frame.shape[1])]
        with (folder / file).writing() as stream:
            pq.write_table(pa.table(columns, list(map(str, frame.columns))), stream)


def without_scratch_files(config: Config, replaced: Collection[str]) -> Config:
    """With the tables about the metro that lie in a temporary run's folder read into DataFrames,
    so that they are kept too."""
    files = {
        name: Location.at(source.path[0])
        for name, source in config.data.sources().items()
        if name not in (*_ABOUT_RIDERS, *replaced)
        and len(source.path) == 1
        and is_in_scratch_folder(source.path[0])
    }
    return with_frames(config, files)


def with_frames(config: Config, files: Mapping[str, Location]) -> Config:
    """With some tables, which distpc wrote, held as DataFrames in place of their paths."""
    sources = config.data.sources()
    frames = {
        name: sources[name].model_copy(update={"path": [], "frame": read_frame(place)})
        for name, place in files.items()
    }
    return config.model_copy(update={"data": config.data.model_copy(update=frames)})


def read_frame(place: Location) -> pd.DataFrame:
    """A table that distpc wrote: CSV or Parquet, in one file or a folder of parts."""
    parts = [
        read_csv(file) if file.name.endswith(".csv") else read_parts(file)
        for file in place.children() or [place]
    ]
    return pd.concat(parts, ignore_index=True)
