"""Each line's peak as a time-distance diagram, the fullest departures, and the worst platforms."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from distpc.core.arrays import BoolArray, IntArray, changes, examples_of
from distpc.core.clock import clock_text
from distpc.forecast.run_summary import LineCapacity
from distpc.results.report.charts import Chart

WIDTH, _ROW = 640, 15  # of a diagram, and of each of its stations
SHADES = (0.25, 0.5, 0.75, 0.95)  # of capacity, at which a train's colour changes
_ROWS, _MOST_LINES = 10, 40
COLUMNS = ["line", "run", "station", "departure", "delay", "boardings", "load", "left_behind"]
_PLATFORM = ["station", "towards", "line"]
_HALF_HOUR = 1800
_MIDWAY, _HALF_SPAN = np.timedelta64(15, "m"), np.timedelta64(45, "m")


def train_charts(
    days: Iterable[pd.DataFrame], capacity: Mapping[str, LineCapacity]
) -> dict[str, Any]:
    """From train_loads, a day at a time, as a month's would not fit in memory."""
    peaks: dict[str, tuple[float, pd.DataFrame]] = {}
    fullest, refused = [], []
    for day in days:
        calls = _with_hops(day, capacity)
        if calls.empty:
            continue
        share = calls["fullness"].to_numpy()
        least = np.partition(share, -min(_ROWS, len(share)))[-min(_ROWS, len(share))]
        fullest.append(calls.take(np.flatnonzero(share >= least)).nlargest(_ROWS, "fullness"))
        platform, platforms = _by_platform(calls)
        refused.append(platforms)
        half_hour = calls["time"].to_numpy().astype(np.int64) // _HALF_HOUR
        first, count = half_hour.min(), np.ptp(half_hour) + 1
        cell = platform * count + half_hour - first
        riders = np.bincount(cell, calls["load"], len(platforms) * count).reshape(-1, count)
        for at in pd.Series(riders.max(axis=1)).groupby(platforms["line"], observed=True).idxmax():
            line, start = platforms["line"][at], (first + riders[at].argmax()) * _HALF_HOUR
            if riders[at].max() > peaks.get(line, (0,))[0]:
                passing = _passing(calls, platform == at, np.datetime64(int(start), "s"))
                peaks[line] = riders[at].max(), passing
    if not fullest:
        return {"diagrams": [], "fullest": [], "refused": []}
    busiest = sorted(
        peaks, key=lambda line: (-round(peaks[line][1]["left_behind"].sum()), -peaks[line][0])
    )[:_MOST_LINES]
    by_platform = pd.concat(refused).groupby(_PLATFORM, observed=True).sum()
    by_platform = by_platform.query("left_behind >= 0.5")
    return {
        "diagrams": [
            _diagram(peaks[line][1]) | {"legend": _legend(capacity[line])} for line in busiest
        ],
        "fullest": pd.concat(fullest).nlargest(_ROWS, "fullness").to_dict("records"),
        "refused": by_platform.nlargest(_ROWS, "left_behind").reset_index().to_dict("records"),
    }


def _with_hops(day: pd.DataFrame, capacity: Mapping[str, LineCapacity]) -> pd.DataFrame:
    """The departures, each with its train's next call and its share of the capacity."""
    line, run = day["line"].cat.codes.to_numpy(), pd.factorize(day["run"])[0]
    departure = day["departure"].to_numpy().astype("datetime64[s]")
    gap = np.diff(departure, prepend=departure[:1]).astype(int)
    first = changes(line, run) | (gap < 0) | (gap > 3600)
    time = departure + day["delay"].to_numpy().astype("timedelta64[s]")
    riders = np.array([capacity[name].riders for name in day["line"].cat.categories])
    is_known = np.array([capacity[name].is_known for name in day["line"].cat.categories])
    # A line's highest load does not say how full it was, so it is ranked against the largest train.
    size = np.where(is_known, riders, max(entry.riders for entry in capacity.values()))
    at = np.flatnonzero(~first[1:])
    kept = day.drop(columns=["departure", "delay"])
    return kept.take(at).assign(
        time=time[at],
        next_time=time[at + 1],
        towards=day["station"].array.take(at + 1),
        train=first.cumsum()[at],
        share=day["load"].to_numpy()[at] / riders[line[at]],
        fullness=day["load"].to_numpy()[at] / size[line[at]],
        has_capacity=is_known[line[at]],
    )


