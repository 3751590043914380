"""A config guessed from the user's files or DataFrames, for `distpc init`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml
from pydantic import PrivateAttr

from distpc.config import Config
from distpc.config.data import RIVALS, is_frame
from distpc.config.messages import validate
from distpc.core.errors import DataError
from distpc.core.text import is_remote, listing, without_credentials
from distpc.read.gtfs.files import is_feed
from distpc.read.table_guess import TableGuess, guess_table, quoted
from distpc.read.tables.blocks import BLOCK_BYTES, file_blocks, frame_blocks
from distpc.read.tables.files import File, find_files
from distpc.read.tables.schemas import Schema
from distpc.runtime.storage import Location

_PLAN = re.compile("timetable|schedule|plan", re.IGNORECASE)
_REST = """
# The rest is optional: left out, walks and crowding are learnt from the trips, and the model
# is this one, less what the data cannot support.
# model:
#   classes: 2
#   shared: [in_vehicle, log_path_size]
#   by_class: [out_of_vehicle, transfers, denied_wait]
#   membership: [constant, days_per_week, first_departure_sd, stations_70]
#   panel: {loading: fastest}
# cluster: {kind: local, workers: 4}"""


class GuessedConfig(Config):
    """A config that `distpc.init` guessed. It prints as YAML, with each guess marked."""

    _text: str = PrivateAttr("")
    _guesses: list[str] = PrivateAttr([])

    @property
    def guesses(self) -> list[str]:
        """Each column or setting that was guessed, and not found under its own name."""
        return list(self._guesses)

    def __str__(self) -> str:
        return self._text

    __repr__ = __str__

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Any:
        """A plain `Config`, since the text would no longer hold."""
        return Config(**self.as_given()).model_copy(update=update, deep=deep)


def guess_config(sources: Sequence[Any], named: Mapping[str, Any] | None = None) -> GuessedConfig:
    """From paths and DataFrames. The `named` ones are known to be those tables."""
    tables: dict[str, tuple[TableGuess, list[str]]] = {}
    frames: dict[str, Any] = {}
    unplaced, named = [], named or {}
    found = [
        (
            source,
            shown,
            guess if not name or (guess and guess.table == name) else _named(name, guess),
        )
        for name, source in [*((None, source) for source in sources), *named.items()]
        for shown, guess in _guesses(source)
    ]
    _tell_plan_from_records([(shown, guess) for _, shown, guess in found if guess])
    has_trains = any(guess and guess.table in ("trains", "gtfs") for *_, guess in found)
    for source, shown, own in found:
        guess = None if has_trains and own and own.table == "lines" else own
        is_taken = guess and guess.table in tables and (is_frame(source) or guess.table in frames)
        if guess and not is_taken and tables.setdefault(guess.table, (guess, []))[0] == guess:
            tables[guess.table][1].append(without_credentials(shown))
            frames |= {guess.table: source} if is_frame(source) else {}
        elif is_frame(source):
            raise DataError(
                f"{shown} is {f'a second {guess.table} table' if guess else 'no known table'}. "
                "Join DataFrames of one kind with pandas.concat, and name one that is not "
                "recognised, as in distpc.init(trips, trains, passengers=cards). A column "
                "that is the index needs reset_index()."
            )
        else:
            unplaced.append(shown)
    if not tables:
        raise DataError(
            f"Nothing in {unplaced[0] if unplaced else 'the arguments'} looks like trips, taps or "
            "trains. Check that it has a header row, or write the config by hand from "
            "docs/inputs.md."
        )
    text = _as_yaml(tables, unplaced)
    data = yaml.safe_load(text)["data"]
    for name, frame in frames.items():
        data[name]["path"] = frame
    config = validate(GuessedConfig, {"data": _without_rivals(data)}, "the guessed config", {})
    config._text = "# Check each guess.\n" + text.partition("\n")[2] if frames else text
    config._guesses = [
        line.partition("  # ")[0].strip() for line in text.splitlines() if "  # guessed" in line
    ]
    return config


def _named(name: str, guess: TableGuess | None) -> TableGuess:
    """For a table whose keyword is not what it looks like. A plan has the columns of trains."""
    is_plan = guess and (name, guess.table) == ("timetable", "trains")
    return replace(guess, table=name) if guess and is_plan else TableGuess(name)


def _tell_plan_from_records(guesses: list[tuple[str, TableGuess]]) -> None:
    """Beside train records, a feed or a file that is named like a timetable is their plan. Read as
    more records, it would double the trains."""
    trains = [(shown, guess) for shown, guess in guesses if guess.table in ("trains", "gtfs")]
    plans = [
        guess
        for shown, guess in trains
        if guess.table == "gtfs" or (_PLAN.search(Path(shown).name) and "DataFrame" not in shown)
    ]
    for guess in plans if len(plans) < len(trains) else ():
        guess.table = "timetable"


def _without_rivals(data: dict[str, Any]) -> dict[str, Any]:
    """Of tables that stand in for each other, the first. The text shows them all."""
    spare = [name for rivals in RIVALS for name in [n for n in rivals if n in data][1:]]
    return {name: source for name, source in data.items() if name not in spare}


def _guesses(source: Any) -> list[tuple[str, TableGuess | None]]:
    """Each file that a source names, and what it seems to be."""
    if is_frame(source):
        block = frame_blocks("the DataFrame", source)[0]
        return [(f"a DataFrame of {listing(block.header, 8)}", guess_table(block))]
    path = Location.at(source).url if not isinstance(source, str) else source
    files = find_files(None, [path], {})
    if is_feed(files):
        return [(path, TableGuess("gtfs"))]
    first_blocks = (file_blocks(f, Schema("", ()), None, None, BLOCK_BYTES // 16)[0] for f in files)
    return [(_shown(f), guess_table(block)) for f, block in zip(files, first_blocks, strict=True)]


def _as_yaml(tables: Mapping[str, tuple[TableGuess, list[str]]], unplaced: list[str]) -> str:
    """The config as text, with its relative paths starting from the current folder."""
    lines = [
        "# Check each guess, save this in the current folder, and run `distpc check` on it.",
        "data:",
    ]
    for name, (guess, shown_paths) in tables.items():
        lines += [
            f"  {name}:",
            f"    path: {quoted(shown_paths[0] if len(shown_paths) == 1 else shown_paths)}",
        ]
        if guess.columns:
            lines.append("    columns:  # ours: theirs")
            lines += [
                f"      {ours}: {quoted(theirs)}  # guessed"
                for ours, theirs in guess.columns.items()
            ]
        lines += [f"    {note}" for note in guess.notes]
    if "gtfs" not in tables and any(guess.in_utc for guess, _ in tables.values()):
        lines.append("  # timezone: Asia/Tokyo  # missing: times are in UTC; name the city's zone")
    for needed in RIVALS:
        if not set(needed) & set(tables):
            lines.append(
                f"  # {needed[0]}: FILE  # missing: a run needs {needed[0]} or {needed[1]}"
            )
    lines += [f"  # not recognised: {quoted(without_credentials(path))}" for path in unplaced]
    if "choices" in tables:
        return "\n".join([*lines, "model:", "  shared: []  # missing: name the attribute columns"])
    return "\n".join([*lines, _REST])


def _shown(file: File) -> str:
    path = Path(file.location.url)
    inside = not is_remote(file.location.url) and path.is_relative_to(Path.cwd())
    return str(path.relative_to(Path.cwd()) if inside else file.location)
