"""Taps by day, station and hour, from which a day can be set against the others."""

from dataclasses import dataclass

import numpy as np

from distpc.core.arrays import BoolArray, IntArray, divided
from distpc.core.clock import DAY_STARTS, HOUR, WEEK, Clock, weekday
from distpc.core.errors import ConfigError
from distpc.core.text import listing
from distpc.data.trips import Trips

_MORNING = slice(2, 7)  # 05:00 to 10:00, in hours of the service day
_WORKING, _RESTING = 0.85, 0.5  # a day's morning trips, as a share of a working day's


@dataclass(frozen=True)
class HourlyTaps:
    days: IntArray  # service days
    entries: IntArray  # day, station, hour of the service day
    exits: IntArray

    @classmethod
    def of(cls, trips: Trips, dates: list[int], stations: int, clock: Clock) -> "HourlyTaps":
        """`dates` are those of all shards' tap-ins."""
        days = np.unique(np.add.outer(np.array(dates, int), [-1, 0, 1]))
        ends = (trips.origin, trips.tap_in), (trips.destination, trips.tap_in + trips.duration)
        return cls(days, *(by_hour(*end, days, stations, clock) for end in ends))

    def __add__(self, other: "HourlyTaps") -> "HourlyTaps":
        return HourlyTaps(self.days, self.entries + other.entries, self.exits + other.exits)

    def hour_starts(self, clock: Clock) -> IntArray:
        """The instant at which each hour of each day starts."""
        local = (24 * self.days[:, None] + np.arange(24)) * HOUR + DAY_STARTS
        return clock.instants(local.ravel()).reshape(local.shape)


def by_hour(
    station: IntArray, instant: IntArray, days: IntArray, stations: int, clock: Clock
) -> IntArray:
    """Counts by day, station and hour. What is on other days is left out."""
    day, hour = divided((clock.local(instant) - DAY_STARTS) // HOUR, 24)
    number = np.searchsorted(days, day)
    cell = ((number * stations + station) * 24 + hour)[np.append(days, -1)[number] == day]
    counts = np.bincount(cell, minlength=len(days) * stations * 24)
    return counts.astype(np.int32).reshape(len(days), stations, 24)


def require_usual_weekend(taps: HourlyTaps, clock: Clock) -> None:
    """Raise if the taps show a working day at the weekend, and a day of rest in the week."""
    mornings = taps.entries[:, :, _MORNING].sum(axis=2)
    stations = (mornings > 0).sum(axis=1)
    # A day on which many stations have no tap has a gap, and says nothing of its riders.
    counts: BoolArray = (stations > 0.7 * stations.max(initial=0)) & ~np.isin(
        taps.days, clock.holidays
    )
    trips, day_of_week = mornings.sum(axis=1)[counts], weekday(taps.days[counts])
    usual = {day: np.median(trips[day_of_week == day]) for day in np.unique(day_of_week).tolist()}
    working = [own for day, own in usual.items() if day not in clock.weekend]
    if len(working) < 3:
        return
    level = np.median(working)
    resting = [WEEK[d] for d in usual if d not in clock.weekend and usual[d] < _RESTING * level]
    busy = [WEEK[d] for d in usual if d in clock.weekend and usual[d] > _WORKING * level]
    if resting and busy:
        raise ConfigError(
            f"The morning trips look like a working day's on {listing(busy).title()}, and like a "
            f"day off on {listing(resting).title()}. Name the city's weekend, as in data.weekend: "
            "[friday, saturday], or list any holidays in data.holidays."
        )
