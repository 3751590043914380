"""Array types, and helpers for ragged arrays.

A ragged array is a flat array and its `starts`: group i is flat[starts[i]:starts[i + 1]].
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]  # text, records, or numbers of either kind
BoolArray = NDArray[np.bool_]
FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
Columns = TypeVar("Columns", bound=tuple[Any, ...])
IN_CACHE = 1 << 15  # rows, of which several columns stay in the processor's cache


def starts_of(sizes: ArrayLike) -> Array:
    """The starts of groups with these sizes."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def owners(starts: Array) -> Array:
    """The group of each element."""
    return np.repeat(np.arange(len(starts) - 1, dtype=np.int32), np.diff(starts))


def examples_of(group: IntArray) -> IntArray:
    """One element of each group, from the group of each element. Groups are numbered from 0."""
    example = np.zeros(group.max(initial=-1) + 1, int)
    example[group] = np.arange(len(group))
    return example


def members(starts: Array, groups: Array) -> tuple[Array, Array]:
    """The elements of some groups, in that order, and where each group now starts."""
    first = starts[groups]
    sizes = starts[groups + 1] - first
    new_starts = starts_of(sizes)
    elements = np.repeat(first - new_starts[:-1], sizes)
    elements += np.arange(new_starts[-1])
    return elements, new_starts


def group_sums(values: Array, starts: Array) -> Array:
    """The sum of each group's rows; zero for an empty group."""
    if len(starts) > 1 and (starts[1:] > starts[:-1]).all():
        return np.asarray(np.add.reduceat(values, starts[:-1], dtype=np.float64))
    sums = np.zeros((len(starts) - 1, *values.shape[1:]))
    filled = np.flatnonzero(np.diff(starts))
    if len(filled):
        sums[filled] = np.add.reduceat(values, starts[filled], dtype=np.float64)
    return sums


def divided(values: IntArray, by: int) -> tuple[IntArray, IntArray]:
    """`np.divmod`, but faster: NumPy vectorises a division, but not a remainder."""
    quotient = values // by
    return quotient, values - quotient * by


def changes(*columns: Array) -> Array:
    """True where a row differs from the one before it, and for the first."""
    changed = np.zeros(len(columns[0]), bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return changed


def sort_order(group: IntArray, time: IntArray, *ties: Array) -> IntArray:
    """The stable order by group, then time, then the other columns from last to first."""
    if not len(group):
        return np.zeros(0, np.int64)
    time_bits, row_bits = int(np.ptp(time)).bit_length(), len(time).bit_length()
    if int(group.max()).bit_length() + time_bits + row_bits > 63 or group.min() < 0:
        return np.lexsort((*ties, time, group))
    # Sorting numbers is several times as fast as finding their order, so each carries its row.
    key = group.astype(np.int64) << time_bits
    key += time - time.min()
    key <<= row_bits
    key += np.arange(len(key))
    key.sort()
    order = key & (1 << row_bits) - 1
    key >>= row_bits
    if ties and not (first := changes(key)).all():
        tied = np.flatnonzero(~(first & np.append(first[1:], True)))
        rows = order[tied]
        order[tied] = rows[np.lexsort((*(column[rows] for column in ties), key[tied]))]
    return order


def scramble(keys: Array, salt: int = 0) -> Array:
    """Evenly spread 64-bit hashes of integers (SplitMix64), the same in every process."""
    mixed: Array = keys.astype(np.uint64) + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed


def in_blocks(formula: Callable[..., Array], *columns: Array) -> Array:
    """formula(*columns), for one that works row by row. Its steps then stay in the cache."""
    first = formula(*(column[:IN_CACHE] for column in columns))
    if len(columns[0]) <= IN_CACHE:
        return first
    values = np.empty(len(columns[0]), first.dtype)
    values[:IN_CACHE] = first
    for start in range(IN_CACHE, len(values), IN_CACHE):
        own = slice(start, start + IN_CACHE)
        values[own] = formula(*(column[own] for column in columns))
    return values


def hashed(*columns: Array) -> Array:
    """A 64-bit hash of each row of some columns of integers."""
    return in_blocks(_hashed, *columns)


def _hashed(*columns: Array) -> Array:
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        keys = scramble(keys ^ column.astype(np.uint64))
    return keys


def for_exact_sums(values: Array) -> FloatArray:
    """Rounded to about a millionth, in binary. Sums of such numbers below 2^33 have no rounding
    error, so they do not depend on how the terms are shared among workers."""
    return np.asarray(np.ldexp(np.round(np.ldexp(values, 20)), -20), float)


def keyed_draws(keys: Array, salt: int) -> Array:
    """A number in [0, 1) per key, for samples that do not depend on how data is split."""
    return np.ldexp(scramble(keys, salt) >> np.uint64(11), -53)  # type: ignore[no-any-return]


def take_rows(table: Columns, rows: Array | slice) -> Columns:
    """Some rows of a named tuple of columns."""
    return type(table)(*(column[rows] for column in table))


def take_records(records: Array, which: IntArray | slice) -> Array:
    """A copy of some records. NumPy would copy each field on its own, at a tenth of the speed."""
    taken = records.view((np.void, records.itemsize))[which]
    return np.asarray(taken.copy() if isinstance(which, slice) else taken).view(records.dtype)
