"""What moved over several runs, by more than chance and by enough to matter (docs/method.md,
Trends)."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from distpc.comparison.class_changes import ClassChange, class_change
from distpc.comparison.class_matching import HABIT, SHARE, WORTH, Estimate, Period, match_classes
from distpc.comparison.runs import holm, least_effect, network_change
from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.errors import FATAL, GRAVE, WEAK_CLASSES, Notice
from distpc.core.text import listing
from distpc.estimation.class_evidence import ClassEvidence

LEVEL = 0.01  # stricter than for two runs, since a schedule asks again every month
LEAST_SHARE = 0.03  # by which a share must move, and of cards that must change class
_DOUBTS = (*GRAVE, "not_identified")


def follow(
    periods: Sequence[Period],
    evidence_of: Callable[[int], ClassEvidence | None],
    least_change: float,
) -> dict[str, Any]:
    """The figures of trend.json. `evidence_of` reads a run's, by its place in `periods`."""
    is_sound = np.array([not period.summary.codes & FATAL for period in periods])
    notices = _cautions(periods)
    orders = _class_orders(periods, is_sound, notices)
    figures = [period.figures(orders.get(n)) for n, period in enumerate(periods)]
    series = {}
    for name in dict.fromkeys(itertools.chain(*figures)):
        values = np.array([own.get(name, Estimate(*[np.nan] * 4)) for own in figures])
        errors = np.where(is_sound, values[:, -1], np.nan)
        tests = _tests(values[:, 0], errors)
        series[name] = dict(zip(Estimate._fields, values.T, strict=True)) | tests
    _mark_moved(series, periods[-1], least_change)
    changes = _class_changes(periods, orders, evidence_of, notices)
    return {
        "runs": [
            {"name": period.name, "tested": sound}
            | {"own_classes": orders[n] + 1 if n in orders else None}
            | {"classes": period.classes, "passengers": period.summary.passengers}
            | {"trips": period.summary.trips.used, "days": _span(period)}
            | {"service": period.summary.service and period.summary.service.headline}
            for n, (period, sound) in enumerate(zip(periods, is_sound, strict=True))
        ],
        "least_change": least_change,
        "moved": [name for name, own in series.items() if own["moved"]],
        "parameters": series,
        "class_changes": changes,
        "warnings": [vars(notice) for notice in dict.fromkeys(notices)],
    }


def _span(period: Period) -> list[str] | None:
    """The first and last day."""
    days = period.summary.days
    return [days[0], days[-1]] if days and period.summary.is_dated else None


def _class_orders(
    periods: Sequence[Period], is_sound: BoolArray, notices: list[Notice]
) -> dict[int, IntArray]:
    """For each run whose classes can be followed: its own number for each class of the first."""
    usable = [
        n for n, p in enumerate(periods) if is_sound[n] and not p.summary.codes & WEAK_CLASSES
    ]
    counts = Counter(periods[n].classes for n in reversed(usable))  # a tie goes to the latest
    usable = [n for n in usable if periods[n].classes == counts.most_common(1)[0][0]]
    if apart := [p.name for n, p in enumerate(periods) if is_sound[n] and n not in usable]:
        message = (
            f"The classes of {listing(apart, 12)} are not followed: there are more or fewer than "
            "in the other runs, or the run warns against them. Give every run one model.classes."
        )
        notices.append(Notice("classes_differ", message))
    orders: dict[int, IntArray] = {n: np.arange(periods[n].classes) for n in usable[:1]}
    for earlier, later in itertools.pairwise(usable):
        order, is_clear = match_classes(periods[earlier], periods[later])
        orders[later] = order[orders[earlier]]
        if not is_clear:
            message = (
                f"It is not clear which class of {periods[later].name} is which of "
                f"{periods[earlier].name}. Do not rely on figures by class across those two."
            )
            notices.append(Notice("classes_unclear", message))
    return orders


def _tests(values: FloatArray, errors: FloatArray) -> dict[str, Any]:
    """A steady drift is tested along with any other departure from one value."""
    place = np.flatnonzero(np.isfinite(values + errors))
    if len(place) < 2:
        return {"p_value": None, "shape": None, "start": None, "end": None, "moved": False}
    values, weights = values[place], errors[place] ** -2.0
    mean, time = np.average(values, weights=weights), place - np.average(place, weights=weights)
    slope = (weights * time) @ values / (weights @ time**2)
    chi2, chi2_slope = weights @ (values - mean) ** 2, slope**2 * (weights @ time**2)
    p_value = min(special.chdtrc(len(place) - 1, chi2), special.chdtrc(1, chi2_slope))
    is_line = len(place) == 2 or special.chdtrc(len(place) - 2, max(chi2 - chi2_slope, 0)) > LEVEL
    margin = 2 * errors[place]  # so that one imprecise run does not set the size of a move
    extremes = sorted([(values + margin).argmin(), (values - margin).argmax()])
    start, end = mean + slope * time[[0, -1]] if is_line else values[extremes]
    return {
        "p_value": min(p_value * (1 if len(place) == 2 else 2), 1),
        "shape": "drift" if is_line else "uneven",
        "start": start,
        "end": end,
        "moved": False,
    }


