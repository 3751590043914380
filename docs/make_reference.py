"""Prints docs/reference.md from the docstrings, so that it also reads well as a plain file."""

import inspect
import re
from functools import cached_property

import distpc
from distpc.read.config_guess import GuessedConfig
from distpc.simulation.demo import Demo
from distpc.simulation.simulated import Simulated
from distpc.simulation.studies.study import StudyResults

FUNCTIONS = ("init", "check", "run", "calibrate", "compare", "predict", "advise", "trend", "paths")
FUNCTIONS += ("export", "report", "simulate", "demo", "study")
CLASSES = (
    distpc.PathChoice,
    distpc.Calibration,
    distpc.Results,
    distpc.Forecast,
    distpc.Advice,
    distpc.Trend,
    distpc.Comparison,
    distpc.ForecastComparison,
)
CLASSES += (distpc.Check, GuessedConfig, Simulated, Demo, StudyResults)
OPENING = """# Python reference

<!-- Made by `make docs` from the docstrings. Edit those, not this page. -->

Every function and class of `distpc`. [In Python](python.md) shows how they fit together, and lists
the errors and warnings. [Config](config.md#keys) has the keys of a `Config`.

An argument that a function does not describe is as for `run`."""


def reference() -> str:
    parts = [OPENING, "## Functions", *(function(getattr(distpc, name)) for name in FUNCTIONS)]
    described: dict[tuple[str, str], str] = {}
    parts += ["## What they return", *(kind(own, described) for own in CLASSES)]
    return "\n\n".join(parts) + "\n"


def sections(documented) -> tuple[str, dict[str, list[tuple[str, str]]]]:
    """The prose of a NumPy-style docstring, and the entries under each of its headings."""
    prose, *rest = re.split(r"(?m)^(\w+)\n-+\n", inspect.getdoc(documented) or "")
    entries = (re.findall(r"(?m)^(\S.*)((?:\n {4}.*)*)", body) for body in rest[1::2])
    return prose.strip(), dict(zip(rest[::2], entries, strict=True))


def call(documented, name: str) -> str:
    signature = inspect.signature(documented)
    bare = [p.replace(annotation=p.empty) for n, p in signature.parameters.items() if n != "self"]
    return f"{name}{inspect.Signature(bare)}"


def listed(rows: list[tuple[str, str]]) -> str:
    return "\n".join(f"- `{name}`: {' '.join(text.split())}" for name, text in rows)


def function(documented) -> str:
    name, (prose, entries) = documented.__name__, sections(documented)
    parts = [f"### distpc.{name}", f"`{call(documented, name)}`", prose]
    if own := [row for row in entries["Parameters"] if row[1].strip() != "As for `run`."]:
        parts.append(listed(own))
    for verb in ("Returns", "Warns"):
        parts += [" ".join(f"{verb} `{n}`. {text}".split()) for n, text in entries.get(verb, [])]
    return "\n\n".join(parts)


def kind(documented: type, described: dict[tuple[str, str], str]) -> str:
    """`described` has the class under which each attribute was first listed, and is added to."""
    prose, entries = sections(documented)
    rows = [(name.partition(" :")[0], text) for name, text in entries.get("Attributes", [])]
    ours = [c for c in documented.__mro__ if c is documented or c.__name__ == "StoredOutputs"]
    for name, member in (item for own in ours for item in vars(own).items()):
        if name.startswith(("_", "model_")) or name in ("location", "typed"):
            continue
        if isinstance(member, property | cached_property):
            rows.append((name, sections(member)[0]))
        elif callable(method := getattr(documented, name)):
            rows.append((call(method, name), sections(method)[0]))
    title = documented.__name__
    owners = {row: described.setdefault(row, title) for row in rows}
    parts = [f"### {title}", prose, listed([row for row in rows if owners[row] == title])]
    for owner in sorted(set(owners.values()) - {title}):
        names = ", ".join(f"`{row[0]}`" for row in rows if owners[row] == owner)
        parts.append(f"As in `{owner}`: {names}.")
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(reference(), end="")
