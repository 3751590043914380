"""What the user says of the service beyond its trains, matched to the network."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import date_of
from distpc.core.errors import DataError, Notice
from distpc.core.text import listing
from distpc.data.given import Given
from distpc.data.schedule import Schedule
from distpc.data.stations import Directory
from distpc.data.trip_counts import Traffic, TripCounts
from distpc.loads.service.counts import matched_counts
from distpc.network.distances import Distances, distances_on
from distpc.network.plan import same_names
from distpc.network.timetable import Timetable, build_timetable


class ServiceTables(NamedTuple):
    """As they were read."""

    timetable: Schedule | None = None
    links: Given | None = None
    operators: Given | None = None
    fares: Given | None = None
    counts: Given | None = None


class Operators(NamedTuple):
    names: list[str]
    of_line: IntArray


@dataclass(frozen=True)
class Basis:
    plan: Timetable | None
    distances: Distances | None
    operators: Operators
    fares: FloatArray | None  # by origin and destination
    trips_have_fares: bool
    counts: pd.DataFrame | None  # see `matched_counts`

    @classmethod
    def of(
        cls, tables: ServiceTables, ran: Timetable, trips: TripCounts, notices: list[Notice]
    ) -> "Basis":
        """This finds every fault of the tables, so that none shows only after the fit."""
        traffic = trips.traffic
        assert traffic is not None
        plan = _plan(tables.timetable, ran, traffic, notices) if tables.timetable else None
        return cls(
            plan,
            distances_on(ran, tables.links, plan),
            _operators(tables.operators, ran),
            _fares(tables.fares.frame, ran.stations, traffic.pairs) if tables.fares else None,
            trips.has_fares,
            matched_counts(tables.counts, ran, traffic.trip_days) if tables.counts else None,
        )


def _plan(schedule: Schedule, ran: Timetable, traffic: Traffic, notices: list[Notice]) -> Timetable:
    days, planned_days = traffic.trip_days, schedule.days()
    idle = days[:0] if planned_days is None else np.setdiff1d(days, planned_days)
    if len(idle) == len(days):
        raise DataError(
            f"data.timetable has no train from {date_of(days[0])} to {date_of(days[-1])}. Give the "
            "plan for the days of the trips."
        )
    plan, lacking = build_timetable(schedule, schedule.around(traffic.days)), []
    for ours, theirs in ((ran.lines, plan.lines), (ran.stations, plan.stations)):
        codes = same_names(ours, theirs)
        absent = ours.text(np.flatnonzero(codes < 0))
        unknown = theirs.text(np.setdiff1d(np.arange(len(theirs)), codes))
        if len(absent) and len(unknown):
            raise DataError(
                f"data.timetable has the {ours.noun} {listing(map(repr, unknown))}, which the "
                f"trains lack, and lacks their {listing(map(repr, absent))}. Make the names agree, "
                "as with data.timetable.values or data.stations; or leave those out of the plan."
            )
        lacking += [f"the {ours.noun} {name!r}" for name in absent]
        if len(unknown):
            message = (
                f"data.timetable has the {ours.noun} {listing(map(repr, unknown))}, which the "
                "trains lack. No trip is measured against that part of the plan; correct the name "
                "if it is wrong."
            )
            notices.append(Notice("plan_differs", message))
    if lacking := lacking + [
        f"trains on {date_of(day)}" for day in np.setdiff1d(idle, days[0] - 1)
    ]:
        message = f"data.timetable lacks {listing(lacking)}, so those trips have no excess time."
        notices.append(Notice("plan_differs", message))
    return plan


def _operators(given: Given | None, ran: Timetable) -> Operators:
    """Without a table, each line is its own."""
    lines = ran.lines.names
    if given is None:
        return Operators(lines, np.arange(len(lines)))
    named = given.frame.set_index("line")["operator"].astype(str).reindex(range(len(lines)))
    if len(lacking := np.intersect1d(named.index[named.isna()], ran.platforms[:, 1])):
        names = listing(map(repr, ran.lines.text(lacking)))
        raise DataError(f"data.operators has no row for the line {names}. Add it.")
    of_line, operators = pd.factorize(named, sort=True)
    return Operators(operators.tolist(), np.maximum(of_line, 0))


def _fares(table: pd.DataFrame, stations: Directory, pairs: IntArray) -> FloatArray:
    """A fare holds both ways, unless the way back has its own."""
    fares = np.full((len(stations), len(stations)), np.nan)
    for start, end in (("destination", "origin"), ("origin", "destination")):
        fares[table[start], table[end]] = table["fare"]
    if len(lacking := pairs[np.isnan(fares.flat[pairs])]):
        ends = zip(*map(stations.text, np.divmod(lacking, len(stations))), strict=True)
        names = listing(f"{a!r} to {b!r}" for a, b in ends)
        raise DataError(
            f"data.fares has no row for the trips from {names}. Add one, with a fare of 0 if they "
            "are free."
        )
    return fares
