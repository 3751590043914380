"""The derivatives of the log-likelihood by the journey model's parameters.

The backward pass gives the derivative by every entry of the walk tables, and the chain rule
carries it on to the parameters: one pass serves a thousand of them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpc.calibration.walks.table_gradient import table_gradient
from distpc.calibration.walks.trellis import Trellis
from distpc.core.arrays import FloatArray
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.journey.model import HORIZON, JourneyModel, table_rows, tabulate
from distpc.journey.walk_tables import row_slopes
from distpc.journey.walks import ACCESS, EGRESS

TERMS = ("entry_offset", "exit_offset", "train_time_error", "stray_share", "linger_share")
_STEP = 1e-5


class Gradient(NamedTuple):
    """Medians, spreads and peaks are in logs. The information is only known with ladders."""

    log_likelihood: FloatArray
    by_terms: FloatArray  # in the order of TERMS
    by_median: FloatArray
    by_spread: FloatArray  # only its sums over a kind's free walks have a meaning
    by_peak: FloatArray  # by day minute
    median_information: FloatArray
    peak_information: FloatArray

    @classmethod
    def sum(cls, parts: Sequence["Gradient"]) -> "Gradient":
        return cls(*(np.sum(field, axis=0) for field in zip(*parts, strict=True)))


def slopes(
    parts: Sequence[Trellis], model: JourneyModel, *, ladders: bool = False
) -> list[Gradient]:
    """A part's rounding must not depend on which others a worker holds. Along the ridge of walks
    and offsets, it would grow to another answer."""
    walks, terms, rows = model.walks, model.terms, table_rows(model, ladders=ladders)
    # Denied boarding and delays are in the parts already.
    alone = JourneyModel(walks, terms, DeniedBoarding.none(1), model.peaks)
    lookup = tabulate(alone, np.zeros((1, 2), int), HORIZON, ladders=ladders)
    kind = walks.kind[rows.walk]
    exits = kind == EGRESS
    # A ladder's spread is what is left of its walks' once the known part of the pace is taken out.
    wider = replace(walks, spread=walks.spread * np.exp(_STEP * ~walks.spread_given))
    widens = np.log(table_rows(replace(model, walks=wider), ladders=ladders).spread / rows.spread)

    def of_part(part: Trellis) -> Gradient:
        sums = table_gradient(lookup, part)
        by_row = row_slopes(kind, rows.median, rows.spread, terms, lookup.lead, sums.by_table)
        by_linger_share = 0.0
        if terms.linger_share:  # those who linger are taken from those who leave at once
            by_linger_share = np.sum(lookup.lingering * sums.by_lingering) / terms.linger_share
            at_once = np.sum(lookup.table[exits] * sums.by_table[exits])
            by_linger_share -= at_once / (1 - terms.linger_share)
        by_offsets = by_row.by_offset[kind == ACCESS].sum(), by_row.by_offset[exits].sum()
        return Gradient(
            sums.totals[0],
            np.array([*by_offsets, by_row.by_error.sum(), sums.totals[1], by_linger_share]),
            sums.by_median[0] if rows.rungs else by_row.by_median * ~walks.median_given,
            np.bincount(rows.walk, by_row.by_spread * widens, len(walks)) / _STEP,
            sums.by_peak[0],
            sums.by_median[1],
            sums.by_peak[1],
        )

    return [of_part(part) for part in parts]
