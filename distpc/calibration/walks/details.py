"""The optional parts of the walks. Each adds its parameters to the model for its trial, and from
then on they are fitted with the others (docs/method.md, Walks)."""

from dataclasses import replace

import numpy as np

from distpc.calibration.loop import TRIAL_ROUND, Estimate, Part
from distpc.calibration.path_shares import path_trips
from distpc.calibration.thresholds import ENOUGH_TRIPS
from distpc.calibration.walks.fisher_scoring import fit_walks
from distpc.calibration.walks.parameters import RANGES
from distpc.calibration.walks.passages import with_passages
from distpc.core.clock import MINUTES
from distpc.journey.model import JourneyModel
from distpc.journey.walks import Peaks


class Detail(Part):
    first_round, is_optional = TRIAL_ROUND, True

    def first_guess(self, estimate: Estimate) -> JourneyModel | None:
        """The model with this part, or None if the trips have nothing to say of it."""
        raise NotImplementedError

    def trial(self, estimate: Estimate) -> Estimate | None:
        if not (model := self.first_guess(estimate)):
            return None
        fit = fit_walks(model, estimate.sds, estimate.sample, estimate.small_fold)
        return replace(estimate, model=fit.model)


class LingeringPart(Detail):
    name = "lingering"

    def first_guess(self, estimate: Estimate) -> JourneyModel:
        """The stray trips so far are its likeliest riders."""
        terms = estimate.model.terms
        share = max(terms.stray_share, float(np.exp(RANGES["share"].centre)))
        return replace(estimate.model, terms=replace(terms, linger_share=share))


class PassagesPart(Detail):
    name = "passages"

    def first_guess(self, estimate: Estimate) -> JourneyModel | None:
        network, (_, seen) = estimate.sample.drawn.source.network, path_trips(estimate)
        walks = with_passages(network, estimate.model.walks, seen)
        return replace(estimate.model, walks=walks) if walks.is_passage.any() else None


class PeaksPart(Detail):
    name = "peaks"

    def first_guess(self, estimate: Estimate) -> JourneyModel | None:
        """A knot at each half hour around which enough trips start."""
        trips = estimate.sample.drawn.source.traffic.by_origin.sum(axis=0)
        half_hours = np.linspace(0, 2 * MINUTES, len(trips), endpoint=False, dtype=int)
        knots = half_hours[trips + np.roll(trips, 1) >= ENOUGH_TRIPS]
        peaks = Peaks(knots, np.zeros(len(knots)))
        return replace(estimate.model, peaks=peaks) if len(knots) > 1 else None
