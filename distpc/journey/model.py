"""The journey model, and its distributions as tables over whole seconds."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import special

from distpc import config
from distpc.arrays import Array, compiled, unsigned
from distpc.journey.crowding import Crowding
from distpc.journey.walks import ACCESS, EGRESS, Walks

_TAIL = 8.5  # standard deviations: a walk is longer once in 10^17
_NOISE_TAIL = 16  # Laplace scales: a train is further off once in 10^7
_REACH, _POINTS = 12, 512  # of the table of the standard normal, and its points to a unit
_Z = np.linspace(-_REACH, _REACH, 2 * _REACH * _POINTS + 1)
_NORMAL = np.column_stack([special.ndtr(-_Z), np.exp(-(_Z**2) / 2) / np.sqrt(2 * np.pi)])
_NORMAL[[0, -1]] = (1, 0), (0, 0)  # the ends stand for all that lies beyond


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
        middle, width = median[walks], spread[walks]
        if value == EGRESS:
            rows = _exit_density(seconds - terms.exit_offset, middle, width, terms)
        elif value == ACCESS:
            rows = _still_walking(
                seconds - terms.entry_offset, middle, width, terms.tap_in_resolution
            )
        else:
            rows = _survival(seconds, middle, width)
        table[walks] = rows
    table[:, 0], table[:, -1] = kind != EGRESS, 0
    return table


@compiled
def _lognormal(
    seconds: Array, median: Array, spread: Array, normal: Array, as_density: bool
) -> Array:
    """The survival function or the density, by walk and time, to eight digits.

    A short Taylor series about the nearest point of `normal` is several times as fast as erfc,
    and calibration needs millions of values at every step.
    """
    table: Array = np.zeros((len(median), len(seconds)))
    logs, first = np.log(np.maximum(seconds, 1e-30)), np.count_nonzero(seconds <= 0)
    for walk in range(len(median)):
        centre, precision = np.log(median[walk]), 1 / spread[walk]
        table[walk, :first] = not as_density
        for column in range(first, len(seconds)):
            z = min(max((logs[column] - centre) * precision, -_REACH), _REACH)
            point = unsigned((z + _REACH) * _POINTS + 0.5)
            at = point / _POINTS - _REACH
            off = z - at
            if as_density:
                decay = off * (at + off / 2)
                height = normal[point, 1] * (1 - decay * (1 - decay / 2 * (1 - decay / 3)))
                table[walk, column] = height * precision / seconds[column]
            else:
                slope = 1 - at * off / 2 + (at * at - 1) * off * off / 6
                table[walk, column] = normal[point, 0] - normal[point, 1] * off * slope
    return table


def _survival(seconds: Array, median: Array, spread: Array) -> Array:
    return _lognormal(seconds, median, spread, _NORMAL, False)


def _still_walking(seconds: Array, median: Array, spread: Array, resolution: int) -> Array:
    """The survival function, averaged over a true tap-in up to `resolution` seconds later."""
    if not resolution:
        return _survival(seconds, median, spread)
    midpoints = np.arange(len(seconds) + resolution - 1) + seconds[0] - resolution + 0.5
    return _moving_mean(_survival(midpoints, median, spread), resolution)


@compiled
def _moving_mean(values: Array, width: int) -> Array:
    means: Array = np.empty((len(values), values.shape[1] - width + 1))
    for row in range(len(values)):
        total = 0.0
        for column in range(values.shape[1] - 1, -1, -1):  # from the small end, to keep its digits
            total += values[row, column]
            if column < means.shape[1]:
                means[row, column] = total / width
                total -= values[row, column + width - 1]
    return means


def _exit_density(seconds: Array, median: Array, spread: Array, terms: Terms) -> Array:
    if resolution := terms.tap_out_resolution:
        survival = _survival(np.arange(len(seconds) + resolution) + seconds[0], median, spread)
        density = (survival[:, :-resolution] - survival[:, resolution:]) / resolution
    else:
        density = _lognormal(seconds, median, spread, _NORMAL, True)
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
