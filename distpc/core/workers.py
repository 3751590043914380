"""Work that is spread over workers, and the simplest kind of those: this process."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Generic, TypeVar

Part = TypeVar("Part")
Result = TypeVar("Result")
Value = TypeVar("Value", covariant=True)
_SUMMED_AT_ONCE = 4


@dataclass(frozen=True)
class Remote(Generic[Value]):
    """Stands for a value that stays on the workers. A task that is given it gets the value."""

    token: Any  # the value itself in this process, and a future on Dask


class Workers:
    """Runs each task at once, in this process. `DaskWorkers` spreads them over a cluster."""

    @property
    def count(self) -> int:
        return 1

    @property
    def memory(self) -> int | None:
        """The bytes that all workers may hold together, if that is limited."""
        return None

    def submit(self, function: Callable[..., Result], *shared: Remote[Any]) -> Remote[Result]:
        """Call a function on some remote values. Other arguments go in a partial."""
        return Remote(function(*(value.token for value in shared)))

    def on_each(self, load: Callable[[], Result]) -> Remote[Result]:
        """A value that each worker loads for itself when it first needs it."""
        return Remote(load())

    def gather(self, values: Sequence[Remote[Result]], label: str | None = None) -> list[Result]:
        """Wait for values, and bring them here. A label shows progress."""
        return [value.token for value in values]

    def persist(self, parts: "Partitioned[Part]", most: int) -> "Persisted[Part]":
        return Persisted(parts)

    def fetch(self, value: Remote[Result], label: str | None = None) -> Result:
        return self.gather([value], label)[0]

    def put(self, value: Result) -> Remote[Result]:
        """Give the workers a value for many tasks, where there is no folder to share it by."""
        return self.submit(partial(_same, value))

    def partition(self, parts: Iterable[Part]) -> "Partitioned[Part]":
        """Each part travels with its task, so it should be small: where some data is stored."""
        return Partitioned(self, list(parts), _same, ())

    def map(self, function: Callable[[Part], Result], parts: Iterable[Part]) -> list[Result]:
        return self.partition(parts).map(function).compute()


@dataclass(frozen=True)
class Partitioned(Generic[Part]):
    """Shards, samples or days, each of which is worked on by one task. Nothing is done until a
    result is asked for, and results always come in the order of the parts."""

    workers: Workers
    sources: Sequence[Any]
    make: Callable[..., Part]  # a part, from its source and the shared values
    shared: tuple[Remote[Any], ...]

    def map(self, function: Callable[..., Result], *shared: Remote[Any]) -> "Partitioned[Result]":
        """function(part, *shared values) for each part."""
        if self.make is not _same:
            function = partial(_in_turn, self.make, len(self.shared), function)
        return Partitioned(self.workers, self.sources, function, self.shared + shared)

    def submit(self) -> list[Remote[Part]]:
        return [self.workers.submit(partial(self.make, own), *self.shared) for own in self.sources]

    def compute(self, label: str | None = None) -> list[Part]:
        return self.workers.gather(self.submit(), label)

    def combine(self, function: Callable[..., Result], *shared: Remote[Any]) -> Remote[Result]:
        """function(*shared values, *parts), on one worker."""
        return self.workers.submit(function, *shared, *self.submit())

    def sum(self) -> Remote[Part]:
        """Added up as a tree, so that no worker needs all the parts at once."""
        sums = self.submit()
        while len(sums) > 1:
            groups = (sums[i : i + _SUMMED_AT_ONCE] for i in range(0, len(sums), _SUMMED_AT_ONCE))
            sums = [self.workers.submit(_sum, *group) for group in groups]
        return sums[0]

    def persist(self, most: int | None = None) -> "Persisted[Part]":
        """Keep the parts in memory for many calls, on at `most` so many workers."""
        return self.workers.persist(self, min(most or len(self.sources), len(self.sources)))


class Persisted(Generic[Part]):
    """Parts in the workers' memory. A call is one task for each worker: its function gets the list
    of that worker's parts, and then the shared values."""

    def __init__(self, parts: Partitioned[Part]) -> None:
        self._parts = parts.compute()

    def by_worker(self, function: Callable[..., Result], *shared: Remote[Any]) -> list[Result]:
        """Of n workers, the first has parts 0, n, 2n and so on."""
        return [function(self._parts, *(value.token for value in shared))]

    def by_part(self, function: Callable[..., list[Result]], *shared: Remote[Any]) -> list[Result]:
        """For a function that returns a result for each of the parts that it gets."""
        found = self.by_worker(function, *shared)
        return [found[n % len(found)][n // len(found)] for n in range(sum(map(len, found)))]


def _same(value: Result) -> Result:
    return value


def _sum(*parts: Result) -> Result:
    return reduce(operator.add, parts)


def _in_turn(
    first: Callable[..., Any], count: int, second: Callable[..., Result], source: Any, *shared: Any
) -> Result:
    return second(first(source, *shared[:count]), *shared[count:])
