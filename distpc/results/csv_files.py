"""CSV files in which text stays text."""

import csv
import io
from collections.abc import Callable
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
    *("period", "operator", "run", "date"),
)


def write_csv(location: Location, frame: pd.DataFrame) -> None:
    starts = range(0, max(len(frame), 1), IN_CACHE)
    write_csv_in_parts(location, lambda start: frame.iloc[start : start + IN_CACHE], starts)


def write_csv_in_parts(
    location: Location, rows_from: Callable[[int], pd.DataFrame], starts: range
) -> None:
    """Several parts are made and turned into text at once, on threads."""

    def text(start: int) -> bytes:
        table = pa.Table.from_pandas(rows_from(start), preserve_index=False, nthreads=1)
        names, sink = guarded(pa.chunked_array([table.column_names])).to_pylist(), io.BytesIO()
        if start == starts[0]:  # Arrow would put quotes around every name
            pd.DataFrame(columns=names).to_csv(sink, index=False, lineterminator="\n")
        options = pyarrow.csv.WriteOptions(include_header=False, batch_size=1 << 12)
        pyarrow.csv.write_csv(pa.table([*map(guarded, table.columns)], names), sink, options)
        return sink.getvalue()

    with location.writing() as stream:
        for part in on_threads(text, starts):
            stream.write(part)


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
    if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
        return pc.replace_substring_regex(values, r"^([=+\-@'])", r"'\1")
    return values
