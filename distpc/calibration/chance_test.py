"""Whether the tap-outs follow these trains at all (docs/method.md, Calibration)."""

from dataclasses import replace

import numpy as np

from distpc.calibration.thresholds import TELLING
from distpc.core.arrays import FloatArray, group_sums, hashed
from distpc.core.draws import Salt, uniform_draws
from distpc.core.errors import Notice
from distpc.journey.densities import covered, posterior_paths
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.network.paths import Network

_SHIFT, _SHIFTS = 450, 3  # seconds either way, which is beyond most headways; and how many tries
# The mean gain in log density below which the trains do not fit, and below which their times
# hardly say when they came.
_LEAST_GAIN, _IN_STEP = 0.03, 0.1
_LEAST_STRAY = 0.01  # so that a few wild trips do not decide it
_ENOUGH_TRIPS = 200


def gains_over_chance(
    parts: list[TripsWithPriors], network: Network, model: JourneyModel
) -> list[FloatArray]:
    """By how much each trip's log density falls when both its taps are moved by a random time.

    That keeps how long it took, and breaks only its tie to single trains.
    """
    terms = replace(model.terms, stray_share=max(model.terms.stray_share, _LEAST_STRAY))
    lookup, gains = tabulate(replace(model, terms=terms), network.platforms, HORIZON), []
    for journeys, share in parts:
        keys = hashed(journeys.tap_in, journeys.tap_out)
        gain = posterior_paths(network, lookup, TripsWithPriors(journeys, share))[0]
        comparable = np.ones(len(keys), bool)
        for number in range(_SHIFTS):
            shift = (_SHIFT * (2 * uniform_draws(keys + number, Salt.CHANCE_TEST) - 1)).astype(int)
            moved = journeys._replace(
                tap_in=journeys.tap_in + shift, tap_out=journeys.tap_out + shift
            )
            gain -= posterior_paths(network, lookup, TripsWithPriors(moved, share))[0] / _SHIFTS
            closed = share * ~covered(network, moved, terms.max_journey)
            comparable &= group_sums(closed, moved.starts) < TELLING
        gains.append(gain[comparable])
    return gains


def is_out_of_step(gains: FloatArray) -> bool:
    return bool(len(gains) and gains.mean() < _IN_STEP)


def misfit_notices(gains: FloatArray, *, has_delays: bool) -> list[Notice]:
    notices = []
    if len(gains) >= _ENOUGH_TRIPS and gains.mean() < _LEAST_GAIN:
        message = (
            "The tap-outs follow these trains hardly better than trains at random times (by "
            f"{gains.mean():.3f} in log density a trip), so paths rest on journey times alone, and "
            "may be wrong. Check that taps and trains are of the same network, days and time zone. "
            "A feed with only frequencies, or gates that log coarse times, also does this."
        )
        notices.append(Notice("trains_do_not_fit", message))
    if has_delays and is_out_of_step(gains):
        message = (
            "The times given hardly say when trains came, so those were found from the tap-outs. "
            "The taps cannot tell which run each was, and miss some. Take transfer walks, loads by "
            "departure and riders left behind as rough; the last come out too many. Give AVL "
            "if you can."
        )
        notices.append(Notice("trains_out_of_step", message))
    return notices
