"""Whole commands beside an earlier commit of distpc, which is taken from git.

python -m benchmarks.against_release [--commit d33e3eb] [--trips 3000000] [--rounds 3]
    [--only NAME ...] [--keep DIR]

Both run in this environment, on two workers, in turn, and each goes first in every other round.
A first demo has nothing compiled; the runs have everything. --keep DIR keeps the city.
"""

import argparse
import shutil
import statistics
import tempfile
from pathlib import Path

import distpc
from benchmarks.commands import RELEASE, ROOT, source_of, timed, warm_up
from benchmarks.whole_run import simulated_city

CASES = {
    "demo": [],
    # Without `data.capacity`, a key that the earlier commit refuses.
    "nothing-given": ["data.walks=", "data.left_behind=", "journey=", "left_behind="],
    "given": [],
}


def seconds_of(case: str, side: str, source: Path, city: Path, folder: Path) -> float:
    out, cache = folder / "out", folder / f"{side} {'cold' if case == 'demo' else 'warm'}"
    if case == "demo":
        shutil.rmtree(cache, ignore_errors=True)
    else:
        warm_up(source, cache)
    command = ["demo", "--out", out] if case == "demo" else ["run", city, "--out", out]
    found = timed(command, CASES[case], source, cache)
    stages = distpc.Results.load(out / "run" if case == "demo" else out).summary["timing"]
    shutil.rmtree(out)
    print(f"{case}, {side}: {found}\n  {stages}", flush=True)
    return found.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--trips", type=int, default=3_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        sources = {"distpc": ROOT, options.commit: source_of(options.commit, folder)}
        city = simulated_city((options.keep or folder).resolve(), options.trips, size=7, days=30)
        for case in options.only:
            seconds = {side: [] for side in sources}
            for number in range(options.rounds):
                for side in list(sources)[:: -1 if number % 2 else 1]:
                    seconds[side].append(seconds_of(case, side, sources[side], city, folder))
            ratios = [ours / theirs for ours, theirs in zip(*seconds.values(), strict=True)]
            means = " and ".join(f"{statistics.mean(own):.1f} s" for own in seconds.values())
            print(
                f"{case}: {means} on average; {statistics.mean(ratios):.2f} times as long, "
                f"from {min(ratios):.2f} to {max(ratios):.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
