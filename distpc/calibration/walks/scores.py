"""Each trip's score: the derivative of its log density by the journey model's parameters.

The backward pass gives the derivative by each value that the forward pass read from the walk
tables. Each of those values has its own derivatives, by a walk's median, its spread and its time.
"""

import operator
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distpc.calibration.thresholds import NEGLIGIBLE
from distpc.core import limits
from distpc.core.arrays import FloatArray, IntArray, for_exact_sums
from distpc.core.clock import MINUTES
from distpc.core.compiler import compiled, inlined, unsigned
from distpc.journey import passes
from distpc.journey.journeys import Journeys, TripsWithPriors, next_trip
from distpc.journey.model import HORIZON, JourneyModel, Lookup, table_rows, tabulate
from distpc.journey.passes import Pass, Rider
from distpc.journey.walk_tables import walk_tables
from distpc.journey.walks import ACCESS, EGRESS, TRANSFER
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures

_STEP = 1e-5  # in a log
_UNIT = 2**-14  # scores are counted in whole units, so that their sums are exact


class Column(IntEnum):
    """The first columns of the scores. All but the offsets and the longest queue at the stairs are
    by a log."""

    entry_offset = 0
    exit_offset = 1
    train_time_error = 2
    stray_share = 3
    linger_share = 4
    stairs = 5
    spread = 6  # one for each kind of walk
    peak = spread + 3  # one for each day minute
    clock = peak + 2 * MINUTES  # one for each station, and then a median for each walk


class Scores(NamedTuple):
    """Sums over trips."""

    log_likelihood: float
    units: IntArray  # of the scores
    products: sparse.csr_array  # of the scores' units, in the upper triangle

    def plus(self, other: "Scores") -> "Scores":
        return Scores(*map(operator.add, self, other))

    @property
    def gradient(self) -> FloatArray:
        return np.asarray(self.units * _UNIT)

    @property
    def information(self) -> sparse.csr_array:
        """The outer product of the scores (BHHH), in the upper triangle."""
        return self.products * _UNIT**2


class _Derivatives(NamedTuple):
    """Of the walk tables, by the logs of two parameters. They are empty if no scores are wanted."""

    spread: FloatArray
    train_time_error: FloatArray


class _Rows(NamedTuple):
    """The trips' log densities, and their scores as a sparse matrix, in the order visited."""

    log_density: FloatArray
    starts: IntArray
    column: IntArray
    score: FloatArray


# A row starts with the columns before `peak`, and then these. Its walks follow.
_ENTRY_PEAK, _EXIT_PEAK, _ENTRY_CLOCK, _EXIT_CLOCK, _FIRST_WALK = range(
    Column.peak, Column.peak + 5
)


def median_columns(network: Network) -> int:
    """The column of the first walk's log median."""
    return Column.clock + len(network.stations)


def card_log_densities(
    blocks: list[TripsWithPriors], network: Network, model: JourneyModel
) -> list[FloatArray]:
    """For each block: its cards' trips in one row, and their log densities in another."""
    lookup, found = tabulate(model, network.platforms, HORIZON, on_grid=True), []
    for trips in blocks:
        card = trips.journeys.covariates["card"][trips.journeys.order]
        card = np.unique(card, return_inverse=True)[1]
        log_density = _rows(network, lookup, trips, None).log_density
        found.append(np.array([np.bincount(card), np.bincount(card, log_density)], float))
    return found


def sum_scores(
    design: sparse.csr_array, blocks: list[TripsWithPriors], network: Network, model: JourneyModel
) -> Scores:
    """`design` has the derivative of each column's parameter by each free parameter."""
    lookup = tabulate(model, network.platforms, HORIZON, on_grid=True)
    derivatives, total, scores = _derivatives(model, lookup), 0.0, []
    for trips in blocks:
        log_density, starts, column, score = _rows(network, lookup, trips, derivatives)
        score[starts[:-1] + Column.stairs] /= lookup.stairs.max(initial=0) or 1
        by_column = score[: starts[-1]], column[: starts[-1]], starts
        own = sparse.csr_array(by_column, (len(log_density), design.shape[0])) @ design
        units = np.round(own.data / _UNIT).astype(np.int64), own.indices, own.indptr
        scores.append(sparse.csr_array(units, own.shape))
        total += for_exact_sums(log_density).sum()
    every = sparse.vstack(scores, "csr")
    return Scores(total, every.sum(axis=0), sparse.triu(every.T.tocsr() @ every, format="csr"))


