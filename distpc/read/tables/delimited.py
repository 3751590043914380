"""Delimited text: finding its dialect and header, and parsing it in pieces.

Arrow parses tidy text. A piece that Arrow refuses, or whose quotes span lines, goes through
the standard library's slower parser, which can say what is wrong and where.
"""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import IO

import charset_normalizer
import numpy as np
import pyarrow as pa
import pyarrow.csv

from distpc.core import limits
from distpc.core.errors import DataError
from distpc.read.tables.files import File
from distpc.read.tables.headers import ROWS_ABOVE_HEADER, find_header, rank
from distpc.read.tables.schemas import Schema

SAMPLE_BYTES = 4 << 20
PIECE_BYTES = 8 << 20  # the allocator can still reuse it, and Python has few turns
# Unicode, and what Windows uses in the countries that have metros. Given all that it knows,
# charset-normalizer takes a few French names for mac_latin2, and Beijing's timetable for Thai.
_ENCODINGS = [
    *("ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "gb18030", "cp1252", "cp932"),
    *("cp949", "cp950", "cp1251", "cp1250", "cp1254", "cp1253", "cp1256"),
]
_SEPARATORS = ",;\t|"
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


@dataclass(frozen=True)
class Dialect:
    encoding: str
    separator: str
    header: tuple[str, ...]
    header_line: int  # counted from 1; without a header, the lines above the first row
    splittable: bool  # whether a reader may start at any line


def detect_encoding(sample: bytes) -> str:
    found = charset_normalizer.from_bytes(sample, cp_isolation=_ENCODINGS, threshold=1).best()
    return found.encoding if found and found.encoding != "ascii" else "utf-8"


def sniff(
    file: File, schema: Schema, encoding: str | None = None, separator: str | None = None
) -> Dialect:
    """The header is the first line that, split at some separator, names most of our columns."""
    if len(sample := file.head(SAMPLE_BYTES)) == SAMPLE_BYTES:  # it may end inside a character
        end = sample.rfind(b"\n") + 1
        sample = sample[: end + end % 2 * sample.startswith(b"\0", end)] or sample
    encoding = codecs.lookup(encoding or detect_encoding(sample)).name.removesuffix("-sig")
    text = sample[: 1 << 18].decode(encoding, errors="replace").lstrip("\ufeff")
    lines = [match[0] for match in itertools.islice(_LINE.finditer(text), 1000)]
    if not any(map(str.strip, lines[:ROWS_ABOVE_HEADER])):
        raise DataError(f"{file} is empty. Export it again, with its header and rows.")
    split = {
        mark: [
            next(csv.reader([line[:20_000]], delimiter=mark, skipinitialspace=True))
            for line in lines[: ROWS_ABOVE_HEADER + 1]
        ]
        for mark in separator or _SEPARATORS
    }
    # Most files start with their header, which saves ranking fifty lines.
    whole = [mark for mark, rows in split.items() if schema.required and schema.fits(rows[0])]
    rows = {mark: split[mark][: 2 if whole else None] for mark in whole or split}
    mark = max(rows, key=lambda mark: max(rank(row, schema) for row in rows[mark]))
    header, number = find_header(rows[mark], schema)
    splittable = (
        not encoding.startswith(("utf-16", "utf-32"))
        and "\n" in text
        and not any(line.count('"') % 2 for line in lines[:-1])
        and not file.is_packed()
    )
    return Dialect(encoding, mark, header, number, splittable)


def pieces(file: File, dialect: Dialect, start: int, end: int | None) -> Iterator[bytes]:
    """Whole lines in UTF-8, below the header. A line belongs to the range that it starts in."""
    with file.open() as stream:
        decoder = codecs.getincrementaldecoder(dialect.encoding)()
        rest, to_skip = b"", 0 if start else dialect.header_line
        for raw in itertools.chain(_byte_range(stream, start, end), [b""]):
            try:
                if dialect.encoding != "utf-8":
                    rest += decoder.decode(raw, final=not raw).encode()
                else:
                    rest += raw
                    if np.frombuffer(raw, np.uint8).max(initial=0) > 127 or decoder.getstate()[0]:
                        decoder.decode(raw, final=not raw)
            except UnicodeError as error:
                at = max(stream.tell() - len(raw), 0) + getattr(error, "start", 0)
                line = file.head(at).count(b"\n") + 1 if at < 64 * PIECE_BYTES else None
                raise DataError(
                    f"{file}, {f'line {line}' if line else f'byte {at:,}'}: not "
                    f"{dialect.encoding} text. Correct it, or name the table's `encoding`, such "
                    "as gbk or cp1252."
                ) from None
            # Only a file whose quotes span lines can have a line break within a row.
            cut = _last_row_end(rest, dialect.splittable) if raw else len(rest)
            piece, rest = rest[:cut], rest[cut:]
            if len(rest) > limits.LINE_BYTES:
                raise DataError(f"{file}: a line is over the limit of 1 MB. Is it a table?")
            while to_skip and piece:
                line_end = re.search(rb"\r\n|\r|\n|$", piece)
                piece, to_skip = piece[line_end.end() if line_end else 0 :], to_skip - 1
            if piece:
                yield piece


class RowError(Exception):
    """A row that cannot be split into fields. Its arguments are its line and the reason."""


def parse(piece: bytes, dialect: Dialect, likely: Mapping[int, pa.DataType]) -> dict[int, pa.Array]:
    """The columns at some positions: of their likely types if all fit, and else as text."""
    names = [str(position) for position in range(len(dialect.header))]
    typed = {str(position): kind for position, kind in likely.items()}
    for types in (typed, dict.fromkeys(typed, pa.string())):
        with suppress(pa.ArrowInvalid):
            table = pyarrow.csv.read_csv(
                pa.py_buffer(piece),
                pyarrow.csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(piece) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=dialect.separator),
                pyarrow.csv.ConvertOptions(
                    include_columns=list(types), column_types=types, check_utf8=False
                ),
            )
            if b'"' not in piece or _quotes_are_tidy(piece, dialect, table.num_rows):
                return {int(name): _whole(table[name]) for name in types}
            break
    rows = [fields for _, fields in records(piece, dialect)]
    return {i: pa.array([row[i] for row in rows], pa.string()) for i in likely}


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()  # which copies


