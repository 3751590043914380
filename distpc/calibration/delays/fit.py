"""The part of calibration that learns the trains' delays, by EM. Given the walks, the days are
independent."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distpc.calibration.chance_test import is_out_of_step
from distpc.calibration.days import Day, Days
from distpc.calibration.delays.chain import Lateness, m_step, mean_delays
from distpc.calibration.delays.evidence import GRID, delay_evidence, stepped_walks
from distpc.calibration.loop import Estimate, PartByDay
from distpc.calibration.thresholds import FIRST_EM_STEPS, SELDOM
from distpc.calibration.walks.fit import WalksPart
from distpc.core.arrays import IntArray, keyed_draws, members, owners
from distpc.core.progress import log
from distpc.journey.delays import Delays
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.journey.sampling import thinned
from distpc.network.paths import Network

ANY_PHASE = Lateness(0, np.log(50), np.log(50))
_STEPS_OUT_OF_STEP = 8
_LEAP = 60  # seconds


class DayDelays(NamedTuple):
    lateness: Lateness
    steps: int  # so far
    call: IntArray = np.zeros(0, int)
    seconds: IntArray = np.zeros(0, int)  # see `Delays`


class DelaysPart(PartByDay):
    name = "delays"

    def __init__(self, start: JourneyModel, walks: WalksPart, *, is_forced: bool) -> None:
        self.start, self.walks, self.is_forced = start, walks, is_forced
        self.by_day = dict[int, DayDelays]()

    def trial(self, estimate: Estimate) -> Estimate | None:
        """One step, on the rush hour of each of the busiest days."""
        if not (rush := self.rush_hours(estimate)):
            return None
        steps = partial(delay_em_steps, steps=1, rush=max(rush.values()))
        return replace(estimate, model=self._em(steps, estimate.model, estimate.days, [*rush]))

    def adopt(self, trial: Estimate) -> Estimate:
        """Walks that were fitted to a plan have taken in its errors. So once the delays of all days
        are learnt, the loop starts afresh with those."""
        log.info("Learning the trains' delays")
        model, days, count = trial.model, trial.days, FIRST_EM_STEPS
        self.by_day = {}
        if is_out_of_step(self.walks.train_gains):
            # As with frequencies. Walks fitted to such times are too blurred to find the trains.
            model, count = replace(self.start, clocks=model.clocks), _STEPS_OUT_OF_STEP
            self.by_day = dict.fromkeys(days.numbers, DayDelays(ANY_PHASE, 0))
        steps = partial(delay_em_steps, steps=count, most=trial.options.trips)
        delays = self._em(steps, model, days, days.numbers).delays
        given = days.pieces.source.work.config.journey
        if given.entry_offset is None and given.exit_offset is None:
            delays = self._anchored(delays)
        model = replace(self.start, delays=delays)
        sample = replace(trial.sample, paced_by=model)
        return Estimate(model, sample, days, kept=frozenset([self.name]))

    def update(self, estimate: Estimate) -> Estimate:
        """A few riders time a train nearly as well as hundreds, so until the last round a busy
        day's trips are thinned."""
        most = None if estimate.is_last else estimate.options.trips
        steps, days = partial(delay_em_steps, steps=1, most=most), estimate.days
        return replace(estimate, model=self._em(steps, estimate.model, days, days.numbers))

    def _em(
        self, steps: partial[DayDelays], model: JourneyModel, days: Days, only: list[int]
    ) -> JourneyModel:
        so_far = {day: self.by_day.get(day, DayDelays(Lateness(), 0)) for day in only}
        delays = Delays.zero(len(days.pieces.source.network.departures.arrival))
        if model.delays.found:
            delays.seconds[:] = model.delays.seconds
        for day, own in days.map(steps, model, so_far).items():
            delays.seconds[:, own.call] = own.seconds
            self.by_day[day] = DayDelays(own.lateness, own.steps)
        return replace(model, delays=delays)

    def _anchored(self, delays: Delays) -> Delays:
        """Taps cannot tell a delay that all trains share from an error of the gates' clocks. So
        add to them all until hardly a run starts early, and leave the rest to the offsets."""
        starts = np.mean([own.lateness.at_start() for own in self.by_day.values()], axis=0)
        late = round(max(-np.interp(SELDOM, starts.cumsum() - starts / 2, GRID), 0))
        for day, (lateness, steps, *_) in self.by_day.items():
            self.by_day[day] = DayDelays(lateness._replace(start=lateness.start + late), steps)
        return Delays(delays.seconds + np.int16(late))


def delay_em_steps(
    day: Day,
    so_far: DayDelays,
    network: Network,
    model: JourneyModel,
    *,
    steps: int,
    most: int | None = None,
    rush: int | None = None,
) -> DayDelays:
    """EM steps on one day, from the model's delays: with at `most` so many of its trips, or only
    for its busiest span of `rush` trips."""
    day = day.around(day.rush(rush), network) if rush else day
    lookup, lateness = tabulate(model, network.platforms, HORIZON), so_far.lateness
    walks, (call, starts) = stepped_walks(model, lookup), members(network.run_starts, day.run)
    trips = day.trips_under(model.crowding.by_departure)
    trips = thinned(trips, most) if most else trips
    seconds = Delays.zero(len(network.departures.arrival)).seconds
    if model.delays.found:
        seconds[:] = model.delays.seconds
    for step in range(so_far.steps, so_far.steps + steps if len(call) else 0):
        evidence = delay_evidence(network, lookup, walks, trips, call)
        lateness = m_step(lateness, evidence, starts)
        found, now = mean_delays(evidence, starts, lateness).round(), seconds[:, call]
        # Two neighbours that both leapt would take the same riders, and then both leap back.
        leaps = np.maximum.reduceat(np.abs(found - now).max(axis=0), starts[:-1]) > _LEAP
        waits = leaps & (keyed_draws(day.run, step) < 0.5) & (step > 0)
        seconds[:, call] = np.where(waits[owners(starts)], now, found)
        lookup = lookup.with_delays(Delays(seconds))
    return DayDelays(lateness, so_far.steps + steps, call, seconds[:, call])
