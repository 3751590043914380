"""`distpc check`: read everything, estimate nothing, and report every problem at once."""

import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csgraph

from distpc.calibration.metro import Metro
from distpc.calibration.walks.fit import first_guess
from distpc.config import Cluster, Config
from distpc.config.data import SERVICE_TABLES
from distpc.core.arrays import IntArray, changes
from distpc.core.clock import day_number
from distpc.core.errors import DistpcError, Notice
from distpc.core.text import listing
from distpc.core.workers import Workers
from distpc.data.gaps import described
from distpc.data.given import GivenTables
from distpc.data.schedule import Schedule
from distpc.data.tally import Tally
from distpc.data.trip_counts import TripCounts
from distpc.data.workspace import Workspace
from distpc.estimation.shards import prepare_shards, require_trips
from distpc.estimation.specification import specify
from distpc.jobs.fed_back import following_edits
from distpc.jobs.gates import pass_gates
from distpc.jobs.metro_tables import (
    OPTIONAL_TABLES,
    attribute_names,
    check_attribute_names,
    read_given,
    read_schedule,
)
from distpc.jobs.reading import read_trips
from distpc.jobs.rider_tables import stations_in_trips
from distpc.jobs.service_tables import read_one
from distpc.journey.supply import MetroTables, build_supply, typical_days
from distpc.loads.service.basis import Basis, ServiceTables
from distpc.read.tables.files import find_files
from distpc.results import cautions
from distpc.runtime.folder_store import FolderStore
from distpc.runtime.storage import Location

_SMALL_BYTES = 200 << 20  # below this, starting workers takes longer than reading


@dataclass
class _Findings:
    errors: list[Notice] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)

    @contextmanager
    def attempt(self, code: str) -> Iterator[None]:
        """Note an error, and go on to the next thing."""
        try:
            yield
        except DistpcError as error:
            self.errors.append(Notice(code, str(error)))


def check_inputs(config: Config) -> dict[str, Any]:
    """What `distpc check --json` prints."""
    found, schedule, given, counts = _Findings(), None, {}, None
    service: dict[str, Any] = {}
    with found.attempt("path_attributes"):
        config = following_edits(config)
    if not config.data.choices:
        with found.attempt("trains"):
            schedule = read_schedule(config, found.notices)
    for name in OPTIONAL_TABLES if schedule else ():
        with found.attempt(name):
            assert schedule is not None
            given[name] = read_given(name, config, schedule, found.notices)
    for name in SERVICE_TABLES if schedule else ():
        with found.attempt(name):
            assert schedule is not None
            service[name] = read_one(name, config, schedule, found.notices)
    if "path_attributes" in given:
        with found.attempt("model"):
            check_attribute_names(config, GivenTables(**given))
    with (
        found.attempt("trips"),
        tempfile.TemporaryDirectory(prefix="distpc-check-") as scratch,
        _workers(config) as workers,
    ):
        work, sound = (
            Workspace(config, workers, FolderStore(Location.at(scratch)), found.notices),
            not found.errors,
        )
        # Without the user's attributes, none of the model's names can be taken for a card's.
        attributes = config.choice_model.variables
        if sound:
            attributes = attribute_names(GivenTables(**given))
        trains = schedule or (None if config.data.choices else stations_in_trips(work))
        counts = read_trips(work, trains, attributes)
        found.tally = counts.tally
        found.notices += counts.notices + _about_disruptions(counts, schedule)
        require_trips(counts.tally, config, schedule.stations.names if schedule else [])
        if sound:
            tables = MetroTables(schedule, GivenTables(**given)) if schedule else None
            _try_out(work, counts, tables, ServiceTables(**service), found)

    network: dict[str, Any] = {"stations": 0, "lines": 0, "runs": 0}
    if schedule:
        network = _describe(schedule, _days(config, schedule, counts), found.notices)
        if config.data.lines and schedule.ways:  # its runs are only there to find paths
            network["runs"] = None
    found.notices += cautions.of_trips(found.tally, schedule.stations.names if schedule else [])
    problems = [("error", n) for n in found.errors] + [
        ("warning", n) for n in cautions.gravest_first(found.notices)
    ]
    return {
        "ready": not found.errors,
        "network": network,
        "taps": found.tally.tap_summary(),
        "trips": found.tally.summary(),
        "dropped_examples": found.tally.examples,
        "problems": [vars(notice) | {"severity": severity} for severity, notice in problems],
    }


