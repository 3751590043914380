"""The paper's experiment in distpc and in Biogeme, which is handed our densities.

python -m venv .venv-biogeme && .venv-biogeme/bin/pip install biogeme==3.3.2
python -m benchmarks.against_biogeme .venv-biogeme/bin/python [--trips 8100 ...]

Both read a table of densities and attributes, climb once from the same start with 16
Gauss-Hermite nodes, and may use every core. Each is timed as a whole command.
"""

import argparse
import json
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.whole_run import timed_run
from distpc.choice.shard import Shard
from distpc.core.arrays import members, owners
from distpc.read.config_file import load_config
from distpc.simulation.studies.trials import simulated, try_out
from distpc.simulation.world import PAPER_MODEL, PAPER_VALUES

TRIPS_PER_CARD, NODES, LIMIT_SECONDS = 3, 16, 600
ATTRIBUTES = PAPER_MODEL.shared + PAPER_MODEL.by_class


def choices(shard: Shard) -> pd.DataFrame:
    rows, starts = members(shard.situation_starts, shard.situation)
    trip = owners(starts)
    card = owners(shard.card_starts)[trip]
    columns = {"card": card, "trip": trip, "alternative": np.arange(len(trip)) - starts[trip]}
    columns |= {"weight": shard.w, "fastest": shard.loading[rows]}
    columns |= dict(zip(ATTRIBUTES, shard.z[rows].T, strict=True))
    return pd.DataFrame(columns | dict(zip(PAPER_MODEL.membership, shard.x[card].T, strict=True)))


def one_row_a_trip(table: pd.DataFrame) -> pd.DataFrame:
    first, second = (table[table["alternative"] == n].reset_index(drop=True) for n in (0, 1))
    differences = (second - first)[[*ATTRIBUTES, "fastest"]]
    cards = first[["card", *PAPER_MODEL.membership]]
    return cards.join(differences).assign(w1=first["weight"], w2=second["weight"])


def write_problem(folder: Path) -> None:
    """From a simulated city, the table and the settings of each tool."""
    truth = json.loads((folder / "truth.json").read_text())["parameters"]
    (shard,) = try_out(folder, [f"model.fixed={json.dumps(truth)}"]).likelihood.shards
    table, start = choices(shard), {name: PAPER_VALUES[name] / 2 for name in truth}
    table.to_csv(folder / "long.csv", index=False)
    one_row_a_trip(table).to_csv(folder / "wide.csv", index=False)
    panel = {"loading": "fastest", "rule": "hermite", "nodes": NODES}
    model = PAPER_MODEL.model_dump() | {"panel": panel, "start": start}
    ours = {"data": {"choices": "long.csv"}, "model": model, "estimation": {"starts": 1}}
    theirs = {"attributes": ATTRIBUTES, "features": PAPER_MODEL.membership, "nodes": NODES}
    (folder / "ours.yaml").write_text(json.dumps(ours))
    (folder / "theirs.json").write_text(json.dumps(theirs | {"start": start}))


def compare(python: str, trips: int) -> str:
    city = {"city": "paper", "cards": trips // TRIPS_PER_CARD, "trips_per_card": TRIPS_PER_CARD}
    config = load_config({"simulation": city, "paths": {"attributes": "trip"}})
    with simulated(config, 0) as folder:
        write_problem(folder)
        ours, _, results = timed_run(folder / "ours.yaml", folder / "run", [])
        script = Path(__file__).resolve().with_name("biogeme_rival.py")
        command, started = [python, script, "wide.csv", "theirs.json"], time.perf_counter()
        try:
            printed = subprocess.check_output(command, cwd=folder, timeout=LIMIT_SECONDS)
        except (subprocess.TimeoutExpired, subprocess.CalledProcessError) as failure:
            return f"{trips:,} trips: distpc {ours:.1f} s; Biogeme did not finish ({failure})"
        theirs, found = time.perf_counter() - started, json.loads(printed.splitlines()[-1])
        values, estimates = pd.Series(found["values"]), results.estimates
        values["sigma"] = abs(values["sigma"])
        apart = ((estimates["estimate"] - values) / estimates["std_error"]).abs().max()
        higher = results.log_likelihood - found["log_likelihood"]
    return (
        f"{trips:,} trips: distpc {ours:.1f} s (fitting {results.summary['timing']['fit']:.1f}), "
        f"Biogeme {theirs:.1f} s, {theirs / ours:.1f} times. The optima are {apart:.2g} standard "
        f"errors apart, and our log-likelihood is higher by {higher:.2g}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", help="of an environment with Biogeme")
    parser.add_argument("--trips", type=int, nargs="+", default=[8_100, 32_400, 44_550, 81_000])
    options = parser.parse_args()
    for trips in options.trips:
        print(compare(str(Path(options.python).absolute()), trips), flush=True)


if __name__ == "__main__":
    main()
