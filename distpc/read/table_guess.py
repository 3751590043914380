"""Which table a file or a DataFrame is, and which of its columns are ours."""

import itertools
import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pandas as pd
import pyarrow as pa

from distpc.core.errors import DataError
from distpc.core.text import fold
from distpc.read.riders.taps import KINDS
from distpc.read.tables import schemas
from distpc.read.tables.blocks import Block, TextBlock
from distpc.read.tables.headers import is_data
from distpc.read.tables.rows import tidy

# For each of our columns, what theirs tends to be called, the likeliest first.
_IN, _OUT = (
    "(^|_)(in|on)(_|$)|entry|enter|start|begin|board|进|入",
    "(^|_)(out|off)(_|$)|exit|end|leave|alight|出",
)
_PLACE, _TIME = "stat|stop|stn|gare|estac|站", "time|date|stamp|(^|_)(ts|dt|tm)(_|$)|hora|zeit|时"
_HINTS = {
    "card": [
        "^card_?(id|no|num|number)?$",
        "card(?!_?type)|token|csc|serial|user|passenger|卡号|乘客|用户",
    ],
    "origin": ["orig|^from|^o$|起", f"(?=.*({_PLACE}))({_IN}|.*({_IN}))"],
    "destination": ["dest|^to(_|$)|^d$|终", f"(?=.*({_PLACE}))({_OUT}|.*({_OUT}))"],
    "tap_in": [_IN],
    "tap_out": [_OUT],
    "station": [
        "parent",
        "name.*(stat|stop)|(stat|stop).*name",
        f"(?!.*(seq|count|status))(?=.*({_PLACE}))",
    ],
    "time": [_TIME, "."],
    "kind": ["kind|action|in_?out|类型", "(?<!card_)type|direction|event"],
    "line": ["^(line|route)(_?id)?$", "line|route|线"],
    "run": ["^(run|trip|train)(_?(id|no|number))?$", "run|trip|train|course|车次"],
    "arrival": ["(?!.*sched)(?=.*(arr|到))", "stop_time", "arr", f"(?!.*(dep|发))(?=.*({_TIME}))"],
    "departure": ["(?!.*sched)(?=.*(dep|发))"],
    "date": ["date|day|日期"],
    "sequence": ["seq|序"],
    "alias": ["alias|code|(^|_)(id|no)$|编号"],
    "latitude": ["(^|_)lat(itude)?$|纬度"],
    "longitude": ["(^|_)(long?|lng|longitude)$|经度"],
}
_TIMED = ("tap_in", "tap_out", "time", "arrival", "departure")
_EXACT = (
    *(schemas.TRIPS, schemas.TAPS, schemas.CHOICES, schemas.PATHS, schemas.LEFT_BEHIND),
    *(schemas.PATH_ATTRIBUTES, schemas.COUNTS, schemas.TRAINS, schemas.WALKS),
    *(schemas.LINKS, schemas.OPERATORS, schemas.FARES),
    replace(schemas.STATIONS, required=("station", "alias")),
    schemas.RUNS,
)


@dataclass
class TableGuess:
    table: str
    columns: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # lines of YAML under the table
    in_utc: bool = False


def guess_table(block: Block) -> TableGuess | None:
    columns, _ = next(block.read(dict.fromkeys(range(len(block.header)), pa.string())), ({}, None))
    if is_data(block.header, [str(next(iter(column), "")) for column in columns.values()]):
        raise DataError(
            f"{block.name} has a row of data for its column names. Read it with "
            "pandas.read_csv(..., header=None), or give distpc the file."
        )
    sample = {
        block.header[i]: tidy(c[:20_000]).to_pandas().dropna()
        for i, c in columns.items()
        if block.header[i]
    }
    partitions = block.file.partitions if block.file else {}
    sample |= {name: pd.Series([value]) for name, value in partitions.items() if name not in sample}
    exact = [schema for schema in _EXACT if schema.fits(list(sample) or block.header)]
    if {"arrival", "departure"} & set(map(fold, sample)):  # train records may have loads too
        exact = [schema for schema in exact if schema is not schemas.COUNTS]
    guess = TableGuess(exact[0].name) if exact else _by_hints(sample)
    if guess is None:
        return None
    theirs = {fold(name): name for name in sample} | guess.columns
    also = exact[0].also if exact else {}
    timed = (theirs.get(name) or theirs.get(also.get(name, "")) for name in _TIMED)
    guess.in_utc = any(_is_in_utc(sample[name]) for name in timed if name)
    if isinstance(block, TextBlock) and not block.dialect.encoding.startswith("utf"):
        guess.notes.append(f"encoding: {block.dialect.encoding}  # guessed")
    if guess.table == "taps" and "kind" in theirs:
        guess.notes += _kind_values(sample[theirs["kind"]])
    guess.columns = {ours: name for ours, name in guess.columns.items() if fold(name) != ours}
    return guess


