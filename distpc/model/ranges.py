"""How far the estimates move when the data is cut in other ways (docs/method.md, Ranges).

Standard errors shrink to nothing on a month of trips, and the model's own error does not.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from distpc.choice.fit import Fit
from distpc.choice.likelihood import log_likelihood
from distpc.choice.parameters import Specification
from distpc.choice.shard import Shard
from distpc.core.arrays import FloatArray, IntArray
from distpc.network.paths import Network

_CUTS = 3
PARTS = 2**_CUTS
_MOST_LEFT_OUT = 0.7  # of the trips; with more gone, one Newton step says little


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


def without_each_part(
    shard: Shard, part: IntArray, model: Specification, values: FloatArray
) -> FloatArray:
    """By part: the trips that start in it, and then the gradient of all the others."""
    sums = np.array(
        [log_likelihood(rest, model, values) for rest in shard.ignoring_each(part, PARTS)]
    )
    sums[:, 0] = np.bincount(part, minlength=PARTS)
    return sums


def moves_by_part(fit: Fit, sums: FloatArray) -> dict[int, FloatArray]:
    """From the sum over shards of `without_each_part`."""
    share = sums[:, 0] / sums[:, 0].sum()
    kept = np.flatnonzero((share > 0) & (share <= _MOST_LEFT_OUT)).tolist()
    return {n: newton_step(fit, (sums[n, 1:] - fit.gradient) / (1 - share[n])) for n in kept}


def newton_step(fit: Fit, gradient: FloatArray) -> FloatArray:
    return np.asarray(np.nan_to_num(fit.covariance) @ gradient)
