"""A finished run, taken up again for a forecast or for advice."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from distpc.choice.parameters import Specification
from distpc.choice.quadrature import FIRST_NODES
from distpc.comparison.runs import Platforms
from distpc.config import Config, Panel
from distpc.config.data import SERVICE_TABLES
from distpc.config.periods import filled, has_placeholders
from distpc.core.arrays import FloatArray, hashed
from distpc.core.errors import GRAVE, ConfigError, DataError, FolderError, Notice
from distpc.core.progress import log
from distpc.core.text import listing
from distpc.data.products import Products
from distpc.data.workspace import Optima
from distpc.forecast.baseline import Baseline, run_days
from distpc.forecast.effects import RunEffects
from distpc.forecast.intervals import points_around
from distpc.forecast.names import directory_codes
from distpc.forecast.run_summary import RunSummary
from distpc.forecast.run_trips import full_days
from distpc.jobs.provenance import provenance
from distpc.jobs.stored_trips import read_entries, seconds_of, trips_by_day_minute
from distpc.journey.supply import MetroTables
from distpc.network.effects import KEYS
from distpc.read.config_file import load_config
from distpc.results.cautions import costs_of, how_to_fix
from distpc.results.results import Results
from distpc.runtime.storage import Location

_CONFIG = "config.fitted.yaml"
_SAME_TRAINS = 0.95  # of a line's calls, as versions mend the same records a little differently


def as_stored(results: Results) -> Results:
    """The run as its folder has it: the caller may have edited the tables of theirs."""
    return Results.load(results.location.url, dict(results.location.options))


def require_network(results: Results, purpose: str) -> None:
    if not results.typed.has_network:
        raise FolderError(
            f"{results.folder} is a run on a `choices` table, which has no network to {purpose}."
        )


def config_of(results: Results, overrides: Iterable[str] = ()) -> Config:
    """The run's fitted config without its tables of riders, of single departures, of capacity and
    of the service. It keeps path_attributes only if the user gave them."""
    root, inputs = results.location, results.typed.inputs
    unwanted = ["trips", "taps", "passengers", "left_behind_by_departure", "capacity"]
    unwanted += SERVICE_TABLES
    unwanted += [] if "path_attributes" in inputs else ["path_attributes"]
    config = load_config(
        (root / _CONFIG).url, [*(f"data.{name}=" for name in unwanted), *overrides]
    )
    if "DataFrame" in inputs.get("trains", {}):  # format 1 did not keep it
        assert config.data.trains is not None
        if not (file := Location.at(config.data.trains.path[0], root.options)).exists():
            raise FolderError(f"The run's trains were a DataFrame. Save it as {file}.")
    data = config.data.model_copy(update={"storage_options": dict(root.options)})
    return config.model_copy(update={"data": data})


@contextmanager
def reading_tables_of(results: Results) -> Iterator[None]:
    """The user gave no config here, so an error must say which one names the faulty table."""
    try:
        yield
    except (ConfigError, DataError) as error:
        raise type(error)(f"In the run's {results.location / _CONFIG}: {error}") from None


def platforms_of(results: Results) -> Platforms:
    """Those at which its trains call. For a run of format 1, those that its riders used."""
    if not results.typed.has_network:
        return frozenset()
    table = results.platform_loads if results.typed.loads else results.link_loads
    links = table[["line", "station", "towards"]].drop_duplicates().to_numpy().tolist()
    return frozenset((line, a, b) for lines, a, b in links for line in lines.split("|"))


def baseline_of(
    results: Results, config: Config, tables: MetroTables, demand: pd.DataFrame, effects: RunEffects
) -> Baseline:
    """`demand` is the run's demand.parquet."""
    run, schedule = results.typed, tables.schedule
    ridden = dates = run_days(config, schedule, run)
    if entries := read_entries(results.location, schedule.stations, dates):
        ridden = full_days(entries.by_day)
    loads = results.platform_loads if run.loads else None
    return Baseline(config, run, tables, ridden, trips_by_day_minute(demand), loads, effects)


