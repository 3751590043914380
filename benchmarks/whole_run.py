"""The whole `distpc run`, from start-up to the last output, on two workers.

python -m benchmarks.whole_run [--trips 2000000] [--size 3] [--days 5] [--memory 3GB] [--alone]

The rival is NumPy densities plus 50 JAX evaluations on one core. Both are linear in the trips,
and JAX would not fit in memory, so it is timed on 200,000 trips and scaled up.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

import distpc
from benchmarks import densities, likelihood
from benchmarks.common import pin_to_one_core
from benchmarks.crowding import NOTHING_GIVEN
from distpc.config_file import load_config
from distpc.synthetic.simulation import simulate

RIVAL_TRIPS, RIVAL_EVALUATIONS = 200_000, 50


def timed_run(config: Path, out: Path, overrides: list[str]) -> tuple[float, float, distpc.Results]:
    """The seconds, the driver's peak gigabytes, and the results."""
    arguments = [word for override in overrides for word in ("--set", override)]
    command = [sys.executable, "-m", "distpc", "run", config, "--out", out, "--force", *arguments]
    started, peak = time.perf_counter(), 0
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, driver.memory_info().rss)
            time.sleep(0.05)
    seconds = time.perf_counter() - started
    assert driver.returncode == 0
    return seconds, peak / 1e9, distpc.Results.load(out)


def misses(results: distpc.Results, city: Path) -> list[str]:
    """The estimates that are neither within 2% nor within 3 standard errors of the truth."""
    truth = pd.Series(json.loads((city / "truth.json").read_text())["parameters"])
    gap = (results.estimates["estimate"] - truth).abs()
    return list(gap.index[(gap > 0.02 * truth.abs()) & (gap > 3 * results.estimates["std_error"])])


def rival_seconds(trips: int, share_with_choice: float) -> float:
    pin_to_one_core()
    sample = min(trips, RIVAL_TRIPS)
    _, numpy = densities.compare(sample, rounds=1)
    _, jax = likelihood.compare(likelihood.city_shard(sample), rounds=3, tabulated=True)
    return (numpy + RIVAL_EVALUATIONS * share_with_choice * jax) * trips / sample


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trips", type=int, default=2_000_000)
    parser.add_argument("--size", type=int, default=3)
    parser.add_argument("--days", type=int, default=5)
    parser.add_argument("--memory", default="3GB", help="of each worker")
    parser.add_argument("--alone", action="store_true", help="no rival, and everything given")
    options = parser.parse_args()
    simulation = {"cards": options.trips // 10, "trips_per_card": 10, "format": "parquet"}
    simulation |= {"size": options.size, "days": options.days}
    cluster = f"cluster={{workers: 2, options: {{memory_limit: {options.memory}}}}}"
    settings = {"given": ["model.panel.nodes=16"]} | (
        {} if options.alone else {"nothing given": NOTHING_GIVEN}
    )
    seconds = {}
    with tempfile.TemporaryDirectory() as scratch:
        city = Path(scratch, "city")
        simulate(load_config({"simulation": simulation}), city)
        for name, overrides in settings.items():
            seconds[name], peak, results = timed_run(
                city / "config.yaml", Path(scratch, "run"), [cluster, *overrides]
            )
            print(
                f"{name}: {seconds[name]:.1f} s, driver {peak:.2f} GB, off: {misses(results, city)}"
            )
            print(f"  {results.summary['timing']}")
    if not options.alone:
        summary = results.summary
        rival = rival_seconds(
            options.trips, summary["trips_with_choice"] / summary["trips"]["used"]
        )
        print(f"rival: {rival:.0f} s, {rival / seconds['given']:.1f} times ours with all given")


if __name__ == "__main__":
    main()
