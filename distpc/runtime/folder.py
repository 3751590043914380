"""A run's folder: whose it is, and publishing its results."""

import json
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distpc.core.errors import ConfigError, DataError, FolderError, StorageError
from distpc.core.text import is_remote
from distpc.runtime.lease import Lease
from distpc.runtime.overwriting import read_record, require_free
from distpc.runtime.storage import Location

CHECKPOINT_FORMAT = 3
RESULTS = "results.json"
FOUND_BESIDE = "trips_performed"  # a part of a run's identity that format 1 left out
EFFECTS = "model.effects"  # a part that runs before format 3 left out, as they had none
_WORK, _LOCK, _MARKER = ".distpc-work", ".distpc-lock", "run.json"
_ALWAYS_IN_FORMAT_1 = (
    *("estimates.csv", "covariance.csv", "passengers.parquet", "config.fitted.yaml", "report.html"),
)
_WITH_A_NETWORK_IN_FORMAT_1 = (
    *("walks.csv", "left_behind.csv", "paths.csv", "path_attributes.csv", "path_shares.csv"),
    *("link_loads.csv", "transfers.csv", "journey_times.csv", "demand.parquet"),
)
_OTHER = "Choose another --out, or add --force to replace it."


@dataclass(frozen=True)
class RunFolder:
    root: Location
    lease: Lease

    @property
    def work(self) -> Location:
        """Checkpoints and shards, which go when the run is whole."""
        return self.root / _WORK

    @property
    def staging(self) -> Location:
        """Outputs that are not yet published."""
        return self.work / "outputs"

    def marks(self) -> dict[str, Any]:
        """What is known of the unfinished run, if there is one."""
        return read_record(self.work / _MARKER, "identity") or {}

    def mark(self, **facts: Any) -> None:
        (self.work / _MARKER).write(json.dumps(self.marks() | facts))

    def ours(self) -> set[str]:
        """The names here that a run wrote, or had begun to."""
        marks = self.marks()
        begun = marks.get("format_version") == 1 and (self.staging / RESULTS).exists()
        found = _files_of(self.staging if begun else self.root)
        return found | set(marks.get("files", ()))

    def staged(self) -> list[str]:
        return sorted({RESULTS, *(f.name for f in self.staging.children() if f.name[0] != ".")})

    def publish(self, summary: str) -> None:
        """Swap the staged outputs for an earlier run's. results.json marks a whole run."""
        self.lease.confirm()
        (self.staging / RESULTS).write(summary)
        names, old = self.staged(), self.ours()
        require_free(self.root, names, old, [])  # a file may have come while the run went on
        self.mark(files=sorted(old.union(names)), is_publishing=True)
        for name in sorted(old, key=lambda name: name != RESULTS):
            (self.root / name).remove()
        for name in sorted(names, key=lambda name: name == RESULTS):
            (self.staging / name).move_to(self.root / name)
        self.work.remove(for_good=True)


def is_finished(root: Location, identity: dict[str, str], *, force: bool) -> bool:
    """Whether the folder holds this very run, whole. Another finished run is an error."""
    if force or not (stored := read_record(root / RESULTS, "identity")):
        return False
    if difference := _difference(stored["identity"], identity):
        raise FolderError(f"{root} holds a finished run of {difference}. {_OTHER}")
    return True


def clear_up(root: Location) -> None:
    """Remove the working files of a run that was killed just after it had published."""
    if (work := root / _WORK).exists():
        with suppress(FolderError, StorageError, OSError), Lease(root / _LOCK).held():
            marks = read_record(work / _MARKER, "identity")
            if not marks or marks.get("is_publishing"):
                work.remove(for_good=True)


def _files_of(root: Location) -> set[str]:
    """Those of the finished run in a folder. Format 1 did not list them."""
    if not (run := read_record(root / RESULTS, "identity")):
        return set()
    if "files" in run:
        return {name for name in run["files"] if Path(name).name == name != ".."}
    names = {RESULTS, *_ALWAYS_IN_FORMAT_1, *_WITH_A_NETWORK_IN_FORMAT_1 * ("journey" in run)}
    config = root / "config.fitted.yaml"
    has_trips = config.exists() and b"trip_posteriors: true" in config.read()
    return names | {"trips.parquet"} if has_trips else names


@contextmanager
def claim(
    root: Location,
    identity: dict[str, str],
    outputs: list[str],
    inputs: Collection[str] = (),
    *,
    force: bool,
) -> Iterator[RunFolder]:
    """The folder, locked, with the checkpoints of this run and no other."""
    is_new = not root.exists()
    require_free(root, [], [], [])
    try:
        with Lease(root / _LOCK).held() as lease:
            folder = RunFolder(root, lease)
            require_free(root, [*outputs, RESULTS], folder.ours(), inputs)
            _open_work(folder, identity, force=force)
            resumes = any(file.name.endswith(".npz") for file in folder.work.children())
            try:
                yield folder
            except StorageError:
                raise
            except (ConfigError, DataError):
                _after_bad_input(folder, resumes=resumes)
                raise
    finally:
        if is_new and not is_remote(root.url):
            with suppress(OSError):
                Path(root.url).rmdir()  # only if it is empty


def _after_bad_input(folder: RunFolder, *, resumes: bool) -> None:
    """Corrected inputs are other inputs, and must not be refused. A run that has just met its own
    fault can never finish; but one that got further before may only have a wrong cluster option."""
    if resumes:
        folder.mark(may_be_overwritten=True)
    else:
        folder.work.remove(for_good=True)


def _open_work(folder: RunFolder, identity: dict[str, str], *, force: bool) -> None:
    if stored := folder.marks():
        # What an earlier version left is done again, so nothing is lost, whichever run it was of.
        is_earlier = stored["format_version"] < CHECKPOINT_FORMAT
        difference = None if is_earlier else _difference(stored["identity"], identity)
        if stored["format_version"] > CHECKPOINT_FORMAT:
            difference = "a later version of distpc"
        if not (difference or is_earlier):
            folder.work.make_private()
            if stored.get("may_be_overwritten"):
                folder.mark(may_be_overwritten=False)
            return
        if difference and not (force or stored.get("may_be_overwritten")):
            raise FolderError(f"{folder.root} holds an unfinished run of {difference}. {_OTHER}")
    files = sorted(folder.ours())
    folder.work.remove(for_good=True)
    folder.work.make_private()
    folder.mark(format_version=CHECKPOINT_FORMAT, identity=identity, files=files)


def _difference(stored: dict[str, str], identity: dict[str, str]) -> str | None:
    optional = {FOUND_BESIDE} if identity.get(EFFECTS) == "True" else {FOUND_BESIDE, EFFECTS}
    keys = stored.keys() | identity.keys() - optional
    changed = sorted(key for key in keys if stored.get(key) != identity.get(key))
    return f"other inputs or config (they differ in {', '.join(changed)})" if changed else None