def specification_of(run: RunSummary) -> Specification:
    form = run.model
    panel = Panel(**form.panel) if form.panel else None
    return Specification(
        form.attributes,
        form.membership,
        form.shared,
        form.by_class,
        run.classes,
        panel,
        (panel and panel.nodes) or FIRST_NODES,
        products=Products(form.products, form.card_features),
    )


def points_of(results: Results, model: Specification) -> tuple[FloatArray, RunEffects]:
    """The parameters at the estimate and at the points around it, and the effects at those."""
    table, size = results.effects, len(model.names)
    point = np.append(results.estimates["estimate"], table["estimate"]).astype(float)
    points, left = points_around(model, point, results.total_covariance.to_numpy(float))
    sd = results.typed.effects.sd
    return points[:, :size], RunEffects(table[KEYS], points[:, size:], left, sd)


def cautions_about(results: Results, model: Specification) -> list[Notice]:
    """The reasons for doubt that anything made from the run inherits."""
    notices = []
    for warning in results.typed.warnings:
        if warning.code in {"not_identified", *GRAVE} - {"wrong_sign"}:
            notices.append(Notice(warning.code, f"In the run: {warning.message}"))
    positive = results.estimates.query("estimate > 0").index
    if liked := [name for name in positive if name in costs_of(model)]:
        message = (
            f"The run has {listing(liked)} above 0, as if riders liked it, so a worse service "
            f"may show as a gain. {how_to_fix(liked[0])}"
        )
        notices.append(Notice("wrong_sign", message))
    return notices


def require_same_trains(results: Results, run: Baseline) -> list[Notice]:
    """A run keeps the path of its trains, and a new timetable may since have taken its place."""
    config, schedule = run.config, run.tables.schedule
    if config.data.learnt_trains:  # which the run keeps in its own folder
        return []
    name = "gtfs" if config.data.gtfs else "trains"
    then, now = run.summary.inputs[name], provenance(config, results.location)["inputs"][name]
    if "DataFrame" in "".join(then) or sorted(now.values()) == sorted(then.values()):
        return []
    if run.summary.loads:
        stored, calls = results.train_loads, schedule.around(run.days)
        left = hashed(
            directory_codes(stored["line"], schedule.lines),
            directory_codes(stored["station"], schedule.stations),
            seconds_of(stored["departure"]),
        )
        listed = hashed(calls.line, calls.station, run.clock.local(calls.departure))
        found = pd.Series(left).isin(listed).groupby(stored["line"].to_numpy()).mean()
        if len(other := found.index[found < _SAME_TRAINS]):
            raise DataError(
                f"data.{name} in {results.location / _CONFIG} no longer has the run's trains of "
                f"line {listing(other)}. Put the file back as it was, or correct its path there. "
                "A new timetable belongs in a scenario."
            )
    message = f"data.{name} is not as it was in the run, so this may rest on other trains."
    return [Notice("trains_changed", message)]


def earlier_optima(folder: str | Path | None, config: Config) -> Optima:
    """The estimates of the run in a folder, or none if that run is no sound start."""
    if folder is None:
        return {}
    try:
        earlier = Results.load(filled(folder, config.data.period), config.data.storage_options)
    except FolderError:
        if not has_placeholders(folder):
            raise
        log.info("The period before has no finished run, so this one starts cold")
        return {}
    summary, spare = earlier.typed, {"empty_class", "duplicate_classes"}
    if not earlier.converged or spare & summary.codes:
        log.info("%s did not reach a sound optimum, so this run starts cold", earlier.folder)
        return {}
    log.info("Starting from the estimates in %s", earlier.folder)
    fits = {1: summary.baseline.parameters, summary.classes: summary.parameters}
    return {k: {name: entry.estimate for name, entry in fit.items()} for k, fit in fits.items()}
