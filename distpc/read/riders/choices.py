"""The `choices` table, which gives each alternative's weight and attributes directly."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from distpc.core.arrays import IntArray, changes
from distpc.core.errors import DataError
from distpc.data.trips import Choices
from distpc.read.riders.cards import Kinds, card_columns
from distpc.read.tables.rows import Rows


def parse_choices(rows: Rows, attributes: Sequence[str], kinds: Kinds) -> pa.Table:
    rows.require_filled("card", "trip", "alternative", "weight", *attributes)
    weight = rows.numbers("weight")
    rows.require(weight >= 0, "weight", "is negative. Give 1 for a chosen alternative, else 0")
    return pa.table(
        {
            **card_columns(rows, kinds),
            "trip": rows.text("trip"),
            "alternative": rows.text("alternative"),
            "weight": weight,
            **{f"z:{name}": rows.numbers(name) for name in attributes},
        }
    )


def group_choices(rows: pa.Table, card: IntArray, keys: IntArray, source: str) -> Choices:
    trip, alternative = (
        pd.factorize(rows[name].to_pandas(), sort=True)[0] for name in ("trip", "alternative")
    )
    order = np.lexsort((alternative, trip, card))
    card, trip = card[order], trip[order]
    for row in order[~changes(card, trip, alternative[order])][:1]:
        raise DataError(
            f"{source}: alternative {rows['alternative'][row].as_py()!r} is given twice for trip "
            f"{rows['trip'][row].as_py()!r} of one card. Keep one row."
        )
    first = np.flatnonzero(changes(card, trip))
    columns = [rows[name].to_numpy()[order] for name in rows.column_names if name.startswith("z:")]
    return Choices(
        card[first],
        keys[card[first]],
        np.append(first, len(card)),
        rows["weight"].to_numpy()[order],
        np.column_stack(columns),
    )
