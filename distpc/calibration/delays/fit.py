"""The EM for trains' delays. Given the walks, the days are independent."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpc.calibration.days import Day, Days
from distpc.calibration.delays.chain import Lateness, m_step, mean_delays
from distpc.calibration.delays.evidence import GRID, delay_evidence, stepped_walks
from distpc.core.arrays import FloatArray, IntArray, keyed_draws, members, owners
from distpc.journey.delays import Delays
from distpc.journey.densities import posterior_paths
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.journey.sampling import thinned
from distpc.network.paths import Network

ANY_PHASE = Lateness(0, np.log(50), np.log(50))
_CLEARLY = 3.0  # standard errors
_LEAST_GAIN = 0.02
_TRIPS_A_CALL = 2  # on average; a few riders time a train nearly as well as hundreds
_FEW_TRIPS = 250_000  # of a day; they take too little time to be worth thinning
_LEAP = 60  # seconds
_EARLY_SHARE = 0.05  # of runs, that are taken to start before their time


class Gain(NamedTuple):
    """The rise in a trip's mean log density from the delays that other cards' trips show."""

    mean: float
    std_error: float

    @property
    def is_clear(self) -> bool:
        return self.mean > max(_CLEARLY * self.std_error, _LEAST_GAIN)


class DayDelays(NamedTuple):
    lateness: Lateness
    call: IntArray
    seconds: IntArray  # see `Delays`
    gains: FloatArray  # the trips, and the sums of their gains and of the squares of those


@dataclass
class DelayFit:
    calls: int  # in the network
    lateness: dict[int, Lateness] = field(default_factory=dict)  # by day

    def rounds(
        self, model: JourneyModel, days: Days, count: int, *, last: bool = False
    ) -> JourneyModel:
        """The model with the delays after some more rounds."""
        return self._em_steps(model, days, sorted(days.trips), rounds=count, last=last)[0]

    def trial(self, model: JourneyModel, days: Days, only: list[int]) -> tuple[JourneyModel, Gain]:
        """The model after one round on some days, and what that gained."""
        model, found = self._em_steps(model, days, only, rounds=1, trial=True)
        trips, total, squares = np.sum([own.gains for own in found], axis=0)
        error = max(squares - total**2 / trips, 0) ** 0.5 / trips
        return model, Gain(float(total / trips), float(error))

    def _em_steps(
        self, model: JourneyModel, days: Days, only: list[int], **how: Any
    ) -> tuple[JourneyModel, list[DayDelays]]:
        so_far = {day: self.lateness.get(day, Lateness()) for day in only}
        found = days.map(partial(delay_em_steps, **how), model, so_far)
        delays = Delays.zero(self.calls)
        if model.delays.found:
            delays.seconds[:] = model.delays.seconds
        for day, own in found.items():
            self.lateness[day], delays.seconds[:, own.call] = own.lateness, own.seconds
        return replace(model, delays=delays), list(found.values())

    def anchored(self, delays: Delays) -> Delays:
        """Taps cannot tell a delay that all trains share from an error of the gates' clocks. So
        add to them all until hardly a run starts early, and leave the rest to the offsets."""
        starts = np.mean([lateness.at_start() for lateness in self.lateness.values()], axis=0)
        late = round(max(-np.interp(_EARLY_SHARE, starts.cumsum() - starts / 2, GRID), 0))
        self.lateness = {
            d: own._replace(start=own.start + late) for d, own in self.lateness.items()
        }
        return Delays(delays.seconds + np.int16(late))


def delay_em_steps(
    day: Day,
    lateness: Lateness,
    network: Network,
    model: JourneyModel,
    *,
    rounds: int,
    trial: bool = False,
    last: bool = False,
) -> DayDelays:
    """EM steps on one day, from the model's delays. A `trial` also measures their gain. A busy
    day's trips are thinned, unless this is the `last` fit."""
    lookup = tabulate(model, network.platforms, HORIZON)
    walks, (call, starts) = stepped_walks(model, lookup), members(network.run_starts, day.run)
    trips = day.trips_under(model.crowding.by_departure)
    trips = trips if last else thinned(trips, network, max(_TRIPS_A_CALL * len(call), _FEW_TRIPS))
    seconds = Delays.zero(len(network.departures.arrival)).seconds
    if model.delays.found:
        seconds[:] = model.delays.seconds
    before = posterior_paths(network, lookup, trips)[0] if trial else np.zeros(0)
    for _ in range(rounds):
        evidence = delay_evidence(network, lookup, walks, trips, call)
        lateness = m_step(lateness, evidence, starts)
        found, now = mean_delays(evidence, starts, lateness).round(), seconds[:, call]
        # Two neighbours that both leapt would take the same riders, and then both leap back.
        leaps = np.maximum.reduceat(np.abs(found - now).max(axis=0), starts[:-1]) > _LEAP
        waits = (
            leaps & (keyed_draws(np.arange(len(leaps)), int(np.abs(now).sum())) < 0.5) & now.any()
        )
        seconds[:, call] = np.where(waits[owners(starts)], now, found)
        lookup = lookup.with_delays(Delays(seconds))
    gain = posterior_paths(network, lookup, trips)[0] - before if trial else before
    return DayDelays(
        lateness, call, seconds[:, call], np.array([len(gain), gain.sum(), gain @ gain])
    )
