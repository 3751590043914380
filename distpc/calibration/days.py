"""One service day's trips, which loads and delays need all together."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from distpc.core.arrays import IntArray
from distpc.journey.denied_boarding import Denials
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.model import JourneyModel
from distpc.network.paths import Network


class Day(NamedTuple):
    number: int
    trips: TripsWithPriors
    departure: IntArray  # those of the day
    run: IntArray  # the same

    def trips_under(self, denials: Denials) -> TripsWithPriors:
        """The trips, marked to read these chances if they are of the day."""
        journeys, covariates = self.trips.journeys, self.trips.journeys.covariates.copy()
        covariates["by_departure"] = self.number in denials.days
        return TripsWithPriors(journeys._replace(covariates=covariates), self.trips.share)


State = TypeVar("State")
Result = TypeVar("Result")
_BUSIEST_TRIPS = 500_000


class Days(Protocol):
    """The trips by service day, wherever they are kept."""

    trips: dict[int, int]  # how many each day has

    def map(
        self,
        function: Callable[[Day, State, Network, JourneyModel], Result],
        model: JourneyModel,
        states: Mapping[int, State],
    ) -> dict[int, Result]:
        """The function's result for each day that has a state."""


def busiest(days: Days, enough: int = _BUSIEST_TRIPS) -> list[int]:
    """Enough days to learn from what holds for all."""
    ranked = sorted(days.trips, key=lambda day: (-days.trips[day], day))
    trips = np.cumsum([days.trips[day] for day in ranked])
    return sorted(ranked[: max(int(np.searchsorted(trips, enough)), 2)])


def half_of(half: int | None) -> slice:
    """Every other one of some parts or groups, or else all."""
    return slice(None) if half is None else slice(half, None, 2)
