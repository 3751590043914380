"""The one rule on what a command may replace: only what distpc wrote, and never an input."""

import json
from collections.abc import Iterable
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from distpc.core.errors import FolderError
from distpc.core.text import is_remote
from distpc.runtime.storage import Location


def require_free(
    folder: Location, names: Iterable[str], ours: Iterable[str], inputs: Iterable[str]
) -> None:
    """Raise unless a command may write these `names` in the folder, and remove what is `ours`.
    No `--force` changes the answer."""
    if folder.fs.isfile(folder.url):
        raise FolderError(f"{folder} is a file. Give a folder as --out.")
    names, ours, inputs = set(names), set(ours), {_real(path) for path in inputs}
    for file in folder.children():
        if file.name not in names | ours:
            continue
        path = _real(str(file))
        if any(other == path or other.startswith(f"{path}/") for other in inputs):
            raise FolderError(f"This would overwrite its input {file}. Choose another --out.")
        strangers = [file] if file.name not in ours else [*filter(_is_no_part, file.children())]
        for stranger in strangers[:1]:
            raise FolderError(
                f"{folder} already holds {str(stranger).removeprefix(f'{folder}/')}, which distpc "
                "did not write and will not replace. Move it, or choose another --out."
            )


def read_record(file: Location, key: str) -> dict[str, Any] | None:
    """The JSON file in which a command lists its work, if it has the key that marks it as ours."""
    try:
        record = json.loads(file.read())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    return record if isinstance(record, dict) and key in record else None


def _is_no_part(file: Location) -> bool:
    return not fnmatch(file.name, "part-*.*")


def _real(path: str) -> str:
    return path.partition("://")[2] if is_remote(path) else str(Path(path).resolve())
