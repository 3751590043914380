"""The kernel for a panel loading of 0 or 1.

With a and b the sums of w * odds over a trip's plain and loaded paths, c and d the same sums of
the odds, and e = exp(alpha), its probability at a node is (a + b e) / (c + d e). So the nodes
need no exp, no log and no paths.

Cards go through in batches that fit the cache, in passes that are each one flat loop: a loop
over the two or three paths of a trip would cost more in set-up and wrong guesses than in work.
"""

from typing import NamedTuple

import numpy as np

from distpc.arrays import Array, compiled, inlined, unsigned
from distpc.choice.kernel import RESCALE_BELOW, Panels, Products, Sums, fold, unfold, weigh
from distpc.choice.lanes import WIDTH, dot, full, load, store
from distpc.choice.quadrature import Nodes

_BATCH = 128  # trips


class Batch(NamedTuple):
    """Working memory. A trip has two *sides*: its plain paths, then its loaded ones."""

    row: Array  # of each w
    side: Array  # of each w
    terms: Array  # class, side, and 0 for a or b, 1 for c or d; later, the derivatives by them
    shrink: Array  # class, trip: a bound below the trip's probability at any node
    moments: Array  # class, trip, j: the posterior mean of e ** j / ((a + b e) (c + d e))
    inverses: Array  # that fraction's 1 / (...), for one card

    @classmethod
    def sized(cls, classes: int, nodes: int, longest_card: int, largest_set: int) -> "Batch":
        trips = _BATCH + longest_card
        row, side = np.empty((2, trips * largest_set), np.uint32)
        terms, shrink, moments = (np.empty((classes, n * trips)) for n in (4, 1, 3))
        return cls(row, side, terms, shrink, moments, np.empty(nodes * longest_card))


@compiled
def binary_panel(
    panels: Panels,
    nodes: Nodes,
    e: Array,
    worst: float,
    running: Products,
    batch: Batch,
    sums: Sums,
) -> float:
    """No node lowers a probability by a factor below `worst`."""
    starts, classes = panels.card_starts, len(panels.odds)
    log_likelihood, card, first_w = 0.0, 0, 0
    while card < len(starts) - 1:
        end = card + 1
        while end < len(starts) - 1 and starts[end] - starts[card] < _BATCH:
            end += 1
        trips = starts[end] - starts[card]
        count = _spell_out(
            panels, panels.situation[starts[card] : starts[end]], batch.row, batch.side
        )
        w = panels.w[first_w : first_w + count]
        for k in range(classes):
            _gather(w, batch.row, batch.side, panels.odds[k], batch.terms[k, : 4 * trips])
            _bound(batch.terms[k], worst, batch.shrink[k, :trips])
            batch.moments[k, : 3 * trips] = 0.0
        log_likelihood += _cards(panels.prior, starts, card, end, nodes, e, running, batch, sums)
        for k in range(classes):
            _differentiate(batch.moments[k], sums.expected, trips, batch.terms[k])
            _scatter(w, batch.row, batch.side, batch.terms[k], sums.surplus[k])
        card, first_w = end, first_w + count
    return log_likelihood


@compiled
def _spell_out(panels: Panels, situations: Array, rows: Array, sides: Array) -> int:
    """List the row and side of each w of some trips, and return how many there are."""
    starts, loading, entry = panels.situation_starts, panels.loading, 0
    for trip in range(len(situations)):
        row, end = starts[unsigned(situations[trip])], starts[unsigned(situations[trip] + 1)]
        while row < end:
            rows[unsigned(entry)], sides[unsigned(entry)] = (
                row,
                2 * trip + (loading[unsigned(row)] > 0),
            )
            entry, row = entry + 1, row + 1
    return entry


@compiled
def _gather(w: Array, rows: Array, sides: Array, odds: Array, terms: Array) -> None:
    for i in range(len(terms)):
        terms[i] = 0.0
    for entry in range(len(w)):
        share, side = odds[rows[entry]], sides[entry]
        terms[unsigned(2 * side)] += w[entry] * share
        terms[unsigned(2 * side + 1)] += share


