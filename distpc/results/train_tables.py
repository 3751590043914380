"""The output tables about single trains, and about when riders come to them."""

import numpy as np
import pandas as pd

from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import DAY, DAY_STARTS, Clock, Windows, date_of
from distpc.data.gaps import EXCLUDED, seconds_within
from distpc.data.given import DELAY_COLUMNS
from distpc.data.schedule import Calls, Schedule
from distpc.journey.delays import ALL_CARDS, Delays
from distpc.loads.trains import ENTRY_SECONDS, TrainRiders
from distpc.network.calls import ListedCalls
from distpc.network.legs import BIN_MINUTES
from distpc.network.occupancy import PlatformLoads
from distpc.network.paths import Network
from distpc.results.tables import names_of, platform_columns, window_columns, zoned
from distpc.runtime.storage import Location

ADDED_RUNS = "added_runs.csv"


def call_columns(network: Network, calls: ListedCalls) -> pd.DataFrame:
    run = calls.run
    return pd.DataFrame(
        {
            "line": names_of(network.lines, calls.line[run]),
            "run": pd.array(np.array(calls.names, object)[calls.name], "str").take(run),
            "station": names_of(network.stations, calls.station),
        }
    )


def train_loads(
    network: Network,
    calls: ListedCalls,
    by_call: FloatArray,
    load_by_call: FloatArray,
    delays: Delays,
    clock: Clock,
) -> pd.DataFrame:
    """Riders who stay aboard from one lap of a loop to the next alight from one run and board
    the other, so that every run balances."""
    at, first, last = calls.train_call, calls.run_starts[:-1], calls.run_starts[1:] - 1
    (boardings, alightings, left), load = by_call.take(at, axis=1), load_by_call.take(at)
    through = np.zeros(len(at))
    through[first], through[last] = ((load - boardings)[end] for end in (first, last))
    through[through < 1e-6] = 0  # rounding
    boardings, alightings = boardings + through, alightings + through
    alightings[first] = boardings[last] = load[last] = left[last] = 0
    departure = clock.local(calls.departure + np.int64(network.epoch))
    return call_columns(network, calls).assign(
        departure=departure.astype("datetime64[s]"),
        delay=delays.seconds[ALL_CARDS, at].astype(float) if delays.found else 0.0,
        boardings=boardings,
        alightings=alightings,
        load=np.where(load < 1e-6, 0, load),
        left_behind=left,
        stay_aboard=through,
        date=calls.day[calls.run].astype("datetime64[D]"),
    )


def delay_table(network: Network, calls: ListedCalls, delays: Delays, clock: Clock) -> pd.DataFrame:
    return call_columns(network, calls).assign(
        departure=zoned(calls.departure + np.int64(network.epoch), clock),
        **dict(zip(DELAY_COLUMNS, delays.seconds[:, calls.train_call], strict=True)),
    )


def added_runs(schedule: Schedule, calls: Calls, names: list[str]) -> pd.DataFrame:
    times = {
        n: zoned(getattr(calls, n), schedule.clock).astype(str) for n in ("arrival", "departure")
    }
    return pd.DataFrame(
        {
            "line": schedule.lines.text(calls.line),
            "run": np.repeat(names, np.diff(calls.run_starts)),
            "station": schedule.stations.text(calls.station),
            **times,
        }
    )


def platform_loads(network: Network, loads: PlatformLoads, capacity: FloatArray) -> pd.DataFrame:
    platform, slot = np.nonzero(loads.trains)
    trains, riders = loads.trains[platform, slot], loads.riders[platform, slot]
    return pd.DataFrame(
        {
            **platform_columns(network, platform),
            **window_columns(Windows.every(BIN_MINUTES), slot),
            "trains": trains.round(3),
            "riders": riders.round(3),
            "occupancy": (riders / trains / capacity[network.platforms[platform, 1]]).round(4),
            "left_behind": loads.left_behind[platform, slot].round(3),
        }
    )


def entries(network: Network, day: int, trips: FloatArray) -> pd.DataFrame:
    """`trips` is by station and step of the service day."""
    station, step = np.nonzero(trips)
    start: IntArray = day * DAY + DAY_STARTS + step * ENTRY_SECONDS
    return pd.DataFrame(
        {
            "station": names_of(network.stations, station),
            "start": start.astype("datetime64[s]"),
            "trips": trips[station, step].astype(np.float32),
        }
    )


def _without_excluded(network: Network, calls: ListedCalls, load: FloatArray) -> ListedCalls:
    """Less the runs in excluded spans, unless they carry riders who tapped in at other times."""
    if not (excluded := network.gaps.each(EXCLUDED)):
        return calls
    ends = calls.run_starts[:-1], calls.run_starts[1:] - 1
    first, last = (calls.departure[end] + np.int64(network.epoch) for end in ends)
    is_empty = np.maximum.reduceat(load[calls.train_call], ends[0]) < 1e-6
    return calls.of_runs(np.flatnonzero(~is_empty | (seconds_within(excluded, first, last) == 0)))


def write_day(
    day: int,
    riders: TrainRiders,
    network: Network,
    calls: ListedCalls,
    delays: Delays,
    out: Location,
    clock: Clock,
) -> None:
    """A service day's part of train_loads, entries and any delays."""

    def write(name: str, table: pd.DataFrame) -> None:
        with (out / f"{name}.parquet/part-{date_of(day)}.parquet").writing() as stream:
            text = list(table.select_dtypes(exclude=["number", "datetime"]))  # only it repeats
            table.to_parquet(stream, index=False, use_dictionary=text, write_statistics=False)

    entered = riders.entries[riders.days == day]
    calls = calls.of_runs(np.flatnonzero(calls.day == day))
    has_trips = entered.any()
    if has_trips:
        write("entries", entries(network, day, entered[0]))
    # On a day without trips, empty trains would pass for ones that nobody took.
    if len(calls.day) and (has_trips or riders.by_call[:, calls.train_call].any()):
        shown = _without_excluded(network, calls, riders.load)
        if len(shown.day):
            table = train_loads(network, shown, riders.by_call, riders.load, delays, clock)
            write("train_loads", table)
    if delays.found and delays.seconds[:, calls.train_call].any():
        write("delays", delay_table(network, calls, delays, clock))
