"""A month of commuters at 301 stations, with nothing given, on two workers of 4 GB.

python -m benchmarks.month [--trips 30000000] [--only NAME] [--keep DIR]

`release` is commit 9bcc797 on the same month.
`tenth` has a tenth of the trips, and `timetable` the plan in place of the trains as they ran.
Simulating full trains takes 400 bytes a trip, so in `largest`, of 100 million trips, riders are
left behind by window. --keep DIR keeps the cities and the runs.
"""

import argparse
import tempfile
from pathlib import Path

import distpc
from benchmarks.commands import ROOT, source_of, timed, warm_up
from validation.month import month
from validation.worlds import NOTHING_GIVEN

RUNS = ("release", "tenth", "month", "timetable", "largest")
_RELEASE = "9bcc797"


def seconds_of(name: str, trips: int, folder: Path) -> float:
    """Run one, and print how it went."""
    source, overrides = source_of(_RELEASE, folder) if name == "release" else ROOT, NOTHING_GIVEN
    world = month(trips // 10 if name == "tenth" else trips)
    if name == "largest":
        world = month(trips * 10 // 3, crowding="peak", push_in=None)
    city = world.folder(folder) / "config.yaml"
    if name == "timetable":
        overrides = [*overrides, f"data.trains={city.parent / 'timetable.parquet'}"]
    warm_up(source)
    found = timed(["run", city, "--out", folder / name, "--force"], overrides, source)
    results = distpc.Results.load(folder / name)
    print(f"{name}: {found}\n  {results.summary['timing']}", flush=True)
    return found.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trips", type=int, default=30_000_000)
    parser.add_argument("--only", action="append", choices=RUNS)
    parser.add_argument("--keep", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        seconds = {name: seconds_of(name, options.trips, folder) for name in options.only or RUNS}
    for name in seconds.keys() - {"month"} if "month" in seconds else ():
        print(f"the month takes {seconds['month'] / seconds[name]:.2f} times as long as `{name}`")


if __name__ == "__main__":
    main()
