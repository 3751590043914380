"""A month of commuters at 301 stations, with nothing given, on two workers of 4 GB.

python -m benchmarks.month [--trips 30000000] [--only NAME] [--keep DIR]

`release` is commit d33e3eb on its own month, of riders without habits and with everything given.
`tenth` has a tenth of the trips, and `timetable` the plan in place of the trains as they ran.
Simulating full trains takes 400 bytes a trip, so in `largest`, of 100 million trips, riders are
left behind by window. --keep DIR keeps the cities and the runs.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import distpc
from benchmarks.commands import RELEASE, ROOT, source_of, timed, warm_up
from benchmarks.commuters import PLAIN, REAL, score
from benchmarks.crowding import NOTHING_GIVEN
from benchmarks.trains import score_trains
from benchmarks.whole_run import city_in, simulated_city

RUNS = ("release", "tenth", "month", "timetable", "largest")
_TRIPS_A_CARD = 21.8


def commuters(folder: Path, trips: int, **switches) -> Path:
    size = {"cards": round(trips / _TRIPS_A_CARD), "days": 30, "size": 7, "delays": 12}
    return city_in(folder / f"{trips} commuting", PLAIN | REAL | size | switches)


def seconds_of(name: str, trips: int, folder: Path) -> float:
    """Run one, and print how it went."""
    source, overrides = ROOT, NOTHING_GIVEN
    if name == "release":
        source, overrides = source_of(RELEASE, folder), []
        city = simulated_city(folder / f"{trips} irregular", trips, size=7, days=30)
    elif name == "largest":
        city = commuters(folder, trips * 10 // 3, crowding="peak", push_in=None)
    else:
        city = commuters(folder, trips // 10 if name == "tenth" else trips)
    if name == "timetable":
        overrides = [*overrides, f"data.trains={city.parent / 'timetable.parquet'}"]
    warm_up(source)
    found = timed(["run", city, "--out", folder / name, "--force"], overrides, source)
    results = distpc.Results.load(folder / name)
    print(f"{name}: {found}\n  {results.summary['timing']}", flush=True)
    if name != "release":
        scores = score(results, city.parent)
        if name != "largest":  # whose trains have no capacity
            scores |= score_trains(results, city.parent, from_plan=name == "timetable")
        print(pd.Series(scores).to_string(float_format="{:.2f}".format), flush=True)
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
