"""The geometry of the small charts. The templates draw them as SVG, in which names stay text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from distpc.choice.inference import Z_95
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import clock_text, minute_of_day
from distpc.forecast.run_summary import CalibrationStep, InterchangeCost

WIDTH, HEIGHT = 300, 120  # of a plot's frame
_MOST_PLATFORMS = 40
_LETTER = 6.2  # the width of a character in an axis label

Chart = dict[str, Any]


def ticks(low: float, high: float, most: int = 5) -> list[float]:
    """Round numbers from `low` to `high`. Matplotlib's would take longer to import than a small
    report takes to draw."""
    power = 10.0 ** math.floor(math.log10((high - low) / most))
    for step in (power * factor for factor in (1, 2, 5, 10)):
        first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
        if last - first <= most:
            break
    return [step * number for number in range(first, last + 1)]


def _plot(
    x: IntArray, series: Sequence[FloatArray], y_range: tuple[float, float] | None = None
) -> Chart:
    left, right = x.min(), max(x.max(), x.min() + 1)
    low, high = y_range or (0, max(1.05 * np.max(series), 1e-9))

    def across(value: Any) -> Any:
        return np.round((value - left) / (right - left) * WIDTH, 1)

    def up(value: Any) -> Any:
        return np.round((high - value) / (high - low) * HEIGHT, 1)

    return {
        "lines": [" ".join(map("{},{}".format, across(x), up(y))) for y in series],
        "x_ticks": [(across(t), _short(t)) for t in ticks(left, right, 6) if t == round(t)],
        "y_ticks": [(up(t), _short(t)) for t in ticks(low, high, 4)],
    }


def _short(value: float) -> str:
    size, mark = next(
        (s, m) for s, m in ((1e6, "M"), (1e3, "k"), (1, "")) if abs(value) >= s or s == 1
    )
    return f"{value / size:g}{mark}"


def journey_times(table: pd.DataFrame) -> list[Chart]:
    """All trips first, then each pair."""
    charts = []
    for (origin, destination), rows in table.groupby(
        ["origin", "destination"], sort=False, observed=True
    ):
        counts = [np.bincount(rows["minutes"], rows[name]) for name in ("observed", "predicted")]
        trips, cumulative = counts[0].sum(), [np.cumsum(c) / c.sum() for c in counts]
        first = min(int(np.searchsorted(c, 0.005)) for c in cumulative)
        last = max(int(np.searchsorted(c, 0.97 if origin else 0.995)) for c in cumulative)
        # Few trips need wider bars, or their shape is all noise.
        width = max(1, round((last - first) / (3 * math.sqrt(trips))))
        edges = np.arange(max(first - width, 0), last + 2 * width + 1, width)
        bars = [np.histogram(np.arange(len(c)) + 0.5, edges, weights=c)[0] for c in counts]
        x = np.repeat(edges, 2)
        chart = _plot(x, [np.pad(np.repeat(heights, 2), 1) for heights in bars])
        medians = [np.interp(0.5, np.append(0, c), np.arange(len(c) + 1)) for c in cumulative]
        title = f"{origin} \u2192 {destination}" if origin else "All trips"
        charts.append(chart | {"title": title, "trips": trips, "medians": medians})
    return charts


def counts(table: pd.DataFrame) -> Chart | None:
    """Estimated against counted. Dots that would cover each other are drawn once."""
    riders = table[["counted", "estimated"]].dropna().to_numpy(float)
    if not len(riders):
        return None
    ends = np.array([0, max(math.ceil(1.05 * riders.max()), 1)])
    dots = np.unique((riders / ends[1] * (WIDTH, -HEIGHT) + (0, HEIGHT)).round(), axis=0)
    return _plot(ends, [ends], (0, ends[1])) | {"dots": dots.tolist()}


def convergence(trace: Sequence[float]) -> Chart | None:
    """The log-likelihood at each iteration, minus the best."""
    if len(trace) < 2:
        return None
    gap = np.array(trace) - max(trace)
    return _plot(np.arange(1, len(gap) + 1), [gap], (min(1.05 * gap.min(), -1e-3), 0))


def calibration(history: Sequence[CalibrationStep]) -> Chart | None:
    """The held-out trips' mean log density after each round, minus the best."""
    return convergence([step.log_density for step in history if step.part == "round"])


