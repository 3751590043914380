"""Reading the plan, and the other tables that only the service figures need."""

import re
from functools import partial

from distpc.config import Config
from distpc.config.data import SERVICE_TABLES, TRAIN_TABLES
from distpc.core.errors import ConfigError, DataError, Notice
from distpc.data.given import Given
from distpc.data.schedule import Schedule
from distpc.jobs.metro_tables import read_schedule, read_table
from distpc.loads.service.basis import ServiceTables
from distpc.read import service_tables as readers
from distpc.read.gtfs.files import is_feed
from distpc.read.tables import schemas
from distpc.read.tables.files import find_files

_READERS = {
    "links": (schemas.LINKS, readers.read_links),
    "operators": (schemas.OPERATORS, readers.read_operators),
    "fares": (schemas.FARES, readers.read_fares),
    "counts": (schemas.COUNTS, readers.read_counts),
}


def read_service_tables(config: Config, ran: Schedule, notices: list[Notice]) -> ServiceTables:
    return ServiceTables._make(read_one(name, config, ran, notices) for name in SERVICE_TABLES)


def read_one(
    name: str, config: Config, ran: Schedule, notices: list[Notice]
) -> Schedule | Given | None:
    if getattr(config.data, name) is None:
        return None
    if name not in _READERS:
        return _read_plan(config, ran)
    schema, reader = _READERS[name]
    read = partial(reader, schedule=ran, is_part=config.data.reads_some_lines)
    return read_table(schema, config, read, notices)


def _read_plan(config: Config, ran: Schedule) -> Schedule:
    """As if it were the run's trains."""
    data, source = config.data, config.data.timetable
    assert source is not None
    key = (
        "gtfs" if is_feed(find_files("timetable", source.path, data.storage_options)) else "trains"
    )
    update = dict.fromkeys(TRAIN_TABLES) | {key: source}
    try:
        plan = read_schedule(config.model_copy(update={"data": data.model_copy(update=update)}), [])
    except (ConfigError, DataError) as error:
        raise type(error)(re.sub(rf"\bdata\.{key}\b", "data.timetable", str(error))) from None
    if (0 in plan.utc_offsets) != (0 in ran.utc_offsets):
        raise DataError(
            "Only one of data.timetable and the trains has its times in UTC. Set data.timezone to "
            "the city's zone, such as Europe/Paris, to match them."
        )
    return plan
