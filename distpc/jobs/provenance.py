"""What a run is made from, and what makes two runs the same run."""

import hashlib
import importlib.metadata
import json
from collections.abc import Mapping
from typing import Any

import pandas as pd

from distpc.config import Config, Source
from distpc.core.threads import on_threads
from distpc.jobs.metro_tables import with_trips_performed
from distpc.read.tables.files import File, find_files
from distpc.runtime.folder import EFFECTS, FOUND_BESIDE, RESULTS
from distpc.runtime.overwriting import read_record
from distpc.runtime.storage import Location

_PACKAGES = ("distpc", "dask", "distributed", "numba", "numpy", "pandas", "pyarrow", "scipy")


def provenance(config: Config, like_run: Location | None = None) -> dict[str, Any]:
    """What a run is made from. `inputs` has each file, with a hash of its content.

    To be set against that of a finished run, give that run's folder.
    """
    stamps, sources = _stamps(like_run) if like_run else {}, config.data.sources().items()
    inputs = {name: _fingerprints(name, source, config, stamps) for name, source in sources}
    identity, found = _identity(config, inputs), with_trips_performed(config).data.runs
    if found and not config.data.runs:
        inputs["runs"] = _fingerprints("runs", found, config, stamps)
        identity[FOUND_BESIDE] = digest_of(sorted(inputs["runs"].values()))
    return {
        "identity": identity,
        "inputs": inputs,
        "versions": {name: importlib.metadata.version(name) for name in _PACKAGES},
    }


def _stamps(folder: Location) -> dict[str, float]:
    """Before format 3, a run knew a large file by its size and time. Those stamps, with the time at
    which the run ended: one still stands for its file if the system has seen no change since."""
    run = read_record(folder / RESULTS, "identity")
    if not run or run["format_version"] >= 3:
        return {}
    stamps = (stamp for files in run["inputs"].values() for stamp in files.values())
    return dict.fromkeys(stamps, (folder / RESULTS).modified())


def _identity(config: Config, inputs: dict[str, dict[str, str]]) -> dict[str, str]:
    """A hash of each input and section. Paths, the cluster and `accept` are no part of it.

    Defaults are left out, so that a key which a later version adds changes nothing.
    """
    sections = config.model_dump(
        mode="json", exclude={"cluster", "simulation"}, exclude_defaults=True
    )
    for name in inputs:
        sections["data"][name].pop("path", None)
    sections |= {f"data.{name}": sorted(files.values()) for name, files in inputs.items()}
    sections.get("model", {}).pop("effects", None)
    if sections.get("quality", {}).pop("accept", None) and not sections["quality"]:
        del sections["quality"]
    found = {name: digest_of(content) for name, content in sections.items()}
    return found | {EFFECTS: str(config.effects)}


def digest_of(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]


def _fingerprints(
    name: str, source: Source, config: Config, stamps: Mapping[str, float]
) -> dict[str, str]:
    def of_file(file: File) -> str:
        if stamps and not file.etag:
            info = file.location.fs.info(file.location.url)
            stamp = f"{file.size}:{info.get('mtime') or info.get('created')}"
            if stamp in stamps and info.get("created", 0) <= stamps[stamp]:  # on Linux, ctime
                return stamp
        return file.fingerprint()

    frame = source.frame
    if frame is None:
        files = find_files(name, source.path, config.data.storage_options)
        return dict(zip(map(str, files), on_threads(of_file, files), strict=True))
    columns = list(map(str, frame.columns))
    if isinstance(frame, pd.DataFrame):
        return {"DataFrame": digest_of([_content_of(frame), columns])}
    # Dask's own token would go by the names and times of the files behind the frame.
    parts = frame.map_partitions(lambda part: pd.Series([_content_of(part)]), meta=(None, object))
    return {"Dask DataFrame": digest_of([parts.compute().tolist(), columns])}


def _content_of(frame: pd.DataFrame) -> str:
    return hashlib.sha256(pd.util.hash_pandas_object(frame, index=False).to_numpy()).hexdigest()
