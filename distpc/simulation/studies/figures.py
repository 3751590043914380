"""A figure for each study, from its rows."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from distpc.choice.inference import Z_95
from distpc.results.figures import NotebookFigure


def errors(rows: pd.DataFrame) -> Figure:
    """Each estimate's error: the median, and the middle half of the samples."""
    rows = rows.assign(value=100 * (rows["estimate"] / rows["truth"] - 1))
    return _by_parameter(rows, "Error, % of the truth (median and quartiles)", 0.25, 100)


def coverage(rows: pd.DataFrame) -> Figure:
    rows = rows.assign(value=(rows["estimate"] - rows["truth"]) / rows["std_error"])
    figure = _by_parameter(
        rows, "Standard errors from the truth (median, and 95% of samples)", 0.025, 6
    )
    figure.axes[0].axvspan(-Z_95, Z_95, color="0.92", zorder=0)
    return figure


def starts(rows: pd.DataFrame) -> Figure:
    figure = NotebookFigure((7, 4), layout="constrained")
    axes = figure.subplots()
    ends = rows.groupby(["sample", "start"]).first().reset_index()
    axes.scatter(ends["sample"] + (ends["start"] - 10) / 40, ends["below_best"].clip(lower=0), s=12)
    axes.set_yscale("symlog", linthresh=0.1)
    axes.set(
        xlabel="Sample",
        ylabel="Log-likelihood below the best",
        title="Where starts from U[-5, 5] end",
    )
    return figure


def surfaces(rows: pd.DataFrame) -> Figure:
    figure = NotebookFigure((10, 4), layout="constrained")
    first = rows[rows["sample"] == rows["sample"].min()].groupby(["across", "up"])
    for axes, ((across, up), part) in zip(figure.subplots(1, len(first)), first, strict=True):
        grid = part.pivot(index="y", columns="x", values="log_likelihood")
        filled = axes.contourf(grid.columns, grid.index, grid, 14)
        figure.colorbar(filled, label="Log-likelihood less its maximum")
        axes.set(xlabel=across, ylabel=up)
    return figure


def _by_parameter(rows: pd.DataFrame, label: str, tail: float, reach: float) -> Figure:
    names, scenarios = rows["parameter"].unique(), rows.groupby("scenario", sort=False)
    figure = NotebookFigure(
        (8, 1.5 + len(names) * (0.25 + 0.06 * len(scenarios))), layout="constrained"
    )
    axes = figure.subplots()
    for number, (scenario, part) in enumerate(scenarios):
        spread = part.groupby("parameter")["value"].quantile([tail, 0.5, 1 - tail]).unstack()
        low, middle, high = spread.loc[names].to_numpy().T
        place = np.arange(len(names)) + 0.8 * ((number + 0.5) / len(scenarios) - 0.5)
        axes.errorbar(
            middle, place, xerr=[middle - low, high - middle], fmt="o", ms=3, label=scenario
        )
    axes.axvline(0, color="black", linewidth=0.8)
    left, right = axes.get_xlim()
    # One wild sample must not squeeze the rest, but every median stays in view.
    reach = max(reach, 0.6 * rows.groupby(["scenario", "parameter"])["value"].median().abs().max())
    axes.set(
        yticks=range(len(names)),
        yticklabels=names,
        xlabel=label,
        xlim=(max(left, -2 * reach), min(right, 2 * reach)),
    )
    axes.invert_yaxis()
    if len(scenarios) > 1:
        figure.legend(loc="outside right upper")
    return figure
