"""The derivatives of the log-likelihood by the journey model's parameters.

The backward pass gives the derivative by every entry of the walk tables, and differences of the
tables carry it on to the parameters: one pass serves a thousand of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import BoolArray, FloatArray
from distpc.core.compiler import in_place
from distpc.journey.gradient import table_gradient
from distpc.journey.journeys import Weighted
from distpc.journey.model import JourneyModel, table_rows, tabulate
from distpc.journey.terms import Terms
from distpc.journey.walk_tables import walk_tables
from distpc.journey.walks import ACCESS, EGRESS
from distpc.network.paths import Network

HORIZON = 1500  # seconds; a longer walk is left to lingering and the stray share
TERMS = ("entry_offset", "exit_offset", "train_time_error", "stray_share", "linger_share")
_STEP = 1e-5


class Slopes(NamedTuple):
    """Medians, spreads and peaks are in logs. The information is only known with ladders."""

    log_likelihood: FloatArray
    by_terms: FloatArray  # in the order of TERMS
    by_median: FloatArray
    by_spread: FloatArray  # only its sums over a kind's free walks have a meaning
    by_peak: FloatArray  # by day minute
    median_information: FloatArray
    peak_information: FloatArray

    @classmethod
    def sum(cls, parts: Sequence["Slopes"]) -> "Slopes":
        return cls(*(np.sum(field, axis=0) for field in zip(*parts, strict=True)))


def _row_products(first: FloatArray, second: FloatArray) -> FloatArray:
    """Unlike einsum's, a row's rounding does not depend on the other rows, and so not on which
    parts a worker holds. Along the ridge of walks and offsets, it would grow to another answer."""
    sums = np.empty(len(first))
    _multiply_rows(first, second, sums)
    return sums


@in_place
def _multiply_rows(first: FloatArray, second: FloatArray, sums: FloatArray) -> None:
    for row in range(len(first)):
        total = 0.0
        for column in range(first.shape[1]):
            total += first[row, column] * second[row, column]
        sums[row] = total


def slopes(
    parts: Sequence[Weighted], network: Network, model: JourneyModel, *, ladders: bool = False
) -> list[Slopes]:
    walks, terms, rows = model.walks, model.terms, table_rows(model, ladders=ladders)
    lookup, kind = (
        tabulate(model, network.platforms, HORIZON, ladders=ladders),
        walks.kind[rows.walk],
    )
    sums = [table_gradient(network, lookup, part) for part in parts]
    read = np.any([part.by_table.any(axis=1) for part in sums], axis=0)

    def moved(name: str) -> Terms:
        return Terms(**vars(terms) | {name: getattr(terms, name) + _STEP})

    def by_walk(
        marked: BoolArray,
        terms: Terms = terms,
        median: FloatArray = rows.median,
        spread: FloatArray = rows.spread,
    ) -> FloatArray:
        """By part and walk: the derivative along a step in some rows."""
        at = np.flatnonzero(marked & read)
        change = walk_tables(kind[at], median[at], spread[at], terms, lookup.lead, HORIZON)
        change -= lookup.table[at]
        by_row = (_row_products(change, part.by_table[at]) for part in sums)
        return np.array([np.bincount(rows.walk[at], row, len(walks)) for row in by_row]) / _STEP

    exits = kind == EGRESS
    # Those who linger are taken from those who leave at once.
    by_linger_share = [
        np.sum(lookup.lingering * part.by_lingering) / (terms.linger_share or 1)
        - _row_products(lookup.table, part.by_table)[exits].sum() / (1 - terms.linger_share)
        for part in sums
    ]
    by_terms = np.column_stack(
        [
            by_walk(kind == ACCESS, moved("entry_offset")).sum(axis=1),
            by_walk(exits, moved("exit_offset")).sum(axis=1),
            by_walk(exits, moved("train_time_error")).sum(axis=1),
            [part.totals[1] for part in sums],
            by_linger_share,
        ]
    )
    wider = replace(walks, spread=walks.spread * np.exp(_STEP * ~walks.spread_given))
    spread = table_rows(replace(model, walks=wider), ladders=ladders).spread
    by_spread = by_walk(~walks.spread_given[rows.walk], spread=spread)
    by_median = np.array([part.by_median[0] for part in sums])
    if not rows.rungs:
        by_median = by_walk(~walks.median_given, median=rows.median * np.exp(_STEP))
    return [
        Slopes(
            part.totals[0],
            by_terms[n],
            by_median[n],
            by_spread[n],
            part.by_peak[0],
            part.by_median[1],
            part.by_peak[1],
        )
        for n, part in enumerate(sums)
    ]
