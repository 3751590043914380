"""The one question that a scheduler's pod answers without credentials: since when it is idle.

The Dask operator asks it, to remove the cluster of a driver that was killed. Unanswered, it runs
code on the scheduler, which TLS forbids, and which cuts the idle timeout to five minutes. Dask's
own HTTP API answers too, but also lets anyone retire workers.
"""

from distributed.http.utils import RequestHandler


class IdleSince(RequestHandler):  # type: ignore[misc]
    def get(self) -> None:
        self.write({"idle_since": self.server.check_idle() or 0})


routes: list[tuple[str, type, dict[str, object]]] = [("/api/v1/check_idle", IdleSince, {})]
