"""Where the model keeps what passes between its steps, and the simplest kind: this process."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

import pyarrow as pa

Stored = TypeVar("Stored")


class Store:
    """Values by name, in memory. `FolderStore` keeps them where every worker can reach them.

    A value is a DataFrame, or arrays within dataclasses, named tuples and containers. It must not
    be changed once it is saved.
    """

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def save(self, name: str, value: object) -> None:
        self._values[name] = value

    def load(self, name: str, kind: type[Stored]) -> Stored:
        return cast(Stored, self._values[name])

    def save_batches(self, name: str, batches: Sequence[pa.RecordBatch]) -> None:
        """Keep rows in batches, of which a reader wants only one."""
        self._values[name] = batches

    def load_batch(self, name: str, number: int) -> pa.RecordBatch:
        return self._values[name][number]

    def drop_group(self, group: str) -> None:
        """Remove every value named `group/...`."""
        self._values = {n: v for n, v in self._values.items() if not n.startswith(f"{group}/")}

    def forget(self, *stages: str) -> None:
        """Remove the checkpoints of some stages: `fit` stands for `fit-1`, `fit-2` and so on."""
        self._values = {n: v for n, v in self._values.items() if n.partition("-")[0] not in stages}


@dataclass(frozen=True)
class Key(Generic[Stored]):
    """The name and the type of something that is stored."""

    name: str
    kind: type[Stored]


@dataclass(frozen=True)
class StoredPart:
    """The values of one shard, sample or day. A task is handed this in place of them."""

    store: Store
    name: str

    def save(self, key: Key[Stored], value: Stored) -> None:
        self.store.save(f"{self.name}-{key.name}", value)

    def load(self, key: Key[Stored]) -> Stored:
        return self.store.load(f"{self.name}-{key.name}", key.kind)
