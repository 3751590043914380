"""A shard as the binary kernel reads it.

Cards with about as many trips are *packed* side by side, one to a lane, so that every operation
serves them all. A pack's *steps* are its cards' first trips, their second trips, and so on, and a
step's *slots* are those trips' first paths, their second paths, and so on. Each card's trips go
from most paths to fewest, so that few lanes of a slot are empty.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from distpc.choice.kernels.lanes import WIDTH
from distpc.core.arrays import FloatArray, IntArray, owners, starts_of
from distpc.core.compiler import compiled

_WITH_EMPTY_LANES = 1.1


class Panels(Protocol):
    """What is read of a `Shard`."""

    @property
    def x(self) -> FloatArray: ...
    @property
    def card_starts(self) -> IntArray: ...
    @property
    def situation(self) -> IntArray: ...
    @property
    def w(self) -> FloatArray: ...
    @property
    def situation_starts(self) -> IntArray: ...
    @property
    def z(self) -> FloatArray: ...
    @property
    def loading(self) -> FloatArray: ...
    @property
    def pattern(self) -> IntArray: ...
    @property
    def draws(self) -> int: ...


class Packing(NamedTuple):
    """The last axis of each table is the lanes. Where a card has no trip left, its lane holds one
    with a single path, whose probability is 1."""

    pack_starts: IntArray  # the steps of each pack
    step_starts: IntArray  # the slots of each step
    x: FloatArray  # pack, feature
    w: FloatArray  # slot
    side: FloatArray  # slot, then 1 if the path is plain, and 1 if it is loaded; 0 and 0 if none
    z: FloatArray  # slot, attribute; first paths have only zeros, and are left out
    pattern: IntArray  # slot
    most_steps: int  # of a pack
    most_slots: int
    draws: int
    card_places: IntArray  # of each card in the flattened lanes
    w_places: IntArray  # of each of the shard's w

    @property
    def cards(self) -> int:
        return len(self.card_places) // self.draws

    def ignoring_each(self, group: IntArray, groups: int) -> Iterator["Packing"]:
        """A copy for each group, in which that group's w are 1."""
        packed = np.full(self.w.shape, -1, np.int8)
        packed.reshape(-1)[self.w_places] = group
        # No w is above 1.
        return (self._replace(w=np.maximum(self.w, packed == own)) for own in range(groups))

    def for_sums(self) -> "Packing":
        return self._replace(w_places=self.w_places[:0].copy())


def packed_bytes(shard: Panels) -> int:
    """About how many `pack(shard).for_sums()` takes."""
    others, features = len(shard.w) - len(shard.situation), shard.x.shape[1]
    d_slot = 16 * len(shard.w) + 4 * shard.z.shape[1] * others
    return int(
        _WITH_EMPTY_LANES * d_slot + len(shard.situation) + len(shard.x) * 8 * (features + 1)
    )


def pack(shard: Panels) -> Packing:
    lengths, paths = np.diff(shard.card_starts), np.diff(shard.situation_starts)[shard.situation]
    card, w_starts = owners(shard.card_starts), starts_of(paths)
    order = np.lexsort((np.diff(w_starts[shard.card_starts]), lengths))
    card_places = np.empty(len(order), np.int64)
    card_places[order] = np.arange(len(order))
    packs = -(-len(order) // WIDTH)
    last_cards = order[np.minimum(np.arange(1, packs + 1) * WIDTH, len(order)) - 1]
    pack_starts = starts_of(lengths[last_cards])

    turn = np.empty(len(card), np.int64)
    by_paths = np.argsort(card * (paths.max(initial=0) + np.int64(1)) - paths, kind="stable")
    turn[by_paths] = np.arange(len(card)) - shard.card_starts[card]
    step = pack_starts[card_places // WIDTH][card] + turn
    slots = np.zeros(pack_starts[-1], np.int64)
    np.maximum.at(slots, step, paths)
    step_starts = starts_of(slots)

    x = np.zeros((packs * WIDTH, shard.x.shape[1]))
    x[card_places] = shard.x
    w, side = (np.zeros((step_starts[-1], *size, WIDTH), np.float32) for size in ((), (2,)))
    w[step_starts[:-1]] = side[step_starts[:-1], 0] = 1
    packing = Packing(
        pack_starts,
        step_starts,
        np.ascontiguousarray(x.reshape(packs, WIDTH, x.shape[1]).swapaxes(1, 2)),
        w,
        side,
        np.zeros((step_starts[-1] - len(slots), shard.z.shape[1], WIDTH), np.float32),
        np.zeros((step_starts[-1], WIDTH), np.int32),
        int(np.diff(pack_starts).max(initial=0)),
        int(np.diff(step_starts[pack_starts]).max(initial=0)),
        shard.draws,
        card_places,
        np.empty(len(shard.w), np.uint32),
    )
    rows = shard.situation_starts[shard.situation], np.ascontiguousarray(shard.z.T), shard.loading
    _fill(packing, step, (card_places % WIDTH)[card], w_starts, shard.w, *rows, shard.pattern)
    return packing


@compiled
def _fill(
    packing: Packing,
    step: IntArray,
    lane: IntArray,
    w_starts: IntArray,
    w: FloatArray,
    first_row: IntArray,
    z: FloatArray,
    loading: FloatArray,
    pattern: IntArray,
) -> None:
    for trip in range(len(step)):
        own = lane[trip]
        for path in range(w_starts[trip + 1] - w_starts[trip]):
            slot, row = packing.step_starts[step[trip]] + path, first_row[trip] + path
            packing.w[slot, own] = w[w_starts[trip] + path]
            packing.w_places[w_starts[trip] + path] = slot * WIDTH + own
            packing.side[slot, 0, own], packing.side[slot, 1, own] = 1 - loading[row], loading[row]
            packing.pattern[slot, own] = pattern[row]
            for column in range(len(z) if path else 0):
                packing.z[slot - step[trip] - 1, column, own] = z[column, row]
