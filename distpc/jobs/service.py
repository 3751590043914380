"""The stage that puts all riders on trains, and writes what follows from their journeys."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from distpc.calibration.metro import Metro
from distpc.config import Config, Data, Period
from distpc.core.arrays import FloatArray
from distpc.core.clock import Windows, date_of
from distpc.core.workers import Remote
from distpc.data.workspace import Workspace
from distpc.estimation.model_selection import Estimates
from distpc.journey.delays import Delays
from distpc.journey.denied_boarding import ASSUMED
from distpc.loads.assignment import Flows
from distpc.loads.disruptions import DisruptionCost, disruption_costs, usual_seconds
from distpc.loads.journey_times import journey_times
from distpc.loads.service import reliability
from distpc.loads.service.account import Questions
from distpc.loads.service.basis import Basis
from distpc.loads.service.counts import estimated_counts
from distpc.loads.trains import (
    Asking,
    LoadSummary,
    TrainRiders,
    count_riders,
    store_by_day,
    summarise_loads,
)
from distpc.network.occupancy import CEILING
from distpc.network.paths import Network
from distpc.network.plan import plan_along
from distpc.results import service_summary, service_tables, train_tables
from distpc.results.csv_files import write_csv
from distpc.results.journey_table import JOURNEYS, write_journeys
from distpc.runtime.storage import Location

_TABLES = ("service", "reliability", "line_reliability", "delayed_riders", "link_flows")


def service_outputs(config: Config) -> list[str]:
    """The names that this stage may write, beyond those of the train loads."""
    data = config.data
    asked = {"clearing": data.fares or data.wants_trip_fares, "counts": data.counts}
    names = [f"{name}.csv" for name in (*_TABLES, *filter(asked.get, asked))]
    return [*names, JOURNEYS] if config.outputs.journeys else names


def write_loads(
    work: Workspace, out: Location, metro: Metro, basis: Basis, flows: Flows, estimates: Estimates
) -> tuple[LoadSummary, dict[str, Any]]:
    """The tables of the service, the journey times and the disruptions; and train_loads, entries
    and any delays, each with a part for each day. Returns the loads, and `service` of
    results.json."""
    assert metro.ridership is not None
    workers, shards, ridership = work.workers, estimates.sample.shards, metro.ridership
    asked, usual = _questions(work.config, out, metro, basis), usual_seconds(work, shards, metro)
    plan = basis.plan and work.share(plan_along(metro.supply.network, basis.plan), "plan")
    calls = ridership.calls if asked.keep else workers.put(None)
    riders = count_riders(
        work, shards, metro, Asking(asked, calls, usual, plan or workers.put(None))
    )
    times = journey_times(work, estimates, metro, flows.loads.paths)
    cells = reliability.reliability(work, shards, metro.network)

    write = partial(
        train_tables.write_day,
        out=out,
        clock=work.config.data.clock,
        by_train=not work.config.journey.spreads_waits,
    )
    delays, days = work.share(metro.journey.delays, "delays"), ridership.days
    around = np.unique([days - 1, days, days + 1]).tolist()
    by_day = workers.submit(partial(store_by_day, work.store, around), riders, ridership.calls)
    written = workers.partition(around).map(write, by_day, metro.network, delays).submit()
    summary = summarise_loads(work, metro, riders)
    written.append(workers.submit(partial(write_csv, out / "journey_times.csv"), times))
    writer = _Writer.of(work.config.data, out, metro, asked, flows)
    counts: Remote[Any] = (
        workers.put(None) if basis.counts is None else work.share(basis.counts, "counts")
    )
    service = workers.submit(writer.write, riders, metro.network, delays, cells, counts)
    workers.gather(written, "Train loads")
    costs = disruption_costs(work, shards, metro, usual)
    write_csv(out / "disruptions.csv", pd.DataFrame(costs, columns=DisruptionCost._fields))

    loads, data = replace(workers.fetch(summary), disruptions=costs), work.config.data
    figures = workers.fetch(service) | {"distances": basis.distances and basis.distances.source}
    fill_up = bool((loads.capacity.source == CEILING).any())
    return loads, figures | {
        "lacking": service_summary.lacking(data, figures, has_fares=asked.has_fares),
        "cautions": service_summary.cautions(data, figures, trains_fill_up=fill_up),
    }


def _questions(config: Config, out: Location, metro: Metro, basis: Basis) -> Questions:
    assert metro.ridership is not None
    clock, gaps, keep = config.data.clock, metro.ridership.gaps.disruptions, None
    if config.outputs.journeys:
        left_out = [] if basis.distances else ["km"]
        left_out += [] if basis.plan else ["excess", "excess_line", "line_excess"]
        keep = partial(write_journeys, out=out, clock=clock, gaps=gaps, left_out=left_out)
    return Questions(
        clock,
        config.outputs.day_parts,
        metro.ridership.service_days,
        basis.distances.km if basis.distances else None,
        basis.operators,
        basis.fares,
        basis.trips_have_fares,
        gaps,
        keep,
    )


@dataclass(frozen=True)
class _Writer:
    """Works on the worker that has the sums, so that the driver holds none of the tables."""

    out: Location
    asked: Questions
    windows: Windows
    path_trips: FloatArray
    riders: float  # of all clean trips
    share_of_riders: float
    period: Period
    left_out: list[str]  # of the columns of service.csv

    @classmethod
    def of(
        cls, data: Data, out: Location, metro: Metro, asked: Questions, flows: Flows
    ) -> "_Writer":
        assert metro.ridership is not None
        left_out = [] if data.timetable else ["excess_minutes", "trips_against_plan"]
        left_out += ["passenger_km"] if asked.km is None else []
        if (metro.journey.crowding.method == ASSUMED).all():
            left_out += ["left_behind", "refusals"]
        sums = flows.loads.paths, metro.ridership.riders_per_trip * metro.ridership.trips
        return cls(
            out, asked, metro.supply.windows, *sums, data.share_of_riders, data.period, left_out
        )

    def write(
        self,
        riders: TrainRiders,
        network: Network,
        delays: Delays,
        cells: pd.DataFrame,
        counts: pd.DataFrame | None,
    ) -> dict[str, Any]:
        assert riders.account is not None
        asked, account, days = self.asked, riders.account, riders.full_days()
        as_run = replace(network, departures=delays.as_run(network.departures))
        scale, periods = self.riders / account.service.overall[0], asked.periods
        service = service_tables.service(
            network, asked.days, periods, scale * account.service.by_line
        )
        by_line = reliability.by_line(cells, network, self.path_trips)
        delayed = account.delayed / self.share_of_riders
        tables = {
            "service": service.drop(columns=self.left_out),
            "reliability": service_tables.reliability(network, periods, cells),
            "line_reliability": service_tables.reliability(network, periods, by_line),
            "delayed_riders": service_tables.delayed_riders(
                network, asked.disruptions, delayed, asked.clock
            ),
            "link_flows": service_tables.link_flows(as_run, self.windows, riders.load, asked.clock),
        }
        whole = days[self.period.excluded_share(days) == 0]
        dates = [str(date_of(day)) for day in (whole if len(whole) else days)]
        pairs = tables["reliability"]
        figures = service_summary.service_figures(
            tables["service"], account.service.overall, dates, pairs, tables["line_reliability"]
        )
        if account.clearing:
            fares = asked.operators.names, account.fares, scale, self.share_of_riders
            tables["clearing"] = account.clearing.table(*fares)
            figures["clearing"] = tables["clearing"].to_dict("records")
        if counts is not None:
            found = estimated_counts(counts, as_run, riders.load, days, asked.clock)
            tables["counts"] = service_tables.counts(network, found)
            figures["counts"] = service_summary.count_figures(tables["counts"])
        for name, table in tables.items():
            write_csv(self.out / f"{name}.csv", table)
        return figures
