"""The service by day, period and line."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distpc.core.arrays import FloatArray, IntArray
from distpc.journey.rides import PARTS
from distpc.loads.service.journeys import Batch

BY_LINE = (
    *("trips", "trips_starting", "passenger_km"),
    *(f"{part}_minutes" for part in PARTS),
    *("excess_minutes", "trips_against_plan", "left_behind", "refusals"),
)
OVERALL = ("trips", "against_plan", "on_time", "left_behind", "on_trains")
ON_TIME = 300  # seconds of excess, at most


@dataclass(frozen=True)
class ServiceSums:
    by_line: FloatArray  # BY_LINE, the day and period of the tap-in, line
    overall: FloatArray  # OVERALL: counts of whole trips

    @classmethod
    def zero(cls, cells: int, lines: int) -> "ServiceSums":
        return cls(np.zeros((len(BY_LINE), cells, lines)), np.zeros(len(OVERALL)))

    def __add__(self, other: "ServiceSums") -> "ServiceSums":
        return ServiceSums(self.by_line + other.by_line, self.overall + other.overall)

    def add(self, batch: Batch, cell: IntArray, km: sparse.csr_array | None) -> None:
        """`cell` is each trip's day and period. `km` is by ride and line."""
        rides, (_, cells, lines), cell = batch.rides, self.by_line.shape, cell[batch.owner]
        columns = {
            "trips": rides.aboard,
            "trips_starting": rides.aboard * rides.is_first,
            **{f"{part}_minutes": own / 60 for part, own in zip(PARTS, rides.seconds, strict=True)},
            "excess_minutes": rides.excess / 60,
            "trips_against_plan": rides.aboard * batch.has_plan[batch.owner],
            "left_behind": rides.left_before,
            "refusals": rides.refused,
        }
        place = cell * lines + batch.line
        for name, values in columns.items():
            sums = np.bincount(place, values, cells * lines)
            self.by_line[BY_LINE.index(name)] += sums.reshape(cells, lines)
        if km is not None:
            riders = sparse.csc_array(
                (rides.aboard, cell, np.arange(len(cell) + 1)), (cells, len(cell))
            )
            self.by_line[BY_LINE.index("passenger_km")] += (riders @ km[rides.ride]).toarray()
        self.overall[:] += (
            len(batch.trip),
            batch.has_plan.sum(),
            (batch.excess <= ON_TIME).sum(),
            batch.left_behind.clip(max=1).sum(),
            (rides.call[batch.starts] >= 0).sum(),
        )
