"""Crowding that responds: riders fill the changed trains and choose again, until that settles
(docs/forecasts.md, Crowding)."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import FloatArray, IntArray
from distpc.core.progress import counting
from distpc.core.workers import Remote, Workers
from distpc.forecast.choice_sets import like_platforms
from distpc.forecast.days import LoadedDay
from distpc.forecast.loading import Crowd, Loaded, Rules, draw_crowd, load_day
from distpc.forecast.run_loads import occupancy_on
from distpc.forecast.run_trips import Cells
from distpc.forecast.services import Crowding, Services
from distpc.forecast.travellers import Market
from distpc.network.occupancy import PlatformLoads

MOST_ROUNDS = 25
_SETTLED = 0.02  # how far a round's denied boardings may be from their running mean, as a share
_SETTLED_LOADS = 0.002


class Response(NamedTuple):
    """The future's riders on one service, as they settled."""

    crowding: Remote[Crowding | None]
    left_behind: FloatArray  # by line
    occupancy: FloatArray  # by link and window
    rounds: int
    gap: float  # in multiples of what counts as settled


@dataclass(frozen=True)
class Loader:
    """Loads the same riders on either service."""

    services: Services
    shared: Remote[Services]
    days: list[LoadedDay]
    crowds: list[Remote[Crowd]]  # by day
    rules: Rules
    workers: Workers

    def load(self, crowding: Remote[Crowding | None], *, after: bool, future: bool) -> Loaded:
        task = partial(_load, rules=self.rules, after=after, future=future)
        loads = [
            self.workers.submit(partial(task, day.day), crowd, self.shared, crowding)
            for day, crowd in zip(self.days, self.crowds, strict=True)
        ]
        weights, by_field = (
            [day.weight for day in self.days],
            zip(*self.workers.gather(loads), strict=True),
        )
        return Loaded(*(np.tensordot(weights, sums, 1) for sums in by_field))


def respond(
    services: Services,
    shared: Remote[Services],
    market: Remote[Market],
    cells: Cells,
    days: list[LoadedDay],
    rules: Rules,
    workers: Workers,
    *,
    demand_differs: bool,
) -> tuple[Response | None, Response]:
    """In the do-minimum, unless that is today, and after."""
    known = workers.put(cells)
    crowds = [workers.submit(partial(draw_crowd, *day[:2]), known, market) for day in days]
    loader = Loader(services, shared, days, crowds, rules, workers)
    today = loader.load(workers.put(None), after=False, future=False)
    do_minimum = _settle(loader, today, after=False) if demand_differs else None
    return do_minimum, _settle(loader, today, after=True)


def _settle(loader: Loader, today: Loaded, *, after: bool) -> Response:
    """By successive averages. Only the change from today's loading is applied to the run's own
    values, so a scenario that changes nothing moves nobody."""
    old, new, rules = loader.services.before, loader.services.side(after=after), loader.rules
    assert old.loads is not None
    assert new.loads is not None
    minutes, platform = new.config.paths.window, like_platforms(new.network, old.network)
    were_denied = _on(platform, _denials(today, rules))
    were_full = occupancy_on(new.network, _loads(today), old.network, old.loads.capacity, minutes)
    crowding: Remote[Crowding | None] = loader.workers.put(None)
    mean, gap, rounds = today, np.inf, 0
    with counting("Loading trains") as advance:
        while gap > 1 and rounds < MOST_ROUNDS:
            found, rounds = loader.load(crowding, after=after, future=True), rounds + 1
            if rounds > 1:
                gap = _gap(found, mean)
                step = 2 / (rounds + 1)
                found = Loaded(*(a + step * (b - a) for a, b in zip(mean, found, strict=True)))
            mean = found
            denials = _changed(new.attributes.denials, were_denied, _denials(mean, rules))
            are_full = _loads(mean).occupancy(new.network, new.loads.capacity.reference, minutes)
            occupancy = _changed(new.loads.occupancy, were_full, are_full)
            task = partial(_crowding, denials=denials, occupancy=occupancy, after=after)
            crowding = loader.workers.submit(task, loader.shared)
            advance()
    own, was = new.loads.platforms.left_behind, _on(platform, _loads(today).left_behind)
    line, lines = new.network.platforms[:, 1], len(new.network.lines)
    by_line = (
        np.bincount(line, sums.sum(axis=1), lines).astype(float)
        for sums in (own, was, _loads(mean).left_behind)
    )
    return Response(crowding, _changed(*by_line), occupancy, rounds, gap)


def _load(
    day: int,
    crowd: Crowd,
    services: Services,
    crowding: Crowding | None,
    *,
    rules: Rules,
    after: bool,
    future: bool,
) -> Loaded:
    riders = crowd.take(crowd.future if future else crowd.today)
    return load_day(riders, services.side(after=after).under(crowding), day, rules)


def _crowding(
    services: Services, denials: FloatArray, occupancy: FloatArray, *, after: bool
) -> Crowding:
    return services.side(after=after).crowding_at(denials, occupancy)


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
