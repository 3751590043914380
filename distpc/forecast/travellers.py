"""A block's trips, today's and the future's, in groups that face the same choices."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    examples_of,
    group_sums,
    hashed,
    members,
    owners,
)
from distpc.core.clock import DAY, HOUR, Windows, service_day
from distpc.data.gaps import DISRUPTED, LOST, seconds_within
from distpc.forecast.demand import FutureDemand
from distpc.forecast.options import Met, TapIns, likeness, meet
from distpc.forecast.run_trips import Block, Entries
from distpc.forecast.services import Service, Services
from distpc.network.legs import BREAK_IN_SERVICE

# Seconds by which a trip's time may be moved, in the order in which they are tried.
_MOVES = (-30, 29, -300, 300, *(DAY * n for n in (7, -7, 1, -1, 2, -2, 3, -3)), -HOUR, HOUR)


@dataclass(frozen=True)
class Market:
    """What all blocks share."""

    entries: Entries
    windows: Windows  # of the run's cells
    future: FutureDemand
    expansion: float  # all riders, for each trip that the run used


class Travellers(NamedTuple):
    """One trip of each group stands for it."""

    tap_ins: TapIns
    before: Met
    after: Met
    features: FloatArray
    today: FloatArray  # group, class
    trips: FloatArray  # the same, in the future


def travellers_of(block: Block, services: Services, market: Market) -> Travellers:
    before, after, future = services.before, services.after, market.future
    own, today, group = block.timed(market.entries, market.windows, before.clock)
    trips = today * future.factors(own)
    own, met = under_usual_service(own, before, future.days)
    has_path = met.running > 0
    added, riders = future.added(block.origins, future.days)
    tap_ins = TapIns(*map(np.append, own.take(has_path), added))
    met = Met(*map(np.append, met.take(has_path), meet(before, added)))
    # The table's trips take their classes from one more group of cells.
    starts = block.cells.starts
    group = np.append(group[has_path], np.full(len(riders), len(starts) - 1))
    today = np.append(today[has_path], 0 * riders)
    trips = np.append(trips[has_path], riders / market.expansion)
    classes = np.vstack([block.cells.trips, future.riders.trips]).astype(float)
    features = np.vstack([block.cells.features, future.riders.features])
    starts = np.append(starts, len(classes))
    classes /= group_sums(classes.sum(axis=1), starts)[owners(starts), None]

    later = meet(after, tap_ins)
    is_weekend = before.clock.is_weekend(service_day(tap_ins.time))
    alike = likeness([(before, met), (after, later)])
    number = pd.factorize(hashed(alike, group, is_weekend, *tap_ins[:2]))[0]
    example = examples_of(number)
    cell, sizes = members(starts, group[example])
    number_of_cell = owners(sizes)
    trip = example[number_of_cell]
    weights = (
        np.bincount(number, own)[number_of_cell, None] * classes[cell] for own in (today, trips)
    )
    return Travellers(
        tap_ins.take(trip), met.take(trip), later.take(trip), features[cell], *weights
    )


def under_usual_service(trips: TapIns, service: Service, days: IntArray) -> tuple[TapIns, Met]:
    """Every trip of the run had a path. One that seems to have none had its time rounded or drawn,
    or met a gap in the records. It takes a time nearby, or the same time of a like day. So does one
    that met a long disruption, which is no service to forecast from."""
    clock, met, time = service.clock, meet(service, trips), trips.time.copy()
    gaps = service.network.gaps.each(LOST, *DISRUPTED)
    gaps = [gap for gap in gaps if gap.end - gap.start > BREAK_IN_SERVICE / 2]

    def is_usual(met: Met) -> BoolArray:
        is_clear = seconds_within(gaps, met.instant, met.instant + HOUR) == 0
        return np.asarray((met.running > 0) & is_clear)

    odd = np.flatnonzero(~is_usual(met))
    for move in _MOVES:
        moved = trips.take(odd)._replace(time=time[odd] + move)
        day, was = service_day(moved.time), service_day(time[odd])
        is_like = np.isin(day, days) & (clock.is_weekend(day) == clock.is_weekend(was))
        fits = is_usual(found := meet(service, moved)) & (is_like | (day == was))
        time[odd[fits]] += move
        for ours, theirs in zip(met, found, strict=True):
            ours[odd[fits]] = theirs[fits]
        odd = odd[~fits]
    return trips._replace(time=time), met
