"""`distpc advise`, from top to bottom."""

import datetime as dt
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from distpc.calibration.path_prior import USUAL_ATTRIBUTES
from distpc.choice.parameters import Specification
from distpc.config import Config, Source
from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.clock import DAY_TYPES, MINUTES, Windows, clock_text, minute_of_day
from distpc.core.errors import ConfigError, DataError, Notice
from distpc.core.text import listing, suggestion
from distpc.data.given import GivenTables
from distpc.data.schedule import Schedule
from distpc.forecast.advice import RunAttributes, choices_at, typical_riders
from distpc.forecast.services import Service, run_service
from distpc.jobs import fitted_run
from distpc.jobs.metro_tables import read_given, read_schedule
from distpc.jobs.paths import two_stations
from distpc.jobs.stored_trips import trips_by_class, trips_by_day_minute
from distpc.journey.supply import MetroTables
from distpc.network.attributes import ATTRIBUTES
from distpc.results.advice import Advice, by_window, ranking
from distpc.results.csv_files import read_pair
from distpc.results.posterior_tables import FEATURE
from distpc.results.results import Results
from distpc.results.stored import read_parts

_LATEST = 30 * 60  # timetables write 01:00 as 25:00
_PAIR_NOT_TRAVELLED = Notice(
    "pair_not_travelled",
    "The run used no trip between these stations, so the model was not fitted on these paths. "
    "Their attributes come from the trains and the run's walks and crowding, and not from any "
    "data.path_attributes.",
)
_PERIOD_ATTRIBUTES = Notice(
    "period_attributes", "The run followed actual trains; this uses each window's mean times."
)
_TIME_NOT_TRAVELLED = Notice(
    "time_not_travelled",
    "The run used no trip at this time of day, so it knows little of crowding then.",
)


def advise_on(
    results: Results,
    origin: str,
    destination: str,
    at: str | dt.time | None,
    days: str | None,
    features: Mapping[str, float | str],
) -> Advice:
    """Rank a pair's paths for each class, at one time or over the whole day."""
    fitted_run.require_network(results, "advise on")
    results, minute = fitted_run.as_stored(results), None if at is None else _minute(at)
    config, model = fitted_run.config_of(results), fitted_run.specification_of(results.typed)
    with fitted_run.reading_tables_of(results):
        schedule = read_schedule(config, [])
    ends = two_stations(schedule.stations, origin, destination)
    origin, destination = schedule.stations.text(np.array(ends))
    demand = read_parts(results.location / "demand.parquet")
    all_trips = trips_by_day_minute(demand)
    own = demand[(demand["origin"] == origin) & (demand["destination"] == destination)]
    day_type = _day_type(days, all_trips)

    points, effects = fitted_run.points_of(results, model)
    tables = _tables(results, config, schedule, ends)
    run = fitted_run.baseline_of(results, config, tables, demand, effects)
    notices = fitted_run.cautions_about(results, model) + fitted_run.require_same_trains(
        results, run
    )
    service = run_service(run, np.array([ends[0] * len(schedule.stations) + ends[1]]))
    names, seen = _run_attributes(results, service, (origin, destination), model)
    windows = Windows.every(config.paths.window, also_at=[*seen.start, *seen.end])
    edges = windows.edges
    middles = (edges + np.append(edges[1:], MINUTES)) // 2
    times = np.append(middles, [] if minute is None else [minute]).astype(int) + day_type * MINUTES
    riders = _riders(demand, model, features)
    of_type = run.ridden[run.clock.is_weekend(run.ridden) == day_type]
    choices = choices_at(times, of_type, service, names, seen, model, points[0], riders)

    trips, network_trips = (
        np.add.reduceat(by_minute.reshape(2, MINUTES)[day_type], edges)
        for by_minute in (trips_by_day_minute(own), all_trips)
    )
    is_served = np.asarray(choices.runs.any(axis=1))
    window = None if minute is None else int(windows.of_day_minute[minute])
    if window is None:
        weights = (trips if trips.any() else network_trips) * is_served
    else:
        weights = np.append(np.zeros(len(edges)), is_served[-1])
    if not weights.any():
        when = "" if minute is None else f" at {clock_text(minute)}"
        raise DataError(
            f"The run's trains complete no path from {origin} to {destination}{when} on "
            f"{DAY_TYPES[day_type]}. {_service_hours(edges, is_served)}"
        )
    if config.paths.attributes == "trip":
        notices.append(_PERIOD_ATTRIBUTES)
    if own.empty:
        notices.append(_PAIR_NOT_TRAVELLED)
    if window is not None and not network_trips[window]:
        notices.append(_TIME_NOT_TRAVELLED)

    spans = windows.table().iloc[: len(edges)]
    summary: dict[str, Any] = {
        "origin": origin,
        "destination": destination,
        "days": DAY_TYPES[day_type],
        "at": None if minute is None else clock_text(minute),
        "window": None if window is None else spans.iloc[window][["start", "end"]].tolist(),
        "classes": ranking(service.network, names, choices, weights),
        "class_shares": results.typed.class_shares,
        "features": {name: float(value) for name, value in features.items()},
        "warnings": [vars(notice) for notice in notices],
    }
    return Advice(summary, by_window(service.network, names, choices, spans), results.typed)


