"""The files of GTFS feeds, and the columns of them that are read."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from distpc.config import Data, Feed
from distpc.core.arrays import IntArray
from distpc.core.clock import WEEK
from distpc.core.errors import DataError
from distpc.core.text import listing
from distpc.read.tables.files import File, find_files, zip_members
from distpc.read.tables.rows import Rows
from distpc.read.tables.schemas import Schema
from distpc.read.tables.table import Table

TRANSFER_ENDS = tuple(
    f"{end}_{what}_id" for what in ("stop", "route", "trip") for end in ("from", "to")
)
_COLUMNS = {
    "routes": (("route_id", "route_type"), ("route_short_name", "route_long_name")),
    "trips": (("route_id", "service_id", "trip_id"), ("block_id",)),
    "agency": ((), ("agency_timezone",)),
    "stop_times": (
        ("trip_id", "stop_id", "stop_sequence", "arrival_time", "departure_time"),
        ("pickup_type", "drop_off_type", "shape_dist_traveled"),
    ),
    "stops": (("stop_id",), ("stop_name", "stop_code", "parent_station", "stop_lat", "stop_lon")),
    "calendar": (("service_id", *WEEK, "start_date", "end_date"), ()),
    "calendar_dates": (("service_id", "date", "exception_type"), ()),
    "frequencies": (("trip_id", "start_time", "end_time", "headway_secs"), ("exact_times",)),
    "transfers": ((), (*TRANSFER_ENDS, "transfer_type", "min_transfer_time")),
}
_REQUIRED = ("routes", "trips", "stop_times", "stops")


@dataclass(frozen=True)
class FeedFiles:
    name: str
    files: Mapping[str, File]
    encoding: str | None

    def pieces(self, name: str) -> Iterator[Rows]:
        """An optional file that is missing or empty has no rows."""
        file = self.files.get(name)
        if file and (name in _REQUIRED or file.head(64).strip(b"\xef\xbb\xbf \r\n")):
            yield from Table.of_file(
                Schema("gtfs", *_COLUMNS[name], mappable=False), file, self.encoding
            ).pieces()

    def rows(self, name: str) -> Rows | None:
        pieces = [rows for rows in self.pieces(name) if len(rows)]
        if not pieces and name in _REQUIRED:
            raise DataError(f"{self.files[name]} has no rows. Download the feed again.")
        return Rows.join(pieces) if pieces else None

    def required(self, name: str) -> Rows:
        rows = self.rows(name)
        assert rows is not None
        return rows


def is_feed(files: list[File]) -> bool:
    if files and files[0].head(2) == b"PK":
        files = [*zip_members(files[0]), *files]
    return any((file.member or file.location.name).endswith("stop_times.txt") for file in files)


def open_feeds(source: Feed, data: Data) -> list[FeedFiles]:
    """Each zip file is a feed, and so is each folder of loose files."""
    feeds, loose = [], defaultdict(list)
    files = find_files("gtfs", source.path, data.storage_options)
    for file in files:
        if file.head(2) == b"PK":
            feeds.append((str(file), zip_members(file)))
        elif len(files) == 1:
            raise DataError(f"data.gtfs: {file} is not a zip file. Give the feed's zip or folder.")
        else:
            loose[str(file).rpartition("/")[0]].append(file)
    unpacked = [item for item in loose.items() if any(_stem(file) in _COLUMNS for file in item[1])]
    if unpacked and len(source.path) == 1:  # a zip beside its own contents is no second feed
        feeds = []
    return [_open(name, own, source.encoding) for name, own in unpacked + feeds or loose.items()]


def _stem(file: File) -> str:
    stem, _, suffix = (file.member or file.location.name).rpartition("/")[2].lower().rpartition(".")
    return stem if suffix in ("txt", "csv") else ""


def _open(name: str, files: list[File], encoding: str | None) -> FeedFiles:
    found: dict[str, File] = {}
    for file in files:
        if (stem := _stem(file)) in _COLUMNS and found.setdefault(stem, file) is not file:
            raise DataError(f"{name} holds two feeds ({stem}.txt is there twice). List each apart.")
    missing = [f"{stem}.txt" for stem in _REQUIRED if stem not in found]
    if not {"calendar", "calendar_dates"} & set(found):
        missing.append("calendar.txt or calendar_dates.txt")
    if missing:
        raise DataError(
            f"{name} lacks {listing(missing)}, which a GTFS feed needs. Ask for a whole feed."
        )
    return FeedFiles(name, found, encoding)


def text_frame(rows: Rows, *names: str) -> pd.DataFrame:
    """Spelt as `positions` spells them, so that ids match from file to file."""
    labels = {name: rows.labels(name) for name in names}
    return pd.DataFrame(
        {n: np.array([*texts, ""], object)[codes] for n, (codes, texts) in labels.items()}
    )


def positions(rows: Rows, column: str, known: pd.Index) -> IntArray:
    labels = rows.labels(column)
    return labels.through(known.get_indexer(labels.names))
