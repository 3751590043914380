"""Whether `trend` finds what changed over six simulated months, and nothing where nothing did.

The same cards travel every month, and keep their features, leanings, commutes and habits. In the
changed months one coefficient drifts, and 2% more of the cards change class each month.
`commuters` meet full trains, and nothing is given. In the others, walks and crowding are given,
and the drift takes one class past the other, so that runs number them differently. The `faceless`
city has no card features, so only the taps tell its classes apart. The `town` is a smaller `city`.
In `tastes`, the city's lines and interchanges have effects.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import distpc
from distpc.read.config_file import load_config
from distpc.simulation.simulation import simulate
from distpc.simulation.world import PAPER_VALUES
from validation.markdown import table
from validation.worlds import NOTHING_GIVEN, PLAIN, REAL, run_here

MONTHS, CHANGED = 6, 0.1
_MODEL = {"classes": 2, "shared": ["in_vehicle"], "panel": {}}
_MODEL |= {"by_class": ["denied_wait", "out_of_vehicle", "transfers"], "membership": ["x1", "x2"]}
_CITY = {"cards": 20_000, "days": 5, "trips_per_card": 25, "crowding": "steady"}
_CITY |= {"commuters": 0.5, "habit": 0.8, "format": "parquet"}


class Study(NamedTuple):
    sections: dict
    settings: Sequence[str] = ("estimation.starts=4",)  # of its runs
    drifting: str = "denied_wait[1]"
    factor: float = 3.5  # on that coefficient, by the last month


STUDIES = {
    "commuters": Study(
        {"simulation": PLAIN | REAL | {"cards": 30_000, "days": 28, "trips_per_card": 14}},
        NOTHING_GIVEN,
        "in_vehicle",
        1.25,
    ),
    "city": Study({"model": _MODEL, "simulation": _CITY}),
    "tastes": Study({"model": _MODEL, "simulation": _CITY | {"tastes": 0.5}}),
    "faceless": Study({"model": _MODEL | {"membership": ["constant"]}, "simulation": _CITY}),
    "town": Study({"model": _MODEL, "simulation": _CITY | {"size": 2, "cards": 12_000}}),
}


def month_run(study: Study, folder: Path, trial: int, month: int, *, changed: bool) -> str:
    """Simulate and estimate a month, from 0. The first is the same in both series."""
    progress = changed * month / (MONTHS - 1)
    name = f"{trial}/{'changed' if progress else 'unchanged'}/2025-{month + 1:02}"
    simulation = study.sections["simulation"] | {
        "start": f"2025-{month + 1:02}-01",
        "seed": 100 * trial + 10 * bool(progress) + month,
        "card_seed": trial,
        "changed_class": CHANGED * progress,
        "parameters": {
            study.drifting: PAPER_VALUES[study.drifting] * (1 + (study.factor - 1) * progress)
        },
    }
    if not (folder / f"{name} city/config.yaml").exists():
        simulate(load_config(study.sections | {"simulation": simulation}), folder / f"{name} city")
    config = load_config(folder / f"{name} city/config.yaml", study.settings)
    return run_here(config, folder / name).folder


def score(found: distpc.Trend, study: Study, *, changed: bool) -> dict:
    place = {name: number for number, name in enumerate(found.runs)}
    changes = found.class_changes
    months = changes["after"].map(place) - changes["before"].map(place)
    z = (changes["share"] - changed * CHANGED * months / (MONTHS - 1)) / changes["std_error"]
    whole, drift = changes.loc[months.idxmax()], found.summary["parameters"][study.drifting]
    transfers = found.estimates.pivot(index="run", columns="parameter", values="estimate")
    return {
        "months": "changed" if changed else "unchanged",
        "drift found": study.drifting in found.moved,
        "its factor": drift["end"] / drift["start"],
        "others moved": " ".join(
            n for n in found.moved if n != study.drifting and "minutes" not in n
        ),
        "worths moved": sum("minutes" in name for name in found.moved),
        "cards found": found.cards_changed,
        "their share": whole["share"],
        "its error": whole["std_error"],
        "rms z": np.sqrt(np.mean(z**2)),
        "renumbered": sum(run["own_classes"] != [1, 2] for run in found.summary["runs"]),
        "matched": (transfers["transfers[1]"] > transfers["transfers[2]"]).all(),
    }


def trial(name: str, scratch: Path) -> list[dict]:
    """The changed series, and then the unchanged one."""
    study, scores = STUDIES[name], []
    for changed in (True, False):
        runs = [month_run(study, scratch / name, 0, m, changed=changed) for m in range(MONTHS)]
        scores.append(score(distpc.trend(runs), study, changed=changed))
    return scores


TRIALS = {name: partial(trial, name) for name in STUDIES}


def tables(found: dict) -> dict[str, str]:
    def moved(own: dict) -> str:
        names = own["others moved"].split() + ["the drifting one"] * own["drift found"]
        names += ["values in minutes"] * bool(own["worths moved"]) + ["cards"] * own["cards found"]
        return ", ".join(names) or "nothing"

    said = {True: "found", False: "**missed**"}
    rows = [
        [
            f"`{name}`",
            f"{said[changed['drift found']]}: {changed['its factor']:.2f} ({STUDIES[name].factor})",
            "{}: {:.1%} ({:.1%})".format(
                said[changed["cards found"]], changed["their share"], changed["its error"]
            ),
            changed["others moved"].replace(" ", ", ") or "none",
            moved(unchanged),
        ]
        for name, (changed, unchanged) in found.items()
    ]
    header = ["world", "the drift: its factor (true)", "the change of class: its share (error)"]
    return {"trends": table([*header, "other coefficients marked", "marked if unchanged"], rows)}
