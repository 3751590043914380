"""Each line's headway by type of day and hour, where no single trains are found."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from distpc.calibration.line_map.plain_trips import indicators
from distpc.calibration.line_map.pulses import Pulses
from distpc.calibration.line_map.regression import Terms, mean_regression
from distpc.core.arrays import FloatArray
from distpc.core.clock import HOUR
from distpc.data.ways import HEADWAYS, USUAL_HEADWAY, Way

HOURS = 48  # of weekdays, and then of weekends
# The sd of a walk's quicker half, in seconds: a lognormal's is about 0.7 of its whole sd.
_WAY_IN_OR_OUT, _TRANSFER = 28, 42


def from_scatter(
    residuals: FloatArray, hourly: sparse.csr_array, transfers: sparse.csr_array, resolution: float
) -> FloatArray:
    """A wait that is spread over a headway h has a variance of h^2 / 12. Only the trips that were
    quicker than the median show it, as the slower ones also have riders who lingered."""
    lines, usual = hourly.shape[1] // HOURS, USUAL_HEADWAY**2 / 12
    boarded = hourly @ indicators(np.arange(hourly.shape[1]) // HOURS, lines)
    terms = {
        "all": Terms(sparse.csr_array(boarded.sum(axis=1)[:, None]), usual, usual),
        "line": Terms(boarded, usual / 2),
        "hour": Terms(hourly, usual / 5, chain=HOURS),
        "transfer": Terms(transfers, _TRANSFER**2, _TRANSFER**2),
    }
    legs = 1 + transfers.toarray()[:, 0]
    # A tap-out far too early is a fault of the record.
    variance = (
        2 * residuals.clip(-legs * HEADWAYS[1] / 2, 0) ** 2 - 2 * _WAY_IN_OR_OUT**2 - resolution
    )
    found = mean_regression(terms, variance, (3 * usual * legs) ** -2.0).values
    by_hour = found["all"] + found["line"][:, None, None] + found["hour"].reshape(lines, 2, 24)
    return np.asarray(np.sqrt(12 * by_hour.clip(0)).clip(*HEADWAYS))


def with_pulses(
    scattered: FloatArray, ways: Sequence[Way], found: Mapping[tuple[int, int], Pulses]
) -> FloatArray:
    """The headways that the map gives, or else that clear pulses show. The scatter of journey
    times has other causes than the wait, so it is scaled down by how far it overstates those."""
    known = np.full(scattered.shape, np.nan)
    for (number, kind), pulses in found.items():
        if pulses.are_clear:
            way, days = ways[number], list(pulses.by_day.values()) or [pulses.usual]
            hour = (np.concatenate([own[1:] for own in days]) + way.offsets[-1] // 2) // HOUR % 24
            by_hour = (
                pd.Series(np.concatenate([np.diff(own) for own in days])).groupby(hour).median()
            )
            known[way.line, kind, by_hour.index] = by_hour
    for way in ways:
        if np.isfinite(way.headway):
            known[way.line] = way.headway
    is_known = np.isfinite(known)
    scale = np.median((known / scattered)[is_known]) if is_known.any() else 1
    return np.where(is_known, known, (scale * scattered).clip(*HEADWAYS))
