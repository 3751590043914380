"""A run's own tables, given to another run. Some are made from others, and must not hide an edit
to those (docs/results.md, Correcting a run)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from distpc.config import Config, Source
from distpc.core.errors import DataError
from distpc.core.progress import log
from distpc.core.text import listing
from distpc.read.tables.files import File
from distpc.read.tables.schemas import PATH_ATTRIBUTES
from distpc.results.csv_files import read_csv
from distpc.runtime.folder import RESULTS
from distpc.runtime.overwriting import read_record
from distpc.runtime.storage import Location

WATCHED = ("walks.csv", "left_behind.csv", "path_attributes.csv")  # their hashes are kept
_MADE_FROM = {"walks": {"walk", "out_of_vehicle"}, "left_behind": {"denied_wait"}}
_COPYING_SECONDS = 10  # by which a copy of a run's folder may put its files out of order


class Written(NamedTuple):
    """A table in the folder of a finished run."""

    file: Location
    folder: Location
    run: Mapping[str, Any]  # its results.json

    @classmethod
    def of(cls, name: str, config: Config) -> "Written | None":
        source: Source | None = getattr(config.data, name)
        if not source or len(source.path) != 1:
            return None
        file = Location.at(source.path[0], config.data.storage_options)
        if file.name not in (f"{name}.csv", f"{name}.parquet"):
            return None
        folder = Location(file.url.removesuffix(f"/{file.name}"), file.options)
        run = read_record(folder / RESULTS, "identity")
        return cls(file, folder, run) if run and file.exists() else None

    @property
    def is_edited(self) -> bool:
        if hashes := self.run.get("hashes"):
            return bool(content_hash(self.file) != hashes[self.file.name])
        return self.file.modified() > (self.folder / RESULTS).modified() + _COPYING_SECONDS


def content_hash(file: Location) -> str:
    return File(file, 0, None).fingerprint()


def following_edits(config: Config) -> Config:
    """Less what a run worked out from its walks and crowding, where those may have changed."""
    tables = {name: Written.of(name, config) for name in (*_MADE_FROM, "paths")}
    folders = {table.folder for table in tables.values() if table}
    stored = [Written.of(name, config) for name in ("path_attributes", "left_behind_by_departure")]
    attributes, by_departure = (own if own and own.folder in folders else None for own in stored)
    if not (own := attributes or by_departure):
        return config
    changed = [
        name
        for name in _MADE_FROM
        if not ((table := tables[name]) and table.folder == own.folder and not table.is_edited)
    ]
    update: dict[str, Source | None] = {}
    if by_departure and "left_behind" in changed:
        log.info("left_behind has changed, so it replaces the run's left_behind_by_departure")
        update["left_behind_by_departure"] = None
    # An earlier version's attributes are kept if they can be, as it worked them out its own way.
    if attributes and (changed or "hashes" in attributes.run):
        update |= _own_attributes(attributes, changed)
    return config.model_copy(update={"data": config.data.model_copy(update=update)})


def _own_attributes(table: Written, changed: list[str]) -> dict[str, Source | None]:
    """The columns that the user gave the run, and `crowding`, which came from its loads."""
    with table.file.open() as stream:
        names = stream.readline().decode("utf-8-sig", errors="replace")
    given = table.run.get(
        "given_attributes", None if "path_attributes" in table.run["inputs"] else []
    )
    if given is None or table.is_edited:
        if hidden := sorted(n for source in changed for n in _MADE_FROM[source] if n in names):
            raise DataError(
                f"{table.file} has values of your own, and its {listing(hidden)} would hide the "
                f"change to data.{changed[0]}. Delete those columns, or leave the table out with "
                "`--set data.path_attributes=`."
            )
        return {}
    if not (given or "crowding" in names):
        return {"path_attributes": None}
    frame = read_csv(table.file).filter([*PATH_ATTRIBUTES.columns, *{*given, "crowding"}])
    return {"path_attributes": Source(frame=frame[sorted(frame)])}
