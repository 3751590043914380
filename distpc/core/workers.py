"""What the model asks of its workers, and the simplest kind: this process."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Handle = Any  # stands for a value that stays on the workers


class Workers:
    """Runs each task at once, in this process. `DaskWorkers` spreads them over a cluster."""

    @property
    def count(self) -> int:
        return 1

    @property
    def memory(self) -> int | None:
        """The bytes that all workers may hold together, if that is limited."""
        return None

    def submit(self, function: Callable[..., Any], *handles: Handle) -> Handle:
        """Call a function on the values behind some handles. Other arguments go in a partial."""
        return function(*handles)

    def put(self, value: object) -> Handle:
        """Give the workers a value for many tasks, where there is no folder to share it by."""
        return self.submit(partial(_same, value))

    def on_each(self, load: Callable[[], Any]) -> Handle:
        """A value that each worker loads for itself when it first needs it."""
        return load()

    def gather(self, handles: Sequence[Handle], label: str | None = None) -> list[Any]:
        """Wait for values, and fetch them. A label shows progress."""
        return list(handles)

    def release_memory(self) -> None:
        """Have each give the memory that it has freed back to the system."""

    def hold(
        self,
        load: Callable[..., Any],
        items: Sequence[Any],
        *handles: Handle,
        most: int | None = None,
    ) -> "Held":
        """Keep each load(item, *values behind the handles) in the workers' memory, for many calls.
        They are spread over at `most` so many of them."""
        return Held([load(item, *handles) for item in items])

    def map(
        self,
        function: Callable[..., Result],
        items: Sequence[Any],
        *handles: Handle,
        label: str | None = None,
    ) -> list[Result]:
        """function(item, *values behind the handles) for each item."""
        return self.gather([self.submit(partial(function, i), *handles) for i in items], label)


def _same(value: Item) -> Item:
    return value


class Held:
    """Values in the workers' memory, in one group for each worker."""

    def __init__(self, values: list[Any]) -> None:
        self._values = values

    def call(self, function: Callable[..., Result], *handles: Handle) -> list[Result]:
        """function(group, *values behind the handles) for each group, in a fixed order."""
        return [function(self._values, *handles)]
