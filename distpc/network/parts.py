"""The network cut into parts, for the jackknife (docs/method.md, Intervals)."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from distpc.core.arrays import IntArray
from distpc.network.paths import Network

_CUTS = 3
PARTS = 2**_CUTS


def network_parts(network: Network) -> IntArray:
    """The part of each station, from cutting the network in half across its longest way."""
    size = len(network.stations)
    links = sparse.csr_matrix((np.ones(len(network.links)), network.links.T), (size, size))
    stops = np.minimum(csgraph.shortest_path(links, directed=False, unweighted=True), size)
    part = np.zeros(size, int)
    for _ in range(_CUTS):
        part *= 2
        for number in np.unique(part):
            own = np.flatnonzero(part == number)
            apart = stops[np.ix_(own, own)]
            one, other = np.unravel_index(apart.argmax(), apart.shape)
            part[own[np.argsort(apart[one] - apart[other], kind="stable")[len(own) // 2 :]]] += 1
    return part
