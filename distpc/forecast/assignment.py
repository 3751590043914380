"""The run's trips, assigned by the choice model to the service before and after."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distpc.choice.parameters import Specification
from distpc.choice.shares import ChoiceSets, prior_choices
from distpc.core.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    group_sums,
    members,
    owners,
    starts_of,
    take_rows,
)
from distpc.core.workers import Workers
from distpc.forecast.choice_sets import recoding
from distpc.forecast.services import Service, Services
from distpc.loads.links import Loads
from distpc.network.attributes import ATTRIBUTES

_CELLS_AT_ONCE = 100_000


class Demand(NamedTuple):
    """Trips by cell: a pair, in the stations before, and the first day minute of a window."""

    origin: IntArray
    destination: IntArray
    day_minute: IntArray
    trips: FloatArray  # cell, class
    features: FloatArray  # cell, card feature of the model's products

    def take(self, cells: IntArray) -> "Demand":
        return take_rows(self, cells)


@dataclass(frozen=True)
class Outcome:
    """The lists and `logsum_gain` have an entry for each point in the parameters."""

    before: Loads  # at the first point
    after: list[Loads]
    logsum_gain: FloatArray  # point, class: summed over the trips that still have a path
    served: BoolArray  # whether each cell still has one
    minute_aboard: FloatArray  # class, term: summed over trips, what one more minute adds to it
    by_class: tuple[FloatArray, FloatArray]  # class, path: the trips with a path, before and after

    def __add__(self, other: "Outcome") -> "Outcome":
        return Outcome(
            self.before + other.before,
            [ours + theirs for ours, theirs in zip(self.after, other.after, strict=True)],
            self.logsum_gain + other.logsum_gain,
            np.append(self.served, other.served),
            self.minute_aboard + other.minute_aboard,
            (self.by_class[0] + other.by_class[0], self.by_class[1] + other.by_class[1]),
        )


class Options(NamedTuple):
    """The paths of some cells."""

    cell: IntArray
    path: IntArray
    z: FloatArray  # row, path attribute
    x: FloatArray  # row, card feature
    offset: FloatArray  # at the estimate

    def where(self, keep: BoolArray) -> "Options":
        return take_rows(self, keep)

    def sets(self, model: Specification) -> ChoiceSets:
        sizes, z = np.bincount(self.cell), model.products.values(model.terms, self.z, self.x)
        return ChoiceSets(starts_of(sizes[sizes > 0]), z, self.offset)


def assign(
    services: Services, demand: Demand, model: Specification, points: FloatArray, workers: Workers
) -> Outcome:
    parts = np.array_split(
        np.arange(len(demand.day_minute)), len(demand.day_minute) // _CELLS_AT_ONCE + 1
    )
    task = partial(_assign, model=model, points=points)
    outcomes = workers.partition(map(demand.take, parts)).map(task, workers.put(services)).compute()
    return sum(outcomes[1:], outcomes[0])


def _assign(
    demand: Demand, services: Services, model: Specification, points: FloatArray
) -> Outcome:
    before, after = options_of(services, demand, model)
    served = np.bincount(after.cell, minlength=len(demand.day_minute)) > 0
    windows = services.before.attributes.windows
    window = windows.of_day_minute[demand.day_minute]

    def loads(service: Service, options: Options, probability: FloatArray) -> Loads:
        trips = np.einsum("kr,rk->r", probability, demand.trips[options.cell])
        return Loads.of(service.network, len(windows), options.path, window[options.cell], trips)

    def by_class(service: Service, options: Options, probability: FloatArray) -> FloatArray:
        trips = probability * (demand.trips * served[:, None])[options.cell].T
        return np.array([np.bincount(options.path, own, service.network.paths) for own in trips])

    sides, gains, moved = [(services.before, before), (services.after, after)], [], []
    sets = [options.sets(model) for _, options in sides]
    for number, values in enumerate(points):
        (was, old_logsum), (probability, logsum) = (
            prior_choices(model, values, own._replace(offset=service.offsets[options.path, number]))
            for own, (service, options) in zip(sets, sides, strict=True)
        )
        if not number:
            at_first, trips = was, (by_class(*sides[0], was), by_class(*sides[1], probability))
        gains.append(np.einsum("kc,ck->k", logsum - old_logsum[:, served], demand.trips[served]))
        moved.append(loads(services.after, after, probability))
    half = 0.5 * (np.array(model.path_attributes) == "in_vehicle")
    longer, shorter = (before._replace(z=before.z + step).sets(model).z for step in (half, -half))
    minute = (at_first * demand.trips[before.cell].T) @ (longer - shorter)
    unmoved, minute = loads(services.before, before, at_first), minute[:, : len(model.attributes)]
    return Outcome(unmoved, moved, np.array(gains), served, minute, trips)


def options_of(services: Services, demand: Demand, model: Specification) -> tuple[Options, Options]:
    """The paths that run for each cell, before and after."""
    names, old, new = model.path_attributes, services.before, services.after
    old_pair = old.network.pair_of(demand.origin, demand.destination)
    old_path, old_starts = members(old.network.pair_starts, old_pair)
    old_cell = owners(old_starts)
    z = _values(old, names, old_path, demand.day_minute[old_cell])
    before = Options(old_cell, old_path, z, demand.features[old_cell], old.offsets[old_path, 0])

    code = recoding(old.network.stations, new.network.stations)
    ends = code[demand.origin], code[demand.destination]
    pair = np.where(np.minimum(*ends) >= 0, new.network.pair_of(*np.maximum(ends, 0)), -1)
    path, starts = members(new.network.pair_starts, pair[pair >= 0])
    cell = np.flatnonzero(pair >= 0)[owners(starts)]
    if old.attributes.given and not new.attributes.given:
        # The user's own values move by as much as the timetable's do. A new path takes the mean
        # of its pair's differences from the timetable, which for a fare is the mean fare.
        own = before.z - computed_attributes(old, names, old_path, demand.day_minute[old_cell])
        mean = group_sums(own, old_starts) / np.diff(old_starts)[:, None]
        source = services.source[path]
        row = old_starts[cell] + source - old.network.pair_starts[old_pair[cell]]
        carried = np.where((source >= 0)[:, None], own[np.where(source >= 0, row, 0)], mean[cell])
        z = computed_attributes(new, names, path, demand.day_minute[cell]) + carried
    else:
        z = _values(new, names, path, demand.day_minute[cell])

    # A cell that had trips had trains, even if none serve it on the typical day.
    ran = old.runs_at(old_path, demand.day_minute[old_cell])
    unserved = group_sums(ran, old_starts) == 0
    runs = new.runs_at(path, demand.day_minute[cell]) | unserved[cell]
    after = Options(cell, path, z, demand.features[cell], new.offsets[path, 0])
    return before.where(ran | unserved[old_cell]), after.where(runs)


def _values(service: Service, names: list[str], path: IntArray, day_minute: IntArray) -> FloatArray:
    window = service.attributes.windows.of_day_minute[day_minute]
    return service.attributes.values(service.network, names, path, window)


def computed_attributes(
    service: Service, names: list[str], path: IntArray, day_minute: IntArray
) -> FloatArray:
    """What the timetable gives, and 0 for an attribute of the user's own."""
    plain = replace(service, attributes=replace(service.attributes, given=None))
    z, known = np.zeros((len(path), len(names))), [name for name in names if name in ATTRIBUTES]
    z[:, np.isin(names, known)] = _values(plain, known, path, day_minute)
    return z