def _derivatives(model: JourneyModel, lookup: Lookup) -> _Derivatives:
    """By finite differences. A grid's spread is what is left of its walks' once the known part of
    the pace is taken out, so it is worked out again."""
    walks, terms, rows = model.walks, model.terms, table_rows(model, on_grid=True)
    wider = replace(walks, spread=walks.spread * np.exp(_STEP * ~walks.spread_given))
    spread = table_rows(replace(model, walks=wider), on_grid=True).spread
    noisier = replace(terms, train_time_error=terms.train_time_error * np.exp(_STEP))
    kind, extent = walks.kind[rows.walk], (lookup.lead, HORIZON)
    d_spread = walk_tables(kind, rows.median, spread, terms, *extent)
    d_spread -= lookup.table
    d_error, exits = np.zeros(lookup.table.shape, np.float32), kind == EGRESS
    noisy = walk_tables(kind[exits], rows.median[exits], rows.spread[exits], noisier, *extent)
    d_error[exits] = (noisy - lookup.table[exits]) / _STEP
    return _Derivatives(np.divide(d_spread, _STEP, dtype=np.float32), d_error)


def _rows(
    network: Network, lookup: Lookup, trips: TripsWithPriors, derivatives: _Derivatives | None
) -> _Rows:
    count, paths = len(trips.journeys.order), len(trips.share)
    room = count * _FIRST_WALK + paths * (limits.TRANSFERS + 2) if derivatives else 0
    rows = _Rows(np.empty(count), np.zeros(count + 1, "i4"), np.empty(room, "i4"), np.empty(room))
    derivatives = derivatives or _Derivatives(*np.zeros((2, 0, 0), np.float32))
    trains, medians = (network.departures, network.routes), median_columns(network)
    _score(*trains, lookup, derivatives, *trips, medians, Pass.empty(), rows)
    return rows


@compiled
def _score(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    derivatives: _Derivatives,
    journeys: Journeys,
    share: FloatArray,
    medians: int,
    p: Pass,
    rows: _Rows,
) -> None:
    for turn in range(len(journeys.order)):
        trip = next_trip(journeys, routes, turn)
        rider, first = passes.rider_of(journeys, lookup, trip), journeys.starts[trip]
        likelihood = passes.forward_all(trains, routes, lookup, journeys, share, trip, rider, 0, p)
        rows.log_density[turn] = np.log(likelihood)
        if not len(rows.score):
            continue
        column, score = rows.column[rows.starts[turn] :], rows.score[rows.starts[turn] :]
        for place in range(_FIRST_WALK):
            column[place], score[place] = place, 0.0
        size, density = _FIRST_WALK, 0.0
        for row in range(first, journeys.starts[trip + 1]):
            path, own = journeys.path[row], share[row] * max(p.density[row - first], 0.0)
            density += own
            if own > NEGLIGIBLE * likelihood:
                passes.recall(p, row - first)
                passes.backward(trains, routes, lookup, path, rider, p)
                weight = (1 - lookup.stray_share) * share[row] / likelihood
                walks = routes, lookup, derivatives, path, rider, p, weight
                size = _add_path(walks, medians, column, score, size)
        stray = lookup.stray_share * (1 / lookup.max_journey - density) / likelihood
        score[Column.stray_share.value], covariates = stray, journeys.covariates[trip]
        column[_ENTRY_PEAK] = Column.peak.value + covariates.entry
        column[_EXIT_PEAK] = Column.peak.value + covariates.exit
        column[_ENTRY_CLOCK] = Column.clock.value + covariates.origin
        column[_EXIT_CLOCK] = Column.clock.value + covariates.destination
        # A fast gate makes the way in look shorter, and the way out longer.
        score[_ENTRY_CLOCK] = -score[Column.entry_offset.value]
        score[_EXIT_CLOCK] = score[Column.exit_offset.value]
        rows.starts[turn + 1] = rows.starts[turn] + size


