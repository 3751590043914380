"""`distpc predict`, from top to bottom."""

import json
from functools import partial
from pathlib import Path
from typing import Any

from distpc.config.scenario import Scenario
from distpc.core.errors import FolderError
from distpc.jobs.fitted_run import as_stored, require_network
from distpc.jobs.forecasting import forecast
from distpc.jobs.run import StartWorkers
from distpc.jobs.scenario_tables import scenario_files
from distpc.jobs.scratch import in_scratch_folder
from distpc.jobs.side_folder import SideFolder
from distpc.results.csv_files import write_csv
from distpc.results.forecast import FORECAST_FORMAT, Forecast
from distpc.results.network_files import LINK_MAP, write_link_map
from distpc.results.report.pages import write_forecast_report
from distpc.results.results import Results
from distpc.results.stored import to_json
from distpc.runtime.storage import Location

_WRITTEN = ("path_shares.csv", "link_loads.csv", "transfers.csv", "paths.csv", "report.html")
# A forecast of format 1 lacks these, so files of their names beside it are the user's own.
_SINCE_FORMAT_2 = (
    *(f"benefits_by_{name}.csv" for name in ("station", "pair", "period")),
    "error_sources.csv",
)


def predict_with(
    start_workers: StartWorkers,
    results: Results,
    scenario: Scenario,
    out: str | Path | None,
    *,
    force: bool = False,
    source: str | None = None,
) -> Forecast:
    """Write a forecast into a folder. `source` is the scenario's own file."""
    if out is None:
        return in_scratch_folder(partial(predict_with, start_workers, results, scenario))
    root = Location.at(out, scenario.data.storage_options or results.location.options)
    require_network(results, "change")
    heading = {"run": results.folder, "scenario": scenario.sentences()}
    inputs = [*([source] if source else []), *scenario_files(scenario)]
    inputs += [file for files in results.typed.inputs.values() for file in files]
    folder = SideFolder(root, "forecast", "scenario", _WRITTEN, [*_SINCE_FORMAT_2, LINK_MAP])
    folder.require_free(inputs)
    if (held := folder.held()) and not (force or _is_repeat(held, heading)):
        raise FolderError(
            f"{root} already holds another forecast. Choose another --out, or add --force."
        )
    tables, figures = forecast(start_workers, as_stored(results), scenario)
    with folder.rewriting():
        folder.record.remove()
        for name, table in tables.items():
            write_csv(root / f"{name}.csv", table)
        mapped = write_link_map(root, tables["link_loads"], figures["coordinates"])
        found = to_json(
            {"format_version": FORECAST_FORMAT}
            | heading
            | figures
            | {"files": [*_WRITTEN, *_SINCE_FORMAT_2, *mapped]}
        )
        write_forecast_report(root, json.loads(found))
        folder.record.write(found)
    return Forecast(root, json.loads(found))


def _is_repeat(held: dict[str, Any], heading: dict[str, Any]) -> bool:
    """Format 1 lists the same sentences in another order."""
    return bool(
        held["run"] == heading["run"] and sorted(held["scenario"]) == sorted(heading["scenario"])
    )
