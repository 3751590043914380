"""Forecasts of a third more headway on the fullest line, against riders simulated afresh.

The riders afresh make the same trips, and choose anew on each, by the crowding that they cause.
"""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import yaml

from distpc import Results
from distpc.jobs.predict import predict_with
from distpc.read.config_file import load_config, load_scenario
from distpc.simulation.demand import Market, Travel
from distpc.simulation.simulation import simulate
from validation.worlds import World, in_process

FACTOR = 4 / 3
PAIR = ["origin", "destination"]


def forecast(results: Results, folder: Path, changes: list[dict]) -> dict:
    return predict_with(in_process, results, load_scenario(changes), folder, force=True).summary


def misplaced(shares: pd.DataFrame, truth: pd.DataFrame, column: str = "share") -> float:
    """The share of the true trips that our shares put on another route."""
    ours = shares.groupby([*PAIR, "route"])[column].sum().rename("ours").reset_index()
    both = truth.merge(ours, "outer", [*PAIR, "route"]).fillna({"ours": 0, "trips": 0})
    trips = both.groupby(PAIR)["trips"].transform("sum")
    return (both["ours"] * trips - both["trips"]).abs().sum() / 2 / truth["trips"].sum()


def own_city_afresh(config: dict, world: Path, line: str, out: Path) -> None:
    capacity = json.loads((world / "truth.json").read_text())["capacity"]
    changed = {"capacity": capacity, "headways": {line: FACTOR}, "habit": 0, "passages": 0}
    tree = config | {"simulation": config["simulation"] | changed}
    simulate(load_config(tree | {"data": {"walks": str(world / "walks.csv")}}), out)


def thinned(case: Path, line: str) -> pd.DataFrame:
    """The case's trains with a line's plan stretched, and each new run as late as an old one."""
    trains, plan = (pd.read_parquet(case / f"{name}.parquet") for name in ("trains", "timetable"))
    first = plan[plan["line"] == line].groupby("run", sort=False).first()
    shifts = []
    for _, runs in first.groupby(["station", first["departure"].dt.date]):
        times = runs["departure"].sort_values()
        seconds = (times - times.iloc[0]).dt.total_seconds()
        position = np.arange(0, len(times) - 1, FACTOR)
        copied = seconds.iloc[position.round().astype(int)]
        shifts.append(np.interp(position, np.arange(len(times)), seconds) - copied)
    shift = pd.to_timedelta(trains["run"].map(pd.concat(shifts).round()), "s")
    shift = shift.where(trains["line"] == line, pd.Timedelta(0))
    moved = trains.assign(arrival=trains["arrival"] + shift, departure=trains["departure"] + shift)
    return moved[shift.notna()]


def case_afresh(results: Results, case: Path, trains: pd.DataFrame, out: Path) -> None:
    """Its simulator is not ours, so ours takes its trips, trains and true coefficients, with the
    walks that the run learnt."""
    truth, trips = (
        json.loads((case / "truth.json").read_text()),
        pd.read_parquet(case / "trips.parquet"),
    )
    ends = (pd.Index(sorted(set(trains["station"]))).get_indexer(trips[end]) for end in PAIR)
    tap_in = trips["tap_in"].to_numpy().astype("datetime64[s]").astype(np.int64)
    travel = Travel(pd.factorize(trips["card"])[0], *ends, tap_in)
    run = yaml.safe_load(Path(results.folder, "config.fitted.yaml").read_text())
    riders = {"cards": travel.card.max() + 1, "days": 12, "commuters": 0.5, "format": "parquet"}
    full = {"crowding": "capacity", "capacity": truth["capacity"], "push_in": 3}
    config = {
        "data": {"trains": trains, "walks": str(Path(results.folder, "walks.csv"))},
        "journey": run["journey"],
        "model": yaml.safe_load((case / "config.yaml").read_text())["model"],
        "simulation": riders | full | {"parameters": truth["parameters"]},
    }
    with mock.patch.object(Market, "draw", return_value=travel):
        simulate(load_config(config), out)


def refusals(world: Path) -> pd.Series:
    return pd.read_parquet(world / "true_departures.parquet").groupby("line")["left_behind"].sum()


def score_forecast(results: Results, world: World, scratch: Path) -> dict:
    before = source = world.folder(scratch)
    line, after = str(refusals(source).idxmax()), scratch / f"{world.name}, afresh"
    if not world.config:
        before = scratch / f"{world.name}, as it is"
    if world.config and not after.exists():
        own_city_afresh(world.config, source, line, after)
    elif not after.exists():
        case_afresh(results, source, pd.read_parquet(source / "trains.parquet"), before)
        case_afresh(results, source, thinned(source, line), after)
    folder = scratch / f"{world.name}, forecast"
    unchanged = forecast(results, folder, [])
    ours = forecast(results, folder, [{"line": line, "headway": FACTOR}])["left_behind"]
    shares = pd.read_csv(folder / "path_shares.csv")
    true_shares = pd.read_csv(after / "true_path_shares.csv")
    were, are = refusals(before).sum(), refusals(after).sum()
    return {
        "true factor": are / were,
        "forecast factor": ours["after"] / ours["before"],
        "growth": (ours["after"] - ours["before"]) / (are - were),
        "misplaced": misplaced(shares, true_shares),
        "misplaced if unchanged": misplaced(shares, true_shares, "share_before"),
        "moved by no change": unchanged["trips_on_other_paths"],
    }
