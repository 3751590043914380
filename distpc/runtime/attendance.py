"""Which workers a cluster has, and waiting on them for no longer than `cluster.timeout`."""

import asyncio
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

from distpc.core.errors import ClusterError
from distpc.core.progress import log
from distpc.runtime.versions import require_same, surveyor

LOST = "The connection to the scheduler was lost. Start it again; the same command resumes."
_LOOK = "Look at the queue and the workers' logs: they may have too little memory to start."
_LEAST_PATIENCE = 10.0  # seconds for an answer, however short the timeout for workers


class Attendance:
    def __init__(
        self,
        client: Any,
        timeout: float,
        *,
        foreign: bool = False,
        upkeep: Callable[[], None] | None = None,
        why_none: Callable[[], str] | None = None,
    ) -> None:
        """`foreign` workers may have other versions. `upkeep` is called often, to replace any."""
        self._client, self._timeout = client, timeout
        self._upkeep, self._why_none = upkeep, why_none or (lambda: _LOOK)
        self.met: set[str] = set()  # every worker that has been seen
        self.most = 0  # at one time
        self._stuck_since: dict[str, float] = {}
        self._versions, self._checked = surveyor()() if foreign else None, set[str]()
        if self._versions:
            theirs = self.ask(client.run_on_scheduler, surveyor())
            require_same(self._versions, {"scheduler": theirs})

    def begin(
        self, request: Callable[..., Any], *arguments: Any, **options: Any
    ) -> futures.Future[Any]:
        """Call one of the client's methods without waiting for it."""

        async def call() -> Any:
            return await request(*arguments, **options)

        if self._client.status != "running":
            raise ClusterError(LOST)
        return asyncio.run_coroutine_threadsafe(call(), self._client.loop.asyncio_loop)

    def ask(self, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call one of the client's methods that should answer at once, and wait for that."""
        answer = self.begin(request, *arguments, **options)
        if not futures.wait([answer], patience := max(self._timeout, _LEAST_PATIENCE)).done:
            answer.cancel()
            raise ClusterError(
                f"The cluster did not answer within cluster.timeout ({patience:g} s). Check the "
                "scheduler and the network; the same command resumes."
            )
        try:
            return answer.result()
        except (OSError, futures.CancelledError):
            raise ClusterError(LOST) from None

    def running(self) -> list[str]:
        """The workers that take tasks. Waits for one if there is none."""
        deadline, said = time.monotonic() + self._timeout, False
        while not (addresses := self.look()):
            if time.monotonic() > deadline:
                if self.ask(self._client.nthreads):
                    raise self._paused()
                raise ClusterError(
                    f"No worker arrived within cluster.timeout ({self._timeout:g} s). "
                    f"{self._why_none()} The same command resumes."
                )
            if not said:
                log.info("Waiting for workers")
            said = True
            time.sleep(0.2)
        return addresses

    def look(self) -> list[str]:
        """The workers that take tasks just now, if any. It also replaces ended ones."""
        if self._upkeep:
            self._upkeep()
        addresses = sorted(self.ask(lambda: self._client.scheduler.ncores_running()))
        if self._versions and (new := [a for a in addresses if a not in self._checked]):
            found = self.ask(self._client.run, surveyor(), workers=new, on_error="ignore")
            require_same(self._versions, {f"worker at {a}": theirs for a, theirs in found.items()})
            self._checked.update(found)
        self.met.update(addresses)
        self.most = max(self.most, len(addresses))
        return addresses

    def require_none_stuck(self, running: list[str]) -> None:
        """A worker that Dask has paused keeps the tasks that it was given."""
        now, others = time.monotonic(), self.ask(self._client.nthreads).keys() - running
        tasks = self.ask(self._client.processing) if others else {}
        self._stuck_since = {a: self._stuck_since.get(a, now) for a in others if tasks.get(a)}
        if any(now - since > self._timeout for since in self._stuck_since.values()):
            raise self._paused()

    def _paused(self) -> ClusterError:
        return ClusterError(
            f"Dask has paused a worker for over cluster.timeout ({self._timeout:g} s), as its "
            "memory is nearly full. Give each more, or start them with "
            "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False; the same command resumes."
        )
