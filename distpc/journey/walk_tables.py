"""Walk times as tables over whole seconds, with the real-data terms folded in (docs/method.md, The
density of a tap-out)."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from distpc.core.arrays import Array, FloatArray, IntArray
from distpc.core.compiler import compiled, inlined
from distpc.core.elementary import exp, polynomial
from distpc.journey.terms import MeasurementErrors
from distpc.journey.walks import ACCESS, EGRESS

_REACH = 12.0  # standard deviations, beyond which the normal has no mass
_AT_THE_MEAN = 1 / math.sqrt(2 * math.pi)
_BEND = 0.25  # of `_mills_ratio`'s argument
USUAL_EXIT = 90.0  # seconds; beside lingering, one station's way out is much like another's
_ROWS_AT_ONCE = 32  # that stay in the cache from one step to the next


def _mills_coefficients() -> list[float]:
    """The normal's tail over its density, to ten digits, as a polynomial in 1 / (1 + _BEND z)."""
    fitted = np.polynomial.Chebyshev.interpolate(
        lambda t: np.sqrt(np.pi / 2) * special.erfcx((1 / t - 1) / _BEND / np.sqrt(2)),
        deg=12,
        domain=(1 / (1 + _BEND * _REACH), 1),
    )
    return [*map(float, fitted.convert(kind=np.polynomial.Polynomial).coef.real)]


_mills_ratio = polynomial(_mills_coefficients())


def lingering_table(terms: MeasurementErrors, lead: int) -> FloatArray:
    """The share of riders who linger, times the density of their tap-out after the train."""
    if not terms.linger_share:
        return np.zeros(0)
    seconds = np.maximum(np.arange(-lead, terms.max_journey + 1.0), 0)
    density = np.exp(-seconds / terms.linger_time) - np.exp(-seconds / USUAL_EXIT)
    return np.asarray(terms.linger_share * density / (terms.linger_time - USUAL_EXIT))


def walk_tables(
    kind: IntArray,
    median: FloatArray,
    spread: FloatArray,
    terms: MeasurementErrors,
    lead: int,
    horizon: int,
) -> FloatArray:
    """Tables from -lead to horizon seconds. The end columns stand for all that lies beyond."""
    seconds = np.arange(-lead, horizon + 1.0)
    table = np.empty((len(kind), len(seconds)))
    for value, walks in _blocks(kind):
        middle, width = median[walks], spread[walks]
        if value == EGRESS:
            rows = _exit_density(seconds - terms.exit_offset, middle, width, terms)
            rows *= 1 - terms.linger_share
        elif value == ACCESS:
            rows = _still_walking(
                seconds - terms.entry_offset, middle, width, terms.tap_in_resolution
            )
        else:
            rows = _survival(seconds, middle, width)
        table[walks] = rows
    table[:, 0], table[:, -1] = kind != EGRESS, 0
    return table


def _blocks(kind: IntArray) -> Iterator[tuple[int, IntArray]]:
    """The rows, a few of one kind at a time."""
    for value in np.unique(kind).tolist():
        rows = np.flatnonzero(kind == value)
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            yield value, rows[start : start + _ROWS_AT_ONCE]


def _after_zero(seconds: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The logs and the inverses of the positive ones among some rising times."""
    positive = seconds[np.searchsorted(seconds, 0, side="right") :]
    return np.log(positive), 1 / positive


@inlined
def _bell(z: float) -> float:
    """The density of the standard normal."""
    return exp(-0.5 * min(z * z, _REACH * _REACH)) * (abs(z) < _REACH) * _AT_THE_MEAN


def _lognormal(
    seconds: FloatArray, median: FloatArray, spread: FloatArray, *, as_density: bool
) -> FloatArray:
    """The survival function or the density, by walk and time."""
    table, (logs, rates) = np.empty((len(median), len(seconds))), _after_zero(seconds)
    table[:, : len(seconds) - len(logs)] = not as_density
    _fill_lognormal(logs, rates, median, spread, as_density, table)
    return table


@compiled
def _fill_lognormal(
    logs: FloatArray,
    rates: FloatArray,
    median: FloatArray,
    spread: FloatArray,
    as_density: bool,
    table: FloatArray,
) -> None:
    """Fill the columns of `table` that are for positive times. It uses a polynomial, because
    calibration needs millions of values at every step, and erfc is slow."""
    for walk in range(len(median)):
        centre, precision = np.log(median[walk]), 1 / spread[walk]
        row = table[walk, table.shape[1] - len(logs) :]
        if as_density:
            for column in range(len(logs)):
                row[column] = _bell((logs[column] - centre) * precision) * precision * rates[column]
        else:
            for column in range(len(logs)):
                z = (logs[column] - centre) * precision
                tail = _bell(z) * _mills_ratio(1 / (1 + _BEND * abs(z)))
                row[column] = tail if z > 0 else 1 - tail


def _survival(seconds: FloatArray, median: FloatArray, spread: FloatArray) -> FloatArray:
    return _lognormal(seconds, median, spread, as_density=False)


def _still_walking(
    seconds: FloatArray, median: FloatArray, spread: FloatArray, resolution: int
) -> FloatArray:
    """The survival function, averaged over a true tap-in up to `resolution` seconds later."""
    if not resolution:
        return _survival(seconds, median, spread)
    midpoints = np.arange(len(seconds) + resolution - 1) + seconds[0] - resolution + 0.5
    return _moving_mean(_survival(midpoints, median, spread), resolution)


def _moving_mean(values: FloatArray, width: int) -> FloatArray:
    means = np.empty((len(values), values.shape[1] - width + 1))
    _fill_means(values, width, means)
    return means


@compiled
def _fill_means(values: FloatArray, width: int, means: FloatArray) -> None:
    for row in range(len(values)):
        total = 0.0
        for column in range(values.shape[1] - 1, -1, -1):  # from the small end, to keep its digits
            total += values[row, column]
            if column < means.shape[1]:
                means[row, column] = total / width
                total -= values[row, column + width - 1]


def _exit_density(
    seconds: FloatArray, median: FloatArray, spread: FloatArray, terms: MeasurementErrors
) -> FloatArray:
    density: FloatArray
    if resolution := terms.tap_out_resolution:
        survival = _survival(np.arange(len(seconds) + resolution) + seconds[0], median, spread)
        density = (survival[:, :-resolution] - survival[:, resolution:]) / resolution
    else:
        density = _lognormal(seconds, median, spread, as_density=True)
    if terms.train_time_error:
        return _with_laplace_noise(density, terms.train_time_error)
    return np.asarray(density)


def _with_laplace_noise(density: FloatArray, scale: float) -> FloatArray:
    """Convolve with the Laplace mass of each second. Its tails are geometric: two passes do it."""
    half = np.exp(-0.5 / scale)
    noisy: Array = density * (1 - half)
    _add_tails(density, (half - half**3) / 2, half**2, noisy)
    return noisy


@compiled
def _add_tails(density: FloatArray, beside: float, decay: float, noisy: FloatArray) -> None:
    """`beside` is the mass of the second next to the centre."""
    for row in range(len(density)):
        before = after = 0.0
        for early in range(density.shape[1]):
            late = density.shape[1] - 1 - early
            noisy[row, early] += before
            noisy[row, late] += after
            before = before * decay + beside * density[row, early]
            after = after * decay + beside * density[row, late]
