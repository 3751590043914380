"""What moved between two runs, by more than chance and by enough to matter (docs/method.md,
Comparing models)."""

import itertools
import math
import re
from typing import Any

import numpy as np

from distpc.choice.inference import two_sided_p
from distpc.comparison.nesting import compare_models
from distpc.core.arrays import FloatArray
from distpc.core.text import counted, listing
from distpc.forecast.run_summary import Parameter, RunSummary

LEVEL = 0.05
_LEAST_UTILITY = 0.02  # of a change, over one standard deviation of its variable
_CLASS = re.compile(r"\[(\d+)\]$")


def compare_runs(old: RunSummary, new: RunSummary, least_change: float) -> dict[str, Any]:
    """What moved, and how the models fare against each other."""
    # Class 2 of two and class 2 of three are different riders, and a coefficient means something
    # else once its attribute is also in a product.
    products = [
        {tuple(sorted(factors)) for factors in run.model.products.values()} for run in (old, new)
    ]
    shifted = {name for factors in products[0] ^ products[1] for name in factors}
    names = [
        name
        for name in old.parameters
        if name in new.parameters
        and _CLASS.sub("", name) not in shifted
        and (old.classes == new.classes or not _CLASS.search(name))
    ]
    rows = {name: _change(old.parameters[name], new.parameters[name]) for name in names}
    tested = [name for name in names if rows[name]["z"] is not None]
    p_values = holm(two_sided_p(np.array([rows[name]["z"] for name in tested])))
    for name, p_value in zip(tested, p_values.tolist(), strict=True):
        row = rows[name]
        size = max(least_change * abs(row["before"]), least_effect(name, new))
        row |= {"p_value": p_value, "moved": p_value < LEVEL and abs(row["change"]) >= size}
    return {
        "least_change": least_change,
        "moved": [name for name, row in rows.items() if row["moved"]],
        "parameters": rows,
        "trips": [old.trips.used, new.trips.used],
        "class_shares": [old.class_shares, new.class_shares],
        "warnings": _cautions(old, new, names),
        **compare_models(old, new),
    }


def holm(p_values: FloatArray) -> FloatArray:
    """P-values corrected for the number of tests, by Holm's step-down method."""
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)


def _change(old: Parameter, new: Parameter) -> dict[str, Any]:
    change = new.estimate - old.estimate
    z = change / math.hypot(old.change_error or math.nan, new.change_error or math.nan)
    values = {"before": old.estimate, "after": new.estimate, "change": change}
    return values | {"z": z if math.isfinite(z) else None, "p_value": None, "moved": False}


def least_effect(name: str, summary: RunSummary) -> float:
    """The smallest change of a parameter that riders would notice."""
    variable, known = _CLASS.sub("", name), summary.descriptives
    found = known.features if variable.startswith("membership.") else known.attributes
    moments = found.get(variable.removeprefix("membership."))
    return _LEAST_UTILITY / (moments.sd if moments and moments.sd > 0 else 1)


def _cautions(old: RunSummary, new: RunSummary, names: list[str]) -> list[str]:
    runs = {"first": old, "second": new}
    said = [f"The {n} run did not converge." for n, run in runs.items() if not run.converged]
    if old.habit.found != new.habit.found:
        said.append("Only one run allows for habit, which alone can move every estimate.")
    if old.effects.found != new.effects.found:
        said.append(
            "Only one run has effects of lines and interchanges, which can move every estimate."
        )
    if apart := [name for name in old.parameters | new.parameters if name not in names]:
        said.append(f"The models differ, so {listing(apart, 12)} could not be compared.")
    elif _look_swapped(old, new):
        said.append("Two classes seem to have swapped their numbers, which is no real change.")
    return said


def _look_swapped(old: RunSummary, new: RunSummary) -> bool:
    """Classes are numbered by their first coefficient, which flips where two have much the same."""

    def distance(k: int, m: int) -> float:
        pairs = [(f"{name}[{k}]", f"{name}[{m}]") for name in old.model.by_class]
        changes = (_change(old.parameters[a], new.parameters[b]) for a, b in pairs)
        return sum((change["z"] or 0.0) ** 2 for change in changes)

    return any(
        distance(k, m) + distance(m, k) < distance(k, k) + distance(m, m)
        for k, m in itertools.combinations(range(1, old.classes + 1), 2)
    )


Platforms = frozenset[tuple[str, str, str]]  # line, station and the next one


def network_change(old: Platforms, new: Platforms) -> str:
    """In words, or nothing if they are the same or either is not known."""
    if not (old and new):
        return ""
    said = []
    for run, own, other in (("first", old, new), ("second", new, old)):
        lines = sorted({line for line, *_ in own} - {line for line, *_ in other})
        stations = sorted(_stations(own) - _stations(other))
        links = sorted(
            {
                f"{min(ends)} to {max(ends)} on {line}"
                for line, *ends in own - other
                if line not in lines and set(ends).isdisjoint(stations)
            }
        )
        kinds = {"{line|lines}": lines, "{station|stations}": stations, "{link|links}": links}
        parts = [f"{counted(len(n), kind)} ({listing(n)})" for kind, n in kinds.items() if n]
        said += [f"only the {run} has {' and '.join(parts)}"] if parts else []
    return "; ".join(said)


def _stations(platforms: Platforms) -> set[str]:
    return {station for _, *ends in platforms for station in ends}
