"""The tables about riders, and which of their columns the model reads."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from distpc.config import Model, factors_of
from distpc.core.errors import ConfigError
from distpc.core.text import suggestion
from distpc.data.card_variables import card_columns_of
from distpc.data.features import FEATURES
from distpc.data.products import Products
from distpc.data.schedule import Calls, Schedule
from distpc.data.stations import Directory, station_directory
from distpc.data.workspace import Workspace
from distpc.read.riders.cards import Kinds
from distpc.read.tables import schemas
from distpc.read.tables.table import Table


@dataclass(frozen=True)
class RiderTables:
    trips: Table  # or taps, or choices
    passengers: Table | None
    products: Products
    wanted: list[str]  # see `card_columns_of`
    own: Kinds  # those of the cards' columns that `trips` has
    listed: Kinds  # and those that `passengers` has

    @classmethod
    def open(cls, work: Workspace, attributes: Collection[str]) -> "RiderTables":
        """`attributes` are the names of path attributes, unless a `choices` table gives those."""
        config, model = work.config, work.config.choice_model
        table = _open_trips(work)
        if config.data.choices:
            attributes = [name for name in table.columns if name in model.variables]
            _require_choice_columns(model.columns, table, attributes)
        products, passengers = Products.among(model.columns, attributes), None
        if config.data.passengers:
            schema = schemas.PASSENGERS.extended(model.card_variables)
            passengers = Table.open(schema, config.data, work.workers.map)
        tables = [found for found in (passengers, table) if found]
        present = {name for found in tables for name in found.columns}
        wanted = card_columns_of(model, products, present)
        listed = column_kinds(passengers, wanted) if passengers else {}
        own = column_kinds(table, [name for name in wanted if name not in listed])
        computed = () if config.data.choices else FEATURES
        for name in wanted:
            if name not in (*listed, *own, *computed) and "*" not in name:
                _refuse(name, model, tables, computed, attributes)
        return cls(table, passengers, products, wanted, own, listed)


def _open_trips(work: Workspace) -> Table:
    data, model = work.config.data, work.config.choice_model
    schema = schemas.TAPS if data.taps else schemas.TRIPS
    if data.choices:
        if work.config.own_model is None:
            raise ConfigError("A `choices` table needs a `model` section that names its columns.")
        schema = schemas.CHOICES.extended(model.variables)
    elif not (data.trips or data.taps):
        raise ConfigError("`data.trips` is missing. Give the trips, or raw `taps`.")
    if data.wants_trip_fares:
        schema = schema.extended(["fare"])
    schema = schema.extended(model.card_variables)
    return Table.open(schema, data, work.workers.map)


def _require_choice_columns(terms: list[str], table: Table, columns: list[str]) -> None:
    for term in terms:
        if not {term, *factors_of(term)} & set(columns):
            hint = suggestion(factors_of(term)[0], table.other_columns)
            raise ConfigError(f"model: {term!r} is not a column of {table.name}. {hint}")


def _refuse(
    name: str,
    model: Model,
    tables: list[Table],
    computed: Sequence[str],
    attributes: Collection[str],
) -> None:
    known = [*computed, *(column for table in tables for column in table.other_columns)]
    key, what, others = "model", "a path attribute, a card feature", list(attributes)
    if any(name in factors_of(term) for term in model.membership):
        key, what, others = "model.membership", "a card feature", ["constant"]
    raise ConfigError(
        f"{key}: {name!r} is neither {what} nor a column of "
        f"{' or '.join(table.name for table in tables)}. {suggestion(name, [*others, *known])}"
    )


def column_kinds(table: Table, names: Sequence[str]) -> dict[str, bool]:
    """Those of `names` that the table has. One is numeric if most of its first values are."""
    kinds = {name: True for name in names if name in table.columns}
    for rows in table.pieces() if kinds else ():
        for name in kinds:
            values = rows.text(name).drop_null()[:10_000]
            numbers = pc.match_substring_regex(values, r"(?i)^([-+\x{2212}\d.,e% ]+|true|false)$")
            kinds[name] = pc.mean(numbers).as_py() is None or pc.mean(numbers).as_py() > 0.5
            kinds[name] &= name not in table.style.values
        break
    return kinds


def stations_in_trips(work: Workspace) -> Schedule:
    """A schedule of no trains, at the stations that the trips name."""
    table = _open_trips(work)
    names = set().union(*work.workers.map(_station_names, table.parts()))
    nothing = Calls(*np.zeros((len(Calls._fields), 0), int))
    return Schedule(
        station_directory(names, {}), Directory("line", []), nothing, table.style.clock, False
    )


def _station_names(table: Table) -> set[str]:
    columns = ("station", "origin", "destination")
    return {
        name for rows in table.pieces() for column in columns for name in rows.labels(column).names
    }
