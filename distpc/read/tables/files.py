"""Finding a table's files, and opening them whatever their compression."""

import hashlib
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any, cast
from urllib.parse import unquote

import fsspec
import pyarrow as pa

from distpc.config import Data
from distpc.core import limits
from distpc.core.errors import DataError
from distpc.core.text import listing
from distpc.runtime.folder import RESULTS
from distpc.runtime.listing import Entry, files_under, matches
from distpc.runtime.storage import Location, explained

_COMPRESSION = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, pa.ArrowException, OSError)
# Notes, and what operating systems, spreadsheets, Spark and Arrow leave beside a table.
_NEVER_ROWS = (
    r"\.(md|ya?ml|crc|ini|pdf|log)$|(^|/)(\.|~\$|__macosx/)"
    r"|(^|/)_(success|(common_)?metadata|(started|committed)_\d+)$"
)
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class File:
    """One file of a table, which may be a member of a zip archive."""

    location: Location
    size: int
    etag: str | None  # on an object store
    member: str | None = None

    def __str__(self) -> str:
        return f"{self.location} ({self.member})" if self.member else str(self.location)

    @contextmanager
    def open(self, *, unpacked: bool = True) -> Iterator[IO[bytes]]:
        """The file's content. Damage found while reading it becomes a DataError."""
        try:
            with explained(str(self)), ExitStack() as stack:
                stream = stack.enter_context(self.location.open())
                compression = _compression(stream) if unpacked else None
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    stream = stack.enter_context(archive.open(self.member))
                elif compression == "zstd":
                    stream = stack.enter_context(pa.CompressedInputStream(stream, compression))
                elif compression:
                    content = fsspec.compression.compr[compression](stream, mode="rb")
                    stream = stack.enter_context(content)
                yield stream
        except PermissionError:
            raise DataError(f"{self}: access is refused. Check the permissions.") from None
        except (*_DAMAGE, NotImplementedError, RuntimeError) as error:
            raise DataError(
                f"{self} cannot be read ({error}). If it is damaged or cut short, export it again."
            ) from None

    def is_packed(self) -> bool:
        with self.location.open() as stream:
            return bool(self.member or _compression(stream))

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    @property
    def partitions(self) -> dict[str, str | None]:
        """The columns that its folders' names hold, as in `date=2025-03-03/`. pandas and Arrow
        leave those out of the files."""
        folders = f"{self.location}/{self.member or ''}".rstrip("/").split("/")[:-1]
        pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
        return {name: None if value == _NO_PARTITION else value for name, value in pairs}

    def fingerprint(self) -> str:
        """A hash of the content. An object store has made one already."""
        if self.etag:
            return f"{self.size}:{self.etag}"
        with self.open(unpacked=False) as stream:
            return f"sha256:{hashlib.file_digest(cast(Any, stream), 'sha256').hexdigest()}"


def find_files(key: str | None, paths: list[str], options: Mapping[str, Any]) -> list[File]:
    """The files that some paths, folders and globs name, each once. `key` names their table."""
    return list_files(key, paths, options)[0]


def list_files(
    key: str | None, paths: list[str], options: Mapping[str, Any]
) -> tuple[list[File], list[str]]:
    """`find_files`, and the other files in those folders that someone may have meant to be read."""
    found: dict[str, File] = {}
    passed_over: list[str] = []
    for path in paths:
        location, entries = Location.at(path, options), list[Entry]()
        for match in matches(location):
            if match["type"] == "directory":
                tables, others = _tables_under(location.sibling(match["name"]), match["name"])
                entries, passed_over = entries + tables, passed_over + others
            else:
                entries.append(match)
        if not entries and key and _was_a_frame(key, location):
            raise DataError(
                f"data.{key}: there is no file at {location}. If the run was given a DataFrame, "
                f"give that again as `{key}=frame`, or leave it out as `{key}=None`."
            )
        if not entries:
            raise DataError(
                f"{f'data.{key}' if key else 'init'}: there is no file at {location}. Correct the "
                "path; a relative one starts from the config's folder."
            )
        for entry in entries:
            own = location.sibling(entry["name"])
            found[entry["name"]] = File(own, entry["size"], entry.get("ETag"))
    return list(found.values()), [name for name in passed_over if name not in found]


def _was_a_frame(key: str, location: Location) -> bool:
    """A fitted config names such a table after its key, in the run's own folder."""
    fitted = Location(location.url.removesuffix(f"{key}.csv") + RESULTS, location.options)
    return location.name == f"{key}.csv" and fitted.exists()


def input_files(data: Data) -> list[str]:
    """Every file that a config's tables are read from."""
    sources = data.sources().items()
    return [
        str(f)
        for key, source in sources
        for f in find_files(key, source.path, data.storage_options)
    ]


def zip_members(file: File) -> list[File]:
    """The files in an archive, less those that operating systems add."""
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        entries = [e for e in archive.infolist() if not e.is_dir() and not _hidden(e.filename)]
    if too_large := [e.filename for e in entries if e.file_size > limits.UNPACKED_BYTES]:
        raise DataError(
            f"{file}: {listing(too_large)} unpacks past the limit of "
            f"{limits.UNPACKED_BYTES >> 30} GB. If that is right, unpack it and name the folder."
        )
    return [File(file.location, e.file_size, file.etag, e.filename) for e in entries]


def _tables_under(folder: Location, top: str) -> tuple[list[Entry], list[str]]:
    """The files to read, and those that are not read though they may hold rows."""
    found = {entry["name"][len(top) + 1 :]: entry for entry in files_under(folder)}
    # What distpc wrote in a folder below is no part of the table.
    written = (
        re.fullmatch(r"(.+/)(config\.fitted\.yaml|forecast\.json|\.distpc-work)", n) for n in found
    )
    outputs = tuple({match[1] for match in written if match})
    tables, others = [], []
    for name, entry in sorted(found.items()):
        if name.startswith(outputs) or re.search(_NEVER_ROWS, name.lower()):
            continue
        if _hidden(name) or name.lower().endswith(".json"):
            others.append(entry["name"])
        else:
            tables.append(entry)
    return tables, others


def _hidden(path: str) -> bool:
    return any(part.startswith((".", "_", "~$")) for part in path.split("/"))


def _compression(stream: IO[bytes]) -> str | None:
    magic = stream.read(6)
    stream.seek(0)
    return next((name for mark, name in _COMPRESSION.items() if magic.startswith(mark)), None)
