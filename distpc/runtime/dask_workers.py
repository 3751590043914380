"""Workers on a Dask cluster.

Every value is the result of a task, never scattered or pinned, so Dask can make it again
when its worker dies.
"""

import asyncio
import errno
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent import futures
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import distributed

from distpc.core.errors import ClusterError, DistpcError
from distpc.core.memory import release_memory
from distpc.core.progress import counting, log
from distpc.core.workers import Handle, Held, Result, Workers
from distpc.runtime.storage import explained
from distpc.runtime.versions import require_same, surveyor

_EXPECTED = (DistpcError, MemoryError)
_MOST_PLACINGS = 10  # of the shards, for one call
_MOST_GENERATIONS = 10  # of workers, while no task ends
_TASKS_EVERY = 1.0  # seconds
_LOST = "The connection to the scheduler was lost. Start it again; the same command resumes."
_LOOK = "Look at the queue and the workers' logs: they may have too little memory to start."
_DYING = (
    "Workers keep dying on one task, most likely for lack of memory. Give each more under "
    "cluster.options, or use more cluster.workers or cluster.shards, or fewer data.select.cards."
)


@dataclass(frozen=True)
class _Failure:
    error: BaseException


@dataclass(repr=False)
class _OnEach:
    """Travels without its value. Dask would send a large one from worker to worker, and would
    crowd the tasks onto those that have it."""

    load: Callable[[], Any]

    @cached_property
    def value(self) -> Any:
        return self.load()

    def __reduce__(self) -> tuple[Any, ...]:
        return _OnEach, (self.load,)


@dataclass(frozen=True, repr=False)
class _Task:
    """Hides its arguments from Dask, which would search them, and log them on an error."""

    function: Callable[..., Any]

    def __call__(self, *values: Any) -> Any:
        for value in values:
            if isinstance(value, _Failure):
                return value
        try:
            with explained():
                return self.function(*(v.value if isinstance(v, _OnEach) else v for v in values))
        except _EXPECTED as error:  # the driver reports these, so no worker need log a traceback
            return _Failure(error.with_traceback(None))
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                return _Failure(error.with_traceback(None))
            raise


class DaskWorkers(Workers):
    def __init__(
        self,
        client: Any,
        timeout: float,
        wanted: int | None = None,
        *,
        foreign: bool = False,
        upkeep: Callable[[], None] | None = None,
        why_none: Callable[[], str] = lambda: _LOOK,
    ) -> None:
        """`foreign` workers may have other versions. `upkeep` is called often, to replace any."""
        self._client, self._timeout, self._wanted = client, timeout, wanted
        self._upkeep, self._why_none = upkeep, why_none
        self._versions, self._checked = surveyor()() if foreign else None, set[str]()
        if self._versions:
            require_same(self._versions, {"scheduler": client.run_on_scheduler(surveyor())})

    @property
    def count(self) -> int:
        return max(self._wanted or 0, len(self.addresses()))

    @property
    def memory(self) -> int | None:
        limits = [w["memory_limit"] for w in self._client.scheduler_info()["workers"].values()]
        return int(min(limits) * self.count) if limits and all(limits) else None

    def addresses(self) -> list[str]:
        """The present workers. Waits for one if there is none."""
        deadline, said = time.monotonic() + self._timeout, False
        while not (addresses := self._present()):
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"No worker arrived within cluster.timeout ({self._timeout:g} s). "
                    f"{self._why_none()} The same command resumes."
                )
            if not said:
                log.info("Waiting for workers")
            said = True
            time.sleep(0.2)
        return addresses

    def _present(self) -> list[str]:
        if self._upkeep:
            self._upkeep()
        if self._client.status != "running":
            raise ClusterError(_LOST)
        try:
            addresses = sorted(self._client.nthreads())
        except OSError:
            raise ClusterError(_LOST) from None
        if self._versions and (new := [a for a in addresses if a not in self._checked]):
            found = self._client.run(surveyor(), workers=new, on_error="ignore")
            require_same(self._versions, {f"worker at {a}": theirs for a, theirs in found.items()})
            self._checked.update(found)
        return addresses

    def submit(
        self, function: Callable[..., Any], *handles: Handle, near: str | None = None
    ) -> Handle:
        named = function
        while isinstance(named, partial):
            named = named.func
        key = f"{getattr(named, '__name__', 'task').strip('_')}-{uuid.uuid4().hex}"
        placing = {"workers": [near], "allow_other_workers": True} if near else {}
        return self._client.submit(_Task(function), *handles, key=key, **placing)

    def on_each(self, load: Callable[[], Any]) -> Handle:
        return self.submit(partial(_OnEach, load))

    def wait(
        self, handles: Sequence[Handle], label: str | None = None, among: list[str] | None = None
    ) -> bool:
        """Wait for tasks to end. Returns False early if one of the workers `among` is lost."""
        with ExitStack() as stack:
            advance = stack.enter_context(counting(label, len(handles))) if label else None
            pending, met = list(handles), set[str]()
            while pending:
                with suppress(TimeoutError, CancelledError), self._client.as_current():
                    distributed.wait(pending, timeout=0.5)
                waiting = [handle for handle in pending if not handle.done()]
                if len(waiting) < len(pending):
                    met.clear()
                else:
                    present = set(self.addresses())
                    if set(among or ()) - present:
                        return False
                    # Dask only blames a task that was running when its worker died.
                    met |= present
                    if len(met) > _MOST_GENERATIONS * len(present):
                        raise ClusterError(_DYING)
                for _ in range(len(pending) - len(waiting)):
                    if advance:
                        advance()
                pending = waiting
        return True

    def gather(self, handles: Sequence[Handle], label: str | None = None) -> list[Any]:
        if not all(handle.done() for handle in handles):
            self.wait(handles, label)
        try:
            values = self._client.gather(list(handles))
        except distributed.KilledWorker:
            raise ClusterError(_DYING) from None
        except CancelledError:
            raise ClusterError(_LOST) from None
        except Exception:
            self._present()  # a newcomer with other versions is the likelier fault
            raise
        for value in values:
            if isinstance(value, _Failure):
                raise value.error
        return list(values)

    def call_in_place(
        self, function: Callable[..., Any], handles: dict[str, list[Handle]]
    ) -> list[Any] | None:
        """Call a function on each of some workers, with values that it already has. That takes a
        tenth of the time of a task, but Dask would not redo it: on any fault this returns None."""
        keys = {address: [handle.key for handle in own] for address, own in handles.items()}
        if self._client.status != "running":
            return None
        answer = self._run_soon(_in_place, _Task(function), keys, workers=list(keys))
        try:
            while not futures.wait([answer], timeout=0.5).done:
                if keys.keys() - self.addresses():
                    return None
        finally:
            answer.cancel()
        if answer.cancelled() or answer.exception():
            return None
        found = [value for address in keys for value in answer.result()[address]]
        return found if len(found) == len(keys) else None

    def release_memory(self) -> None:
        if self._client.status == "running":
            self._run_soon(release_memory, on_error="ignore")  # a slow worker is not waited for

    def _run_soon(self, *arguments: Any, **options: Any) -> futures.Future[Any]:
        """`Client.run`, without waiting for it."""

        async def run() -> Any:
            return await self._client.run(*arguments, **options)

        return asyncio.run_coroutine_threadsafe(run(), self._client.loop.asyncio_loop)

    def hold(
        self,
        load: Callable[..., Any],
        items: Sequence[Any],
        *handles: Handle,
        most: int | None = None,
    ) -> Held:
        return _HeldOnDask(self, load, items, handles, min(most or len(items), len(items)))


