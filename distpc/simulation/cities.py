"""Built-in networks, as the tables that a user would give."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from distpc.config.simulation import Hold
from distpc.core.arrays import FloatArray, IntArray, changes
from distpc.core.clock import DAY, clock_text, minute_of_day
from distpc.core.errors import ConfigError
from distpc.core.text import suggestion

PEAKS = (8.0, 18.0)  # hours
_COLOURS = "Red Blue Green Gold Pink Teal Plum Grey Lime Navy Rust Jade"
_TREES = "Ash Birch Cedar Elm Fir Hazel Larch Maple Oak Pine Rowan Yew"
_LEAST_HEADWAY = 75  # seconds
PAPER_ETA = (0.2, 0.5, 0.3)


@dataclass(frozen=True)
class City:
    tables: dict[str, pd.DataFrame]
    origins: list[str] | None = None  # None: all stations
    destinations: list[str] | None = None
    hours: tuple[str, str] | None = None  # None: the whole day, with two peaks


@dataclass(frozen=True)
class Line:
    name: str
    stations: list[str]
    seconds: FloatArray  # from each station to the next
    headway: float
    off_peak: float  # times the headway
    dwell: int
    headway_noise: float
    run_noise: float


def grid_city(
    size: int,
    days: IntArray,
    crowding: str,
    layout_seed: int,
    seed: int,
    headways: Mapping[str, float],
) -> City:
    """`size` lines east to west cross `size` lines north to south: 57 stations at 3, 301 at 7.
    `headways` has factors by line."""
    rng = np.random.default_rng(layout_seed)
    across, down = _COLOURS.split()[:size], _TREES.split()[:size]
    for name in set(headways) - {*across, *down}:
        raise ConfigError(
            f"simulation.headways: {name!r} is not a line. {suggestion(name, across + down)}"
        )
    lines, ends = [], 2 if size < 6 else 3
    for name in across + down:
        others, own = (
            (down if name in across else across),
            (f"{name} {n}" for n in itertools.count(1)),
        )
        stations = [next(own) for _ in range(ends)]
        for other in others:
            stations.append(f"{name}-{other}" if name in across else f"{other}-{name}")
            stations += [next(own) for _ in range(ends if other == others[-1] else 2)]
        seconds = rng.uniform(75, 150) * rng.uniform(0.7, 1.3, len(stations) - 1)
        headway = rng.uniform(120, 300) * headways.get(name, 1)
        lines.append(Line(name, stations, seconds, headway, 1.5, 25, 15, 8))
    names = sorted({station for line in lines for station in line.stations})
    metres = {name: rng.uniform(35, 110) for name in names}
    walks = [(name, kind, round(metres[name])) for name in names for kind in ("access", "egress")]
    walks += [(name, "transfer", round(rng.uniform(40, 200))) for name in names if "-" in name]
    tables = {
        "trains": _trains(lines, days, (5.0, 24.5), np.random.default_rng([seed, 1])),
        "walks": pd.DataFrame(walks, columns=["station", "kind", "metres"]),
    }
    if crowding in ("steady", "peak"):
        tables["left_behind"] = _crowded_platforms(lines, rng, steady=crowding == "steady")
    return City(tables)


def paper_city(days: IntArray, crowding: str, layout_seed: int, seed: int) -> City:
    """The seven stations of the paper's experiment."""
    rng = np.random.default_rng(layout_seed)
    routes = {"green": ("ABC", (2, 3)), "blue": ("BEG", (17, 12)), "red": ("DCEF", (9, 5, 16))}
    lines = [
        Line(name, list(stations), 60.0 * np.array(minutes), 120, 1, 0, 10, 20)
        for name, (stations, minutes) in routes.items()
    ]
    walks = [
        (s, kind, round(rng.uniform(30, 50))) for s in "ABCDEFG" for kind in ("access", "egress")
    ]
    walks += [(station, "transfer", round(rng.uniform(30, 50))) for station in "BCE"]
    paths = []
    for origin, destination, (path, over) in itertools.product("ABD", "EFG", enumerate("BC", 1)):
        stations = {"AB": "AB", "AC": "ABC", "BB": "B", "BC": "BC", "DB": "DCB", "DC": "DC"}
        route = stations[origin + over] + "E" + destination * (destination != "E")
        hops = [(_line_of(a, b, routes), a, b) for a, b in itertools.pairwise(route)]
        for leg, (line, group) in enumerate(itertools.groupby(hops, lambda hop: hop[0]), 1):
            ride = list(group)
            paths.append((origin, destination, path, leg, line, ride[0][1], ride[-1][2]))
    tables = {
        "trains": _trains(lines, days, (6.0, 11.5), np.random.default_rng([seed, 1])),
        "walks": pd.DataFrame(walks, columns=["station", "kind", "metres"]),
        "paths": pd.DataFrame(
            paths, columns=["origin", "destination", "path", "leg", "line", "board", "alight"]
        ),
    }
    if crowding in ("steady", "peak"):
        tables["left_behind"] = paper_crowding(PAPER_ETA)
    return City(tables, list("ABD"), list("EFG"), ("07:00", "10:00"))


