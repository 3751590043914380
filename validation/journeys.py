"""Each trip's trains and excess time, and each operator's revenue, against the truth.

The truth is worked out here from the worlds' files, with none of distpc's code. Every line is an
operator of its own, a link's km follow its planned time, and a fare goes by its two stations.
"""

import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from distpc import Results
from validation.markdown import span, table
from validation.worlds import UNTIDY, World, commuters

PARTS = ["access", "wait", "denied_wait", "in_vehicle", "transfer", "egress"]
_PAIR = ["origin", "destination"]
_LATE = 900  # seconds
_CASES = [World("commuters"), World("untidy")]
_OURS = [commuters(f"untidy {n}", n, **UNTIDY) for n in (51, 52, 53)]
_OURS += [commuters(f"commuters {n}", n, delays=12) for n in (54, 55)]
_OURS += [commuters("small 56", 56, **UNTIDY, cards=5000)]


def service_settings(world: Path, folder: Path) -> list[str]:
    """Write links and fares for a world into a folder. Returns the keys that give them to a run,
    with the world's plan."""
    folder.mkdir(parents=True, exist_ok=True)
    links = _links(world)
    links.to_csv(folder / "links.csv", index=False)
    stations = sorted(set(links["station"]))
    fares = pd.MultiIndex.from_product([stations] * 2, names=_PAIR).to_frame(index=False)
    fares["fare"] = np.random.default_rng(0).integers(4, 12, len(fares)) / 2
    fares.to_csv(folder / "fares.csv", index=False)
    tables = {"timetable": world / "timetable.parquet"}
    tables |= {name: folder / f"{name}.csv" for name in ("links", "fares")}
    return [f"data.{name}={file}" for name, file in tables.items()]


def _links(world: Path) -> pd.DataFrame:
    calls = pd.read_parquet(world / "timetable.parquet")
    calls = calls[calls["arrival"] < calls["arrival"].min() + pd.Timedelta(hours=12)]
    calls = calls.astype(dict.fromkeys(["line", "run", "station"], str))
    following = calls.shift(-1)
    seconds = (following["arrival"] - calls["departure"]).dt.total_seconds()
    hops = calls.assign(towards=following["station"], km=seconds / 100)
    hops = hops[calls["run"] == following["run"]]
    return hops.groupby(["line", "station", "towards"], as_index=False)["km"].median()


def _true_trips(world: Path) -> pd.DataFrame:
    """A case's trips, with their true `legs` of line, board and alight, and their `true_runs`."""
    trips, true = (pd.read_parquet(world / f"{name}.parquet") for name in ("trips", "true_trips"))
    legs = {p: tuple(re.findall(r"(\S+):(\S+)>(\S+)", p)) for p in true["path"].unique()}
    trips = trips.astype(dict.fromkeys(["card", *_PAIR], str))
    return trips.assign(legs=true["path"].astype(str).map(legs), true_runs=true["runs"].astype(str))


def _true_routes(world: Path) -> pd.DataFrame:
    if (world / "true_trips.parquet").exists():
        return _true_trips(world).groupby([*_PAIR, "legs"]).size().reset_index(name="trips")
    shares = pd.read_csv(world / "true_path_shares.csv")
    words = shares["route"].str.split(r" \(|\) ", regex=True)
    return shares.assign(legs=[tuple(zip(w[1::2], w[::2], w[2::2], strict=False)) for w in words])


def score_clearing(results: Results, world: Path, folder: Path) -> dict:
    links = pd.read_csv(folder / "links.csv")
    onward = {
        key: [*zip(own["towards"], own["km"], strict=True)]
        for key, own in links.groupby(["line", "station"])
    }

    def km(line: str, at: str, alight: str, came_from: str = "") -> float:
        ways = (
            length + km(line, stop, alight, at)
            for stop, length in onward[line, at]
            if stop != came_from
        )
        return 0 if at == alight else min(ways, default=np.inf)

    routes, true = _true_routes(world).merge(pd.read_csv(folder / "fares.csv")), {}
    for legs, fares in zip(routes["legs"], routes["trips"] * routes["fare"], strict=True):
        lengths = [km(*leg) for leg in legs]
        for (line, _, _), length in zip(legs, lengths, strict=True):
            true[line] = true.get(line, 0) + fares * length / sum(lengths)
    found, true = results.clearing.set_index("operator"), pd.Series(true).sort_index()
    return {
        "revenue error": (found["revenue"] / true - 1).tolist(),
        "revenue margin": (found["upper_95"] / found["revenue"] - 1).tolist(),
        "covered": ((found["lower_95"] <= true) & (true <= found["upper_95"])).tolist(),
        "sum error": found["revenue"].sum() / true.sum() - 1,
    }