def _about_disruptions(counts: TripCounts, schedule: Schedule | None) -> list[Notice]:
    if not (schedule and (found := counts.gaps.disruptions)):
        return []
    message = (
        f"The service was disrupted on {described(found, schedule.lines, schedule.clock)}. A run "
        "learns nothing from those times, and counts their riders in the loads."
    )
    return [Notice("disruptions", message)]


def _workers(config: Config) -> AbstractContextManager[Workers]:
    """Always on this machine: a check must not wait in a queue."""
    data = config.data
    source = data.choices or data.taps or data.trips
    name = next((name for name, other in data.sources().items() if other is source), "trips")
    files = find_files(name, source.path, data.storage_options) if source else []
    if sum(file.size for file in files) < _SMALL_BYTES:
        return nullcontext(Workers())
    from distpc.runtime.connect import connect

    return connect(config.cluster if config.cluster.kind == "local" else Cluster())


def _try_out(
    work: Workspace,
    counts: TripCounts,
    given: MetroTables | None,
    service: ServiceTables,
    found: _Findings,
) -> None:
    """Find the trips that no path or train serves, and what the model cannot have."""
    config, metro = work.config, None
    if given and (traffic := counts.traffic):
        given = given.with_gaps(counts.gaps.gaps)
        timetable = given.timetable(traffic.days)
        with found.attempt("service"):
            Basis.of(service, timetable, counts, found.notices)
        supply = build_supply(
            timetable, config, given.given_tables, traffic.pairs, traffic.day_minutes
        )
        journey = supply.journey
        if config.journey.calibrate:
            journey = replace(
                journey, terms=first_guess(journey.terms, config.journey, traffic.seconds)
            )
        metro = Metro(
            supply, work.share(supply.network, "network"), journey, supply.attributes(journey), []
        )
    prepared = prepare_shards(work, counts, metro)
    found.tally = prepared.tally
    specify(config, prepared)
    with found.attempt("quality"):
        pass_gates(config, prepared.tally)


def _days(config: Config, schedule: Schedule, counts: TripCounts | None) -> IntArray:
    """The days whose runs are counted: of the period, or the trips, or else the first."""
    period = config.data.period
    if period.start:
        days = np.arange(day_number(period.start), day_number(period.end or period.start) + 1)
        return np.asarray(days[period.excluded_share(days) < 1])
    if counts and counts.traffic and len(counts.traffic.days):
        return counts.traffic.trip_days
    served = schedule.days()
    return served if served is not None and schedule.dated else typical_days(config, schedule)[:1]


def _describe(schedule: Schedule, days: IntArray, notices: list[Notice]) -> dict[str, Any]:
    calls, size = schedule.calls, len(schedule.stations)
    notices += schedule.idle_days(days)
    moves = np.flatnonzero(~changes(calls.run)[1:])
    links = coo_array(
        (np.ones(len(moves)), (calls.station[moves], calls.station[moves + 1])), (size, size)
    )
    count, part = csgraph.connected_components(links, directed=False)
    if count > 1:
        islands = [
            np.flatnonzero(part == n) for n in np.argsort(-np.bincount(part), kind="stable")[1:]
        ]
        named = (f"{len(i)} with {schedule.stations.names[i[0]]!r}" for i in islands)
        message = (
            f"The network is in {count} parts that no train joins. Beside the largest, they have "
            f"these stations: {listing(named)}. data.stations joins interchanges of several names."
        )
        notices.append(Notice("disconnected", message))
    network: dict[str, Any] = {
        "stations": size,
        "lines": len(schedule.lines),
        "runs": schedule.run_count(days),
    }
    if geography := schedule.geography:
        for key, pairs in (("inferred", geography.inferred), ("suggested", geography.suggested)):
            network[key] = [{"stops": [a, b], "metres": metres} for a, b, metres in pairs]
    return network
