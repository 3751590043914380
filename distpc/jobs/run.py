"""A run, from top to bottom."""

import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from distpc.calibration.line_map.notices import TRAINS_FOUND
from distpc.config import Config
from distpc.config.periods import filled
from distpc.core.compiler import is_first_run
from distpc.core.errors import ClusterError
from distpc.core.progress import log, timed
from distpc.core.workers import Workers
from distpc.data.trip_counts import TripCounts
from distpc.data.workspace import Workspace
from distpc.estimation.intervals.sources import calibration_moves, errors_of
from distpc.estimation.model_selection import fit_choices
from distpc.jobs.estimator import prepare, read_and_calibrate
from distpc.jobs.fed_back import following_edits
from distpc.jobs.fitted_config import BY_DEPARTURE, fed_back, without_scratch_files
from distpc.jobs.fitted_run import earlier_optima
from distpc.jobs.gates import pass_gates, require_sound
from distpc.jobs.provenance import provenance
from distpc.jobs.publishing import outputs_of, publish, write_path_tables
from distpc.jobs.scratch import in_scratch_folder
from distpc.jobs.service import write_loads
from distpc.loads.assignment import assign
from distpc.results.csv_files import write_csv
from distpc.results.posterior_tables import write_posteriors
from distpc.results.results import Results
from distpc.results.summary import Findings
from distpc.results.train_tables import ADDED_RUNS, LEARNT_TRAINS
from distpc.runtime.folder import RunFolder, claim, clear_up, is_finished
from distpc.runtime.folder_store import FolderStore
from distpc.runtime.signals import unwinding_on_sigterm
from distpc.runtime.storage import Location, explained

StartWorkers = Callable[[Location | None], AbstractContextManager[Workers]]  # given a shared folder


def run_with(
    start_workers: StartWorkers,
    config: Config,
    out: str | Path | None,
    *,
    force: bool = False,
    warm_start: str | Path | None = None,
    stages: Mapping[str, object] | None = None,
) -> Results:
    """Run the config into a folder. The workers are only started if there is work to do.
    `stages` are the results of any that are known already."""
    if out is None:
        return in_scratch_folder(
            partial(run_with, start_workers, config, warm_start=warm_start, stages=stages)
        )
    config = following_edits(config)
    config = without_scratch_files(config, [*fed_back(config), "stairs", "delays", BY_DEPARTURE])
    root = Location.at(filled(out, config.data.period), config.data.storage_options)
    root.require_reachable()
    with explained():
        origin = provenance(config, like_run=None if force else root)
        if is_finished(root, origin["identity"], force=force):
            log.info("%s already holds this run", root)
            clear_up(root)
        else:
            inputs = [file for files in origin["inputs"].values() for file in files]
            warm = earlier_optima(warm_start, config)
            with (
                unwinding_on_sigterm(),
                claim(root, origin["identity"], outputs_of(config), inputs, force=force) as folder,
                ExitStack() as stack,
            ):
                store, confirm = FolderStore(folder.work), folder.lease.confirm
                work = Workspace(config, store=store, warm_start=warm, before_checkpoint=confirm)
                work.given_stages = stages or {}
                _execute(
                    work, folder, origin, lambda: stack.enter_context(start_workers(folder.work))
                )
    results = Results.load(root.url, config.data.storage_options)
    require_sound(config, results.typed.warnings)
    return results


def _execute(
    work: Workspace, folder: RunFolder, origin: dict[str, Any], start: Callable[[], Workers]
) -> None:
    config, out = work.config, folder.staging
    if is_first_run():
        log.info("A first run also compiles distpc's loops, which can take a minute")
    _follow_shard_count(work)

    def start_workers() -> None:
        work.workers = start()
        _require_shared(work.workers, folder)

    calibrated = read_and_calibrate(work, start_workers)
    if calibrated.added_runs is not None:
        write_csv(out / ADDED_RUNS, calibrated.added_runs)
    if calibrated.learnt_trains is not None:
        with (out / LEARNT_TRAINS).writing() as stream:
            calibrated.learnt_trains.to_parquet(stream, index=False)
    prepared, metro = prepare(work, calibrated)
    pass_gates(config, prepared.tally)
    require_sound(config, work.notices)
    with timed("fit", work.timing):
        estimates = fit_choices(work, prepared, metro)
    with timed("posteriors", work.timing):
        by_trip = config.outputs.trip_posteriors
        write = partial(write_posteriors, out=out, clock=config.data.clock, by_trip=by_trip)
        assignment = assign(work, estimates, metro, write)
    with ThreadPoolExecutor(1) as thread:  # the driver writes while it waits for the workers
        flows, loads, service = assignment.flows, None, None
        if metro and flows:
            writing = thread.submit(write_path_tables, out, config, estimates.model, metro, flows)
        with timed("intervals", work.timing):
            moves = calibration_moves(work, prepared, estimates, metro)
            is_found = any(notice.code == TRAINS_FOUND for notice in work.notices)
            errors = errors_of(estimates, assignment.parts, moves, has_found_trains=is_found)
        if metro and flows and (basis := calibrated.basis):
            with timed("loads", work.timing):
                loads, service = write_loads(work, out, metro, basis, flows, estimates)
                writing.result()
    found = Findings(prepared, estimates, errors, assignment, loads, service)
    publish(work, folder, origin, found, metro)


def _follow_shard_count(work: Workspace) -> None:
    """More shards need less memory, so a resumed run makes them again if it is asked to. What was
    learnt and fitted does not depend on them."""
    store, wanted = work.store, work.config.cluster.shards
    if wanted and "reading" in store and wanted > store.load("reading", TripCounts).shards:
        store.forget("densities", "reading")


def _require_shared(workers: Workers, folder: RunFolder) -> None:
    probe = folder.work / f"probe-{uuid.uuid4().hex}"
    probe.write(b"")
    seen = workers.map(Location.exists, [probe] * workers.count)
    probe.remove(for_good=True)  # which shows, before any card number is there, that it can be
    if not all(seen):
        raise ClusterError(
            f"The workers cannot see {folder.root}. Put --out on S3, or on a disk that they share; "
            "they must then run as the same user as this command."
        )
