"""A new line with two new stations, and 15% more trips, against riders simulated afresh.

The simulator is `plain_metro`, which imports nothing of distpc. The run learns its walks, crowding
and capacity from the taps.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from distpc.jobs.predict import predict_with
from distpc.read.config_file import load_config, load_scenario
from validation import plain_metro
from validation.forecasts import misplaced
from validation.markdown import table
from validation.worlds import in_process, run_here

GROWTH, _NEW_TRIPS = 1.15, 0.03  # those of the new stations, as a share of the others
_FAST = plain_metro.Line("Fast", ["H0-V0", "Newtown", "H1-V1", "Eastgate", "H2-V2"], 3, 4)
_MODEL = {"classes": 1, "shared": list(plain_metro.BETA)}


def trial(seed: int, scratch: Path, trips_a_day: int = 50_000, days: int = 5) -> dict:
    rng, folder = np.random.default_rng(seed), scratch / f"business case {seed}"
    lines = plain_metro.grid(rng)
    weights = plain_metro.pair_weights(lines, rng) * trips_a_day
    today = plain_metro.settled(lines, weights, None, days, rng)
    data = {"trips": today.trips, "trains": today.trains}
    run = run_here(load_config({"data": data, "model": _MODEL}), folder / "run")

    lines = [*lines, _FAST]
    new = plain_metro.pair_weights(lines, rng).drop(weights.index)
    new *= _NEW_TRIPS * trips_a_day / new.sum()
    future = pd.concat([GROWTH * weights, new])
    afresh = plain_metro.settled(lines, future, today.capacity, days, rng)
    line = {"new_line": "Fast", "stations": _FAST.stops, "minutes": 3, "headway": 4}
    demand = {"growth": GROWTH, "trips": new.rename("trips").reset_index()}
    scenario = load_scenario({"changes": [line], "demand": demand})
    found = predict_with(in_process, run, scenario, folder / "forecast", force=True)
    refused, rise = found.summary["left_behind"], afresh.refusals - today.refusals
    return {
        "trips": found.summary["trips"] / afresh.shares["trips"].sum(),
        "misplaced": misplaced(found.path_shares, afresh.shares),
        "misplaced if unchanged": misplaced(found.path_shares, afresh.shares, "share_before"),
        "on the new line": _on_fast(found.path_shares) / _on_fast(afresh.shares),
        "refusals today": today.refusals,
        "true rise": rise,
        "its error": np.hypot(today.refusals_error, afresh.refusals_error),
        "rise": refused["after"] - refused["before"],
    }


def _on_fast(shares: pd.DataFrame) -> float:
    return shares["trips"][shares["route"].str.contains("(Fast)", regex=False)].sum()


TRIALS = {f"city {seed}": partial(trial, seed) for seed in (1, 2, 3, 4)}


def tables(found: dict) -> dict[str, str]:
    rows = {
        "trips misplaced": "{misplaced:.1%}",
        "the same, had the shares been left as they were": "{misplaced if unchanged:.1%}",
        "trips on the new line, over the true ones": "{on the new line:.2f}",
        "refusals today": "{refusals today:,.0f}",
        "their true rise (its standard error)": "{true rise:,.0f} ({its error:,.0f})",
        "the forecast's": "{rise:,.0f}",
    }
    cells = [
        [name, *(form.format_map(own) for own in found.values())] for name, form in rows.items()
    ]
    return {"business_case": table(["", *found], cells)}
