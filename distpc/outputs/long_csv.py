"""CSV files of millions of rows, with the bytes that `write_csv` would give.

What the rows repeat is spelt only once, and a compiled loop puts the lines together. That takes a
fifth of the time.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distpc.core.arrays import Array, FloatArray, IntArray
from distpc.core.compiler import copy_items, in_place, inlined, unsigned
from distpc.core.threads import on_threads
from distpc.outputs.csv_files import as_arrow, guarded, is_text, write_lines
from distpc.runtime.storage import Location

Part = TypeVar("Part")
_LEAST, _MOST = 1e-3, 1e4  # the sizes of number that the loop spells itself
_LONGEST_NUMBER = 18  # bytes, with those written past its end
_NUMBER = -1  # in place of a text
_COMMA, _NEW_LINE, _MINUS, _POINT = b",\n-."
_DIGITS = np.frombuffer(b"".join(b"%04d" % number for number in range(10_001)), np.uint8)
_TENS = 10.0 ** np.arange(13)  # times a single, each is still exact in a double
# By a single's exponent: half the gap between its neighbours, and the decimals that always do.
_HALF_GAP = np.ldexp(1.0, np.arange(256) - 151)
_ENOUGH = np.ceil(-np.log10(2 * _HALF_GAP)).astype(np.int64)


class Spelt(NamedTuple):
    """A column of one or more fields."""

    texts: pa.Array  # see `spelt`
    row: IntArray  # the text of each row


Column = Spelt | FloatArray  # numbers are written in single precision


def write_long_csv(
    location: Location,
    names: list[str],
    columns: Callable[[Part], list[Column]],
    parts: Iterable[Part],
) -> None:
    """Several parts' `columns` are worked out at once, on threads."""
    write_lines(location, names, on_threads(lambda part: _lines(columns(part)), parts))


def spelt(frame: pd.DataFrame) -> pa.Array:
    """Each row as `write_csv` would have it, without the end of the line."""
    return _joined([*map(_spelt_column, as_arrow(frame).columns)], ",")


def _spelt_column(column: pa.ChunkedArray) -> pa.Array:
    values = column.combine_chunks()
    if pa.types.is_dictionary(values.type):
        return _spelt_column(pa.chunked_array([values.dictionary])).take(values.indices)
    text = guarded(column).cast(pa.string())
    if is_text(values):
        text = _joined(['"', pc.replace_substring(text, '"', '""'), '"'], "")
    return text


def _joined(columns: list[pa.Array | str], separator: str) -> pa.Array:
    return pc.binary_join_element_wise(*columns, separator, null_handling="replace")


def _lines(columns: list[Column]) -> memoryview:
    shape = len(columns), len(columns[0].row if isinstance(columns[0], Spelt) else columns[0])
    picks, numbers = np.empty(shape, np.int32), np.empty(shape, np.float32)
    pool, longest = list[pa.Array](), 0
    for pick, own, column in zip(picks, numbers, columns, strict=True):
        start = sum(map(len, pool))
        if isinstance(column, Spelt):
            texts, pick[:] = column.texts, start + column.row
        else:
            own[:], pick[:] = column, _NUMBER
            size = np.abs(own)
            unusual = np.flatnonzero(~((size >= _LEAST) & (size < _MOST)) & (own.view("i4") != 0))
            texts = pa.array(own[unusual], from_pandas=True).cast(pa.string()).fill_null("")
            pick[unusual] = start + np.arange(len(unusual))
        pool.append(texts)
        longest += max(pc.max(pc.binary_length(texts)).as_py() or 0, _LONGEST_NUMBER) + 1
    _, starts, content = pa.concat_arrays([*pool, pa.array(["-"])]).buffers()
    lines, texts = np.empty(longest * shape[1], np.uint8), np.frombuffer(content, np.uint8)
    used = _fill(picks, np.frombuffer(starts, np.int32), texts, numbers, numbers.view("i4"), lines)
    return lines[:used].data


@in_place
def _fill(
    picks: IntArray, starts: IntArray, texts: Array, numbers: FloatArray, bits: IntArray, out: Array
) -> int:
    """Returns how many bytes it wrote."""
    at = 0
    for row in range(picks.shape[1]):
        for column in range(len(picks)):
            pick = picks[column, row]
            if pick == _NUMBER:
                at = _add_number(out, at, numbers[column, row], bits[column, row] >> 23 & 255)
            else:
                start, end = starts[unsigned(pick)], starts[unsigned(pick + 1)]
                copy_items(out, at, texts, start, end - start)
                at += int(end - start)
            out[unsigned(at)] = _COMMA
            at += 1
        out[at - 1] = _NEW_LINE
    return at


@inlined
def _add_number(out: Array, at: int, number: float, exponent: int) -> int:
    """With the fewest decimals that read back as the same single. Returns where it ends. It may
    write past that, as copies of a fixed length are the quick ones."""
    size = abs(np.float64(number))
    out[unsigned(at)], whole = _MINUS, int(size)
    at += number < 0
    length = 1 + (whole >= 10) + (whole >= 100) + (whole >= 1000)
    copy_items(out, at, _DIGITS, 4 * whole + 4 - length, 4)
    at += length
    if size == whole:
        return at
    decimals = _ENOUGH[unsigned(exponent)]
    decimals -= _reads_back(size, exponent, decimals - 1)  # too often true to be worth a branch
    while _reads_back(size, exponent, decimals - 1):
        decimals -= 1
    scale = _TENS[unsigned(decimals)]
    fraction = unsigned((np.rint(size * scale) - whole * scale) * _TENS[unsigned(12 - decimals)])
    for place in (9, 5, 1):
        rest = fraction // unsigned(10_000)
        copy_items(out, at + place, _DIGITS, 4 * int(fraction - rest * unsigned(10_000)), 4)
        fraction = rest
    out[unsigned(at)] = _POINT
    return int(at + 1 + decimals)


@inlined
def _reads_back(size: float, exponent: int, decimals: int) -> bool:
    scale = _TENS[unsigned(decimals)]
    return bool(abs(np.rint(size * scale) - size * scale) < _HALF_GAP[unsigned(exponent)] * scale)
