"""Riders queue at platforms and board trains, first come first served, event by event."""

from typing import NamedTuple

import numpy as np

from distpc.core import limits
from distpc.core.arrays import FloatArray, IntArray, sort_order
from distpc.core.compiler import compiled
from distpc.core.heap import Heap, drop_first, push
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures

UNLIMITED = 2**30


class Riders(NamedTuple):
    """Each rider's steps are a group of rows."""

    starts: IntArray
    step: IntArray
    walk: FloatArray  # seconds to the step's platform
    draw: FloatArray  # a uniform random draw, which eta turns into the times left behind
    ready: FloatArray  # at the first platform


class Boarded(NamedTuple):
    arrival: FloatArray  # of each rider's last train; infinite if the trains ran out
    denials: FloatArray  # riders, by their first train's platform and window, and times left behind
    load: IntArray  # by departure, like the next
    left_behind: IntArray


class _Queues(NamedTuple):
    """The riders who wait on each link, as a linked list. `front` and `back` are by link, and the
    other fields by rider."""

    row: IntArray
    met: IntArray  # the first train at this platform
    missed: IntArray
    behind: IntArray
    front: IntArray
    back: IntArray


def board_trains(
    network: Network,
    riders: Riders,
    denied: DeniedBoarding,
    capacity: FloatArray | int,
    push_in: int,
) -> Boarded:
    """Riders are left behind as eta says, and also by full trains. `capacity` is by line. A rider
    who has been left `push_in` times boards a full train."""
    trains, (link, line) = network.departures, network.platforms.T
    denials = np.zeros((*denied.eta.shape[:2], max(denied.eta.shape[2], 11)))
    left = np.zeros(len(trains.time), np.int32)
    first, last = riders.ready.min(initial=np.inf), riders.ready.max(initial=0)
    met = np.flatnonzero((trains.time >= first) & (trains.time <= last + limits.JOURNEY_SECONDS))
    count, links = len(riders.ready), len(trains.link_starts)
    arrival, aboard = np.full(count, np.inf), np.zeros(len(trains.arrival), np.int32)
    lists = (np.full(size, -1) for size in (count, count, count, links, links))
    _operate(
        trains,
        met[sort_order(0 * met, trains.time[met])],
        link.copy(),
        network.routes,
        riders,
        np.argsort(riders.ready),
        denied.eta.cumsum(axis=2),
        denied.windows.of_day_minute,
        np.broadcast_to(capacity, len(network.lines))[line].astype(float),
        push_in,
        _Queues(riders.starts[:-1].copy(), *lists),
        Heap.with_room(count),
        Boarded(arrival, denials, aboard, left),
    )
    return Boarded(arrival, denials, aboard[trains.call], left)


@compiled
def _operate(
    trains: Departures,
    in_order: IntArray,
    platform_link: IntArray,
    routes: Routes,
    riders: Riders,
    by_ready: IntArray,
    cumulative_eta: FloatArray,
    window_of_day_minute: IntArray,
    capacity: FloatArray,
    push_in: int,
    queues: _Queues,
    walking: Heap,
    found: Boarded,
) -> None:
    """Run the trains in order of departure, and fill in `found`. Its `load` is by call here."""
    (row, met, missed, behind, front, back), (arrival, denials, aboard, left) = queues, found
    count, walkers, entered = len(riders.ready), 0, 0
    for train in in_order:
        now = trains.time[train]
        while entered < count and riders.ready[by_ready[entered]] <= now:
            walkers = push(walking, walkers, riders.ready[by_ready[entered]], by_ready[entered])
            entered += 1
        while walkers and walking.key[0] <= now:
            rider = walking.item[0]
            walkers = drop_first(walking, walkers)
            link = routes.link[riders.step[row[rider]]]
            if front[link] < 0:
                front[link] = rider
            else:
                behind[back[link]] = rider
            back[link], behind[rider] = rider, -1

        link, call = platform_link[trains.platform[train]], trains.call[train]
        rider, ahead = front[link], -1
        while rider >= 0:
            following = behind[rider]
            stops = routes.stops[routes.first_stop[riders.step[row[rider]]] + trains.variant[train]]
            boards = False
            if stops:
                if met[rider] < 0:
                    met[rider], missed[rider] = train, 0
                platform = trains.platform[met[rider]]
                window = window_of_day_minute[trains.day_minute[met[rider]]]
                denied = missed[rider] < cumulative_eta.shape[2] - 1 and (
                    riders.draw[row[rider]] >= cumulative_eta[platform, window, missed[rider]]
                )
                has_room = aboard[call] < capacity[trains.platform[train]]
                boards = not denied and (has_room or missed[rider] >= push_in)
                if boards:
                    denials[platform, window, min(missed[rider], denials.shape[2] - 1)] += 1
                missed[rider] += 1
                left[train] += not boards
            if boards:
                for stop in range(stops):
                    aboard[call + stop] += 1
                met[rider] = -1
                row[rider] += 1
                if row[rider] == riders.starts[rider + 1]:
                    arrival[rider] = trains.arrival[call + stops]
                else:
                    ready = trains.arrival[call + stops] + riders.walk[row[rider]]
                    walkers = push(walking, walkers, ready, rider)
                if ahead < 0:
                    front[link] = following
                else:
                    behind[ahead] = following
                if following < 0:
                    back[link] = ahead
            else:
                ahead = rider
            rider = following
