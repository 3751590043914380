"""The probabilities of being left behind: by platform and window (eta), and by departure."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import BoolArray, FloatArray, IntArray, owners
from distpc.core.clock import MINUTES, Clock, Windows
from distpc.data.given import CARD_GROUPS, Given
from distpc.network.paths import Network

# How a cell's eta came about.
METHODS = ("assumed", "given", "mixture", "refined", "uncrowded", "borrowed", "not_converged")
ASSUMED, GIVEN, MIXTURE, REFINED, UNCROWDED, BORROWED, NOT_CONVERGED = range(len(METHODS))


class DeniedByDeparture(NamedTuple):
    """The chance that a departure leaves behind a rider who has already been left k times.

    It holds on `days`, where a departure that is not listed leaves nobody behind. Each group of
    cards reads chances that were fitted to the other groups, so that no trip is its own evidence.
    """

    days: IntArray
    departures: int  # in the network
    departure: IntArray
    chance: FloatArray  # card group, listed departure, k

    def indexed(self) -> tuple[IntArray, FloatArray]:
        """A table of the chances whose row 0 leaves nobody behind, and each departure's row in
        it."""
        row = np.zeros(self.departures, np.int32)
        row[self.departure] = np.arange(1, len(self.departure) + 1)
        return row, with_zero_row(self.chance)


def with_zero_row(chance: FloatArray) -> FloatArray:
    """The chances, with a first row of zeros for the departures that leave nobody behind."""
    return np.pad(chance, ((0, 0), (1, 0), (0, 0)))


NONE_BY_DEPARTURE = DeniedByDeparture(
    np.zeros(0, int), 0, np.zeros(0, int), np.zeros((1, 0, 0), np.float32)
)


@dataclass(frozen=True)
class DeniedBoarding:
    """eta: the probability of being left behind k times, by platform and window."""

    windows: Windows
    eta: FloatArray  # platform, window, times left behind
    trips: FloatArray  # platform, window: the trips behind an estimate
    method: IntArray  # platform, window
    by_departure: DeniedByDeparture = NONE_BY_DEPARTURE  # where it holds, eta only sums it up

    @classmethod
    def none(
        cls, platforms: int, windows: Windows | None = None, most: int = 0
    ) -> "DeniedBoarding":
        windows = windows or Windows.every(MINUTES)
        eta = np.zeros((platforms, len(windows), most + 1))
        eta[:, :, 0] = 1
        return cls(windows, eta, np.zeros(eta.shape[:2]), np.full(eta.shape[:2], ASSUMED, np.int8))

    @property
    def crowded(self) -> BoolArray:
        """Whether each platform was seen, or said, to leave riders behind."""
        return np.asarray(((self.eta[:, :, 0] < 1) & (self.method != BORROWED)).any(axis=1))

    def only_at(self, platforms: BoolArray) -> "DeniedBoarding":
        """A copy in which nobody is left behind at the platforms that are not marked."""
        eta = np.where(platforms[:, None, None], self.eta, np.arange(self.eta.shape[2]) == 0)
        cleared = ~platforms[:, None] & np.isin(self.method, (MIXTURE, REFINED))
        return replace(self, eta=eta, method=np.where(cleared, np.int8(UNCROWDED), self.method))

    def denials(self) -> FloatArray:
        """The mean times left behind, by platform and day minute."""
        mean = (self.eta @ np.arange(self.eta.shape[2])).astype(np.float32)
        return np.ascontiguousarray(mean[:, self.windows.of_day_minute])


def given_by_window(network: Network, given: Given) -> DeniedBoarding:
    """The eta of a `left_behind` table. A row for a shorter time overrides one for a longer."""
    given, platform = _at_platforms(network, given)
    frame = given.frame
    windows = Windows.every(MINUTES, np.unique(frame[["start", "end"]]))
    denied = DeniedBoarding.none(
        len(network.platforms), windows, int(frame["times"].to_numpy().max(initial=0))
    )

    cell = frame.groupby([platform, "start", "end", "days"], sort=False).ngroup().to_numpy()
    first = np.unique(cell, return_index=True)[1]
    eta = np.zeros((len(first), denied.eta.shape[2]))
    eta[cell, frame["times"]] = frame["probability"]
    spans = frame.loc[first, ["start", "end", "days"]].to_numpy(np.int64).T
    number, window = windows.longest_first(*spans)
    denied.eta[platform[first[number]], window] = eta[number]
    denied.method[platform[first[number]], window] = GIVEN
    return denied


def given_by_departure(network: Network, given: Given, clock: Clock) -> DeniedByDeparture:
    """The chances of a `left_behind_by_departure` table, less the rows of other days."""
    given, platform = _at_platforms(network, given)
    frame, trains = given.frame, network.departures
    link = network.platforms[platform, 0].astype(np.int64)
    keys = owners(trains.link_starts).astype(np.int64) << 40 | trains.time
    wanted = (link << 40) + (frame["departure"].to_numpy() - network.epoch)
    first, end = np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, side="right")
    hour_before, hour_after = np.searchsorted(keys, [wanted - 3600, wanted + 3600])
    amid_service = (hour_before < first) & (end < hour_after)
    reason = "is no departure of a train from this platform. Correct it, or leave the table out"
    given.rows.require((first < end) | ~amid_service | given.is_earlier, "departure", reason)

    # Trains that leave in the same second take their rows in turn.
    turn = frame.groupby([wanted, "times", "card_group"]).cumcount().to_numpy()
    given.rows.require(
        (first == end) | (first + turn < end), "departure", "is given twice. Keep one row"
    )
    frame, number = frame[first < end], (first + turn)[first < end]
    departure, row = np.unique(number, return_inverse=True)
    most = int(frame["times"].to_numpy().max(initial=0)) + 1
    chance = np.zeros((CARD_GROUPS, len(departure), most), np.float32)
    for group in range(CARD_GROUPS):
        for named in (0, group + 1):  # a row for one group overrides a row for all
            own = (frame["card_group"] == named).to_numpy()
            chance[group, row[own], frame["times"][own]] = frame["probability"][own]
    days = np.unique(clock.service_days(frame["departure"].to_numpy()))
    return DeniedByDeparture(days, len(trains.time), departure, chance)


def _at_platforms(network: Network, given: Given) -> tuple[Given, IntArray]:
    platform = network.platform_of(*given.frame[["station", "towards", "line"]].to_numpy().T)
    reason = "is not the next stop of any train of this line from this station. Correct it"
    given.rows.require((platform >= 0) | given.is_earlier, "towards", reason)
    return given.where(platform >= 0), platform[platform >= 0]