def records(piece: bytes, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not an empty line, padded to the header, with its line in the piece."""
    text = piece.decode("utf-8-sig").replace("\x1a", "")  # the end-of-file mark of DOS tools
    text = re.sub(rf'" +(?={re.escape(dialect.separator)}|\r|\n|$)', '"', text)
    reader = csv.reader(
        io.StringIO(text, newline=""),
        delimiter=dialect.separator,
        skipinitialspace=True,
        strict=True,
    )
    width, line = len(dialect.header), 0
    try:
        for fields in reader:
            if any(field.strip() for field in fields[width:]):
                raise RowError(
                    line,
                    f"{len(fields)} fields, but the header has {width}. Put quotes around text "
                    f"that holds {dialect.separator!r}",
                )
            if fields:
                yield line, fields + [""] * (width - len(fields))
            line = reader.line_num
    except csv.Error:
        reason = "a quote is not closed, or a field is too long. Write a quote inside text twice"
        raise RowError(line, reason) from None


def first_line(file: File, dialect: Dialect, start: int, end: int | None, piece_number: int) -> int:
    """The line in the file at which a piece starts. Slow, and only needed for messages."""
    before = itertools.chain(
        pieces(file, dialect, 0, start) if start else (),
        itertools.islice(pieces(file, dialect, start, end), piece_number),
    )
    return dialect.header_line + 1 + sum(len(piece.splitlines()) for piece in before)


def _byte_range(stream: IO[bytes], start: int, end: int | None) -> Iterator[bytes]:
    def line_start(position: int) -> int:
        stream.seek(position - 1)
        return position - 1 + len(_rest_of_line(stream))

    if end is None:
        yield from iter(lambda: stream.read(PIECE_BYTES), b"")
        return
    end = line_start(end)
    stream.seek(start and line_start(start))
    while (first := stream.tell()) < end:
        # Ending on a whole line saves copying the piece to move its last line to the next.
        size = min(line_start(min(first + PIECE_BYTES, end)), end) - first
        stream.seek(first)
        if not (raw := stream.read(size)):
            return
        yield raw


def _rest_of_line(stream: IO[bytes]) -> bytes:
    """Up to a line end, or past the longest line allowed, which `pieces` then refuses."""
    seen = b""
    while b"\n" not in seen and len(seen) <= limits.LINE_BYTES and (more := stream.read(4096)):
        seen += more
    return seen[: seen.find(b"\n") + 1] or seen


def _last_row_end(text: bytes, one_row_a_line: bool) -> int:
    """Where to cut text so that no row is split: after a line break outside quotes."""
    last = text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1
    if one_row_a_line or b'"' not in text:
        return last
    cut, quotes = last, text.count(b'"', 0, last)
    while quotes % 2 and cut and last - cut < limits.LINE_BYTES // 2:
        earlier = text.rfind(b"\n", 0, cut - 1) + 1
        cut, quotes = earlier, quotes - text.count(b'"', earlier, cut)
    return last if quotes % 2 else cut


def _quotes_are_tidy(piece: bytes, dialect: Dialect, rows: int) -> bool:
    """Whether Arrow read one row a line, and no quoted field follows a space."""
    breaks = piece.count(b"\n")
    if b"\r" in piece:  # alone it ends a row too, which would make up for one that a quote took
        breaks += piece.count(b"\r") - piece.count(b"\r\n")
    one_a_line = breaks + (not piece.endswith((b"\n", b"\r"))) == rows
    return one_a_line and f'{dialect.separator} "'.encode() not in piece
