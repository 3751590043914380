"""`distpc export`, from top to bottom."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from distpc.choice.parameters import Specification
from distpc.config import Outputs
from distpc.core.arrays import FloatArray
from distpc.core.clock import DAY, DAY_STARTS, DAY_TYPES, MINUTES, day_number, service_day
from distpc.core.errors import ConfigError, FolderError
from distpc.core.progress import log
from distpc.forecast.baseline import Baseline
from distpc.forecast.names import directory_codes
from distpc.forecast.services import service_of_all_pairs
from distpc.forecast.skims import SKIMS, Riders, skims
from distpc.jobs import fitted_run
from distpc.jobs.metro_tables import read_metro
from distpc.jobs.side_folder import SideFolder
from distpc.jobs.stored_trips import seconds_of, trips_by_class
from distpc.results.csv_files import read_categories, write_csv
from distpc.results.matrices import Matrices, line_transfers, long_tables, write_omx
from distpc.results.posterior_tables import FEATURE
from distpc.results.results import Results
from distpc.results.stored import read_parts, to_json
from distpc.runtime.storage import Location, explained

_WRITTEN = ("matrices.omx", "demand.csv", "skims.csv", "zones.csv", "line_transfers.csv")


def export_run(results: Results, out: str | Path, overrides: Iterable[str], *, force: bool) -> str:
    """Returns the folder. `overrides` may set other periods."""
    fitted_run.require_network(results, "export")
    results, overrides = fitted_run.as_stored(results), list(overrides)
    if not all(text.startswith("outputs.periods") for text in overrides):
        raise ConfigError("export can only set outputs.periods. For other changes, use predict.")
    root = Location.at(out, results.location.options)
    folder = SideFolder(root, "export", "matrices", _WRITTEN)
    with explained(str(root)):
        folder.require_free([file for files in results.typed.inputs.values() for file in files])
        if (held := folder.held()) and held["run"] != results.folder and not force:
            raise FolderError(
                f"{root} already holds the export of {held['run']}. Choose another --out, or add "
                "--force."
            )
    # The run's periods are taken out first, or the new ones would be added to them.
    config = fitted_run.config_of(results, ["outputs.periods=", *overrides] if overrides else [])
    paths = config.paths.model_copy(update={"attributes": "period"})
    config, model = (
        config.model_copy(update={"paths": paths}),
        fitted_run.specification_of(results.typed),
    )
    points, effects = fitted_run.points_of(results, model)
    with fitted_run.reading_tables_of(results):
        tables = read_metro(config, [])
    demand = read_parts(results.location / "demand.parquet")
    run = fitted_run.baseline_of(results, config, tables, demand, effects)
    notices = fitted_run.cautions_about(results, model) + fitted_run.require_same_trains(
        results, run
    )
    for notice in notices:
        log.warning("Warning: %s", notice.message)

    log.info("Finding the paths between all stations")
    expansion = run.summary.loads.expansion if run.summary.loads else 1
    trips, by_minute = _trips(results.location, run, demand, config.outputs)
    service, riders, found = service_of_all_pairs(run), _riders(demand, model), []
    periods, stations = config.outputs.day_parts, tables.schedule.stations.names
    for day_type, period in zip(*np.nonzero(trips.sum(axis=(2, 3))), strict=True):
        days = run.ridden[run.clock.is_weekend(run.ridden) == day_type]
        weights = by_minute[day_type] * (periods.of_minute == period)
        skimmed = dict(
            zip(SKIMS, skims(service, model, points[0], riders, days, weights), strict=True)
        )
        names = DAY_TYPES[day_type], periods.names[period]
        found.append(
            Matrices(
                *names,
                _day_count(run, day_type, weights),
                expansion * trips[day_type, period],
                skimmed,
            )
        )
    legs, shares = (
        read_categories(results.location / f"{n}.csv") for n in ("paths", "path_shares")
    )
    written = long_tables(stations, found) | {
        "line_transfers": line_transfers(legs, shares, expansion)
    }
    record = {
        "run": results.folder,
        "matrices": len(found) * (1 + len(SKIMS)),
        "trips": expansion * trips.sum(),
        "expansion": expansion,
        "periods": config.outputs.periods,
        "warnings": [vars(notice) for notice in notices],
    }
    with explained(str(root)), folder.rewriting():
        folder.record.remove()
        write_omx(root / "matrices.omx", stations, found)
        for name, table in written.items():
            write_csv(root / f"{name}.csv", table)
        folder.record.write(to_json(record))
    return str(root)


def _trips(
    folder: Location, run: Baseline, demand: pd.DataFrame, outputs: Outputs
) -> tuple[FloatArray, FloatArray]:
    """By type of day: the trips by period, origin and destination, and those in each minute."""
    stations, periods = run.tables.schedule.stations, outputs.day_parts
    trips = np.zeros((len(DAY_TYPES), len(periods), len(stations), len(stations)))
    by_minute, kinds = (
        np.zeros((len(DAY_TYPES), MINUTES)),
        np.unique(run.clock.is_weekend(run.ridden)),
    )
    for part in _timed(folder, run, demand):
        # A few trips on a day that the run does not otherwise have count with the others.
        day_type, minute = (
            part["day_type"].to_numpy(int).clip(*kinds[[0, -1]]),
            part["minute"].to_numpy(),
        )
        ends = (directory_codes(part[end], stations) for end in ("origin", "destination"))
        np.add.at(
            trips, (day_type, periods.of_minute[minute], *ends), part["trips"].to_numpy(float)
        )
        np.add.at(by_minute, (day_type, minute), part["trips"].to_numpy(float))
    return trips, by_minute


def _day_count(run: Baseline, day_type: int, trips: FloatArray) -> float:
    """The days that some `trips`, by minute, stand for. Those include a day whose records were
    lost and made up for, and only what `data.period.exclude` leaves of a day."""
    dates = run.summary.service.dates if run.summary.service else []
    days = np.union1d(run.ridden, [day_number(date) for date in dates]).astype(int)
    starts = DAY * days[run.clock.is_weekend(days) == day_type] + DAY_STARTS
    times = np.add.outer(starts, (60 * np.arange(MINUTES) - DAY_STARTS) % DAY)
    by_minute = np.maximum((~run.config.data.period.excludes(times)).sum(axis=0), 1)
    return round(float(trips.sum() / (trips / by_minute).sum()), 6)


def _timed(folder: Location, run: Baseline, demand: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The trips, with a `day_type` and a `minute`. Before format 3, that is its window's first."""
    for part in map(read_parts, files := (folder / "tap_ins.parquet").children()):
        local = seconds_of(part["tap_in"])
        yield part.assign(
            day_type=run.clock.is_weekend(service_day(local)), minute=local // 60 % MINUTES
        )
    if not files:
        day_type, minute = np.divmod(demand["moment"], MINUTES)
        yield demand.assign(
            day_type=day_type, minute=minute, trips=trips_by_class(demand).sum(axis=1)
        )


def _riders(demand: pd.DataFrame, model: Specification) -> Riders:
    trips = trips_by_class(demand).to_numpy(float)
    features = demand[[FEATURE + name for name in model.products.features]].to_numpy(float)
    by_class = np.maximum(trips.sum(axis=0), np.finfo(float).tiny)
    return Riders(by_class / by_class.sum(), trips.T @ features / by_class[:, None])
