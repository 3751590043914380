"""The probabilities of being left behind (eta), by platform and window."""

from dataclasses import dataclass

import numpy as np

from distpc.arrays import Array
from distpc.clock import MINUTES, Windows
from distpc.inputs.given import Given
from distpc.network.paths import Network

# How a cell's eta came about.
METHODS = ("assumed", "given", "mixture", "refined", "uncrowded", "borrowed", "not_converged")
ASSUMED, GIVEN, MIXTURE, REFINED, UNCROWDED, BORROWED, NOT_CONVERGED = range(len(METHODS))


@dataclass(frozen=True)
class Crowding:
    windows: Windows
    eta: Array  # platform, window, times left behind
    trips: Array  # platform, window: the trips behind an estimate
    method: Array  # platform, window

    @classmethod
    def none(cls, platforms: int, windows: Windows | None = None, most: int = 0) -> "Crowding":
        windows = windows or Windows.every(MINUTES)
        eta = np.zeros((platforms, len(windows), most + 1))
        eta[:, :, 0] = 1
        return cls(windows, eta, np.zeros(eta.shape[:2]), np.full(eta.shape[:2], ASSUMED, np.int8))

    def denials(self) -> Array:
        """The mean times left behind, by platform and moment."""
        mean = (self.eta @ np.arange(self.eta.shape[2])).astype(np.float32)
        return np.ascontiguousarray(mean[:, self.windows.of_moment])


def given_crowding(network: Network, given: Given) -> Crowding:
    """The eta of a `left_behind` table. A row for a shorter time overrides one for a longer."""
    frame = given.frame
    windows = Windows.every(MINUTES, np.unique(frame[["start", "end"]]))
    crowding = Crowding.none(
        len(network.platforms), windows, int(frame["times"].to_numpy().max(initial=0))
    )
    ends = np.column_stack([network.links[network.platforms[:, 0]], network.platforms[:, 1]])
    numbers = {tuple(key): number for number, key in enumerate(ends.tolist())}
    keys = frame[["station", "towards", "line"]].to_numpy().tolist()
    platform = np.array([numbers.get(tuple(key), -1) for key in keys], int)
    reason = "is not the next stop of any train of this line from this station. Correct it"
    given.rows.require(platform >= 0, "towards", reason)

    cell = frame.groupby([platform, "start", "end", "days"], sort=False).ngroup().to_numpy()
    first = np.unique(cell, return_index=True)[1]
    eta = np.zeros((len(first), crowding.eta.shape[2]))
    eta[cell, frame["times"]] = frame["probability"]
    covered = windows.covered(*frame.loc[first, ["start", "end", "days"]].to_numpy(np.int64).T)
    for number in np.argsort(-covered.sum(axis=1), kind="stable"):
        crowding.eta[platform[first[number]], covered[number]] = eta[number]
        crowding.method[platform[first[number]], covered[number]] = GIVEN
    return crowding
