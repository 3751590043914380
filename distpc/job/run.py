"""A run, from top to bottom."""

import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from distpc.config import Config
from distpc.config.periods import filled
from distpc.core.errors import ClusterError, Notice
from distpc.core.memory import release_memory
from distpc.core.progress import log, timed
from distpc.core.workers import Workers
from distpc.job.fed_back import following_edits
from distpc.job.fitted_config import BY_DEPARTURE, fed_back
from distpc.job.gates import pass_gates, require_sound
from distpc.job.kept_frames import without_scratch_files
from distpc.job.provenance import provenance
from distpc.job.publishing import outputs_of, publish, write_loads
from distpc.job.reading import read_any_metro, read_riders
from distpc.job.scratch import in_scratch_folder
from distpc.job.warm_start import earlier_optima
from distpc.model.added_runs import find_added_runs, looks_for_runs
from distpc.model.choice_fit import fit_choices
from distpc.model.error_sources import calibration_moves, errors_of
from distpc.model.findings import Findings
from distpc.model.metro import learn_metro, share_supply
from distpc.model.posteriors import assign
from distpc.model.shards import prepare_shards
from distpc.model.supply import Metro
from distpc.model.trip_counts import TripCounts
from distpc.model.workspace import Workspace
from distpc.outputs.csv_files import write_csv
from distpc.outputs.posterior_tables import write_posteriors
from distpc.outputs.results import Results
from distpc.outputs.train_tables import ADDED_RUNS, added_runs
from distpc.runtime.folder import RunFolder, claim, clear_up, is_finished
from distpc.runtime.folder_store import FolderStore
from distpc.runtime.signals import unwinding_on_sigterm
from distpc.runtime.storage import Location, explained

StartWorkers = Callable[[Location | None], AbstractContextManager[Workers]]  # by a shared folder


def run_with(
    start_workers: StartWorkers,
    config: Config,
    out: str | Path | None,
    *,
    force: bool = False,
    warm_start: str | Path | None = None,
) -> Results:
    """Run the config into a folder. The workers are only started if there is work to do."""
    if out is None:
        return in_scratch_folder(partial(run_with, start_workers, config, warm_start=warm_start))
    config = following_edits(config)
    config = without_scratch_files(config, [*fed_back(config), "delays", BY_DEPARTURE])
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
                _execute(
                    work, folder, origin, lambda: stack.enter_context(start_workers(folder.work))
                )
    results = Results.load(root.url, config.data.storage_options)
    require_sound(config, (Notice(**warning) for warning in results.warnings))
    return results


def _execute(
    work: Workspace, folder: RunFolder, origin: dict[str, Any], start: Callable[[], Workers]
) -> None:
    config, out = work.config, folder.staging
    _follow_shard_count(work)
    counts, metro = _read_and_learn_journeys(work, folder, start)
    with timed("densities", work.timing):
        prepared = prepare_shards(work, counts, metro)
    work.notices += counts.notices + prepared.notices
    pass_gates(config, prepared.tally)
    require_sound(config, work.notices)
    with timed("fit", work.timing):
        estimates = fit_choices(work, prepared, metro)
    with timed("posteriors", work.timing):
        by_trip = config.outputs.trip_posteriors
        write = partial(write_posteriors, out=out, clock=config.data.clock, by_trip=by_trip)
        assignment = assign(work, estimates, metro, write)
    with timed("intervals", work.timing):
        moves = calibration_moves(work, prepared, estimates, metro)
        errors = errors_of(estimates, assignment.parts, moves)
    loads = None
    if metro and assignment.flows:
        with timed("loads", work.timing):
            loads = write_loads(work, out, metro, assignment.flows, estimates)
    publish(work, folder, origin, Findings(prepared, estimates, errors, assignment, loads), metro)


def _follow_shard_count(work: Workspace) -> None:
    """More shards need less memory, so a resumed run makes them again if it is asked to. What was
    learnt and fitted does not depend on them."""
    store, wanted = work.store, work.config.cluster.shards
    if wanted and "reading" in store and wanted > store.load("reading", TripCounts).shards:
        store.forget("densities", "reading")


def _read_and_learn_journeys(
    work: Workspace, folder: RunFolder, start: Callable[[], Workers]
) -> tuple[TripCounts, Metro | None]:
    """A `choices` table has no journeys, and so no metro."""
    with timed("read", work.timing):
        tables = read_any_metro(work)
    work.workers = start()  # only now, so that a fault in the trains costs no wait in a queue
    with timed("read", work.timing):
        _require_shared(work.workers, folder)
        counts = read_riders(work, tables)
    if not (tables and (traffic := counts.traffic)):
        return counts, None
    tables = tables.with_gaps(counts.gaps.gaps)
    if looks_for_runs(work, tables):
        with timed("runs", work.timing):
            added = find_added_runs(work, counts, tables)
            if added.names:
                table = added_runs(tables.schedule, added.calls, added.names)
                write_csv(folder.staging / ADDED_RUNS, table)
            tables = added.added_to(tables)
    with timed("paths", work.timing):
        release_memory()
        timetable, given_tables = tables.timetable(traffic.days), tables.given_tables
        del tables  # a month of train records is the largest thing that the driver holds
        release_memory()
        shared = share_supply(work, traffic, timetable, given_tables)
        del timetable
    return counts, learn_metro(work, counts, shared)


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
