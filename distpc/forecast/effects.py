"""A run's effects of lines, interchanges and passages, on the paths before and after a change."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from distpc.core.arrays import FloatArray, IntArray
from distpc.network.effects import KEYS
from distpc.network.paths import Network


class RunEffects(NamedTuple):
    """A run without effects has no `names` and no `sd`."""

    names: pd.DataFrame  # the KEYS of each, as text
    points: FloatArray  # point, effect: see `points_around`
    covariance: FloatArray  # of the effects, conditional on the model's parameters
    sd: Mapping[str, float]  # by kind

    def with_those_of(self, network: Network) -> "RunEffects":
        """An effect that the run did not meet is 0, give or take the sd of its kind."""
        if not self.sd:
            return self
        names = pd.concat([self.names, network.effect_names()]).drop_duplicates()
        sd = names["kind"].iloc[len(self.names) :].map(self.sd).to_numpy(float)
        points = np.pad(self.points, ((0, 0), (0, len(sd))))
        return RunEffects(
            names, points, linalg.block_diag(self.covariance, np.diag(sd**2)), self.sd
        )

    def weights(self, network: Network) -> sparse.csr_array:
        """By path and effect."""
        known, own = (
            pd.MultiIndex.from_frame(n[KEYS]) for n in (self.names, network.effect_names())
        )
        place = known.get_indexer(own)
        found = np.flatnonzero(place >= 0)
        named = sparse.csr_array(
            (np.ones(len(found)), (found, place[found])), (len(own), len(known))
        )
        return (network.incidence.matrix @ named)[network.incidence.pattern]

    def offsets(self, weights: sparse.csr_array) -> FloatArray:
        """What they add to each path's utility, by path and point."""
        return np.asarray(weights @ self.points.T)


def kept_weights(
    before: sparse.csr_array, after: sparse.csr_array, source: IntArray
) -> sparse.csr_array:
    """A path that the run had keeps its effects, even if a closed station renames its passage or a
    new line shares its track. `source` is each later path's number before, or -1."""
    row = np.where(source >= 0, source, before.shape[0] + np.arange(len(source)))
    return sparse.vstack([before, after], "csr")[row]
