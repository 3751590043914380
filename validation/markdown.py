"""Figures as the manual shows them."""

import numpy as np

from distpc.estimation.intervals.covariance import kind_of
from validation.scores import parameter_table

KINDS = ["in_vehicle", "out_of_vehicle", "transfers", "denied_wait", "sigma"]
KINDS += ["log_path_size", "membership"]


def table(header: list[str], rows) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def figure(value, style: str) -> str:
    return "" if value is None or np.isnan(value) else format(value, style)


def span(values, style: str) -> str:
    """From the least to the most."""
    values = np.array(list(values), float)
    ends = (figure(end(values), style) for end in (np.nanmin, np.nanmax))
    return " to ".join(dict.fromkeys(ends))


def errors(found: dict) -> list[str]:
    """For each of the KINDS, its parameters' errors in percent; and how many intervals hold."""
    own = parameter_table(found)
    kind = own.index.map(kind_of)
    cells = [", ".join(f"{100 * e:+z.0f}" for e in own["error"][kind == name]) for name in KINDS]
    return [*cells, f"{own['covered'].sum()} of {len(own)}"]
