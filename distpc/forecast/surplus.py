"""What a change is worth to riders and to the operator (docs/forecasts.md, Benefits)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.choice.parameters import Specification
from distpc.config.scenario import Scenario
from distpc.core.arrays import FloatArray
from distpc.forecast.assignment import Outcome
from distpc.forecast.intervals import parameter_errors, with_interval
from distpc.forecast.services import Services


class Figure(NamedTuple):
    total: float
    errors: pd.Series  # independent parts, whose squares add up to the variance

    def entry(self) -> dict[str, float]:
        return with_interval(self.total, self.errors)


@dataclass(frozen=True)
class Surplus:
    """In minutes aboard: the change in the logsum, over the utility of such a minute. Where that
    differs between trips, as with products, it is each class's mean."""

    outcome: Outcome
    services: Services
    scenario: Scenario
    minute: FloatArray  # point, class: what a minute costs in utility

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        services: Services,
        scenario: Scenario,
        model: Specification,
        points: FloatArray,
    ) -> "Surplus | None":
        """None if some class does not mind time aboard."""
        trips, _, new, never = outcome.trips.sum(axis=1)
        before = trips - new - never
        added = outcome.minute_aboard / np.maximum(before, 1e-300)[:, None]
        added[before < 1e-9] = np.array(model.attributes) == "in_vehicle"
        minute = -np.array([(model.spread(point).beta * added).sum(axis=1) for point in points])
        if (minute[:, trips > 0] <= 0).any():
            return None
        return cls(outcome, services, scenario, np.where(minute > 0, minute, np.inf))

    def of_paths(self, lost: FloatArray, new: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The minutes of trips that lose their path, and of those that had none."""
        return (
            0 - lost * self.scenario.minutes_without_path,
            new * self.scenario.minutes_with_new_path,
        )

    def figure(self, weights: FloatArray | float = 1) -> Figure:
        """A weighted sum over the types of day and the classes."""
        outcome = self.outcome
        at_points = (weights * outcome.gain / self.minute[:, None]).sum(axis=(1, 2))
        per_utility = np.broadcast_to(weights / self.minute[0], outcome.gain.shape[1:])
        gradient = np.tensordot(per_utility, outcome.gain_by_effect)
        errors = pd.concat([parameter_errors(at_points), self.services.effects.errors(gradient)])
        stated = np.sum(self.of_paths(*(weights * outcome.trips[1:3])))
        return Figure(float(at_points[0] + stated), errors)

    def by_class(self) -> dict[str, dict[str, float]]:
        classes, found = self.minute.shape[1], {}
        groups = {f"class_{k}": own for k, own in enumerate(np.eye(classes), 1)}
        for name, weights in (groups | {"all": np.ones(classes)}).items():
            trips, lost, new, never = self.outcome.trips.sum(axis=1) @ weights
            figure, (without, with_new) = self.figure(weights), self.of_paths(lost, new)
            found[name] = {"trips": trips - never, **figure.entry()} | {
                "per_trip": figure.total / max(trips - never, 1e-9),
                "without_path": float(without),
                "with_new_path": float(with_new),
            }
        return found

    def of_growth(self) -> Figure:
        """What the future's crowding costs on today's service."""
        at_points = (self.outcome.growth_gain / self.minute).sum(axis=1)
        return Figure(float(at_points[0]), parameter_errors(at_points))


def revenue(outcome: Outcome, services: Services, weights: FloatArray) -> Figure:
    """Its change against the do-minimum, as a weighted sum over the types of day."""
    at_points, gradient = outcome.revenue @ weights, weights @ outcome.revenue_by_effect
    errors = pd.concat([parameter_errors(at_points), services.effects.errors(gradient)])
    return Figure(float(at_points[0]), errors)
