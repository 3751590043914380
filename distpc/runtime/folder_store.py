"""A `Store` in a folder that all workers share, in a format that holds no pickles."""

import dataclasses
import json
import types
import typing
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from distpc.core.arrays import Array, BoolArray, FloatArray, IntArray
from distpc.core.errors import FolderError
from distpc.core.store import Store, Stored
from distpc.core.text import is_remote
from distpc.runtime.storage import Location


class FolderStore(Store):
    """Each value is a file: .arrow for rows, and .npz for all else."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder

    def __contains__(self, name: str) -> bool:
        return (self.folder / f"{name}.npz").exists()

    def save(self, name: str, value: object) -> None:
        if isinstance(value, pd.DataFrame):
            with (self.folder / f"{name}.arrow").writing(private=True) as stream:
                value.to_feather(stream, compression="uncompressed")
            return
        arrays: dict[str, Any] = {}
        tree = json.dumps(_flatten(value, arrays))
        with (self.folder / f"{name}.npz").writing(private=True) as stream:
            np.savez(stream, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)

    def load(self, name: str, kind: type[Stored]) -> Stored:
        """The type hints of `kind` say what to build."""
        if kind is pd.DataFrame:
            with (self.folder / f"{name}.arrow").open() as stream:
                return cast(Stored, pd.read_feather(stream))
        file = self.folder / f"{name}.npz"
        try:
            with file.open() as stream, np.load(stream) as archive:
                arrays = dict(archive)
        except (zipfile.BadZipFile, ValueError, EOFError) as error:
            raise FolderError(
                f"The checkpoint {file} is damaged ({error}). Remove {self.folder} to start afresh."
            ) from None
        return cast(Stored, _rebuild(kind, json.loads(arrays["tree"].tobytes()), arrays))

    def save_batches(self, name: str, batches: Sequence[pa.RecordBatch]) -> None:
        with (
            (self.folder / f"{name}.arrow").writing(private=True) as stream,
            pa.ipc.new_file(stream, batches[0].schema) as writer,
        ):
            for batch in batches:
                writer.write_batch(batch)

    def load_batch(self, name: str, number: int) -> pa.RecordBatch:
        file = self.folder / f"{name}.arrow"
        # Reading ahead would fetch the other batches.
        with file.open(**{"cache_type": "none"} if is_remote(file.url) else {}) as stream:
            return pa.ipc.open_file(stream).get_batch(number)

    def drop_group(self, group: str) -> None:
        (self.folder / group).remove()

    def forget(self, *stages: str) -> None:
        for file in self.folder.children():
            if file.name.endswith(".npz") and file.name[:-4].partition("-")[0] in stages:
                file.remove()


def _fields(kind: Any) -> Sequence[str] | None:
    if dataclasses.is_dataclass(kind):
        return [entry.name for entry in dataclasses.fields(kind)]
    return getattr(kind, "_fields", None)


def _flatten(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        name = str(len(arrays))
        arrays[name] = value
        return name
    if (names := _fields(type(value))) is not None:
        return {name: _flatten(getattr(value, name), arrays) for name in names}
    if isinstance(value, dict):
        return {key: _flatten(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple) and not (value and isinstance(value[0], str)):
        return [_flatten(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(kind: Any, tree: Any, arrays: Mapping[str, Array]) -> Any:
    container, inner = typing.get_origin(kind) or kind, typing.get_args(kind)
    if tree is None:
        return None
    if container in (types.UnionType, typing.Union):  # `X | None`
        return _rebuild(inner[0], tree, arrays)
    if kind in (Array, BoolArray, FloatArray, IntArray):
        return arrays[tree]
    if _fields(kind) is not None:
        hints = typing.get_type_hints(kind)
        return kind(**{name: _rebuild(hints[name], item, arrays) for name, item in tree.items()})
    if isinstance(tree, dict):
        return container({key: _rebuild(inner[-1], item, arrays) for key, item in tree.items()})
    if isinstance(tree, list) and inner[0] not in (str, int, float):
        return container(_rebuild(inner[0], item, arrays) for item in tree)
    return tree
