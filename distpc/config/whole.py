"""The whole config."""

from typing import TYPE_CHECKING

from pydantic import (
    ValidationError,
)

from distpc.config.choice_model import DEFAULT_MODEL, Estimation, Model
from distpc.config.data import Data
from distpc.config.journeys import CalibrationOptions, Journey, LeftBehind, Paths
from distpc.config.messages import InvalidConfigError
from distpc.config.running import Cluster, Outputs, Quality
from distpc.config.section import Section
from distpc.config.simulation import Simulation


class Config(Section):
    """Everything that a run depends on, with a section for each keyword.

    Each key is described where it is declared, and in docs/config.md. A wrong one raises
    `ConfigError`.

    Examples
    --------
    >>> Config(data={"trips": "trips.csv", "trains": "trains.csv"}, paths={"most": 3})
    """

    data: Data = Data()
    """Where the tables are, and which of their rows count."""
    journey: Journey = Journey()
    """Walks, and the clocks of gates and trains."""
    left_behind: LeftBehind = LeftBehind()
    """How being left behind by full trains is estimated."""
    calibration: CalibrationOptions = CalibrationOptions()
    """How much of the data calibration learns from, what it keeps, and when it stops."""
    paths: Paths = Paths()
    """Which paths riders choose among, and how their attributes are worked out."""
    model: Model | None = None
    """The choice model."""
    estimation: Estimation = Estimation()
    """How the model is fitted."""
    quality: Quality = Quality()
    """Gates that fail a run before it publishes."""
    outputs: Outputs = Outputs()
    """Optional output files."""
    cluster: Cluster = Cluster()
    """Where the workers run."""
    simulation: Simulation = Simulation()
    """What `distpc simulate` makes."""

    if not TYPE_CHECKING:  # type checkers keep the signature that the fields give

        def __init__(self, /, **sections):
            try:
                super().__init__(**sections)
            except ValidationError as error:
                raise InvalidConfigError.of(Config, error) from None

    @property
    def own_model(self) -> Model | None:
        return self.model if self.model and self.model.names_terms else None

    @property
    def choice_model(self) -> Model:
        return self.own_model or DEFAULT_MODEL

    @property
    def estimates_left_behind(self) -> bool:
        return self.left_behind.estimate and not (
            self.data.left_behind or self.journey.spreads_waits
        )

    @property
    def habit(self) -> bool | None:
        """Whether to allow for habit; None leaves that to the data."""
        return self.model.habit if self.model else None

    @property
    def effects(self) -> bool | None:
        """Whether lines, interchanges and passages have effects; None leaves that to the data."""
        return self.model.effects if self.model else None
