"""Riders queue at platforms and board trains, event by event."""

from typing import NamedTuple

import numpy as np

from distpc.core import limits
from distpc.core.arrays import BoolArray, FloatArray, IntArray, owners, sort_order
from distpc.core.compiler import compiled, inlined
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


class Conduct(NamedTuple):
    """Where riders and trains depart from an orderly queue. By default they do not."""

    mingle: bool = False  # whoever waits is as likely to get on as anyone else
    stairs: float = 0.0  # seconds that each rider who leaves a train adds to the queue there
    place: FloatArray = np.zeros(0)  # by row, with `stairs`: how far back in that queue, 0 to 1
    seeks_seat: BoolArray = np.zeros(0, bool)  # by rider: lets one half-full train go
    squeeze: FloatArray = np.zeros(0)  # by run: a factor on its capacity


ORDERLY = Conduct()


class Boarded(NamedTuple):
    arrival: FloatArray  # when each rider is off the last train; infinite if the trains ran out
    denials: FloatArray  # riders, by their first train's platform and window, and times left behind
    load: IntArray  # by departure, like the next
    left_behind: IntArray


class _Queues(NamedTuple):
    """The riders who wait on each link, as a linked list. The last three fields are by link, and
    the others by rider."""

    row: IntArray
    met: IntArray  # the first train at this platform
    missed: IntArray
    let_go: IntArray  # the row at which the rider last let a train go
    off_at: IntArray  # the call at which the rider is still to pass the stairs
    behind: IntArray
    front: IntArray
    back: IntArray
    length: IntArray


def board_trains(
    network: Network,
    riders: Riders,
    denied: DeniedBoarding,
    capacity: FloatArray | int,
    push_in: int,
    conduct: Conduct = ORDERLY,
) -> Boarded:
    """Riders are left behind as eta says, and also by full trains. `capacity` is by line. A rider
    who has been left `push_in` times boards a full train."""
    trains, (link, line) = network.departures, network.platforms.T
    denials = np.zeros((*denied.eta.shape[:2], max(denied.eta.shape[2], 11)))
    left = np.zeros(len(trains.time), np.int32)
    first, last = riders.ready.min(initial=np.inf), riders.ready.max(initial=0)
    met = np.flatnonzero((trains.time >= first) & (trains.time <= last + limits.JOURNEY_SECONDS))
    met = met[sort_order(0 * met, trains.time[met])]
    room = np.broadcast_to(capacity, len(network.lines)).astype(float)[line[trains.platform[met]]]
    if len(conduct.squeeze):
        room *= conduct.squeeze[owners(network.run_starts)[trains.call[met]]]
    count, links = len(riders.ready), len(trains.link_starts)
    arrival, (aboard, alighting) = np.full(count, np.inf), np.zeros((2, len(trains.arrival)), "i4")
    lists = *np.full((5, count), -1), *np.full((2, links), -1), np.zeros(links, int)
    queues = _Queues(riders.starts[:-1].copy(), *lists)
    _operate(
        trains,
        met,
        link.copy(),
        network.routes,
        riders,
        np.argsort(riders.ready),
        denied.eta.cumsum(axis=2),
        denied.windows.of_day_minute,
        room,
        push_in,
        conduct,
        queues,
        Heap.with_room(count),
        alighting,
        Boarded(arrival, denials, aboard, left),
    )
    if conduct.stairs:
        arrival += conduct.stairs * conduct.place[riders.starts[1:] - 1] * alighting[queues.off_at]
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
    conduct: Conduct,
    queues: _Queues,
    walking: Heap,
    alighting: IntArray,
    found: Boarded,
) -> None:
    """Run the trains in order of departure, and fill in `found`. Its `load` is by call here, like
    `alighting`. `capacity` is in the order of the trains."""
    (row, met, missed, let_go, off_at, behind, front, _, length) = queues
    arrival, denials, aboard, left = found
    count, walkers, entered = len(riders.ready), 0, 0
    for turn, train in enumerate(in_order):
        now = trains.time[train]
        while entered < count and riders.ready[by_ready[entered]] <= now:
            walkers = push(walking, walkers, riders.ready[by_ready[entered]], by_ready[entered])
            entered += 1
        while walkers and walking.key[0] <= now:
            rider, ready = walking.item[0], walking.key[0]
            walkers = drop_first(walking, walkers)
            if conduct.stairs and off_at[rider] >= 0:  # only now is it known how many got off
                ready += conduct.stairs * conduct.place[row[rider] - 1] * alighting[off_at[rider]]
                walkers, off_at[rider] = push(walking, walkers, ready, rider), -1
            else:
                _join(queues, routes.link[riders.step[row[rider]]], rider)

        link, call = platform_link[trains.platform[train]], trains.call[train]
        rider, ahead, unasked = front[link], -1, length[link]
        while rider >= 0:
            following, draw = behind[rider], riders.draw[row[rider]]
            stops = routes.stops[routes.first_stop[riders.step[row[rider]]] + trains.variant[train]]
            boards, room = False, capacity[turn] - aboard[call]
            seeks_seat = len(conduct.seeks_seat) and conduct.seeks_seat[rider] and met[rider] < 0
            if seeks_seat and let_go[rider] != row[rider] and 0 < room <= capacity[turn] / 2:
                let_go[rider] = row[rider]
            elif stops:
                if met[rider] < 0:
                    met[rider], missed[rider] = train, 0
                platform = trains.platform[met[rider]]
                window = window_of_day_minute[trains.day_minute[met[rider]]]
                denied = missed[rider] < cumulative_eta.shape[2] - 1 and (
                    draw >= cumulative_eta[platform, window, missed[rider]]
                )
                # The draw's later digits serve as a fresh one for each train.
                before = unasked * (draw * 1000.0 ** (missed[rider] % 4 + 1) % 1) * conduct.mingle
                boards = not denied and (room > before or missed[rider] >= push_in)
                if boards:
                    denials[platform, window, min(missed[rider], denials.shape[2] - 1)] += 1
                missed[rider] += 1
                left[train] += not boards
            if boards:
                for stop in range(stops):
                    aboard[call + stop] += 1
                alighting[call + stops] += 1
                met[rider], off_at[rider] = -1, call + stops
                row[rider] += 1
                if row[rider] == riders.starts[rider + 1]:
                    arrival[rider] = trains.arrival[call + stops]
                else:
                    ready = trains.arrival[call + stops] + riders.walk[row[rider]]
                    walkers = push(walking, walkers, ready, rider)
                _leave(queues, link, rider, ahead)
            else:
                ahead = rider
            rider, unasked = following, unasked - 1


@inlined
def _join(queues: _Queues, link: int, rider: int) -> None:
    if queues.front[link] < 0:
        queues.front[link] = rider
    else:
        queues.behind[queues.back[link]] = rider
    queues.back[link], queues.behind[rider] = rider, -1
    queues.length[link] += 1


@inlined
def _leave(queues: _Queues, link: int, rider: int, ahead: int) -> None:
    """`ahead` is the rider before this one, or -1."""
    following = queues.behind[rider]
    if ahead < 0:
        queues.front[link] = following
    else:
        queues.behind[ahead] = following
    if following < 0:
        queues.back[link] = ahead
    queues.length[link] -= 1
