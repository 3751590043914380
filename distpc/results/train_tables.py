"""The output tables about single trains, and about when riders come to them."""

import numpy as np
import pandas as pd

from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.clock import DAY, DAY_STARTS, Clock, Windows, date_of
from distpc.core.store import StoredPart
from distpc.data.gaps import EXCLUDED, seconds_within
from distpc.data.given import DELAY_COLUMNS
from distpc.data.schedule import Calls, Schedule
from distpc.journey.delays import ALL_CARDS, Delays
from distpc.loads.trains import ENTRY_SECONDS, RIDERS_OF_DAY, RidersOfDay
from distpc.network.calls import ListedCalls
from distpc.network.legs import BIN_MINUTES
from distpc.network.occupancy import PlatformLoads
from distpc.network.paths import Network
from distpc.results.tables import names_of, platform_columns, window_columns, zoned
from distpc.runtime.storage import Location

ADDED_RUNS, LEARNT_TRAINS = "added_runs.csv", "learnt_trains.parquet"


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
    network: Network, riders: RidersOfDay, delays: Delays, clock: Clock
) -> pd.DataFrame:
    """Riders who stay aboard from one lap of a loop to the next alight from one run and board
    the other, so that every run balances."""
    calls, (boardings, alightings, left), load = riders.calls, riders.by_call, riders.load
    at, first, last = calls.train_call, calls.run_starts[:-1], calls.run_starts[1:] - 1
    left, load = left.copy(), load.copy()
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


def learnt_trains(schedule: Schedule) -> pd.DataFrame:
    calls = schedule.calls
    return pd.DataFrame(
        {
            "line": names_of(schedule.lines, calls.line),
            "run": pd.Categorical.from_codes(calls.run, schedule.run_names),
            "station": names_of(schedule.stations, calls.station),
            **{n: zoned(getattr(calls, n), schedule.clock) for n in ("arrival", "departure")},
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


def _shown_runs(network: Network, riders: RidersOfDay) -> BoolArray:
    """Not the runs in excluded spans, unless they carry riders who tapped in at other times."""
    ends = riders.calls.run_starts[:-1], riders.calls.run_starts[1:] - 1
    first, last = (riders.calls.departure[end] + np.int64(network.epoch) for end in ends)
    is_empty = np.maximum.reduceat(riders.load, ends[0]) < 1e-6
    return np.asarray(~is_empty | (seconds_within(network.gaps.each(EXCLUDED), first, last) == 0))


def write_day(
    day: int,
    stored: dict[int, StoredPart],
    network: Network,
    delays: Delays,
    out: Location,
    clock: Clock,
    *,
    by_train: bool,
) -> None:
    """A service day's part of train_loads, entries and any delays."""

    def write(name: str, table: pd.DataFrame) -> None:
        with (out / f"{name}.parquet/part-{date_of(day)}.parquet").writing() as stream:
            text = list(table.select_dtypes(exclude=["number", "datetime"]))  # only it repeats
            table.to_parquet(stream, index=False, use_dictionary=text, write_statistics=False)

    riders = stored[day].load(RIDERS_OF_DAY)
    calls, has_trips = riders.calls, riders.entries.any()
    if has_trips:
        write("entries", entries(network, day, riders.entries[0]))
    # On a day without trips, empty trains would pass for ones that nobody took.
    is_ridden = by_train and len(calls.day) and (has_trips or riders.by_call.any())
    if is_ridden and (is_shown := _shown_runs(network, riders)).any():
        write("train_loads", train_loads(network, riders, delays, clock)[is_shown[calls.run]])
    if delays.found and delays.seconds[:, calls.train_call].any():
        write("delays", delay_table(network, calls, delays, clock))
