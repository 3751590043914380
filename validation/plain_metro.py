"""A metro in plain Python, which shares no code with distpc: its own paths, choices and queues.

Riders weigh every path of up to three changes, and not only those that distpc's search would keep.
They expect the waits of the half hour in which they set out, learn day by day how long full trains
hold them up, and board first come first served.
"""

import heapq
import itertools
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np
import pandas as pd

BETA = {"in_vehicle": -0.25, "out_of_vehicle": -0.4, "transfers": -1.2, "denied_wait": -0.4}
_OPENS, _CLOSES, _PERIOD = 5 * 3600, 23 * 3600, 1800
_PERIODS = 24 * 3600 // _PERIOD
_ACCESS, _TRANSFER, _EGRESS, _SPREAD = 70, 100, 55, 0.35  # median seconds, and the sd of their logs
_PUSH_IN, _MOST_LEGS = 3, 4
_DAYS_TO_SETTLE, _DAYS_TO_COUNT = 10, 30
_FULL = 0.99  # the share of departures that would fit in a train, were there no limit
_MONDAY = pd.Timestamp("2025-03-03")


class Line(NamedTuple):
    name: str
    stops: list[str]
    hop: float  # minutes
    headway: float


class Leg(NamedTuple):
    line: Line
    board: int  # places in its stops
    alight: int

    @property
    def platform(self) -> tuple:
        return self.line.name, self.alight > self.board, self.board

    @property
    def stations(self) -> list[str]:
        """Those that it reaches."""
        way = 1 if self.alight > self.board else -1
        return [self.line.stops[n] for n in range(self.board + way, self.alight + way, way)]


class World(NamedTuple):
    trips: pd.DataFrame
    trains: pd.DataFrame
    shares: pd.DataFrame  # the trips that each route is expected to have
    refusals: float  # that are expected, as some days have three times as many as others
    refusals_error: float
    capacity: int


def grid(rng: np.random.Generator) -> list[Line]:
    """Three lines each way, with a plain stop before, between and after their crossings."""
    lines = []
    for way, n in itertools.product("HV", range(3)):
        crossings = [f"H{n}-V{m}" if way == "H" else f"H{m}-V{n}" for m in range(3)]
        stops = [s for m, at in enumerate(crossings) for s in (f"{way}{n} {m}", at)]
        hop, headway = rng.uniform(1.8, 3.2), rng.uniform(3, 6)
        lines.append(Line(f"{way}{n}", [*stops, f"{way}{n} 3"], hop, headway))
    return lines


def pair_weights(lines: list[Line], rng: np.random.Generator) -> pd.Series:
    size = {stop: rng.lognormal(0, 0.5) for line in lines for stop in line.stops}
    weights = pd.Series({(a, b): size[a] * size[b] for a, b in itertools.permutations(size, 2)})
    return weights.rename_axis(["origin", "destination"]) / weights.sum()


def settled(
    lines: list[Line],
    trips_a_day: pd.Series,
    capacity: int | None,
    days: int,
    rng: np.random.Generator,
) -> World:
    """Some days, after others in which riders have learnt the crowding. Without a `capacity`,
    trains are made just too small for the peak."""
    paths = {pair: _paths(lines, *pair) for pair in trips_a_day.index}
    delay = defaultdict(lambda: np.zeros(_PERIODS))  # minutes, by platform and period
    if capacity is None:
        loads = _day(lines, _choices(paths, delay), paths, trips_a_day, 10**6, rng).loads
        capacity = round(np.quantile(loads, _FULL))
    for number in range(1, _DAYS_TO_SETTLE + 1):
        day = _day(lines, _choices(paths, delay), paths, trips_a_day, capacity, rng)
        for platform, (riders, minutes) in day.held_up.items():
            delay[platform] += (
                (minutes / np.maximum(riders, 1) - delay[platform]) * 2 / (number + 1)
            )
    choices = _choices(paths, delay)
    every = (_day(lines, choices, paths, trips_a_day, capacity, rng) for _ in range(_DAYS_TO_COUNT))
    kept = list(itertools.islice(every, days))
    refusals = days * pd.Series([day.refusals for day in itertools.chain(kept, every)])
    expected = [
        (*pair, _route(pair[0], path), trips)
        for pair, own in paths.items()
        for path, trips in zip(
            own, days * trips_a_day[pair] * _BY_PERIOD @ choices[pair], strict=True
        )
    ]
    trips = _dated([day.trips for day in kept], ["tap_in", "tap_out"])
    trains = _dated([day.trains for day in kept], ["arrival", "departure"])
    return World(
        trips.assign(card=range(len(trips))),
        trains.assign(run=trains["run"] + trains["arrival"].dt.strftime(" %d")),
        pd.DataFrame(expected, columns=["origin", "destination", "route", "trips"]),
        refusals.mean(),
        refusals.sem(),
        capacity,
    )


def _by_period() -> np.ndarray:
    hour = (np.arange(_PERIODS) + 0.5) * _PERIOD / 3600
    peaks = np.exp(-(((hour - 8.2) / 0.9) ** 2) / 2) + 0.8 * np.exp(
        -(((hour - 17.8) / 1.1) ** 2) / 2
    )
    shares = (0.2 + peaks) * ((hour > 6) & (hour < 22))
    return shares / shares.sum()


_BY_PERIOD = _by_period()


