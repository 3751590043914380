"""The config: one frozen, self-checking model for each section, with each key described."""

from distpc.config.choice_model import DEFAULT_MODEL, Estimation, Model, Panel, factors_of
from distpc.config.data import Data, Feed, Period, Select, Source
from distpc.config.journeys import (
    CalibrationOptions,
    Journey,
    LeftBehind,
    Paths,
    Peaks,
    Walk,
    WalkSpeed,
)
from distpc.config.running import Cluster, Outputs, Quality, Tls
from distpc.config.simulation import Simulation
from distpc.config.whole import Config

__all__ = [
    "DEFAULT_MODEL",
    "CalibrationOptions",
    "Cluster",
    "Config",
    "Data",
    "Estimation",
    "Feed",
    "Journey",
    "LeftBehind",
    "Model",
    "Outputs",
    "Panel",
    "Paths",
    "Peaks",
    "Period",
    "Quality",
    "Select",
    "Simulation",
    "Source",
    "Tls",
    "Walk",
    "WalkSpeed",
    "factors_of",
]
