"""Routines: a card's trips between two stations (docs/method.md, Habit)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpc.choice.shard import Shard
from distpc.core.arrays import (
    Array,
    IntArray,
    changes,
    members,
    owners,
    scramble,
    starts_of,
    take_rows,
)
from distpc.core.draws import Salt, uniform_draws

DRAWS = 4


class Ends(NamedTuple):
    """What makes trips a routine: each trip's origin, destination and open paths."""

    origin: IntArray
    destination: IntArray
    paths: IntArray  # the same for two trips of a pair that have the same paths open

    def take(self, trips: Array) -> "Ends":
        return take_rows(self, trips)


def draw_trips(key: IntArray, card: IntArray, ends: Ends) -> tuple[IntArray, IntArray]:
    """One trip of each routine for each draw, and each routine's card. Routines run both ways.

    Draws are spread through the routine from a start that its card's `key` fixes, an odd number
    of trips apart so that they take in the way out and the way home.
    """
    low, high = np.sort([ends.origin, ends.destination], axis=0).astype(np.int64)
    routine = card.astype(np.int64) << 32 | low << 16 | high
    order = np.argsort(routine, kind="stable")
    first = np.flatnonzero(changes(routine[order]))
    size, example = np.diff(first, append=len(order)), order[first]
    routine_key = key[card[example]] ^ scramble(routine[example] & 2**32 - 1)
    start = uniform_draws(routine_key, Salt.ROUTINE_TRIPS) * size
    draw = np.arange(DRAWS)[:, None]
    offset = draw + 2 * (draw * np.maximum(size - DRAWS, 0) // (2 * DRAWS))
    return order[first + (start.astype(int) + offset) % size], card[example]


def drawn_shard(shard: Shard, ends: Ends) -> tuple[Shard, IntArray]:
    """The shard whose cards make one trip of each routine, and which trips those are."""
    drawn, card = draw_trips(shard.key, owners(shard.card_starts), ends)
    cards = np.repeat(np.arange(shard.cards), DRAWS)
    routine, starts = members(starts_of(np.bincount(card, minlength=shard.cards)), cards)
    trips = drawn[owners(starts) % DRAWS, routine]
    return replace(shard.regrouped(cards, trips, starts), draws=DRAWS), trips


class Routines(NamedTuple):
    """A shard's trips by routine. Here each direction is a routine of its own."""

    card_starts: IntArray  # the routines of each card
    starts: IntArray  # the trips of each routine, in the two arrays below
    first_row: IntArray
    first_w: IntArray
    paths: IntArray  # of each routine

    @classmethod
    def of(cls, shard: Shard, ends: Ends) -> "Routines":
        card = owners(shard.card_starts)
        order = np.lexsort((*ends, card))
        first = np.flatnonzero(changes(card[order], *ends.take(order)))
        situation = shard.situation[order]
        return cls(
            starts_of(np.bincount(card[order[first]], minlength=shard.cards)),
            np.append(first, len(order)),
            shard.situation_starts[situation],
            shard.w_starts[order],
            np.diff(shard.situation_starts)[situation[first]],
        )

    @property
    def repeated(self) -> int:
        return int((np.diff(self.starts) > 1).sum())
