"""Runs that are given no train times: only a map of the lines, or a feed of frequencies."""

import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from distpc import Results
from distpc.read.config_file import load_config
from validation.markdown import span, table
from validation.scores import parameter_table, score
from validation.worlds import CASES, World, commuters, run_here

_PLATFORM = ["line", "station", "towards"]
_DAY_STARTS = pd.Timedelta(hours=3)
_TRAINS = {"delays": 12, "days": 5, "cards": 58_000}  # about 80,000 trips a day
_CASE = World("commuters")
_DENSE = commuters("dense 61", 61, **_TRAINS)
_ROOMY = commuters("roomy 62", 62, **_TRAINS, crowding="none", push_in=None)
_UNSEEN = commuters("unseen 71", 71, **_TRAINS), commuters("unseen 72", 72, **_TRAINS)
_DRAWS = range(4)


def _hops(file: Path) -> pd.DataFrame:
    """The calls of a table of trains, with the next station and the seconds to it."""
    calls = pd.read_parquet(file) if file.suffix == ".parquet" else pd.read_csv(file)
    calls = calls.astype(dict.fromkeys(["line", "run", "station"], str))
    if file.suffix == ".csv":  # in times of day
        calls["arrival"] = pd.Timestamp(0) + pd.to_timedelta(calls["arrival"])
        calls["departure"] = calls["arrival"]
    calls = calls.astype(dict.fromkeys(["arrival", "departure"], "datetime64[s]"))
    following = calls.shift(-1)
    seconds = (following["arrival"] - calls["arrival"]).dt.total_seconds()
    goes_on = (calls[["line", "run"]] == following[["line", "run"]]).all(axis=1)
    return calls.assign(towards=following["station"], seconds=seconds)[goes_on]


def _first_runs(world: Path) -> list[pd.DataFrame]:
    """The calls of each way's first run."""
    calls = pd.read_parquet(world / "timetable.parquet")
    calls = calls.astype(dict.fromkeys(["line", "run", "station"], str))
    runs = calls.groupby([(calls["arrival"] - _DAY_STARTS).dt.date, "line", "run"], sort=False)
    first = calls[runs.cumcount() == 0].drop_duplicates(["line", "station"])
    return [calls[runs.ngroup() == runs.ngroup()[row]] for row in first.index]


def as_map(world: Path, folder: Path) -> list[str]:
    """Write the order of a world's stations. Returns the keys that give it in place of trains."""
    ways = {run["line"].iloc[0]: run[["line", "station"]] for run in _first_runs(world)}
    pd.concat(ways.values()).to_csv(folder / "lines.csv", index=False)
    return ["data.trains=", f"data.lines={folder / 'lines.csv'}"]


def as_frequencies(world: Path, folder: Path) -> list[str]:
    """Write a world's plan as a feed that has each hour's mean headway."""
    hops, frequencies, stop_times = _hops(world / "timetable.parquet"), [], []
    for trip, run in enumerate(_first_runs(world)):
        clock = run[["arrival", "departure"]].apply(lambda times: times.dt.strftime("%X"))
        stop_times.append(clock.add_suffix("_time").assign(trip_id=trip, stop_id=run["station"]))
        first = [run["line"].iloc[0], *run["station"].iloc[:2]]
        leaves = hops.loc[(hops[_PLATFORM] == first).all(axis=1), "departure"] - _DAY_STARTS
        headways = leaves.groupby(leaves.dt.date).diff().dt.total_seconds()
        frequencies += [
            (trip, f"{hour}:00:00", f"{hour + 1}:00:00", round(seconds))
            for hour, seconds in headways.groupby(leaves.dt.hour + 3).mean().dropna().items()
        ]
    calls = pd.concat(stop_times)
    lines = [run["line"].iloc[0] for run in _first_runs(world)]
    stops, dates = calls["stop_id"].unique(), hops["departure"].dt.strftime("%Y%m%d").unique()
    files = {
        "stops": {"stop_id": stops, "stop_name": stops},
        "routes": {"route_id": sorted(set(lines)), "route_type": 1},
        "trips": {"route_id": lines, "service_id": "all", "trip_id": range(len(lines))},
        "stop_times": calls.assign(stop_sequence=calls.groupby("trip_id").cumcount()),
        "calendar_dates": {"service_id": "all", "date": dates, "exception_type": 1},
        "frequencies": pd.DataFrame(
            frequencies, columns=["trip_id", "start_time", "end_time", "headway_secs"]
        ),
    }
    (feed := folder / "feed").mkdir(exist_ok=True)
    for name, columns in files.items():
        pd.DataFrame(columns).to_csv(feed / f"{name}.txt", index=False)
    return ["data.trains=", f"data.gtfs={feed}"]


