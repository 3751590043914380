"""Whether the trips show passages and peaks at all, and how large they are (docs/method.md, Walks).

Each is first read off the gradient, as a noisy measurement. What the trips do not show is left
out, so that a network without it pays nothing in noise.
"""

from dataclasses import replace

import numpy as np

from distpc import config
from distpc.calibration.walks.free_parameters import Detail
from distpc.calibration.walks.gradient import Gradient
from distpc.calibration.walks.passages import Passages, without_passages
from distpc.core.arrays import FloatArray
from distpc.core.clock import MINUTES
from distpc.journey.model import JourneyModel
from distpc.journey.walks import NO_PEAKS, Peaks
from distpc.network.paths import Network

_KNOT_MINUTES, _KNOT_TAPS = 30, 30
_SIZES = np.geomspace(0.01, 0.6, 60)
_SIGNIFICANT = 15.0  # a likelihood ratio
_LEAST_PASSAGE_SD, _LEAST_PEAK_SD = 0.08, 0.025


def with_knots(peaks: Peaks, taps: FloatArray) -> Peaks:
    """The same peaks, with a knot at each half hour that has enough of the `taps` by day minute."""
    near = np.roll(taps, _KNOT_MINUTES // 2).reshape(-1, _KNOT_MINUTES).sum(axis=1)
    day_minute = np.arange(0, 2 * MINUTES, _KNOT_MINUTES)[near >= _KNOT_TAPS]
    return Peaks(day_minute, peaks.by_day_minute()[day_minute])


def select(
    network: Network,
    model: JourneyModel,
    options: config.Journey,
    found: Gradient,
    taps: FloatArray,
) -> tuple[JourneyModel, Detail]:
    """Select the detail to fit: the model less the passages or peaks for which the gradient gives
    no ground."""
    passages = Passages.of(network, model.walks)
    passage_sd = true_spread(
        passages.deviations(np.log(model.walks.median)),
        found.d_median[passages.walk],
        found.median_information[passages.walk],
    )
    if passage_sd < _LEAST_PASSAGE_SD:
        model = replace(model, walks=without_passages(network, model.walks))
        passages, passage_sd = Passages.of(network, model.walks), _LEAST_PASSAGE_SD
    knot_taps = np.zeros(0)
    if options.peaks is None:
        basis = model.peaks.basis()
        measured = model.peaks.log_factor, basis @ found.d_peak, basis @ found.peak_information
        if true_spread(*measured) < _LEAST_PEAK_SD:
            model = replace(model, peaks=NO_PEAKS)
        else:
            knot_taps = basis @ taps
    return model, Detail(passages, passage_sd, knot_taps)


def true_spread(values: FloatArray, score: FloatArray, information: FloatArray) -> float:
    """The likeliest sd of some effects, each measured by one Newton step from its present value.
    It is 0 unless it is significant."""
    known = information > 1
    if known.sum() < 2:
        return 0.0
    noise = 1 / information[known]
    measured = values[known] + score[known] * noise
    variance = noise + np.append(0, _SIZES)[:, None] ** 2
    mean = (measured / variance).sum(axis=1) / (1 / variance).sum(axis=1)
    deviance = (np.log(variance) + (measured - mean[:, None]) ** 2 / variance).sum(axis=1)
    return (
        float(_SIZES[deviance[1:].argmin()]) if deviance[0] - deviance.min() > _SIGNIFICANT else 0.0
    )
