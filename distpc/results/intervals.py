"""The 95% interval of a figure in results.json, of whatever format."""

from collections.abc import Mapping
from typing import Any

from distpc.choice.inference import Z_95


def interval_of(entry: Mapping[str, Any]) -> tuple[float, float] | None:
    """None if the figure is fixed or not identified. Before format 3, a value in minutes had only
    a standard error."""
    if not entry["std_error"]:
        return None
    if "lower_95" in entry:
        return entry["lower_95"], entry["upper_95"]
    margin = Z_95 * entry["std_error"]
    return entry["estimate"] - margin, entry["estimate"] + margin
