"""Rows of a table, read as text, numbers or times, with errors that say where."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distpc.core import limits
from distpc.core.arrays import BoolArray, FloatArray, IntArray, starts_of
from distpc.core.clock import DAY, Clock, Order
from distpc.core.errors import DataError
from distpc.core.text import fold
from distpc.data.stations import UNKNOWN, Directory
from distpc.read.tables.times import MISSING, TimeError, Times, UnsettledOrderError, parse_times

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?$"
_GROUPS = r"^[+-]?[1-9]\d{0,2}(%s\d{3})+(%s\d+)?$"
_SPELLINGS = (
    *((r"(?i)^true$", "1"), (r"(?i)^false$", "0"), ("\u2212", "-")),
    (r"^\((.*)\)$|^(.+)-$", r"-\1\2"),  # how accountants write a negative
)


class Labels(NamedTuple):
    """Text with few distinct values: `names[codes]`, and code -1 for an empty field."""

    codes: IntArray
    names: list[str]

    def through(self, values: Sequence[int] | IntArray, empty: int = -1) -> IntArray:
        """Each row's entry in `values`, which has one for each name."""
        return np.array([*values, empty], np.int32).take(self.codes)


@dataclass(frozen=True)
class Style:
    """How a table spells its values."""

    clock: Clock = field(default_factory=Clock)
    time_format: str | None = None
    order: Order | None = None
    values: Mapping[str, Mapping[str, Sequence[str]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Rows:
    """Columns under our names. Text is trimmed, and null where a field is empty."""

    columns: Mapping[str, pa.Array]
    place: Callable[[int], str]  # the file and line of a row
    style: Style
    decimal_comma: bool = False  # whether the file's separator suggests that 1,234 is a fraction
    day: int | None = None  # that the file or sheet is named after

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def has_days(self) -> bool:
        """Whether times of day get a date."""
        return "date" in self or self.day is not None

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        """The rows of several files as one. A column that a file lacks is empty there."""
        if len(parts) == 1:
            return parts[0]
        starts = starts_of([len(part) for part in parts])

        def place(row: int) -> str:
            part = int(np.searchsorted(starts, row, side="right")) - 1
            return parts[part].place(row - int(starts[part]))

        names = dict.fromkeys(name for part in parts for name in part.columns)
        columns = {n: pa.concat_arrays([part._as_text(n) for part in parts]) for n in names}
        return replace(parts[0], columns=columns, place=place)

    def where(self, keep: BoolArray) -> "Rows":
        if keep.all():
            return self
        kept = np.flatnonzero(keep)
        columns = {name: column.take(kept) for name, column in self.columns.items()}
        return replace(self, columns=columns, place=lambda row: self.place(int(kept[row])))

    def filled(self, *names: str) -> BoolArray:
        """Which rows have a value in all these columns."""
        filled = np.ones(len(self), bool)
        for name in names:
            if name not in self:
                filled[:] = False
            elif self.columns[name].null_count:
                filled &= self.columns[name].is_valid().to_numpy(zero_copy_only=False)
        return filled

    def codes(self, name: str, directory: Directory) -> IntArray:
        """A column of stations or lines, as their numbers. An unknown one is an error."""
        labels = self.labels(name)
        codes = labels.through([directory.code(text) for text in labels.names])
        for row in np.flatnonzero(codes == UNKNOWN)[:1]:
            self.fail(row, name, directory.complaint(self.text(name)[row].as_py()))
        return codes

    def fail(self, row: int, name: str, reason: str) -> NoReturn:
        value = self._as_text(name)[int(row)].as_py()
        shown = "the value" if name == "card" else repr(value if value is None else value[:60])
        shown = "an empty field" if value is None else shown
        raise DataError(f"{self.place(int(row))}, column {name}: {shown} {reason.rstrip('.')}"
                        f"{'' if reason.endswith('?') else '.'}")  # fmt: skip

    def require(self, holds: BoolArray, name: str, reason: str) -> None:
        if not holds.all():
            self.fail(int(np.argmin(holds)), name, reason)

    def require_filled(self, *names: str) -> None:
        for name in names:
            self.require(self.filled(name), name, "is not allowed here. Fill it in")

    def text(self, name: str) -> pa.Array:
        """A column as text, less the apostrophe that guards a cell from spreadsheets."""
        return _unguarded(self._as_text(name))

    def labels(self, name: str) -> Labels:
        """A column of names, after the table's `values` mapping."""
        if (encoded := self.columns.get(name)) is None:
            return Labels(np.full(len(self), -1, np.int32), [])
        if not isinstance(encoded, pa.DictionaryArray):
            encoded = self._as_text(name).dictionary_encode()
        codes = encoded.indices.cast(pa.int32())
        codes = (codes.fill_null(-1) if codes.null_count else codes).to_numpy()
        names = _unguarded(encoded.dictionary).to_pylist()
        if not (joined := " ".join(names)).isascii() or "\0" in joined:
            names = [unicodedata.normalize("NFC", text.strip("\0")) for text in names]
        if mapping := self.style.values.get(name):
            ours = {fold(theirs): our for our, spellings in mapping.items() for theirs in spellings}
            names = [ours.get(fold(text), text) for text in names]
        if len(set(names)) == len(names):
            return Labels(codes, names)
        distinct, merged = np.unique(names, return_inverse=True)
        return Labels(Labels(codes, []).through(merged), distinct.tolist())

    def choice(self, name: str, options: Mapping[str, int], empty: int = -1) -> IntArray:
        """A column that must hold one of a few words, as their numbers."""
        labels = self.labels(name)
        chosen = labels.through([options.get(fold(n), -9) for n in labels.names], empty)
        self.require(chosen != -9, name, f"is not one of {', '.join(options)}. Correct it")
        return chosen

    def numbers(self, name: str) -> FloatArray:
        """A column as finite numbers, and NaN where it is empty."""
        if (column := self.columns.get(name)) is None:
            return np.full(len(self), np.nan)
        try:
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            values = self._typed_numbers(name)
        self.require(np.isfinite(values) | ~self.filled(name), name, "is not a number. Correct it")
        return np.asarray(values)

    def whole_numbers(self, name: str, least: int, most: int) -> IntArray:
        values = self.numbers(name)
        fits = (values >= least) & (values <= most) & (values == np.round(values))
        self.require(fits, name, f"is not a whole number from {least} to {most}. Correct it")
        return values.astype(np.int64)

    def times(self, name: str) -> Times:
        """A column of times. Times of day take their day from a `date` column, or else `day`."""
        times = self._parsed(name, self.style.clock)
        if times.dated or not self.has_days:
            return times
        days = self.days("date") if "date" in self else np.full(len(self), self.day)
        known = times.present & (days >= 0)
        seconds = np.full(len(self), MISSING)
        seconds[known] = self.style.clock.instants(days[known] * DAY + times.seconds[known])
        return Times(seconds, dated=True)

    def days(self, name: str) -> IntArray:
        """A column of dates as day numbers, and -1 where it is empty."""
        if name not in self:
            return np.full(len(self), -1)
        dates = self._parsed(name, Clock())
        self.require(~dates.present | dates.dated, name, "is not a date such as 2025-03-01")
        return np.where(dates.present, dates.seconds // DAY, -1)

    def _parsed(self, name: str, clock: Clock) -> Times:
        column = self.columns.get(name, pa.nulls(len(self)))
        try:
            return parse_times(column, clock, self.style.time_format, self.style.order)
        except TimeError as error:
            self.fail(error.args[0], name, error.args[1])
        except UnsettledOrderError:
            raise UnsettledOrderError(
                f"Column {name} has dates that can be read day first or month first. Write them "
                "year first."
            ) from None

    def _as_text(self, name: str) -> pa.Array:
        column = self.columns.get(name, pa.nulls(len(self)))
        if pa.types.is_floating(column.type):  # ids that a null turned into floats: 7.0 is "7"
            whole = pc.all(pc.equal(column, pc.round(column))).as_py()
            column = column.cast(pa.int64(), safe=False) if whole else column
        return column.cast(pa.string())

    def _typed_numbers(self, name: str) -> FloatArray:
        """Numbers as people write them: 1,5 and 1 234,5 and 25% and (3) and TRUE."""
        text = pc.replace_substring_regex(pc.utf8_normalize(self.text(name), "NFKC"), r"[\s']", "")
        for pattern, plain in _SPELLINGS:
            text = pc.replace_substring_regex(text, pattern, plain)
        percent = _matching(text, "%$")
        text = pc.utf8_rtrim(text, "%")
        comma, point = _matching(text, ","), _matching(text, r"\.")
        grouped = _matching(text, _GROUPS % (",", r"\."))
        if (comma & ~grouped).any() or (comma.any() and self.decimal_comma and not point.any()):
            fits = ~point | _matching(text, _GROUPS % (r"\.", ","))
            self.require(fits, name, "has a decimal point, but others a comma. Write all alike")
            text = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
        elif comma.any():
            settled = point.any() or _matching(text, ",.*,").any()
            self.require(~comma | settled, name, "may be a fraction or thousands. Drop the comma")
            text = pc.replace_substring(text, ",", "")
        fits = _matching(text, _NUMBER) | ~self.filled(name)
        self.require(fits, name, "is not a number. Correct it")
        values = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        return np.asarray(values / np.where(percent, 100, 1))


def tidy(column: pa.Array) -> pa.Array:
    """A column as `Rows` holds it."""
    if pa.types.is_dictionary(column.type):
        names = tidy(column.dictionary)
        if (
            names.null_count
            or not pa.types.is_string(names.type)
            or overlong_row(names) is not None
        ):
            return names.take(column.indices)
        return pa.DictionaryArray.from_arrays(column.indices, names, safe=False)
    if pa.types.is_floating(column.type):
        return pc.if_else(pc.is_nan(column), None, column)
    if not re.search("string|binary", str(column.type)):
        return column
    column = column.cast(pa.string())
    if _is_trimmed(column):
        return column
    column = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.equal(column, ""), None, column)


def without_null_words(column: pa.Array) -> pa.Array:
    """Databases write NULL for a time that they lack. In an id, that would be a name."""
    if not pa.types.is_string(column.type) or np.diff(text_buffers(column)[0]).min(initial=9) > 4:
        return column
    words = pa.array(["null", "na", "n/a", "#n/a", "nan", "nat", "none", "\\n"])
    return pc.if_else(pc.is_in(pc.ascii_lower(column), words), None, column)


def without_words(column: pa.Array, words: Sequence[str]) -> pa.Array:
    if "string" not in str(column.type):
        return column
    is_word = pc.is_in(column, pa.array(words))
    return (
        pc.if_else(is_word, None, column.cast(pa.string())) if pc.any(is_word).as_py() else column
    )


def overlong_row(column: pa.Array) -> int | None:
    if not pa.types.is_string(column.type) or column.nbytes <= limits.FIELD_CHARACTERS:
        return None
    sizes = np.diff(text_buffers(column)[0])
    return int(sizes.argmax()) if sizes.max(initial=0) > limits.FIELD_CHARACTERS else None


def text_buffers(column: pa.Array) -> tuple[IntArray, IntArray]:
    """A text column as a ragged array of bytes: its starts, and the bytes."""
    _, offsets, content = column.buffers()
    starts = np.frombuffer(offsets, np.int32)[column.offset : column.offset + len(column) + 1]
    return starts, np.frombuffer(content or b"", np.uint8)


def _is_trimmed(column: pa.Array) -> bool:
    """A quick test that spares clean files a copy: every field starts and ends in visible ASCII."""
    if not len(column):
        return True
    starts, content = text_buffers(column)
    if (starts[1:] == starts[:-1]).any():
        return False
    signed = content.view(np.int8)  # bytes beyond ASCII are then below the space, too
    return bool(signed.min() > ord(" ")) or all(
        signed[at].min() > ord(" ") for at in (starts[:-1], starts[1:] - 1)
    )


def _unguarded(text: pa.Array) -> pa.Array:
    content = text_buffers(text)[1]
    if content.min(initial=255) > ord("'") or not (content == ord("'")).any():
        return text
    return pc.replace_substring_regex(text, r"^'([=+\-@'])", r"\1")


def _matching(text: pa.Array, pattern: str) -> BoolArray:
    found = pc.match_substring_regex(text, pattern).fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False))
