"""The output tables about the service (docs/service.md)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import DAY, DAY_TYPES, Clock, Periods, Windows
from distpc.data.gaps import Gap
from distpc.loads.disruptions import time_text
from distpc.loads.service.sums import BY_LINE
from distpc.network.paths import Network
from distpc.results.tables import names_of, platform_columns, window_columns


def service(
    network: Network, days: IntArray, periods: Periods, by_line: FloatArray
) -> pd.DataFrame:
    """`by_line` is that of `ServiceSums`."""
    sums = by_line.reshape(len(BY_LINE), len(days), len(periods), -1).swapaxes(2, 3)
    day, line, period = np.nonzero(
        sums[BY_LINE.index("trips")] + sums[BY_LINE.index("passenger_km")]
    )
    return pd.DataFrame(
        {
            "date": days[day].astype("datetime64[D]").astype(str),
            "line": names_of(network.lines, line),
            "period": pd.Categorical.from_codes(period, periods.names),
            **dict(zip(BY_LINE, sums[:, day, line, period], strict=True)),
        }
    )


def reliability(network: Network, periods: Periods, cells: pd.DataFrame) -> pd.DataFrame:
    """From cells that have a `pair` or a `line`, and then a `day_type` and a `period`."""
    if "pair" in cells:
        ends = np.divmod(network.pairs[cells["pair"]], len(network.stations))
        origin, destination = (names_of(network.stations, end) for end in ends)
        keys = {"origin": origin, "destination": destination}
    else:
        keys = {"line": names_of(network.lines, cells["line"])}
    keys["days"] = pd.Categorical.from_codes(cells["day_type"], DAY_TYPES)
    keys["period"] = pd.Categorical.from_codes(cells["period"], periods.names)
    return pd.DataFrame(keys).join(cells.iloc[:, 3:].round(4))


def delayed_riders(
    network: Network, gaps: Sequence[Gap], delayed: pd.DataFrame, clock: Clock
) -> pd.DataFrame:
    number, origin, destination = (
        delayed.index.get_level_values(level).to_numpy(int) for level in range(3)
    )
    keys = {
        "line": network.lines.text(np.array([gap.line for gap in gaps], int)[number]),
        "start": np.array([time_text(gap.start, clock) for gap in gaps], str)[number],
        "origin": names_of(network.stations, origin),
        "destination": names_of(network.stations, destination),
    }
    return pd.DataFrame(keys).join(delayed.reset_index(drop=True).round(2))


def link_flows(as_run: Network, windows: Windows, load: FloatArray, clock: Clock) -> pd.DataFrame:
    """`load` is by call."""
    trains = as_run.departures
    window = windows.of_day_minute[clock.day_minutes(trains.time + np.int64(as_run.epoch))]
    trips = np.bincount(trains.platform * np.int32(len(windows)) + window, load[trains.call])
    platform, window = np.divmod(cells := np.flatnonzero(trips > 1e-6), len(windows))
    columns = platform_columns(as_run, platform) | window_columns(windows, window)
    return pd.DataFrame(columns).assign(trips=trips[cells])


def counts(network: Network, table: pd.DataFrame) -> pd.DataFrame:
    """From `estimated_counts`, in the input format."""
    is_span, is_dated = table["run"].isna(), table["day"] >= 0
    midnight = pd.to_datetime(table["day"].clip(lower=0) * DAY, unit="s")

    def time(name: str) -> pd.Series:
        text = (midnight + pd.to_timedelta(table[name], "s")).dt.strftime("%Y-%m-%d %H:%M:%S")
        return text.where(is_dated, text.str[11:]).where(is_span, "")

    return pd.DataFrame(
        {
            "station": network.stations.text(table["station"]),
            "towards": network.stations.text(table["towards"]),
            "line": network.lines.text(table["line"]),
            "run": table["run"].fillna("").astype(str),
            "date": midnight.dt.strftime("%Y-%m-%d").where(is_dated, ""),
            "start": time("start"),
            "end": time("end"),
            "days": np.array([*DAY_TYPES, ""])[table["days"]],
            "counted": table["riders"],
            "estimated": table["estimated"].round(3),
            "geh": table["geh"].round(4),
        }
    )
