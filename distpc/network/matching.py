"""Which paths of two networks run over the same links."""

import numpy as np
import pandas as pd

from distpc.core.arrays import IntArray, scramble
from distpc.inputs.stations import Directory
from distpc.network.legs import Legs
from distpc.network.paths import Network


def recoding(old: Directory, new: Directory) -> IntArray:
    """Each old code's new one, which is negative if the name is gone."""
    return np.array([new.code(name) for name in old.names])


def signatures(network: Network, stations: Directory) -> IntArray:
    """A hash of each path's links, with its stations numbered as in `stations`."""
    code = recoding(network.stations, stations)
    code = np.where(code < 0, len(stations) + np.arange(len(code)), code)
    return link_hashes(code[network.links], network.legs, network.step_starts, network.step_leg)


def matching(network: Network, old: Network) -> IntArray:
    """For each path, the old one over the same links, or -1."""
    known = pd.Series(np.arange(old.paths), signatures(old, network.stations))
    found = known[~known.index.duplicated()].reindex(signatures(network, network.stations))
    return np.asarray(found.fillna(-1), np.int64)


def link_hashes(links: IntArray, legs: Legs, step_starts: IntArray, step_leg: IntArray) -> IntArray:
    by_link = scramble(links[:, 0].astype(np.int64) << 16 | links[:, 1])
    by_leg = np.add.reduceat(by_link[legs.route], legs.route_starts[:-1])
    return np.asarray(np.add.reduceat(by_leg[step_leg], step_starts[:-1]))
