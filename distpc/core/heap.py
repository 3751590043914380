"""A priority queue for compiled loops, in arrays that Python makes. `heapq` needs a list."""

from typing import NamedTuple

import numpy as np

from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import inlined, unsigned


class Heap(NamedTuple):
    """The least key is first, and among equal keys the least item. Its user keeps its size."""

    key: FloatArray
    item: IntArray

    @classmethod
    def with_room(cls, items: int) -> "Heap":
        return cls(np.empty(items), np.empty(items, np.int64))


@inlined
def _comes_before(heap: Heap, place: int, key: float, item: int) -> bool:
    own: float = heap.key[unsigned(place)]
    return bool(own < key or (own == key and heap.item[unsigned(place)] < item))


@inlined
def _put(heap: Heap, place: int, key: float, item: int) -> None:
    heap.key[unsigned(place)], heap.item[unsigned(place)] = key, item


@inlined
def push(heap: Heap, size: int, key: float, item: int) -> int:
    """Returns the new size."""
    place = size
    while place:
        parent = (place - 1) // 2
        if _comes_before(heap, parent, key, item):
            break
        _put(heap, place, heap.key[unsigned(parent)], heap.item[unsigned(parent)])
        place = parent
    _put(heap, place, key, item)
    return size + 1


@inlined
def drop_first(heap: Heap, size: int) -> int:
    """Returns the new size."""
    last, place = size - 1, 0
    key, item = heap.key[unsigned(last)], heap.item[unsigned(last)]
    while 2 * place + 1 < last:
        child = 2 * place + 1
        child += _comes_before(
            heap, child + 1, heap.key[unsigned(child)], heap.item[unsigned(child)]
        )
        if not _comes_before(heap, child, key, item):
            break
        _put(heap, place, heap.key[unsigned(child)], heap.item[unsigned(child)])
        place = child
    _put(heap, place, key, item)
    return last
