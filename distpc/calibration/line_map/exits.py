"""The tap-outs of plain trips, moved back along their last line to its first station."""

import numpy as np
import pandas as pd
from scipy import stats

from distpc.calibration.line_map.plain_trips import PlainTrips
from distpc.calibration.line_map.pulses import Exits
from distpc.calibration.line_map.run_times import RunTimes
from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.clock import DAY, DAY_STARTS, HOUR, Clock, service_day
from distpc.core.draws import Salt, uniform_draws
from distpc.data.trips import Trips
from distpc.network.paths import Network

_WAY_OUT = 42  # seconds: the sd of a walk to the exit
_MOST_SLOW = 2  # sds, beyond which a rider was rather left behind, or lingered


def day_types(days: IntArray, clock: Clock) -> IntArray:
    """The type of each day: 0 for a weekday, and 1 for the weekend."""
    return clock.is_weekend(days).astype(np.int64)


def hours_of_service(trips: Trips, clock: Clock, kind: int) -> tuple[int, int]:
    """The first tap-in and the last tap-out on a type of day, in seconds of the service day. If
    the trips lack that type, the other stands for it."""
    local = clock.local(trips.tap_in)
    day = service_day(local)
    own = (is_kind := day_types(day, clock) == kind) | ~is_kind.any()
    tap_in = (local - day * DAY)[own]
    return int(tap_in.min()), min(int((tap_in + trips.duration[own]).max()), DAY + DAY_STARTS)


def exits_by_way(
    plain: PlainTrips,
    network: Network,
    times: RunTimes,
    hours: dict[int, tuple[int, int]],
    clock: Clock,
) -> dict[tuple[int, int], Exits]:
    """By way and type of day. A leg that lines share says nothing of any one of them."""
    (trips, path), found = plain, {}
    last = network.step_starts[path + 1] - 1
    came_from = network.links[network.routes.last_link[last], 0]
    line = np.array([own[0] if len(own) == 1 else -1 for own in network.legs.lines])[
        network.step_leg[last]
    ]
    local = clock.local(trips.tap_in)
    day = service_day(local)
    seconds = (
        local - day * DAY + trips.duration - times.exits[trips.destination].round().astype(int)
    )
    duration, changed = pd.Series(trips.duration), np.diff(network.step_starts)[path] > 1
    slower = (duration - duration.groupby(path).transform("median")).to_numpy()
    is_held_out = uniform_draws(trips.key, Salt.CALIBRATION_FOLD) < 0.5
    for number, way in enumerate(times.ways):
        before, offset = np.full((2, len(network.stations)), -1)
        before[way.stations[1:]], offset[way.stations[1:]] = way.stations[:-1], way.offsets[1:]
        is_off = (line == way.line) & (before[trips.destination] == came_from)
        for kind, (first, end) in hours.items():
            own = is_off & (day_types(day, clock) == kind)
            at_start = (seconds - offset[trips.destination])[own]
            at_start -= _slow_on_way_out(slower[own], changed[own], at_start // HOUR)
            found[number, kind] = Exits(
                day[own], at_start, is_held_out[own], first - int(way.offsets[-1]), end + HOUR // 2
            )
    return found


def _slow_on_way_out(slower: FloatArray, changed: BoolArray, hour: IntArray) -> IntArray:
    """Of the seconds by which each trip was slower than is usual on its path, those that it likely
    lost on the way out: that walk's share of the variance. Without them a pulse is sharper."""
    alike, excess = [changed, hour], pd.Series(slower)
    excess -= excess.groupby(alike).transform("median")
    sd = (excess.abs().groupby(alike).transform("median") / stats.norm.ppf(0.75)).clip(_WAY_OUT)
    excess = excess.clip(-_MOST_SLOW * sd, _MOST_SLOW * sd)
    return np.asarray((excess * (_WAY_OUT / sd) ** 2).round(), np.int64)
