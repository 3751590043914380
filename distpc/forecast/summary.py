"""The figures of forecast.json, and the warnings that go with them."""

from typing import Any

import numpy as np
import pandas as pd

from distpc.choice.parameters import Specification
from distpc.config.scenario import Scenario
from distpc.core.arrays import FloatArray
from distpc.core.clock import DAY_TYPES, MINUTES, clock_text
from distpc.core.errors import ConfigError, Notice
from distpc.core.text import listing
from distpc.data.given import WALK_KINDS
from distpc.forecast.assignment import Demand, Outcome
from distpc.forecast.intervals import margin
from distpc.forecast.response import MOST_ROUNDS, Response
from distpc.forecast.run_summary import Loads, RunSummary
from distpc.forecast.services import Service, Services
from distpc.network.legs import BIN_MINUTES

_OVERLOADED, _WORSE = 1.25, 1.05  # a window's mean load over capacity, and over what it was
_BUSY = 0.5  # as a window's mean share of the highest load, above which single trains may fill
_UNSETTLED = 3.0  # times the gap at which rounds stop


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


def is_responsive(scenario: Scenario, run: RunSummary, notices: list[Notice]) -> bool:
    loads, reason = run.loads, ""
    if not loads:
        reason = (
            "the run has no train loads, being of format 1. Run its config.fitted.yaml for them"
        )
    elif not loads.all_pairs:
        reason = "the run has only the pairs in data.select. Run it on all pairs for that"
    if reason and scenario.crowding == "responsive":
        raise ConfigError(f"crowding: trains cannot be filled, as {reason}, or set `fixed`.")
    responsive = not (reason or scenario.crowding == "fixed" or scenario.data.left_behind)
    if not responsive and (scenario.data.capacity or any(c.capacity for c in scenario.changes)):
        raise ConfigError(
            "A change of capacity needs `crowding: responsive`, "
            + (f"but {reason}." if reason else "and no `data.left_behind`.")
        )
    if loads and reason and not scenario.crowding:
        notices.append(Notice("crowding_fixed", f"Crowding cannot respond, as {reason}."))
    if not loads and run.trips.used < 0.95 * run.trips.read:
        message = (
            f"The loads are of the {run.trips.used:,} trips that the run used, of "
            f"{run.trips.read:,} read. Run its config.fitted.yaml to have them scaled up."
        )
        notices.append(Notice("loads_not_scaled", message))
    return responsive


def load_figures(
    loads: Loads | None, services: Services, response: Response | None
) -> dict[str, Any]:
    before = loads.left_behind if loads else None
    found: dict[str, Any] = {
        "crowding": "responsive" if response else "fixed",
        "expansion": loads.expansion if loads else 1,
        "left_behind": {"before": before, "after": before},
    }
    if response and before is not None:
        were, are = _by_line(services.before), services.after.network.lines.names
        after = dict(zip(are, response.left_behind.tolist(), strict=True))
        found["left_behind_by_line"] = {
            line: {"before": were.get(line, 0), "after": after.get(line, 0)}
            for line in were | after
        }
        change = sum(after.values()) - sum(were.values())
        found["left_behind"]["after"] = max(before + round(change, 6), 0)
        if (
            services.after.loads
            and services.before.loads
            and services.after.loads.capacity.known.all()
        ):
            were_full = services.before.loads.occupancy.max()
            found["highest_occupancy"] = {"before": were_full, "after": response.occupancy.max()}
        found["rounds"] = response.rounds
    return found


def load_cautions(response: Response) -> list[Notice]:
    service, notices = response.services.after, []
    assert service.loads is not None
    network, capacity, were = service.network, service.loads.capacity, service.loads.occupancy
    link, line = network.platforms.T
    occupancy = np.where(response.occupancy > _WORSE * were, response.occupancy, 0)[link]
    limit = np.where(np.isfinite(capacity.limit), capacity.limit, capacity.reference)
    over = occupancy * (capacity.reference / limit)[line, None]
    if (overloaded := over.max(axis=1) > _OVERLOADED).any():
        platform, slot = np.unravel_index(over.argmax(), over.shape)
        station, towards = network.stations.text(network.links[link[platform]])
        days, minute = divmod(int(slot) * BIN_MINUTES, MINUTES)
        known = (
            "their capacity" if capacity.known[line[platform]] else "what they are taken to hold"
        )
        message = (
            "The service cannot carry its demand on line "
            f"{listing(network.lines.text(np.unique(line[overloaded])))}. From {station} towards "
            f"{towards}, trains would have to take {over.max():.0%} of {known} from "
            f"{clock_text(minute)} on {DAY_TYPES[days]}. The forecast lets riders push in, where "
            "real ones would queue longer or give up, so it understates their loss."
        )
        notices.append(Notice("over_capacity", message))
    if (unsure := ~capacity.known[line] & (occupancy.max(axis=1) > _BUSY)).any():
        assumed = "hold what the other lines' do" if capacity.known.any() else "never fill"
        message = (
            f"Loads grow on line {listing(network.lines.text(np.unique(line[unsure])))}. Capacity "
            f"is unknown there, so trains are taken to {assumed}. Give data.capacity."
        )
        notices.append(Notice("capacity_unknown", message))
    if response.gap > _UNSETTLED:
        message = (
            f"Riders' choices had not settled after {MOST_ROUNDS} rounds, so the forecast is the "
            "mean of rounds that still differ. Take its loads as rough."
        )
        notices.append(Notice("not_settled", message))
    return notices


def _by_line(service: Service) -> dict[str, float]:
    assert service.loads is not None
    lines, line = service.network.lines, service.network.platforms[:, 1]
    denied = np.bincount(line, service.loads.platforms.left_behind.sum(axis=1), len(lines))
    return dict(zip(lines.names, denied.tolist(), strict=True))
