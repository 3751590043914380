"""How each class would choose among one pair's paths, by time of day (docs/method.md, Advice)."""

from typing import NamedTuple

import numpy as np

from distpc.choice.parameters import Specification
from distpc.choice.shares import ChoiceSets, prior_choices
from distpc.core.arrays import BoolArray, FloatArray, IntArray, starts_of
from distpc.core.clock import DAY, DAY_STARTS
from distpc.forecast.carried import computed_attributes
from distpc.forecast.demand import typical_cells
from distpc.forecast.options import TapIns, meet
from distpc.forecast.services import Service
from distpc.network.attributes import is_cost

_RIDERS = 200  # who stand for a class, where card features are in products


class RunAttributes(NamedTuple):
    """What the run's own model saw of the pair: a row for each path and window with trips."""

    path: IntArray
    start: IntArray  # the day minutes that the row covers
    end: IntArray
    values: FloatArray  # row, attribute


class Choices(NamedTuple):
    """At some times of day."""

    attributes: FloatArray  # time, path, attribute
    runs: BoolArray  # time, path
    probability: FloatArray  # class, time, path; 0 where the path does not run


def choices_at(
    day_minutes: IntArray,
    days: IntArray,
    service: Service,
    names: list[str],
    seen: RunAttributes,
    model: Specification,
    values: FloatArray,
    riders: FloatArray,
) -> Choices:
    """The `service` has one pair, and `days` are the run's of one type. `riders` holds card
    features, by class and rider."""
    time, path = np.indices((len(day_minutes), service.network.paths)).reshape(2, -1)
    runs, probability = _usually_run(day_minutes, days, service), np.zeros((len(riders), len(path)))
    z = _attributes(service, names, seen, path, day_minutes[time])
    sizes, own = np.bincount(time[runs]), z[runs][:, [*map(names.index, model.path_attributes)]]
    for k, x in enumerate(riders if runs.any() else ()):
        terms = model.products.values(
            model.terms, np.tile(own, (len(x), 1)), np.repeat(x, len(own), axis=0)
        )
        offset = np.tile(service.offsets[path[runs], 0], len(x))
        sets = ChoiceSets(starts_of(np.tile(sizes[sizes > 0], len(x))), terms, offset)
        probability[k, runs] = prior_choices(model, values, sets)[0][k].reshape(len(x), -1).mean(0)
    shape = len(day_minutes), service.network.paths
    return Choices(z.reshape(*shape, -1), runs.reshape(shape), probability.reshape(-1, *shape))


def _usually_run(day_minutes: IntArray, days: IntArray, service: Service) -> BoolArray:
    """By time and then by path: whether trains complete it on at least half of the days."""
    time = np.add.outer((60 * day_minutes - DAY_STARTS) % DAY, days * DAY + DAY_STARTS).ravel()
    origin, destination = (np.full(len(time), end[0]) for end in service.network.path_ends())
    trip, path = meet(service, TapIns(origin, destination, time)).rows(service)
    counts = np.zeros((len(day_minutes), service.network.paths))
    np.add.at(counts, (trip // max(len(days), 1), path), 1)
    return np.asarray(counts.ravel() >= max(len(days) / 2, 1))


def _computed(service: Service, names: list[str], path: IntArray, minute: IntArray) -> FloatArray:
    window = service.attributes.windows.of_day_minute[minute]
    return computed_attributes(service.network, service.attributes, names, path, window)


def _attributes(
    service: Service, names: list[str], seen: RunAttributes, path: IntArray, day_minute: IntArray
) -> FloatArray:
    """The run's own values where it has them. Elsewhere the timetable's, moved by the path's mean
    difference from those, which carries learnt delays and the user's own values along."""
    z = _computed(service, names, path, day_minute)
    if not len(seen.path):
        return z
    gap = seen.values - _computed(service, names, seen.path, seen.start)
    is_own = path[:, None] == seen.path
    z += is_own @ gap / np.maximum(is_own.sum(axis=1, keepdims=True), 1)
    costs = [is_cost(name) for name in names]
    z[:, costs] = np.maximum(z[:, costs], 0)
    covers = is_own & (seen.start <= day_minute[:, None]) & (day_minute[:, None] < seen.end)
    return np.where(covers.any(axis=1, keepdims=True), seen.values[covers.argmax(axis=1)], z)


def typical_riders(features: FloatArray, trips: FloatArray) -> FloatArray:
    """For each class, features that are spread as its trips' are. Both have a row for each cell."""
    if not features.shape[1]:
        return np.zeros((trips.shape[1], 1, 0))
    return np.array([features[typical_cells(features, own, _RIDERS)] for own in trips.T])
