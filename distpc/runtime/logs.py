"""Where the log goes on the command line: bars on a terminal, plain lines or JSON otherwise."""

import datetime as dt
import json
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from distpc.core.progress import ProgressHandler, log

console = Console(stderr=True)
_LONGEST_SILENCE = 15.0  # seconds


class _Heartbeat(logging.Filter):
    """Repeats what is being done, whenever nothing has been logged for long."""

    def __init__(self) -> None:
        super().__init__()
        self._last, self._doing = time.monotonic(), ""

    def filter(self, record: logging.LogRecord) -> bool:
        self._last = time.monotonic()
        if not hasattr(record, "is_repeat"):
            self._doing = record.getMessage() if record.levelno == logging.INFO else self._doing
        return True

    def beat(self, stopped: threading.Event, silence: float) -> None:
        while not stopped.wait(silence / 10):
            if self._doing and time.monotonic() - self._last > silence:
                log.info("Still working, after: %s", self._doing, extra={"is_repeat": True})


@contextmanager
def never_silent(silence: float = _LONGEST_SILENCE) -> Iterator[None]:
    heartbeat, stopped = _Heartbeat(), threading.Event()
    log.addFilter(heartbeat)
    threading.Thread(target=heartbeat.beat, args=(stopped, silence), daemon=True).start()
    try:
        yield
    finally:
        stopped.set()
        log.removeFilter(heartbeat)


class _ConsoleHandler(ProgressHandler):
    """Prints through the console, which keeps a line clear of any bar."""

    @contextmanager
    def bar(self, label: str, total: int | None) -> Iterator[Callable[[], None]]:
        columns = TextColumn(label, markup=False), BarColumn(), MofNCompleteColumn()
        with Progress(*columns, TimeElapsedColumn(), console=console, transient=True) as bar:
            task = bar.add_task(label, total=total)
            yield lambda: bar.advance(task)

    def emit(self, record: logging.LogRecord) -> None:
        elapsed = (
            f"[{record.relativeCreated / 1000:4.0f} s] " if record.levelno < logging.ERROR else ""
        )
        console.print(
            elapsed + record.getMessage(),
            markup=False,
            emoji=False,
            highlight=False,
            soft_wrap=True,
        )


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": dt.datetime.fromtimestamp(record.created, dt.UTC).isoformat(),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry | getattr(record, "facts", {}))


def log_to_stderr(*, as_json: bool = False) -> None:
    """As JSON, each line is one object, and that goes for the libraries' lines too."""
    handler: logging.Handler = _ConsoleHandler(draws_bars=console.is_terminal)
    if as_json:
        handler, libraries = logging.StreamHandler(), logging.StreamHandler()
        for each in (handler, libraries):
            each.setFormatter(_JsonFormatter())
        libraries.setLevel(logging.WARNING)
        logging.getLogger().handlers = [libraries]  # Dask then adds none of its own
        logging.captureWarnings(True)
        sys.excepthook = lambda *error: log.critical("Unexpected error", exc_info=error)
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
