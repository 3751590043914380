"""Transfer walks by pair of platforms (docs/method.md, Walks)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from distpc.calibration.thresholds import ENOUGH_TRIPS
from distpc.core.arrays import Array, FloatArray, IntArray, owners
from distpc.journey.walks import QUALIFIERS, TRANSFER, Walks, assign_walks, in_order
from distpc.network.paths import Network

_WITH_REVERSE = 0.5  # the correlation of a passage and its reverse, about their station


class Passages(NamedTuple):
    """The learnt passages among some walks."""

    walk: IntArray
    station_walk: IntArray  # the walk of its station's other transfers
    reverse: IntArray  # its place in this list, or -1

    @classmethod
    def of(cls, network: Network, walks: Walks) -> "Passages":
        walk, station_walk = np.flatnonzero(walks.is_passage), np.zeros(len(network.stations), int)
        general = np.flatnonzero((walks.kind == TRANSFER) & (walks.qualifiers < 0).all(axis=1))
        station_walk[walks.station[general]] = general
        step = np.zeros(len(walks), int)
        step[walks.before_step] = np.arange(len(walks.before_step))
        came_from = network.links[network.routes.last_link[step[walk] - 1], 0]
        line, towards, from_line, _ = walks.qualifiers[walk].T
        ways = np.column_stack([walks.station[walk], from_line, came_from, line, towards])
        number = {tuple(way): at for at, way in enumerate(ways.tolist())}
        back = np.array([number.get(tuple(w), -1) for w in ways[:, [0, 3, 4, 1, 2]].tolist()], int)
        place = np.arange(len(walk))
        mutual = (back >= 0) & (back[back] == place) & (back != place)
        return cls(walk, station_walk[walks.station[walk]], np.where(mutual, back, -1))

    def deviations(self, walks: int) -> sparse.csr_array:
        """The matrix that turns the walks' log medians into the passages' deviations from their
        stations, made independent of each other."""
        each, place = sparse.eye_array(walks, format="csr"), np.arange(len(self.walk))
        deviations = each[self.walk] - each[self.station_walk]
        tie = _WITH_REVERSE * ((self.reverse >= 0) & (self.reverse < place))
        given_reverse = deviations - sparse.diags_array(tie) @ deviations[self.reverse]
        return sparse.csr_array(sparse.diags_array((1 - tie**2) ** -0.5) @ given_reverse)


def with_passages(network: Network, walks: Walks, path_trips: FloatArray) -> Walks:
    """A walk of its own for each transfer that enough trips make, unless its time is given. Each
    starts from the walk that it has now."""
    legs, walk = network.legs, walks.before_step
    step = np.flatnonzero((walks.kind[walk] == TRANSFER) & ~walks.median_given[walk])
    left, boarded = network.step_leg[step - 1], network.step_leg[step]
    line = np.array([lines[0] for lines in legs.lines])  # lines that share track share platforms
    named = line[boarded], network.links[legs.link[boarded], 1], line[left], legs.onward[left]
    steps = pd.DataFrame(dict(zip(QUALIFIERS, named, strict=True))).assign(
        station=legs.board[boarded],
        walk=walk[step],
        trips=path_trips[owners(network.step_starts)[step]],
    )
    found = steps.groupby(["station", *QUALIFIERS], as_index=False).agg(
        {"walk": "first", "trips": "sum"}
    )
    found = found[found["trips"] >= ENOUGH_TRIPS]
    rows = walks.table().take(found["walk"]).assign(**{n: found[n].to_numpy() for n in QUALIFIERS})
    return _assigned(network, walks, rows)


def _assigned(network: Network, walks: Walks, passages: pd.DataFrame) -> Walks:
    """Assign the walks to steps by the rule that reads a `walks` table, so that the table that a
    run writes gives the same walks when it is read back."""
    size: Array = np.arange(3 * len(network.stations))
    kind, station = np.divmod(size, len(network.stations))
    kept = walks.table()[~walks.is_passage]
    unused = kept.take(np.zeros(len(size), int)).assign(
        station=station, kind=kind, **dict.fromkeys(QUALIFIERS, -1)
    )
    return assign_walks(network, in_order(pd.concat([unused, kept, passages])))
