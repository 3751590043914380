"""Dask's task stream with each task's CPU time, and the critical path through it.

As a worker's preload script, this file notes each task in the folder that TASK_STREAM names. Dask's
own stream has wall times, which say little when workers outnumber cores.
"""

import json
import os
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from distributed import WorkerPlugin


class Task(NamedTuple):
    start: float  # by the wall clock
    end: float
    cpu: float
    worker: int
    key: str
    inputs: list[str]


class _Recorder(WorkerPlugin):
    def setup(self, worker) -> None:
        self.tasks = worker.state.tasks
        self.file = Path(os.environ["TASK_STREAM"], f"{os.getpid()}.jsonl")

    def transition(self, key, start, finish, **_) -> None:
        if finish == "executing":
            inputs = [str(task.key) for task in self.tasks[key].dependencies]
            self.began = time.time(), time.process_time(), inputs
        elif start == "executing":
            wall, cpu, inputs = self.began
            task = Task(wall, time.time(), time.process_time() - cpu, os.getpid(), key, inputs)
            with self.file.open("a") as stream:
                print(json.dumps(task), file=stream)


async def dask_setup(worker) -> None:
    await worker.plugin_add(_Recorder())


def read_tasks(folder: Path) -> list[Task]:
    lines = (line for file in folder.glob("*.jsonl") for line in file.read_text().splitlines())
    return sorted(Task(*json.loads(line)) for line in lines)


def critical_path(tasks: list[Task], driver_cpu: Callable[[float], float], end: float) -> float:
    """The seconds that the run would take with a core for each process.

    Whenever no task runs, the run waits for the driver. In a stretch in which some do, a task
    follows its inputs and its worker's last task, and the driver works alongside. `driver_cpu`
    gives the driver's CPU seconds up to a time.
    """
    stretches: list[list[Task]] = []
    busy_until = 0.0
    for task in tasks:
        if task.start > busy_until:
            stretches.append([])
        stretches[-1].append(task)
        busy_until = max(busy_until, task.end)
    seconds = driver_cpu(end)
    for stretch in stretches:
        done = defaultdict(float)  # by key and by worker
        for task in stretch:
            ready = max(done[name] for name in (task.worker, *task.inputs))
            done[task.key] = done[task.worker] = ready + task.cpu
        alongside = driver_cpu(max(task.end for task in stretch)) - driver_cpu(stretch[0].start)
        seconds += max(max(done.values()) - alongside, 0)
    return seconds
