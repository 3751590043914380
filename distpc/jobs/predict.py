"""`distpc predict`, from top to bottom."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from distpc.choice.parameters import Specification
from distpc.config import Config
from distpc.config.scenario import Scenario, laid_over
from distpc.core.clock import Windows, date_of
from distpc.core.errors import FolderError, Notice
from distpc.core.progress import log
from distpc.data.given import GivenTables
from distpc.data.stations import Directory
from distpc.forecast import summary
from distpc.forecast.assignment import Demand, assign
from distpc.forecast.days import days_to_load
from distpc.forecast.loading import Rules
from distpc.forecast.matching import match_stations
from distpc.forecast.response import respond
from distpc.forecast.run_loads import directory_codes
from distpc.forecast.run_summary import RunSummary
from distpc.forecast.services import build_services
from distpc.jobs.fitted_run import (
    as_stored,
    cautions_about,
    config_of,
    points_of,
    reading_tables_of,
    require_network,
    specification_of,
    trips_by_class,
    trips_by_day_minute,
)
from distpc.jobs.metro_tables import OPTIONAL_TABLES, read_given, read_metro, read_schedule
from distpc.jobs.run import StartWorkers
from distpc.jobs.scratch import in_scratch_folder
from distpc.jobs.side_folder import SideFolder
from distpc.journey.supply import MetroTables
from distpc.read.tables.files import input_files
from distpc.results.csv_files import write_csv
from distpc.results.forecast import FORECAST_FORMAT, Forecast
from distpc.results.forecast_tables import forecast_tables
from distpc.results.network_files import LINK_MAP, write_link_map
from distpc.results.posterior_tables import FEATURE
from distpc.results.report.pages import write_forecast_report
from distpc.results.results import Results
from distpc.results.stored import read_parts, to_json
from distpc.runtime.storage import Location

_WRITTEN = ("path_shares.csv", "link_loads.csv", "transfers.csv", "paths.csv", "report.html")
_OF_THE_TRAINS = {"trains", "gtfs", "runs", "added_runs", "stations", "select"}


def predict_with(
    start_workers: StartWorkers,
    results: Results,
    scenario: Scenario,
    out: str | Path | None,
    *,
    force: bool = False,
    source: str | None = None,
) -> Forecast:
    """Write a forecast into a folder. `source` is the scenario's own file."""
    if out is None:
        return in_scratch_folder(partial(predict_with, start_workers, results, scenario))
    root = Location.at(out, scenario.data.storage_options or results.location.options)
    require_network(results, "change")
    heading = {
        "format_version": FORECAST_FORMAT,
        "run": results.folder,
        "scenario": scenario.sentences(),
    }
    inputs = [*([source] if source else []), *input_files(scenario.data)]
    inputs += [file for files in results.typed.inputs.values() for file in files]
    folder = SideFolder(root, "forecast", "scenario", _WRITTEN, [LINK_MAP])
    folder.require_free(inputs)
    if (held := folder.held()) and not (force or heading.items() <= held.items()):
        raise FolderError(
            f"{root} already holds another forecast. Choose another --out, or add --force."
        )
    tables, figures = _forecast(start_workers, as_stored(results), scenario)
    with folder.rewriting():
        folder.record.remove()
        for name, table in tables.items():
            write_csv(root / f"{name}.csv", table)
        mapped = write_link_map(root, tables["link_loads"], figures["coordinates"])
        found = to_json(heading | figures | {"files": [*_WRITTEN, *mapped]})
        write_forecast_report(root, json.loads(found))
        folder.record.write(found)
    return Forecast(root, json.loads(found))


def _forecast(
    start_workers: StartWorkers, results: Results, scenario: Scenario
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables by name, and the figures of forecast.json."""
    root, run, notices = results.location, results.typed, list[Notice]()
    loads, responsive = run.loads, summary.is_responsive(scenario, run, notices)
    config, frame = config_of(results), read_parts(root / "demand.parquet")
    with reading_tables_of(results):
        old = read_metro(config, [])
    day_minutes = trips_by_day_minute(frame)
    log.info("Finding the paths before and after")
    new = _read_scenario_tables(config, old, scenario, notices)
    by_platform = results.platform_loads if loads else None
    model = specification_of(run)
    points, effects = points_of(results, model)
    services = build_services(
        config, old, new, scenario, run, day_minutes, by_platform, effects, responsive=responsive
    )
    demand, response = _demand(frame, services.before.network.stations, model), None
    with start_workers(None) as workers:
        if responsive:
            log.info("Loading riders on the trains")
            entries = read_parts(root / "entries.parquet")
            days = days_to_load(entries, services, run.disruptions or [], old.schedule.clock)
            windows, most = Windows.every(config.left_behind.window), config.left_behind.most
            rules = Rules(model, points[0], old.schedule.clock, windows, most)
            response = respond(services, demand, days, rules, workers)
            services, notices = response.services, notices + summary.load_cautions(response)
        log.info("Assigning %s trips", f"{run.trips.used:,}")
        outcome = assign(services, demand, model, points, workers)

    tables = forecast_tables(services, outcome, loads.expansion if loads else 1)
    notices += services.notices + summary.unvalued(model, scenario)
    notices += cautions_about(results, model, config) + _carried_attributes(run)
    return tables, {
        "trips": round(demand.trips.sum(dtype=float)),
        "other_days": [str(date_of(day)) for day in services.days],
        "trips_without_path": round(demand.trips[~outcome.served].sum()),
        "trips_on_other_paths": summary.moved(tables["path_shares"]),
        "surplus_minutes": summary.surplus(model, points, demand, outcome, services, notices),
        "sampling_alone": run.is_sampling_alone,
        **summary.load_figures(loads, services, response),
        "warnings": [vars(notice) for notice in notices],
        "coordinates": services.coordinates,
    }


def _read_scenario_tables(
    config: Config, old: MetroTables, scenario: Scenario, notices: list[Notice]
) -> MetroTables:
    """The scenario's trains, or else the run's, and the optional tables that it gives."""
    schedule, later = old.schedule, laid_over(config, scenario)
    if scenario.data.model_fields_set & _OF_THE_TRAINS:
        schedule = read_schedule(later, notices)
        stations = match_stations(old.schedule.stations, schedule.stations, notices)
        schedule = replace(schedule, stations=stations)
    names = [name for name in OPTIONAL_TABLES if getattr(scenario.data, name)]
    own = {name: read_given(name, later, schedule, notices) for name in names}
    return MetroTables(schedule, GivenTables(**own))


def _demand(frame: pd.DataFrame, stations: Directory, model: Specification) -> Demand:
    """Each cell once: the shards wrote theirs apart."""
    features = [FEATURE + name for name in model.products.features]
    keys = ["origin", "destination", "moment", *features]
    cells = frame.groupby(keys, observed=True, as_index=False).sum()
    return Demand(
        directory_codes(cells["origin"], stations),
        directory_codes(cells["destination"], stations),
        cells["moment"].to_numpy(np.int64),
        trips_by_class(cells).to_numpy(float),
        cells[features].to_numpy(float),
    )


def _carried_attributes(run: RunSummary) -> list[Notice]:
    message = (
        "The run was given path_attributes, or was run from another's config.fitted.yaml. Unless "
        "the scenario gives its own, they move by as many minutes as the timetable's do, and a new "
        "path takes its pair's mean."
    )
    return [Notice("attributes_carried", message)] if "path_attributes" in run.inputs else []
