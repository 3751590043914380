"""Reading the trains, and the small tables that say what the user knows of the metro."""

from collections.abc import Callable, Collection
from functools import partial

from distpc.config import Config, Source, factors_of
from distpc.core.errors import ConfigError, Notice
from distpc.core.text import suggestion
from distpc.data.given import Given, GivenTables
from distpc.data.schedule import Schedule
from distpc.jobs.fed_back import Written
from distpc.journey.supply import MetroTables
from distpc.network.attributes import ATTRIBUTES
from distpc.read import given as given_readers
from distpc.read.line_map import read_line_map
from distpc.read.stations import NO_STATION_TABLE, read_station_table, with_places
from distpc.read.tables import schemas
from distpc.read.tables.table import Result, Table
from distpc.read.trains.renamed_stations import with_one_name
from distpc.read.trains.table import read_runs, read_trains
from distpc.runtime.listing import matches
from distpc.runtime.storage import Location

OPTIONAL_TABLES = {
    schemas.WALKS.name: (schemas.WALKS, given_readers.read_walks),
    schemas.STAIRS.name: (schemas.STAIRS, given_readers.read_stairs),
    schemas.LEFT_BEHIND.name: (schemas.LEFT_BEHIND, given_readers.read_left_behind),
    schemas.LEFT_BEHIND_BY_DEPARTURE.name: (
        schemas.LEFT_BEHIND_BY_DEPARTURE,
        given_readers.read_left_behind_by_departure,
    ),
    schemas.DELAYS.name: (schemas.DELAYS, given_readers.read_delays),
    schemas.CAPACITY.name: (schemas.CAPACITY, given_readers.read_capacity),
    schemas.PATHS.name: (schemas.PATHS, given_readers.read_paths),
    schemas.PATH_ATTRIBUTES.name: (schemas.PATH_ATTRIBUTES, given_readers.read_path_attributes),
}


def read_metro(config: Config, notices: list[Notice]) -> MetroTables:
    schedule = read_schedule(config, notices)
    given_tables = GivenTables(
        **{name: read_given(name, config, schedule, notices) for name in OPTIONAL_TABLES}
    )
    check_attribute_names(config, given_tables)
    return MetroTables(schedule, given_tables)


def read_table(
    schema: schemas.Schema, config: Config, reader: Callable[[Table], Result], notices: list[Notice]
) -> Result:
    table = Table.open(schema, config.data)
    notices += table.notices(getattr(config.data, schema.name))
    return table.read(reader)


def read_schedule(
    config: Config, notices: list[Notice], route_ids: Collection[str] = ()
) -> Schedule:
    data, stations = config.data, NO_STATION_TABLE
    if data.stations:
        stations = read_table(schemas.STATIONS, config, read_station_table, notices)
    if data.gtfs:
        from distpc.read.gtfs.schedule import read_gtfs  # its spatial index is slow to import

        schedule = read_gtfs(data, stations.aliases, route_ids)
    elif data.trains:
        config = with_trips_performed(config)
        runs = read_table(schemas.RUNS, config, read_runs, notices) if config.data.runs else None
        if runs is not None and data.as_in_format_1:  # its tables may name any line
            runs["serves"] = True
        reader = partial(
            read_trains, aliases=stations.aliases, runs_table=runs, only_lines=data.select.lines
        )
        schedule = read_table(schemas.TRAINS, config, reader, notices)
        if schedule.dated and data.join_renamed:
            schedule = with_one_name(schedule)
    elif data.lines:
        read_map = partial(read_line_map, aliases=stations.aliases, only_lines=data.select.lines)
        schedule = read_table(schemas.LINES, config, read_map, notices)
    else:
        raise ConfigError(
            "`data.trains` is missing. Give the train times, a `gtfs` feed, or a map as `lines`."
        )
    if data.learnt_trains:
        if not schedule.ways:
            raise ConfigError(
                "`data.learnt_trains` would take the place of the train times that are given. "
                "Take it out, and `journey.phases` with it."
            )
        read_learnt = partial(
            given_readers.read_learnt_trains, schedule=schedule, is_part=data.reads_some_lines
        )
        schedule = read_table(schemas.LEARNT_TRAINS, config, read_learnt, notices)
    if data.added_runs:
        schema = schemas.ADDED_RUNS
        schedule = read_table(
            schema, config, partial(given_readers.read_added_runs, schedule=schedule), notices
        )
    schedule = with_places(schedule, stations.places).excluding(data.period)
    notices += [*stations.notices, *schedule.notices]
    return schedule


def with_trips_performed(config: Config) -> Config:
    """TIDES keeps each run's line in a table beside `stop_visits`."""
    data = config.data
    paths = data.trains.path if data.trains and not data.runs else []
    beside = [
        Location.at("trips_performed".join(p.rsplit("stop_visits", 1)), data.storage_options)
        for p in paths
        if "stop_visits" in p
    ]
    if not (found := [file.url for file in beside if matches(file)]):
        return config
    return config.model_copy(update={"data": data.model_copy(update={"runs": Source(path=found)})})


def read_given(
    name: str, config: Config, schedule: Schedule, notices: list[Notice]
) -> Given | None:
    if getattr(config.data, name) is None:
        return None
    schema, reader = OPTIONAL_TABLES[name]
    if name == schemas.PATH_ATTRIBUTES.name:
        own = config.data.path_attributes.columns if config.data.path_attributes else {}
        schema = schema.extended([*ATTRIBUTES, *config.choice_model.variables, *own])
    given = read_table(schema, config, lambda table: reader(table, schedule), notices)
    written = Written.of(name, config)
    return given._replace(is_earlier=bool(written and written.run["format_version"] < 3))


def attribute_names(given_tables: GivenTables) -> list[str]:
    """Those that distpc works out, and the user's own."""
    own = given_tables.path_attributes.frame if given_tables.path_attributes else []
    return [*ATTRIBUTES, *(name for name in own if name not in schemas.PATH_ATTRIBUTES.columns)]


def check_attribute_names(config: Config, given_tables: GivenTables) -> None:
    known = attribute_names(given_tables)
    for term in config.choice_model.columns:
        if {term, *factors_of(term)} & set(known):
            continue
        if config.data.path_attributes:
            known += Table.open(schemas.PATH_ATTRIBUTES, config.data).other_columns
        problem = "is neither a path attribute nor a column of data.path_attributes"
        if "*" in term:
            problem = "has no path attribute among its factors, so it is the same on every path"
        raise ConfigError(f"model: {term!r} {problem}. {suggestion(factors_of(term)[0], known)}")
