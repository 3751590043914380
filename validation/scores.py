"""How near a run comes to the truth about its world."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from distpc import Results
from distpc.results.csv_files import read_csv

PASSAGE = ["station", "from_line", "from_towards", "line", "towards"]


def misplaced(results: Results, world: Path) -> float:
    """The share of trips that the path shares put on another path than the riders took."""
    shares = results.path_shares
    if (world / "true_path_shares.csv").exists():
        true = pd.read_csv(world / "true_path_shares.csv").groupby("route")["trips"].sum()
    else:  # the case spells each trip's path as `line:board>alight ...`
        true = pd.read_parquet(world / "true_trips.parquet")["path"].astype(str).value_counts()
        legs = pd.read_csv(Path(results.folder, "paths.csv"), dtype=str)
        legs["route"] = legs["line"] + ":" + legs["board"] + ">" + legs["alight"]
        routes = legs.groupby(["origin", "destination", "path"])["route"].agg(" ".join)
        shares = shares.drop(columns="route").merge(routes.reset_index())
    found = shares.groupby("route")["trips"].sum()
    return found.sub(true, fill_value=0).abs().sum() / 2 / true.sum()


def transfer_error(results: Results, world: Path) -> float:
    """The root mean square log ratio, over the transfers that were made 200 times or more."""
    if not (world / "true_transfers.csv").exists():
        return np.nan
    true = pd.read_csv(world / "true_transfers.csv", dtype=dict.fromkeys(PASSAGE, str))
    true = true.query("trips >= 200").fillna("")
    walks = results.walks.query("kind == 'transfer'").reindex(
        columns=[*PASSAGE, "median"], fill_value=""
    )
    walks = walks.set_index(PASSAGE)["median"]
    found = [walks.get(tuple(key), walks.get((key[0], *[""] * 4))) for key in true[PASSAGE].values]
    return float(np.sqrt(np.mean(np.log(np.array(found, float) / true["median"]) ** 2)))


def interchange_correlation(results: Results, world: Path) -> float:
    """Of the interchanges' effects with the true ones."""
    true = pd.Series(json.loads((world / "truth.json").read_text()).get("effects"), dtype=float)
    if (world / "true_effects.csv").exists():
        true = read_csv(world / "true_effects.csv").query("kind == 'interchange'")
        true = true.set_index("station")["utility"]
    found = results.effects.query("kind == 'interchange'").set_index("station")["estimate"]
    return float(found.corr(true)) if len(found) and len(true) else np.nan


def score(results: Results, world: Path) -> dict:
    """Under `parameters`, each one's truth, estimate, interval and the parts of its error."""
    summary, truth = results.summary, json.loads((world / "truth.json").read_text())["parameters"]
    return {
        "parameters": {
            name: {"truth": truth.get(name, 0.0)}
            | {key: entry[key] for key in ("estimate", "lower_95", "upper_95")}
            | summary["error_sources"][name]
            for name, entry in summary["parameters"].items()
        },
        "trips": summary["trips"]["used"],
        "classes": summary["classes"],
        "habit": summary["habit"]["share"],
        "effects": summary["effects"]["found"],
        "interchanges": interchange_correlation(results, world),
        "misplaced": misplaced(results, world),
        "walks": transfer_error(results, world),
        "crowded_platforms": summary["left_behind"]["crowded_platforms"],
        "warnings": [warning["code"] for warning in results.warnings],
    }


def parameter_table(found: dict) -> pd.DataFrame:
    """From a `score`. `error` and `half_width` are shares of the truth and of the estimate."""
    table = pd.DataFrame.from_dict(found["parameters"], "index", float)
    return table.assign(
        error=table["estimate"] / table["truth"] - 1,
        half_width=(table["upper_95"] - table["estimate"]) / table["estimate"].abs(),
        covered=table["truth"].between(table["lower_95"], table["upper_95"]),
    )


def score_trains(results: Results, world: Path, *, from_plan: bool) -> dict:
    found, true = results.train_loads, pd.read_parquet(world / "true_departures.parquet")
    keys = ["line", "run", "station"]
    if "departure" in true:  # its runs' names come again each day
        true["date"] = (true["departure"] - pd.Timedelta(hours=3)).dt.date
        keys.append("date")
    found = found.assign(date=pd.to_datetime(found["date"]).dt.date)
    text = dict.fromkeys(keys[:3], str)
    both = true.astype(text).merge(found.astype(text), "left", keys, suffixes=("_true", ""))
    error = (both["delay"] - both["delay_true"] * from_plan)[both["load_true"] >= 10]
    runs = found.groupby(["line", "run", "date"], observed=True)[["boardings", "alightings"]].sum()
    capacity = json.loads((world / "truth.json").read_text())["capacity"]
    ceilings = [
        100 * (entry["riders"] / capacity - 1)
        for entry in results.summary["loads"]["capacity"].values()
        if entry["source"] == "ceiling"
    ]
    return {
        "calls missing": both["load"].isna().sum(),
        "delay error, sd": error.std(),
        "delay error, mean": error.mean(),
        "loads off %": 100 * (both["load"] - both["load_true"]).abs().sum() / true["load"].sum(),
        "left behind, r": both["left_behind"].corr(both["left_behind_true"]),
        "left behind, total %": 100 * (found["left_behind"].sum() / true["left_behind"].sum() - 1),
        "imbalance": (runs["boardings"] - runs["alightings"]).abs().max(),
        "lines with a ceiling": len(ceilings),
        "capacity %, worst": max(ceilings, key=abs, default=np.nan),
    }
