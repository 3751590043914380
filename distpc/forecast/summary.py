"""The parts of forecast.json."""

import numpy as np
import pandas as pd

from distpc.choice.parameters import Specification
from distpc.config.scenario import Scenario
from distpc.core.arrays import FloatArray
from distpc.core.errors import Notice
from distpc.data.given import WALK_KINDS
from distpc.forecast.assignment import Demand, Outcome
from distpc.forecast.intervals import margin
from distpc.forecast.services import Services


def surplus(
    model: Specification,
    points: FloatArray,
    demand: Demand,
    outcome: Outcome,
    services: Services,
    notices: list[Notice],
) -> dict[str, dict[str, float]]:
    """The change in consumer surplus: that of the logsum, over the utility of a minute aboard.

    Where that utility differs between trips, as with products, it is each class's mean.
    """
    added = outcome.minute_aboard / np.maximum(demand.trips.sum(axis=0), 1e-300)[:, None]
    minute = -np.array([(model.spread(point).beta * added).sum(axis=1) for point in points])
    if (minute[:, demand.trips.any(axis=0)] <= 0).any():
        message = "There is no surplus in minutes: that needs a negative in_vehicle coefficient."
        notices.append(Notice("no_surplus", message))
        return {}
    by_class, trips = (
        outcome.logsum_gain / np.maximum(minute, 1e-300),
        demand.trips[outcome.served].sum(axis=0),
    )
    # A logsum's derivative by an effect is the share of the trips that meet it.
    were, are = (
        own @ weights for own, weights in zip(outcome.by_class, services.weights, strict=True)
    )
    by_effect, found = (are - were) / np.maximum(minute[0], 1e-300)[:, None], {}
    groups = {f"class_{k + 1}": [k] for k in range(model.classes)}
    for name, classes in (groups | {"all": list(range(model.classes))}).items():
        total, gradient = by_class[:, classes].sum(axis=1), by_effect[classes].sum(axis=0)
        half = margin(total, np.maximum(gradient @ services.effects_covariance @ gradient, 0))
        found[name] = {
            "trips": trips[classes].sum(),
            "total": total[0],
            "lower_95": total[0] - half,
            "upper_95": total[0] + half,
            "per_trip": total[0] / max(trips[classes].sum(), 1e-9),
        }
    return found


def unvalued(model: Specification, scenario: Scenario) -> list[Notice]:
    """A change that no term of the model sees would pass for one that does not matter."""
    new_trains, changes = scenario.data.has_trains, scenario.changes
    needs = {
        "headways": (new_trains or any(c.headway for c in changes), ["out_of_vehicle", "wait"]),
        "run times": (new_trains or any(c.run_time for c in changes), ["in_vehicle"]),
        "walks": (
            scenario.data.walks or scenario.journey.model_fields_set & {*WALK_KINDS},
            ["out_of_vehicle", "walk"],
        ),
        "crowding": (scenario.data.left_behind, ["denied_wait"]),
    }
    return [
        Notice(
            "change_not_valued",
            f"The model has no {' or '.join(terms)} term, so the forecast does not value a change "
            f"in {what}. Add one to the model, and run it again.",
        )
        for what, (is_changed, terms) in needs.items()
        if is_changed and not set(terms) & set(model.path_attributes)
    ]


def moved(shares: pd.DataFrame) -> int:
    """The fewest trips that must change path to give the new shares."""
    return round(float(np.maximum(shares["trips"] - shares["trips_before"], 0).sum()))
