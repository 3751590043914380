"""The sheets of an .xlsx workbook that hold one table."""

import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple

from distpc.core import limits
from distpc.core.errors import DataError
from distpc.core.text import fold, suggestion
from distpc.read.tables.files import File
from distpc.read.tables.headers import find_header
from distpc.read.tables.schemas import Schema, by_position

_LONGEST_SERVICE_DAY = 3  # days; no real date is so near a spreadsheet's day 0


class Sheet(NamedTuple):
    title: str
    header: tuple[str, ...]
    rows_above: int
    rows: list[list[str]]


def read_sheets(file: File, schema: Schema, titles: Sequence[str]) -> tuple[list[Sheet], list[str]]:
    """The table's sheets, and the titles of any others that hold something. Unless `titles` names
    them, they are the sheet whose header has most of our columns, and those like it."""
    cells = _cells(file)
    for title in set(titles) - cells.keys():
        raise DataError(f"{file} has no sheet {title!r}. {suggestion(title, cells)}")
    sheets = [
        Sheet(title, header, above, rows[above:])
        for title, rows in cells.items()
        if any(map(any, rows)) and (title in titles or not titles)
        for header, above in [find_header(rows, schema)]
    ]
    if not sheets:
        raise DataError(f"{file} is empty. Export it again, with its header and rows.")
    best = max(sheets, key=lambda sheet: (schema.likeness(sheet.header), len(sheet.rows)))
    # When a table outgrows one sheet, it often goes on in the next without a header.
    unnamed = by_position(len(best.header))
    sheets = [s._replace(header=best.header) if s.header == unnamed else s for s in sheets]
    own = [sheet for sheet in sheets if titles or _is_like(sheet.header, best.header, schema)]
    return own, [sheet.title for sheet in sheets if sheet not in own]


def _is_like(header: Sequence[str], best: Sequence[str], schema: Schema) -> bool:
    ours, theirs = (set(map(fold, filter(None, names))) for names in (header, best))
    has_as_many = schema.likeness(header) == schema.likeness(best) > 0
    return has_as_many or 2 * len(ours & theirs) > len(ours | theirs)


def _cells(file: File) -> dict[str, list[list[str]]]:
    import openpyxl  # slow to import, and seldom needed

    with file.open() as stream:
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            for sheet in book:
                sheet.reset_dimensions()  # some exporters understate them, which would cut rows off
            return {
                sheet.title: [[_text(cell, book.epoch) for cell in row] for row in sheet.rows]
                for sheet in book
            }
        except (KeyError, ValueError, TypeError, SyntaxError):
            raise DataError(f"{file} is a damaged workbook. Save it again.") from None


def _text(cell: Any, epoch: dt.datetime) -> str:
    """A cell as the spreadsheet holds it, as far as that matters here."""
    from openpyxl.utils.datetime import to_excel

    value = cell.value
    if isinstance(value, dt.datetime) and (days := to_excel(value, epoch)) < _LONGEST_SERVICE_DAY:
        value = dt.timedelta(days=days)  # 24:10, in a cell whose format shows 0:10
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        if (
            abs(value) >= 1e15
        ):  # a spreadsheet keeps 15 digits, so this is no longer a card's number
            return f"{value:.15E}"
        padded = set(cell.number_format or "") == {"0"}  # the format 000 shows 7 as 007
        return str(int(value)).zfill(len(cell.number_format) if padded else 0)
    return "" if value is None else str(value)[: limits.FIELD_CHARACTERS + 1]
