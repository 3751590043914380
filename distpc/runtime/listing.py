"""Every file that a path, a folder or a pattern names.

fsspec's `find` and `glob` pass over a folder that they cannot list, and over a link to one. A
month would then be estimated without some of its days.
"""

import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from distpc.core.errors import DataError
from distpc.core.text import is_remote
from distpc.runtime.storage import Location, explained

Entry = dict[str, Any]  # as fsspec's `info` gives it


def matches(location: Location) -> list[Entry]:
    """The file or folder itself, or else those that match it as a pattern."""
    fs = location.fs
    if fs.isfile(location.url):
        return [fs.info(location.url)]
    location.require_reachable()
    path = location.path
    if fs.isdir(location.url):
        return [{"name": path, "type": "directory"}]
    parts = path.split("/")
    first = next((n for n, part in enumerate(parts) if re.search(r"[*?[]", part)), len(parts) - 1)
    found = _matching(location.sibling("/".join(parts[:first]) or "/"), parts[first:])
    return list({entry["name"]: entry for entry in found}.values())


def files_under(folder: Location) -> Iterator[Entry]:
    """A hidden folder is not opened, and stands for its files."""
    for entry in _children(folder):
        if entry["type"] == "directory" and not _name(entry).startswith("."):
            yield from files_under(folder.sibling(entry["name"]))
        else:
            yield entry


def _matching(folder: Location, parts: list[str]) -> Iterator[Entry]:
    part, *rest = parts
    if part == "**":
        yield from _matching(folder, rest or ["*"])
    for entry in _children(folder):
        below, is_folder = folder.sibling(entry["name"]), entry["type"] == "directory"
        if part == "**":
            is_open = rest and is_folder and not _name(entry).startswith(".")
            yield from _matching(below, parts) if is_open else ()
        elif fnmatchcase(_name(entry), part):
            yield from [entry] if not rest else _matching(below, rest) if is_folder else ()


def _children(folder: Location) -> list[Entry]:
    try:
        with explained(str(folder)):
            entries = folder.fs.ls(folder.url, detail=True)
        return [*_followed(folder, _without_itself(folder, entries))]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise DataError(
            f"{folder} cannot be listed ({error.strerror}), so its files would be missed. Check "
            "the permissions, or name the other folders one by one."
        ) from None


def _without_itself(folder: Location, entries: list[Entry]) -> list[Entry]:
    """S3's console makes a folder as an empty key that ends in a slash."""
    itself = folder.path
    own = (entry | {"name": entry["name"].rstrip("/")} for entry in entries)
    return sorted((entry for entry in own if entry["name"] != itself), key=_name)


def _followed(folder: Location, entries: list[Entry]) -> Iterator[Entry]:
    """A link counts as what it points to, unless that is a folder on the way here. A broken one is
    an error once it is opened."""
    for entry in entries:
        path = Path(entry["name"])
        if is_remote(folder.url) or not entry["islink"] or not path.exists():
            yield entry
        elif path.resolve() not in map(Path.resolve, path.parents):
            yield folder.fs.info(entry["name"])


def _name(entry: Entry) -> str:
    return str(entry["name"].rpartition("/")[2])
