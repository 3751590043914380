"""What a run has to say about its journey model: what it assumed, and what is in doubt."""

from dataclasses import replace

import numpy as np

from distpc.calibration.walks.clocks import FAULT
from distpc.calibration.walks.fisher_scoring import WalkFit
from distpc.config import Config
from distpc.core.arrays import FloatArray
from distpc.core.errors import Notice
from distpc.core.text import counted, listing
from distpc.data.given import WALK_KINDS
from distpc.journey.denied_boarding import NOT_CONVERGED, UNCROWDED
from distpc.journey.model import JourneyModel
from distpc.journey.supply import Supply
from distpc.journey.walks import ACCESS
from distpc.network.attribute_values import Attributes
from distpc.network.attributes import is_cost
from distpc.network.paths import Network

_CHECKED_ROWS = 200_000


def stale_attributes(config: Config, network: Network, attributes: Attributes) -> list[Notice]:
    """A copy of a run's path_attributes.csv overrides what the journey model would give."""
    data, given = config.data, attributes.given
    if not (given and (data.walks or data.left_behind)):
        return []
    names = [
        name for name in config.choice_model.variables if is_cost(name) and name in given.names
    ]
    path, window = np.divmod(
        given.keys[:: len(given.keys) // _CHECKED_ROWS + 1], len(attributes.windows)
    )
    used, computed = (
        a.values(network, names, path, window)
        for a in (attributes, replace(attributes, given=None))
    )
    if not (stale := np.array(names)[(np.abs(used - computed) > 0.01).any(axis=0)].tolist()):
        return []
    message = (
        f"data.path_attributes overrides {listing(stale)}, and differs from what the walks, "
        "left_behind and trains now give. If you edited those, add `--set data.path_attributes=` "
        "so that the attributes follow them."
    )
    return [Notice("attributes_overridden", message)]


def assumptions(config: Config, model: JourneyModel, trips: int) -> list[str]:
    """What the run made up for, of all that the user could have given."""
    walks, said = model.walks, []
    lacking = [
        name
        for kind, name in enumerate(WALK_KINDS)
        if not walks.median_given[walks.kind == kind].all()
    ]
    if config.journey.calibrate:
        what = "Walks and clock terms" if lacking else "Clock terms"
        said.append(f"{what} that were not given were calibrated on {trips:,} trips.")
    elif lacking:
        said.append(
            f"Some {listing(lacking)} walks are neither given nor calibrated, and take defaults."
        )
    if len(model.clocks) and config.journey.gate_clocks is None:
        said.append(
            f"Gate clocks were learnt by station, and are {model.clocks.std():.0f} s off (sd)."
        )
    if model.stairs.found and not model.stairs.is_given:
        said.append(
            "Riders queue at the stairs when many leave a train, for "
            f"{model.stairs.seconds.max():.0f} s at the busiest (stairs.csv)."
        )
    if config.estimates_left_behind and len(model.crowding.by_departure.days):
        said.append("Riders are left behind by the departures whose loads show them to be full.")
    elif config.journey.spreads_waits:
        said.append("Each wait is spread over the headway, and nobody is taken to be left behind.")
    elif not config.data.left_behind:
        said.append(
            "Left-behind probabilities were estimated by platform and "
            f"{config.left_behind.window} minutes."
            if config.left_behind.estimate
            else "Nobody is left behind."
        )
    if not config.data.paths:
        paths = config.paths
        said.append(
            f"Riders choose among the best {paths.most} paths within {paths.slack:g} minutes of "
            "the best."
        )
    if config.paths.attributes == "trip":
        said.append(
            "Attributes follow the actual trains, which with AVL credits riders with knowing the "
            "delays."
        )
    return said


def denied_boarding_notices(
    supply: Supply, model: JourneyModel, *, calibrated: bool
) -> list[Notice]:
    network, found, walks, notices = supply.network, model.crowding, model.walks, []
    station, towards = network.links[network.platforms[:, 0]].T
    never_quiet = found.crowded & ~(found.method == UNCROWDED).any(axis=1)
    never_quiet &= np.isin(station, walks.station[(walks.kind == ACCESS) & ~walks.median_given])
    if calibrated and never_quiet.any():
        ends = (network.stations.text(end[never_quiet]) for end in (station, towards))
        names = dict.fromkeys(f"{a} towards {b}" for a, b in zip(*ends, strict=True))
        message = (
            f"No trip was seen at a quiet time at {listing(names)}, so a long walk and being left "
            "behind may be mistaken for each other there. Add off-peak trips, or give data.walks."
        )
        notices.append(Notice("no_quiet_time", message))
    if failed := int((found.method == NOT_CONVERGED).sum()):
        message = counted(failed, "left-behind {fit|fits} did not converge; see left_behind.csv.")
        notices.append(Notice("left_behind_not_converged", message))
    return notices


def clock_notices(network: Network, model: JourneyModel, from_times: FloatArray) -> list[Notice]:
    """Where few trips end, a clock may only stand for an odd way in. So it must show in the journey
    times both ways too, which gave the guess `from_times`."""
    if not (len(model.clocks) and len(from_times)):
        return []
    is_off = (np.abs(from_times) > FAULT) & (model.clocks * np.sign(from_times) > 2 * FAULT)
    if not len(far_off := np.flatnonzero(is_off)):
        return []
    named = [
        f"{name} ({abs(seconds):.0f} s {'fast' if seconds > 0 else 'slow'})"
        for name, seconds in zip(network.stations.text(far_off), model.clocks[far_off], strict=True)
    ]
    message = (
        f"The gates' clocks seem to be off at {listing(named, 10)}. The journey model allows for "
        "that, but counts of taps and journey times there do not. Have the clocks checked."
    )
    return [Notice("gate_clock_off", message)]


def calibration_notices(last: WalkFit | None, *, converged: bool) -> list[Notice]:
    faults = [f"left {listing(last.at_limit)} at a limit"] if last and last.at_limit else []
    if not converged:
        faults.append("was still gaining after calibration.most_rounds")
    if not faults:
        return []
    message = (
        f"Calibration {' and '.join(faults)}, so the journey model may not describe these trips, "
        "and the estimates rest on it. Check the clocks of the gates and the trains, and compare "
        "the journey times in the report; give what you know under `journey` or in data.walks."
    )
    return [Notice("calibration_at_limit", message)]