def _mark_moved(series: dict[str, dict[str, Any]], latest: Period, least_change: float) -> None:
    tested = {name: own for name, own in series.items() if own["p_value"] is not None}
    corrected = holm(np.array([own["p_value"] for own in tested.values()]))
    for (name, own), p_value in zip(tested.items(), corrected, strict=True):
        if name.startswith((SHARE, HABIT)):
            floor = LEAST_SHARE
        else:
            floor = 0 if name.startswith(WORTH) else least_effect(name, latest.summary)
        matters = abs(own["end"] - own["start"]) >= max(least_change * abs(own["start"]), floor)
        own |= {"p_value": p_value, "moved": bool(p_value < LEVEL and matters)}


def _class_changes(
    periods: Sequence[Period],
    orders: dict[int, IntArray],
    evidence_of: Callable[[int], ClassEvidence | None],
    notices: list[Notice],
) -> list[dict[str, Any]]:
    """From each run to the next, and from the first to each later one."""

    @lru_cache(3)
    def matched(n: int) -> ClassEvidence | None:
        own = evidence_of(n)
        return own and own._replace(
            prior=own.prior[:, orders[n]], halves=own.halves[..., orders[n]]
        )

    places = [n for n in orders if periods[n].classes > 1]
    found: dict[tuple[int, int], ClassChange] = {}
    lacking, counted = [], list[int]()
    for n in places if places[1:] else ():
        if (after := matched(n)) is None:
            lacking.append(periods[n].name)
            continue
        alike = [
            m for m in counted if periods[m].summary.habit.found == periods[n].summary.habit.found
        ]
        for m in dict.fromkeys(alike[-1:] + alike[:1]):
            before = matched(m)
            assert before is not None
            found[m, n] = class_change(before, after)
        counted.append(n)
    if unrelated := {
        runs: change.unknown() for runs, change in found.items() if change.looks_unrelated
    }:
        spans = (f"{periods[m].name} to {periods[n].name}" for m, n in unrelated)
        message = (
            f"From {listing(spans)}, a card's class says next to nothing of its later one, so "
            "changes are not counted. Check that a card number means the same rider in every run."
        )
        notices.append(Notice("cards_unrelated", message))
        found |= unrelated
    if lacking:
        message = (
            f"Cards that change class are not counted for {listing(lacking, 12)}: there is no "
            "class_evidence.parquet. Run the config.fitted.yaml of each again, and give those runs."
        )
        notices.append(Notice("no_class_evidence", message))
    z = np.nan_to_num([change.share / change.std_error for change in found.values()])
    return [
        {"before": periods[m].name, "after": periods[n].name}
        | {"cards": change.cards, "changed": np.round(np.clip(change.share, 0, 1) * change.cards)}
        | {"share": change.share, "std_error": change.std_error, "flows": change.flows}
        | {"p_value": p_value, "found": bool(p_value < LEVEL and change.share >= LEAST_SHARE)}
        for ((m, n), change), p_value in zip(found.items(), holm(special.ndtr(-z)), strict=True)
    ]


def _cautions(periods: Sequence[Period]) -> list[Notice]:
    notices = []
    for code in _DOUBTS:
        if names := [period.name for period in periods if code in period.summary.codes]:
            effect = "Such a run is not tested" if code in FATAL else "That puts a move in doubt"
            message = (
                f"The warning {code} is in {listing(names, 12)}. {effect}; see its own report."
            )
            notices.append(Notice("run_in_doubt", message))
    for earlier, later in itertools.pairwise(periods):
        both = f"{earlier.name} and {later.name}"
        if _terms(earlier) != _terms(later):
            message = (
                f"{both} have different models, which alone can move every estimate. Give all "
                "runs one `model` section."
            )
            notices.append(Notice("models_differ", message))
        if earlier.summary.habit.found != later.summary.habit.found:
            message = (
                f"Only one of {both} allows for habit, which alone can move every estimate, and "
                "cards are not followed between them. Set model.habit in every run."
            )
            notices.append(Notice("habit_differs", message))
        if earlier.summary.effects.found != later.summary.effects.found:
            message = (
                f"Only one of {both} has effects of lines and interchanges, which alone can move "
                "every estimate. Set model.effects in every run."
            )
            notices.append(Notice("effects_differ", message))
        if change := network_change(earlier.platforms, later.platforms):
            message = f"{both} have different networks, which alone can move estimates: {change}."
            notices.append(Notice("networks_differ", message))
        if _span(earlier) and set(earlier.summary.days) & set(later.summary.days):
            message = f"{both} share days. If they share trips too, the tests are too cautious."
            notices.append(Notice("days_shared", message))
    return notices


def _terms(period: Period) -> tuple[Any, ...]:
    model = period.summary.model
    fixed = {n: e.estimate for n, e in period.summary.parameters.items() if e.fixed}
    terms = set(model.shared), set(model.by_class), set(model.membership)
    return *terms, model.panel_loading, fixed
