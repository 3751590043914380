"""The figures of forecast.json, and the warnings that go with them."""

from typing import Any

import numpy as np

from distpc.config.scenario import Scenario
from distpc.core.arrays import FloatArray
from distpc.core.clock import DAY_TYPES, MINUTES, clock_text
from distpc.core.errors import ConfigError, Notice
from distpc.core.text import counted, listing, nearest
from distpc.forecast.assignment import Outcome
from distpc.forecast.response import MOST_ROUNDS, Response
from distpc.forecast.run_summary import Loads, RunSummary
from distpc.forecast.services import Service, Services
from distpc.network.legs import BIN_MINUTES

_OVERLOADED, _WORSE = 1.25, 1.05  # a window's mean load over capacity, and over what it was
_BUSY = 0.5  # as a window's mean share of the highest load, above which single trains may fill
_ROUNDING = 1e-6  # of a sum of stored trips, which are in single precision
_UNSETTLED = 3.0  # times the gap at which rounds stop


def trip_figures(outcome: Outcome) -> dict[str, int]:
    trips, lost, new, never = outcome.trips.sum(axis=(1, 2))
    if trips <= never:
        raise ConfigError("demand: the scenario leaves no trip to make. Check its figures.")
    return {
        "trips": round(trips - never),
        "trips_before": round(outcome.today.paths.sum()),
        "trips_without_path": round(lost),
        "trips_with_new_path": round(new),
        # The fewest that must change path to give the new shares.
        "trips_on_other_paths": round(np.maximum(outcome.attracted, 0).sum()),
    }


def trips_left_out(outcome: Outcome, in_the_run: float) -> list[Notice]:
    if (lost := round(in_the_run - outcome.today.paths.sum())) <= _ROUNDING * in_the_run:
        return []
    message = (
        f"For {lost:,} of the run's {in_the_run:,.0f} trips, the run's own trains complete no path "
        "within an hour of their time, or on a like day. They are left out before and after."
    )
    return [Notice("trips_left_out", message)]


def demand_cautions(outcome: Outcome, services: Services) -> list[Notice]:
    old, new, notices = services.before.network, services.after.network, []
    is_travelled = outcome.by_pair["trips"] > 0
    ends = [outcome.by_pair.index[is_travelled].get_level_values(level) for level in (1, 2)]
    if len(idle := np.setdiff1d(new.links, np.concatenate([old.links.ravel(), *ends]))):
        known = old.stations.text(np.unique(old.links))
        names = [
            f"{name} (or is {near[0]} meant?)" if (near := nearest(name, known, 1)) else name
            for name in new.stations.text(idle)
        ]
        message = (
            f"No trip starts or ends at the new stations {listing(names, 12)}, so only riders who "
            "pass through gain by them. Give their trips in demand.trips."
        )
        notices.append(Notice("stations_without_demand", message))
    never = outcome.by_pair["trips_never_served"]
    if never.sum() >= 0.5:
        origin, destination = new.stations.text(np.array(never.idxmax()[1:]))
        message = counted(
            never.sum(), "of the trips in demand.trips {has|have} no path at {its|their} "
        )
        message += (
            f"time, before or after, most of all from {origin} to {destination}. They are left "
            "out. Check their times against the hours of service."
        )
        notices.append(Notice("trips_never_served", message))
    return notices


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
    loads: Loads | None, services: Services, do_minimum: Response | None, after: Response | None
) -> dict[str, Any]:
    before = loads.left_behind if loads else None
    found: dict[str, Any] = {
        "crowding": "responsive" if after else "fixed",
        "expansion": loads.expansion if loads else 1,
        "left_behind": {"before": before, "after": before},
    }
    old, new = services.before.loads, services.after.loads
    if not (after and old and new) or before is None:
        return found
    line, lines = services.before.network.platforms[:, 1], services.before.network.lines.names
    refused = np.bincount(line, old.platforms.left_behind.sum(axis=1), len(lines))
    by_line: dict[str, FloatArray] = {"before": refused.astype(float)}
    by_line |= {"do_minimum": do_minimum.left_behind} if do_minimum else {}
    by_line["after"] = after.left_behind
    found["left_behind"] = {
        case: max(before + round(own.sum() - by_line["before"].sum(), 6), 0)
        for case, own in by_line.items()
    }
    found["left_behind_by_line"] = {
        name: {case: own[number] for case, own in by_line.items()}
        for number, name in enumerate(lines)
    }
    if new.capacity.known[services.after.network.platforms[:, 1]].all():
        found["highest_occupancy"] = {"before": old.occupancy.max(), "after": after.occupancy.max()}
    return found | {"rounds": after.rounds}


def load_cautions(response: Response, service: Service, when: str = "") -> list[Notice]:
    """`when` starts each message."""
    notices = []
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
    return [Notice(notice.code, when + notice.message) for notice in notices]
