"""How late each train was at each call, when the times given are only a plan."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import IntArray, hashed
from distpc.core.clock import Clock
from distpc.data.given import CARD_GROUPS, DELAY_COLUMNS, Given
from distpc.network.calls import ListedCalls
from distpc.network.paths import Network
from distpc.network.timetable import Departures

ALL_CARDS = CARD_GROUPS  # the last row of `Delays.seconds`


class Delays(NamedTuple):
    """Each group of cards reads delays that were learnt from the other groups, so that no trip
    is its own evidence. The last row is learnt from all cards. It is empty if trains keep time."""

    seconds: IntArray  # card group, call

    @classmethod
    def zero(cls, calls: int) -> "Delays":
        return cls(np.zeros((CARD_GROUPS + 1, calls), np.int16))

    @property
    def found(self) -> bool:
        return bool(self.seconds.size)

    def distance_from(self, other: "Delays") -> float:
        """The mean difference at a call, in seconds."""
        ours, theirs = (own.seconds[ALL_CARDS] if own.found else 0 for own in (self, other))
        return float(np.abs(ours - theirs).mean())

    def as_run(self, trains: Departures) -> Departures:
        """The departures with their delays added. They are not sorted again, so use them only for
        mean times."""
        if not self.found:
            return trains
        late = self.seconds[ALL_CARDS]
        return trains._replace(time=trains.time + late[trains.call], arrival=trains.arrival + late)


NO_DELAYS = Delays.zero(0)


def given_delays(network: Network, calls: ListedCalls, given: Given, clock: Clock) -> Delays:
    """The delays of a `delays` table, less the rows of other days.

    A call with no row is on time, unless its whole day has none: the offsets were fitted beside
    these delays, so it then gets their mean.
    """
    frame, run = given.frame, calls.run
    name = pd.Index(calls.names).get_indexer(frame["run"].cat.categories)[frame["run"].cat.codes]
    time = frame["departure"].to_numpy()
    known = pd.Series(
        calls.train_call, hashed(calls.line[run], calls.name[run], calls.station, calls.departure)
    )
    wanted = hashed(
        frame["line"].to_numpy(), name, frame["station"].to_numpy(), time - network.epoch
    )
    call = known[~known.index.duplicated()].reindex(wanted, fill_value=-1).to_numpy()
    day = clock.service_days(time)
    listed = (call >= 0) | ~np.isin(day, calls.day)
    reason = "is not when this run leaves this station. Correct it, or leave the table out"
    given.rows.require(listed | given.is_earlier, "departure", reason)
    delays = Delays.zero(len(network.departures.arrival))
    if len(frame):
        delays.seconds[:, calls.train_call[~np.isin(calls.day, day)[run]]] = frame["delay"].mean()
    delays.seconds[:, call[call >= 0]] = frame[list(DELAY_COLUMNS)].to_numpy()[call >= 0].T
    return delays
