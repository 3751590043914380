"""The values of path attributes, for a window of tap-in times or for each trip.

`attributes.py` lists them. Here are the times that they are made of, and the user's own values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distpc.core.arrays import (
    IN_CACHE,
    FloatArray,
    IntArray,
    group_sums,
    members,
    owners,
    starts_of,
)
from distpc.core.clock import MINUTES, Windows
from distpc.core.compiler import compiled, prefetch, unsigned
from distpc.core.errors import DataError
from distpc.core.threads import on_threads
from distpc.data.given import PATH_KEYS, Given
from distpc.network.attributes import ATTRIBUTES, PathRows
from distpc.network.legs import BIN_MINUTES, BINS, leg_service
from distpc.network.occupancy import crowded_minutes
from distpc.network.paths import Network, Routes, find_paths
from distpc.network.timetable import Departures, next_departure

_TIMES = ("aboard", "waiting", "denied", "crowded")  # the columns of `leg_times`


@dataclass(frozen=True)
class Overrides:
    """The values of a `path_attributes` table."""

    names: list[str]
    whole_day: FloatArray  # path, name; NaN where not given
    keys: IntArray  # path * windows + window, ascending
    by_window: FloatArray  # key, name


@dataclass(frozen=True)
class Attributes:
    """All that it takes to work out any path's attributes at any time."""

    windows: Windows
    service: FloatArray  # see `leg_times`
    denials: FloatArray  # mean times left behind, by platform and day minute
    step_walk: FloatArray  # mean minutes before each step
    walk: FloatArray  # mean minutes of each path
    fastest: FloatArray
    given: Overrides | None

    def vary_in_time(self, names: Sequence[str]) -> bool:
        given = self.given
        timed = {n for n in names if n in ATTRIBUTES and ATTRIBUTES[n].varies_in_time}
        if given is None:
            return bool(timed)
        complete = np.flatnonzero(np.isfinite(given.whole_day).all(axis=0))
        settled = {given.names[column] for column in complete}
        return bool(len(given.keys) or timed - settled)

    def values(
        self,
        network: Network,
        names: Sequence[str],
        path: IntArray,
        window: IntArray,
        tap_in: IntArray | None = None,
    ) -> FloatArray:
        """The named attributes, with a row for each path and window.

        With `tap_in`, times follow the actual trains.
        """
        values = np.empty((len(path), len(names)), order="F")
        for start in range(0, len(path), IN_CACHE):
            own = slice(start, start + IN_CACHE)
            times = None if tap_in is None else tap_in[own]
            self._fill(network, names, path[own], window[own], times, values[own])
        return values

    def by_step(
        self, network: Network, path: IntArray, step: IntArray, day_minute: IntArray
    ) -> FloatArray:
        """The usual minutes of some paths' steps, for a tap-in at `day_minute`: by part of a
        journey (access, wait, denied wait, aboard, transfer and egress), and then by row."""
        starts, before = network.step_starts, self.step_walk[step]
        aboard, waiting, denied = self.service[
            network.step_leg[step], day_minute // BIN_MINUTES, :3
        ].T
        egress = self.walk - group_sums(self.step_walk, starts)
        is_first, is_last = step == starts[path], step == starts[path + 1] - 1
        walks = before * ~is_first, egress[path] * is_last
        return np.array([before * is_first, waiting, denied, aboard, *walks])

    def _fill(
        self,
        network: Network,
        names: Sequence[str],
        path: IntArray,
        window: IntArray,
        tap_in: IntArray | None,
        values: FloatArray,
    ) -> None:
        day_minute = self.windows.first_day_minute[window]
        times, steps = np.zeros((len(path), len(_TIMES))), (network.step_starts, network.step_leg)
        path = path.astype(np.int32, copy=False)
        _period_times(self.service, *steps, self.step_walk, path, day_minute, times)
        if tap_in is not None:
            start = tap_in - network.epoch
            _trip_times(
                network.departures, network.routes, self.step_walk, self.denials, path, start, times
            )
        overrides, is_fastest = self._overrides(path, window), self.fastest[path]
        minutes = dict(zip(_TIMES, times.T, strict=True)) | {"walking": self.walk[path]}

        rows = partial(PathRows, network, path, minutes, is_fastest)
        for number, name in enumerate(names):
            values[:, number] = _column(rows, overrides, name)
            if name not in ATTRIBUTES:
                self._require_known(network, name, path[np.isnan(values[:, number])])

    def _overrides(self, path: IntArray, window: IntArray) -> dict[str, FloatArray]:
        given = self.given
        if given is None:
            return {}
        values = given.whole_day[path]
        if len(given.keys):
            keys = path.astype(np.int64) * len(self.windows) + window
            at = np.minimum(np.searchsorted(given.keys, keys), len(given.keys) - 1)
            found = given.by_window[at]
            values = np.where((given.keys[at] == keys)[:, None] & ~np.isnan(found), found, values)
        return dict(zip(given.names, values.T, strict=True))

    def _require_known(self, network: Network, name: str, lacking: IntArray) -> None:
        for path in lacking[:1]:
            origin, destination = (network.stations.names[end[path]] for end in network.path_ends())
            raise DataError(
                f"data.path_attributes gives no {name} for path "
                f"{network.path_names[path]} from {origin} to {destination} at some time of its "
                "trips. Add a row, without `start` and `end` to cover the whole day."
            )


