"""Shards of clean trips, and the counts of them by which the later steps plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from distpc.config import Config, factors_of
from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.clock import DAY, HALF_HOUR, MINUTES, Clock
from distpc.core.draws import Salt, in_sample, uniform_draws
from distpc.core.errors import DataError, Notice
from distpc.data.features import FEATURES, Statistics, card_features
from distpc.data.gaps import FoundGaps
from distpc.data.products import Products
from distpc.data.tally import Tally
from distpc.data.trips import Choices, Trips
from distpc.data.workspace import CARDS, CHOICES, TRIPS, StoredShard

RESOLUTION_CYCLE = 1800  # seconds; every resolution of a gate's clock divides it


@dataclass(frozen=True)
class Traffic:
    """Counts of the trips that the later stages plan by."""

    days: IntArray
    pairs: IntArray  # origin * stations + destination
    day_minutes: IntArray  # selected trips in each
    by_origin: IntArray  # origin, half hour of a day minute: all trips
    seconds: IntArray  # tap-in or tap-out, second of RESOLUTION_CYCLE
    trip_days: IntArray  # service days

    @classmethod
    def of(cls, trips: Trips, stations: int, clock: Clock) -> "Traffic":
        origin = trips.origin.astype(np.int64)
        local, day_minute = clock.local(trips.tap_in), clock.day_minutes(trips.tap_in)
        slots = 2 * MINUTES // HALF_HOUR
        taps = local % RESOLUTION_CYCLE, (local + trips.duration) % RESOLUTION_CYCLE
        return cls(
            np.sort(pd.unique(local // DAY)),
            np.flatnonzero(np.bincount(origin * stations + trips.destination)),
            np.bincount(day_minute[trips.selected], minlength=2 * MINUTES),
            np.bincount(
                origin * slots + day_minute // HALF_HOUR, minlength=stations * slots
            ).reshape(-1, slots),
            np.array([np.bincount(second, minlength=RESOLUTION_CYCLE) for second in taps]),
            np.sort(pd.unique(clock.service_days(trips.tap_in))),
        )

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(
            np.union1d(self.days, other.days),
            np.union1d(self.pairs, other.pairs),
            self.day_minutes + other.day_minutes,
            self.by_origin + other.by_origin,
            self.seconds + other.seconds,
            np.union1d(self.trip_days, other.trip_days),
        )


@dataclass(frozen=True)
class TripCounts:
    """What the driver learns of the trips."""

    shards: int
    tally: Tally
    traffic: Traffic | None  # None for a `choices` table
    features: dict[str, Statistics]
    unlisted: int  # cards missing from `passengers`
    lowest_draws: FloatArray  # see `last_draw`
    notices: list[Notice] = field(default_factory=list)
    products: Products = field(default_factory=Products)
    gaps: FoundGaps = field(default_factory=FoundGaps)
    has_fares: bool = False  # whether each shard has FARES

    @property
    def last_draw(self) -> float:
        """Cards with a higher draw are not among the `data.select.cards`."""
        return float(self.lowest_draws[-1]) if len(self.lowest_draws) else 1.0


def card_draws(keys: IntArray, config: Config) -> FloatArray:
    """Each card's random number, by which `data.select.cards` samples."""
    return uniform_draws(keys, Salt.SELECTED_CARDS, config.estimation.seed)


def is_held_out(keys: IntArray, config: Config) -> BoolArray:
    return in_sample(keys, config.estimation.holdout, Salt.HOLDOUT, config.estimation.seed)


def _weeks(days: list[int], config: Config) -> float:
    """The weeks that the trips span, less any excluded time, and at least one."""
    period = config.data.period
    start, end = (np.datetime64(date or "NaT", "D") for date in (period.start, period.end))
    dates = np.array(days, "datetime64[D]")
    dates = dates[~(dates < start) & ~(dates > end)]
    if not len(dates):
        return 1.0
    spanned = np.arange(dates.min(), dates.max() + 1).astype(int)
    return max(float(len(spanned) - period.excluded_share(spanned).sum()), 7) / 7


def total_counts(parts: list[TripCounts], tally: Tally, config: Config) -> TripCounts:
    """The sum over shards. `tally` has what was counted before the trips were in shards."""
    traffic = [part.traffic for part in parts if part.traffic]
    lowest = np.sort(np.concatenate([part.lowest_draws for part in parts]))
    return TripCounts(
        len(parts),
        Tally.sum([tally, *(part.tally for part in parts)]),
        sum(traffic[1:], traffic[0]) if traffic else None,
        {name: Statistics.sum(c.features[name] for c in parts) for name in parts[0].features},
        sum(part.unlisted for part in parts),
        lowest[: config.data.select.cards],
    )


def keep_shard(
    stored: StoredShard,
    trips: Trips | Choices,
    cards: pd.DataFrame,
    keys: IntArray,
    config: Config,
    *,
    stations: int,
    days: list[int],
    wanted: Sequence[str],
) -> TripCounts:
    """Store a shard, with those `wanted` card features that its trips give, and count it.

    `cards` has a row, and `keys` a hash, for each card. `days` are those that have trips.
    """
    traffic, travels = None, np.ones(len(keys), bool)
    if isinstance(trips, Trips):
        clock = config.data.clock
        traffic, travels = Traffic.of(trips, stations, clock), travelling(trips, len(keys))
        if lacking := [name for name in FEATURES if name in wanted and name not in cards]:
            found = card_features(trips, len(keys), clock, _weeks(days, config))
            cards = cards.assign(**found[lacking])
        stored.save(TRIPS, trips)
    else:
        stored.save(CHOICES, trips)
    cards = cards.assign(**{n: _product(cards, n) for n in wanted if n not in cards})
    stored.save(CARDS, cards)
    features = {name: Statistics.of(cards[name].to_numpy()[travels]) for name in wanted}
    lowest = np.sort(card_draws(keys[travels], config))[: config.data.select.cards or 0]
    return TripCounts(1, Tally(), traffic, features, 0, lowest)


def travelling(trips: Trips | Choices, cards: int) -> BoolArray:
    """Whether each card has a selected trip."""
    card = trips.card[trips.selected] if isinstance(trips, Trips) else trips.card
    return np.bincount(card, minlength=cards) > 0


def _product(cards: pd.DataFrame, term: str) -> pd.Series:
    factors = cards[factors_of(term)]
    for name in factors.select_dtypes(exclude="number"):
        raise DataError(
            f"model.membership: {term!r} multiplies {name}, which is text. Add the product to "
            "the table as a column of its own."
        )
    return factors.prod(axis=1, skipna=False)
