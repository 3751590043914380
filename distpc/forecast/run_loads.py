"""What a run found about loads, from which a forecast starts: capacities, loads and entries."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.config.scenario import Change
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.clock import DAY_TYPES, MINUTES, minute_of_day
from distpc.data.stations import Directory
from distpc.forecast.changes import line_factors
from distpc.forecast.choice_sets import like_links, recoding
from distpc.forecast.run_summary import LineCapacity
from distpc.network.legs import BIN_MINUTES, BINS
from distpc.network.occupancy import PlatformLoads
from distpc.network.paths import Network


class Capacities(NamedTuple):
    """By line."""

    reference: FloatArray  # the load at which `crowding` is 1 a minute
    limit: FloatArray  # at which riders are left behind; infinite if no line's is known
    known: IntArray


class RunLoads(NamedTuple):
    """The run's loads, laid on a service's platforms and links."""

    platforms: PlatformLoads
    capacity: Capacities
    occupancy: FloatArray


def run_loads(
    table: pd.DataFrame,
    services: Sequence[tuple[Network, Capacities]],
    minutes: int,
) -> list[RunLoads]:
    """On each of some services, from the run's platform_loads.csv. The first is the run's own."""
    (old, capacity), loads = services[0], [_read(table, network) for network, _ in services]
    return [
        RunLoads(laid, own, occupancy_on(network, loads[0], old, capacity, minutes))
        for (network, own), laid in zip(services, loads, strict=True)
    ]


def _read(table: pd.DataFrame, network: Network) -> PlatformLoads:
    start, end = (directory_codes(table[n], network.stations) for n in ("station", "towards"))
    platform = network.platform_of(start, end, directory_codes(table["line"], network.lines))
    minute = table["start"].astype(str).map({s: minute_of_day(s) for s in set(table["start"])})
    day_minute = minute + MINUTES * (table["days"] == DAY_TYPES[1])
    sums = np.zeros((len(PlatformLoads._fields), len(network.platforms) + 1, 2 * BINS))
    sums[:, platform, day_minute // BIN_MINUTES] = table[list(PlatformLoads._fields)].to_numpy().T
    return PlatformLoads(*sums[:, :-1])


def occupancy_on(
    network: Network, loads: PlatformLoads, old: Network, capacity: Capacities, minutes: int
) -> FloatArray:
    """The occupancy of the `old` network's links, on another's. A new link's is 0."""
    occupancy = loads.occupancy(old, capacity.reference, minutes)
    return np.asarray(np.pad(occupancy, ((0, 1), (0, 0)))[like_links(network, old)])


def directory_codes(names: pd.Series, directory: Directory) -> IntArray:
    column = names.astype("category").cat
    return np.asarray(
        np.array([directory.code(name) for name in column.categories], int)[column.codes]
    )


def capacities(
    found: Mapping[str, LineCapacity],
    old: Directory,
    new: Directory,
    given: FloatArray,
    wanted: Sequence[Change],
) -> tuple[Capacities, Capacities]:
    """Before and after. `found` is the run's, and `given` the scenario's, by new line.

    A line that was never seen full is taken to hold what the others do, or else its highest load.
    Where the run knew no capacity, the scenario's is taken to have held before as well.
    """
    unseen = LineCapacity(riders=1, source="highest_load")
    entries = [found.get(name, unseen) for name in old.names]
    reference = np.array([entry.riders for entry in entries], float)
    known = np.array([entry.is_known for entry in entries])
    told = np.append(given, np.nan)[np.maximum(recoding(old, new), -1)]
    limit = np.where(known, reference, told)
    typical = np.nanmedian(limit) if np.isfinite(limit).any() else np.inf
    before = Capacities(
        reference,
        np.where(np.isnan(limit), np.maximum(reference, typical), limit),
        np.isfinite(limit),
    )
    line, is_given = np.maximum(recoding(new, old), -1), np.isfinite(given)
    usual = typical if np.isfinite(typical) else np.median(reference)
    reference, limit = np.append(reference, usual)[line], np.append(before.limit, typical)[line]
    factor = line_factors(new, wanted)[:, 2]
    return before, Capacities(
        factor * np.where(is_given & np.append(known, True)[line], given, reference),
        factor * np.where(is_given, given, limit),
        is_given | np.append(before.known, False)[line],
    )