async def _in_place(task: _Task, keys: dict[str, list[str]], dask_worker: Any) -> list[Any]:
    """The result alone in a list, or else nothing. A fault is reported when a task meets it."""
    with suppress(Exception):
        values = [dask_worker.data[key] for key in keys[dask_worker.address]]
        found = await asyncio.wrap_future(dask_worker.executor.submit(task, *values))
        if not isinstance(found, _Failure):
            return [found]
    return []


class _HeldOnDask(Held):
    """One message for each call and worker that holds some, however many items there are."""

    def __init__(
        self,
        workers: DaskWorkers,
        load: Callable[..., Any],
        items: Sequence[Any],
        handles: Sequence[Handle],
        most: int,
    ) -> None:
        self._workers, self._load, self._items, self._most = workers, load, items, most
        self._handles = handles
        self._groups: dict[str, Handle] = {}
        self._tasks_due = 0.0

    def call(self, function: Callable[..., Result], *handles: Handle) -> list[Result]:
        # Tasks now and then find new workers, and show the scheduler that the cluster is not idle.
        if self._groups and time.monotonic() < self._tasks_due:
            held = {address: [group, *handles] for address, group in self._groups.items()}
            if (found := self._workers.call_in_place(function, held)) is not None:
                return found
        self._tasks_due = time.monotonic() + _TASKS_EVERY
        return self._as_tasks(function, *handles)

    def _as_tasks(self, function: Callable[..., Result], *handles: Handle) -> list[Result]:
        # Dask never moves finished work, so a worker that joins late would stay idle. Nor does it
        # wake a task whose preferred worker died when no other was there.
        for _ in range(_MOST_PLACINGS):
            addresses = self._workers.addresses()
            is_whole = self._groups.keys() <= set(addresses)
            if not is_whole or len(self._groups) < min(len(addresses), self._most):
                self._place(addresses[: self._most])
            submit, groups = self._workers.submit, self._groups.items()
            tasks = [submit(function, group, *handles, near=address) for address, group in groups]
            if self._workers.wait(tasks, among=list(self._groups)):
                return self._workers.gather(tasks)
        raise ClusterError(_DYING)

    def _place(self, addresses: list[str]) -> None:
        self._groups.clear()
        for number, address in enumerate(addresses):
            load = partial(_load_group, self._load, self._items[number :: len(addresses)])
            self._groups[address] = self._workers.submit(load, *self._handles, near=address)


def _load_group(load: Callable[..., Any], items: Sequence[Any], *values: Any) -> list[Any]:
    return [load(item, *values) for item in items]
