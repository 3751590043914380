"""A month of commuters at 301 stations, with nothing given, on two workers of 4 GB.

python -m benchmarks.month [--trips 30000000] [--only NAME] [--keep DIR]

`release` is commit 9bcc797 on the same month.
`service` is the month with its plan, distances and fares, and each line an operator.
`forecast` is a business case from the month's run: a new line with two new stations, fewer trains
on another, and 15% more trips.
`tenth` has a tenth of the trips, and `timetable` the plan in place of the trains as they ran.
Simulating full trains takes 400 bytes a trip, so in `largest`, of 100 million trips, riders are
left behind by window. --keep DIR keeps the cities and the runs.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
import yaml

import distpc
from benchmarks.commands import ROOT, source_of, timed, warm_up
from validation.journeys import service_settings
from validation.month import month
from validation.worlds import NOTHING_GIVEN

RUNS = ("release", "tenth", "month", "service", "forecast", "timetable", "largest")
_RELEASE = "9bcc797"


def seconds_of(name: str, trips: int, folder: Path) -> float:
    """Run one, and print how it went."""
    if name == "forecast":
        return forecast_seconds(folder)
    source, overrides = source_of(_RELEASE, folder) if name == "release" else ROOT, NOTHING_GIVEN
    world = month(trips // 10 if name == "tenth" else trips)
    if name == "largest":
        world = month(trips * 10 // 3, crowding="peak", push_in=None)
    city = world.folder(folder) / "config.yaml"
    if name == "timetable":
        overrides = [*overrides, f"data.trains={city.parent / 'timetable.parquet'}"]
    if name == "service":
        overrides = [*overrides, *service_settings(city.parent, folder / "tables")]
    warm_up(source)
    found = timed(["run", city, "--out", folder / name, "--force"], overrides, source)
    results = distpc.Results.load(folder / name)
    print(f"{name}: {found}\n  {results.summary['timing']}", flush=True)
    return found.seconds


def forecast_seconds(folder: Path) -> float:
    run = distpc.Results.load(folder / "month")
    busiest = run.transfers.groupby("station")["trips"].sum().nlargest(3).index.tolist()
    stops = [busiest[0], "Newtown", busiest[1], "Eastgate", busiest[2]]
    others = sorted(set(run.link_loads["station"]))
    pairs = [ends for new in stops[1::2] for old in others for ends in ((new, old), (old, new))]
    trips = pd.DataFrame(pairs, columns=["origin", "destination"]).assign(trips=10)
    trips.to_csv(folder / "new trips.csv", index=False)
    changes = [
        {"new_line": "Fast", "stations": stops, "minutes": 3, "headway": 4},
        {"line": run.link_loads["line"].iloc[0], "headway": 1.25},
    ]
    scenario = {"changes": changes, "demand": {"growth": 1.15, "trips": "new trips.csv"}}
    (file := folder / "scenario.yaml").write_text(yaml.safe_dump(scenario))
    found = timed(["predict", run.folder, file, "--out", folder / "forecast", "--force"], [])
    print(f"forecast: {found}", flush=True)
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
