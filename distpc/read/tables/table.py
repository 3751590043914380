"""Tables: the one way in for rows, whatever their files look like."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distpc.config import Data, Source
from distpc.core import limits
from distpc.core.clock import Order, day_number, unambiguous_date
from distpc.core.errors import ConfigError, DataError, Notice
from distpc.core.text import fold, listing, suggestion
from distpc.read.tables.blocks import (
    BLOCK_BYTES,
    Block,
    FrameBlock,
    TextBlock,
    file_blocks,
    frame_blocks,
)
from distpc.read.tables.files import File, list_files
from distpc.read.tables.rows import (
    Rows,
    Style,
    overlong_row,
    tidy,
    without_null_words,
    without_words,
)
from distpc.read.tables.schemas import Schema
from distpc.read.tables.times import UnsettledOrderError, possible_orders

Result = TypeVar("Result")
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
_TIME_COLUMNS = ("date", "tap_in", "tap_out", "time", "arrival", "departure")
_TIDES_MARKS, _TIDES_MISSING = {"token_id", "trip_id_performed"}, ("NA", "NaN")
_FEW_VALUES = (
    *("origin", "destination", "station", "board", "alight", "towards", "line", "path", "kind"),
    *("run", "days", "trip_id", "stop_id"),
)


@dataclass(frozen=True)
class Table:
    schema: Schema
    blocks: Sequence[Block]
    style: Style
    passed_over: Sequence[str] = ()  # files in its folders that are not read
    days: Mapping[str, int] = field(default_factory=dict)  # by block: the date in its name

    @classmethod
    def open(
        cls, schema: Schema, data: Data, mapper: Mapper = map, block_bytes: int | None = None
    ) -> "Table":
        """The table that the config gives for a schema, with every file's header checked."""
        source: Source = getattr(data, schema.name)
        schema = schema.mapped(source.columns)
        for name in source.values:
            if name not in schema.columns:
                hint = suggestion(name, schema.columns)
                raise ConfigError(f"data.{schema.name}.values: unknown column `{name}`. {hint}")
        passed_over: list[str] = []
        if source.frame is not None:
            blocks = frame_blocks(f"the {schema.name} DataFrame", source.frame)
        else:
            files, passed_over = list_files(schema.name, source.path, data.storage_options)
            split = partial(
                file_blocks,
                schema=schema,
                encoding=source.encoding,
                separator=source.separator,
                block_bytes=block_bytes or BLOCK_BYTES,
                sheets=source.sheets,
            )
            blocks = [block for found in mapper(split, files) for block in found]
        style = Style(data.clock, source.time_format, values=source.values)
        days = _named_days(blocks) if "date" in schema.optional else {}
        return cls(schema, blocks, style, passed_over, days)._checked()

    @classmethod
    def of_file(cls, schema: Schema, file: File, encoding: str | None = None) -> "Table":
        return cls(
            schema, file_blocks(file, schema, encoding, None, BLOCK_BYTES), Style()
        )._checked()

    def _checked(self) -> "Table":
        if not self.blocks:
            raise DataError(f"data.{self.schema.name} holds no table. Correct the path.")
        for block in self.blocks:
            self._locate(block)
        return self

    def _partitions(self, block: Block) -> dict[str, str | None]:
        """The columns that a block's folders give, if it needs any."""
        given, own = block.file.partitions if block.file else {}, set(map(fold, block.header))
        lacking = {name: value for name, value in given.items() if fold(name) not in own}
        likeness = self.schema.likeness
        return lacking if likeness([*block.header, *lacking]) > likeness(block.header) else {}

    def _locate(self, block: Block) -> dict[str, list[int]]:
        return self.schema.locate([*block.header, *self._partitions(block)], block.name)

    @property
    def name(self) -> str:
        files = dict.fromkeys(block.name for block in self.blocks)
        return self.blocks[0].name + (f" and {len(files) - 1} more" if len(files) > 1 else "")

    @property
    def columns(self) -> list[str]:
        """Those of the schema's columns that some file has."""
        found = {name for b in self.blocks for name in self._locate(b)}
        return [name for name in self.schema.columns if name in found]

    @property
    def other_columns(self) -> list[str]:
        """The first file's columns that are not read."""
        block = self.blocks[0]
        read = {i for group in self._locate(block).values() for i in group}
        return [name for position, name in enumerate(block.header) if name and position not in read]

    def notices(self, source: Source) -> list[Notice]:
        """Of what was not read, and of a code page that was guessed and may garble names."""
        sheets = (name for b in self.blocks if isinstance(b, FrameBlock) for name in b.passed_over)
        unread = list(dict.fromkeys([*self.passed_over, *sheets]))
        message = (
            f"data.{self.schema.name}: {listing(unread, 10)} did not look like part of the table, "
            "and was not read. If it is, name the file in `path`, or the sheet in `sheets`."
        )
        return ([Notice("not_read", message)] if unread else []) + [
            Notice(
                "encoding_guessed",
                f"{block.name} is not UTF-8 and was read as {block.dialect.encoding}. If names "
                f"look wrong, set data.{self.schema.name}.encoding.",
            )
            for block in self.blocks
            if isinstance(block, TextBlock)
            and not (source.encoding or block.dialect.encoding.startswith("utf"))
        ][:1]

    def parts(self) -> list["Table"]:
        """One table for each block."""
        return [replace(self, blocks=[block]) for block in self.blocks]

    def pieces(self) -> Iterator[Rows]:
        for block in self.blocks:
            positions, width = self._locate(block), len(block.header)
            wanted = {
                i: self._likely_type(name, len(group))
                for name, group in positions.items()
                for i in group
                if i < width
            }
            semicolons = isinstance(block, TextBlock) and block.dialect.separator == ";"
            day = self.days.get(block.name)
            for raw, place in block.read(wanted or {0: pa.string()}):
                size = len(next(iter(raw.values())))
                for position, value in enumerate(self._partitions(block).values(), width):
                    raw[position] = pa.repeat(pa.scalar(value, pa.string()), size)
                columns = {
                    name: _combined([raw[position] for position in group], name, block)
                    for name, group in positions.items()
                }
                if _TIDES_MARKS & set(map(fold, block.header)):
                    columns = {
                        name: without_words(c, _TIDES_MISSING) for name, c in columns.items()
                    }
                yield _without_blanks(Rows(columns, place, self.style, semicolons, day))

    def _likely_type(self, name: str, parts: int) -> pa.DataType:
        if parts == 1 and name in _TIME_COLUMNS[1:] and not self.style.time_format:
            return pa.timestamp("s")
        return pa.dictionary(pa.int32(), pa.string()) if name in _FEW_VALUES else pa.string()

    def rows(self) -> Rows:
        """All rows at once, for a small table."""
        empty = {name: pa.array([], pa.string()) for name in self.columns}
        return Rows.join(list(self.pieces()) or [Rows(empty, str, self.style)])

    def read(self, reader: Callable[["Table"], Result], mapper: Mapper = map) -> Result:
        """Apply a reader. If it meets a date like 03/04/2025, settle the order and start again."""
        try:
            return reader(self)
        except UnsettledOrderError:
            return reader(replace(self, style=replace(self.style, order=self._order(mapper))))

    def _order(self, mapper: Mapper) -> Order:
        evidence = [item for found in mapper(_date_evidence, self.parts()) for item in found]
        orders: set[Order] = set.intersection(*(orders for orders, _ in evidence))
        example = next(example for _, example in evidence if example)
        if "year" in orders:
            raise DataError(
                f"{self.name}: the date {example!r} may have its year first or last. Say which "
                f"with data.{self.schema.name}.time_format, such as '%y-%m-%d %H:%M:%S'."
            )
        if len(orders) == 1 or (orders and "." in example):
            return min(orders)
        problem = (
            "can be read day first or month first" if orders else "is in an order that others lack"
        )
        raise DataError(
            f"{self.name}: the date {example!r} {problem}. Say which with "
            f"data.{self.schema.name}.time_format, such as '%d/%m/%Y %H:%M:%S'."
        )


