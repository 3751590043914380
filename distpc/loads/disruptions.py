"""What each disruption cost its riders, against the time that their trips usually take
(docs/results.md, Disruptions)."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from distpc.calibration.metro import Metro
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import Clock
from distpc.data.gaps import HELD, Gap
from distpc.data.workspace import TRIPS, StoredShard, Workspace
from distpc.network.gaps import encounters, in_train_gaps
from distpc.network.paths import Network

_DELAYED = 300  # seconds longer than usual; less is no more than a missed train


class DisruptionCost(NamedTuple):
    """A row of disruptions.csv. Times are on the city's clock."""

    line: str
    start: str
    end: str
    riders_delayed: int
    minutes_lost: int
    found_in: str  # trains or taps


def disruption_costs(work: Workspace, shards: int, metro: Metro) -> list[DisruptionCost]:
    """Of the disruptions that the run lists, scaled up to all riders."""
    assert metro.ridership is not None
    if not (gaps := metro.ridership.gaps.disruptions):
        return []
    stored, workers = work.shards(shards), work.workers
    usual = workers.submit(_usual_seconds, stored.map(_times, metro.network).sum(), metro.network)
    losses = workers.fetch(stored.map(partial(_losses, gaps=gaps), metro.network, usual).sum())
    lines, clock = metro.supply.network.lines.names, work.config.data.clock
    return [
        DisruptionCost(
            lines[gap.line],
            _text(gap.start, clock),
            _text(gap.end, clock),
            round(riders),
            round(seconds / 60),
            "trains" if gap.kind == HELD else "taps",
        )
        for gap, (riders, seconds) in zip(
            gaps, (losses * metro.ridership.riders_per_trip).tolist(), strict=True
        )
    ]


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


def _losses(
    stored: StoredShard, network: Network, usual: IntArray, gaps: Sequence[Gap]
) -> IntArray:
    """By disruption: the delayed trips that could have met it, and the seconds that they lost. A
    trip that could have met several counts for the longest."""
    trips = stored.load(TRIPS)
    losses, is_counted = np.zeros((len(gaps), 2), np.int64), np.zeros(len(trips.key), bool)
    order = sorted(range(len(gaps)), key=lambda n: gaps[n].start - gaps[n].end)
    met = encounters(trips, network, [gaps[number] for number in order])
    for number, (trip, _) in zip(order, met, strict=True):
        trip = np.unique(trip[~is_counted[trip]])
        trip = trip[trips.tap_in[trip] + trips.duration[trip] > gaps[number].start]
        own, is_counted[trip] = trips.take(trip), True
        lost = own.duration - usual[network.pair_of(own.origin, own.destination)]
        losses[number] = (lost >= _DELAYED).sum(), lost[lost >= _DELAYED].sum()
    return losses


def _text(instant: int, clock: Clock) -> str:
    return str(clock.local(np.array([instant])).astype("datetime64[s]")[0]).replace("T", " ")
