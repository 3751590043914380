"""The plots of the Python interface. Each takes output tables, and returns a Matplotlib figure."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from distpc.choice.inference import Z_95
from distpc.core.clock import MINUTES, minute_of_day
from distpc.core.errors import ConfigError
from distpc.core.text import suggestion
from distpc.forecast.run_summary import LineCapacity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREY = "#1f63a8", "#d1660f", "#b8bec6"
_LINK = ["station", "towards", "line"]
_ROW_INCHES = 0.28


def estimates(table: pd.DataFrame, ranges: pd.DataFrame) -> "Figure":
    figure, axes, y = _by_row(table.index, "coefficient")
    if ranges["low"].notna().any():
        axes.hlines(y, ranges["low"], ranges["high"], color=_GREY, linewidth=6, label="range")
    axes.hlines(y, table["lower_95"], table["upper_95"], color=_BLUE, label="95% interval")
    axes.plot(table["estimate"], y, "o", color=_BLUE, markersize=4, label="estimate")
    return _with_legend(figure)


def side_by_side(table: pd.DataFrame) -> "Figure":
    """Two values of each parameter, in the table's two columns."""
    figure, axes, y = _by_row(table.index, "coefficient")
    for name, colour, marker in zip(table, (_ORANGE, _BLUE), "xo", strict=True):
        axes.plot(table[name], y, marker, color=colour, markersize=5, label=name)
    return _with_legend(figure)


def bars(values: pd.Series, unit: str) -> "Figure":
    figure, axes, y = _by_row(values.index, unit)
    axes.barh(y, values, color=np.where(values < 0, _ORANGE, _BLUE))
    return figure


def link_loads(table: pd.DataFrame, most: int) -> "Figure":
    """The busiest links, or for a forecast those that change most."""
    trips, unit = table["trips"], "trips"
    if "trips_before" in table:
        trips, unit = trips - table["trips_before"], "change in trips"
    totals = trips.groupby([table[name] for name in _LINK]).sum()
    totals = totals.loc[totals.abs().nlargest(most).index]
    return bars(totals.set_axis([_link_name(*link) for link in totals.index]), unit)


def surplus(table: pd.DataFrame) -> "Figure":
    table = table if len(table) > 2 else table.tail(1)  # one class is all
    figure = bars(table["total"], "change in consumer surplus, in minutes aboard")
    figure.axes[0].hlines(range(len(table)), table["lower_95"], table["upper_95"], color="black")
    return figure