def as_timetable(world: Path, _: Path) -> list[str]:
    return [f"data.trains={world / 'timetable.parquet'}"]


def score_departures(results: Results, world: Path) -> dict:
    """Of the true departures with 10 riders or more, the shares that have one of ours near, after
    the shift that all share."""
    true = pd.read_parquet(world / "true_departures.parquet")
    calls = _hops(world / "trains.parquet")
    if "departure" in true:
        keys = ["line", "station", "run", "departure"]
        true = true.astype(dict.fromkeys(keys[:3], str) | {"departure": "datetime64[s]"})
        calls = calls.merge(true[[*keys, "load"]])
    else:  # a case has a row for each call
        calls = calls.join(true["load"])
    ours = results.train_loads.astype(dict.fromkeys(["line", "run", "station"], str))
    ours = ours.assign(towards=ours.groupby("run")["station"].shift(-1)).dropna(subset="towards")
    leaves = pd.to_datetime(ours["departure"]) + pd.to_timedelta(ours["delay"].fillna(0), "s")
    ours = ours[_PLATFORM].assign(ours=leaves.astype("datetime64[s]")).sort_values("ours")
    busy, shift = calls[calls["load"] >= 10].sort_values("departure"), pd.Timedelta(0)
    for _ in range(3):  # the nearest train depends on the shift
        moved = busy.assign(moved=(busy["departure"] + shift).astype("datetime64[s]"))
        both = pd.merge_asof(
            moved, ours, left_on="moved", right_on="ours", by=_PLATFORM, direction="nearest"
        )
        shift = (both["ours"] - both["departure"]).median()
    error = (both["ours"] - both["departure"] - shift).dt.total_seconds().abs()
    return {"within 30 s": error.le(30).mean(), "within 24 s": error.le(24).mean()}


def trial(world: World, given, scratch: Path, share: float = 1, draw: int = 0) -> dict:
    """`share` is of the cards, and `draw` is the seed that picks them."""
    folder = world.folder(scratch)
    scratch.mkdir(parents=True, exist_ok=True)
    settings = given(folder, scratch)
    if share < 1:
        trips = pd.read_parquet(folder / "trips.parquet")
        cards = trips["card"].drop_duplicates().sample(frac=share, random_state=draw)
        trips[trips["card"].isin(cards)].to_parquet(scratch / "sample.parquet")
        settings += [f"data.trips={scratch / 'sample.parquet'}", f"data.share_of_riders={share}"]
    start = time.process_time()
    results = world.run(scratch, f"{given.__name__} {share} {draw}", settings)
    found = {"seconds": time.process_time() - start} | score(results, folder)
    if "waits_spread" not in found["warnings"]:
        found["refusals"] = share * results.train_loads["left_behind"].sum() / found["trips"]
        if given is not as_timetable and (folder / "true_departures.parquet").exists():
            found |= score_departures(results, folder)
    return found


def samples(world: World, given, scratch: Path) -> list[dict]:
    return [trial(world, given, scratch, 0.02, draw) for draw in _DRAWS]


def _ten_stops(hops: pd.DataFrame, lines: pd.DataFrame) -> pd.Series:
    """The minutes from each station to the tenth after it."""
    seconds = hops.groupby(["station", "towards"])["seconds"].median()
    links = lines.assign(towards=lines.groupby("line")["station"].shift(-1))
    links = links.join(seconds, ["station", "towards"])
    return links.groupby("line")["seconds"].rolling(10).sum().dropna() / 60


def beijing(trips: str, given: str, scratch: Path) -> dict:
    trains, lines = CASES / "beijing/trains.csv", CASES / "beijing_days/lines.csv"
    data = {"trips": CASES / f"beijing_days/{trips}.parquet"}
    data[given] = lines if given == "lines" else trains
    start = time.process_time()
    results = run_here(load_config({"data": data}), scratch / f"beijing, {trips} {given}")
    found = {
        "seconds": time.process_time() - start,
        "used": results.summary["trips"]["used"] / len(pd.read_parquet(data["trips"])),
        "parameters": results.estimates[["estimate", "lower_95", "upper_95"]].to_dict("index"),
        "warnings": [warning["code"] for warning in results.warnings],
    }
    if given == "lines":
        order = pd.read_csv(lines, dtype=str)
        learnt = _ten_stops(_hops(Path(results.folder, "learnt_trains.parquet")), order)
        error = (learnt / _ten_stops(_hops(trains), order) - 1).dropna()
        found["ten stops"] = {"mean": error.mean(), "mean size": error.abs().mean()}
        found["ten stops"] |= {"worst": np.abs(error).max(), "pairs": len(error)}
    return found


