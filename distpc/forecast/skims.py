"""Skims: what riders can expect between every two stations (docs/service.md, Export)."""

from typing import NamedTuple

import numpy as np

from distpc.choice.parameters import Specification
from distpc.choice.shares import prior_choices
from distpc.core.arrays import FloatArray, IntArray, group_sums
from distpc.core.clock import DAY, DAY_STARTS
from distpc.forecast.carried import computed_attributes
from distpc.forecast.options import TapIns, options_of
from distpc.forecast.services import Service
from distpc.forecast.travellers import under_usual_service
from distpc.journey.rides import PARTS
from distpc.network.attributes import ATTRIBUTES

SKIMS = (*PARTS, "transfers", "logsum")
_TIMED = ["wait", "denied_wait", "in_vehicle", "transfers"]


class Riders(NamedTuple):
    """By class."""

    shares: FloatArray  # of the trips
    features: FloatArray  # the means of those in the model's products


def skims(
    service: Service,
    model: Specification,
    values: FloatArray,
    riders: Riders,
    days: IntArray,
    trips: FloatArray,
) -> FloatArray:
    """By SKIMS, origin and destination; NaN where no path runs. They are means over the hours of
    the day, on one of some like `days`. `trips` has the weight of each minute."""
    network, size = service.network, len(service.network.stations)
    origin, destination = np.divmod(network.pairs, size)
    sums, weights = np.zeros((len(SKIMS), len(origin))), np.zeros(len(origin))
    for hour, own in enumerate(trips.reshape(24, 60)):
        if own.any():
            second = 3600 * hour + int(60 * np.average(np.arange(60) + 0.5, weights=own))
            time = days[len(days) // 2] * DAY + DAY_STARTS + (second - DAY_STARTS) % DAY
            tap_ins = TapIns(origin, destination, np.full(len(origin), time))
            served, found = _at_one_time(service, model, values, riders, tap_ins, days)
            sums[:, served] += own.sum() * found
            weights[served] += own.sum()
    matrices = np.full((len(SKIMS), size, size), np.nan)
    matrices[:, origin, destination] = sums / np.where(weights > 0, weights, np.nan)
    matrices[:, np.arange(size), np.arange(size)] = 0
    return matrices


def _at_one_time(
    service: Service,
    model: Specification,
    values: FloatArray,
    riders: Riders,
    tap_ins: TapIns,
    days: IntArray,
) -> tuple[IntArray, FloatArray]:
    """The trips that have a path, and their SKIMS."""
    tap_ins, met = under_usual_service(tap_ins, service, days)
    served = np.flatnonzero(met.running)
    if not len(served):
        return served, np.zeros((len(SKIMS), 0))
    options = options_of(service, tap_ins, met, np.zeros((len(met.pair), 0)), model)
    probability, logsum = np.zeros(len(options.path)), np.zeros(len(served))
    for k, (share, features) in enumerate(zip(*riders, strict=True)):
        own = options._replace(x=np.tile(features, (len(options.path), 1)))
        chosen, logsums = prior_choices(
            model, values, sets := own.sets(model, service.offsets[:, 0])
        )
        probability, logsum = probability + share * chosen[k], logsum + share * logsums[k]

    if service.own_values and not set(model.path_attributes) <= ATTRIBUTES.keys():
        # Only the run's own pairs have the user's attributes, such as a fare.
        logsum[service.own_values.network.pair_of(*tap_ins.take(served)[:2]) < 0] = np.nan
    network, attributes, path = service.network, service.attributes, options.path
    window = attributes.windows.of_day_minute[met.day_minute[options.trip]]
    parts = dict(
        zip(_TIMED, computed_attributes(network, attributes, _TIMED, path, window).T, strict=True)
    )
    parts["wait"] = parts["wait"] + met.early[options.trip]
    before_legs = group_sums(attributes.step_walk, network.step_starts)[path]
    parts["access"] = attributes.step_walk[network.step_starts[path]]
    parts |= {
        "transfer": before_legs - parts["access"],
        "egress": attributes.walk[path] - before_legs,
    }
    means = [group_sums(probability * parts[name], sets.starts) for name in SKIMS[:-1]]
    return served, np.array([*means, logsum])
