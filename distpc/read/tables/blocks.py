"""Blocks: parts of a table that can be read on their own, in each format."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from distpc.core.errors import DataError
from distpc.read.tables import delimited
from distpc.read.tables.files import File, zip_members
from distpc.read.tables.schemas import Schema
from distpc.read.tables.workbooks import read_sheets

BLOCK_BYTES = 32 << 20
BLOCK_ROWS = 1 << 20
_TYPICAL_LINE_BYTES, _TYPICAL_PACKING = 60, 5

Piece = tuple[dict[int, pa.Array], Callable[[int], str]]


class Block(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def header(self) -> Sequence[str]: ...

    @property
    def expected_rows(self) -> int: ...

    @property
    def file(self) -> File | None: ...

    def read(self, likely: Mapping[int, pa.DataType]) -> Iterator[Piece]:
        """The columns at some positions, a piece at a time, with the place of each row.

        Reading a column as its `likely` type spares a clean file the detour through text.
        """


@dataclass(frozen=True)
class TextBlock:
    file: File
    dialect: delimited.Dialect
    start: int = 0
    end: int | None = None

    @property
    def name(self) -> str:
        return str(self.file)

    @property
    def header(self) -> Sequence[str]:
        return self.dialect.header

    @property
    def expected_rows(self) -> int:
        size = self.file.size * _TYPICAL_PACKING if self.end is None else self.end - self.start
        return size // _TYPICAL_LINE_BYTES

    def read(self, likely: Mapping[int, pa.DataType]) -> Iterator[Piece]:
        pieces = delimited.pieces(self.file, self.dialect, self.start, self.end)
        for number, piece in enumerate(pieces):
            try:
                columns = delimited.parse(piece, self.dialect, likely)
            except delimited.RowError as error:
                line, reason = error.args
                raise DataError(f"{self._line(number, line)}: {reason}.") from None
            yield columns, partial(self._place, number)

    def _line(self, number: int, line: int) -> str:
        first = delimited.first_line(self.file, self.dialect, self.start, self.end, number)
        return f"{self.file}, line {first + line}"

    def _place(self, number: int, row: int) -> str:
        pieces = delimited.pieces(self.file, self.dialect, self.start, self.end)
        piece = next(itertools.islice(pieces, number, None))
        try:
            line, _ = next(itertools.islice(delimited.records(piece, self.dialect), row, None))
        except (delimited.RowError, StopIteration):  # Arrow is the more lenient about quotes
            line = row
        return self._line(number, line)


@dataclass(frozen=True)
class ParquetBlock:
    file: File
    header: Sequence[str]
    row_groups: list[int]
    first_row: int
    expected_rows: int

    @property
    def name(self) -> str:
        return str(self.file)

    def read(self, likely: Mapping[int, pa.DataType]) -> Iterator[Piece]:
        first, names = self.first_row + 1, [self.header[position] for position in likely]
        few = [self.header[i] for i, kind in likely.items() if pa.types.is_dictionary(kind)]
        with self.file.open() as stream:
            parquet = pq.ParquetFile(stream, read_dictionary=few)
            for batch in parquet.iter_batches(BLOCK_ROWS, self.row_groups, names, False):
                columns = {position: batch[self.header[position]] for position in likely}
                yield columns, partial(_row_place, self.name, first)
                first += len(batch)


@dataclass(frozen=True)
class FeatherBlock:
    file: File
    header: Sequence[str]

    @property
    def name(self) -> str:
        return str(self.file)

    @property
    def expected_rows(self) -> int:
        return self.file.size // _TYPICAL_LINE_BYTES

    def read(self, likely: Mapping[int, pa.DataType]) -> Iterator[Piece]:
        with self.file.open() as stream:
            reader, first = pa.ipc.open_file(stream), 1
            for batch in map(reader.get_batch, range(reader.num_record_batches)):
                yield {i: batch.column(i) for i in likely}, partial(_row_place, self.name, first)
                first += len(batch)


@dataclass(frozen=True)
class FrameBlock:
    """Rows in memory: a pandas DataFrame, a partition of a Dask one, or a worksheet."""

    name: str
    header: Sequence[str]
    frame: Any
    first_row: int
    expected_rows: int
    file: File | None = None  # this and the rest are for a worksheet
    title: str = ""
    passed_over: Sequence[str] = ()  # the other sheets of its workbook

    def read(self, likely: Mapping[int, pa.DataType]) -> Iterator[Piece]:
        lazy = hasattr(self.frame, "compute")
        frame = self.frame.compute(scheduler="synchronous") if lazy else self.frame
        columns = {position: arrow_column(frame.iloc[:, position]) for position in likely}
        yield columns, partial(_row_place, self.name, self.first_row)


def file_blocks(
    file: File,
    schema: Schema,
    encoding: str | None,
    separator: str | None,
    block_bytes: int,
    sheets: Sequence[str] = (),
) -> list[Block]:
    """A file's blocks. Its first bytes tell its format; names are not trusted."""
    magic = file.head(4)
    if magic == b"PAR1":
        return _parquet_blocks(file)
    if magic == b"ARRO" and file.head(6) == b"ARROW1":
        with file.open() as stream:
            return [FeatherBlock(file, pa.ipc.open_file(stream).schema.names)]
    if magic == b"\xd0\xcf\x11\xe0":
        raise DataError(f"{file} is an old or locked workbook. Save it as .xlsx or CSV.")
    if magic == b"PK\x03\x04" and file.member is None:
        members = zip_members(file)
        if any(member.member == "xl/workbook.xml" for member in members):
            return _sheet_blocks(file, schema, sheets)
        nested = (file_blocks(m, schema, encoding, separator, block_bytes) for m in members)
        return list(itertools.chain.from_iterable(nested))
    dialect = delimited.sniff(file, schema, encoding, separator)
    if not dialect.splittable:
        return [TextBlock(file, dialect)]
    # The first block must hold the header and all that is above it.
    lines = file.head(1 << 18).splitlines(keepends=True)
    body = sum(map(len, lines[: dialect.header_line]))
    edges = [0, *range(body + block_bytes, file.size, block_bytes), file.size]
    return [TextBlock(file, dialect, start, end) for start, end in itertools.pairwise(edges)]


