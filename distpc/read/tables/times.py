"""Parsing dates and times, however they are spelled."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.clock import DAY, Clock, Order, date_of, day_named
from distpc.core.errors import DataError

MISSING = np.iinfo(np.int64).min

_TIMESTAMP = (
    r"(?i)^(?P<date>.*?)[\sT,_]*?(?:(?:^|[\sT,_])(?P<hour>\d{1,3})[:h](?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d|60)(?:[.,]\d+)?)?[\s\x{202f}\x{a0}]*(?P<half>[ap]\.?m\.?)?\s*"
    r"(?P<offset>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?$"
)
_COMPACT = r"^((?:19|20)\d{6})[T ]?([0-2]\d)([0-5]\d)([0-5]\d)(Z?)$"
_RECENT_YEAR = 2010
_SPREADSHEET_EPOCH = 25_569  # 1970-01-01 as a spreadsheet's day number
_EXAMPLE = "is not a time such as 2025-03-01 07:30:00 or 7:30:00. Correct it, or give `time_format`"


class TimeError(Exception):
    """A value that cannot be read. Its arguments are its row and the reason."""


class UnsettledOrderError(DataError):
    """Some dates can be read day first or month first, and no order was given."""


@dataclass(frozen=True)
class Times:
    seconds: IntArray  # instants, or seconds after midnight if not `dated`; MISSING if empty
    dated: bool
    offsets: frozenset[int] = frozenset()  # UTC offsets that were dropped for want of a zone

    @property
    def present(self) -> BoolArray:
        return np.asarray(self.seconds != MISSING)


def parse_times(
    column: pa.Array, clock: Clock, time_format: str | None = None, order: Order | None = None
) -> Times:
    """Times from a column of any type. Text must be trimmed, with empty fields null."""
    if column.null_count:
        rows = np.flatnonzero(column.is_valid().to_numpy(zero_copy_only=False))
        seconds = np.full(len(column), MISSING)
        if not len(rows):
            return Times(seconds, dated=False)
        try:
            times = parse_times(column.drop_null(), clock, time_format, order)
        except TimeError as error:
            raise TimeError(rows[error.args[0]], error.args[1]) from None
        seconds[rows] = times.seconds
        return Times(seconds, times.dated, times.offsets)
    if not len(column):
        return Times(np.zeros(0, np.int64), dated=False)
    if pa.types.is_timestamp(column.type):
        return _from_timestamps(column, clock)
    if pa.types.is_duration(column.type):
        return Times(_whole_seconds(column), dated=False)
    text = column.cast(pa.string())
    if time_format == "seconds":
        return Times(_numbers(text).astype(np.int64), dated=False)
    if time_format:
        return _from_format(text, clock, time_format)
    try:
        return _from_timestamps(text.cast(pa.timestamp("s")), clock)
    except pa.ArrowInvalid:
        pass
    if re.fullmatch(r"\d{9,10}(\.\d*)?|\d{13}|\d{5}([.,]\d+)?|\d\.\d+e\+\d+", text[0].as_py()):
        return _from_numbers(_numbers(text), clock)
    distinct = text.dictionary_encode()
    codes = distinct.indices.to_numpy()
    try:
        times = _from_text(distinct.dictionary, clock, order)
    except TimeError as error:
        raise TimeError(int(np.argmax(codes == error.args[0])), error.args[1]) from None
    return Times(times.seconds[codes], times.dated, times.offsets)


def possible_orders(column: pa.Array) -> tuple[set[Order], str | None]:
    """The orders in which all of a column's dates exist, and a date that the order changes."""
    orders: set[Order] = {"day", "month", "year"}
    example = None
    if pa.types.is_string(column.type):
        dates = [
            t for t in _split(column.drop_null().unique()).field("date").unique().to_pylist() if t
        ]
        for text in dates:
            days = {order: day_named(text, order) for order in orders - {"year"}}
            if day_named(text, "day") != day_named(text, "month"):
                orders -= {order for order, day in days.items() if day is None}
                example = example or text
        short = [text for text in dates if not re.search(r"\d{4}", text)]
        years = [date_of(day).year for text in short if (day := day_named(text, "year"))]
        fits = len(years) == len(dates) and np.ptp(years or [0]) <= 1  # as in any one period
        if dates and not (fits and any(map(_may_be_year_first, short))):
            orders.discard("year")
        example = example or next(iter(short), None)
    return orders, example


def _may_be_year_first(text: str) -> bool:
    """Whether a date such as 25-03-01 has a likely year first, and is then another day."""
    day, other = day_named(text, "year"), day_named(text, "day") or day_named(text, "month")
    if not day or day == other:
        return False
    # With dots or slashes the year is nearly always last, unless that makes it the less likely one.
    if other and "-" not in text and date_of(day).year + 1 < date_of(other).year <= _next_year():
        return False
    return _RECENT_YEAR <= date_of(day).year <= _next_year()


def _next_year() -> int:
    return dt.date.today().year + 1


