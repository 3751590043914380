"""Which class of one run is which of another, and a run's figures under those numbers
(docs/method.md, Trends)."""

import itertools
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from distpc.comparison.runs import Platforms
from distpc.core.arrays import FloatArray, IntArray
from distpc.forecast.run_summary import RunSummary

WORTH, SHARE, HABIT = "in_vehicle_minutes.", "class_share", "habit.share"  # names of figures
_CLASS = re.compile(r"(.*)\[(\d+)\]", re.S)
_USUAL_DRIFT = 0.1  # of a coefficient: differences far under this do not tell classes apart
_CLEAR = 2.0  # how many times as costly any swap of two classes must be


class Estimate(NamedTuple):
    estimate: float
    std_error: float  # NaN if it is fixed or unknown
    robust_std_error: float
    change_error: float  # against which a change from run to run is tested


@dataclass(frozen=True)
class Period:
    """One run of a trend."""

    name: str
    summary: RunSummary
    covariance: pd.DataFrame
    platforms: Platforms = frozenset()

    @property
    def classes(self) -> int:
        return self.summary.classes

    def figures(self, order: IntArray | None) -> dict[str, Estimate]:
        """All that a trend follows. Class k is the run's own class `order[k]`, both from 0. With no
        order, there are only the figures that belong to no class."""
        run = self.summary
        entries = run.parameters | {WORTH + n: e for n, e in run.in_vehicle_minutes.items()}
        own = {
            name: _estimate(e.estimate, e.std_error, e.robust_std_error, e.change_error)
            for name, e in entries.items()
        }
        if self.classes > 1:
            shares = itertools.zip_longest(run.class_shares, run.class_share_errors)
            own |= {f"{SHARE}[{k}]": _estimate(*share) for k, share in enumerate(shares, 1)}
        if run.habit.share is not None:
            own[HABIT] = _estimate(run.habit.share, run.habit.std_error)
        found = {}
        for name, figure in own.items():
            if not (match := _CLASS.fullmatch(name)):
                found[name] = figure
            elif order is not None:
                stem, k = match[1], int(match[2]) - 1
                if stem.startswith("membership."):
                    found[name] = self._against_last_class(own, stem, order[k], order[-1])
                elif (theirs := f"{stem}[{order[k] + 1}]") in own:
                    found[name] = own[theirs]
        return found

    def _against_last_class(
        self, own: dict[str, Estimate], stem: str, k: int, last: int
    ) -> Estimate:
        """Membership coefficients are differences from the last class's, which is now another."""
        signs = pd.Series({f"{stem}[{k + 1}]": 1.0, f"{stem}[{last + 1}]": -1.0}).filter(list(own))
        values, errors, *others = np.array([own[name] for name in signs.index]).T
        error = np.sqrt(signs @ self.covariance.loc[signs.index, signs.index] @ signs)
        error = errors[0] if len(signs) == 1 else error
        robust, change = (float(error * np.max(other / errors)) for other in others)
        return Estimate(float(signs @ values), float(error), robust, change)


def _estimate(
    value: float, error: float | None, robust: float | None = None, change: float | None = None
) -> Estimate:
    error = error or np.nan
    robust = robust or error
    return Estimate(value, error, robust, change or max(error, robust))


def match_classes(earlier: Period, later: Period) -> tuple[IntArray, bool]:
    """For each class of the earlier run, the later run's that is most like it; and whether any
    other matching is clearly worse. Both have as many classes."""
    cost, numbers = np.zeros((earlier.classes, later.classes)), np.arange(earlier.classes)
    old, new = (period.figures(numbers) for period in (earlier, later))
    for stem in [*earlier.summary.model.by_class, "sigma", SHARE]:
        names = [f"{stem}[{k + 1}]" for k in numbers]
        if all(name in old and name in new for name in names):
            a, b = (np.array([own[name] for name in names]) for own in (old, new))
            drift = _USUAL_DRIFT * (1 if stem == SHARE else np.abs([a[:, 0], b[:, 0]]).mean())
            variance = a[:, [-1]] ** 2 + b[:, -1] ** 2 + drift**2
            if np.isfinite(variance).all():  # the value of an unidentified parameter means nothing
                cost += _squares(a[:, 0], b[:, 0], variance)
    for name, profile in earlier.summary.class_profiles.items():
        if other := later.summary.class_profiles.get(name):
            spread = earlier.summary.descriptives.features[name].sd
            cost += _squares(np.array(profile, float), np.array(other, float), (0.5 * spread) ** 2)
    order = optimize.linear_sum_assignment(cost)[1]
    own = cost[:, order]
    is_clear = all(
        own[k, m] + own[m, k] > _CLEAR * (own[k, k] + own[m, m])
        for k, m in itertools.combinations(numbers, 2)
    )
    return order, is_clear


def _squares(a: FloatArray, b: FloatArray, variance: FloatArray | float) -> FloatArray:
    return np.asarray(np.nan_to_num((a[:, None] - b) ** 2 / np.maximum(variance, 1e-300)))
