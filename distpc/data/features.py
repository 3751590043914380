"""Card features, and the matrix of them that the model reads."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from distpc.core import limits
from distpc.core.arrays import Array, FloatArray, IntArray, changes, starts_of
from distpc.core.clock import DAY, DAY_STARTS, Clock
from distpc.core.errors import DataError, Notice
from distpc.core.text import counted
from distpc.data.trips import Trips

FEATURES = ("days_per_week", "first_departure_sd", "stations_70")
NO_VALUE = "(empty)"


def card_features(trips: Trips, cards: int, clock: Clock, weeks: float) -> pd.DataFrame:
    """Features from all of each card's trips in the period (docs/method.md, Card features)."""
    day, seconds = np.divmod(clock.local(trips.tap_in) - DAY_STARTS, DAY)
    first_of_day = changes(trips.card, day)
    on_weekday = first_of_day & ~clock.is_weekend(day)
    departures = pd.Series(seconds[on_weekday] / 3600).groupby(trips.card[on_weekday])
    return pd.DataFrame(
        {
            "days_per_week": np.bincount(trips.card[first_of_day], minlength=cards) / weeks,
            "first_departure_sd": departures.std(),
            "stations_70": _stations_70(trips, cards),
        },
        index=pd.RangeIndex(cards),
    )


def _stations_70(trips: Trips, cards: int) -> IntArray:
    """The fewest stations that cover 70% of a card's trip ends."""
    card = trips.card.astype(np.int64) << 32
    visited, visits = np.unique([card | trips.origin, card | trips.destination], return_counts=True)
    ranked = np.sort(visited >> 32 << 32 | 2**32 - 1 - visits)  # by card, most visited first
    owner, visits = ranked >> 32, 2**32 - 1 - (ranked & 2**32 - 1)
    ends = 2 * np.bincount(trips.card, minlength=cards)
    covered_before = np.cumsum(visits) - visits - starts_of(ends)[owner]
    return np.bincount(owner[10 * covered_before < 7 * ends[owner]], minlength=cards)


@dataclass
class Statistics:
    """What can be summed over shards about one variable."""

    count: float = 0
    missing: int = 0
    mean: float = 0
    squares: float = 0  # about the mean
    least: float = np.inf
    most: float = -np.inf
    levels: Counter[str] = field(default_factory=Counter)  # of a text column

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.squares / max(self.count - 1, 1)))

    @classmethod
    def of(cls, values: Array, weights: Array | None = None) -> "Statistics":
        if values.dtype == object:
            counts = pd.Series(values).fillna(NO_VALUE).value_counts()
            return cls(len(values), levels=Counter(counts[: limits.CATEGORIES + 1].to_dict()))
        unknown, weights = np.isnan(values), np.ones(len(values)) if weights is None else weights
        if missing := int(unknown.sum()):
            values, weights = values[~unknown], weights[~unknown]
        if not len(values := values.astype(float, copy=False)):
            return cls(missing=missing)
        count, least, most = float(weights.sum()), values.min(), values.max()
        mean = float(np.clip(weights @ values / count, least, most))
        return cls(count, missing, mean, float(weights @ np.square(values - mean)), least, most)

    @classmethod
    def sum(cls, parts: Iterable["Statistics"]) -> "Statistics":
        total = cls()
        for part in parts:
            count, step = total.count + part.count, part.mean - total.mean
            share = part.count / (count or 1)
            total = cls(
                count,
                total.missing + part.missing,
                total.mean + step * share,
                total.squares + part.squares + step**2 * total.count * share,
                min(total.least, part.least),
                max(total.most, part.most),
                total.levels + part.levels,
            )
        return total


@dataclass(frozen=True)
class Regressor:
    """A number for each card: a feature, or one value of a text column as 0 or 1."""

    name: str
    column: str
    statistics: Statistics
    level: str | None = None  # of an indicator

    def values(self, cards: pd.DataFrame) -> FloatArray:
        if self.column == "constant":
            return np.ones(len(cards))
        if self.level is not None:
            return np.asarray(cards[self.column].fillna(NO_VALUE) == self.level, float)
        return np.asarray(cards[self.column].fillna(self.statistics.mean), float)


def regressors(column: str, statistics: Statistics, notices: list[Notice]) -> list[Regressor]:
    """A numeric column as itself, and a text column as indicators. Empty if it does not vary."""
    if column == "constant":
        return [Regressor(column, column, Statistics(1, mean=1, least=1, most=1))]
    if len(statistics.levels) > limits.CATEGORIES:
        raise DataError(
            f"model: the text column {column} has over {limits.CATEGORIES} different "
            "values. Group them with the table's `values`, or drop the column."
        )
    if statistics.levels:
        _base, *others = sorted(statistics.levels.items(), key=lambda item: (-item[1], item[0]))
        return [indicator(column, level, statistics) for level, _ in sorted(others)]
    if not statistics.most > statistics.least:
        return []
    if statistics.missing:
        why = " (fewer than two weekdays of travel)" if column == "first_departure_sd" else ""
        message = (
            f"{column} is undefined for {counted(statistics.missing, '{card|cards}')}{why}, for "
            f"which the others' mean of {statistics.mean:.3g} is taken."
        )
        notices.append(Notice("feature_filled", message))
    return [Regressor(column, column, statistics)]


def indicator(column: str, level: str, statistics: Statistics) -> Regressor:
    """1 for the cards that have this value in a text column."""
    count, total = statistics.levels[level], statistics.count
    own = Statistics(total, 0, count / total, count * (1 - count / total), 0, 1)
    return Regressor(f"{column}={level}", column, own, level)


def feature_matrix(cards: pd.DataFrame, columns: Sequence[Regressor]) -> FloatArray:
    """Each regressor's value, by card and regressor."""
    values = [regressor.values(cards) for regressor in columns]
    return np.column_stack(values) if values else np.zeros((len(cards), 0))