def _paths(lines: list[Line], origin: str, destination: str) -> list[list[Leg]]:
    def onwards(path: list[Leg], seen: set[str], at: str):
        if at == destination:
            yield path
            return
        for line in lines if len(path) < _MOST_LEGS else ():
            if at in line.stops and not (path and path[-1].line is line):
                for alight, stop in enumerate(line.stops):
                    leg = Leg(line, line.stops.index(at), alight)
                    is_useful = stop == destination or sum(stop in own.stops for own in lines) > 1
                    if stop != at and is_useful and seen.isdisjoint(leg.stations):
                        yield from onwards([*path, leg], seen | set(leg.stations), stop)

    return list(onwards([], {origin}, origin))


def _route(origin: str, path: list[Leg]) -> str:
    return origin + "".join(f" ({leg.line.name}) {leg.stations[-1]}" for leg in path)


def _choices(paths: dict, delay: dict) -> dict:
    """For each pair, the probability of each path, by period."""
    mean = np.exp(_SPREAD**2 / 2) / 60

    def utility(path: list[Leg]) -> np.ndarray:
        aboard = sum(leg.line.hop * abs(leg.alight - leg.board) for leg in path)
        outside = sum(leg.line.headway / 2 for leg in path) + mean * _TRANSFER * (len(path) - 1)
        held_up = sum(delay[leg.platform] for leg in path)
        terms = aboard, outside, len(path) - 1, held_up
        return sum(beta * term for beta, term in zip(BETA.values(), terms, strict=True))

    odds = {pair: np.exp([utility(path) for path in own]).T for pair, own in paths.items()}
    return {pair: own / own.sum(axis=1, keepdims=True) for pair, own in odds.items()}


class _Day(NamedTuple):
    trips: pd.DataFrame
    trains: pd.DataFrame
    loads: list[int]
    held_up: dict  # by platform: riders and their minutes, by the period in which they set out
    refusals: int


def _day(
    lines: list[Line], choices: dict, paths: dict, trips_a_day: pd.Series, capacity: int, rng
) -> _Day:
    riders = []  # each one's tap-in, pair and path
    for pair, trips in trips_a_day.items():
        for period in rng.choice(_PERIODS, rng.poisson(trips), p=_BY_PERIOD):
            chosen = np.searchsorted(choices[pair][period].cumsum()[:-1], rng.random())
            riders.append((int((period + rng.random()) * _PERIOD), pair, paths[pair][chosen]))
    walks = iter(rng.lognormal(0, _SPREAD, (_MOST_LEGS + 1) * len(riders)).tolist())
    walking = [(own[0] + _ACCESS * next(walks), rider, 0) for rider, own in enumerate(riders)]
    heapq.heapify(walking)
    calls, queues, aboard = _calls(lines, rng), defaultdict(deque), defaultdict(lambda: [0] * 20)
    held_up, trips, loads = defaultdict(lambda: np.zeros((2, _PERIODS))), [], []
    refusals = 0
    for time, platform, run, times in calls:
        while walking and walking[0][0] <= time:
            _, rider, step = heapq.heappop(walking)
            queues[riders[rider][2][step].platform].append([rider, step, None, 0])
        queue, load, at = queues[platform], aboard[run], platform[2]
        for waiting in queue:
            waiting[2] = waiting[2] or time
        while queue and (load[at] < capacity or queue[0][3] >= _PUSH_IN):
            rider, step, first_train, _ = queue.popleft()
            tap_in, pair, path = riders[rider]
            held_up[platform][:, tap_in // _PERIOD] += 1, (time - first_train) / 60
            alight = path[step].alight
            for stop in range(at, alight, 1 if platform[1] else -1):
                load[stop] += 1
            if step + 1 < len(path):
                heapq.heappush(walking, (times[alight] + _TRANSFER * next(walks), rider, step + 1))
            else:
                trips.append((*pair, tap_in, round(times[alight] + _EGRESS * next(walks))))
        for waiting in queue:
            waiting[3] += 1
        refusals += len(queue)
        loads.append(load[at])
    stops = {line.name: line.stops for line in lines}
    trains = [(name, run, stops[name][at], time, time) for time, (name, _, at), run, _ in calls]
    return _Day(
        pd.DataFrame(trips, columns=["origin", "destination", "tap_in", "tap_out"]),
        pd.DataFrame(trains, columns=["line", "run", "station", "arrival", "departure"]),
        loads,
        held_up,
        refusals,
    )


def _calls(lines: list[Line], rng: np.random.Generator) -> list[tuple]:
    """In order of time: each call's time, platform and run, and that run's times by stop."""
    calls = []
    for line, is_up in itertools.product(lines, (True, False)):
        for start in np.arange(_OPENS + rng.uniform(0, 120), _CLOSES, 60 * line.headway):
            hops = 60 * line.hop + rng.normal(0, 5, len(line.stops) - 1)
            times = np.cumsum([start + rng.normal(0, 12), *hops]).round().astype(int).tolist()
            times, run = times if is_up else times[::-1], f"{line.name} {is_up} {start:.0f}"
            calls += [(time, (line.name, is_up, at), run, times) for at, time in enumerate(times)]
    return sorted(calls)


def _dated(days: list[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    return pd.concat(
        table.assign(
            **{name: _MONDAY + pd.to_timedelta(table[name] + 86_400 * day, "s") for name in columns}
        )
        for day, table in enumerate(days)
    ).reset_index(drop=True)
