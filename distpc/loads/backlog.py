"""Putting a disruption's riders on its trains. Nothing is learnt of who was left behind then, and
by the usual chances a whole backlog would seem to board the first train that came."""

from collections.abc import Iterator

import numpy as np

from distpc.core import limits
from distpc.core.arrays import take_records
from distpc.data.gaps import HELD
from distpc.data.trips import Trips
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.model import Lookup
from distpc.network.gaps import encounters
from distpc.network.paths import Network

# The prior share of riders for whom any number of refusals is as likely, so that their tap-outs
# choose the train. It is well above the share who linger, and well below the share who board.
_IN_THE_BACKLOG = 0.2


def by_backlog(
    trips: Trips, weighted: TripsWithPriors, network: Network, lookup: Lookup
) -> Iterator[tuple[Lookup, TripsWithPriors]]:
    """The trips that met no hold, and then those of each held line, with the lookup for them."""
    if not (holds := network.gaps.each(HELD)):
        yield lookup, weighted
        return
    journeys, held_line = weighted.journeys, np.full(len(trips.key), -1)
    holds.sort(key=lambda hold: hold.end - hold.start)  # the longest has the last word
    for hold, (trip, _) in zip(holds, encounters(trips, network, holds), strict=True):
        held_line[trip[trips.tap_in[trip] + trips.duration[trip] > hold.start]] = hold.line
    if len(journeys.covariates):
        journeys = journeys._replace(covariates=take_records(journeys.covariates, slice(None)))
        journeys.covariates["by_departure"][held_line >= 0] = 0
    in_order = held_line[journeys.order]
    for line in (np.flatnonzero(np.bincount(in_order + 1)) - 1).tolist():
        own = journeys._replace(order=journeys.order[in_order == line])
        chances = lookup if line < 0 else _with_backlog(lookup, network, line)
        yield chances, weighted._replace(journeys=own)


def _with_backlog(lookup: Lookup, network: Network, line: int) -> Lookup:
    size, on_line = limits.TIMES_LEFT_BEHIND + 1, network.platforms[:, 1] == line
    eta = np.pad(lookup.eta, ((0, 0), (0, 0), (0, size - lookup.eta.shape[2])))
    eta[on_line] += _IN_THE_BACKLOG * (1 / size - eta[on_line])
    depth = lookup.depth.copy()
    depth[network.platforms[on_line, 0]] = size
    return lookup._replace(eta=eta, depth=depth)
