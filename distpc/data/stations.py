"""Stations and lines by name, with the other names that they go by."""

from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from distpc.core import limits
from distpc.core.arrays import Array, IntArray
from distpc.core.errors import DataError
from distpc.core.text import fold, suggestion

UNKNOWN = -2  # a name that is not known; -1 is an empty field


@dataclass(frozen=True)
class Directory:
    """Numbers for names. A name matches as typed, or else in any case if only one fits."""

    noun: str
    names: list[str]
    aliases: dict[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _exact(self) -> dict[str, int]:
        return self.aliases | {name: code for code, name in enumerate(self.names)}

    @cached_property
    def _folded(self) -> dict[str, int]:
        folded: dict[str, int] = {}
        for name, code in self._exact.items():
            key = fold(name)
            folded[key] = code if folded.get(key, code) == code else UNKNOWN
        return folded

    def code(self, name: str) -> int:
        exact = self._exact.get(name)
        return self._folded.get(fold(name), UNKNOWN) if exact is None else exact

    def complaint(self, name: str) -> str:
        return f"is not a {self.noun} in the timetable. {suggestion(name, self._exact)}"

    def text(self, codes: IntArray) -> Array:
        """The names of codes, and an empty text for -1."""
        return np.array([*self.names, ""], object)[codes]


def station_directory(stops: Iterable[str], aliases: Mapping[str, str]) -> Directory:
    """The stations that the timetable's stops belong to, in the order of their names."""
    folded = {fold(alias): station for alias, station in aliases.items()}
    station_of = {stop: aliases.get(stop) or folded.get(fold(stop), stop) for stop in stops}
    names = sorted(set(station_of.values()))
    check_station_count(names)
    known = Directory("station", names)
    others = {alias: known.code(station) for alias, station in {**aliases, **station_of}.items()}
    return Directory("station", names, {a: code for a, code in others.items() if code != UNKNOWN})


def check_station_count(names: Sized) -> None:
    if len(names) > limits.STATIONS:
        raise DataError(
            f"The timetable has {len(names):,} stations, over the limit of {limits.STATIONS:,}. "
            "Check that the station column holds stations, and leave buses out."
        )