def _column(
    rows_with: Callable[..., PathRows], overrides: dict[str, FloatArray], name: str
) -> FloatArray:
    """One attribute, with the user's values in place. A recursive closure would do, but its
    reference cycle would keep the arrays alive until garbage collection."""
    known, rows = ATTRIBUTES.get(name), rows_with(partial(_column, rows_with, overrides))
    computed = known.formula(rows) if known else np.full(len(rows.path), np.nan)
    if name in overrides:
        computed = np.where(np.isnan(overrides[name]), computed, overrides[name])
    return computed


def attribute_windows(minutes: int, given: Given | None) -> Windows:
    """Regular windows, cut further wherever a given row starts or ends."""
    edges = np.unique([] if given is None else given.frame[["start", "end"]])
    return Windows.every(minutes, edges)


def match_overrides(network: Network, windows: Windows, given: Given) -> Overrides:
    frame = given.frame
    names = [name for name in frame if name not in PATH_KEYS]
    path, values = find_paths(network, frame), frame[names].to_numpy(float)
    # Rows for pairs that nobody travels are of no use, and no fault.
    travelled = network.pair_of(frame["origin"].to_numpy(), frame["destination"].to_numpy()) >= 0
    reason = "is not a path of this pair. `distpc paths` lists them"
    given.rows.require((path >= 0) | ~travelled, "path", reason)
    span = frame.groupby(["start", "end", "days"], sort=False).ngroup().to_numpy()
    spans = frame[["start", "end", "days"]].drop_duplicates().to_numpy(np.int64)
    covered = windows.covered(*spans.T)
    always = (covered.sum(axis=1) == len(windows))[span]
    whole_day = np.full((network.paths, len(names)), np.nan)
    whole_day[path[always & travelled]] = values[always & travelled]
    timed = np.flatnonzero(~always & travelled)
    entries, starts = members(starts_of(covered.sum(axis=1)), span[timed])
    row = timed[owners(starts)]
    keys = path[row].astype(np.int64) * len(windows) + np.nonzero(covered)[1][entries]
    order = np.argsort(keys, kind="stable")
    for overlap in row[order][1:][np.diff(keys[order]) == 0][:1]:
        given.rows.fail(overlap, "start", "overlaps another row of this path. Keep them apart")
    return Overrides(names, whole_day, keys[order], values[row[order]])


def build_attributes(
    network: Network,
    windows: Windows,
    service: FloatArray,
    walks: tuple[FloatArray, FloatArray],
    denials: FloatArray,
    demand: FloatArray | None = None,
    given: Overrides | None = None,
) -> Attributes:
    """`walks` are mean minutes before each step and after each path; `demand`, trips a window."""
    step_walk, egress = walks
    attributes = Attributes(
        windows,
        service,
        denials,
        step_walk,
        group_sums(step_walk, network.step_starts) + egress,
        np.zeros(network.paths),
        given,
    )
    if demand is None:  # `fastest` needs it, and stays 0
        return attributes
    return replace(attributes, fastest=_fastest(network, attributes, demand))


def leg_times(
    network: Network, minutes: int, denials: FloatArray, occupancy: FloatArray | None
) -> FloatArray:
    """`legs.Service.by_time`, and then the crowded minutes if loads are known."""
    times = leg_service(network.departures, network.legs, minutes, denials).by_time
    if occupancy is None:
        return times
    return np.dstack([times, crowded_minutes(network, times[:, :, 0], occupancy)])


