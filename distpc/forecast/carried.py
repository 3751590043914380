"""What a run learnt or was given about its own trains and paths, laid on others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.config import Journey
from distpc.core.arrays import FloatArray, IntArray, group_sums, members, owners
from distpc.core.clock import Clock
from distpc.data.given import WALK_KINDS, Given
from distpc.forecast.choice_sets import like_links, like_platforms
from distpc.forecast.like_days import LikeDays
from distpc.journey.delays import ALL_CARDS, Delays
from distpc.journey.stairs import Stairs
from distpc.network.attribute_values import Attributes
from distpc.network.attributes import ATTRIBUTES
from distpc.network.paths import Network


def carried_walks(walks: Given | None, journey: Journey) -> Given | None:
    """A scenario's walk for every station outranks the run's table, which lists them all."""
    if walks is None:
        return None
    frame = walks.frame.copy()
    for kind, name in enumerate(WALK_KINDS):
        for column, value in getattr(journey, name).model_dump(exclude_none=True).items():
            frame[column] = frame[column].mask(frame["kind"] == kind, value)
    return Given(frame, walks.rows)


def carried_left_behind(left_behind: Given | None, network: Network) -> Given | None:
    if left_behind is None:
        return None
    names = left_behind.frame[["station", "towards", "line"]].to_numpy().T
    return left_behind.where(network.platform_of(*names) >= 0)


def carried_stairs(stairs: Stairs, run: Network, network: Network) -> Stairs:
    """A new way into a station has that station's mean queue, and a new station the network's."""
    if not stairs.found:
        return stairs
    known, link = pd.DataFrame(stairs.seconds), like_links(network, run)
    typical = (
        known.groupby(run.links[:, 1]).mean().reindex(network.links[:, 1]).fillna(known.mean())
    )
    seconds = np.where(link[:, None] >= 0, stairs.seconds[link], typical)
    return stairs._replace(seconds=seconds.astype(stairs.seconds.dtype))


def carried_delays(
    delays: Delays, run: Network, network: Network, days: LikeDays, clock: Clock
) -> Delays:
    """Each train is as late as the run's that left the same platform nearest in time, on the day
    that it stands for. At a new platform it has the mean delay."""
    if not delays.found:
        return delays
    old, new, late = run.departures, network.departures, delays.seconds[ALL_CARDS]
    leaving, arriving = np.full((2, len(new.arrival)), round(float(late.mean())), late.dtype)
    for platform, earlier in enumerate(like_platforms(network, run).tolist()):
        ours, theirs = _leaving(network, platform), _leaving(run, earlier)
        if len(ours) and len(theirs):
            local = days.inverse().moved(clock.local(new.time[ours] + np.int64(network.epoch)))
            times = clock.local(old.time[theirs] + np.int64(run.epoch))
            call = old.call[theirs[np.searchsorted((times[1:] + times[:-1]) / 2, local)]]
            leaving[new.call[ours]], arriving[new.call[ours] + 1] = late[call], late[call + 1]
    arriving[new.call] = leaving[new.call]
    return Delays(np.broadcast_to(arriving, (len(delays.seconds), len(arriving))))


def _leaving(network: Network, platform: int) -> IntArray:
    """The departures from a platform; none for -1."""
    link = network.platforms[platform, 0]
    first, end = network.departures.link_starts[link : link + 2]
    return np.asarray(first + np.flatnonzero(network.departures.platform[first:end] == platform))


class OwnValues(NamedTuple):
    """The run's paths, with the attributes that its user gave."""

    network: Network
    attributes: Attributes

    @classmethod
    def of(cls, network: Network, attributes: Attributes) -> "OwnValues | None":
        """At a time for which the table has no row, a path's own attribute is its mean."""
        if (given := attributes.given) is None:
            return None
        by_path = pd.DataFrame(given.by_window).groupby(given.keys // len(attributes.windows))
        mean = by_path.mean().reindex(range(network.paths)).fillna(0).to_numpy()
        lacks = np.isnan(given.whole_day) & ~np.isin(given.names, list(ATTRIBUTES))
        given = replace(given, whole_day=np.where(lacks, mean, given.whole_day))
        return cls(network, replace(attributes, given=given))

    def beyond_computed(
        self,
        names: list[str],
        pair: IntArray,
        day_minute: IntArray,
        trip: IntArray,
        source: IntArray,
    ) -> FloatArray:
        """What they add to the timetable's attributes, for rows of a trip and the run's path.
        `pair` numbers the run's pairs. A new path takes its pair's mean, and a new pair nothing."""
        network, known = self.network, np.flatnonzero(pair >= 0)
        path, starts = members(network.pair_starts, pair[known])
        window = self.attributes.windows.of_day_minute[day_minute[known]][owners(starts)]
        gap = self.attributes.values(network, names, path, window)
        gap -= computed_attributes(network, self.attributes, names, path, window)
        mean, first_row = np.zeros((len(pair), len(names))), np.zeros(len(pair), int)
        mean[known] = group_sums(gap, starts) / np.diff(starts)[:, None]
        first_row[known] = starts[:-1] - network.pair_starts[pair[known]]
        added, is_old = mean[trip], source >= 0
        added[is_old] = gap[first_row[trip[is_old]] + source[is_old]]
        return added


def computed_attributes(
    network: Network,
    attributes: Attributes,
    names: list[str],
    path: IntArray,
    window: IntArray,
    tap_in: IntArray | None = None,
) -> FloatArray:
    """What the timetable gives, and 0 for an attribute of the user's own."""
    z, known = np.zeros((len(path), len(names))), [name for name in names if name in ATTRIBUTES]
    plain = replace(attributes, given=None)
    z[:, np.isin(names, known)] = plain.values(network, known, path, window, tap_in)
    return z
