"""The journey model, and its distributions as tables over whole seconds."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import special

from distpc import config
from distpc.arrays import Array, compiled
from distpc.journey.crowding import Crowding
from distpc.journey.walks import ACCESS, EGRESS, Walks

_TAIL = 8.5  # standard deviations: a walk is longer once in 10^17
_NOISE_TAIL = 16  # Laplace scales: a train is further off once in 10^7


@dataclass(frozen=True)
class Terms:
    """The terms that real data needs. All zero is the paper's model."""

    entry_offset: float = 0
    exit_offset: float = 0
    tap_in_resolution: int = 0
    tap_out_resolution: int = 0
    train_time_error: float = 0
    stray_share: float = 0
    max_journey: int = 10_800

    @classmethod
    def given(cls, options: config.Journey) -> "Terms":
        return cls(**{entry.name: getattr(options, entry.name) or 0 for entry in fields(cls)})

    @property
    def early_boarding(self) -> int:
        """The seconds before the tap-in at which a train can still be caught."""
        return int(np.ceil(max(-self.entry_offset, 0)))

    @property
    def early_exit(self) -> int:
        """The seconds before its train arrives at which a tap-out can be logged."""
        noise = _NOISE_TAIL * self.train_time_error
        return int(np.ceil(max(noise - self.exit_offset, 0))) + self.tap_out_resolution


@dataclass(frozen=True)
class JourneyModel:
    walks: Walks
    terms: Terms
    crowding: Crowding


class Lookup(NamedTuple):
    """The journey model as the forward pass reads it."""

    # By walk and seconds + lead. For an egress, the density of the tap-out; for the others,
    # the probability of not yet being on the platform.
    table: Array
    lead: int
    early_boarding: int
    early_exit: int
    before_step: Array
    after_path: Array
    eta: Array
    window_of_moment: Array
    depth: Array  # by link: one more than the most times that anyone is left behind
    stray_share: float
    max_journey: int


def tabulate(model: JourneyModel, platforms: Array, horizon: int | None = None) -> Lookup:
    """`horizon` cuts off walks of more seconds; by default, none that matters."""
    walks, terms, eta = model.walks, model.terms, model.crowding.eta
    lead = max(terms.early_boarding, terms.early_exit) + 1
    if horizon is None:
        longest = np.max(walks.median * np.exp(_TAIL * walks.spread), initial=0)
        late = max(terms.entry_offset + terms.tap_in_resolution, terms.exit_offset, 0)
        horizon = int(min(longest + late, terms.max_journey)) + lead
    most = np.max((eta > 0).any(axis=1) * np.arange(eta.shape[2]), axis=1)
    depth = np.ones(platforms[:, 0].max() + 1, np.int64)
    np.maximum.at(depth, platforms[:, 0], most + 1)
    return Lookup(
        walk_tables(walks.kind, walks.median, walks.spread, terms, lead, horizon),
        lead,
        terms.early_boarding,
        terms.early_exit,
        walks.before_step,
        walks.after_path,
        eta,
        model.crowding.windows.of_moment,
        depth,
        float(terms.stray_share),
        terms.max_journey,
    )


def walk_tables(
    kind: Array, median: Array, spread: Array, terms: Terms, lead: int, horizon: int
) -> Array:
    """Tables from -lead to horizon seconds. The end columns stand for all that lies beyond."""
    seconds = np.arange(-lead, horizon + 1.0)
    table = np.empty((len(kind), len(seconds)))
    for value in np.unique(kind):
        walks = np.flatnonzero(kind == value)
        # Walks that are alike share the work: often a whole network has one.
        (middle, width), same = np.unique(
            [median[walks], spread[walks]], axis=1, return_inverse=True
        )
        if value == EGRESS:
            rows = _exit_density(seconds - terms.exit_offset, middle, width, terms)
        elif value == ACCESS:
            rows = _still_walking(
                seconds - terms.entry_offset, middle, width, terms.tap_in_resolution
            )
        else:
            rows = _survival(seconds, middle, width)
        table[walks] = rows[same.ravel()]
    table[:, 0], table[:, -1] = kind != EGRESS, 0
    return table


def _standardised(seconds: Array, median: Array, spread: Array) -> Array:
    logs = np.log(np.maximum(seconds, 1e-30))
    return np.asarray((logs - np.log(median)[:, None]) / spread[:, None])


def _survival(seconds: Array, median: Array, spread: Array) -> Array:
    return np.asarray(special.ndtr(-_standardised(seconds, median, spread)))


def _still_walking(seconds: Array, median: Array, spread: Array, resolution: int) -> Array:
    """The survival function, averaged over a true tap-in up to `resolution` seconds later."""
    if not resolution:
        return _survival(seconds, median, spread)
    midpoints = np.arange(len(seconds) + resolution - 1) + seconds[0] - resolution + 0.5
    # Summed from the small end, so that the tail keeps its digits.
    beyond = np.cumsum(_survival(midpoints, median, spread)[:, ::-1], axis=1)[:, ::-1]
    beyond = np.pad(beyond, ((0, 0), (0, 1)))
    return np.asarray((beyond[:, :-resolution] - beyond[:, resolution:]) / resolution)


def _exit_density(seconds: Array, median: Array, spread: Array, terms: Terms) -> Array:
    if resolution := terms.tap_out_resolution:
        survival = _survival(np.arange(len(seconds) + resolution) + seconds[0], median, spread)
        density = (survival[:, :-resolution] - survival[:, resolution:]) / resolution
    else:
        density = np.exp(-(_standardised(seconds, median, spread) ** 2) / 2)
        density /= np.sqrt(2 * np.pi) * spread[:, None] * np.maximum(seconds, 1e-30)
    if terms.train_time_error:
        return _with_laplace_noise(density, float(terms.train_time_error))
    return np.asarray(density)


@compiled
def _with_laplace_noise(density: Array, scale: float) -> Array:
    """Convolve with the Laplace mass of each second. Its tails are geometric: two passes do it."""
    half = np.exp(-0.5 / scale)
    beside = (half - half**3) / 2  # the mass of the second next to the centre
    noisy: Array = density * (1 - half)
    for row in range(len(density)):
        before = after = 0.0
        for early in range(density.shape[1]):
            late = density.shape[1] - 1 - early
            noisy[row, early] += before
            noisy[row, late] += after
            before = before * half**2 + beside * density[row, early]
            after = after * half**2 + beside * density[row, late]
    return noisy