def _fastest(network: Network, attributes: Attributes, demand: FloatArray) -> FloatArray:
    """1 on each pair's path of least in-vehicle and out-of-vehicle time over the whole period."""
    names = ["in_vehicle", "out_of_vehicle"]
    paths = np.arange(network.paths, dtype=np.int32)

    windows = (
        np.flatnonzero(demand) if attributes.vary_in_time(names) else np.array([demand.argmax()])
    )

    def minutes(some: IntArray) -> FloatArray:
        rows = np.repeat(some, len(windows)), np.tile(windows, len(some))
        values = attributes.values(network, names, *rows)
        return np.asarray(
            ((values[:, 0] + values[:, 1]).reshape(len(some), -1) * demand[windows]).sum(axis=1)
        )

    pair, total = owners(network.pair_starts), np.full(network.paths, np.inf)

    def work_out(some: IntArray) -> None:
        if len(some):
            parts = np.array_split(some, len(some) * len(windows) // IN_CACHE + 1)
            summed = np.concatenate(list(on_threads(minutes, parts)))
            total[some] = np.round(summed / demand.sum(), 9)  # so that ties are exact

    # Most paths are slower at their best than the pair's first path is on average.
    first, rivals = network.pair_starts[:-1], np.diff(network.pair_starts) > 1
    work_out(first[rivals])
    in_doubt = (paths > first[pair]) & (_least_minutes(network, attributes) <= total[first][pair])
    work_out(paths[in_doubt])
    order = np.lexsort((total, pair))
    return np.bincount(order[first], minlength=network.paths).astype(float)


def _least_minutes(network: Network, attributes: Attributes) -> FloatArray:
    """A lower bound on each path's in-vehicle and out-of-vehicle time, at any time of day."""
    if attributes.given is not None:
        return np.full(network.paths, -np.inf)
    by_leg = (attributes.service[:, :, 0] + attributes.service[:, :, 1]).min(axis=1)
    riding = group_sums(by_leg.take(network.step_leg), network.step_starts)
    return np.asarray(0.999 * (attributes.walk + riding))  # room for rounding


@compiled
def _period_times(
    service: FloatArray,
    step_starts: IntArray,
    step_leg: IntArray,
    step_walk: FloatArray,
    path: IntArray,
    day_minute: IntArray,
    times: FloatArray,
) -> None:
    """Sum the legs' mean times, each for the window in which riders get to it."""
    last = len(path) - 1
    for row in range(len(path)):
        # Paths and legs lie scattered in memory, so those of later rows are prefetched.
        prefetch(step_starts, path[min(row + 24, last)])
        prefetch(step_leg, step_starts[path[min(row + 16, last)]])
        prefetch(step_walk, step_starts[path[min(row + 16, last)]])
        soon = min(row + 8, last)
        ahead = step_starts[path[soon] + (path[soon] != path[soon - 1])]
        for step in range(step_starts[path[soon]], ahead):
            slot = step_leg[step] * service.shape[1] + day_minute[soon] // BIN_MINUTES
            prefetch(service, slot * service.shape[2] + 4)
        day, minute = day_minute[row] // MINUTES, float(day_minute[row] % MINUTES)
        for step in range(step_starts[path[row]], step_starts[path[row] + 1]):
            minute += step_walk[step]
            slot = day * BINS + int(minute / BIN_MINUTES + 0.5) % BINS
            own = service[unsigned(step_leg[step]), unsigned(slot)]
            for kind in range(3):
                times[row, kind] += own[kind]
                minute += own[kind]
            if len(own) > 3:
                times[row, 3] += own[3]


@compiled
def _trip_times(
    departures: Departures,
    routes: Routes,
    step_walk: FloatArray,
    denials: FloatArray,
    path: IntArray,
    tap_in: IntArray,
    times: FloatArray,
) -> None:
    """Overwrite `times` with those of the trains caught at mean walking times, if any are."""
    for row in range(len(path)):
        now, riding, waiting, denied = float(tap_in[row]), 0.0, 0.0, 0.0
        for step in range(routes.step_starts[path[row]], routes.step_starts[path[row] + 1]):
            now += step_walk[step] * 60
            link, base = routes.link[step], routes.first_stop[step]
            at = next_departure(departures, link, int(np.ceil(now)))
            end = departures.link_starts[link + 1]
            while at < end and not routes.stops[base + departures.variant[at]]:
                at += 1
            if at == end or departures.time[at] - now > 3600:
                break
            following = at + 1
            while following < end and not routes.stops[base + departures.variant[following]]:
                following += 1
            if following < end:
                headway = min(departures.time[following] - departures.time[at], 3600)
                denied += headway * denials[departures.platform[at], departures.day_minute[at]]
            waiting += departures.time[at] - now
            now = departures.arrival[
                departures.call[at] + routes.stops[base + departures.variant[at]]
            ]
            riding += now - departures.time[at]
        else:
            times[row, 0], times[row, 1], times[row, 2] = riding / 60, waiting / 60, denied / 60
