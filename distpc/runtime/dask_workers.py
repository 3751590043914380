"""Workers on a Dask cluster.

Every value is the result of a task, never scattered or pinned, so Dask can make it again
when its worker dies.
"""

import errno
import itertools
import uuid
from collections.abc import Callable, Collection, Sequence
from concurrent import futures
from concurrent.futures import CancelledError
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import distributed

from distpc.core.errors import ClusterError, DistpcError
from distpc.core.progress import counting
from distpc.core.workers import Part, Partitioned, Persisted, Remote, Result, Workers
from distpc.runtime.attendance import LOST, Attendance
from distpc.runtime.storage import explained

_EXPECTED = (DistpcError, MemoryError)
_MOST_GENERATIONS = 10  # of workers, while no task ends
_DYING = (
    "Workers keep dying on one task, most likely for lack of memory. Give each more under "
    "cluster.options, or use more cluster.workers or cluster.shards, or fewer data.select.cards. "
    "On a queue, check too that their walltime is long enough."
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
        why_none: Callable[[], str] | None = None,
    ) -> None:
        """The keywords are those of `Attendance`."""
        self.client, self._wanted = client, wanted
        self.attendance = Attendance(
            client, timeout, foreign=foreign, upkeep=upkeep, why_none=why_none
        )

    @property
    def count(self) -> int:
        return max(self._wanted or 0, len(self.addresses()))

    @property
    def memory(self) -> int | None:
        workers = self.attendance.ask(lambda: self.client.scheduler.identity())["workers"]
        limits = [worker["memory_limit"] for worker in workers.values()]
        return int(min(limits) * self.count) if limits and all(limits) else None

    def addresses(self) -> list[str]:
        """The workers that take tasks. Waits for one if there is none."""
        return self.attendance.running()

    def submit(
        self, function: Callable[..., Result], *shared: Remote[Any], near: str | None = None
    ) -> Remote[Result]:
        key = f"{_name_of(function)}-{uuid.uuid4().hex}"
        placing = {"workers": [near], "allow_other_workers": True} if near else {}
        tokens = (value.token for value in shared)
        return Remote(self.client.submit(_Task(function), *tokens, key=key, **placing))

    def on_each(self, load: Callable[[], Result]) -> Remote[Result]:
        return Remote(self.submit(partial(_OnEach, load)).token)

    def gather(self, values: Sequence[Remote[Result]], label: str | None = None) -> list[Result]:
        found = self.gather_among([], values, label)
        assert found is not None
        return found

    def gather_among(
        self, among: Collection[str], wanted: Sequence[Remote[Result]], label: str | None = None
    ) -> list[Result] | None:
        """`gather`, but None as soon as one of the workers `among` is lost."""
        attendance, earlier, tasks = self.attendance, set[str](), [own.token for own in wanted]
        for attempt in itertools.count():
            answer = attendance.begin(self._results, tasks)
            if not self._wait(answer, tasks, label, among):
                return None
            try:
                values = answer.result()
                break
            except distributed.KilledWorker as error:
                # Workers that reach their walltime together pass a task from one to the next, and
                # Dask blames the task. Only one that also kills a later worker is to blame.
                attendance.look()
                earlier = earlier or set(attendance.met)
                killed = error.last_worker.address
                if killed in attendance.met - earlier or attempt > attendance.most:
                    raise ClusterError(_DYING) from None
                attendance.ask(self.client.retry, [t for t in tasks if t.status == "error"])
            except CancelledError:
                raise ClusterError(LOST) from None
            except Exception:
                attendance.look()  # a newcomer with other versions is the likelier fault
                raise
        for value in values:
            if isinstance(value, _Failure):
                raise value.error
        return list(values)

    async def _results(self, tasks: Sequence[distributed.Future]) -> Any:
        # Dask's own wait starts a coroutine for each task, and leaves them behind if interrupted.
        for task in tasks:
            if await task.exception():
                break
        return await self.client.gather(list(tasks))

    def _wait(
        self,
        answer: futures.Future[Any],
        tasks: Sequence[distributed.Future],
        label: str | None,
        among: Collection[str],
    ) -> bool:
        """Wait for an answer that rests on some tasks, while there are workers to do them. Returns
        False early if one of the workers `among` is lost."""
        attendance, ended = self.attendance, 0
        with ExitStack() as stack:
            stack.callback(answer.cancel)
            is_shown = label and not all(task.done() for task in tasks)
            advance = stack.enter_context(counting(label or "", len(tasks))) if is_shown else None
            met = len(attendance.met)
            while True:
                futures.wait([answer], timeout=0.5)
                was, ended = ended, max(ended, sum(task.done() for task in tasks))
                for _ in range(ended - was):
                    if advance:
                        advance()
                if answer.done():
                    return True
                if ended > was:
                    met = len(attendance.met)
                    continue
                running = attendance.running()
                if set(among) - set(running):
                    return False
                attendance.require_none_stuck(running)
                # Dask only blames a task that was running when its worker died.
                if len(attendance.met) - met > _MOST_GENERATIONS * attendance.most:
                    raise ClusterError(_DYING)

    def persist(self, parts: Partitioned[Part], most: int) -> Persisted[Part]:
        return _PersistedOnDask(self, parts, most)


def _name_of(function: Callable[..., Any]) -> str:
    """For the dashboard: the name of the innermost function, which says what a task is for."""
    while isinstance(function, partial):
        first = function.args[0] if function.args else None
        function = first if callable(first) else function.func
    return getattr(function, "__name__", "task").strip("_")


class _PersistedOnDask(Persisted[Part]):
    def __init__(self, workers: DaskWorkers, parts: Partitioned[Part], most: int) -> None:
        self._workers, self._recipe, self._most = workers, parts, most
        self._groups: dict[str, Remote[list[Part]]] = {}  # by the worker's address

    def by_worker(self, function: Callable[..., Result], *shared: Remote[Any]) -> list[Result]:
        # Dask never moves finished work, so a worker that joins late would stay idle. Nor does it
        # wake a task whose preferred worker died when no other was there.
        attendance = self._workers.attendance
        met = len(attendance.met)
        for placings in itertools.count():
            addresses = self._workers.addresses()
            if max(placings, len(attendance.met) - met) > _MOST_GENERATIONS * attendance.most:
                break
            is_whole = self._groups.keys() <= set(addresses)
            if not is_whole or len(self._groups) < min(len(addresses), self._most):
                self._place(addresses[: self._most])
            submit, groups = self._workers.submit, self._groups.items()
            tasks = [submit(function, group, *shared, near=address) for address, group in groups]
            if (found := self._workers.gather_among(list(self._groups), tasks)) is not None:
                return found
        raise ClusterError(_DYING)

    def _place(self, addresses: list[str]) -> None:
        self._groups, recipe = {}, self._recipe
        for number, address in enumerate(addresses):
            load = partial(_load_group, recipe.make, recipe.sources[number :: len(addresses)])
            self._groups[address] = self._workers.submit(load, *recipe.shared, near=address)


def _load_group(load: Callable[..., Any], items: Sequence[Any], *values: Any) -> list[Any]:
    return [load(item, *values) for item in items]
