"""Each station's gate clocks (docs/method.md, Walks).

A clock that is off by more than a headway fits other trains nearly as well as the right ones, so
small steps would never find it. The first guess therefore rests on journey times alone.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from distpc.calibration.loop import Estimate
from distpc.calibration.thresholds import ENOUGH_TRIPS
from distpc.calibration.walks.details import Detail
from distpc.core.arrays import FloatArray, group_sums
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.model import JourneyModel
from distpc.journey.walks import ACCESS, EGRESS
from distpc.network.paths import Network

FAULT = 60  # seconds; clocks that drift are seldom further off


class ClockFaultsPart(Detail):
    """The few clocks that are far off. Among hundreds of sound ones, their gain could be lost."""

    name, first_round = "clock faults", 1
    from_times: FloatArray = np.zeros(0)  # each station's first guess

    def first_guess(self, estimate: Estimate) -> JourneyModel | None:
        model, walks, sample = estimate.model, estimate.model.walks, estimate.sample
        trips = pd.concat(
            sample.by_block(_time_off_trains, model, estimate.fold), ignore_index=True
        )
        self.from_times = clocks_from_times(trips, len(sample.drawn.source.network.stations))
        if not (is_off := np.abs(self.from_times) > FAULT).any():
            return None
        # The walks there have taken up the fault, and start again.
        median = walks.median.copy()
        for kind in (ACCESS, EGRESS):
            own = walks.kind == kind
            median[own & is_off[walks.station] & ~walks.median_given] = np.median(median[own])
        return replace(model, walks=replace(walks, median=median), clocks=self.from_times * is_off)


class ClocksPart(Detail):
    """A clock for every station."""

    name, first_round = "clocks", 1

    def first_guess(self, estimate: Estimate) -> JourneyModel:
        clocks, stations = estimate.model.clocks, len(estimate.sample.drawn.source.network.stations)
        clocks = clocks if len(clocks) else np.zeros(stations)
        # Only a clock that is not 0 is free to move.
        return replace(estimate.model, clocks=np.where(clocks, clocks, np.finfo(float).eps))


def clocks_from_times(trips: pd.DataFrame, stations: int) -> FloatArray:
    """A fast clock makes the trips from its station look shorter, and those to it longer, while a
    long walk lengthens both. So a clock is off by as much as the two disagree in sign.

    `trips` has each one's `seconds` off the trains, which median polish splits among its `legs`,
    its `origin` and its `destination`.
    """
    rest, effects = trips["seconds"], np.zeros((2, stations))
    for _ in range(2):
        rest = rest - rest.groupby(trips["legs"]).transform("median")
        for effect, end in zip(effects, (trips["origin"], trips["destination"]), strict=True):
            found = rest.groupby(end).agg(["median", "size"]).reindex(range(stations), fill_value=0)
            change = np.where(found["size"] >= ENOUGH_TRIPS, found["median"], 0)
            effect += change
            rest = rest - change[end]
    starting, ending = effects
    return np.asarray(np.median([-starting, ending, 0 * ending], axis=0))


def _time_off_trains(
    blocks: list[TripsWithPriors], network: Network, _: JourneyModel
) -> list[pd.DataFrame]:
    def of_block(trips: TripsWithPriors) -> pd.DataFrame:
        (journeys, share), starts = trips, network.step_starts
        aboard, legs = (
            group_sums(share * values, journeys.starts)
            for values in (
                network.routes.to_go[starts[journeys.path]],
                starts[journeys.path + 1] - starts[journeys.path],
            )
        )
        ends = {name: journeys.covariates[name] for name in ("origin", "destination")}
        seconds = journeys.tap_out - journeys.tap_in - aboard
        return pd.DataFrame({"seconds": seconds, "legs": legs.round(), **ends})

    return [of_block(trips) for trips in blocks]