def _times(trips: pd.DataFrame, calls: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Each trip's seconds aboard its true trains, and when the last of those arrives."""
    legs = trips.assign(run=trips["true_runs"].str.split()).explode(["legs", "run"])
    calls = calls.astype({"run": str, "station": str})
    calls = calls.set_index([calls["arrival"].dt.date, "run", "station"])

    def at(place: int, time: str) -> pd.Series:
        keys = [legs["tap_in"].dt.date, legs["run"], legs["legs"].str[place]]
        return calls[time].reindex(pd.MultiIndex.from_arrays(keys)).set_axis(legs.index)

    arrives = at(2, "arrival")
    aboard = (arrives - at(1, "departure")).dt.total_seconds()
    return aboard.groupby(level=0).sum(), arrives.groupby(level=0).last()


def score_journeys(results: Results, world: Path) -> dict:
    """For a case, which has each trip's true trains."""
    trips = _true_trips(world)
    aboard, arrives = _times(trips, pd.read_parquet(world / "trains.parquet"))
    keys = ["card", *_PAIR, "tap_in", "tap_out"]
    both = trips.assign(aboard=aboard, arrives=arrives).merge(results.journeys, "left", keys)
    is_right = both["runs"].map(" ".join, na_action="ignore") == both["true_runs"]
    by_chance = is_right.groupby(pd.cut(both["probability"], np.linspace(0, 1, 11)), observed=True)
    stated = both["probability"].groupby(by_chance.ngroup()).mean().to_numpy()
    seconds = (both["tap_out"] - both["tap_in"]).dt.total_seconds()
    found = {
        "trips in the table": both["probability"].notna().mean(),
        "right trains": is_right.mean(),
        "mean probability": both["probability"].mean(),
        "by probability": np.column_stack([stated, by_chance.mean(), by_chance.size()]),
        "parts, seconds off": (both[PARTS].sum(axis=1) - seconds).abs().max(),
        "aboard error": both["in_vehicle"].mean() / both["aboard"].mean() - 1,
    }
    if held := json.loads((world / "truth.json").read_text()).get("held"):
        found |= _score_hold(both, held[0], *map(pd.Timestamp, held[1:]))
    return found


def _score_hold(both: pd.DataFrame, line: str, start, end) -> dict:
    """Truly late is against the median time to the last train's arrival, on the same path on the
    other days."""
    seconds = (both["arrives"] - both["tap_in"]).dt.total_seconds()
    usual = seconds.where(both["tap_in"].dt.date != start.date()).groupby(both["legs"])
    near = both[(both["tap_out"] > start) & (both["tap_in"] < end + 3 * (end - start))]
    lost = (seconds - usual.transform("median"))[near.index]
    is_late = (lost >= _LATE) & near["legs"].map(lambda legs: line in (leg[0] for leg in legs))
    late, listed = near[is_late], near["excess"] >= _LATE
    charged = late["line_excess"].where(late["excess_line"] == line, 0)
    return {
        "late riders": len(late),
        "found": listed[is_late].mean(),
        "listed and late": (lost[listed] >= _LATE).mean(),
        "charged": charged.sum() / lost[is_late].sum(),
    }


def trial(world: World, scratch: Path) -> dict:
    folder, is_case = world.folder(scratch), world.config is None
    settings = [*service_settings(folder, scratch / "tables"), f"outputs.journeys={is_case}"]
    results = world.run(scratch, "journeys", settings)
    found = score_clearing(results, folder, scratch / "tables")
    return found | (score_journeys(results, folder) if is_case else {})


TRIALS = {world.name: partial(trial, world) for world in _CASES + _OURS}


def tables(found: dict) -> dict[str, str]:
    def worst_tenth(own: dict) -> str:
        stated, right, _ = max(
            (row for row in own["by probability"] if row[2] >= 1000),
            key=lambda row: abs(row[0] - row[1]),
        )
        return f"{right:.0%} of those given {stated:.0%}"

    trains = [
        [f"the {case.name} case", f"{own['right trains']:.1%}", f"{own['mean probability']:.1%}"]
        + [worst_tenth(own), f"{own['aboard error']:+.2%}"]
        for case in _CASES
        for own in [found[case.name]]
    ]
    revenue = [
        [f"the {name} case" if " " not in name else name]
        + [
            f"{np.abs(own['revenue error']).mean():.2%}",
            f"{np.abs(own['revenue error']).max():.2%}",
        ]
        + [span(own["revenue margin"], ".2%"), f"{sum(own['covered'])} of {len(own['covered'])}"]
        for name, own in found.items()
    ]
    hold = found["untidy"]
    return {
        "journeys": table(
            ["world", "right trains", "mean probability", "worst tenth", "time aboard"], trains
        ),
        "refunds": (
            f"In the untidy case, {hold['late riders']:,} riders of the held line arrived 15 "
            "minutes or more later than their path usually takes. The run gave "
            f"{hold['found']:.1%} of them an excess of 15 minutes or more, and charged "
            f"{hold['charged']:.0%} of their lost minutes to that line. Of all to whom it gave 15 "
            f"minutes that morning, {hold['listed and late']:.1%} were that late."
        ),
        "clearing": table(
            ["world", "mean error", "worst error", "interval, either way", "covered"], revenue
        ),
    }