def _legend(capacity: LineCapacity) -> list[str]:
    """What a line's shades stand for: shares of its capacity, or else numbers of riders."""
    if capacity.is_known:
        first, *others = (f"{share:.0%}" for share in SHADES)
        return [f"under {first} of capacity", *(f"to {share}" for share in others), "full"]
    first, *others = (f"{round(share * capacity.riders, 1):,g}" for share in SHADES)
    return [f"under {first} aboard", *(f"to {load}" for load in others), "more"]


def _by_platform(calls: pd.DataFrame) -> tuple[IntArray, pd.DataFrame]:
    """Each departure's platform, and the platforms with their riders."""
    station, towards, line = (calls[name].cat.codes.to_numpy(np.int64) for name in _PLATFORM)
    platform = pd.factorize(station << 32 | towards << 16 | line, sort=True)[0]
    sums = {name: np.bincount(platform, calls[name]) for name in ("left_behind", "boardings")}
    return platform, calls[_PLATFORM].take(examples_of(platform)).reset_index(drop=True).assign(
        **sums
    )


def _passing(calls: pd.DataFrame, there: BoolArray, start: np.datetime64) -> pd.DataFrame:
    """The calls of the trains that leave a platform around the half hour from `start`."""
    train, time = (calls[name].to_numpy() for name in ("train", "time"))
    near = train[there][np.abs(time[there] - start - _MIDWAY) <= _HALF_SPAN]
    return calls.take(np.flatnonzero(np.isin(train, near)))


def _diagram(calls: pd.DataFrame) -> Chart:
    """Down the stations of the longest run; another branch's are left out."""
    own = {name: column.to_numpy() for name, column in calls.drop(columns="run").items()}
    longest = own["train"] == np.bincount(own["train"]).argmax()
    stops = pd.Index([*own["station"][longest], own["towards"][longest][-1]]).unique()
    top, bottom = (_ROW * stops.get_indexer(own[end]) for end in ("station", "towards"))
    is_shown = (top >= 0) & (bottom > top)
    own = {
        name: values[is_shown] for name, values in (own | {"top": top, "bottom": bottom}).items()
    }
    start, end = pd.Timestamp(own["time"].min()), pd.Timestamp(own["next_time"].max())
    span = max(end - start, pd.Timedelta(minutes=1))

    def across(time: Any) -> Any:
        return np.round((time - start.to_numpy()) / span.to_numpy() * WIDTH, 1)

    ends = across(own["time"]), own["top"], across(own["next_time"]), own["bottom"]
    hops = np.array([*map("M{},{}L{},{}".format, *(end.tolist() for end in ends))])
    shade = np.searchsorted(SHADES, own["share"])
    left = own["left_behind"] >= np.maximum(1, 0.03 * own["load"])
    step = "15min" if span < pd.Timedelta(hours=2.5) else "30min"
    return {
        "line": own["line"][0],
        "date": start.date(),
        "stations": [(name, _ROW * place) for place, name in enumerate(stops)],
        "height": _ROW * (len(stops) - 1),
        "shades": {number: "".join(hops[shade == number]) for number in np.unique(shade).tolist()},
        "left_behind": list(
            zip(ends[0][left], own["top"][left], own["left_behind"][left], strict=True)
        ),
        "times": [
            (across(time.to_numpy()), clock_text(60 * time.hour + time.minute))
            for time in pd.date_range(start.ceil(step), end, freq=step)
        ],
    }
