"""A shard: whole passengers, in the compact form that the likelihood reads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from distpc.choice.kernels.packing import Packing, pack, packed_bytes
from distpc.core.arrays import (
    Array,
    FloatArray,
    IntArray,
    group_sums,
    members,
    starts_of,
)
from distpc.core.draws import Salt, in_sample

_FEW_LEVELS = 4096


@dataclass(frozen=True)
class Shard:
    """Trips with one path are left out: they only add a constant to the log-likelihood.

    A *situation* is a choice set with its attributes, which many trips may share. w and z are
    single precision, which halves the memory; every sum is in double.
    """

    key: IntArray  # each card's hash
    x: FloatArray  # card, feature
    card_starts: IntArray  # the trips of each card
    situation: IntArray  # of each trip
    w: FloatArray  # trip by trip, one for each row of its situation, as a share of the largest
    situation_starts: IntArray  # the rows of each situation
    z: FloatArray  # row, attribute, less the situation's first row; stored by attribute
    loading: FloatArray  # of each row
    pattern: IntArray  # of each row: see `Incidence`
    draws: int = 1  # each real card is this many neighbouring cards, and the likelihood their mean

    @classmethod
    def build(
        cls,
        key: IntArray,
        x: FloatArray,
        card: IntArray,
        situation: IntArray,
        w: FloatArray,
        situation_starts: IntArray,
        z: FloatArray,
        loading: FloatArray,
        pattern: IntArray | None = None,
    ) -> "Shard":
        """A shard of trips that are in order of card, and whose `w` and `z` are not yet
        normalised."""
        starts = starts_of(np.diff(situation_starts)[situation])
        largest = np.maximum.reduceat(w, starts[:-1]) if len(w) else w
        first_row = np.repeat(situation_starts[:-1], np.diff(situation_starts))
        if not np.isin(loading, (0, 1)).all():  # only differences matter, and small is safe
            loading = loading - loading[first_row]
        relative = np.empty(z.shape, np.float32, order="F")
        for column, values in enumerate(z.T):
            relative[:, column] = values - values.take(first_row)
        return cls(
            key,
            np.ascontiguousarray(x, float),
            starts_of(np.bincount(card, minlength=len(key))),
            situation.astype(np.int32),
            (w / np.repeat(largest, np.diff(starts))).astype(np.float32),
            situation_starts,
            relative,
            loading.astype(np.float32),
            np.zeros(len(z), np.int32) if pattern is None else pattern.astype(np.int32),
        )

    @property
    def cards(self) -> int:
        """The number of real cards, however many draws each has."""
        return len(self.key) // self.draws

    @property
    def trips(self) -> int:
        return len(self.situation)

    @property
    def nbytes(self) -> int:
        """The size of what `for_sums` returns."""
        if self.is_binary:
            return packed_bytes(self)
        return sum(np.asarray(getattr(self, name)).nbytes for name in self.__dataclass_fields__)

    @property
    def w_starts(self) -> IntArray:
        return starts_of(np.diff(self.situation_starts)[self.situation])

    @cached_property
    def longest_card(self) -> tuple[int, int]:
        """The most trips, and the most w, of any card."""
        starts = self.card_starts, self.w_starts[self.card_starts]
        trips, rows = (int(np.diff(start).max(initial=0)) for start in starts)
        return trips, rows

    @cached_property
    def packing(self) -> Packing:
        """The shard as the binary kernel reads it. It must be one that `is_binary`."""
        return pack(self)

    @cached_property
    def is_binary(self) -> bool:
        return bool(((self.loading == 0) | (self.loading == 1)).all())

    @cached_property
    def loading_levels(self) -> tuple[IntArray, FloatArray]:
        """Each row's number among the loading's distinct values, and those.

        If there are too many, no numbers, and only the value of largest size.
        """
        level, values = pd.factorize(self.loading)
        if len(values) > _FEW_LEVELS:
            return np.zeros(0, np.int32), np.abs(values).max(keepdims=True).astype(float)
        return level.astype(np.int32), values.astype(float)

    def null_log_likelihood(self) -> float:
        """The log-likelihood with every parameter 0, so that all paths are equally likely."""
        starts = self.w_starts
        return float(np.log(group_sums(self.w, starts) / np.diff(starts)).sum()) / self.draws

    def within_squares(self) -> FloatArray:
        """For each attribute, then the loading: the sum over trips of its variance in the set."""
        starts, sizes = self.situation_starts, np.diff(self.situation_starts)
        weight = np.bincount(self.situation, minlength=len(sizes)) / sizes
        by_row, by_set, squares = np.repeat(weight, sizes), weight / sizes, []
        for column in (*self.z.T, self.loading):
            exact = column.astype(float)
            squares.append(by_row @ exact**2 - by_set @ group_sums(exact, starts) ** 2)
        return np.maximum(squares, 0) / self.draws

    def sampled_cards(self, share: float, salt: Salt, seed: int) -> IntArray:
        """A random share of the cards that have a trip with a choice."""
        drawn = in_sample(self.key, share, salt, seed)
        return np.flatnonzero(drawn & (np.diff(self.card_starts) > 0))

    def take(self, cards: IntArray) -> "Shard":
        return self.regrouped(cards, *members(self.card_starts, cards))

    def regrouped(self, cards: IntArray, trips: IntArray, card_starts: IntArray) -> "Shard":
        """Some cards, each with the trips listed for it."""
        situation, kept = pd.factorize(self.situation[trips])
        rows, situation_starts = members(self.situation_starts, kept)
        return Shard(
            self.key[cards],
            self.x[cards],
            card_starts,
            situation.astype(np.int32),
            self.w[members(self.w_starts, trips)[0]],
            situation_starts,
            self.z.T.take(rows, axis=1).T,
            self.loading[rows],
            self.pattern[rows],
            self.draws,
        )

    def ignoring_each(self, group: Array, groups: int) -> Iterator["Shard | Packing"]:
        """A copy for each group of trips, in which that group says nothing: every path explains its
        trips equally well."""
        by_w = np.repeat(group.astype(np.int8), np.diff(self.situation_starts)[self.situation])
        if self.is_binary:
            return self.packing.ignoring_each(by_w, groups)
        return (replace(self, w=np.where(by_w == own, 1, self.w)) for own in range(groups))

    def for_sums(self) -> "Shard | Packing":
        """The smallest form that a worker can hold to evaluate the likelihood."""
        return self.packing.for_sums() if self.is_binary else self

    @classmethod
    def join(cls, shards: Sequence["Shard"]) -> "Shard":
        """One shard, with its cards in an order that does not depend on how they were split."""
        joined = cls.chain(shards)
        return joined.take(np.lexsort((joined.key, np.diff(joined.card_starts))))

    @classmethod
    def chain(cls, shards: Sequence["Shard"]) -> "Shard":
        offsets = starts_of([len(shard.situation_starts) - 1 for shard in shards])

        def chained(name: str) -> Array:
            return np.concatenate([getattr(shard, name) for shard in shards])

        def chained_starts(name: str) -> IntArray:
            return starts_of(np.concatenate([np.diff(getattr(shard, name)) for shard in shards]))

        situation = [s.situation + offset for s, offset in zip(shards, offsets, strict=False)]
        return cls(
            chained("key"),
            chained("x"),
            chained_starts("card_starts"),
            np.concatenate(situation),
            chained("w"),
            chained_starts("situation_starts"),
            chained("z"),
            chained("loading"),
            chained("pattern"),
            shards[0].draws,
        )
