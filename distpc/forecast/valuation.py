"""Refusing a change that no term of the model sees, which would pass for one of no worth."""

from collections.abc import Collection

import numpy as np

from distpc.choice.parameters import Specification
from distpc.config.scenario import Scenario
from distpc.core.arrays import FloatArray, group_sums
from distpc.core.errors import ConfigError
from distpc.core.text import listing
from distpc.data.given import WALK_KINDS
from distpc.forecast.fares import FARE
from distpc.forecast.options import WAITS
from distpc.forecast.services import Service, Services

_TERMS = {
    "headways": WAITS,
    "run times": ("in_vehicle",),
    "walks": ("walk", "out_of_vehicle"),
    "who is left behind": ("denied_wait",),
    "capacity": ("denied_wait", "crowding"),
    "fares": (FARE,),
}
_NOTICEABLE = 0.5  # minutes on a path


def valued_attributes(model: Specification, values: FloatArray) -> set[str]:
    """Those in a term whose coefficient is not 0 for everyone."""
    matters = model.spread(values).beta.any(axis=0)
    return set(model.products.attributes(np.array(model.attributes)[matters].tolist()))


def require_valued(scenario: Scenario, valued: set[str], columns: Collection[str]) -> None:
    """`columns` are those of the scenario's `path_attributes`, less its keys."""
    changes, data = scenario.changes, scenario.data
    is_changed = {
        "headways": any(c.headway not in (None, 1) and c.line for c in changes),
        "run times": any(c.run_time not in (None, 1) or c.stations for c in changes),
        "walks": data.walks or data.stairs or scenario.journey.model_fields_set & {*WALK_KINDS},
        "who is left behind": data.left_behind,
        "capacity": any(c.capacity not in (None, 1) and c.line for c in changes),
        "fares": any(c.fare for c in changes) or FARE in columns,
    }
    for what in filter(is_changed.get, _TERMS):
        _require_term(what, valued)
    if data.path_attributes and not valued & set(columns):
        raise ConfigError(
            f"data.path_attributes: the model has no term for {listing(columns)}, so it cannot "
            "value that table. Add one to the run's model, and run it again."
        )


def require_trains_valued(services: Services, valued: set[str]) -> None:
    """The same for a scenario's own timetable, by what it does to the paths that stay."""
    source = services.source
    for what, column in (("run times", 0), ("headways", 1)):
        were, are = (_mean_minutes(own, column) for own in (services.before, services.after))
        if (np.abs(are - were[source])[source >= 0] > _NOTICEABLE).any():
            _require_term(what, valued)


def _mean_minutes(service: Service, column: int) -> FloatArray:
    by_leg = np.median(service.attributes.service[:, :, column], axis=1)
    return group_sums(by_leg[service.network.step_leg], service.network.step_starts)


def _require_term(what: str, valued: set[str]) -> None:
    if not valued.intersection(terms := _TERMS[what]):
        how = " from a `fare` column of data.path_attributes" if what == "fares" else ""
        raise ConfigError(
            f"The scenario changes {what}, which the run's model cannot value: it has no "
            f"{' or '.join(terms)} term. Add one{how} and run it again; model.fixed can give it a "
            "coefficient that the taps do not show."
        )
