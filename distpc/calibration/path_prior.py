"""The probability of each path before its tap-out is seen, while the journey model is learnt
(docs/method.md, Calibration)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distpc.calibration.thresholds import NEGLIGIBLE, PRIOR_TRIPS
from distpc.core.arrays import BoolArray, FloatArray, group_sums, owners
from distpc.journey.journeys import Journeys, TripsWithPriors
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network

# The user's own model may lack the attributes that matter here.
USUAL_ATTRIBUTES = ["in_vehicle", "out_of_vehicle", "transfers", "denied_wait", "log_path_size"]
SURVEY = np.array([-0.27, -0.43, -1.87, -0.46, 0.58])  # Hong Kong's, until there is a fit


class PathPrior(NamedTuple):
    """A one-class logit, corrected by each pair's own shares."""

    beta: FloatArray
    attributes: Attributes
    correction: FloatArray  # a factor on each path's odds

    @classmethod
    def without_overrides(
        cls, beta: FloatArray, correction: FloatArray, attributes: Attributes
    ) -> "PathPrior":
        """A prior that ignores the user's own attribute values: they may be in any unit, and `beta`
        is for minutes."""
        return cls(beta, replace(attributes, given=None), correction)

    def weigh(self, journeys: Journeys, available: BoolArray, network: Network) -> TripsWithPriors:
        """Give each path of each trip its prior probability, above 0 if it is `available`. The
        trips must have covariates."""
        trip = owners(journeys.starts)
        window = self.attributes.windows.of_day_minute[journeys.covariates["entry"]]
        utility = (
            self.attributes.values(network, USUAL_ATTRIBUTES, journeys.path, window[trip])
            @ self.beta
        )
        most = -np.log(NEGLIGIBLE)  # no path is ruled out by a model that is only a first guess
        odds = np.exp(np.clip(utility - utility[journeys.starts[trip]], -most, most))
        odds *= self.correction[journeys.path] * available
        return TripsWithPriors(journeys, odds / group_sums(odds, journeys.starts)[trip])

    def corrected(self, expected: FloatArray, seen: FloatArray) -> "PathPrior":
        """A prior that is closer to the paths taken, from the expected trips on each path before
        and after the tap-outs are seen."""
        by_logit = expected / self.correction
        return self._replace(correction=(seen + PRIOR_TRIPS) / (by_logit + PRIOR_TRIPS))
