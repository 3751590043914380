"""The columns of each table, and how a file's header is matched to them."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from distpc.core.errors import ConfigError, DataError
from distpc.core.text import fold, listing, nearest, suggestion


def by_position(columns: int) -> tuple[str, ...]:
    """What the columns of a table without a header are called."""
    return tuple(f"column_{number + 1}" for number in range(columns))


@dataclass(frozen=True)
class Schema:
    """The columns to read. Several columns of a file may make one of ours."""

    name: str
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    also: Mapping[str, str] = field(default_factory=dict)  # other names that need no mapping
    theirs: Mapping[str, Sequence[str]] = field(default_factory=dict)
    mappable: bool = True

    @property
    def columns(self) -> tuple[str, ...]:
        return self.required + self.optional

    def extended(self, columns: Iterable[str]) -> "Schema":
        added = tuple(name for name in columns if name not in self.columns)
        return replace(self, optional=self.optional + added)

    def mapped(self, theirs: Mapping[str, Sequence[str]]) -> "Schema":
        for ours in theirs:
            if ours not in self.columns:
                raise ConfigError(
                    f"data.{self.name}.columns: `{ours}` is not a column that distpc reads; "
                    f"entries are `ours: theirs`. {suggestion(ours, self.columns)}"
                )
        return replace(self, theirs=theirs)

    def likeness(self, header: Sequence[str]) -> int:
        """How many of our columns a row would give, were it the header."""
        present = {fold(name) for name in header}
        return sum(present.issuperset(map(fold, self._names(c, present))) for c in self.columns)

    def fits(self, header: Sequence[str]) -> bool:
        return replace(self, optional=()).likeness(header) == len(self.required)

    def locate(self, header: Sequence[str], place: str) -> dict[str, list[int]]:
        """The positions in the header of each of our columns that is there."""
        folded = [fold(name) for name in header]
        found, missing = {}, []
        for ours in self.columns:
            names = self._names(ours, folded)
            if twice := [name for name in names if folded.count(fold(name)) > 1]:
                raise DataError(f"{place}: two columns are called {twice[0]!r}. Rename one.")
            if absent := [name for name in names if fold(name) not in folded]:
                if ours in self.required or ours in self.theirs:
                    missing.append((ours, absent[0]))
            else:
                found[ours] = [folded.index(fold(name)) for name in names]
        if missing:
            raise DataError(self._missing(missing, header, place))
        return found

    def _names(self, ours: str, present: Collection[str]) -> Sequence[str]:
        other = self.also.get(ours, ours)
        return self.theirs.get(ours, [other if ours not in present and other in present else ours])

    def _missing(self, missing: list[tuple[str, str]], header: Sequence[str], place: str) -> str:
        ours, theirs = missing[0]
        if self.mappable and tuple(header) == by_position(len(header)):
            return (
                f"{place} has no header row. Add one, or map each column by its place: "
                f"data.{self.name}.columns: {{{ours}: column_1}}. `distpc init` guesses them."
            )
        # In a file with no header the first row is data, and may hold a card number.
        is_header = not any(re.search(r"\d{4}|\d:\d\d", name) for name in header)
        shown = [name[:40] for name in header if is_header and name.isprintable() and name]
        guess = next(iter(nearest(theirs, shown)), "YOUR_COLUMN")
        seen = f"Its columns are {listing(shown, 20)}." if shown else "It has no header row."
        mapping = (
            f", or map it: data.{self.name}.columns: {{{ours}: {guess}}}" if self.mappable else ""
        )
        lacking = listing((repr(name) for _, name in missing), 10)
        return f"{place}: no column {lacking}. {seen} Add what is missing{mapping}."


_WINDOW = ("start", "end", "days")
TRIPS = Schema("trips", ("card", "origin", "destination", "tap_in", "tap_out"), ("date",))
# The other names of taps, trains and runs are those of TIDES.
TAPS = Schema(
    "taps",
    ("card", "station", "time", "kind"),
    ("date",),
    {"card": "token_id", "station": "stop_id", "time": "event_timestamp", "kind": "fare_action"},
)
_PERFORMED = {"line": "route_id", "run": "trip_id_performed", "date": "service_date"}
TRAINS = Schema(
    "trains",
    ("run", "station"),
    ("line", "arrival", "departure", "date", "sequence", "status"),
    _PERFORMED
    | {
        "station": "stop_id",
        "arrival": "actual_arrival_time",
        "departure": "actual_departure_time",
        "sequence": "trip_stop_sequence",
        "status": "schedule_relationship",
    },
)
RUNS = Schema(
    "runs",
    ("run", "line"),
    ("date", "route_type", "trip_type", "status"),
    _PERFORMED | {"status": "schedule_relationship", "trip_type": "in_service"},
)
ADDED_RUNS = Schema("added_runs", ("line", "run", "station", "arrival", "departure"))
LEARNT_TRAINS = replace(ADDED_RUNS, name="learnt_trains")
LINES = Schema("lines", ("line", "station"), ("minutes", "headway", "sequence"))
STATIONS = Schema(
    "stations",
    ("station",),
    ("alias", "latitude", "longitude"),
    {"latitude": "lat", "longitude": "lon"},
)
WALKS = Schema(
    "walks",
    ("station", "kind"),
    ("metres", "median", "spread", "line", "towards", "from_line", "from_towards"),
    {"metres": "meters"},
)
STAIRS = Schema("stairs", ("station", "from_station", "seconds"), _WINDOW)
LEFT_BEHIND = Schema("left_behind", ("station", "line", "towards", "times", "probability"), _WINDOW)
LEFT_BEHIND_BY_DEPARTURE = Schema(
    "left_behind_by_departure",
    ("station", "line", "towards", "departure", "times", "probability"),
    ("card_group",),
)
DELAYS = Schema(
    "delays",
    ("line", "run", "station", "departure", "delay"),
    ("delay_1", "delay_2", "delay_3", "delay_4"),  # as each group of cards reads it
)
CAPACITY = Schema("capacity", ("line", "riders"))
PATHS = Schema(
    "paths",
    ("origin", "destination", "path", "leg", "line", "board", "alight"),
    ("towards", "least_stops", "most_stops"),
)
PATH_ATTRIBUTES = Schema("path_attributes", ("origin", "destination", "path"), _WINDOW)
DEMAND = Schema("trips", ("origin", "destination", "trips"), _WINDOW, {"start": "time"})
LINKS = Schema("links", ("station", "towards", "km"), ("line",))
OPERATORS = Schema("operators", ("line", "operator"))
FARES = Schema("fares", ("origin", "destination", "fare"))
COUNTS = Schema(
    "counts",
    ("station", "riders"),
    ("towards", "line", "run", "date", *_WINDOW),
    {"riders": "counted"},
)
PASSENGERS = Schema("passengers", ("card",))
CHOICES = Schema("choices", ("card", "trip", "alternative", "weight"))
