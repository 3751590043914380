"""The last stage: write every output beside the checkpoints, then swap them in at once."""

import json
from functools import partial
from typing import Any

import numpy as np
import yaml

from distpc.calibration.metro import Metro
from distpc.calibration.path_prior import USUAL_ATTRIBUTES
from distpc.choice.parameters import Specification
from distpc.config import Config
from distpc.core.progress import timed
from distpc.core.workers import Remote, Workers
from distpc.data.workspace import Workspace
from distpc.estimation.intervals.covariance import Errors
from distpc.estimation.model_selection import Estimates
from distpc.jobs.fed_back import WATCHED, content_hash
from distpc.jobs.fitted_config import (
    BY_DEPARTURE,
    FED_BACK,
    fitted_config,
    kept_frames,
    write_frames,
)
from distpc.jobs.service import service_outputs
from distpc.loads.assignment import Flows
from distpc.results import tables, train_tables
from distpc.results.csv_files import write_csv
from distpc.results.effect_costs import effects_table
from distpc.results.network_files import LINK_MAP, write_link_map, write_path_attributes
from distpc.results.posterior_tables import CLASS_EVIDENCE
from distpc.results.report import pages
from distpc.results.results import FORMAT_VERSION, TOTAL_COVARIANCE
from distpc.results.stored import to_json
from distpc.results.summary import Findings, summarise
from distpc.runtime.folder import RunFolder
from distpc.runtime.storage import Location

_OUTPUTS = [
    *(f"{name}.csv" for name in FED_BACK),
    *(
        f"{name}.csv"
        for name in (
            "estimates",
            "covariance",
            "effects",
            "path_shares",
            "link_loads",
            "transfers",
            "journey_times",
            "platform_loads",
            "stairs",
            "disruptions",
        )
    ),
    *(f"{name}.parquet" for name in ("passengers", "demand", "train_loads", "entries", "delays")),
    "tap_ins.parquet",
    f"{CLASS_EVIDENCE}.parquet",
    TOTAL_COVARIANCE,
    f"{BY_DEPARTURE}.parquet",
    train_tables.ADDED_RUNS,
    train_tables.LEARNT_TRAINS,
    LINK_MAP,
    "config.fitted.yaml",
    "report.html",
]


def outputs_of(config: Config) -> list[str]:
    """The names that a run may write."""
    optional = ["trips.parquet"] if config.outputs.trip_posteriors else []
    return [*_OUTPUTS, *optional, *service_outputs(config), *kept_frames(config).values()]


def publish(
    work: Workspace,
    folder: RunFolder,
    provenance: dict[str, Any],
    found: Findings,
    metro: Metro | None,
) -> None:
    out, config = folder.staging, work.config
    _, estimates, errors, assignment, loads, _ = found
    with timed("write", work.timing):
        estimates = estimates.as_reported()
        figures = summarise(work, found._replace(estimates=estimates), metro)
        result: dict[str, Any] = {"format_version": FORMAT_VERSION} | figures | provenance
        write_csv(out / "estimates.csv", tables.estimates(result["parameters"]))
        _write_covariances(out, estimates, errors)
        if metro and assignment.flows and loads:
            paths = metro.supply.network, assignment.flows.loads.paths
            effects = effects_table(estimates.model, estimates.fit, errors.total, *paths)
            write_csv(out / "effects.csv", effects)
            _write_link_tables(out, metro, assignment.flows, result["loads"]["expansion"])
            by_platform = train_tables.platform_loads(
                metro.supply.network, loads.platforms, loads.capacity.riders
            )
            write_csv(out / "platform_loads.csv", by_platform)
        write_frames(config.data, kept_frames(config), out)
        fitted = fitted_config(config, estimates, errors, metro)
        for file in (train_tables.ADDED_RUNS, train_tables.LEARNT_TRAINS):
            if (out / file).exists():
                fitted["data"][file.partition(".")[0]] = file
        (out / "config.fitted.yaml").write(
            yaml.safe_dump(fitted, sort_keys=False, allow_unicode=True)
        )
        report = _report(work.workers, out, json.loads(to_json(result)))
        if metro and assignment.flows:
            hashes = work.workers.map(content_hash, [out / name for name in WATCHED])
            result["hashes"] = dict(zip(WATCHED, hashes, strict=True))
        work.workers.gather([report])
    folder.publish(to_json(result | {"timing": work.timing, "files": folder.staged()}))


def _report(workers: Workers, out: Location, summary: dict[str, Any]) -> Remote[object]:
    """On the workers, as a large network's takes seconds and hundreds of megabytes to draw."""
    network = workers.submit(partial(pages.network_part, out, summary))
    trains = workers.submit(partial(pages.trains_part, out, summary))
    return workers.submit(partial(pages.finish_run_report, out, summary), network, trains)


def _write_covariances(out: Location, estimates: Estimates, errors: Errors) -> None:
    names, fit = estimates.model.names, estimates.fit
    write_csv(out / "covariance.csv", tables.covariance(names, fit.covariance))
    rows = [f"effect.{row}" for row in range(len(fit.point) - len(names))]
    with (out / TOTAL_COVARIANCE).writing() as stream:
        tables.covariance([*names, *rows], errors.total).to_parquet(stream, index=False)


def _write_link_tables(out: Location, metro: Metro, flows: Flows, expansion: float) -> None:
    network, windows, loads = metro.supply.network, metro.supply.windows, flows.loads
    links = tables.expanded(tables.link_loads(network, windows, loads.links), expansion)
    transfers = tables.expanded(tables.transfers(network, windows, loads.transfers), expansion)
    write_csv(out / "link_loads.csv", links)
    write_csv(out / "transfers.csv", transfers)
    write_link_map(out, links, metro.supply.coordinates())


def write_path_tables(
    out: Location, config: Config, model: Specification, metro: Metro, flows: Flows
) -> None:
    """Those of paths, their attributes and the journey model, which need no worker."""
    network = metro.supply.network
    write_csv(out / "path_shares.csv", tables.path_shares(network, flows.loads.paths))
    write_csv(out / "paths.csv", tables.paths(network))
    write_csv(
        out / "walks.csv", tables.walks(network, metro.supply.walk_table, metro.journey.walks)
    )
    write_csv(out / "left_behind.csv", tables.left_behind(network, metro.journey.crowding))
    if metro.journey.stairs.found:
        write_csv(out / "stairs.csv", tables.stairs(network, metro.journey.stairs))
    if len((denials := metro.journey.crowding.by_departure).days):
        table = tables.left_behind_by_departure(network, denials, config.data.clock)
        with (out / f"{BY_DEPARTURE}.parquet").writing() as stream:
            table.to_parquet(stream, index=False)
    _write_attributes(out, model, metro, flows)


def _write_attributes(out: Location, model: Specification, metro: Metro, flows: Flows) -> None:
    network, windows = metro.supply.network, metro.supply.windows
    names = list(dict.fromkeys([*USUAL_ATTRIBUTES, *model.path_attributes]))
    travelled = np.unpackbits(flows.travelled, count=len(network.pairs) * len(windows))
    cells = np.flatnonzero(travelled)
    write_path_attributes(out / "path_attributes.csv", network, metro.attributes, names, cells)
