"""Finding a table's header among its first rows, or finding that it has none."""

import re
from collections.abc import Sequence

from distpc.read.tables.schemas import Schema, by_position

ROWS_ABOVE_HEADER = 50


def rank(row: Sequence[str], schema: Schema) -> tuple[int, int]:
    """The header is the row that names most of our columns, and then the fullest."""
    return schema.likeness(row), sum(map(bool, row))


def find_header(rows: Sequence[Sequence[str]], schema: Schema) -> tuple[tuple[str, ...], int]:
    """The columns' names, and the number of rows above the data. Without a header, the columns are
    called column_1 and so on."""
    rows = [[cell.strip() for cell in row] for row in rows[: ROWS_ABOVE_HEADER + 1]]
    best = max(rows[:ROWS_ABOVE_HEADER], key=lambda row: rank(row, schema))
    number = rows.index(best)
    if schema.required and schema.fits([cell for cell in best if not _is_value(cell)]):
        return tuple(best), number + 1
    if not schema.likeness(best):  # an unnamed index, or a title, must not decide it
        filled = (n for n, row in enumerate(rows) if 2 * sum(map(bool, row)) > len(best))
        number = min(next(filled, number), number)
    if is_data(rows[number], next(filter(any, rows[number + 1 :]), rows[number])):
        return by_position(max(map(len, rows[number:]))), number
    return tuple(rows[number]), number + 1


def is_data(row: Sequence[str], following: Sequence[str]) -> bool:
    """Whether a row has a time or a long number, of the same form as the one below it."""
    return any(
        _is_value(cell) and re.sub(r"\d+", "0", cell) == re.sub(r"\d+", "0", below)
        for cell, below in zip(row, following, strict=False)
    )


def _is_value(cell: str) -> bool:
    return bool(re.search(r"\d{3}|\d:\d\d", cell))
