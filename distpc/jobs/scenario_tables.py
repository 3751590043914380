"""Reading a scenario's own tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from distpc.config import Config, Data
from distpc.config.scenario import Scenario, laid_over
from distpc.core.errors import ConfigError, DataError, Notice
from distpc.core.text import fold, listing
from distpc.data.given import PATH_KEYS, Given, GivenTables
from distpc.data.schedule import Schedule
from distpc.forecast.baseline import Baseline
from distpc.forecast.names import in_one_numbering
from distpc.jobs.metro_tables import OPTIONAL_TABLES, read_given, read_schedule, read_table
from distpc.journey.supply import MetroTables
from distpc.read.given import read_demand
from distpc.read.stations import read_station_table, with_places
from distpc.read.tables import schemas
from distpc.read.tables.files import input_files
from distpc.read.tables.table import Table

_OF_THE_TRAINS = {"trains", "gtfs", "runs", "added_runs", "stations", "select"}


class ScenarioTables(NamedTuple):
    run: Baseline  # with the scenario's stations and lines too
    metro: MetroTables  # the scenario's trains, or else the run's, and only its own tables
    trips: Given | None


def read_scenario_tables(
    run: Baseline, scenario: Scenario, notices: list[Notice]
) -> ScenarioTables:
    old = new = run.tables.schedule
    later = laid_over(run.config, scenario)
    if scenario.data.model_fields_set & _OF_THE_TRAINS:
        new = _read_trains(run, scenario, later, notices)
    old, new = in_one_numbering(old, new, scenario.changes, notices)
    if later.data.stations and any(change.stations for change in scenario.changes):
        places = read_table(schemas.STATIONS, later, read_station_table, []).places
        new = with_places(new, places)
    names = [name for name in OPTIONAL_TABLES if getattr(scenario.data, name)]
    own = GivenTables(**{name: read_given(name, later, new, notices) for name in names})
    trips = None
    if scenario.demand.trips:
        with _about_demand():
            reader, config = partial(read_demand, schedule=new), _with_trips(later, scenario)
            trips = read_table(schemas.DEMAND, config, reader, notices)
    run = replace(run, tables=run.tables._replace(schedule=old))
    return ScenarioTables(run, MetroTables(new, own), trips)


def scenario_files(scenario: Scenario) -> list[str]:
    with _about_demand():
        trips = input_files(
            Data(trips=scenario.demand.trips, storage_options=scenario.data.storage_options)
        )
    return input_files(scenario.data) + trips


def attribute_columns(config: Config, scenario: Scenario) -> list[str]:
    """What the scenario's `path_attributes` gives values for, whether the model reads it or not."""
    if not (source := scenario.data.path_attributes):
        return []
    schema = schemas.PATH_ATTRIBUTES.extended([*source.columns, *config.choice_model.variables])
    table = Table.open(schema, laid_over(config, scenario).data)
    return [
        name for name in (*table.columns, *map(fold, table.other_columns)) if name not in PATH_KEYS
    ]


def _read_trains(
    run: Baseline, scenario: Scenario, later: Config, notices: list[Notice]
) -> Schedule:
    if not (feed := scenario.data.gtfs) or feed.routes or feed.route_types:
        return read_schedule(later, notices)
    # The readers of feeds are slow to import.
    from distpc.read.gtfs.routes import routes_like_the_runs, with_route_names

    routes = routes_like_the_runs(later.data, run.config.data, run.tables.schedule, run.days)
    if routes is None or routes.read.empty:
        return read_schedule(later, notices)
    schedule = read_schedule(later, notices, routes.read["route_id"].tolist())
    for code, rows, said in (
        ("bridging_routes", routes.bridges, "are taken for lines, and valued like trains"),
        (
            "routes_not_read",
            routes.left_out,
            "are not read, as most of their stops are no stations",
        ),
    ):
        if len(rows):
            message = (
                f"The feed has new routes that are no railway: {listing(rows['route_id'], 12)}. "
                f"They {said}. To choose the routes yourself, set data.gtfs.routes."
            )
            notices.append(Notice(code, message))
    return replace(schedule, lines=with_route_names(schedule.lines, routes.read))


def _with_trips(config: Config, scenario: Scenario) -> Config:
    data = config.data.model_copy(update={"trips": scenario.demand.trips})
    return config.model_copy(update={"data": data})


@contextmanager
def _about_demand() -> Iterator[None]:
    """The readers know a table by its key under `data`."""
    try:
        yield
    except (ConfigError, DataError) as error:
        raise type(error)(str(error).replace("data.trips", "demand.trips")) from None
