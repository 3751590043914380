"""What each step of the model is handed: the config, workers, and a store for the shards."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import pandas as pd

from distpc.config import Config
from distpc.core.errors import Notice
from distpc.core.progress import log
from distpc.core.store import Key, Store, Stored, StoredPart
from distpc.core.workers import Partitioned, Remote, Workers
from distpc.data.trips import Choices, Fares, Trips

Optima = dict[int, dict[str, float]]  # estimates by number of classes


TRIPS, CHOICES = Key("trips", Trips), Key("trips", Choices)
FARES = Key("fares", Fares)
CARDS = Key("cards", pd.DataFrame)  # each card's number, as `card`, and its features


@dataclass(frozen=True)
class StoredShard(StoredPart):
    """The cards of one hash, and what each step has made of their trips."""

    number: int


@dataclass
class Workspace:
    """By default all work is done in this process and kept in memory."""

    config: Config
    workers: Workers = field(default_factory=Workers)
    store: Store = field(default_factory=Store)
    notices: list[Notice] = field(default_factory=list)
    timing: dict[str, float] = field(default_factory=dict)
    warm_start: Optima = field(default_factory=dict)
    given_stages: Mapping[str, Any] = field(default_factory=dict)  # results that are known already
    before_checkpoint: Callable[[], None] = lambda: None
    _latest: dict[type, tuple[object, Remote[Any]]] = field(default_factory=dict, init=False)
    _versions: Iterator[int] = field(default_factory=itertools.count, init=False)

    def shards(self, count: int) -> Partitioned[StoredShard]:
        shards = (StoredShard(self.store, f"shards/{n}", n) for n in range(count))
        return self.workers.partition(shards)

    def share(self, value: Stored, name: str) -> Remote[Stored]:
        """Give the workers a large value by way of the store, where a new worker finds it too."""
        self.store.save(f"shared/{name}", value)
        return self.workers.on_each(partial(self.store.load, f"shared/{name}", type(value)))

    def share_once(self, value: Stored) -> Remote[Stored]:
        """`share`, for a value that several steps need. It is kept until another of its type
        comes."""
        kind = type(value)
        if self._latest.get(kind, [None])[0] is not value:
            self._latest[kind] = value, self.share(value, f"{kind.__name__}-{next(self._versions)}")
        return self._latest[kind][1]

    def stage(self, name: str, kind: type[Stored], compute: Callable[[], Stored]) -> Stored:
        """A stage's result: from its checkpoint, or computed and checkpointed."""
        if name in self.given_stages:
            return cast(Stored, self.given_stages[name])
        if name in self.store:
            log.info("Resuming after %s", name)
            return self.store.load(name, kind)
        result = compute()
        self.before_checkpoint()
        self.store.save(name, result)
        return result
