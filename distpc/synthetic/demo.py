"""`distpc demo`: simulate a city, estimate it, and set the estimates beside the truth."""

import json
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from distpc import pipeline
from distpc.config_file import load_config
from distpc.outputs.text import columns, number
from distpc.progress import log
from distpc.storage import Location
from distpc.synthetic.simulation import simulate

_CITY = {"simulation": {"cards": 15_000, "trips_per_card": 10, "days": 5}}
_ESTIMATE_CROWDING = ("data.left_behind=", "left_behind.estimate=true")


def run_demo(out: str | None, overrides: Sequence[str]) -> tuple[str, bool]:
    """What to print, and whether the fit converged."""
    if out is None:
        with tempfile.TemporaryDirectory(prefix="distpc-demo-") as scratch:
            text, converged = run_demo(scratch, overrides)
        return text.rpartition("\n")[0] + "\nAdd --out DIR to keep the files.", converged
    folder = Location.at(out)
    log.info("Simulating a city")
    log.info(
        simulate(load_config(_CITY, overrides), (folder / "city").url, force=True).splitlines()[0]
    )
    config = load_config((folder / "city/config.yaml").url, [*_ESTIMATE_CROWDING, *overrides])
    results = pipeline.run(config, (folder / "run").url, force=True)
    truth = json.loads((folder / "city/truth.json").read())["parameters"]
    where = (
        f"The inputs are in {Path(out, 'city')} and the report is {Path(out, 'run/report.html')}."
    )
    return (
        f"{results}\n\n{beside_truth(results.summary['parameters'], truth)}\n\n{where}",
        results.converged,
    )


def beside_truth(parameters: Mapping[str, Mapping[str, Any]], truth: Mapping[str, float]) -> str:
    rows = [["", "truth", "estimate", "std error", "errors off"]]
    for name, entry in parameters.items():
        true, error = truth.get(name), entry["std_error"]
        off = (entry["estimate"] - true) / error if error and true is not None else None
        rows.append(
            [name, number(true), number(entry["estimate"]), number(error), number(off, "+.1f")]
        )
    return f"Estimates beside the truth\n{columns(rows)}"
