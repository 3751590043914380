"""config.fitted.yaml, which reproduces a run from its own tables."""

from typing import Any

from distpc.choice.intervals import Errors
from distpc.config import Config
from distpc.core.urls import without_credentials
from distpc.job.kept_frames import frame_files
from distpc.model import summary
from distpc.model.choice_fit import Estimates
from distpc.model.supply import Metro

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
        tree["journey"] = tree.get("journey", {}) | {"calibrate": False} | learnt
        if len(metro.journey.crowding.by_departure.days):
            data[BY_DEPARTURE] = f"{BY_DEPARTURE}.parquet"
        if metro.journey.delays.seconds.any():
            data["delays"] = "delays.parquet"
        data |= {name: f"{name}.csv" for name in fed_back(config)}
    return tree
