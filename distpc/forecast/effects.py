"""A run's effects of lines, interchanges and passages, on the paths before and after a change."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from distpc.core.arrays import FloatArray
from distpc.forecast.choice_sets import CarriedPaths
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

    def errors(self, gradient: FloatArray) -> pd.Series:
        """Independent parts of the error of a figure with this gradient, each named after an
        effect. Any forecast from the same run gives the same name to the same part."""
        variances, axes = np.linalg.eigh(self.covariance)
        parts = axes @ (np.sqrt(np.maximum(variances, 0)) * (gradient @ axes))
        return pd.Series(parts, [*map(" / ".join, self.names[KEYS].to_numpy(str))], float)


def kept_weights(
    earlier: sparse.csr_array, own: sparse.csr_array, paths: CarriedPaths
) -> sparse.csr_array:
    """A path that the run had keeps its effects, even if a closed station renames its passage or a
    new line shares its track."""
    row = np.where(paths.is_kept, paths.source, earlier.shape[0] + np.arange(own.shape[0]))
    return sparse.vstack([earlier, own], "csr")[row]
