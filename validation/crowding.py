"""How well crowding and walks are learnt, on simulated riders, over several seeds."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from distpc.read.config_file import load_config
from distpc.simulation.cities import PAPER_ETA
from distpc.simulation.simulation import simulate
from validation.markdown import span, table
from validation.worlds import NOTHING_GIVEN, run_here

PLATFORM = ["station", "line", "towards"]
PEAKS = (("07:00", "09:00"), ("17:00", "19:00"))  # the windows in which most are left behind


def cell_errors(trips: int, metres: float, seed: int, folder: Path) -> list[float]:
    """The largest error in eta, for the mixture and then refined, on the paper's network.

    A day is one window, and `trips` of its trips start at the crowded platform.
    """
    walks = pd.DataFrame(
        [(s, kind, metres) for s in "ABCDEFG" for kind in ("access", "transfer", "egress")],
        columns=["station", "kind", "metres"],
    )
    walks.to_csv(folder / "given-walks.csv", index=False)
    paths = [("C", end, 1, 1, "red", "C", end) for end in "EF"]
    # Trips from B that have a choice, which the job needs, and that never meet the platform.
    paths += [("B", "C", 1, 1, "green", "B", "C"), ("B", "C", 2, 1, "blue", "B", "E")]
    paths += [("B", "C", 2, 2, "red", "E", "C")]
    columns = ["origin", "destination", "path", "leg", "line", "board", "alight"]
    pd.DataFrame(paths, columns=columns).to_csv(folder / "given-paths.csv", index=False)
    config = {
        "data": {"walks": folder / "given-walks.csv", "paths": folder / "given-paths.csv"}
        | {"select": {"origins": ["B", "C"], "destinations": ["C", "E", "F"]}},
        "model": {"shared": ["in_vehicle"]},
        "simulation": {"city": "paper", "cards": 3 * trips // 2, "trips_per_card": 1, "seed": seed},
    }
    simulate(load_config(config), folder / "city", force=True)
    errors = []
    for refine in ("false", "true"):
        settings = [
            "data.left_behind=",
            f"left_behind={{estimate: true, refine: {refine}, window: 1440}}",
        ]
        config = load_config(folder / "city/config.yaml", [*settings, "model.fixed.in_vehicle=0"])
        results = run_here(config)
        found = results.left_behind.query(
            "station == 'C' and towards == 'E' and days == 'weekdays'"
        )
        eta = np.bincount(found["times"], found["probability"], 4)
        errors.append(np.abs(eta - [*PAPER_ETA, 0]).max())
    return errors


def peak_means(cells: pd.DataFrame) -> pd.DataFrame:
    """Each platform's eta, averaged over the peak's windows. A window with no row has [1]."""
    starts = [
        f"{m // 60:02}:{m % 60:02}"
        for a, b in PEAKS
        for m in range(int(a[:2]) * 60, int(b[:2]) * 60, 30)
    ]
    peak = cells[cells["start"].isin(starts) & (cells.get("days", "weekdays") == "weekdays")]
    peak = peak.assign(times=peak["times"].clip(upper=3))
    eta = peak.pivot_table("probability", PLATFORM, "times", "sum").reindex(columns=[1, 2, 3])
    return eta.fillna(0) / len(starts)


def city_errors(trips: int, crowding: str, seed: int, folder: Path) -> dict[str, float]:
    """With only trips, trains and passengers given."""
    days = 1 if crowding == "capacity" else 5
    simulation = {"cards": trips // 10, "trips_per_card": 10, "days": days, "crowding": crowding}
    simulate(
        load_config({"simulation": simulation | {"seed": seed, "city_seed": seed}}),
        folder,
        force=True,
    )
    results = run_here(load_config(folder / "config.yaml", NOTHING_GIVEN))
    true, found = peak_means(pd.read_csv(folder / "left_behind.csv")).align(
        peak_means(results.left_behind), fill_value=0
    )
    gap = found - true
    largest = np.maximum(gap.abs().max(axis=1), gap.sum(axis=1).abs())
    crowded = true.sum(axis=1) > 0.01
    truth = pd.Series(json.loads((folder / "truth.json").read_text())["parameters"])
    off = results.estimates["estimate"] / truth - 1
    return {
        "crowded platforms": crowded.sum(),
        "their mean largest error": largest[crowded].mean(),
        "most shown elsewhere": found[~crowded].sum(axis=1).max(),
        **off.filter(regex="in_vehicle|transfers|denied_wait"),
    }


def _cell(trips: int, metres: float, scratch: Path) -> list[float]:
    (folder := scratch / f"cell {trips} {metres}").mkdir(exist_ok=True, parents=True)
    return np.median([cell_errors(trips, metres, seed, folder) for seed in range(20)], axis=0)


def _city(crowding: str, seed: int, scratch: Path) -> dict[str, float]:
    return city_errors(300_000, crowding, seed, scratch / f"{crowding} {seed}")


_CELLS = (1000, 40), (1000, 150), (100, 40)
_CITIES = {"peak": "crowding as in the model, five days", "capacity": "full trains, one day"}
_SEEDS = range(2)
TRIALS = {f"{trips} {metres}": partial(_cell, trips, metres) for trips, metres in _CELLS}
TRIALS |= {f"{kind} {seed}": partial(_city, kind, seed) for kind in _CITIES for seed in _SEEDS}


def tables(found: dict) -> dict[str, str]:
    cells = [
        [f"{trips:,}", f"{metres} m", *(f"{error:.3f}" for error in found[f"{trips} {metres}"])]
        for trips, metres in _CELLS
    ]
    cities = [pd.DataFrame(found[f"{kind} {seed}"] for seed in _SEEDS) for kind in _CITIES]
    rows = [
        [label, *(span(own.filter(like=key).to_numpy().ravel(), style) for own in cities)]
        for label, key, style in (
            ("crowded platforms: mean largest error", "largest", ".3f"),
            ("other platforms: most shown as left behind", "elsewhere", ".0%"),
            ("error in denied_wait, either class", "denied_wait", "+.0%"),
        )
    ]
    return {
        "cell": table(["trips", "walks", "mixture", "refined"], cells),
        "left_behind": table(["", *_CITIES.values()], rows),
    }