def _minute(at: str | dt.time) -> int:
    if isinstance(at, dt.time):
        return 60 * at.hour + at.minute
    with suppress(ValueError):
        if (minute := minute_of_day(str(at))) < _LATEST:
            return minute % MINUTES
    raise ConfigError(f"at: {str(at)!r} is not a time of day. Write it as 08:15 or 17:30.")


def _day_type(days: str | None, trips: FloatArray) -> int:
    """The one that was asked for, or else the first on which the run has trips."""
    has_trips = trips.reshape(2, MINUTES).sum(axis=1) > 0
    if days is None:
        return int(has_trips.argmax())
    if (name := days.lower().removesuffix("s") + "s") not in DAY_TYPES:
        raise ConfigError(f"days: {days!r} is neither weekdays nor weekends. Give one of those.")
    if not has_trips[DAY_TYPES.index(name)]:
        raise ConfigError(f"The run has no trips on {name}. Use a run that has, or leave days out.")
    return DAY_TYPES.index(name)


def _tables(results: Results, config: Config, schedule: Schedule, ends: list[int]) -> MetroTables:
    """With the run's paths of the pair, if it has any."""
    names = schedule.stations.text(np.array(ends))
    legs = read_pair(results.location / "paths.csv", *names)
    data = config.data.model_copy(update={"paths": Source(frame=legs) if len(legs) else None})
    own = config.model_copy(update={"data": data})
    with fitted_run.reading_tables_of(results):
        wanted = "walks", "stairs", "left_behind", "paths"
        given = {name: read_given(name, own, schedule, []) for name in wanted}
    if paths := given["paths"]:
        given["paths"] = paths._replace(is_earlier=results.typed.is_before_format_3)
    return MetroTables(schedule, GivenTables(**given))


def _run_attributes(
    results: Results, service: Service, ends: tuple[str, str], model: Specification
) -> tuple[list[str], RunAttributes]:
    """The attributes to show, and the run's values of them."""
    rows = read_pair(results.location / "path_attributes.csv", *ends)
    names = list(
        dict.fromkeys([*(n for n in USUAL_ATTRIBUTES if n in rows), *model.path_attributes])
    )
    if rows.empty and (own := [name for name in names if name not in ATTRIBUTES]):
        raise DataError(
            f"The run has no trip from {ends[0]} to {ends[1]}, and so no {listing(own)} for those "
            "paths. Ask about a pair that was travelled."
        )
    start, end = np.zeros(len(rows), int), np.full(len(rows), 2 * MINUTES)
    if "start" in rows:
        offset = MINUTES * (rows["days"] == DAY_TYPES[1]).to_numpy(int)
        start, end = (offset + rows[n].map(minute_of_day).to_numpy(int) for n in ("start", "end"))
    path = pd.Index(service.network.path_names).get_indexer(rows["path"])
    return names, RunAttributes(path, start, end, rows[names].to_numpy(float))


def _riders(
    demand: pd.DataFrame, model: Specification, given: Mapping[str, float | str]
) -> FloatArray:
    names = model.products.features
    cells = demand[[FEATURE + name for name in names]].to_numpy(float)
    riders = typical_riders(cells, trips_by_class(demand).to_numpy(float))
    for name, value in given.items():
        if name not in names:
            hint = suggestion(name, names) if names else "It has none; leave features out."
            raise ConfigError(f"{name!r} is not a card feature in the model's products. {hint}")
        number = math.nan
        with suppress(TypeError, ValueError):
            number = float(value)
        if not math.isfinite(number):
            raise ConfigError(f"The feature {name!r} must be a number, not {value!r}.")
        riders[:, :, names.index(name)] = number
    return riders


def _service_hours(edges: IntArray, served: BoolArray) -> str:
    starts = edges[served[: len(edges)]]
    if not len(starts):
        return "Check that its trains cover both stations."
    ends = np.append(edges[1:], MINUTES)[served[: len(edges)]]
    first, last = starts[~np.isin(starts, ends)], ends[~np.isin(ends, starts)]
    spans = (f"{clock_text(a)} to {clock_text(b)}" for a, b in zip(first, last, strict=True))
    return f"Choose a time from about {' or '.join(spans)}."
