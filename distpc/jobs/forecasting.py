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
from distpc.core.errors import ConfigError, Notice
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


def forecast(
    start_workers: StartWorkers, results: Results, scenario: Scenario
) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
    """The tables by name, and the figures of forecast.json."""
    config, model = fitted_run.config_of(results), fitted_run.specification_of(results.typed)
    points, effects = fitted_run.points_of(results, model)
    valued, notices = valuation.valued_attributes(model, points[0]), list[Notice]()
    responsive = summary.is_responsive(scenario, results.typed, notices)

    log.info("Reading the run")
    with fitted_run.reading_tables_of(results):
        old = read_metro(config, [])
    demand = read_parts(results.location / "demand.parquet")
    run = fitted_run.baseline_of(results, config, old, demand, effects)
    inherited = fitted_run.cautions_about(results, model) + fitted_run.require_same_trains(
        results, run
    )
    run, new, table = read_scenario_tables(run, scenario, notices)
    trips = _read_trips(
        results, run, cells_of(demand, new.schedule.stations, model), scenario, table
    )
    del demand
    future = trips.market.future
    run = replace(run, ridden=future.days)

    log.info("Finding the paths before and after")
    services = build_services(run, new, scenario, future.pairs, notices)
    valuation.require_valued(scenario, valued, attribute_columns(config, scenario))
    if scenario.data.has_trains:
        valuation.require_trains_valued(services, valued)
    with start_workers(None) as workers:
        outcome, do_minimum, after = _assign(
            run, services, trips, model, points, workers, responsive=responsive
        )
    if not outcome.trips[0].sum() > outcome.trips[-1].sum():
        raise ConfigError(
            "demand: the scenario leaves no trip to make. Check its growth and trips."
        )
    if after:
        notices += summary.load_cautions(after, services.after)
    if do_minimum and scenario.changes_service:
        said = {notice.code for notice in notices}
        cautions = summary.load_cautions(do_minimum, services.before, "In the do-minimum: ")
        notices += [notice for notice in cautions if notice.code not in said]
    notices += summary.demand_cautions(outcome, services)

    log.info("Writing the forecast")
    expansion, days = trips.market.expansion, services.after.days
    surplus = Surplus.of(outcome, services, scenario, model, points)
    # A day that has no entries lacked some taps, for which the run has already made up.
    shares = trips.market.entries.whole_shares(run.clock).reindex(run.ridden, fill_value=1)
    counts = np.bincount(run.clock.is_weekend(run.ridden), shares, 2) * float(
        bool(run.summary.days)
    )
    year = np.array([scenario.days_a_year.weekdays, scenario.days_a_year.weekends])
    benefits = Benefits(outcome, services, surplus, expansion, counts, year)
    figures = benefits.figures(has_fares=FARE in model.path_attributes)
    errors = {name: figure.errors for name, figure in figures.items()}
    errors |= {SURPLUS: surplus.figure().errors} if surplus else {}
    tables = forecast_tables(services, outcome, expansion, demand_differs=future.differs)
    tables |= benefits.tables()
    tables["error_sources"] = pd.DataFrame(errors).rename_axis("source").reset_index()
    notices += [] if surplus else [_NO_SURPLUS]
    notices += inherited + (
        [_ATTRIBUTES_CARRIED] if "path_attributes" in run.summary.inputs else []
    )
    like = np.unique(days.like[np.isin(days.days, run.ridden)])
    return tables, {
        "run_identity": digest_of([results.summary[key] for key in ("identity", "parameters")]),
        "demand": scenario.demand.sentences(),
        "assumptions": scenario.model_dump(
            include={"minutes_without_path", "minutes_with_new_path", "days_a_year"}
        ),
        "other_days": [] if np.array_equal(like, run.ridden) else [str(date_of(d)) for d in like],
        **summary.trip_figures(outcome),
        SURPLUS: surplus.by_class() if surplus else {},
        **({"growth_minutes": surplus.of_growth().entry()} if surplus and do_minimum else {}),
        "benefits": {name: figure.entry() for name, figure in figures.items()},
        "sampling_alone": run.summary.is_sampling_alone,
        **summary.load_figures(run.summary.loads, services, do_minimum, after),
        "warnings": [vars(notice) for notice in notices],
        "coordinates": services.coordinates,
    }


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
) -> tuple[Outcome, Response | None, Response | None]:
    """The outcome, and how crowding responded in the do-minimum and after."""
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
    return outcome, do_minimum, after
