"""A finished run, taken up again for a forecast or for advice."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from distpc.choice.parameters import Specification
from distpc.choice.quadrature import FIRST_NODES
from distpc.comparison.runs import Platforms
from distpc.config import Config, Panel
from distpc.config.periods import filled, has_placeholders
from distpc.core.arrays import FloatArray
from distpc.core.clock import MINUTES
from distpc.core.errors import GRAVE, ConfigError, DataError, FolderError, Notice
from distpc.core.progress import log
from distpc.core.text import listing
from distpc.data.products import Products
from distpc.data.workspace import Optima
from distpc.forecast.effects import RunEffects
from distpc.forecast.intervals import points_around
from distpc.forecast.run_summary import RunSummary
from distpc.jobs.provenance import provenance
from distpc.network.effects import KEYS
from distpc.read.config_file import load_config
from distpc.results.cautions import costs_of, how_to_fix
from distpc.results.results import Results
from distpc.runtime.storage import Location

_CONFIG = "config.fitted.yaml"


def as_stored(results: Results) -> Results:
    """The run as its folder has it: the caller may have edited the tables of theirs."""
    return Results.load(results.location.url, dict(results.location.options))


def require_network(results: Results, purpose: str) -> None:
    if not results.typed.has_network:
        raise FolderError(
            f"{results.folder} is a run on a `choices` table, which has no network to {purpose}."
        )


def config_of(results: Results) -> Config:
    """The run's fitted config without its tables of riders, stairs, delays and capacity. It keeps
    path_attributes only if the user gave them."""
    root, inputs = results.location, results.typed.inputs
    unwanted = ["trips", "taps", "passengers", "left_behind_by_departure", "delays", "capacity"]
    unwanted += ["stairs"] if "path_attributes" in inputs else ["stairs", "path_attributes"]
    config = load_config((root / _CONFIG).url, [f"data.{name}=" for name in unwanted])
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


def trips_by_class(demand: pd.DataFrame) -> pd.DataFrame:
    """Those columns of demand.parquet."""
    return demand.filter(regex="^class_")


def trips_by_day_minute(demand: pd.DataFrame) -> FloatArray:
    trips = trips_by_class(demand).sum(axis=1)
    return np.asarray(np.bincount(demand["moment"], trips, 2 * MINUTES))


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


def cautions_about(results: Results, model: Specification, config: Config) -> list[Notice]:
    """The reasons for doubt that anything made from the run inherits."""
    notices, then = [], results.typed.inputs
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
    trains = "gtfs" if config.data.gtfs else "trains"
    now = provenance(config, results.location)["inputs"][trains]
    were_files = "DataFrame" not in "".join(then[trains])
    if were_files and sorted(now.values()) != sorted(then[trains].values()):
        message = f"data.{trains} is not as it was in the run, so this rests on other trains."
        notices.append(Notice("trains_changed", message))
    if config.paths.attributes == "trip":
        message = "The run followed actual trains; this uses each window's mean times."
        notices.append(Notice("period_attributes", message))
    return notices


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