def _sort_of(values: pd.Series) -> str:
    """epoch, timestamp, clock, date or other."""
    text = values.head(200).astype(str).str.removesuffix(".0")
    patterns = {
        "epoch": r"1\d{9}(\d{3})?",
        "clock": r"\d{1,2}:\d\d.{0,10}",
        "date": r"20\d{6}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}( 00:00:00)?",
        "timestamp": r".{6,}\d:\d\d.*|20\d{12}",
    }
    found = (sort for sort, pattern in patterns.items() if text.str.fullmatch(pattern).mean() > 0.9)
    return next(found, "other")


def _is_in_utc(values: pd.Series) -> bool:
    marked = values.head(200).astype(str).str.contains(r"(?:Z|UTC|\+00:?00)$").any()
    return _sort_of(values) == "epoch" or bool(marked)


def _by_hints(sample: dict[str, pd.Series]) -> TableGuess | None:
    sorts = {name: _sort_of(values) for name, values in sample.items()}

    def match(ours: Sequence[str]) -> dict[str, str]:
        found: dict[str, str] = {}
        for column in ours:
            wanted = (
                ("epoch", "timestamp", "clock")
                if column in _TIMED
                else ("date",)
                if column == "date"
                else ("other",)
            )
            free = [
                n
                for n in sample
                if n not in found.values() and (sorts[n] in wanted or column == "card")
            ]
            named = (n for hint in _HINTS[column] for n in free if re.search(hint, _spaced(n)))
            if name := next(named, None):
                found[column] = name
        return found

    for schema in (schemas.TRIPS, schemas.TAPS, schemas.TRAINS):
        found = match([name for name in _HINTS if name in schema.columns])
        times = [sorts[found[name]] for name in _TIMED if name in found]
        if (
            times
            and set(schema.required) <= set(found)
            and (schema is not schemas.TRAINS or "line" in found)
        ):
            if "clock" not in times and schema is not schemas.TRAINS:
                found.pop("date", None)
            return TableGuess(schema.name, found)
    if found := _trips_by_values(sample, sorts):
        return TableGuess("trips", found)
    if set(sorts.values()) == {"other"}:
        if "card" in (found := match(["card"])):
            return TableGuess("passengers", found)
        found = match(["latitude", "longitude", "alias", "station"])
        if "station" in found and ("alias" in found or {"latitude", "longitude"} <= set(found)):
            return TableGuess("stations", found)
        if len(found := match(["line", "station"])) == 2:
            return TableGuess("lines", found)
    return None


def _trips_by_values(sample: dict[str, pd.Series], sorts: dict[str, str]) -> dict[str, str]:
    """Trips have two times of which one is the later, and two columns that name the same places."""
    times = [name for name in sample if sorts[name] in ("epoch", "timestamp")]
    names = {name: set(sample[name]) for name in sample if sorts[name] == "other"}

    def overlap(pair: tuple[str, str]) -> float:
        a, b = (names[name] for name in pair)
        return len(a & b) / max(len(a | b), 1) * (len(a) > 1)

    ends = max(itertools.combinations(names, 2), key=overlap, default=None)
    others = [name for name in sample if name not in (*times, *(ends or ()))]
    if len(times) != 2 or not ends or overlap(ends) < 0.5 or not others:
        return {}
    first, second = sample[times[0]].astype(str).align(sample[times[1]].astype(str), "inner")
    order = slice(None, None, 1 if (first <= second).mean() > 0.5 else -1)
    card = max(others, key=lambda name: sample[name].nunique())
    return dict(zip(schemas.TRIPS.required, (card, *ends[order], *times[order]), strict=True))


def _spaced(name: str) -> str:
    return fold(re.sub("(?<=[a-z])(?=[A-Z])", "_", name))


def _kind_values(values: pd.Series) -> list[str]:
    common = [str(value) for value in values.value_counts().index[:12]]
    if sum(fold(value) in KINDS for value in common) >= 2:
        return []
    ours = {
        kind: [v for v in common if re.search(f"{hint}|^{kind[0]}$", fold(v))]
        for kind, hint in (("in", _IN), ("out", _OUT))
    }
    if all(ours.values()):
        return [f"values: {{kind: {quoted(ours)}}}  # guessed, from {quoted(common)}"]
    return [f"# values: {{kind: {{in: ..., out: ...}}}}  # missing: choose from {quoted(common)}"]


def quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)  # JSON is YAML, and always on one line
