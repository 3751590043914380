"""What each disruption cost its riders, against the time that their trips usually take
(docs/results.md, Disruptions)."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.calibration.metro import Metro
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import DAY, Clock
from distpc.core.workers import Remote
from distpc.data.gaps import HELD, Gap
from distpc.data.trips import Trips
from distpc.data.workspace import TRIPS, StoredShard, Workspace
from distpc.network.gaps import encounters, in_train_gaps
from distpc.network.paths import Network

_LIKE_DAYS = 4
LATE_BY = (5, 15, 30, 60)  # minutes, at which agencies refund; under 5 is just a missed train


class DisruptionCost(NamedTuple):
    """A row of disruptions.csv. Times are on the city's clock."""

    line: str
    start: str
    end: str
    riders_delayed: int
    minutes_lost: int
    found_in: str  # trains or taps


def usual_seconds(work: Workspace, shards: int, metro: Metro) -> Remote[IntArray]:
    """By pair; it is empty if the run lists no disruption."""
    if not (metro.ridership and metro.ridership.gaps.disruptions):
        return work.workers.put(np.zeros(0, int))
    times = work.shards(shards).map(_times, metro.network).sum()
    return work.workers.submit(_usual_seconds, times, metro.network)


def disruption_costs(
    work: Workspace, shards: int, metro: Metro, usual: Remote[IntArray]
) -> list[DisruptionCost]:
    """Of the disruptions that the run lists, scaled up to all riders."""
    assert metro.ridership is not None
    if not (gaps := metro.ridership.gaps.disruptions):
        return []
    stored, workers, clock = work.shards(shards), work.workers, work.config.data.clock
    count = partial(_lateness, gaps=gaps, like=_on_like_days(gaps, metro.ridership.days, clock))
    sums = workers.fetch(stored.map(count, metro.network, usual).sum())
    (trips, seconds, *late), (others, *ordinary) = sums.transpose(0, 2, 1)
    # Some riders are late at that time on any day, as when trains are full in the peak. Those are
    # the likeliest to be held, and only a higher threshold shows that they were.
    mean_seconds, *share_late = np.divide(ordinary, others + 1)
    delayed = np.max((late - trips * np.array(share_late)) / (1 - np.array(share_late)), axis=0)
    losses = delayed, (seconds - trips * mean_seconds) / 60
    riders, minutes = np.round(np.maximum(losses, 0) * metro.ridership.riders_per_trip)
    return [
        DisruptionCost(
            metro.supply.network.lines.names[gap.line],
            time_text(gap.start, clock),
            time_text(gap.end, clock),
            int(riders[number]),
            int(minutes[number]),
            "trains" if gap.kind == HELD else "taps",
        )
        for number, gap in enumerate(gaps)
    ]


def disruption_met(trips: Trips, network: Network, gaps: Sequence[Gap]) -> IntArray:
    """For each trip, the longest disruption that one of its paths could have met, or -1."""
    met = np.full(len(trips.key), -1)
    longest_last = sorted(range(len(gaps)), key=lambda n: (gaps[n].end - gaps[n].start, -n))
    found = encounters(trips, network, [gaps[number] for number in longest_last])
    for number, (trip, _) in zip(longest_last, found, strict=True):
        met[trip] = number
    return met


def delayed_riders(trips: Trips, disruption: IntArray, late: FloatArray) -> pd.DataFrame:
    """By disruption, origin and destination: those who were late by each of LATE_BY, and the
    minutes that they lost."""
    keys = {"disruption": disruption, "origin": trips.origin, "destination": trips.destination}
    bands = {f"late_{minutes}": late >= 60 * minutes for minutes in LATE_BY}
    table = pd.DataFrame(keys | bands | {"minutes_lost": late / 60})[late >= 60 * LATE_BY[0]]
    return table.groupby(list(keys)).sum().astype(float)


def _on_like_days(gaps: Sequence[Gap], days: IntArray, clock: Clock) -> list[tuple[int, Gap]]:
    """Each gap's number, with the gap moved to each of the nearest days of its type."""
    moved = []
    for number, gap in enumerate(gaps):
        local = clock.local(np.array([gap.start, gap.end]))
        day = local[0] // DAY
        later = days[(clock.is_weekend(days) == clock.is_weekend(day)) & (days != day)] - day
        for by in sorted(later.tolist(), key=abs)[:_LIKE_DAYS]:
            start, end = clock.instants(local + by * DAY).tolist()
            moved.append((number, gap._replace(start=start, end=end)))
    return moved


def _times(stored: StoredShard, network: Network) -> FloatArray:
    """By pair: the trips at usual times, and their seconds."""
    trips = stored.load(TRIPS)
    pair = network.pair_of(trips.origin, trips.destination)
    usual, size = (pair >= 0) & ~in_train_gaps(trips, network), len(network.pairs)
    return np.array([np.bincount(pair[usual], by, size) for by in (None, trips.duration[usual])])


def _usual_seconds(times: FloatArray, network: Network) -> IntArray:
    """By pair. One with few trips leans on its quickest ride, and on what riders need on top."""
    (trips, seconds), aboard = times, network.routes.to_go[network.step_starts[:-1]]
    ride = np.minimum.reduceat(aboard, network.pair_starts[:-1])
    on_top = (seconds - trips * ride).sum() / max(trips.sum(), 1)
    return np.asarray(np.round((seconds + ride + on_top) / (trips + 1)), int)


def _lateness(
    stored: StoredShard,
    network: Network,
    usual: IntArray,
    gaps: Sequence[Gap],
    like: Sequence[tuple[int, Gap]],
) -> IntArray:
    """For the trips that could have met each disruption, and then for such trips on like days: how
    many there are, their seconds beyond the usual, and how many were late by each of LATE_BY."""
    trips = stored.load(TRIPS)
    sums, met = (
        np.zeros((2, len(gaps), 2 + len(LATE_BY)), np.int64),
        disruption_met(trips, network, gaps),
    )

    def figures(trip: IntArray) -> list[int]:
        own = trips.take(trip)
        lost = own.duration - usual[network.pair_of(own.origin, own.destination)]
        return [len(lost), lost.sum(), *((lost >= 60 * minutes).sum() for minutes in LATE_BY)]

    for number in range(len(gaps)):
        sums[0, number] = figures(np.flatnonzero(met == number))
    found = encounters(trips, network, [gap for _, gap in like])
    for (number, _), (trip, _) in zip(like, found, strict=True):
        sums[1, number] += figures(np.unique(trip[met[trip] < 0]))
    return sums


def time_text(instant: int, clock: Clock) -> str:
    return str(clock.local(np.array([instant])).astype("datetime64[s]")[0]).replace("T", " ")
