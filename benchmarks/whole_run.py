"""The whole `distpc run`, from start-up to the last output, on two workers.

python -m benchmarks.whole_run [--trips 2000000] [--size 3] [--days 5]

The rival is NumPy densities plus 50 evaluations of the best JAX on one core. Both are linear in
the trips, and JAX would not fit in memory, so it is timed on 200,000 trips and scaled up.
"""

import json
import tempfile
from pathlib import Path
from statistics import median

import pandas as pd

import distpc
from benchmarks import densities, likelihood
from benchmarks.commands import timed
from benchmarks.common import pin_to_one_core, whole_numbers
from distpc.read.config_file import load_config
from distpc.simulation.simulation import simulate
from validation.worlds import NOTHING_GIVEN

RIVAL_TRIPS, RIVAL_EVALUATIONS = 200_000, 50


def simulated_city(folder: Path, trips: int, size: int, days: int) -> Path:
    """The config of a grid city with ten trips a card."""
    return city_in(folder, {"cards": trips // 10, "trips_per_card": 10, "size": size, "days": days})


def city_in(folder: Path, simulation: dict) -> Path:
    """The config of a simulated city. One that is already there is kept."""
    if not (folder / "city/truth.json").exists():
        simulate(load_config({"simulation": simulation | {"format": "parquet"}}), folder / "city")
    return folder / "city/config.yaml"


def timed_run(config: Path, out: Path, overrides: list[str]) -> tuple[float, float, distpc.Results]:
    """The seconds, the driver's peak gigabytes, and the results."""
    found = timed(["run", config, "--out", out, "--force"], overrides)
    return found.seconds, found.driver_gb, distpc.Results.load(out)


def truth_of(city: Path) -> pd.Series:
    return pd.Series(json.loads((city / "truth.json").read_text())["parameters"])


def misses(results: distpc.Results, city: Path) -> list[str]:
    """The estimates that are neither within 2% nor within 3 standard errors of the truth."""
    truth = truth_of(city)
    gap = (results.estimates["estimate"] - truth).abs()
    return list(gap.index[(gap > 0.02 * truth.abs()) & (gap > 3 * results.estimates["std_error"])])


def report(name: str, config: Path, out: Path, overrides: list[str]) -> tuple[float, dict]:
    """Run on two workers of 4 GB, and print how it went. Returns its seconds and its summary."""
    seconds, peak, results = timed_run(config, out, overrides)
    print(f"{name}: {seconds:.1f} s, driver {peak:.2f} GB, off: {misses(results, config.parent)}")
    errors = 100 * (results.estimates["estimate"] / truth_of(config.parent) - 1)
    print(f"  {results.summary['timing']}\n  errors in %: {errors.round(1).to_dict()}", flush=True)
    return seconds, results.summary


def rival_seconds(trips: int, share_with_choice: float) -> float:
    pin_to_one_core()
    sample = min(trips, RIVAL_TRIPS)
    numpy = densities.compare(sample, rounds=3).rival
    jax = min(race.rival for race in likelihood.compare(likelihood.city_shard(sample), 3).values())
    return (numpy + RIVAL_EVALUATIONS * share_with_choice * jax) * trips / sample


def main() -> None:
    options = whole_numbers(__doc__, trips=2_000_000, size=3, days=5)
    with tempfile.TemporaryDirectory() as scratch:
        city = simulated_city(Path(scratch), options.trips, options.size, options.days)
        bare, _ = report("nothing given", city, Path(scratch, "bare"), NOTHING_GIVEN)
        given = ["model.panel.nodes=16", f"data.paths={scratch}/bare/paths.csv"]
        runs = [report("all given", city, Path(scratch, "run"), given) for _ in range(3)]
    seconds, summary = median(run[0] for run in runs), runs[0][1]
    rival = rival_seconds(options.trips, summary["trips_with_choice"] / summary["trips"]["used"])
    print(f"rival: {rival:.0f} s, {rival / seconds:.1f} times ours with all given")
    print(f"nothing given takes {bare / seconds:.1f} times as long")


if __name__ == "__main__":
    main()
