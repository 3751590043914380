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
from distpc.journey.walk_tables import row_gradient
from distpc.journey.walks import ACCESS, EGRESS

TERMS = ("entry_offset", "exit_offset", "train_time_error", "stray_share", "linger_share")
_STEP = 1e-5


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
