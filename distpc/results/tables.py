"""The output tables. Those that are also inputs are in the input formats."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.extensions import ExtensionArray

from distpc.core.arrays import FloatArray, IntArray, group_sums, in_blocks, owners
from distpc.core.clock import Clock, Windows
from distpc.data.given import WALK_KINDS
from distpc.data.stations import Directory
from distpc.journey.denied_boarding import ASSUMED, METHODS, DeniedBoarding, DeniedByDeparture
from distpc.journey.stairs import Stairs
from distpc.journey.walks import QUALIFIERS, Walks
from distpc.network.legs import ANY_STOPS
from distpc.network.paths import Network


def estimates(parameters: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    frame = pd.DataFrame.from_dict(dict(parameters), orient="index")
    numeric = frame.columns.drop("fixed")
    return frame.astype(dict.fromkeys(numeric, float)).rename_axis("parameter").reset_index()


def covariance(names: list[str], matrix: FloatArray) -> pd.DataFrame:
    return pd.DataFrame(matrix, names, names).rename_axis("parameter").reset_index()


def routes(network: Network, *, with_direction: bool = False) -> ExtensionArray:
    """Each path in words: `A (Red) B (Blue) C`, or with its direction `A (Red towards X) B`."""
    names, legs = network.stations.names, network.legs
    rides = []
    for line, towards, alight, most_stops in zip(
        network.leg_lines(),
        network.links[legs.link, 1].tolist(),
        legs.alight,
        legs.stop_limits[:, 1].tolist(),
        strict=True,
    ):
        express = " express" if most_stops < ANY_STOPS[1] else ""
        direction = f" towards {names[towards]}" if with_direction else ""
        rides.append(f" ({line}{express}{direction}) {names[alight]}")
    steps = pa.LargeListArray.from_arrays(
        network.step_starts, pa.array(rides).take(network.step_leg)
    )
    origins = pa.array(names).take(network.path_ends()[0])
    return pc.binary_join_element_wise(origins, pc.binary_join(steps, ""), "").to_pandas().array


def distinct_routes(network: Network) -> list[str]:
    """For the paths of one pair. The two ways round a loop would otherwise read the same."""
    plain, directed = list(routes(network)), routes(network, with_direction=True)
    return [
        own if plain.count(own) == 1 else full for own, full in zip(plain, directed, strict=True)
    ]


def path_shares(network: Network, trips: FloatArray) -> pd.DataFrame:
    total = group_sums(trips, network.pair_starts)[owners(network.pair_starts)]
    with np.errstate(invalid="ignore"):
        frame = path_keys(network).assign(trips=trips, share=trips / total, route=routes(network))
    return frame[total > 0]


def link_loads(network: Network, windows: Windows, trips: FloatArray) -> pd.DataFrame:
    link, window = np.nonzero(trips)
    lines = pd.Series(network.lines.text(network.platforms[:, 1])).groupby(network.platforms[:, 0])
    return pd.DataFrame(
        {
            "station": names_of(network.stations, network.links[link, 0]),
            "line": lines.agg("|".join).to_numpy()[link],
            "towards": names_of(network.stations, network.links[link, 1]),
            **window_columns(windows, window),
            "trips": trips[link, window],
        }
    )


def transfers(network: Network, windows: Windows, trips: FloatArray) -> pd.DataFrame:
    station, window = np.nonzero(trips)
    names = names_of(network.stations, station)
    return pd.DataFrame(
        {"station": names, **window_columns(windows, window), "trips": trips[station, window]}
    )


def path_keys(network: Network) -> pd.DataFrame:
    origin, destination = (names_of(network.stations, end) for end in network.path_ends())
    path = pd.Categorical(network.path_names)
    return pd.DataFrame({"origin": origin, "destination": destination, "path": path})


def paths(network: Network) -> pd.DataFrame:
    path, leg, legs = owners(network.step_starts), network.step_leg, network.legs
    limits = {  # only where a line's expresses are legs of their own
        name: pd.Series(column[leg], dtype="Int16").mask(column[leg] == usual).array
        for name, column, usual in zip(
            ("least_stops", "most_stops"), legs.stop_limits.T, ANY_STOPS, strict=True
        )
        if (column != usual).any()
    }
    return (
        path_keys(network)
        .take(path)
        .assign(
            leg=np.arange(len(path)) - network.step_starts[path] + 1,
            line=pd.Categorical(network.leg_lines()).take(leg),
            board=names_of(network.stations, legs.board[leg]),
            alight=names_of(network.stations, legs.alight[leg]),
            towards=names_of(network.stations, network.links[legs.link[leg], 1]),
            **limits,
        )
    )


def walks(network: Network, table: pd.DataFrame, fitted: Walks) -> pd.DataFrame:
    """The walks that paths take, as fitted, and the other given ones."""
    keys = ["station", "kind", *QUALIFIERS]
    taken, others = fitted.table(), table[table["median_given"]]
    rows = pd.concat([taken, others[taken.columns]]).drop_duplicates(keys).sort_values(keys)
    return walk_rows(network, rows)


def walk_rows(network: Network, rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of a walk table in words, with their `trips` if they have any."""
    frame = pd.DataFrame(
        {
            "station": network.stations.text(rows["station"].to_numpy()),
            "kind": np.array(WALK_KINDS)[rows["kind"]],
            "median": rows["median"].to_numpy(),
            **{name: rows[name].to_numpy() for name in ("spread", "trips") if name in rows},
        }
    )
    for name in QUALIFIERS:
        if (rows[name] >= 0).any():
            directory = network.lines if name.endswith("line") else network.stations
            frame[name] = directory.text(rows[name].to_numpy())
    return frame


