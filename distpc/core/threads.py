"""The driver's own loops on several cores, as the workers wait for them."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
THREADS = min(_CORES, 4)  # each has its own working memory


def on_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """The results, in order. It only pays for compiled loops and NumPy, which free the lock."""
    threads = ThreadPoolExecutor(THREADS)
    try:
        yield from threads.map(function, items)
    finally:
        threads.shutdown(cancel_futures=True)