def running_late(plan: pd.DataFrame, seconds: float, seed: int) -> pd.DataFrame:
    """The trains as they ran: each run's delay is a random walk along its stops, with steps of
    this sd. None is early, or catches up more than half of the time to its next stop."""
    rng, first = np.random.default_rng([seed, 7]), changes(plan["run"].factorize()[0])
    stop = np.arange(len(plan)) - np.flatnonzero(first)[first.cumsum() - 1]
    hop = (plan["arrival"] - plan["departure"].shift()).dt.total_seconds().to_numpy()
    delay = np.abs(rng.normal(0, 2 * seconds, len(plan)))
    for number in range(1, stop.max() + 1):
        calls = np.flatnonzero(stop == number)
        step = np.maximum(rng.normal(seconds / 4, seconds, len(calls)), -hop[calls] / 2)
        delay[calls] = np.maximum(delay[calls - 1] + step, 0)
    late = delay.round().astype("timedelta64[s]")
    return plan.assign(arrival=plan["arrival"] + late, departure=plan["departure"] + late)


def standing_still(trains: pd.DataFrame, hold: Hold, days: IntArray) -> pd.DataFrame:
    """The trains with one line held. None of its trains arrives anywhere during the hold, and then
    they follow each other as closely as they may until they are back on time."""
    lines = trains["line"].unique().tolist()
    if hold.line not in lines:
        raise ConfigError(
            f"simulation.held.line: {hold.line!r} is not a line. {suggestion(hold.line, lines)}"
        )
    if hold.day > len(days):
        raise ConfigError(f"simulation.held.day is past the last of {len(days)}. Lower it.")
    start = days[hold.day - 1] * DAY + 60 * minute_of_day(hold.start)
    end, seconds = start + round(60 * hold.minutes), trains["arrival"].to_numpy("M8[s]").view(int)
    first = changes(trains["run"].factorize()[0])
    run = first.cumsum()
    later = (trains["line"] == hold.line) & (seconds >= start) & (seconds < start + DAY // 4)
    late, free_at = np.zeros(len(trains), int), dict[tuple[str, str], int]()
    stations, origin = trains["station"].to_numpy(), trains["station"].to_numpy()[first][run - 1]
    for call in np.flatnonzero(np.isin(run, run[later]) & (seconds >= start)):
        platform = origin[call], stations[call]
        so_far = 0 if first[call] else late[call - 1]
        late[call] = max(so_far, free_at.get(platform, end) - seconds[call])
        free_at[platform] = seconds[call] + late[call] + _LEAST_HEADWAY
    delay = late.astype("timedelta64[s]")
    return trains.assign(arrival=trains["arrival"] + delay, departure=trains["departure"] + delay)


def paper_crowding(eta: tuple[float, ...]) -> pd.DataFrame:
    platform = {"station": "C", "line": "red", "towards": "E"}
    return pd.DataFrame({**platform, "times": range(len(eta)), "probability": eta})


def _line_of(a: str, b: str, routes: dict[str, tuple[str, tuple[int, ...]]]) -> str:
    return next(name for name, (stops, _) in routes.items() if a + b in stops or b + a in stops)


def _trains(
    lines: list[Line], days: IntArray, hours: tuple[float, float], rng: np.random.Generator
) -> pd.DataFrame:
    parts = []
    for line, day, way in itertools.product(lines, days, (1, -1)):
        starts = [hours[0] * 3600 + rng.uniform(0, line.headway)]
        while starts[-1] < hours[1] * 3600:
            in_peak = min(abs(starts[-1] / 3600 + 0.25 - peak) for peak in PEAKS) < 1.5
            headway = line.headway * (1 if in_peak else line.off_peak)
            starts.append(starts[-1] + headway + rng.uniform(-1, 1) * line.headway_noise)
        runs, calls = len(starts), len(line.stations)
        hops = (
            line.seconds[::way]
            + line.dwell
            + rng.uniform(-1, 1, (runs, calls - 1)) * line.run_noise
        )
        times = np.cumsum(np.column_stack([starts, hops]), axis=1)
        arrival = (np.round(times).astype(np.int64) + day * DAY).ravel().astype("datetime64[s]")
        numbers = pd.Series([f"{line.name}-{2 * run + (way < 0)}" for run in range(runs)])
        parts.append(
            pd.DataFrame(
                {
                    "line": line.name,
                    "run": numbers.repeat(calls).array,
                    "station": pd.Series(line.stations[::way] * runs),
                    "arrival": arrival,
                    "departure": arrival + line.dwell,
                }
            )
        )
    return pd.concat(parts, ignore_index=True)


def _crowded_platforms(
    lines: list[Line], rng: np.random.Generator, *, steady: bool
) -> pd.DataFrame:
    """A third of the platforms at interchanges, where most riders transfer, and a few others."""
    rows = []
    for line, way in itertools.product(lines, (1, -1)):
        for station, towards in itertools.pairwise(line.stations[::way]):
            if rng.random() > (0.35 if "-" in station else 0.04):
                continue
            denied, again = rng.uniform(0.5, 0.85), rng.uniform(0.1, 0.5)
            spans = [(0, 1440, 1.0)]
            if not steady:  # builds up and ebbs over three hours, in both peaks
                levels = (0.3, 0.7, 1.0, 1.0, 0.7, 0.3)
                starts = [int(peak * 60) - 90 for peak in PEAKS]
                spans = [
                    (s + 30 * i, s + 30 * i + 30, v) for s in starts for i, v in enumerate(levels)
                ]
            for start, end, level in spans:
                once, twice = denied * level, denied * level * again * level
                rows += [
                    (
                        station,
                        line.name,
                        towards,
                        times,
                        round(p, 4),
                        clock_text(start),
                        clock_text(end),
                    )
                    for times, p in enumerate((1 - once, once - twice, twice))
                ]
    columns = ["station", "line", "towards", "times", "probability", "start", "end"]
    return pd.DataFrame(rows, columns=columns)