def stairs(network: Network, queues: Stairs) -> pd.DataFrame:
    link, window = np.nonzero(queues.seconds)
    return pd.DataFrame(
        {
            "station": names_of(network.stations, network.links[link, 1]),
            "from_station": names_of(network.stations, network.links[link, 0]),
            **window_columns(queues.windows, window),
            "seconds": queues.seconds[link, window].astype(float),
        }
    )


def left_behind(network: Network, crowding: DeniedBoarding) -> pd.DataFrame:
    """Every cell that was given or estimated. One that is missing had no data, and no crowding."""
    shown = (crowding.eta > 0) | (np.arange(crowding.eta.shape[2]) == 0)
    platform, window, times = np.nonzero(shown & (crowding.method != ASSUMED)[:, :, None])
    return pd.DataFrame(
        {
            **platform_columns(network, platform),
            "times": times,
            "probability": crowding.eta[platform, window, times],
            **window_columns(crowding.windows, window),
            "trips": crowding.trips[platform, window].round(1),
            "method": pd.Categorical.from_codes(crowding.method[platform, window], METHODS),
        }
    )


def left_behind_by_departure(
    network: Network, denials: DeniedByDeparture, clock: Clock
) -> pd.DataFrame:
    """Each day's first departure is listed too, so that a day with no full train has a row."""
    trains, epoch = network.departures, np.int64(network.epoch)
    day = in_blocks(lambda time: clock.service_days(time + epoch).astype(np.int32), trains.time)
    by_day = (np.flatnonzero(day == own) for own in denials.days.tolist())
    departure = np.union1d(denials.departure, [own[trains.time[own].argmin()] for own in by_day])
    row, chance = denials.indexed()
    chance = chance[:, row[departure]].swapaxes(0, 1)
    group, times = np.tile(np.indices(chance.shape[1:], np.int8).reshape(2, -1), len(departure))
    listed = {
        **platform_columns(network, trains.platform[departure]),
        "departure": zoned(trains.time[departure] + epoch, clock),
    }
    columns = {name: column.repeat(np.prod(chance.shape[1:])) for name, column in listed.items()}
    columns |= {"times": times, "probability": chance.ravel(), "card_group": group + 1}
    return pd.DataFrame(columns, copy=False)


def zoned(instants: IntArray, clock: Clock) -> pd.DatetimeIndex:
    """With their zone, as an hour passes twice when clocks go back."""
    time = pd.to_datetime(instants, unit="s")
    return time.tz_localize("UTC").tz_convert(clock.zone) if clock.zone else time


def expanded(table: pd.DataFrame, factor: float) -> pd.DataFrame:
    """Loads of the trips that the run used, scaled up to all riders."""
    return table.assign(trips=table["trips"] * factor, trips_used=table["trips"])


def platform_columns(network: Network, platform: IntArray) -> dict[str, pd.Categorical]:
    link, line = network.platforms[platform].T
    return {
        "station": names_of(network.stations, network.links[link, 0]),
        "line": names_of(network.lines, line),
        "towards": names_of(network.stations, network.links[link, 1]),
    }


def names_of(directory: Directory, codes: IntArray) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, directory.names)


def window_columns(windows: Windows, window: IntArray) -> dict[str, pd.Categorical]:
    return {name: pd.Categorical(column).take(window) for name, column in windows.table().items()}
