"""CSV files in which text stays text."""

import csv
import io
from collections.abc import Iterable
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distpc.core.arrays import IN_CACHE
from distpc.core.threads import on_threads
from distpc.runtime.storage import Location

_TEXT = (
    *("origin", "destination", "path", "station", "towards", "line", "from_line", "from_towards"),
    *("board", "alight", "route", "parameter", "start", "end", "days", "card"),
)


def write_csv(location: Location, frame: pd.DataFrame) -> None:
    table = as_arrow(frame)
    pieces = (table.slice(start, IN_CACHE) for start in range(0, len(table), IN_CACHE))
    write_lines(location, table.column_names, on_threads(_as_text, pieces))


def as_arrow(frame: pd.DataFrame) -> pa.Table:
    return pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)


def write_lines(
    location: Location, names: list[str], texts: Iterable[pa.Buffer | memoryview]
) -> None:
    header = pd.DataFrame(columns=guarded(pa.chunked_array([names])).to_pylist())
    with location.writing() as stream:
        stream.write(header.to_csv(index=False, lineterminator="\n").encode())
        for text in texts:
            stream.write(memoryview(text))


def _as_text(table: pa.Table) -> pa.Buffer:
    safe, text = (
        pa.table([*map(guarded, table.columns)], table.column_names),
        pa.BufferOutputStream(),
    )
    options = pyarrow.csv.WriteOptions(include_header=False, batch_size=1 << 12)
    pyarrow.csv.write_csv(safe, text, options)
    return text.getvalue()


def read_csv(location: Location) -> pd.DataFrame:
    """Read back what `write_csv` wrote."""
    with location.open() as stream:
        return _parsed(stream)


def read_pair(location: Location, origin: str, destination: str) -> pd.DataFrame:
    """Like `read_csv`, for one pair's rows of a file that may not fit in memory."""
    ends, kept = guarded(pa.chunked_array([[origin, destination]])), io.BytesIO()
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


def guarded(column: pa.ChunkedArray) -> pa.Array:
    """An apostrophe before text that a spreadsheet would take for a formula."""
    values = column.combine_chunks()
    if pa.types.is_dictionary(values.type):
        return guarded(pa.chunked_array([values.dictionary])).take(values.indices)
    if is_text(values):
        return pc.replace_substring_regex(values, r"^([=+\-@'])", r"'\1")
    return values


def is_text(values: pa.Array) -> bool:
    return bool(pa.types.is_string(values.type) or pa.types.is_large_string(values.type))
