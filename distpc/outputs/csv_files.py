"""CSV files in which text stays text."""

import csv
import io
from collections.abc import Callable, Iterable
from typing import IO, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distpc.core.arrays import IN_CACHE, FloatArray, IntArray
from distpc.core.threads import on_threads
from distpc.runtime.storage import Location

Part = TypeVar("Part")
_TEXT = (
    *("origin", "destination", "path", "station", "towards", "line", "from_line", "from_towards"),
    *("board", "alight", "route", "parameter", "start", "end", "days", "card"),
)


class Spelt(NamedTuple):
    """A column of one or more fields."""

    texts: pa.Array  # see `spelt`
    row: IntArray  # the text of each row


def write_csv(location: Location, frame: pd.DataFrame) -> None:
    table = _as_arrow(frame)
    pieces = (table.slice(start, IN_CACHE) for start in range(0, len(table), IN_CACHE))
    _write(location, table.column_names, on_threads(_as_text, pieces))


def write_spelt(
    location: Location,
    names: list[str],
    fields: Callable[[Part], list[Spelt]],
    parts: Iterable[Part],
) -> None:
    """Like `write_csv`. `fields` gives a part's columns, each of one or more fields."""
    _write(location, names, on_threads(lambda part: _lines(fields(part)), parts))


def _lines(columns: list[Spelt]) -> pa.Buffer:
    """Picking the pieces from one array is faster than joining the columns."""
    pool, picks = [pa.array([",", "\n"])], list[IntArray | int]()
    for column in columns:
        (texts, row), is_last, start = column, column is columns[-1], sum(map(len, pool))
        if len(texts) < len(row):
            pool.append(_joined([texts, "\n" if is_last else ","], ""))
            picks.append(start + row)
        else:
            pool.append(texts.fill_null(""))
            picks += [start + row, int(is_last)]
    text = pa.concat_arrays(pool).take(
        np.stack(np.broadcast_arrays(*picks), 1, dtype=np.int32).ravel()
    )
    return text.buffers()[2][: np.frombuffer(text.buffers()[1], np.int32)[len(text)]]


def spelt(frame: pd.DataFrame) -> pa.Array:
    """Each row as `write_csv` would have it, without the end of the line."""
    return _joined([*map(_spelt_column, _as_arrow(frame).columns)], ",")


def spelt_numbers(values: FloatArray) -> Spelt:
    """Spelling them is slow, and some columns hold little but zeros."""
    row: IntArray = np.arange(len(values))
    if np.count_nonzero(is_other := values != 0) < len(values) / 2:
        row, values = is_other.cumsum() * is_other, np.insert(values[is_other], 0, 0)
    return Spelt(pa.array(values, from_pandas=True).cast(pa.string()), row)


def _spelt_column(column: pa.ChunkedArray) -> pa.Array:
    values = column.combine_chunks()
    if pa.types.is_dictionary(values.type):
        return _spelt_column(pa.chunked_array([values.dictionary])).take(values.indices)
    text = _guarded(column).cast(pa.string())
    if _is_text(values):
        text = _joined(['"', pc.replace_substring(text, '"', '""'), '"'], "")
    return text


def _joined(columns: list[pa.Array | str], separator: str) -> pa.Array:
    return pc.binary_join_element_wise(*columns, separator, null_handling="replace")


def _as_arrow(frame: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)


def _write(location: Location, names: list[str], texts: Iterable[pa.Buffer]) -> None:
    header = pd.DataFrame(columns=_guarded(pa.chunked_array([names])).to_pylist())
    with location.writing() as stream:
        stream.write(header.to_csv(index=False, lineterminator="\n").encode())
        for text in texts:
            stream.write(memoryview(text))


def _as_text(table: pa.Table) -> pa.Buffer:
    guarded, text = (
        pa.table([*map(_guarded, table.columns)], table.column_names),
        pa.BufferOutputStream(),
    )
    options = pyarrow.csv.WriteOptions(include_header=False, batch_size=1 << 12)
    pyarrow.csv.write_csv(guarded, text, options)
    return text.getvalue()


def read_csv(location: Location) -> pd.DataFrame:
    """Read back what `write_csv` wrote."""
    with location.open() as stream:
        return _parsed(stream)


def read_pair(location: Location, origin: str, destination: str) -> pd.DataFrame:
    """Like `read_csv`, for one pair's rows of a file that may not fit in memory."""
    ends, kept = _guarded(pa.chunked_array([[origin, destination]])), io.BytesIO()
    with location.open() as stream:
        names = next(csv.reader([stream.readline().decode()]))
        stream.seek(0)
        batches = pyarrow.csv.open_csv(
            stream,
            parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
            convert_options=pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string())
            ),
        )
        is_wanted = (pc.field("origin") == ends[0]) & (pc.field("destination") == ends[1])
        rows = pa.Table.from_batches((b.filter(is_wanted) for b in batches), batches.schema)
    pyarrow.csv.write_csv(rows, kept)
    return _parsed(io.BytesIO(kept.getvalue()))


def _parsed(stream: IO[bytes]) -> pd.DataFrame:
    frame = pd.read_csv(
        stream, dtype=dict.fromkeys(_TEXT, str), keep_default_na=False, na_values=[""]
    )
    for name in frame.columns.intersection(_TEXT):
        frame[name] = frame[name].fillna("").str.removeprefix("'")
    return frame.rename(columns=lambda name: name.removeprefix("'"))


def read_categories(location: Location) -> pd.DataFrame:
    """Like `read_csv`, for a million rows: text is in categories, and `route` is left out."""
    types = dict.fromkeys((*_TEXT, "method"), pa.dictionary(pa.int32(), pa.string()))
    with location.open() as stream:
        names = [name for name in stream.readline().decode().strip().split(",") if name != "route"]
        stream.seek(0)
        frame = pyarrow.csv.read_csv(
            stream,
            pyarrow.csv.ReadOptions(use_threads=False),
            pyarrow.csv.ParseOptions(newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=types | dict.fromkeys(("trips", "trips_before"), pa.float64()),
                include_columns=names,
            ),
        ).to_pandas()
    for name in frame.columns.intersection(_TEXT):
        frame[name] = frame[name].cat.rename_categories(lambda text: text.removeprefix("'"))
    return frame


def _guarded(column: pa.ChunkedArray) -> pa.Array:
    """An apostrophe before text that a spreadsheet would take for a formula."""
    values = column.combine_chunks()
    if pa.types.is_dictionary(values.type):
        return _guarded(pa.chunked_array([values.dictionary])).take(values.indices)
    if _is_text(values):
        return pc.replace_substring_regex(values, r"^([=+\-@'])", r"'\1")
    return values


def _is_text(values: pa.Array) -> bool:
    return bool(pa.types.is_string(values.type) or pa.types.is_large_string(values.type))
