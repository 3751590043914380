"""Train records whose dates and clock times disagree around midnight."""

from collections import Counter

import numpy as np
import pandas as pd

from distpc.core.arrays import IntArray, divided, hashed, in_blocks
from distpc.core.clock import DAY, Clock

_HOUR = 3600
_LATEST_NIGHT, _LEAST_BREAK = 7 * _HOUR, 1800
_MOST_OFF, _CLEARLY_OFF = 120, 3  # seconds from a hop's usual time: of one, and on average


def past_midnight(
    identity: IntArray,
    station: IntArray,
    times: tuple[IntArray, IntArray],
    clock: Clock | None,
    repairs: Counter[str],
) -> tuple[IntArray, IntArray]:
    """Arrivals and departures, with those after midnight counted on from the evening before where
    the records put them back at its start. There is no `clock` for times of day."""
    arrival, departure = times
    if (wraps := in_blocks(lambda a, d: a - d > DAY // 2, arrival, departure)).any():
        departure = departure + DAY * wraps
    local = clock.local(arrival) if clock else arrival
    near = np.flatnonzero(in_blocks(lambda t: divided(t + _HOUR // 2, DAY)[1] < _HOUR, local))
    calls = pd.DataFrame({"id": identity[near], "station": station[near], "time": local[near]})
    if not _wrap_around(calls.assign(day=local[near] // DAY).sort_values(["id", "time"])):
        return arrival, departure
    day, second = divided(local, DAY)
    late = second >= DAY - _HOUR // 2
    night = np.unique(np.concatenate([[0, _LATEST_NIGHT], second[second < _LATEST_NIGHT]]))
    if clock and np.diff(night).max() >= _LEAST_BREAK:
        moved = second <= night[np.diff(night).argmax()]
    else:  # only the runs that cross midnight can be told
        moved = np.isin(hashed(identity, day), hashed(identity[late], day[late])) & (
            second < 3 * _HOUR
        )
    shift = np.zeros(len(arrival), np.int64)
    shift[moved] = clock.instants(local[moved] + DAY) - arrival[moved] if clock else DAY
    repairs["midnight"] += int(moved.sum()) * bool(clock)
    return arrival + shift, departure + shift


def _wrap_around(calls: pd.DataFrame) -> bool:
    """Whether runs carry on at the start of their own date, and not of the next.

    Where ids come again every day both are found, also in a right file that was cut at midnight.
    Then the hop across midnight tells: it takes its usual time only if both ends are one train's.
    """
    is_late = calls["time"] % DAY > DAY // 2
    evenings = calls[is_late].drop_duplicates(["id", "day"], keep="last")
    mornings = calls[~is_late].drop_duplicates(["id", "day"])
    following = calls.groupby(["id", "day", is_late])[["station", "time"]].shift(-1)
    usual = (
        (following["time"] - calls["time"])
        .groupby([calls["station"], following["station"]])
        .median()
    )
    count, off = [], []
    for ahead in (0, 1):
        hops = evenings.merge(mornings.assign(day=mornings["day"] - ahead), on=["id", "day"])
        expected = usual.reindex(pd.MultiIndex.from_frame(hops[["station_x", "station_y"]]))
        took = ((hops["time_y"] - hops["time_x"]) % DAY).to_numpy()
        count.append(len(hops))
        off.append(pd.Series(np.fmin(np.abs(took - expected.to_numpy()), _MOST_OFF)).mean())
    if min(count) >= max(count) / 3 and abs(off[0] - off[1]) > _CLEARLY_OFF:
        return bool(off[0] < off[1])
    return count[0] > count[1]
