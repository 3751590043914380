"""The parts of calibration that learn who is left behind: by window, and where the loads show full
trains, by departure (docs/method.md, Left behind)."""

from dataclasses import replace

from distpc.calibration.denied_boarding.batches import fit_mixtures, refine
from distpc.calibration.denied_boarding.by_departure import DepartureFit
from distpc.calibration.denied_boarding.by_window import clearly_denied
from distpc.calibration.loop import Estimate, Part, PartByDay
from distpc.calibration.samples import Drawn, Fold
from distpc.calibration.thresholds import FIRST_EM_STEPS
from distpc.journey.denied_boarding import DeniedBoarding

# Cells are refined all at once, and two on one path would both take up the same delay.
_DAMPING = 0.3


class DeparturesPart(PartByDay):
    name = "departures"

    def __init__(self, *, is_forced: bool) -> None:
        self.is_forced, self.fit = is_forced, DepartureFit()

    def trial(self, estimate: Estimate) -> Estimate | None:
        self.fit = DepartureFit()
        if not estimate.model.crowding.crowded.any() or not estimate.days.numbers:
            return None
        for _ in range(FIRST_EM_STEPS):
            trial = self.update(estimate)
        return trial if self.is_forced or self.fit.has_full_trains() else None

    def update(self, estimate: Estimate) -> Estimate:
        """The busiest days refit the ceiling. The others wait for the last round, and with the
        ceiling known need a step fewer."""
        model, days = estimate.model, estimate.days
        busiest = days.busiest(estimate.options.day_trips)
        steps = dict.fromkeys(days.numbers if estimate.is_last else [], FIRST_EM_STEPS - 1)
        self.fit.em_steps(model, days, steps | dict.fromkeys(busiest, 1), busiest)
        return estimate.with_model(crowding=self.fit.denied_boarding(model.crowding))


class WindowsPart(Part):
    """Each cell has a test of its own, so this part needs no trial."""

    name = "windows"

    def update(self, estimate: Estimate) -> Estimate:
        if DeparturesPart.name in estimate.kept:
            return estimate
        model, sample, source = estimate.model, estimate.sample, estimate.sample.drawn.source
        options, larger = source.work.config.left_behind, estimate.options.left_behind_trips
        if estimate.is_last and source.traffic.by_origin.sum() > sample.drawn.size < larger:
            sample = replace(sample, drawn=Drawn(source, larger))
        if estimate.round == 1 or (estimate.is_last and not options.refine):
            model = replace(model, crowding=fit_mixtures(sample, model, estimate.fold))
        if not options.refine:
            return replace(estimate, model=model)
        found = refine(sample, model, estimate.fold)
        if DeparturesPart.name in estimate.refused:
            found = clearly_denied(found)
        if not estimate.is_last:
            found = replace(found, eta=_DAMPING * model.crowding.eta + (1 - _DAMPING) * found.eta)
        return estimate.with_model(crowding=found)


def denied_on_half(estimate: Estimate, departures: DeparturesPart, half: int) -> DeniedBoarding:
    """Who is left behind, as half of the cards would have it."""
    denied, config = estimate.model.crowding, estimate.sample.drawn.source.work.config
    if departures.name in estimate.kept:
        return departures.fit.denied_boarding(denied, half)
    if config.estimates_left_behind and config.left_behind.refine and denied.crowded.any():
        return refine(estimate.sample, estimate.model, Fold.half(half)).only_at(denied.crowded)
    return denied
