"""Crowding that responds: riders fill the changed trains and choose again, until that settles
(docs/forecasts.md, Crowding)."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distpc.core.arrays import FloatArray, IntArray
from distpc.core.progress import counting
from distpc.core.workers import Remote, Workers
from distpc.forecast.assignment import Demand
from distpc.forecast.choice_sets import like_platforms
from distpc.forecast.days import LoadedDay
from distpc.forecast.loading import Loaded, Rules, draw_crowd, load_day
from distpc.forecast.run_loads import occupancy_on
from distpc.forecast.services import Services
from distpc.network.attribute_values import leg_times
from distpc.network.occupancy import PlatformLoads

MOST_ROUNDS = 25
_SETTLED = 0.02  # how far a round's denied boardings may be from their running mean, as a share
_SETTLED_LOADS = 0.002


@dataclass(frozen=True)
class Response:
    services: Services  # with the attributes after as they settled
    left_behind: FloatArray  # by line, after
    occupancy: FloatArray  # by link and window, after
    rounds: int
    gap: float  # in multiples of what counts as settled


def respond(
    services: Services,
    demand: Demand,
    days: list[LoadedDay],
    rules: Rules,
    workers: Workers,
) -> Response:
    """Only the change between the loadings before and after is applied to the run's own values,
    so a scenario that changes nothing moves nobody."""
    old, new, windows = services.before, services.after, services.before.attributes.windows
    assert old.loads is not None
    assert new.loads is not None
    minutes, limits = services.minutes, (old.loads.capacity.limit, new.loads.capacity.limit)
    shared, cells = workers.put(services), workers.put(demand)
    crowds = [
        workers.submit(
            partial(draw_crowd, day.entries, day.seed, windows=windows, clock=rules.clock), cells
        )
        for day in days
    ]

    def load(services: Remote[Services], *, after: bool) -> Loaded:
        task = partial(load_day, capacity=limits[after], rules=rules, after=after)
        loads = workers.gather(
            [
                workers.submit(
                    partial(task, day=day.day_after if after else day.entries.day), crowd, services
                )
                for day, crowd in zip(days, crowds, strict=True)
            ]
        )
        weights = [day.weight for day in days]
        return Loaded(*(np.tensordot(weights, sums, 1) for sums in zip(*loads, strict=True)))

    platform = like_platforms(new.network, old.network)
    before = load(shared, after=False)
    were_denied = _on(platform, _denials(before, rules))
    were_full = occupancy_on(new.network, _loads(before), old.network, old.loads.capacity, minutes)
    mean, met, gap, rounds = before, shared, np.inf, 0
    with counting("Loading trains") as advance:
        while gap > 1 and rounds < MOST_ROUNDS:
            found, rounds = load(met, after=True), rounds + 1
            if rounds > 1:
                gap = _gap(found, mean)
                step = 2 / (rounds + 1)
                found = Loaded(*(a + step * (b - a) for a, b in zip(mean, found, strict=True)))
            mean = found
            denials = _changed(new.attributes.denials, were_denied, _denials(mean, rules))
            are_full = _loads(mean).occupancy(new.network, new.loads.capacity.reference, minutes)
            occupancy = _changed(new.loads.occupancy, were_full, are_full)
            settle = partial(_meeting, denials=denials, occupancy=occupancy)
            met = workers.submit(settle, shared)
            advance()
    own, was = new.loads.platforms.left_behind, _on(platform, _loads(before).left_behind)
    by_line = (
        np.bincount(new.network.platforms[:, 1], sums.sum(axis=1), len(new.network.lines)).astype(
            float
        )
        for sums in (own, was, _loads(mean).left_behind)
    )
    return Response(settle(services), _changed(*by_line), occupancy, rounds, gap)


def _loads(loaded: Loaded) -> PlatformLoads:
    return PlatformLoads(*loaded.platforms)


def _on(platform: IntArray, values: FloatArray) -> FloatArray:
    """A new platform gets 0."""
    return np.asarray(np.pad(values, ((0, 1), (0, 0)))[platform])


def _denials(loaded: Loaded, rules: Rules) -> FloatArray:
    riders, refusals = loaded.queues
    return np.asarray((refusals / np.maximum(riders, 1e-9))[:, rules.windows.of_day_minute])


def _changed(own: FloatArray, before: FloatArray, after: FloatArray) -> FloatArray:
    """A rise is added and a fall is applied as a ratio, so that a fall to 0 gives 0."""
    fallen = own * after / np.maximum(before, 1e-12)
    return np.where(after < before, fallen, own + (after - before)).astype(own.dtype)


def _gap(found: Loaded, mean: Loaded) -> float:
    """Over each platform's whole day, as single trains differ by chance from round to round."""
    _, loads, refusals = np.abs((found.platforms - mean.platforms).sum(axis=2)).sum(axis=1)
    _, riders, refused = mean.platforms.sum(axis=(1, 2))
    refused = max(refused, 0.01 * mean.queues[0].sum())
    return float(
        max(loads / max(riders, 1) / _SETTLED_LOADS, refusals / max(refused, 1) / _SETTLED)
    )


def _meeting(services: Services, denials: FloatArray, occupancy: FloatArray) -> Services:
    new = services.after
    service = leg_times(
        new.network, services.minutes, denials, occupancy if services.minds_crowding else None
    )
    attributes = replace(new.attributes, service=service, denials=denials)
    return replace(services, after=replace(new, attributes=attributes))
