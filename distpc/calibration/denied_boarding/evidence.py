"""What each trip says about being left behind at the platforms and windows that it passed
(docs/method.md, By window)."""

import numpy as np

from distpc.calibration.thresholds import TELLING
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import compiled
from distpc.journey.journeys import Journeys, next_trip
from distpc.journey.model import Lookup
from distpc.journey.passes import LEAST_LIKELIHOOD, Pass, backward, forward, rider_of, trains_of
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures

_MOST_CELLS = 256  # of one trip


def left_behind_evidence(
    network: Network, lookup: Lookup, journeys: Journeys, share: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """What each trip says about each cell (link * windows + window) that it may have passed.

    Returns the cells, the probability of having passed them, and the trip's likelihood if
    left behind k times there, relative to its likelihood now.
    """
    room, depth = 12 * len(journeys.tap_in) + 1024, lookup.eta.shape[2]  # a trip tells of about 4
    cell, passed = np.empty(room, np.int32), np.empty(room, np.float32)
    found = cell, passed, np.empty((room, depth), np.float32)
    own = np.empty(_MOST_CELLS, np.int64), np.empty(_MOST_CELLS), np.empty((_MOST_CELLS, depth))
    trains = network.departures, network.routes
    rows = _list_evidence(*trains, lookup, journeys, share, Pass.empty(), own, found)
    return cell[:rows], passed[:rows], found[2][:rows]


@compiled
def _list_evidence(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    journeys: Journeys,
    share: FloatArray,
    p: Pass,
    own: tuple[IntArray, FloatArray, FloatArray],
    found: tuple[IntArray, FloatArray, FloatArray],
) -> int:
    """Returns the rows filled in. `own` is working memory: the present trip's cells, with its
    density through each as it is, and if left behind k times."""
    (cells, through, exactly), (cell, passed, relative) = own, found
    windows, depth, room, rows = lookup.eta.shape[1], lookup.eta.shape[2], len(cell), 0
    for turn in range(len(journeys.order)):
        trip = next_trip(journeys, routes, turn)
        rider = rider_of(journeys, lookup, trip)
        likelihood, met = lookup.stray_share / lookup.max_journey + LEAST_LIKELIHOOD, 0
        for row in range(journeys.starts[trip], journeys.starts[trip + 1]):
            path, weight = journeys.path[row], (1 - lookup.stray_share) * share[row]
            w = forward(trains, routes, lookup, path, rider, p) if weight else -1.0
            if w < 0:
                continue
            likelihood += weight * w
            backward(trains, routes, lookup, path, rider, p)
            for step in range(routes.step_starts[path], routes.step_starts[path + 1]):
                first, end = trains_of(p, step - routes.step_starts[path] + 1)
                for i in range(first, end):
                    window = lookup.window_of_day_minute[trains.day_minute[p.departure[i]]]
                    number, slot = routes.link[step] * windows + window, met - 1
                    while slot >= 0 and cells[slot] != number:
                        slot -= 1
                    if slot < 0 and met < len(cells):
                        slot, met = met, met + 1
                        cells[slot], through[slot] = number, 0.0
                        for k in range(depth):
                            exactly[slot, k] = 0.0
                    if slot >= 0:
                        reach = weight * p.reach[i]
                        through[slot] += reach * p.d_reach[i]
                        for k in range(min(depth, end - i)):
                            exactly[slot, k] += reach * p.d_board[i + k]
        for slot in range(met):
            if rows < room:
                telling = False
                for k in range(depth):
                    change = (exactly[slot, k] - through[slot]) / likelihood
                    relative[rows, k] = max(1 + change, LEAST_LIKELIHOOD)
                    telling |= abs(change) > TELLING
                cell[rows], passed[rows] = cells[slot], through[slot] / likelihood
                rows += telling
    return rows
