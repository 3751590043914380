"""The optional tables with which users say what they know, such as walks, eta and paths."""

from dataclasses import dataclass
from typing import NamedTuple, NoReturn, Protocol, Self

import pandas as pd

from distpc.core.arrays import BoolArray

WALK_KINDS = ("access", "transfer", "egress")
PATH_KEYS = ("origin", "destination", "path", "start", "end", "days")  # of `path_attributes`
USUAL_DAYS = -2  # in a scenario's trips: weekdays, or weekends if the run has only those
CARD_GROUPS = 4  # each may have its own chances of being left behind by a departure
DELAY_COLUMNS = (*(f"delay_{group + 1}" for group in range(CARD_GROUPS)), "delay")


class SourceRows(Protocol):
    """The rows as they were read, which can raise an error that names a file and a line."""

    def fail(self, row: int, name: str, reason: str) -> NoReturn: ...

    def require(self, holds: BoolArray, name: str, reason: str) -> None: ...

    def where(self, keep: BoolArray) -> Self: ...


class Given(NamedTuple):
    """A table with stations and lines as numbers (-1 if empty), and its rows for messages."""

    frame: pd.DataFrame
    rows: SourceRows
    # Whether an earlier version's run wrote it. That may have mended the same trains otherwise.
    is_earlier: bool = False

    def where(self, keep: BoolArray) -> "Given":
        return self._replace(
            frame=self.frame[keep].reset_index(drop=True), rows=self.rows.where(keep)
        )

    def require_unique(self, keys: list[str], column: str) -> None:
        repeats = self.frame.duplicated(keys).to_numpy()
        self.rows.require(~repeats, column, "is given twice for the same thing. Keep one row")


@dataclass(frozen=True)
class GivenTables:
    walks: Given | None = None
    stairs: Given | None = None
    left_behind: Given | None = None
    left_behind_by_departure: Given | None = None
    delays: Given | None = None
    capacity: Given | None = None
    paths: Given | None = None
    path_attributes: Given | None = None
