"""What a run found about loads, from which a forecast starts: capacities, loads and entries."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.config.changes import Change
from distpc.core.arrays import BoolArray, FloatArray
from distpc.core.clock import DAY_TYPES, MINUTES, minute_of_day
from distpc.data.stations import Directory
from distpc.forecast.choice_sets import like_links
from distpc.forecast.edits import line_factors
from distpc.forecast.names import directory_codes
from distpc.forecast.run_summary import LineCapacity
from distpc.network.legs import BIN_MINUTES, BINS
from distpc.network.occupancy import PlatformLoads
from distpc.network.paths import Network


class Capacities(NamedTuple):
    """By line."""

    reference: FloatArray  # the load at which `crowding` is 1 a minute
    limit: FloatArray  # at which riders are left behind; infinite if no line's is known
    known: BoolArray


class RunLoads(NamedTuple):
    """The run's loads, laid on a service's platforms and links."""

    platforms: PlatformLoads
    capacity: Capacities
    occupancy: FloatArray


def run_loads(
    table: pd.DataFrame,
    network: Network,
    capacity: Capacities,
    own: tuple[Network, Capacities],
    minutes: int,
) -> RunLoads:
    """From the run's platform_loads.csv. `own` has the network and capacities that it had."""
    occupancy = occupancy_on(network, _read(table, own[0]), *own, minutes)
    return RunLoads(_read(table, network), capacity, occupancy)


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


def capacities(
    found: Mapping[str, LineCapacity], lines: Directory, given: FloatArray, wanted: Sequence[Change]
) -> tuple[Capacities, Capacities]:
    """Before and after. `found` is the run's, and `given` the scenario's table, by line.

    A line that was never seen full is taken to hold what the others do, or else its highest load.
    Where the run knew no capacity, the scenario's is taken to have held before as well.
    """
    entries = [found.get(name) for name in lines.names]
    seen = np.array([entry.riders if entry else np.nan for entry in entries])
    is_known, is_new = np.array([bool(e and e.is_known) for e in entries]), np.isnan(seen)
    limit = np.where(is_known, seen, np.where(is_new, np.nan, given))
    typical = np.nanmedian(limit) if np.isfinite(limit).any() else np.inf
    reference = np.where(is_new, typical if np.isfinite(typical) else np.nanmedian(seen), seen)
    before = Capacities(
        reference, np.where(np.isnan(limit), np.fmax(seen, typical), limit), np.isfinite(limit)
    )
    given = given.copy()
    for change in wanted:
        if change.new_line and change.capacity:
            given[lines.code(change.new_line)] = change.capacity
    is_given, factor = np.isfinite(given), line_factors(lines, wanted, "capacity")
    return before, Capacities(
        factor * np.where(is_given & (is_known | is_new), given, reference),
        factor * np.where(is_given, given, before.limit),
        is_given | before.known,
    )
