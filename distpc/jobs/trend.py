"""`distpc trend`, from top to bottom."""

import json
from collections import ChainMap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from distpc.comparison.class_matching import Period
from distpc.comparison.trends import follow
from distpc.core.errors import FAILING, ConfigError, DataError, FolderError
from distpc.core.progress import log
from distpc.core.text import listing
from distpc.jobs.fitted_run import as_stored, platforms_of
from distpc.jobs.side_folder import SideFolder
from distpc.results.csv_files import write_csv
from distpc.results.posterior_tables import read_class_evidence
from distpc.results.report.pages import REPORT, write_trend_report
from distpc.results.results import Results
from distpc.results.stored import to_json
from distpc.results.trend import TREND_FORMAT, Trend
from distpc.runtime.lease import Lease
from distpc.runtime.storage import Location, explained

_WRITTEN = ("trend.csv", "class_changes.csv", REPORT)
_LEAST_CHANGE = 0.1


def trend_folder(out: str | Path, options: Mapping[str, Any]) -> SideFolder:
    """The folder, once it is seen that a trend may be written there."""
    folder = SideFolder(Location.at(out, options), "trend", "runs", _WRITTEN)
    folder.require_free([])
    return folder


def follow_runs(
    runs: Sequence[Results],
    out: str | Path,
    *,
    add: bool = False,
    least_change: float | None = None,
    force: bool = False,
    options: Mapping[str, Any] | None = None,
) -> Trend:
    """Write the trend of these runs, or with `add`, of those that the folder lists as well.
    The storage `options` are by default those of the runs."""
    runs = [as_stored(run) for run in runs]
    folders = [run.folder for run in runs]
    if len(runs) < (1 if add else 2):
        raise ConfigError("A trend needs two runs or more. To add one to a trend, use --add.")
    for run in runs:
        if failed := sorted(_failures(run)):
            raise DataError(
                f"{run.folder} has the warning {failed[0]}, so none of its figures holds, and it "
                "cannot be in a trend. Leave it out, or correct its inputs and run it again."
            )
    if twice := [folder for folder in set(folders) if folders.count(folder) > 1]:
        raise ConfigError(f"{listing(sorted(twice))} is given twice. Give each run once.")
    options = dict(options or ChainMap(*(dict(run.location.options) for run in runs)))
    folder = trend_folder(out, options)
    root = folder.root
    with explained(str(root)), Lease(root / ".distpc-lock").held():  # or an addition could be lost
        held = Trend.load(root.url, options).summary if folder.held() else {}
        others = [run["folder"] for run in held.get("runs", ()) if run["folder"] not in folders]
        if add:
            runs = _added_to(held, runs, root, options)
            least_change = held.get("least_change") if least_change is None else least_change
        elif others and not force:
            raise FolderError(
                f"{root} holds a trend that also has {listing(others)}. Use --add to keep those, "
                "--force to replace it, or another --out."
            )
        summary = _summary(runs, _LEAST_CHANGE if least_change is None else least_change)
        found = Trend(root, json.loads(summary))
        with folder.rewriting():
            write_csv(root / "trend.csv", found.estimates)
            write_csv(root / "class_changes.csv", found.class_changes)
            write_trend_report(root, found.summary)
            folder.record.write(summary)
    facts = {"trend": str(root), "moved": found.moved, "cards_changed": found.cards_changed}
    log.info("The trend in %s has %s", root, listing(found.runs, 12), extra={"facts": facts})
    return found


def _failures(run: Results) -> set[str]:
    """Only an earlier version published a run with these, unless its config accepted them."""
    return run.typed.codes.intersection(FAILING).difference(run.typed.accepted)


def _added_to(
    held: Mapping[str, Any], runs: list[Results], root: Location, options: dict[str, Any]
) -> list[Results]:
    """Each new run goes before the first that starts later, so that a missed month can follow."""
    new, listed = {run.folder: run for run in runs}, []
    for folder in (run["folder"] for run in held.get("runs", ())):
        try:
            listed.append(new.pop(folder) if folder in new else Results.load(folder, options))
        except FolderError:
            raise FolderError(
                f"The trend in {root} has the run {folder}, which is no longer there. Put it back, "
                "or give `distpc trend` the runs that are left, with --force."
            ) from None
    for run in new.values():
        later = (n for n, other in enumerate(listed) if "" < _first_day(run) < _first_day(other))
        listed.insert(next(later, len(listed)), run)
    return listed


def _first_day(run: Results) -> str:
    return min(run.typed.days, default="")


def _summary(runs: Sequence[Results], least_change: float) -> str:
    names = _short_names([run.folder for run in runs])
    periods = [
        Period(name, run.typed, run.covariance.astype(float), platforms_of(run))
        for name, run in zip(names, runs, strict=True)
    ]
    found = follow(periods, lambda n: read_class_evidence(runs[n].location), least_change)
    for entry, run in zip(found["runs"], runs, strict=True):
        entry["folder"] = run.folder
    return to_json({"format_version": TREND_FORMAT} | found)


def _short_names(folders: list[str]) -> list[str]:
    """The last parts of the folders' paths, as many as it takes to tell them apart."""
    parts = [folder.replace("\\", "/").split("/") for folder in folders]
    for depth in range(1, max(map(len, parts))):
        if len(set(names := ["/".join(own[-depth:]) for own in parts])) == len(folders):
            return names
    return folders