_SIMULATED = {
    "dense, map": partial(trial, _DENSE, as_map),
    "dense, timetable": partial(trial, _DENSE, as_timetable),
    "second city, map": partial(trial, _UNSEEN[0], as_map),
    "third city, map": partial(trial, _UNSEEN[1], as_map),
    "commuters case, map": partial(trial, _CASE, as_map),
    "untidy case, map": partial(trial, World("untidy"), as_map),
    "no full train, map": partial(trial, _ROOMY, as_map),
    "no full train, frequencies": partial(trial, _ROOMY, as_frequencies),
    "no full train, timetable": partial(trial, _ROOMY, as_timetable),
}
_SAMPLED = {
    "2%, no full train, map": partial(samples, _ROOMY, as_map),
    "2%, no full train, timetable": partial(samples, _ROOMY, as_timetable),
    "2%, commuters case, map": partial(samples, _CASE, as_map),
    "2%, commuters case, timetable": partial(samples, _CASE, as_timetable),
}
_BEIJING = {
    "Beijing, days": partial(beijing, "trips", "lines"),
    "Beijing, mornings": partial(beijing, "mornings", "lines"),
    "Beijing, timetable": partial(beijing, "mornings", "trains"),
}
TRIALS = _SIMULATED | _SAMPLED | _BEIJING


def _scored(name: str, own: dict) -> pd.DataFrame:
    """The parameters that have both a true value and an interval."""
    if "not_converged" in own["warnings"]:
        raise ValueError(f"The fit of '{name}' did not converge, so it has no figures to publish.")
    parameters = parameter_table(own).dropna(subset="lower_95")
    return parameters[~parameters.index.str.startswith("denied") | ("no full" not in name)]


def _covered(parameters: pd.DataFrame) -> str:
    return f"{parameters['covered'].sum()} of {len(parameters)}"


def tables(found: dict) -> dict[str, str]:
    def row(name: str) -> list[str]:
        own, parameters = found[name], _scored(name, found[name])
        shares = (own.get(key) for key in ("within 30 s", "within 24 s", "refusals", "misplaced"))
        return [
            name,
            "spread" if "waits_spread" in own["warnings"] else "trains",
            *("-" if share is None else f"{share:.1%}" for share in shares),
            f"{parameters.loc['in_vehicle', 'error']:+z.0%}",
            _covered(parameters),
        ]

    def sampled(name: str) -> list[str]:
        draws = [_scored(name, own) for own in found[name]]
        return [
            name.removeprefix("2%, "),
            span((draw.loc["in_vehicle", "error"] for draw in draws), "+z.0%"),
            _covered(pd.concat(draws)),
            _covered(min(draws, key=lambda draw: draw["covered"].mean())),
            str(sum(parameter_table(own)["lower_95"].isna().sum() for own in found[name])),
        ]

    runs = [found[f"Beijing, {name}"] for name in ("timetable", "mornings", "days")]
    ends = "{estimate:+.2f} ({lower_95:+.2f} to {upper_95:+.2f})"
    coefficients = [
        [f"`{name}`", *(ends.format(**run["parameters"][name]) for run in runs)]
        for name in runs[-1]["parameters"]
        if all(name in run["parameters"] for run in runs)
    ]
    days, ten = runs[-1], runs[-1]["ten stops"]
    slower = found["dense, map"]["seconds"] / found["dense, timetable"]["seconds"]
    heads = ["within 30 s", "within 24 s", "refusals a trip", "misplaced", "`in_vehicle`"]
    return {
        "line_maps": table(["given", "used", *heads, "covered"], [*map(row, _SIMULATED)]),
        "line_maps_samples": table(
            ["given", "`in_vehicle`", "covered", "worst sample", "no interval"],
            [*map(sampled, _SAMPLED)],
        ),
        "line_maps_beijing": table(
            ["", "mornings, timetable", "mornings, map", "whole days, map"], coefficients
        ),
        "line_maps_times": (
            f"From the map, the whole days use {days['used']:.1%} of their trips. The learnt times "
            f"over ten stops are {ten['mean size']:.1%} from the timetable's on average, and "
            f"{ten['worst']:.0%} at worst. The mornings take "
            f"{runs[1]['seconds'] / runs[0]['seconds']:.1f} times the CPU time that they do from "
            f"the timetable, and the dense city {slower:.1f} times."
        ),
    }
