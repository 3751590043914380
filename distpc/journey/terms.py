"""The terms of the journey model that hold for the whole network."""

from dataclasses import dataclass, fields

import numpy as np

from distpc import config

_NOISE_TAIL = 16  # Laplace scales: a train is further off once in 10^7


@dataclass(frozen=True)
class MeasurementErrors:
    """The terms that real data needs. All zero is the paper's model."""

    entry_offset: float = 0
    exit_offset: float = 0
    tap_in_resolution: int = 0
    tap_out_resolution: int = 0
    train_time_error: float = 0
    stray_share: float = 0
    max_journey: int = 10_800
    pace_spread: float = 0  # the sd of a card's own log pace, which is part of each walk's spread
    linger_share: float = 0
    linger_time: float = 600  # the mean, in seconds
    # With 2 or more, a train stands for as many, evenly spread up to the next, of which one came.
    phases: int = 0

    @classmethod
    def given(cls, options: config.Journey) -> "MeasurementErrors":
        values = {entry.name: getattr(options, entry.name) for entry in fields(cls)}
        return cls(**{name: value for name, value in values.items() if value is not None})

    @property
    def early_boarding(self) -> int:
        """The seconds before the tap-in at which a train can still be caught."""
        return int(np.ceil(max(-self.entry_offset, 0)))

    @property
    def early_exit(self) -> int:
        """The seconds before its train arrives at which a tap-out can be logged."""
        noise = _NOISE_TAIL * self.train_time_error
        return int(np.ceil(max(noise - self.exit_offset, 0))) + self.tap_out_resolution
