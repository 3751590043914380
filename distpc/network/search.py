"""The search for each pair's best loop-free paths: A* over legs (docs/method.md, Paths and
attributes)."""

from typing import NamedTuple

import numpy as np

from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import compiled
from distpc.core.heap import Heap, drop_first, push
from distpc.core.threads import THREADS, on_threads

_MOST_NODES = 200_000  # partial paths for one pair; real networks need a few hundred


class Graph(NamedTuple):
    """Legs, sorted by boarding station, with their costs in minutes."""

    board: IntArray
    alight: IntArray
    cost: FloatArray
    station_starts: IntArray  # the legs from each station
    passes_starts: IntArray
    passes: IntArray  # the stations that a leg reaches, its last included
    signature: IntArray  # a hash that adds up along a path: see `Offer`
    change: FloatArray  # the cost of changing trains at each station; infinite where it never pays


class _Nodes(NamedTuple):
    """Working memory, by partial path."""

    leg: IntArray
    parent: IntArray
    depth: IntArray
    signature: IntArray
    settled: IntArray
    spent: FloatArray


def best_paths(
    graph: Graph, origin: IntArray, destination: IntArray, most: int, slack: float, most_legs: int
) -> IntArray:
    """The legs of the paths of each pair, best first, padded with -1.

    Paths over the same links are one path, the cheapest: riders who change trains at different
    stations of a shared section do not take different routes.
    """
    found = np.empty((len(origin), most, most_legs), np.int32)

    def search(stations: IntArray) -> None:
        memory = _Nodes(*np.zeros((5, _MOST_NODES), np.int64), np.zeros(_MOST_NODES))  # type: ignore[call-arg]
        heap = Heap.with_room(_MOST_NODES)
        for station in stations.tolist():
            rows = np.flatnonzero(destination == station)
            own = np.full((len(rows), most, most_legs), -1, np.int32)
            to_go = _cost_to_go(graph, station, most_legs)
            visited = np.zeros(len(graph.change), int)
            _search(graph, origin[rows], station, slack, to_go, memory, heap, visited, own)
            found[rows] = own

    list(on_threads(search, np.array_split(np.unique(destination), THREADS)))
    return found


@compiled
def _search(
    graph: Graph,
    origins: IntArray,
    destination: int,
    slack: float,
    to_go: FloatArray,
    memory: _Nodes,
    heap: Heap,
    visited: IntArray,
    found: IntArray,
) -> None:
    (leg, parent, depth, signature, settled, spent), stamp = memory, 0
    _, most, most_legs = found.shape
    for row in range(len(origins)):
        waiting, nodes, paths, closed, limit = push(heap, 0, 0.0, 0), 1, 0, 0, np.inf
        while waiting and paths < most:
            estimate, node = heap.key[0], heap.item[0]
            waiting = drop_first(heap, waiting)
            if estimate > limit:
                break
            station = graph.alight[leg[node]] if node else origins[row]
            stamp += 1
            visited[origins[row]] = stamp
            fresh, at = True, node
            for other in range(closed):
                fresh &= settled[other] != signature[node]
            while at and fresh:
                for i in range(graph.passes_starts[leg[at]], graph.passes_starts[leg[at] + 1]):
                    fresh &= visited[graph.passes[i]] != stamp
                    visited[graph.passes[i]] = stamp
                at = parent[at]
            if not fresh:
                continue
            settled[closed] = signature[node]
            closed += 1
            if station == destination:
                limit = min(limit, estimate + slack + 1e-9)
                while node:
                    found[row, paths, depth[node] - 1] = leg[node]
                    node = parent[node]
                paths += 1
                continue
            for ride in range(graph.station_starts[station], graph.station_starts[station + 1]):
                cost = spent[node] + (graph.change[station] if node else 0.0) + graph.cost[ride]
                estimate = cost + to_go[most_legs - depth[node] - 1, graph.alight[ride]]
                if estimate < limit and nodes < _MOST_NODES:
                    leg[nodes], parent[nodes], depth[nodes] = ride, node, depth[node] + 1
                    spent[nodes], signature[nodes] = cost, signature[node] + graph.signature[ride]
                    waiting = push(heap, waiting, estimate, nodes)
                    nodes += 1


def _cost_to_go(graph: Graph, destination: int, most_legs: int) -> FloatArray:
    """The least cost after alighting at each station, by the number of legs still allowed."""
    to_go = np.full((most_legs, len(graph.change)), np.inf)
    to_go[:, destination], boarding = 0, graph.change[graph.board] + graph.cost
    for legs in range(1, most_legs):
        np.minimum.at(to_go[legs], graph.board, boarding + to_go[legs - 1, graph.alight])
    return to_go
