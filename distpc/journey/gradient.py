"""The log-likelihood of trips, and its derivatives by the walk tables, for calibration."""

from typing import NamedTuple

import numpy as np

from distpc.core.arrays import FloatArray
from distpc.core.compiler import in_place, inlined
from distpc.journey import passes
from distpc.journey.journeys import Journeys, Weighted, next_trip
from distpc.journey.model import Lookup
from distpc.journey.passes import Pass, Rider
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures


class TableGradient(NamedTuple):
    """Sums over trips. The last two are only filled when the tables are ladders. Each has the sum
    of the trips' derivatives, and then the sum of their squares, which is the information."""

    totals: FloatArray  # the log-likelihood, and its derivative by the stray share
    by_table: FloatArray
    by_lingering: FloatArray
    by_median: FloatArray  # by each walk's log median
    by_peak: FloatArray  # by each day minute's log factor


def table_gradient(network: Network, lookup: Lookup, trips: Weighted) -> TableGradient:
    by_shift = (np.zeros((2, size)) for size in (lookup.position.shape[1], len(lookup.peak)))
    by_entry = np.zeros_like(lookup.table), np.zeros_like(lookup.lingering)
    sums = TableGradient(np.zeros(2), *by_entry, *by_shift)
    memory = Pass.empty(), np.zeros(lookup.position.shape[1])
    _table_gradient(network.departures, network.routes, lookup, *trips, *memory, sums)
    return sums


@in_place
def _table_gradient(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    journeys: Journeys,
    share: FloatArray,
    p: Pass,
    score: FloatArray,
    sums: TableGradient,
) -> None:
    """`score` is working memory for one trip's derivatives by the walks' log medians."""
    terms = p.terms
    for turn in range(len(journeys.order)):
        trip = next_trip(journeys, turn)
        likelihood, held = passes.path_terms(trains, routes, lookup, journeys, share, trip, p)
        rider, first = passes.rider_of(journeys, lookup, trip), journeys.starts[trip]
        density, entering, leaving = 0.0, 0.0, 0.0
        for row in range(first, journeys.starts[trip + 1]):
            density += terms[row - first]
            if terms[row - first] > 1e-7 * likelihood:
                path, weight = (
                    journeys.path[row],
                    (1 - lookup.stray_share) * share[row] / likelihood,
                )
                if row != held:
                    passes.forward(trains, routes, lookup, path, rider, p)
                held = row
                passes.backward(trains, routes, lookup, path, rider, p)
                entering += _add_walks(routes, lookup, path, rider, p, weight, sums, score)
                leaving += _add_exit(routes, lookup, path, rider, p, weight, sums, score)
        sums.totals[0] += np.log(likelihood)
        sums.totals[1] += (1 / lookup.max_journey - density) / likelihood
        if lookup.rungs:
            _add_score(sums.by_peak, journeys.traits[trip].entry, entering)
            _add_score(sums.by_peak, journeys.traits[trip].exit, leaving)
            for row in range(first, journeys.starts[trip + 1]):
                path = journeys.path[row]
                for step in range(routes.step_starts[path], routes.step_starts[path + 1] + 1):
                    at_end = step == routes.step_starts[path + 1]
                    walk = lookup.after_path[path] if at_end else lookup.before_step[step]
                    _add_score(sums.by_median, walk, score[walk])
                    score[walk] = 0.0


@inlined
def _add_score(sums: FloatArray, at: int, score: float) -> None:
    sums[0, at] += score
    sums[1, at] += score * score


@inlined
def _add_entry(
    lookup: Lookup, rung: tuple[int, float], seconds: int, slope: float, by_table: FloatArray
) -> float:
    """Add a derivative by one value of a walk. Returns what that makes by its log median."""
    (row, upper), at = rung, passes.column(lookup, seconds)
    by_table[row, at] += slope * (1 - upper)
    if not lookup.rungs:
        return 0.0
    above = np.uint64(row + 1)
    by_table[above, at] += slope * upper
    return float(slope * lookup.rungs * (lookup.table[above, at] - lookup.table[row, at]))


@inlined
def _add_walks(
    routes: Routes,
    lookup: Lookup,
    path: int,
    rider: Rider,
    p: Pass,
    weight: float,
    sums: TableGradient,
    score: FloatArray,
) -> float:
    """For the walks to platforms. Returns the derivative by the access walk's log median."""
    entering = 0.0
    for step in range(routes.step_starts[path], routes.step_starts[path + 1]):
        stage = step - routes.step_starts[path] + 1
        rung, total = passes.rung_before(lookup, rider, step, stage), 0.0
        for i in range(*passes.trains_of(p, stage)):
            slope = weight * (p.by_reach[i + 1] - p.by_reach[i])
            for j in range(*passes.trains_of(p, stage - 1)):
                seconds = p.leaves[i] - p.time[j]
                total += _add_entry(lookup, rung, seconds, slope * p.board[j], sums.by_table)
        score[lookup.before_step[step]] += total
        entering += total * (stage == 1)
    return entering


@inlined
def _add_exit(
    routes: Routes,
    lookup: Lookup,
    path: int,
    rider: Rider,
    p: Pass,
    weight: float,
    sums: TableGradient,
    score: FloatArray,
) -> float:
    """Returns the derivative by the egress walk's log median."""
    rung, total = passes.rung_after(lookup, rider, path), 0.0
    for i in range(*passes.trains_of(p, routes.step_starts[path + 1] - routes.step_starts[path])):
        seconds, slope = rider.tap_out - p.time[i], weight * p.board[i]
        total += _add_entry(lookup, rung, seconds, slope, sums.by_table)
        if len(lookup.lingering):
            sums.by_lingering[passes.lingering_column(lookup, seconds)] += slope
    score[lookup.after_path[path]] += total
    return total