@inlined
def _abcd(terms: Array, trip: int) -> tuple[float, float, float, float]:
    at = 4 * trip
    return (
        terms[unsigned(at)],
        terms[unsigned(at + 2)],
        terms[unsigned(at + 1)],
        terms[unsigned(at + 3)],
    )


@compiled
def _bound(terms: Array, worst: float, shrink: Array) -> None:
    for trip in range(len(shrink)):
        a, b, c, d = _abcd(terms, trip)
        shrink[trip] = worst * (a + b) / (c + d)


@compiled
def _cards(
    prior: Array,
    starts: Array,
    first_card: int,
    end_card: int,
    nodes: Nodes,
    e: Array,
    running: Products,
    batch: Batch,
    sums: Sums,
) -> float:
    classes, inverses, product = len(prior), batch.inverses, running.product
    terms, shrink, moments = batch.terms.ravel(), batch.shrink.ravel(), batch.moments.ravel()
    groups, room, log_likelihood = len(e) // WIDTH // classes, batch.shrink.shape[1], 0.0
    for card in range(first_card, end_card):
        first, trips = starts[card] - starts[first_card], starts[card + 1] - starts[card]
        folded, slot = False, 0
        for k in range(classes):
            for group in range(k * groups, (k + 1) * groups):
                trip, end = k * room + first, k * room + first + trips
                while True:
                    tilt, chance, least = load(e, group), full(1.0), 1.0
                    while trip < end and least > RESCALE_BELOW:
                        a, b, c, d = _abcd(terms, trip)
                        above = a + b * tilt
                        inverse = 1.0 / (above * (c + d * tilt))
                        store(inverses, slot, inverse)
                        chance *= above * (above * inverse)
                        least, trip, slot = least * shrink[unsigned(trip)], trip + 1, slot + 1
                    store(product, group, chance)
                    if least > RESCALE_BELOW:
                        break
                    fold(running, group)
                    folded = True
        if folded:
            log_likelihood += unfold(running, nodes.weight)
        log_likelihood += np.log(weigh(card, prior, nodes, product, sums))

        slot = 0
        for k in range(classes):
            for group in range(k * groups, (k + 1) * groups):
                h0, tilt, slope = load(product, group), load(e, group), full(0.0)
                h1 = h0 * tilt
                h2 = h1 * tilt
                for trip in range(k * room + first, k * room + first + trips):
                    a, b, c, d = _abcd(terms, trip)
                    inverse, slot = load(inverses, slot), slot + 1
                    moments[unsigned(3 * trip)] += dot(h0, inverse)
                    moments[unsigned(3 * trip + 1)] += dot(h1, inverse)
                    moments[unsigned(3 * trip + 2)] += dot(h2, inverse)
                    slope += (b * c - a * d) * inverse
                sums.by_sigma[k, card] += dot(slope * h1, load(nodes.alpha_slope, group))
                sums.by_sigma[k, card] += dot(h0, load(nodes.log_weight_slope, group))
    return log_likelihood


@compiled
def _differentiate(moments: Array, expected: float, trips: int, terms: Array) -> None:
    for trip in range(trips):
        a, b, c, d = _abcd(terms, trip)
        r0, r1, r2 = moments[3 * trip], moments[3 * trip + 1], moments[3 * trip + 2]
        terms[4 * trip], terms[4 * trip + 1] = c * r0 + d * r1, -expected * (a * r0 + b * r1)
        terms[4 * trip + 2], terms[4 * trip + 3] = c * r1 + d * r2, -expected * (a * r1 + b * r2)


@compiled
def _scatter(w: Array, rows: Array, sides: Array, slopes: Array, surplus: Array) -> None:
    for entry in range(len(w)):
        side = sides[entry]
        surplus[rows[entry]] += (
            w[entry] * slopes[unsigned(2 * side)] + slopes[unsigned(2 * side + 1)]
        )
