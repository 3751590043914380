"""What the two kernels share: their results, and products that do not underflow."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from distpc.choice.kernels.lanes import WIDTH, empty
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.compiler import inlined

MOST_ALPHA = 40.0  # a larger panel effect is cut off, like a utility in `logit`
RESCALE_BELOW = 1e-180  # one more trip, at the cut-offs, still leaves a normal number


class Detail(IntEnum):
    """What is wanted of a kernel."""

    SUMS = 0  # over all cards
    CARDS = 1
    PATHS = 2  # the posteriors of cards and paths, and no derivatives


class ByPath(NamedTuple):
    """The derivative by the utility of each of a card's paths. A card's entries in `pattern` and
    `derivative` are `stride` apart."""

    first: IntArray  # by card, as is the next
    paths: IntArray
    stride: int
    pattern: IntArray
    derivative: FloatArray


class Sums(NamedTuple):
    """What a kernel finds. The tables have a row for each card, or one for their sum."""

    log_likelihood: float
    d_place: FloatArray  # the derivatives by beta, sigma and theta
    classes: FloatArray  # posterior probabilities
    paths: FloatArray = np.zeros(0)  # the same, for each w
    d_offset: FloatArray = np.zeros(0)  # the derivatives, summed over all cards
    by_path: ByPath | None = None  # with offsets, at `Detail.CARDS`


class RunningProducts(NamedTuple):
    """Running products over a card's trips, as product * kept * 2 ** power."""

    product: FloatArray  # since the last fold
    kept: FloatArray
    power: IntArray

    @classmethod
    def sized(cls, groups: int) -> "RunningProducts":
        return cls(empty(groups), np.ones(groups * WIDTH), np.zeros(groups * WIDTH, np.int64))


@inlined
def fold(running: RunningProducts, first: int, end: int) -> None:
    """Move some products into `kept` and `power`, before they underflow."""
    for i in range(first, end):
        running.kept[i], power = math.frexp(running.kept[i] * running.product[i])
        running.product[i], running.power[i] = 1.0, running.power[i] + power


@inlined
def unfold(running: RunningProducts, weight: FloatArray, first: int, stride: int) -> float:
    """Bring one card's products at every node to a common scale, and return its log."""
    common = -(2**62)
    for node in range(len(weight)):
        i = first + node * stride
        fold(running, i, i + 1)
        if weight[node]:
            common = max(common, running.power[i] + math.frexp(weight[node])[1])
    for node in range(len(weight)):
        i = first + node * stride
        running.product[i] = math.ldexp(running.kept[i], min(running.power[i] - common, 1000))
        running.kept[i], running.power[i] = 1.0, 0
    return common * math.log(2)