def whiskers(worth: dict[str, list[dict[str, Any]]]) -> dict[str, list[dict[str, Any]]]:
    """Zero, each value and its interval, as percentages of a track. A transfer has its own scale.
    An interval far wider than the values runs off the track."""

    def placed(row: dict[str, Any], same_scale: list[dict[str, Any]]) -> dict[str, Any]:
        reach = 2 * max(abs(r["value"]) for r in same_scale)
        low = max(min(0, *(r["lower"] for r in same_scale)), -reach)
        high = min(max(0, *(r["upper"] for r in same_scale)), reach)
        marks = {"zero": 0} | {name: row[name] for name in ("value", "lower", "upper")}
        at = {name: (mark - low) / max(high - low, 1e-9) for name, mark in marks.items()}
        return row | {"at": {name: round(100 * min(max(x, 0), 1), 1) for name, x in at.items()}}

    minutes = [row for unit, rows in worth.items() if "minute" in unit for row in rows]
    return {
        unit: [placed(row, minutes if "minute" in unit else rows) for row in rows]
        for unit, rows in worth.items()
    }


def interchange_costs(costs: list[InterchangeCost]) -> list[dict[str, Any]]:
    """Each one's whisker, and a shade from 0 to 4 for its place between the least and the most."""
    minutes = [own.minutes for own in costs]
    rows = [
        {"who": own.station, "value": own.minutes, "trips": own.trips}
        | {"lower": own.lower_95, "upper": own.upper_95}
        | {"shade": int(np.interp(own.minutes, [min(minutes), max(minutes)], [0, 4.99]))}
        for own in costs
    ]
    return whiskers({"a change": rows})["a change"]


def over_periods(series: Mapping[str, Any], runs: Sequence[str], style: str) -> Chart:
    """A figure of a trend, with 95% intervals. The axis spans at least a fifth of its size, so that
    noise does not look like a change."""
    values = np.array(series["estimate"], float)
    margins = Z_95 * np.nan_to_num(np.array(series.get("change_error", series["std_error"]), float))
    known = np.flatnonzero(np.isfinite(values))
    low, high = (values - margins)[known].min(), (values + margins)[known].max()
    room = max(0.2 * abs(values[known].mean()) - (high - low), 0.1 * (high - low)) / 2 or 0.05
    low, high = low - room, high + room
    x = (np.arange(len(runs)) + 0.5) / len(runs) * WIDTH

    def up(value: Any) -> Any:
        return np.round((high - value) / (high - low) * HEIGHT, 1)

    ends = up(values), up(values - margins), up(values + margins)
    every = math.ceil(len(runs) * (max(map(len, runs)) + 1) * _LETTER / WIDTH)
    return {
        "lines": [" ".join(f"{x[n]:.1f},{ends[0][n]}" for n in known)],
        "points": [(round(x[n], 1), *(end[n] for end in ends)) for n in known],
        "x_ticks": [(round(x[n], 1), runs[n]) for n in range(len(runs) - 1, -1, -every)],
        "y_ticks": [
            (up(t), f"{100 * t:g}%" if "%" in style else f"{t:g}") for t in ticks(low, high, 4)
        ],
    }


def left_behind(table: pd.DataFrame) -> Chart | None:
    """A strip along the day for each of the most crowded platforms."""
    cells = table[(table["times"] == 0) & (table["probability"] < 1)]
    if cells.empty:
        return None
    start, end = (cells[name].astype(str).map(minute_of_day) for name in ("start", "end"))
    first, last = max(start.min() // 180 * 180, 0), -(-end.max() // 180) * 180
    cells = cells.assign(
        share=1 - cells["probability"],
        left=100 * (start - first) / (last - first),
        width=100 * (end - start) / (last - first),
    )
    platforms = cells.groupby(["station", "line", "towards", "days"], observed=True)
    weight = (cells["share"] * cells["width"]).groupby(platforms.ngroup()).sum()
    keys = platforms.size().index[np.argsort(-weight.to_numpy(), kind="stable")]
    records, rows = cells.to_dict("records"), platforms.indices
    step = 60 if last - first <= 360 else 180
    return {
        "rows": [(key, [records[row] for row in rows[key]]) for key in keys[:_MOST_PLATFORMS]],
        "others": max(len(keys) - _MOST_PLATFORMS, 0),
        "hours": [
            (100 * (minute - first) / (last - first), clock_text(minute))
            for minute in range(first, last + 1, step)
        ],
    }
