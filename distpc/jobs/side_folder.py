"""The folder of a forecast or a trend: some files, and a JSON record that lists them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from distpc.core.errors import FolderError
from distpc.runtime.folder import RESULTS
from distpc.runtime.overwriting import read_record, require_free
from distpc.runtime.storage import Location


@dataclass(frozen=True)
class SideFolder:
    root: Location
    noun: str  # its record is NOUN.json
    key: str  # that marks the record as ours
    always: Sequence[str]  # the files that are written
    optional: Sequence[str] = ()

    @property
    def record(self) -> Location:
        return self.root / f"{self.noun}.json"

    @property
    def _begun(self) -> Location:
        """Marks the files as ours while there is no record."""
        return self.root / f".distpc-{self.noun}"

    def held(self) -> dict[str, Any] | None:
        """The record, if there is one."""
        return read_record(self.record, self.key)

    def require_free(self, inputs: Sequence[str]) -> None:
        self.root.require_reachable()
        if read_record(self.root / RESULTS, "identity") or (self.root / ".distpc-work").exists():
            raise FolderError(f"{self.root} holds a run. Give the {self.noun} its own --out.")
        require_free(
            self.root, [*self.always, *self.optional, self.record.name], self._ours(), inputs
        )

    @contextmanager
    def rewriting(self) -> Iterator[None]:
        """Write the files within it, and the record last."""
        stale = set(self.optional) & set(self._ours())
        self._begun.write("")
        for name in stale:
            (self.root / name).remove()
        yield
        self._begun.remove()

    def _ours(self) -> list[str]:
        if self._begun.exists():
            return [*self.always, *self.optional, self.record.name]
        if not (held := self.held()):
            return []
        listed = [name for name in self.optional if name in held.get("files", ())]
        return [*self.always, *listed, self.record.name]
