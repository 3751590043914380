"""Trips as graphs of the trains that they may have ridden (docs/method.md, Calibration).

Calibration scores the same trips under a hundred sets of walks. Which trains fit between the taps
does not depend on those, and finding them is most of the work. So it is done once.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from distpc.core import limits
from distpc.core.arrays import Array, FloatArray, IntArray, take_records
from distpc.core.compiler import compiled, inlined, unsigned
from distpc.journey import passes
from distpc.journey.journeys import Journeys, TripsWithPriors, next_trip
from distpc.journey.model import Lookup
from distpc.journey.passes import Pass, Rider
from distpc.journey.terms import MeasurementErrors
from distpc.journey.walks import ACCESS, EGRESS, TRANSFER
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures

# An edge carries probability from node to node: its `chance`, and that of a walk that ends
# between `after` and `by` seconds. Node 0 is the tap-in. `walk` counts within the trip.
EDGE = np.dtype(
    [
        *(("source", np.uint32), ("target", np.uint32), ("chance", np.float32)),
        *(("after", np.int16), ("by", np.int16), ("walk", np.uint16)),
    ],
    align=True,
)
# A way out, with its path's share and the seconds that it must have taken.
EXIT = np.dtype(
    [("share", float), ("source", np.uint32), ("seconds", np.int16), ("walk", np.uint16)]
)
WALK = np.dtype([("number", np.uint32), ("kind", np.uint32)])
EDGES, EXITS, WALKS, NODES = range(4)
_EDGES_AT_ONCE = 1 << 18
_MOST_BYTES = 200e6  # of one part. Slow trips among frequent trains have thousands of edges
_LONGEST = 2**15 - 1  # seconds


class SearchMargin(NamedTuple):
    """The `early_boarding` and `early_exit` up to which a trellis has all the trains."""

    boarding: int
    exit: int

    @classmethod
    def around(cls, terms: MeasurementErrors) -> "SearchMargin":
        return cls(terms.early_boarding + 30, terms.early_exit * 5 // 4 + 40)

    def suits(self, terms: MeasurementErrors) -> bool:
        """Whether it is enough, and not so much more that it wastes time."""
        needed = terms.early_boarding, terms.early_exit
        return all(need <= own <= 2 * need + 200 for need, own in zip(needed, self, strict=True))


class Graphs(NamedTuple):
    """The graphs of some trips, each with its edges in topological order."""

    trips: Journeys  # with their taps and covariates alone
    starts: IntArray  # by trip: of its EDGES, EXITS, WALKS and NODES
    edges: Array
    exits: Array
    walks: Array


class Trellis:
    """The `Graphs` of a sample of trips, in chunks. Chunks past a limit on memory are not kept, but
    rebuilt on each pass."""

    def __init__(
        self,
        network: Network,
        lookup: Lookup,
        trips: TripsWithPriors,
        margin: SearchMargin,
        prune: Callable[[Graphs], Graphs] | None = None,
        *,
        most_bytes: float = _MOST_BYTES,
        chunk_edges: int = _EDGES_AT_ONCE,
    ) -> None:
        wider = lookup._replace(early_boarding=margin.boarding, early_exit=margin.exit)
        trips = trips.by_certainty()  # each has its own rows of the tables, which then stay cached
        self._kept: list[Graphs] = []
        self._rest: Callable[[], Iterator[Graphs]] | None = None
        graphs_of, size, done = partial(_graphs, network, wider, chunk_edges), 0, 0
        for graphs in graphs_of(trips):
            kept = prune(graphs) if prune else graphs
            self._kept.append(kept)
            size, done = size + kept.edges.nbytes, done + len(kept.starts) - 1
            if size > most_bytes:
                rest = trips.journeys._replace(order=trips.journeys.order[done:])
                self._rest = partial(graphs_of, TripsWithPriors(rest, trips.share))
                break

    def __iter__(self) -> Iterator[Graphs]:
        yield from self._kept
        if self._rest:
            yield from self._rest()


def _graphs(
    network: Network, lookup: Lookup, room: int, trips: TripsWithPriors
) -> Iterator[Graphs]:
    (journeys, share), trains = trips, (network.departures, network.routes)
    memory = Pass.empty(), np.zeros(limits.TRANSFERS + 2, np.int64)
    while len(journeys.order):
        starts = np.zeros((room // 16, 4), np.int64)
        found = Graphs(journeys, starts, *(np.empty(room, kind) for kind in (EDGE, EXIT, WALK)))
        if not (count := _trace(*trains, lookup, journeys, share, *memory, found)):
            room *= 2
            continue
        own, covariates = journeys.order[:count], journeys.covariates
        yield Graphs(
            journeys._replace(
                tap_in=journeys.tap_in[own],
                tap_out=journeys.tap_out[own],
                covariates=covariates[own] if len(covariates) else covariates,
            ),
            starts[: count + 1].copy(),
            *(
                take_records(rows, slice(end))
                for rows, end in zip(found[2:], starts[count], strict=False)
            ),
        )
        journeys = journeys._replace(order=journeys.order[count:])


@compiled
def _trace(
    trains: Departures,
    routes: Routes,
    lookup: Lookup,
    journeys: Journeys,
    share: FloatArray,
    p: Pass,
    ends: IntArray,
    found: Graphs,
) -> int:
    """Returns how many trips fit into `found`. `ends` is working memory: by stage, the end of the
    trains from which the rest of the path can still be made."""
    count = min(len(journeys.order), len(found.starts) - 1)
    for turn in range(count):
        trip, at = next_trip(journeys, routes, turn), found.starts[turn + 1]
        for column in range(len(at)):
            at[column] = found.starts[turn, column]
        rider, nodes = passes.rider_of(journeys, lookup, trip), 1
        for row in range(journeys.starts[trip], journeys.starts[trip + 1]):
            path = journeys.path[row]
            if not share[row] or passes.forward(trains, routes, lookup, path, rider, p) < 0:
                continue
            legs, boards = routes.step_starts[path + 1] - routes.step_starts[path], 0
            _find_ends(p, legs, rider.tap_out + lookup.early_exit + 1, ends)
            for stage in range(1, legs + 1):
                step = routes.step_starts[path] + stage - 1
                trains_left = ends[stage] - p.starts[stage]
                kind = ACCESS if stage == 1 else TRANSFER
                walk = _place_of(found, turn, lookup.before_step[step], kind)
                _add_walks(lookup, p, ends, stage, boards, nodes, walk, found, at)
                boards = nodes
                if _add_left_behind(
                    trains, lookup, rider, routes.link[step], p, ends, stage, nodes, found, at
                ):
                    boards += trains_left
                nodes = boards + trains_left
            walk = _place_of(found, turn, lookup.after_path[path], EGRESS)
            for i in range(p.starts[legs], ends[legs]):
                way_out = found.exits[min(at[EXITS], len(found.exits) - 1)]
                way_out.share, way_out.source = share[row], boards + i - p.starts[legs]
                way_out.seconds, way_out.walk = min(rider.tap_out - p.time[i], _LONGEST), walk
                at[EXITS] += 1
        at[NODES] += nodes
        if max(at[EDGES], at[EXITS], at[WALKS]) >= len(found.edges):
            return turn
    return count


@inlined
def _find_ends(p: Pass, legs: int, before: int, ends: IntArray) -> None:
    """Trains that arrive after the last useful one of the next leg has left lead nowhere."""
    for stage in range(legs, 0, -1):
        first, end = passes.trains_of(p, stage)
        while end > first and p.time[unsigned(end - 1)] >= before:
            end -= 1
        ends[stage], before = end, p.leaves[end - 1] if end > first else -(2**40)
    ends[0] = p.starts[0] + 1


@inlined
def _place_of(found: Graphs, turn: int, number: int, kind: int) -> int:
    """The index of a walk among its trip's walks, to which it is added if it is new."""
    first, last = found.starts[turn, WALKS], len(found.walks) - 1
    place = first
    while place < found.starts[turn + 1, WALKS] and found.walks[min(place, last)].number != number:
        place += 1
    walk = found.walks[min(place, last)]
    walk.number, walk.kind = number, kind
    found.starts[turn + 1, WALKS] = max(found.starts[turn + 1, WALKS], place + 1)
    return int(place - first)


