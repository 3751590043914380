"""The journey model, and the lookup tables from which the forward pass reads it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import FloatArray, IntArray
from distpc.journey.delays import NO_DELAYS, Delays
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.journey.stairs import NO_STAIRS, Stairs
from distpc.journey.terms import MeasurementErrors
from distpc.journey.walk_tables import lingering_table, walk_tables
from distpc.journey.walks import NO_PEAKS, Peaks, Walks

# The share of the variance of paces that a card's other trips leave unknown, at each level of
# certainty. What is unknown stays in the spread of the trip's walks.
UNKNOWN_PACE = np.array([1.0, 0.5, 0.25, 0.08, 0.0])
PACE_REACH = 3.0  # standard deviations
NODES_PER_LOG = 16  # grid nodes to a unit of log median
_TAIL = 8.5  # standard deviations: a walk is longer once in 10^17
_GRID_TAIL = 4.0  # beyond the top node, which is itself far out
_LEAST_OWN_VARIANCE = 0.1  # the share of a walk's variance that no pace can take
HORIZON = 1500  # seconds; a longer walk is left to lingering and the stray share


@dataclass(frozen=True)
class JourneyModel:
    walks: Walks
    terms: MeasurementErrors
    crowding: DeniedBoarding
    peaks: Peaks = NO_PEAKS
    delays: Delays = NO_DELAYS
    stairs: Stairs = NO_STAIRS
    # By station, the seconds that its gates are fast. It is empty if they all keep time.
    clocks: FloatArray = field(default_factory=lambda: np.zeros(0))

    @property
    def varies_by_trip(self) -> bool:
        return bool(self.terms.pace_spread or len(self.peaks.day_minute))

    @property
    def needs_covariates(self) -> bool:
        """Whether the passes must know more of a trip than its taps."""
        by_departure = self.crowding.by_departure.days
        return (
            self.varies_by_trip or self.delays.found or bool(len(by_departure) + len(self.clocks))
        )


class TableRows(NamedTuple):
    """The lognormals to tabulate: one for each walk, or else grids of them.

    Paces and peaks give every trip its own medians. Walks of one kind and spread then share a grid
    of medians, and a trip interpolates between two of its nodes.
    """

    walk: IntArray  # by row: the walk, or the first that uses the grid
    median: FloatArray
    spread: FloatArray
    position: FloatArray  # certainty, walk: the row before pace and peak, with its fraction
    nodes_per_log: int  # 0 without grids


class Lookup(NamedTuple):
    """The journey model as the forward pass reads it."""

    # By row and seconds + lead. For an egress, the density of the tap-out; for the others,
    # the probability of not yet being on the platform.
    table: FloatArray
    position: FloatArray  # see `TableRows`
    nodes_per_log: int
    most_pace: float  # that the grids have room for
    peak: FloatArray  # by day minute
    lingering: FloatArray  # by seconds + lead; empty if nobody lingers
    lead: int
    early_boarding: int
    early_exit: int
    before_step: IntArray
    after_path: IntArray
    eta: FloatArray
    window_of_day_minute: IntArray
    depth: IntArray  # by link: one more than the most times that anyone is left behind
    left_behind_row: IntArray  # by departure. Row 0 of `left_behind` leaves nobody behind
    left_behind: FloatArray  # card group, row, times left behind so far
    stray_share: float
    linger_share: float
    max_journey: int
    clock: IntArray  # by station, or empty
    stairs: FloatArray  # see `Stairs`
    stairs_window: IntArray  # by day minute
    delay: IntArray = NO_DELAYS.seconds
    most_late: int = 0
    most_early: int = 0
    phases: int = 1

    def merged(self, model: JourneyModel) -> "Lookup":
        """A copy with one row for all walks that are alike, so that more of the table stays in the
        cache. Steps then name rows and not walks, so it serves for counts and densities, but not
        for gradients."""
        if self.nodes_per_log:
            return self
        alike = np.column_stack([model.walks.kind, model.walks.median, model.walks.spread])
        _, first, row = np.unique(alike, axis=0, return_index=True, return_inverse=True)
        row = row.ravel().astype(self.before_step.dtype)
        return self._replace(
            table=self.table[first],
            before_step=row.take(self.before_step),
            after_path=row.take(self.after_path),
        )

    def with_delays(self, delays: Delays) -> "Lookup":
        late, early = int(delays.seconds.max(initial=0)), -int(delays.seconds.min(initial=0))
        return self._replace(delay=delays.seconds, most_late=late, most_early=early)


def tabulate(
    model: JourneyModel, platforms: IntArray, horizon: int | None = None, *, on_grid: bool = False
) -> Lookup:
    """The model as lookup tables. `horizon` cuts off walks of more seconds; by default, none that
    matters. `on_grid` asks for grids of medians even if there are no paces or peaks."""
    walks, terms, denied = model.walks, model.terms, model.crowding
    rows = table_rows(model, on_grid=on_grid)
    lead = max(terms.early_boarding, terms.early_exit) + 1
    if horizon is None:
        tail = _GRID_TAIL if rows.nodes_per_log else _TAIL
        longest = np.max(rows.median * np.exp(tail * rows.spread), initial=0)
        late = max(terms.entry_offset + terms.tap_in_resolution, terms.exit_offset, 0)
        horizon = int(min(longest + late, terms.max_journey)) + lead
    eta, phases = denied.eta, max(terms.phases, 1)
    if phases > 1:  # to the passes, a later phase is like being left behind by the earlier ones
        eta = np.full((*eta.shape[:2], phases), 1 / phases)
    most = np.max((eta > 0).any(axis=1) * np.arange(eta.shape[2]), axis=1)
    depth = np.ones(platforms[:, 0].max() + 1, np.int64)
    np.maximum.at(depth, platforms[:, 0], most + 1)
    return Lookup(
        walk_tables(walks.kind[rows.walk], rows.median, rows.spread, terms, lead, horizon),
        rows.position,
        rows.nodes_per_log,
        float(PACE_REACH * terms.pace_spread),
        model.peaks.by_day_minute(),
        lingering_table(terms, lead),
        lead,
        terms.early_boarding,
        terms.early_exit,
        walks.before_step,
        walks.after_path,
        eta,
        denied.windows.of_day_minute,
        depth,
        *denied.by_departure.indexed(),
        float(terms.stray_share),
        float(terms.linger_share),
        terms.max_journey,
        model.clocks.round().astype(np.int64),
        model.stairs.seconds,
        model.stairs.windows.of_day_minute,
        phases=phases,
    ).with_delays(model.delays)


def table_rows(model: JourneyModel, *, on_grid: bool = False) -> TableRows:
    walks, pace = model.walks, model.terms.pace_spread
    if not (on_grid or model.varies_by_trip):
        every = np.arange(len(walks))
        return TableRows(every, walks.median, walks.spread, every[None].astype(float), 0)
    spread = walks.spread
    if len(np.unique(spread)) > 12:  # a survey's spreads, to the nearest tenth
        spread = np.where(walks.spread_given, np.exp(np.round(np.log(spread), 1)), spread)
    keys = np.column_stack([walks.kind, walks.spread_given, spread])
    family = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    unknown = UNKNOWN_PACE if pace else UNKNOWN_PACE[:1]
    peak, centre = np.append(model.peaks.log_factor, 0), NODES_PER_LOG * np.log(walks.median)
    position, parts, size = np.empty((len(unknown), len(walks))), [], 0
    for number in range(family.max() + 1):
        own = np.flatnonzero(family == number)
        for certainty, share in enumerate(unknown):
            reach = PACE_REACH * pace * (share < 1)
            lowest = np.floor(centre[own].min() + NODES_PER_LOG * (peak.min() - reach) - 0.01)
            node = np.arange(
                lowest, centre[own].max() + NODES_PER_LOG * (peak.max() + reach) + 1.01
            )
            total = spread[own[0]] ** 2
            variance = max(total - (1 - share) * pace**2, _LEAST_OWN_VARIANCE * total)
            parts.append(
                np.broadcast_arrays(own[0], np.exp(node / NODES_PER_LOG), np.sqrt(variance))
            )
            position[certainty, own] = size + centre[own] - lowest
            size += len(node)
    walk, median, spread = map(np.concatenate, zip(*parts, strict=True))
    return TableRows(walk, median, spread, position, NODES_PER_LOG)
