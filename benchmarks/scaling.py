"""One evaluation on one worker and on two, and what Dask adds to it.

python -m benchmarks.scaling [--trips 10000000] [--size 7] [--days 30]
"""

import pickle
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from benchmarks.common import Race, seconds, side_by_side, whole_numbers
from benchmarks.whole_run import simulated_city
from distpc.config import Cluster
from distpc.data.workspace import Workspace
from distpc.estimation.habit import ShardSource
from distpc.estimation.shared_likelihood import SharedLikelihood, load_for_sums, useful_workers
from distpc.estimation.specification import specify
from distpc.jobs.estimator import prepare, read_and_calibrate
from distpc.read.config_file import load_config
from distpc.runtime.connect import connect
from distpc.runtime.dask_workers import DaskWorkers
from distpc.runtime.folder_store import FolderStore
from distpc.runtime.storage import Location
from distpc.simulation.world import PAPER_VALUES

SHARDS = 10


class Scaling(NamedTuple):
    race: Race  # two workers against one
    traffic: list[tuple[int, int]]  # tasks and bytes of an evaluation: on a fifth, and on all
    bytes_a_trip: float


def traffic(evaluate) -> tuple[int, int]:
    """The workers that a call writes to, and the bytes of their code, arguments and results."""
    submit = DaskWorkers.submit
    with mock.patch.object(DaskWorkers, "submit", autospec=True, side_effect=submit) as spy:
        sums = evaluate()
    tasks = [call.args[1] for call in spy.call_args_list]
    return len(tasks), sum(len(pickle.dumps(task)) + sums.nbytes for task in tasks)


def dask_costs(steps: int, many: int = 10) -> tuple[float, float]:
    """The seconds of a step with nothing to do on two workers, and the seconds of the driver's core
    that each further worker adds."""
    wall, own = [], []
    with connect(Cluster(workers=many)) as workers:
        for most in (2, many):
            step = partial(workers.partition(range(many)).persist(most).by_worker, len)
            assert len(step()) == most
            started = time.process_time()
            wall.append(sum(seconds(step) for _ in range(steps)) / steps)
            own.append((time.process_time() - started) / steps)
    return wall[0], (own[1] - own[0]) / (many - 2)


def measure(city: Path, rounds: int) -> Scaling:
    config = load_config(city, ["model.panel.nodes=16", f"cluster.shards={SHARDS}"])
    with ExitStack() as stack:
        two, one = (stack.enter_context(connect(Cluster(workers=n))) for n in (2, 1))
        work = Workspace(config, two, FolderStore(Location.at(city.parent / "shards")))
        prepared, _ = prepare(work, read_and_calibrate(work))
        model = specify(config, prepared)[2]
        point = np.array([[PAPER_VALUES[name] for name in model.names]])

        def evaluator(workers, shards):
            load = partial(load_for_sums, ShardSource(drawn=False))
            held = workers.partition(work.shards(shards).sources).map(load).persist()
            evaluate = partial(SharedLikelihood(held, 0, []).evaluate, model, point)
            evaluate()  # which loads the shards
            return evaluate

        on_two, on_one = evaluator(two, SHARDS), evaluator(one, SHARDS)
        np.testing.assert_allclose(on_two(), on_one(), rtol=1e-9)
        return Scaling(
            side_by_side(on_two, on_one, rounds, repeats=1),
            [traffic(evaluator(two, SHARDS // 5)), traffic(on_two)],
            prepared.used.nbytes / prepared.used.trips,
        )


def projection(scaling: Scaling, trips: int, a_step: float, a_worker: float) -> str:
    """Seconds for an evaluation: a share of the work, then the driver's cost for each worker that
    is used. Workers have 4 GB."""
    counts = (2, 10, 100, 1000)
    lines = ["| trips | shards in memory | " + " | ".join(f"{n:,} workers" for n in counts) + " |"]
    for size in (10**7, 10**8, 10**9):
        work, nbytes = scaling.race.rival * size / trips, size * scaling.bytes_a_trip
        used = (min(count, useful_workers(nbytes, 4e9)) for count in counts)
        cells = (f"{work / n + a_step + n * a_worker:.2g} s on {n}" for n in used)
        lines.append(f"| {size:,} | {nbytes / 1e9:.3g} GB | {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    options = whole_numbers(__doc__, trips=10_000_000, size=7, days=30, rounds=61)
    with tempfile.TemporaryDirectory() as scratch:
        city = simulated_city(Path(scratch), options.trips, options.size, options.days)
        scaling = measure(city, options.rounds)
    two, one, ratio = scaling.race
    print(f"one worker {one:.2f} s, two {two:.2f} s: {ratio:.2f} times")
    print("tasks and bytes on a fifth of the trips, and on all:", *scaling.traffic)
    a_step, a_worker = dask_costs(steps=500)
    print(f"Dask: {a_step * 1e3:.1f} ms a step, {a_worker * 1e3:.2f} ms for each further worker")
    print(projection(scaling, options.trips, a_step, a_worker))


if __name__ == "__main__":
    main()
