"""How much cards differ in their walking pace (docs/method.md, Walks)."""

from dataclasses import replace
from functools import partial

import numpy as np

from distpc.calibration.loop import TRIAL_ROUND, Estimate, Part
from distpc.calibration.thresholds import NEGLIGIBLE
from distpc.core.arrays import FloatArray
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.journey.paces import WaysOut, pace_evidence
from distpc.journey.walks import EGRESS
from distpc.network.paths import Network

_NEARBY = 1.1  # the factor by which one update may move the spread


class PacesPart(Part):
    """The spread of paces. The cards' own are read whenever the sample is weighed again."""

    name, first_round, is_optional = "paces", TRIAL_ROUND, True

    def trial(self, estimate: Estimate) -> Estimate | None:
        spreads = _widest(estimate.model) / _NEARBY ** np.arange(1, 20, 2)
        if not (evidence := _evidence_at(spreads, estimate)).max() > 1:  # as when no card repeats
            return None
        trial = self.update(_with_spread(estimate, spreads[evidence.argmax()]))
        return replace(trial, sample=replace(trial.sample, paced_by=trial.model))

    def update(self, estimate: Estimate) -> Estimate:
        """A Newton step in its log."""
        spread = min(estimate.model.terms.pace_spread, _widest(estimate.model) / _NEARBY)
        below, at, above = _evidence_at(spread * _NEARBY ** np.arange(-1.0, 2), estimate)
        step = np.clip((above - below) / 2 / max(2 * at - below - above, NEGLIGIBLE), -1, 1)
        return _with_spread(estimate, spread * _NEARBY**step)


def _widest(model: JourneyModel) -> float:
    """Paces are part of the egress walks' spread, and the config allows 1 at most."""
    return float(min(model.walks.spread[model.walks.kind == EGRESS].max(), 1))


def _with_spread(estimate: Estimate, spread: float) -> Estimate:
    return estimate.with_model(terms=replace(estimate.model.terms, pace_spread=float(spread)))


def _evidence_at(spreads: FloatArray, estimate: Estimate) -> FloatArray:
    fold = estimate.sample.drawn.first(estimate.options.round_trips, estimate.fold)
    by_block = estimate.sample.by_block(partial(_evidence, spreads), estimate.model, fold)
    return np.asarray(np.sum(by_block, axis=0))


def _evidence(
    spreads: FloatArray, blocks: list[TripsWithPriors], network: Network, model: JourneyModel
) -> list[FloatArray]:
    """For each block, what it gains at each spread."""
    lookup = tabulate(model, network.platforms, HORIZON, on_grid=True)
    ways_out, found = [WaysOut.of(network, lookup, trips.journeys) for trips in blocks], []
    for spread in spreads.tolist():
        terms = replace(model.terms, pace_spread=spread)
        lookup = tabulate(replace(model, terms=terms), network.platforms, HORIZON)
        found.append([pace_evidence(lookup, own, spread) for own in ways_out])
    return list(np.transpose(found))