def _named_days(blocks: Sequence[Block]) -> dict[str, int]:
    """If there is a file or a sheet for each day, and each is named after its day."""
    days = {}
    for block in blocks:
        sheet = block.title if isinstance(block, FrameBlock) else ""
        file = (block.file.member or block.file.location.name) if block.file else ""
        within = re.findall(r"(?<!\d)20\d\d[-_.]?\d\d[-_.]?\d\d(?!\d)", f"{sheet} {file}")
        if not (date := next(filter(None, map(unambiguous_date, [sheet, *within])), None)):
            return {}
        days[block.name] = day_number(date)
    return days if len(set(days.values())) > 1 else {}


def _date_evidence(table: Table) -> list[tuple[set[Order], str | None]]:
    return [
        possible_orders(rows.columns[name])
        for rows in table.pieces()
        for name in _TIME_COLUMNS
        if name in rows
    ]


def _combined(columns: list[pa.Array], name: str, block: Block) -> pa.Array:
    try:
        columns = [tidy(column) for column in columns]
        if name in _TIME_COLUMNS:
            columns = [without_null_words(column) for column in columns]
        if len(columns) == 1 and not pa.types.is_nested(columns[0].type):
            return columns[0]
        return pc.binary_join_element_wise(*(column.cast(pa.string()) for column in columns), " ")
    except pa.ArrowException:
        raise DataError(
            f"{block.name}: column {name} holds neither text, numbers nor times. Export it as text."
        ) from None


def _without_blanks(rows: Rows) -> Rows:
    for name, column in rows.columns.items():
        if (row := overlong_row(column)) is not None:
            reason = f"is over the limit of {limits.FIELD_CHARACTERS:,} characters. Shorten it"
            rows.fail(row, name, reason)
    if not all(column.null_count for column in rows.columns.values()):
        return rows
    return rows.where(np.any([rows.filled(name) for name in rows.columns], axis=0))