@inlined
def _add_path(
    walks: tuple[Routes, Lookup, _Derivatives, int, Rider, Pass, float],
    medians: int,
    column: IntArray,
    score: FloatArray,
    size: int,
) -> int:
    """Add a path's part to its trip's row, and return the row's new size."""
    routes, lookup, derivatives, path, rider, p, weight = walks
    first_step = routes.step_starts[path]
    legs = routes.step_starts[path + 1] - first_step
    for stage in range(legs + 1):  # the walk that follows it
        if stage < legs:
            kind, walk = TRANSFER if stage else ACCESS, lookup.before_step[first_step + stage]
            node = passes.node_before(lookup, rider, first_step + stage, stage + 1)
        else:
            kind, walk = EGRESS, lookup.after_path[path]
            node = passes.node_after(lookup, rider, path)
        d_median = d_later = 0.0
        for j in range(*passes.trains_of(p, stage)):
            before, riders = d_later, weight * p.board[j]
            for i in range(*passes.trains_of(p, stage + 1)) if stage < legs else range(1):
                factor, end = riders, rider.tap_out
                if stage < legs:
                    factor, end = riders * (p.d_reach[i + 1] - p.d_reach[i]), p.leaves[i]
                if abs(factor) > NEGLIGIBLE:
                    own = _add_value(
                        lookup, derivatives, kind, node, end - p.time[j], factor, score
                    )
                    d_median, d_later = d_median + own[0], d_later + own[1]
            if stage and len(lookup.stairs):
                score[Column.stairs.value] += p.queue[j] * (d_later - before)
        if kind != TRANSFER:
            score[_ENTRY_PEAK + (kind == EGRESS)] += d_median
            score[Column.entry_offset.value + (kind == EGRESS)] += d_later
        place = _FIRST_WALK
        while place < size and column[place] != medians + walk:
            place += 1
        if place == size:
            column[place], score[place], size = medians + walk, 0.0, size + 1
        score[place] += d_median
    return size


@inlined
def _add_value(
    lookup: Lookup,
    derivatives: _Derivatives,
    kind: int,
    node: tuple[int, float],
    seconds: int,
    factor: float,
    score: FloatArray,
) -> tuple[float, float]:
    """Add what one value of the tables does to the network-wide scores. Returns what it does to
    those of the walk's log median, and of a second's delay to the walk."""
    (row, upper), at = node, passes.column(lookup, seconds)
    above = unsigned(row + 1)
    d_spread = (1 - upper) * derivatives.spread[row, at] + upper * derivatives.spread[above, at]
    score[Column.spread.value + kind] += factor * d_spread
    if kind == EGRESS:
        d_error = derivatives.train_time_error
        d_log_error = (1 - upper) * d_error[row, at] + upper * d_error[above, at]
        score[Column.train_time_error.value] += factor * d_log_error
        if len(lookup.lingering):  # those who linger are taken from those who leave at once
            at_once = passes.walk_value(lookup, node, seconds)
            lingering = lookup.lingering[passes.lingering_column(lookup, seconds)]
            odds = lookup.linger_share / (1 - lookup.linger_share)
            score[Column.linger_share.value] += factor * (lingering - odds * at_once)
    d_median = lookup.nodes_per_log * (lookup.table[above, at] - lookup.table[row, at])
    d_later = passes.walk_value(lookup, node, seconds - 1)
    d_later -= passes.walk_value(lookup, node, seconds + 1)
    return factor * d_median, factor * d_later / 2
