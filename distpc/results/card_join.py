"""Joining a run's cards, whose numbers are text, to a table that may hold them as numbers."""

import pandas as pd

from distpc.core.errors import ConfigError, DataError
from distpc.core.text import suggestion

_EXACT_FLOATS = 2**53


def join_by_card(table: pd.DataFrame, on: str, passengers: pd.DataFrame) -> pd.DataFrame:
    """The table's rows, in their order, with the other columns of `passengers`."""
    if not isinstance(table, pd.DataFrame):
        raise ConfigError(f"The table must be a pandas DataFrame, not a {type(table).__name__}.")
    if on not in table:
        hint = suggestion(on, map(str, table.columns))
        raise ConfigError(f"The table has no column {on!r}. Name its cards with `on`. {hint}")
    theirs, ours = table[on], passengers["card"]
    if isinstance(theirs.dtype, pd.CategoricalDtype):
        theirs = theirs.astype(object)
    if pd.api.types.infer_dtype(theirs) in ("integer", "floating"):
        theirs, ours = _digits(theirs, on), ours.str.replace(r"^0+(?=\d+$)", "", regex=True)
        if ours.duplicated().any():
            raise DataError(
                f"Some cards differ only in leading zeros, which the numbers in {on!r} have lost. "
                "Read that column as text."
            )
    row = pd.Index(ours).get_indexer(theirs.astype("string").astype(object))
    if len(table) and (row < 0).all():
        raise DataError(f"No card in {on!r} is one of the run's. Check that it is the same column.")
    found = passengers.drop(columns="card").reindex(row)
    return table.assign(**{name: found[name].to_numpy() for name in found})


def _digits(numbers: pd.Series, name: str) -> pd.Series:
    if pd.api.types.infer_dtype(numbers) == "integer":
        return numbers
    numbers = numbers.infer_objects()
    exact = 2**24 if numbers.dtype.itemsize == 4 else _EXACT_FLOATS
    if (numbers.abs() >= exact).any() or (numbers.dropna() % 1 != 0).any():
        raise DataError(
            f"{name!r} holds floating-point numbers that have lost digits or have fractions. Read "
            "that column as text."
        )
    return numbers.astype("Int64")