def _whole_seconds(column: pa.Array) -> IntArray:
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
    ticks = column.view(pa.int64()).to_numpy()
    return np.asarray(ticks if per_second == 1 else ticks // per_second)


def _from_timestamps(column: pa.Array, clock: Clock) -> Times:
    seconds = _whole_seconds(column)
    if seconds.min() < 0 or seconds.max() >= 2**32:
        _require((seconds >= 0) & (seconds < 2**32), "is not between 1970 and 2100. Correct it")
    if column.type.tz is None:
        return Times(clock.instants(seconds), dated=True)
    if clock.zone is not None:
        return Times(seconds, dated=True)
    local = Clock(column.type.tz).local(seconds)
    times = _with_offsets(local, local - seconds, clock)
    # London's own zone is no UTC, though in winter it has no offset.
    is_city = re.match("(?!Etc)[A-Za-z]+/", column.type.tz)
    return replace(times, offsets=times.offsets - {0}) if is_city else times


def _with_offsets(local: IntArray, offsets: IntArray, clock: Clock) -> Times:
    if clock.zone is not None:
        return Times(local - offsets, dated=True)
    if clock.wall is not None:
        return Times(Clock(clock.wall).local(local - offsets), dated=True)
    _require(offsets == offsets[0], "has another UTC offset than the rows above. Set data.timezone")
    return Times(local, dated=True, offsets=frozenset([int(offsets[0])]))


def _numbers(text: pa.Array) -> FloatArray:
    values = pd.to_numeric(pc.replace_substring(text, ",", ".").to_pandas(), errors="coerce")
    _require(np.isfinite(values.to_numpy(float)), _EXAMPLE)
    return np.asarray(values, float)


def _from_numbers(values: FloatArray, clock: Clock) -> Times:
    if values[0] < 1e5:
        _require((values > 36_000) & (values < 73_000), f"{_EXAMPLE} (`seconds` counts from 0:00)")
        local = np.round((values - _SPREADSHEET_EPOCH) * DAY).astype(np.int64)
        return Times(clock.instants(local), dated=True)
    if not (clock.zone or clock.wall):
        raise TimeError(0, "is an epoch time. Set data.timezone, such as America/New_York")
    seconds = np.where(values > 1e11, values / 1000, values)
    _require((seconds > 1e8) & (seconds < 2**32), "is not an epoch time like the others")
    return _with_offsets(seconds.astype(np.int64), np.zeros(len(seconds), int), clock)


def _from_format(text: pa.Array, clock: Clock, time_format: str) -> Times:
    zoned = bool(re.search("%z|Z$|UTC$", time_format))
    try:
        parsed = pd.to_datetime(text.to_pandas(), format=time_format, errors="coerce", utc=zoned)
    except (ValueError, re.error):
        raise TimeError(0, f"cannot be read: {time_format!r} is not a `time_format`") from None
    if parsed.isna().all():
        # A date column beside a time column: one format cannot describe both.
        for part in re.split(r"[ T](?=%[HI])", time_format):
            if part != time_format and _matches(text[0].as_py(), part):
                return _from_format(text, clock, part)
    _require(parsed.notna().to_numpy(), f"does not match `time_format` {time_format!r}")
    if zoned and not (clock.zone or clock.wall):
        raise TimeError(0, "has a UTC offset. Set data.timezone")
    if re.search("%[djxc]", time_format):
        return _from_timestamps(pa.array(parsed), clock)
    return Times(_whole_seconds(pa.array(parsed)) % DAY, dated=False)


def _matches(text: str, time_format: str) -> bool:
    return bool(pd.notna(pd.to_datetime(text, format=time_format, errors="coerce")))


def _split(text: pa.Array) -> pa.StructArray:
    return pc.extract_regex(
        pc.replace_substring_regex(text, _COMPACT, r"\1 \2:\3:\4\5"), _TIMESTAMP
    )


def _from_text(text: pa.Array, clock: Clock, order: Order | None) -> Times:
    parts = _split(text)
    _require(parts.is_valid().to_numpy(zero_copy_only=False), _EXAMPLE)

    def convert(name: str, rule: Callable[[str], int | None]) -> FloatArray:
        encoded = parts.field(name).dictionary_encode()
        values = np.array([rule(item) for item in encoded.dictionary.to_pylist()], float)
        return np.asarray(values[encoded.indices.to_numpy()])

    hour, minute, second = (convert(n, lambda t: int(t or 0)) for n in ("hour", "minute", "second"))
    half = convert("half", lambda t: {"a": 0, "p": 12}.get(t[:1].lower()))
    _require(np.isnan(half) | (hour <= 12), _EXAMPLE)
    hour = np.where(np.isnan(half), hour, hour % 12 + half)
    _require(hour < 72, _EXAMPLE)
    seconds = (hour * 3600 + minute * 60 + second).astype(np.int64)
    days = convert("date", lambda t: _settled_day(t, order) if t else -1)
    _require(~np.isnan(days), _EXAMPLE)
    _require((days < 0) == (days[0] < 0), "mixes times with and without a date. Give all a date")
    if days[0] < 0:
        return Times(seconds, dated=False)
    local = days.astype(np.int64) * DAY + seconds
    offsets = convert("offset", _offset)
    plain = np.isnan(offsets)
    if plain.all():
        return Times(clock.instants(local), dated=True)
    _require(plain == plain[0], "mixes times with and without a UTC offset. Write all alike")
    return _with_offsets(local, offsets.astype(np.int64), clock)


def _offset(text: str) -> int | None:
    if not text or text.isalpha():
        return 0 if text else None
    digits = text[1:].replace(":", "")
    return (int(digits[:2]) * 3600 + int(digits[2:] or 0) * 60) * (-1 if text[0] == "-" else 1)


def _settled_day(text: str, order: Order | None) -> int | None:
    if order is None and (
        day_named(text, "day") != day_named(text, "month") or _may_be_year_first(text)
    ):
        raise UnsettledOrderError
    return day_named(text, order or "day")


def _require(holds: BoolArray, reason: str) -> None:
    if not holds.all():
        raise TimeError(int(np.argmin(holds)), reason)
