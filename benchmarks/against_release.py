"""Whole commands beside an earlier commit of distpc, which is taken from git.

python -m benchmarks.against_release [--commit d33e3eb] [--trips 3000000] [--keep DIR]

Both run in this environment, on two workers. Each first makes its own demo with nothing compiled,
which also leaves its loops compiled for the runs that follow. --keep DIR keeps the city.
"""

import argparse
import tempfile
from pathlib import Path

import distpc
from benchmarks.commands import RELEASE, ROOT, source_of, timed
from benchmarks.whole_run import simulated_city

# Without `data.capacity`, a key that the earlier commit refuses.
NOTHING_GIVEN = ["data.walks=", "data.left_behind=", "journey=", "left_behind="]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--trips", type=int, default=3_000_000)
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        sources = {"distpc": ROOT, options.commit: source_of(options.commit, folder)}
        city = simulated_city((options.keep or folder).resolve(), options.trips, size=7, days=30)
        for name, overrides in (
            ("first demo", []),
            ("nothing given", NOTHING_GIVEN),
            ("given", []),
        ):
            seconds = []
            for side, source in sources.items():
                out = folder / f"{side} {name}"
                command = ["demo", "--out", out] if "demo" in name else ["run", city, "--out", out]
                found = timed(command, overrides, source, folder / f"{side} cache")
                stages = distpc.Results.load(out / "run" if "demo" in name else out).summary[
                    "timing"
                ]
                print(f"{name}, {side}: {found}\n  {stages}", flush=True)
                seconds.append(found.seconds)
            print(f"{name}: {seconds[0] / seconds[1]:.2f} times as long", flush=True)


if __name__ == "__main__":
    main()
