"""What each step of the model is handed: the config, workers, and a store for the shards."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import pandas as pd

from distpc.config import Config
from distpc.core.errors import Notice
from distpc.core.progress import log
from distpc.core.store import Slot, Store, Stored
from distpc.core.workers import Handle, Workers
from distpc.inputs.trips import Trips

Optima = dict[int, dict[str, float]]  # estimates by number of classes


@dataclass(frozen=True)
class StoredShard:
    """The cards of one hash, and what each step has made of their trips."""

    store: Store
    number: int

    def __getitem__(self, name: str) -> Slot:
        return self.store[f"shards/{self.number}-{name}"]

    def trips(self) -> Trips:
        return self["trips"].load(Trips)

    def cards(self) -> pd.DataFrame:
        """Each card's number, as `card`, and its features."""
        return self["cards"].load(pd.DataFrame)


@dataclass
class Workspace:
    """By default all work is done in this process and kept in memory."""

    config: Config
    workers: Workers = field(default_factory=Workers)
    store: Store = field(default_factory=Store)
    notices: list[Notice] = field(default_factory=list)
    timing: dict[str, float] = field(default_factory=dict)
    warm_start: Optima = field(default_factory=dict)
    before_checkpoint: Callable[[], None] = lambda: None
    _latest: dict[type, tuple[object, Handle]] = field(default_factory=dict, init=False)
    _versions: Iterator[int] = field(default_factory=itertools.count, init=False)

    def shards(self, count: int) -> list[StoredShard]:
        return [StoredShard(self.store, number) for number in range(count)]

    def share(self, value: object, name: str) -> Handle:
        """Give the workers a large value by way of the store, where a new worker finds it too."""
        slot = self.store[f"shared/{name}"]
        slot.save(value)
        return self.workers.on_each(partial(slot.load, type(value)))

    def share_once(self, value: object) -> Handle:
        """`share`, for a value that several steps need. It is kept until another of its type
        comes."""
        kind = type(value)
        if self._latest.get(kind, [None])[0] is not value:
            self._latest[kind] = value, self.share(value, f"{kind.__name__}-{next(self._versions)}")
        return self._latest[kind][1]

    def stage(self, name: str, kind: type[Stored], compute: Callable[[], Stored]) -> Stored:
        """A stage's result: from its checkpoint, or computed and checkpointed."""
        if name in self.store:
            log.info("Resuming after %s", name)
            return self.store.load(name, kind)
        result = compute()
        self.before_checkpoint()
        self.store.save(name, result)
        return result
