"""The steps from the input files to shards that are ready for the likelihood. Each is a stage of
the workspace, and so a checkpoint of a run."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd

from distpc.calibration.delays.missing_runs import find_added_runs, looks_for_runs
from distpc.calibration.line_map.checks import require_suited_tables
from distpc.calibration.line_map.learn import LearntTrains, learn_trains, learns_trains
from distpc.calibration.line_map.notices import trains_found, waits_spread
from distpc.calibration.metro import Metro, learn_metro
from distpc.core.progress import timed
from distpc.data.trip_counts import TripCounts
from distpc.data.workspace import Workspace
from distpc.estimation.shards import Prepared, prepare_shards
from distpc.jobs.metro_tables import read_metro
from distpc.jobs.reading import read_riders
from distpc.jobs.service_tables import read_service_tables
from distpc.journey.supply import build_supply
from distpc.loads.service.basis import Basis
from distpc.loads.trains import needs_loads, with_crowding
from distpc.results.train_tables import added_runs, learnt_trains


class Calibrated(NamedTuple):
    counts: TripCounts
    metro: Metro | None = None  # a `choices` table has none
    added_runs: pd.DataFrame | None = None
    basis: Basis | None = None
    learnt_trains: pd.DataFrame | None = None


def read_and_calibrate(
    work: Workspace, start_workers: Callable[[], None] = lambda: None
) -> Calibrated:
    with timed("read", work.timing):
        tables = None if work.config.data.choices else read_metro(work.config, work.notices)
        service = tables and read_service_tables(work.config, tables.schedule, work.notices)
    start_workers()  # only now, so that a fault in the trains costs no wait in a queue
    with timed("read", work.timing):
        counts, added_table = read_riders(work, tables), None
    if not (tables and service and (traffic := counts.traffic)):
        return Calibrated(counts)
    tables = tables.with_gaps(counts.gaps.gaps)
    learnt_table = None
    if learns_trains(work.config, tables.schedule):
        with timed("trains", work.timing):
            learnt = work.stage("trains", LearntTrains, partial(learn_trains, work, counts, tables))
        tables, work.config = learnt.in_place_of(tables), learnt.settings(work.config)
        work.notices += learnt.notices
        learnt_table = learnt_trains(tables.schedule) if len(learnt.calls.run) else None
    elif work.config.journey.spreads_waits:
        work.notices.append(waits_spread("The config says so, in journey.phases"))
    elif work.config.data.learnt_trains:
        work.notices.append(trains_found("An earlier run found them"))
    require_suited_tables(work.config, tables, traffic.trip_days)
    if looks_for_runs(work, tables):
        with timed("runs", work.timing):
            if (added := find_added_runs(work, counts, tables)).names:
                added_table = added_runs(tables.schedule, added.calls, added.names)
            tables = added.added_to(tables)
    with timed("paths", work.timing):
        timetable, given_tables = tables.timetable(traffic.days), tables.given_tables
        del tables  # a month of train records is the largest thing that the driver holds
        basis = Basis.of(service, timetable, counts, work.notices)
        del service
        supply = build_supply(
            timetable, work.config, given_tables, traffic.pairs, traffic.day_minutes
        )
    with timed("journeys", work.timing):
        return Calibrated(
            counts, learn_metro(work, counts, timetable, supply), added_table, basis, learnt_table
        )


def prepare(work: Workspace, calibrated: Calibrated) -> tuple[Prepared, Metro | None]:
    """The shards for the config's choice model, and the metro with all of its attributes."""
    counts, metro = calibrated.counts, calibrated.metro
    if metro and needs_loads(work.config, metro.supply):
        with timed("loads", work.timing):
            metro = with_crowding(work, counts.shards, metro)
    with timed("densities", work.timing):
        prepared = prepare_shards(work, counts, metro)
    work.notices += counts.notices + prepared.notices
    return prepared, metro