@inlined
def _add_edge(
    found: Graphs,
    at: IntArray,
    source: int,
    target: int,
    chance: float,
    after: int,
    by: int,
    walk: int,
) -> None:
    edge = found.edges[unsigned(min(at[EDGES], len(found.edges) - 1))]
    edge.source, edge.target, edge.chance = source, target, chance
    edge.after, edge.by, edge.walk = after, by, walk
    at[EDGES] += 1


@inlined
def _add_walks(
    lookup: Lookup,
    p: Pass,
    ends: IntArray,
    stage: int,
    sources: int,
    targets: int,
    walk: int,
    found: Graphs,
    at: IntArray,
) -> None:
    """Add the edges from the trains of the stage before to the first train that can be caught.
    `sources` and `targets` are the nodes of the two stages' first trains."""
    least = -lookup.early_boarding if stage == 1 else 0
    horizon = lookup.table.shape[1] - lookup.lead - 1
    for j in range(p.starts[stage - 1], ends[stage - 1]):
        after, i = -_LONGEST, p.starts[stage]
        while i < ends[stage] and after < horizon:
            by = min(p.leaves[unsigned(i)] - p.time[unsigned(j)], _LONGEST)
            if by > least:
                source, target = sources + j - p.starts[stage - 1], targets + i - p.starts[stage]
                _add_edge(found, at, source, target, 0.0, after, by, walk)
                after = by
            i += 1


@inlined
def _add_left_behind(
    trains: Departures,
    lookup: Lookup,
    rider: Rider,
    link: int,
    p: Pass,
    ends: IntArray,
    stage: int,
    met: int,
    found: Graphs,
    at: IntArray,
) -> bool:
    """Add the edges from the first train met to the train boarded, whose nodes come next. Returns
    False, and adds none, if these trains leave nobody behind."""
    if not rider.by_departure and lookup.depth[link] == 1:
        return False
    first, end, before, is_crowded = p.starts[stage], ends[stage], at[EDGES], False
    for i in range(first, end):
        for k in range(min(passes.depth_of(lookup, rider, link, p.departure[i]), end - i)):
            eta = passes.eta_of(trains, lookup, rider, p, i, k)
            is_crowded |= eta != (k == 0)
            if eta:
                source = met + i - first
                _add_edge(found, at, source, source + end - first + k, eta, 0, 0, 0)
    if not is_crowded:
        at[EDGES] = before
    return is_crowded
