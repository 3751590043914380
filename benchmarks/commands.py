"""Whole commands on two workers of 4 GB, from this source or from an earlier commit's."""

import functools
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import NamedTuple

import numpy as np
import psutil

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "d33e3eb"
CLUSTER = "cluster={workers: 2, options: {memory_limit: 4GB}}"


class Timed(NamedTuple):
    seconds: float
    driver_gb: float  # at its peak
    first_line: float  # seconds until it was logged
    longest_silence: float

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s, driver {self.driver_gb:.2f} GB, first line after "
            f"{self.first_line:.1f} s, longest silence {self.longest_silence:.0f} s"
        )


def source_of(commit: str, folder: Path) -> Path:
    (source := folder / commit).mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "archive", commit, "distpc"], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    return source


def timed(
    arguments: list, overrides: list[str], source: Path = ROOT, cache: Path | None = None
) -> Timed:
    """`cache` is a folder for the compiled loops."""
    settings = [word for override in [CLUSTER, *overrides] for word in ("--set", override)]
    command = [sys.executable, "-m", "distpc", *arguments, *settings]
    env = os.environ | {"PYTHONPATH": str(source)}
    env |= {"NUMBA_CACHE_DIR": str(cache)} if cache else {}
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    lines, peak, started = [], 0, time.perf_counter()
    with psutil.Popen(command, cwd=source, env=env, **pipes) as driver:
        stamped = ((time.perf_counter(), line) for line in driver.stderr)
        (reader := Thread(target=lines.extend, args=[stamped])).start()
        while driver.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, driver.memory_info().rss)
            time.sleep(0.05)
        ended = time.perf_counter()
        reader.join()
    assert driver.returncode == 0, "".join(line for _, line in lines)
    gaps = np.diff([started, *(when for when, _ in lines), ended])
    return Timed(ended - started, peak / 1e9, gaps[0], gaps.max())


@functools.cache
def warm_up(source: Path, cache: Path | None = None) -> None:
    """Compile the loops, so that a timed run does not. The plain demo leaves out the delays'."""
    timed(["demo"], [] if source.name == RELEASE else ["journey.delays=true"], source, cache)
