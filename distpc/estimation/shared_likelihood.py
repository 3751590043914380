"""The likelihood of shards that the workers hold: parameters go out, and sums come back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from distpc.choice.likelihood import LocalLikelihood, Summable
from distpc.choice.parameters import Specification
from distpc.core.arrays import FloatArray
from distpc.core.workers import Persisted, Remote
from distpc.data.workspace import StoredShard, Workspace
from distpc.estimation.habit import ShardSource
from distpc.estimation.shards import Prepared
from distpc.network.effects import Incidence

_BYTES_IN_A_TASKS_TIME = 3e6  # that a worker sums while Dask handles one task


@dataclass(frozen=True)
class SharedLikelihood:
    shards: Persisted[Summable]
    cards: int
    incidence: list[Remote[Incidence]]  # the workers' copy, if there may be effects

    def evaluate(self, model: Specification, points: FloatArray) -> FloatArray:
        return self._sum(LocalLikelihood.evaluate, model, points)

    def score_products(self, model: Specification, point: FloatArray) -> FloatArray:
        return self._sum(LocalLikelihood.score_products, model, point)

    def information(self, model: Specification, point: FloatArray) -> FloatArray:
        return self._sum(LocalLikelihood.information, model, point)

    def class_sizes(self, model: Specification, point: FloatArray) -> FloatArray:
        return self._sum(LocalLikelihood.class_sizes, model, point)

    def _sum(
        self, method: Callable[..., FloatArray], model: Specification, values: FloatArray
    ) -> FloatArray:
        task = partial(_partial_sum, method, model, values)
        return np.asarray(np.sum(self.shards.by_worker(task, *self.incidence), axis=0))


def hold_shards(
    work: Workspace, prepared: Prepared, source: ShardSource, incidence: Incidence | None
) -> SharedLikelihood:
    workers, load = work.workers, partial(load_for_sums, source)
    room = workers.memory / workers.count if workers.memory else None
    most = useful_workers(prepared.used.nbytes, room)
    totals = prepared.held_out if source.held_out and prepared.held_out else prepared.used
    shards = work.shards(prepared.shards).map(load).persist(most)
    return SharedLikelihood(shards, totals.cards, [work.share_once(incidence)] if incidence else [])


def load_for_sums(source: ShardSource, stored: StoredShard) -> Summable:
    return source.load(stored).for_sums()


def useful_workers(nbytes: float, room: float | None) -> int:
    """How many workers should hold shards of this size, when each has `room` for so many bytes.

    With n workers a step takes work / n + n * overhead, which is least at n = sqrt(work /
    overhead). Using no more keeps the driver's cost for a step from growing with the cluster.
    """
    quickest, needed = (nbytes / _BYTES_IN_A_TASKS_TIME) ** 0.5, nbytes / (room or np.inf) / 0.4
    return max(math.ceil(max(quickest, needed)), 2)


def _partial_sum(
    method: Callable[..., FloatArray],
    model: Specification,
    values: FloatArray,
    shards: list[Summable],
    incidence: Incidence | None = None,
) -> FloatArray:
    return method(LocalLikelihood(shards, incidence), model, values)
