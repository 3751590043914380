"""The natural size of each parameter, so that nothing depends on the units of the data."""

from dataclasses import dataclass

import numpy as np

from distpc.arrays import Array
from distpc.choice.parameters import Blocks, Specification


@dataclass(frozen=True)
class Scales:
    attribute_sd: Array  # within choice sets
    loading_sd: float  # 0 for a loading of 0 or 1
    feature_mean: Array
    feature_sd: Array

    def units(self, model: Specification) -> Array:
        """A change in each parameter that moves utilities by about 1."""
        centred = "constant" in model.features
        spread = self.feature_sd if centred else np.hypot(self.feature_sd, self.feature_mean)
        ones = np.ones((model.classes, 1))
        return model.collect(
            Blocks(
                ones * _inverse(self.attribute_sd),
                ones[:, 0] * _inverse(np.array(2 * self.loading_sd)),
                ones * _inverse(spread),
            )
        )

    def basis(self, model: Specification) -> Array:
        """One step of unit size for each free parameter, as columns.

        A step in a membership coefficient also moves the constant, as if the feature were
        centred; the two would otherwise be nearly collinear.
        """
        basis = np.diag(self.units(model))
        if "constant" in model.features:
            for places in model.places.theta[:-1]:
                constant = places[model.features.index("constant")]
                for place, mean in zip(places, self.feature_mean, strict=True):
                    if place != constant and model.free[constant]:
                        basis[constant, place] = -mean * basis[place, place]
        return basis[:, model.free]


def _inverse(sd: Array) -> Array:
    return np.asarray(1 / np.where(sd > 0, sd, 1))
