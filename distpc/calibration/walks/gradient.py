"""The derivatives of the log-likelihood by the journey model's parameters.

The backward pass gives the derivative by every entry of the walk tables, and the chain rule
carries it on to the parameters: one pass serves a thousand of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpc.calibration.walks.trellis import EDGES, EXITS, NODES, WALKS, Graphs, Trellis
from distpc.core.arrays import FloatArray, IntArray, take_records
from distpc.core.compiler import compiled, inlined, unsigned
from distpc.journey import passes
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.journey.model import HORIZON, JourneyModel, Lookup, table_rows, tabulate
from distpc.journey.walk_tables import row_gradient
from distpc.journey.walks import ACCESS, EGRESS

TERMS = ("entry_offset", "exit_offset", "train_time_error", "stray_share", "linger_share")
_STEP = 1e-5
_NEVER_TAKEN = 1e-8


class Gradient(NamedTuple):
    """The log-likelihood and its derivatives. Those by medians, spreads and peaks are by their
    logs. The information is only known when the walks are tabulated on grids."""

    log_likelihood: FloatArray
    d_terms: FloatArray  # in the order of TERMS
    d_median: FloatArray
    d_spread: FloatArray  # only its sums over a kind's free walks have a meaning
    d_peak: FloatArray  # by day minute
    median_information: FloatArray
    peak_information: FloatArray

    @classmethod
    def sum(cls, parts: Sequence["Gradient"]) -> "Gradient":
        return cls(*(np.sum(field, axis=0) for field in zip(*parts, strict=True)))


class TableGradient(NamedTuple):
    """Sums over trips. The last two are only filled when the walks are tabulated on grids. Each has
    the sum of the trips' derivatives, and then the sum of their squares, which is the
    information."""

    totals: FloatArray  # the log-likelihood, and its derivative by the stray share
    d_table: FloatArray
    d_lingering: FloatArray
    d_median: FloatArray  # by each walk's log median
    d_peak: FloatArray  # by each day minute's log factor


class _Memory(NamedTuple):
    """Working memory for one trip."""

    row: IntArray  # by walk: its grid node, the next one's weight, and the derivative by that
    upper: FloatArray
    score: FloatArray
    flow: FloatArray  # by node: its probability, and the log-likelihood's derivative by that
    d_flow: FloatArray
    weight: FloatArray  # by edge; and by edge and then exit, its derivative by `upper`
    rise: FloatArray


def gradients(
    parts: Sequence[Trellis], model: JourneyModel, *, on_grid: bool = False
) -> list[Gradient]:
    """The gradient of each part. Parts are kept apart so that rounding does not depend on which of
    them a worker holds: along the ridge of walks and offsets, it would grow to another answer."""
    walks, terms, rows = model.walks, model.terms, table_rows(model, on_grid=on_grid)
    # Denied boarding and delays are in the parts already.
    alone = JourneyModel(walks, terms, DeniedBoarding.none(1), model.peaks)
    lookup = tabulate(alone, np.zeros((1, 2), int), HORIZON, on_grid=on_grid)
    kind = walks.kind[rows.walk]
    exits = kind == EGRESS
    # A grid's spread is what is left of its walks' once the known part of the pace is taken out.
    wider = replace(walks, spread=walks.spread * np.exp(_STEP * ~walks.spread_given))
    widens = np.log(table_rows(replace(model, walks=wider), on_grid=on_grid).spread / rows.spread)

    def of_part(part: Trellis) -> Gradient:
        sums = table_gradient(lookup, part)
        d_row = row_gradient(kind, rows.median, rows.spread, terms, lookup.lead, sums.d_table)
        d_linger_share = 0.0
        if terms.linger_share:  # those who linger are taken from those who leave at once
            d_linger_share = np.sum(lookup.lingering * sums.d_lingering) / terms.linger_share
            at_once = np.sum(lookup.table[exits] * sums.d_table[exits])
            d_linger_share -= at_once / (1 - terms.linger_share)
        d_offsets = d_row.d_offset[kind == ACCESS].sum(), d_row.d_offset[exits].sum()
        return Gradient(
            sums.totals[0],
            np.array([*d_offsets, d_row.d_error.sum(), sums.totals[1], d_linger_share]),
            sums.d_median[0] if rows.nodes_per_log else d_row.d_median * ~walks.median_given,
            np.bincount(rows.walk, d_row.d_spread * widens, len(walks)) / _STEP,
            sums.d_peak[0],
            sums.d_median[1],
            sums.d_peak[1],
        )

    return [of_part(part) for part in parts]


def table_gradient(lookup: Lookup, trellis: Trellis) -> TableGradient:
    """The log-likelihood of some trips, and its derivatives by the entries of the walk tables."""
    sums = _no_sums(lookup)
    for graphs in trellis:
        _add_trips(lookup, graphs, _memory_for(graphs), sums, np.zeros(0))
    return sums


def pruner(lookup: Lookup) -> Callable[[Graphs], Graphs]:
    """A function that drops the edges that trips all but certainly did not take. The walks in
    `lookup` must be near their final values."""
    unused = _no_sums(lookup)

    def pruned(graphs: Graphs) -> Graphs:
        taken, starts = np.empty(len(graphs.edges)), graphs.starts.copy()
        _add_trips(lookup, graphs, _memory_for(graphs), unused, taken)
        kept = np.flatnonzero(taken > _NEVER_TAKEN)
        starts[:, EDGES] = np.searchsorted(kept, starts[:, EDGES])
        return graphs._replace(starts=starts, edges=take_records(graphs.edges, kept))

    return pruned


def _no_sums(lookup: Lookup) -> TableGradient:
    d_shift = (np.zeros((2, size)) for size in (lookup.position.shape[1], len(lookup.peak)))
    d_entry = np.zeros(lookup.table.shape), np.zeros_like(lookup.lingering)
    return TableGradient(np.zeros(2), *d_entry, *d_shift)


def _memory_for(graphs: Graphs) -> _Memory:
    edges, exits, walks, nodes = (np.diff(starts).max() for starts in graphs.starts.T)
    by_walk = np.zeros(walks, np.uint64), *np.zeros((2, walks))
    return _Memory(*by_walk, *np.empty((2, nodes)), *np.empty((2, edges + exits)))


@compiled
def _add_trips(
    lookup: Lookup, graphs: Graphs, m: _Memory, sums: TableGradient, taken: FloatArray
) -> None:
    """Unless it is empty, `taken` gets the probability of each edge given the tap-out."""
    for trip in range(len(graphs.starts) - 1):
        first, end = graphs.starts[trip], graphs.starts[trip + 1]
        rider = passes.rider_of(graphs.trips, lookup, trip)
        for place in range(end[WALKS] - first[WALKS]):
            walk = graphs.walks[first[WALKS] + place]
            shift = rider.entry_shift if walk.kind == ACCESS else rider.transfer_shift
            shift = rider.exit_shift if walk.kind == EGRESS else shift
            row, upper = passes.node_of(lookup, rider.certainty, walk.number, shift)
            m.row[place], m.upper[place], m.score[place] = row, upper, 0.0
        for node in range(end[NODES] - first[NODES]):
            m.flow[node] = m.d_flow[node] = 0.0
        m.flow[0] = 1.0

        density = _flow_forward(lookup, graphs, trip, m)
        stray = lookup.stray_share / lookup.max_journey
        likelihood = (1 - lookup.stray_share) * density + stray + passes.LEAST_LIKELIHOOD
        sums.totals[0] += np.log(likelihood)
        sums.totals[1] += (1 / lookup.max_journey - density) / likelihood
        _flow_back(lookup, graphs, trip, (1 - lookup.stray_share) / likelihood, m, sums)
        for number in range(first[EDGES], end[EDGES] if len(taken) else 0):
            edge, weight = graphs.edges[number], m.weight[number - first[EDGES]]
            taken[number] = m.flow[edge.source] * weight * m.d_flow[edge.target] / likelihood
        if lookup.nodes_per_log:
            entering = leaving = 0.0
            for place in range(end[WALKS] - first[WALKS]):
                walk, score = (
                    graphs.walks[first[WALKS] + place],
                    lookup.nodes_per_log * m.score[place],
                )
                _add_score(sums.d_median, walk.number, score)
                entering += score * (walk.kind == ACCESS)
                leaving += score * (walk.kind == EGRESS)
            _add_score(sums.d_peak, graphs.trips.covariates[trip].entry, entering)
            _add_score(sums.d_peak, graphs.trips.covariates[trip].exit, leaving)


@inlined
def _flow_forward(lookup: Lookup, graphs: Graphs, trip: int, m: _Memory) -> float:
    """Returns the density of the tap-out."""
    table, density, at = lookup.table, 0.0, 0
    for number in range(graphs.starts[trip, EDGES], graphs.starts[trip + 1, EDGES]):
        edge = graphs.edges[unsigned(number)]
        row = m.row[edge.walk]
        after = passes.column(lookup, edge.after)
        by = passes.column(lookup, edge.by)
        weight = table[row, after] - table[row, by]
        if lookup.nodes_per_log:
            above = row + unsigned(1)
            rise = m.rise[unsigned(at)] = table[above, after] - table[above, by] - weight
            weight += m.upper[edge.walk] * rise
        weight = m.weight[unsigned(at)] = weight + edge.chance
        m.flow[edge.target] += weight * m.flow[edge.source]
        at += 1
    for number in range(graphs.starts[trip, EXITS], graphs.starts[trip + 1, EXITS]):
        way_out = graphs.exits[unsigned(number)]
        row, column = m.row[way_out.walk], passes.column(lookup, way_out.seconds)
        weight = table[row, column]
        if lookup.nodes_per_log:
            rise = m.rise[unsigned(at)] = table[row + unsigned(1), column] - weight
            weight += m.upper[way_out.walk] * rise
        if len(lookup.lingering):
            weight += lookup.lingering[passes.lingering_column(lookup, way_out.seconds)]
        m.d_flow[way_out.source] = way_out.share * weight
        density += way_out.share * weight * m.flow[way_out.source]
        at += 1
    return max(density, 0.0)


@inlined
def _flow_back(
    lookup: Lookup, graphs: Graphs, trip: int, d_density: float, m: _Memory, sums: TableGradient
) -> None:
    """The backward pass over one trip's graph, which adds its derivatives to `sums`."""
    first, end = graphs.starts[trip, EDGES], graphs.starts[trip + 1, EDGES]
    at = end - first
    for number in range(graphs.starts[trip, EXITS], graphs.starts[trip + 1, EXITS]):
        way_out = graphs.exits[unsigned(number)]
        derivative = d_density * way_out.share * m.flow[way_out.source]
        _add_entry(lookup, way_out.walk, way_out.seconds, derivative, m, sums)
        if lookup.nodes_per_log:
            m.score[way_out.walk] += derivative * m.rise[unsigned(at)]
        if len(lookup.lingering):
            sums.d_lingering[passes.lingering_column(lookup, way_out.seconds)] += derivative
        at += 1
    for number in range(end - 1, first - 1, -1):
        edge, place = graphs.edges[unsigned(number)], unsigned(number - first)
        m.d_flow[edge.source] += m.weight[place] * m.d_flow[edge.target]
        derivative = (
            d_density * m.flow[edge.source] * m.d_flow[edge.target] * (edge.after < edge.by)
        )
        _add_entry(lookup, edge.walk, edge.after, derivative, m, sums)
        _add_entry(lookup, edge.walk, edge.by, -derivative, m, sums)
        if lookup.nodes_per_log:
            m.score[edge.walk] += derivative * m.rise[place]


@inlined
def _add_entry(
    lookup: Lookup, walk: int, seconds: int, derivative: float, m: _Memory, sums: TableGradient
) -> None:
    """Add a derivative by one value of a walk."""
    row = m.row[unsigned(walk)]
    upper = m.upper[unsigned(walk)]
    column = passes.column(lookup, seconds)
    sums.d_table[row, column] += derivative * (1 - upper)
    if lookup.nodes_per_log:
        sums.d_table[row + unsigned(1), column] += derivative * upper


@inlined
def _add_score(sums: FloatArray, at: int, score: float) -> None:
    sums[0, at] += score
    sums[1, at] += score * score
