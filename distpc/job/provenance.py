"""What a run is made from, and what makes two runs the same run."""

import hashlib
import importlib.metadata
import json
from typing import Any

import pandas as pd

from distpc.config import Config, Source
from distpc.inputs.files import find_files
from distpc.job.metro_tables import with_trips_performed
from distpc.runtime.folder import EFFECTS, FOUND_BESIDE

_PACKAGES = ("distpc", "dask", "distributed", "numba", "numpy", "pandas", "pyarrow", "scipy")


def provenance(config: Config) -> dict[str, Any]:
    """What a run is made from. `inputs` has each file, with something that changes when it does."""
    sources = config.data.sources().items()
    inputs = {name: _fingerprints(name, source, config) for name, source in sources}
    identity, found = _identity(config, inputs), with_trips_performed(config).data.runs
    if found and not config.data.runs:
        inputs["runs"] = _fingerprints("runs", found, config)
        identity[FOUND_BESIDE] = _digest(sorted(inputs["runs"].values()))
    return {
        "identity": identity,
        "inputs": inputs,
        "versions": {name: importlib.metadata.version(name) for name in _PACKAGES},
    }


def _identity(config: Config, inputs: dict[str, dict[str, str]]) -> dict[str, str]:
    """A hash of each input and section. Paths and the cluster are no part of it.

    Defaults are left out, so that a key which a later version adds changes nothing.
    """
    sections = config.model_dump(
        mode="json", exclude={"cluster", "simulation"}, exclude_defaults=True
    )
    for name in inputs:
        sections["data"][name].pop("path", None)
    sections |= {f"data.{name}": sorted(files.values()) for name, files in inputs.items()}
    sections.get("model", {}).pop("effects", None)
    found = {name: _digest(content) for name, content in sections.items()}
    return found | {EFFECTS: str(config.effects)}


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


def _fingerprints(name: str, source: Source, config: Config) -> dict[str, str]:
    frame = source.frame
    if frame is None:
        files = find_files(name, source.path, config.data.storage_options)
        return {str(file): file.fingerprint() for file in files}
    if isinstance(frame, pd.DataFrame):
        content = hashlib.sha256(pd.util.hash_pandas_object(frame, index=False).to_numpy())
        return {"DataFrame": _digest([content.hexdigest(), list(map(str, frame.columns))])}
    return {"Dask DataFrame": _digest(str(frame.__dask_tokenize__()))}