def frame_blocks(name: str, frame: Any) -> list[Block]:
    header = [str(column) for column in frame.columns]
    if hasattr(frame, "to_delayed"):
        return [
            FrameBlock(f"{name}, partition {number}", header, part, 1, BLOCK_ROWS // 4)
            for number, part in enumerate(frame.to_delayed())
        ]
    parts = {i: frame.iloc[i : i + BLOCK_ROWS] for i in range(0, len(frame) or 1, BLOCK_ROWS)}
    return [FrameBlock(name, header, part, i + 1, len(part)) for i, part in parts.items()]


def _row_place(name: str, first: int, row: int) -> str:
    return f"{name}, row {first + row}"


def arrow_column(series: Any) -> pa.Array:
    try:
        column = pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # objects of mixed types
        column = pa.array(series.map(str, na_action="ignore"), from_pandas=True)
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _parquet_blocks(file: File) -> list[Block]:
    with file.open() as stream:
        parquet = pq.ParquetFile(stream)
        header, metadata = parquet.schema_arrow.names, parquet.metadata
    blocks: list[Block] = []
    groups: list[int] = []
    first = rows = 0
    for group in range(metadata.num_row_groups):
        groups.append(group)
        rows += metadata.row_group(group).num_rows
        if rows >= BLOCK_ROWS // 2 or group == metadata.num_row_groups - 1:
            blocks.append(ParquetBlock(file, header, groups, first, rows))
            groups, first, rows = [], first + rows, 0
    return blocks or [ParquetBlock(file, header, [], 0, 0)]


def _sheet_blocks(file: File, schema: Schema, titles: Sequence[str]) -> list[Block]:
    sheets, others = read_sheets(file, schema, titles)
    passed_over = tuple(f"{file}, sheet {title}" for title in others)
    return [
        FrameBlock(
            f"{file}, sheet {title}",
            header,
            pd.DataFrame(rows).reindex(columns=range(len(header))).fillna(""),
            above + 1,
            len(rows),
            file,
            title,
            passed_over,
        )
        for title, header, above, rows in sheets
    ]
