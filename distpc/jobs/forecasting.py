"""A forecast, from a run and a scenario to its tables and figures."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distpc.choice.parameters import Specification
from distpc.comparison.forecasts import SURPLUS
from distpc.config.scenario import Scenario
from distpc.core.arrays import FloatArray
from distpc.core.clock import DAY, DAY_STARTS, Windows, date_of
from distpc.core.errors import Notice
from distpc.core.progress import log
from distpc.core.workers import Workers
from distpc.data.given import Given
from distpc.forecast import summary, valuation
from distpc.forecast.assignment import Outcome, assign
from distpc.forecast.baseline import Baseline
from distpc.forecast.benefits import Benefits
from distpc.forecast.days import days_to_load
from distpc.forecast.demand import FutureDemand
from distpc.forecast.fares import FARE
from distpc.forecast.loading import Rules
from distpc.forecast.response import Response, respond
from distpc.forecast.run_trips import Block, Cells, Entries, StoredTapIns, blocks_of, full_days
from distpc.forecast.services import Services, build_services
from distpc.forecast.surplus import Surplus
from distpc.forecast.travellers import Market
from distpc.jobs import fitted_run
from distpc.jobs.metro_tables import read_metro
from distpc.jobs.provenance import digest_of
from distpc.jobs.run import StartWorkers
from distpc.jobs.scenario_tables import attribute_columns, read_scenario_tables
from distpc.jobs.stored_trips import cells_of, read_entries, read_tap_ins
from distpc.results.forecast_tables import forecast_tables
from distpc.results.results import Results
from distpc.results.stored import read_parts

_ASSUMPTIONS = {"minutes_without_path", "minutes_with_new_path", "days_a_year"}
_NO_SURPLUS = Notice(
    "no_surplus", "There is no surplus in minutes: that needs a negative in_vehicle coefficient."
)
_ATTRIBUTES_CARRIED = Notice(
    "attributes_carried",
    "The run was given path_attributes, or was run from another's config.fitted.yaml. Unless the "
    "scenario gives its own, they move by as many minutes as the timetable's do, and a new path "
    "takes its pair's mean.",
)


class _Trips(NamedTuple):
    cells: Cells
    tap_ins: StoredTapIns | None
    market: Market

    def blocks(self) -> Iterator[Block]:
        added = self.market.future.added_by_origin()
        own = np.bincount(self.cells.origin, self.cells.trips.sum(axis=1), len(added))
        return blocks_of(self.cells, self.tap_ins, own + added)


class _Assigned(NamedTuple):
    outcome: Outcome
    do_minimum: Response | None  # how crowding responded, if it did
    after: Response | None


Tables = dict[str, pd.DataFrame]
Figures = dict[str, Any]


def forecast(
    start_workers: StartWorkers, results: Results, scenario: Scenario
) -> tuple[Tables, Figures]:
    """The tables by name, and the figures of forecast.json."""
    config, model = fitted_run.config_of(results), fitted_run.specification_of(results.typed)
    (points, effects), notices = fitted_run.points_of(results, model), list[Notice]()
    responsive = summary.is_responsive(scenario, results.typed, notices)

    log.info("Reading the run")
    with fitted_run.reading_tables_of(results):
        old = read_metro(config, [])
    demand = read_parts(results.location / "demand.parquet")
    run = fitted_run.baseline_of(results, config, old, demand, effects)
    notices += fitted_run.require_same_trains(results, run)
    run, new, table = read_scenario_tables(run, scenario, notices)
    cells = cells_of(demand, new.schedule.stations, model)
    del demand
    trips = _read_trips(results, run, cells, scenario, table)
    market, run = trips.market, replace(run, ridden=trips.market.future.days)

    log.info("Finding the paths before and after")
    services = build_services(run, new, scenario, market.future.pairs, notices)
    valued = valuation.valued_attributes(model, points[0])
    valuation.require_valued(scenario, valued, attribute_columns(config, scenario))
    if scenario.data.has_trains:
        valuation.require_trains_valued(services, valued)
    with start_workers(None) as workers:
        assigned = _assign(run, services, trips, model, points, workers, responsive=responsive)
    outcome, counts = assigned.outcome, summary.trip_figures(assigned.outcome)

    log.info("Writing the forecast")
    surplus = Surplus.of(outcome, services, scenario, model, points)
    benefits = Benefits.of(outcome, services, surplus, run, market, scenario.days_a_year)
    tables, worth = _worth(benefits, has_fares=FARE in model.path_attributes)
    tables |= forecast_tables(
        services, outcome, market.expansion, demand_differs=market.future.differs
    )
    if surplus and assigned.do_minimum:
        worth["growth_minutes"] = surplus.of_growth().entry()
    notices += _cautions(assigned, services, scenario) + ([] if surplus else [_NO_SURPLUS])
    notices += summary.trips_left_out(outcome, cells.trips.sum())
    notices += fitted_run.cautions_about(results, model)
    notices += [_ATTRIBUTES_CARRIED] if "path_attributes" in run.summary.inputs else []
    return tables, {
        "run_identity": digest_of([results.summary[key] for key in ("identity", "parameters")]),
        "demand": scenario.demand.sentences(),
        "assumptions": scenario.model_dump(include=_ASSUMPTIONS),
        "other_days": [str(date_of(day)) for day in services.after.days.others(run.ridden)],
        **counts,
        **worth,
        "sampling_alone": run.summary.is_sampling_alone,
        **summary.load_figures(run.summary.loads, services, assigned.do_minimum, assigned.after),
        "warnings": [vars(notice) for notice in notices],
        "coordinates": services.coordinates,
    }


def _worth(benefits: Benefits, *, has_fares: bool) -> tuple[Tables, Figures]:
    surplus, figures = benefits.surplus, benefits.figures(has_fares=has_fares)
    errors = {name: figure.errors for name, figure in figures.items()}
    errors |= {SURPLUS: surplus.figure().errors} if surplus else {}
    sources = pd.DataFrame(errors).rename_axis("source").reset_index()
    return benefits.tables() | {"error_sources": sources}, {
        SURPLUS: surplus.by_class() if surplus else {},
        "benefits": {name: figure.entry() for name, figure in figures.items()},
    }


def _cautions(assigned: _Assigned, services: Services, scenario: Scenario) -> list[Notice]:
    notices = summary.load_cautions(assigned.after, services.after) if assigned.after else []
    if assigned.do_minimum and scenario.changes_service:
        said = {notice.code for notice in notices}
        more = summary.load_cautions(assigned.do_minimum, services.before, "In the do-minimum: ")
        notices += [notice for notice in more if notice.code not in said]
    return notices + summary.demand_cautions(assigned.outcome, services)


def _read_trips(
    results: Results, run: Baseline, cells: Cells, scenario: Scenario, table: Given | None
) -> _Trips:
    root, stations, days = results.location, run.tables.schedule.stations, run.ridden
    windows = Windows.every(run.config.paths.window, pd.unique(cells.day_minute))
    entries = read_entries(root, stations, run.days)
    entries = entries or Entries.spread_evenly(days, cells, len(stations), windows, run.clock)
    if tap_ins := read_tap_ins(root, stations):  # they also have the days that lack some taps
        day = (tap_ins.minute - DAY_STARTS // 60) // (DAY // 60)
        by_day = np.bincount(day - day.min(), tap_ins.trips)
        days = full_days(pd.Series(by_day, day.min() + np.arange(len(by_day))))
    growth = scenario.demand.growth
    future = FutureDemand.of(growth, table, stations, cells, entries, days, run.clock)
    expansion = run.summary.loads.expansion if run.summary.loads else 1
    return _Trips(cells, tap_ins, Market(entries, windows, future, expansion))


def _assign(
    run: Baseline,
    services: Services,
    trips: _Trips,
    model: Specification,
    points: FloatArray,
    workers: Workers,
    *,
    responsive: bool,
) -> _Assigned:
    shared, market, do_minimum, after = workers.put(services), workers.put(trips.market), None, None
    if responsive:
        log.info("Loading riders on the trains")
        days, options = days_to_load(trips.market.entries, run), run.config.left_behind
        rules = Rules(model, points[0], Windows.every(options.window), options.most)
        differs = trips.market.future.differs
        do_minimum, after = respond(
            services, shared, market, trips.cells, days, rules, workers, demand_differs=differs
        )
    log.info("Assigning %s trips", f"{run.summary.trips.used:,}")
    crowding = (own.crowding if own else workers.put(None) for own in (do_minimum, after))
    outcome = assign(
        trips.blocks(), shared, market, *crowding, model=model, points=points, workers=workers
    )
    return _Assigned(outcome, do_minimum, after)
