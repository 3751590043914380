"""Cards: their hashes, and the columns that describe them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distpc.core.arrays import IntArray, changes, scramble
from distpc.core.compiler import compiled
from distpc.core.errors import DataError
from distpc.read.tables.rows import Rows, text_buffers

Kinds = Mapping[str, bool]  # whether each column that describes cards is numeric


@compiled
def _fnv1a(starts: IntArray, content: IntArray, hashes: IntArray) -> None:
    for row in range(len(hashes)):
        value = np.uint64(0xCBF29CE484222325)
        for position in range(starts[row], starts[row + 1]):
            value = (value ^ np.uint64(content[position])) * np.uint64(0x100000001B3)
        hashes[row] = value


def card_keys(cards: pa.Array) -> IntArray:
    """A hash of each card number. Unlike Python's, it is the same in every process."""
    if not len(cards):
        return np.zeros(0, np.uint64)
    hashes = np.empty(len(cards), np.uint64)
    _fnv1a(*text_buffers(cards), hashes)
    return scramble(hashes)


def number_cards(cards: pa.ChunkedArray) -> tuple[IntArray, pa.Array, IntArray]:
    """Each row's card as a number, and the cards and their keys in that numbering."""
    encoded = cards.combine_chunks().dictionary_encode()
    keys = card_keys(encoded.dictionary)
    order = np.argsort(keys)
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    return rank[encoded.indices.to_numpy()], encoded.dictionary.take(order), keys[order]


def card_columns(rows: Rows, kinds: Kinds) -> dict[str, pa.Array]:
    """The card, and the columns that describe it."""
    if pa.types.is_floating(kind := rows.columns["card"].type):
        exact = ~(np.abs(rows.numbers("card")) >= (1e15 if kind == pa.float64() else 2**24))
        reason = (
            "is held as a floating-point number, which has lost its last digits, so riders would "
            "merge. Export the column from its source as text or as whole numbers"
        )
        rows.require(exact, "card", reason)
    cards = rows.text("card")
    if (text_buffers(cards)[1] == ord("+")).any():
        rounded = pc.match_substring_regex(cards, r"^\d([.,]\d+)?[eE]\+\d+$").fill_null(False)
        reason = "was rounded by a spreadsheet, as in 1.2E+15. Export the column as text"
        rows.require(~rounded.to_numpy(zero_copy_only=False), "card", reason)
    columns = {"card": cards}
    for name, numeric in kinds.items():
        if numeric:
            columns[f"x:{name}"] = pa.array(rows.numbers(name))
        else:
            labels = rows.labels(name)
            codes = pa.array(labels.codes, mask=labels.codes < 0)
            columns[f"x:{name}"] = pa.array(labels.names, pa.string()).take(codes)
    return columns


def per_card(rows: pa.Table, card: IntArray, cards: int, table: str) -> pd.DataFrame:
    """The describing columns, one row a card. They must not change within a card."""
    described = [name for name in rows.column_names if name.startswith("x:")]
    columns = {}
    for name in described:
        values = pd.Series(rows[name].to_pandas().array, card).dropna().sort_index()
        first = changes(values.index.to_numpy())
        if (changes(pd.factorize(values)[0]) & ~first).any():
            raise DataError(
                f"data.{table}: column {name[2:]} has several values for one card, so it cannot "
                "describe the card. Give each card one value, or drop it from the model."
            )
        columns[name[2:]] = values[first]
    return pd.DataFrame(columns, index=pd.RangeIndex(cards))


def join_passengers(passengers: pa.Table, cards: pa.Array) -> pd.DataFrame:
    """The `passengers` columns for these cards, and whether each is `listed` there."""
    position = pc.index_in(passengers["card"], cards).fill_null(-1).to_numpy()
    known = position >= 0
    columns = per_card(passengers.filter(known), position[known], len(cards), "passengers")
    return columns.assign(**{"listed:": np.isin(np.arange(len(cards)), position)})
