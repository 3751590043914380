"""Stations that are not ideal, and a line that stands still once."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from validation.markdown import figure, table
from validation.scores import parameter_table, score, score_trains
from validation.worlds import UNTIDY, World, commuters

_SEEDS = 41, 42, 43
_FULL = [World("untidy"), *(commuters(f"untidy {n}", n, **UNTIDY) for n in _SEEDS)]
_FULL.append(commuters("untidy 41, with seat seekers", 41, **UNTIDY, seat_seekers=0.1))
_CALM = [commuters(f"untidy {n}, no full train", n, **UNTIDY, crowding="none") for n in _SEEDS]
_HELD = {"H0", "Red"}, pd.Timestamp("2025-03-04 08:00")  # the case's line, and ours


def trial(world: World, scratch: Path) -> dict:
    results, folder = world.run(scratch), world.folder(scratch)
    found, loads, held = score(results, folder), results.train_loads, results.disruptions
    lines, stopped = _HELD
    off = (held["start"] - stopped)[held["line"].isin(lines)].dt.total_seconds() / 60
    found["hold, minutes off"] = min(off, key=abs, default=np.nan)
    found["other disruptions"] = len(held) - bool(len(off))
    found["refused share"] = loads["left_behind"].sum() / loads["boardings"].sum()
    true_clocks = pd.Series(json.loads((folder / "truth.json").read_text())["gate_clocks"])
    found["clocks, sd"] = true_clocks.sub(
        pd.Series(results.summary["gate_clocks"]), fill_value=0
    ).std()
    if (folder / "true_departures.parquet").exists():
        trains = score_trains(results, folder, from_plan=False)
        found |= trains | {"refusals %": trains["left behind, total %"]}
    return found


TRIALS = {world.name: partial(trial, world) for world in _FULL + _CALM}


def tables(found: dict) -> dict[str, str]:
    def row(name: str, own: dict) -> list[str]:
        refusals = f"{own['refused share']:.2%} of boardings"
        if "refusals %" in own:
            refusals = f"{own['refusals %']:+.0f}%"
        parameters = parameter_table(own)
        return [
            "the untidy case" if name == "untidy" else name.replace("untidy", "city"),
            f"{parameters['covered'].sum()} of {len(parameters)}",
            *(f"{parameters.loc[term, 'error']:+.0%}" for term in ("in_vehicle", "sigma")),
            f"{own['misplaced']:.1%}",
            refusals,
            figure(own.get("capacity %, worst", np.nan), "+.0f"),
            f"{own['clocks, sd']:.0f} s",
            f"{own['hold, minutes off']:.0f} min",
        ]

    header = ["world", "covered", "in_vehicle", "sigma", "misplaced", "refusals", "capacity, %"]
    return {"untidy": table([*header, "clocks", "hold"], [row(*own) for own in found.items()])}
