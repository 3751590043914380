"""How long a run would take with a core for each worker, measured on however few cores there are.

python -m benchmarks.span [--trips 3000000] [--workers 8] [--only NAME] [--keep DIR]

The *work* is the CPU time of all processes. The *span* adds up, over each half second, the CPU time
of the busiest process. It is checked against the critical path through the task stream, which also
counts the waits that are shorter than that. The city is the month's, with nothing given. `release`
is commit 9bcc797 on two workers, `two` is this code on two, and `many` on --workers.
"""

import argparse
import os
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil

import distpc
from benchmarks import task_stream
from benchmarks.commands import ROOT, source_of, warm_up
from validation.month import month
from validation.worlds import NOTHING_GIVEN

RUNS = ("release", "two", "many")
_RELEASE = "9bcc797"
_INTERVAL, _LOOKS = 0.5, 5  # seconds, and how often the processes are looked at in each


class Usage(NamedTuple):
    cpu: pd.DataFrame  # seconds so far, by time and process. The driver is the first column
    held: pd.Series  # bytes of all processes by time, with shared pages counted once
    driver_memory: float
    tasks: list[task_stream.Task]

    @property
    def memory(self) -> float:
        return float(self.held.max())

    @property
    def work(self) -> float:
        return float(self.cpu.iloc[-1].sum())

    def span_so_far(self) -> pd.Series:
        interval = (self.cpu.index - self.cpu.index[0]) // _INTERVAL
        ends = self.cpu[~interval.duplicated(keep="last")]
        return ends.diff().fillna(ends).max(axis=1).cumsum()

    @property
    def span(self) -> float:
        return float(self.span_so_far().iloc[-1])

    @property
    def critical_path(self) -> float:
        driver_cpu = partial(np.interp, xp=self.cpu.index, fp=self.cpu.iloc[:, 0])
        return task_stream.critical_path(self.tasks, driver_cpu, self.cpu.index[-1])

    def __str__(self) -> str:
        return (
            f"work {self.work:.0f} s, span {self.span:.1f} s, critical path "
            f"{self.critical_path:.1f} s through {len(self.tasks):,} tasks, memory "
            f"{self.memory / 1e9:.2f} GB, of the driver {self.driver_memory / 1e9:.2f} GB"
        )


def measured(arguments: list, overrides: list[str], source: Path = ROOT) -> Usage:
    """Run a command of distpc, and watch its processes."""
    settings = [word for override in overrides for word in ("--set", override)]
    command = [sys.executable, "-m", "distpc", *arguments, *settings]
    seconds, memory, driver_memory = defaultdict(dict), {}, 0
    with tempfile.TemporaryDirectory() as stream, tempfile.TemporaryFile("w+") as log:
        env = os.environ | {"PYTHONPATH": str(source), "TASK_STREAM": stream}
        env["DASK_DISTRIBUTED__WORKER__PRELOAD"] = repr([task_stream.__file__])
        driver = psutil.Popen(command, cwd=source, env=env, stdout=log, stderr=log)
        while driver.poll() is None:
            now, held = time.time(), []
            with suppress(psutil.NoSuchProcess):
                for process in [driver, *driver.children(recursive=True)]:
                    seconds[process.pid][now] = sum(process.cpu_times()[:2])
                    if len(seconds[driver.pid]) % _LOOKS == 0:  # this takes far longer
                        held.append(process.memory_full_info().pss)
                driver_memory = max(driver_memory, driver.memory_info().rss)
            memory[now] = sum(held)
            time.sleep(_INTERVAL / _LOOKS)
        log.seek(0)
        assert driver.returncode == 0, log.read()
        cpu = pd.DataFrame(seconds).sort_index().cummax().ffill().fillna(0)
        return Usage(cpu, pd.Series(memory), driver_memory, task_stream.read_tasks(Path(stream)))


def by_stage(usage: Usage, timing: dict[str, float]) -> pd.DataFrame:
    """The work, span and peak memory of each stage. Stages are timed from the end of the run."""
    ends = usage.cpu.index[-1] - np.cumsum([0, *reversed(timing.values())])[::-1]
    so_far = {"work": usage.cpu.sum(axis=1), "span": usage.span_so_far()}
    columns = {
        name: np.diff(np.interp(ends, own.index, own), prepend=0) for name, own in so_far.items()
    }
    stage = np.searchsorted(ends, usage.held.index)
    columns["GB"] = usage.held.groupby(stage).max().reindex(range(len(ends))).to_numpy() / 1e9
    return pd.DataFrame(columns, ["start", *timing]).T.round(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trips", type=int, default=3_000_000)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--only", action="append", choices=RUNS)
    parser.add_argument("--keep", type=Path)
    options, found = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        city = month(options.trips).folder(folder) / "config.yaml"
        for name in options.only or RUNS:
            warm_up(source := source_of(_RELEASE, folder) if name == "release" else ROOT)
            workers = options.workers if name == "many" else 2
            cluster = f"cluster={{workers: {workers}, options: {{memory_limit: 4GB}}}}"
            command = ["run", city, "--out", folder / name, "--force"]
            found[name] = measured(command, [*NOTHING_GIVEN, cluster], source)
            stages = by_stage(found[name], distpc.Results.load(folder / name).summary["timing"])
            print(f"{name}: {found[name]}\n{stages.to_string()}", flush=True)
    if {"two", "release"} <= found.keys():
        print(f"the work is {found['two'].work / found['release'].work:.2f} times the release's")
    if {"two", "many"} <= found.keys():
        two, many = found["two"], found["many"]
        print(
            f"{options.workers} workers are {two.work / many.span:.1f} times one core by the span, "
            f"and {two.work / many.critical_path:.1f} by the critical path. Each further worker "
            f"adds {(many.memory - two.memory) / (options.workers - 2) / 1e6:.0f} MB"
        )


if __name__ == "__main__":
    main()