def journey_times(table: pd.DataFrame) -> "Figure":
    groups = list(table.groupby(["origin", "destination"], sort=False))[:6]
    across = min(len(groups), 3)
    down = -(-len(groups) // across)
    figure = _figure(3.2 * across, 2.4 * down + 0.5)
    for place, ((origin, destination), rows) in enumerate(groups, 1):
        axes = figure.add_subplot(down, across, place, xlabel="minutes", ylabel="trips")
        observed, predicted = (
            np.bincount(rows["minutes"], rows[n]) for n in ("observed", "predicted")
        )
        axes.stairs(observed, fill=True, color=_GREY, label="observed")
        axes.stairs(predicted, color=_BLUE, linewidth=1.5, label="predicted")
        first, last = np.searchsorted(observed.cumsum() / observed.sum(), [0.002, 0.98])
        axes.set_xlim(max(first - 2, 0), last + 4)
        axes.set_title(_text(f"{origin} to {destination}" if origin else "All trips"), fontsize=10)
    return _with_legend(figure)


def left_behind(table: pd.DataFrame, most: int) -> "Figure":
    figure, cells = _figure(8, 4.5), table[table["times"] == 0]
    axes = figure.add_subplot(xlabel="hour", ylabel="riders left behind, %")
    shares = {}
    for (*link, days), rows in cells[cells["probability"] < 1].groupby([*_LINK, "days"]):
        share = shares[f"{_link_name(*link)}, {days}"] = np.zeros(MINUTES)
        for start, end, boards in rows[["start", "end", "probability"]].to_numpy():
            share[minute_of_day(start) : minute_of_day(end)] = 100 * (1 - boards)
    for name in sorted(shares, key=lambda name: -shares[name].sum())[:most]:
        axes.stairs(shares[name], np.arange(MINUTES + 1) / 60, linewidth=1.5, label=_text(name))
    if not shares:
        axes.set_title("Nobody is left behind")
    axes.set(xlim=(0, 24), xticks=range(0, 25, 3))
    return _with_legend(figure, across=2)


def train_loads(
    table: pd.DataFrame, line: str | None, capacity: Mapping[str, LineCapacity]
) -> "Figure":
    if line is not None and line not in capacity:
        raise ConfigError(f"The run has no line {line!r}. {suggestion(line, capacity)}")
    calls = table.assign(towards=table["station"].shift(-1))  # a run's last call has no load
    calls = calls if line is None else calls[calls["line"] == line]
    links = calls.groupby([*_LINK, "date"], observed=True)
    totals = links[["left_behind", "load"]].sum().round()
    station, towards, line, date = busiest = totals.sort_values(list(totals)).index[-1]
    calls, figure = links.get_group(busiest), _figure(8, 4)
    hour = (calls["departure"] - pd.Timestamp(date)) / pd.Timedelta(hours=1)
    axes = figure.add_subplot(xlabel="hour", ylabel="riders")
    load, left = calls["load"], calls["left_behind"]
    axes.vlines(hour, 0, load, color=_BLUE, label="aboard")
    axes.vlines(hour, load, load + left, color=_ORANGE, label="left behind")
    if capacity[line].is_known:
        axes.axhline(capacity[line].riders, color="black", linestyle=":", label="capacity")
    day = f", {date:%Y-%m-%d}" if date.year > 1970 else ""  # undated trips are laid in 1970
    axes.set_title(_text(_link_name(station, towards, line) + day))
    return _with_legend(figure)


def probabilities_by_window(table: pd.DataFrame) -> "Figure":
    classes, routes = list(table.groupby("class")), table["route"].unique()
    figure = _figure(max(4.2 * len(classes), 7.5), 3.2 + 0.25 * len(routes))
    for place, (k, rows) in enumerate(classes, 1):
        axes = figure.add_subplot(1, len(classes), place, xlabel="hour", ylabel="probability")
        for route in routes:
            own, chance = rows[rows["route"] == route], np.full(MINUTES, np.nan)
            for start, end, probability in own[["start", "end", "probability"]].to_numpy():
                chance[minute_of_day(start) : minute_of_day(end)] = probability
            axes.plot(np.arange(MINUTES) / 60, chance, label=_text(route))
        axes.set(title=f"Class {k}", ylim=(-0.02, 1.02))
    return _with_legend(figure, across=1)


def over_periods(table: pd.DataFrame, runs: Sequence[str], names: Sequence[str]) -> "Figure":
    """A panel for each of these parameters of trend.csv."""
    across = min(len(names), 3)
    down = -(-len(names) // across)
    figure = _figure(3.4 * across, 2.3 * down + 0.5)
    for place, name in enumerate(names, 1):
        own = table[table["parameter"] == name].set_index("run").reindex(runs)
        axes, margin = figure.add_subplot(down, across, place), Z_95 * own["change_error"].fillna(0)
        axes.errorbar(
            range(len(runs)), own["estimate"], margin, fmt="o-", color=_BLUE, markersize=4
        )
        axes.set_xticks(range(len(runs)), map(_text, runs), rotation=45, ha="right", fontsize=8)
        axes.set_title(_text(name), fontsize=9)
    return figure


def counts(table: pd.DataFrame) -> "Figure":
    figure = _figure(5, 5)
    axes = figure.add_subplot(xlabel="counted riders", ylabel="estimated riders")
    axes.axline((0, 0), slope=1, color=_GREY)
    axes.plot(table["counted"], table["estimated"], "o", color=_BLUE, markersize=3, alpha=0.6)
    return figure


def _figure(width: float, height: float) -> "Figure":
    from distpc.results.figures import NotebookFigure  # Matplotlib is slow to import

    return NotebookFigure(figsize=(width, height), layout="constrained")


def _by_row(names: Iterable[object], unit: str) -> tuple["Figure", Any, range]:
    """A figure with a row for each name, from the top down."""
    labels = [_text(str(name)) for name in names]
    figure, y = _figure(7.5, 1.4 + _ROW_INCHES * len(labels)), range(len(labels))
    axes = figure.add_subplot(xlabel=unit, ylim=(max(len(labels), 1) - 0.5, -0.5))
    axes.set_yticks(y, labels)
    axes.axvline(0, color="black", linewidth=0.6)
    return figure, axes, y


def _with_legend(figure: "Figure", across: int = 3) -> "Figure":
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=across, frameon=False)
    return figure


def _link_name(station: object, towards: object, line: object) -> str:
    return f"{station} to {towards} ({line})"


def _text(name: str) -> str:
    """Matplotlib would set what lies between two dollar signs as mathematics."""
    return name.replace("$", r"\$")
