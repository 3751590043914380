"""The driver's own loops on several cores, as the workers wait for them."""

import itertools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
THREADS = min(_CORES, 4)  # each has its own working memory


def on_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """The results, in order, of which only a few are made ahead. It only pays for compiled loops,
    NumPy and Arrow, which free the lock."""
    threads, pending = ThreadPoolExecutor(THREADS), deque[Future[Result]]()
    try:
        for item in items:
            pending.append(threads.submit(function, item))
            if len(pending) > 2 * THREADS:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        threads.shutdown(cancel_futures=True)


def one_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, each made on another thread while the one before it is used."""

    def take() -> list[Item]:
        return list(itertools.islice(items, 1))

    with ThreadPoolExecutor(1) as thread:
        following = thread.submit(take)
        while ready := following.result():
            following = thread.submit(take)
            yield ready.pop()
