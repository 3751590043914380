"""Which parts calibration has, in their order, given what the user has said."""

from dataclasses import replace

import numpy as np

from distpc.calibration.days import Days, Pieces
from distpc.calibration.delays.fit import DelaysPart
from distpc.calibration.denied_boarding.parts import DeparturesPart, WindowsPart
from distpc.calibration.loop import Estimate, Part
from distpc.calibration.path_prior import SURVEY, PathPrior
from distpc.calibration.path_shares import PathSharesPart
from distpc.calibration.samples import Drawn, Sample
from distpc.calibration.source import TripSource
from distpc.calibration.walks.clocks import ClockFaultsPart, ClocksPart
from distpc.calibration.walks.details import LingeringPart, PassagesPart, PeaksPart
from distpc.calibration.walks.fit import ShrinkagePart, WalksPart, first_guess
from distpc.calibration.walks.paces import PacesPart
from distpc.calibration.walks.stairs import StairsPart
from distpc.config import Config
from distpc.core.clock import Windows
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.journey.supply import Supply


def first_estimate(source: TripSource, supply: Supply) -> Estimate:
    config, model = source.work.config, supply.journey
    if config.journey.calibrate:
        terms = first_guess(model.terms, config.journey, source.traffic.seconds)
        model = replace(model, terms=terms)
    if config.estimates_left_behind:
        windows, most = Windows.every(config.left_behind.window), config.left_behind.most
        denied = DeniedBoarding.none(len(supply.network.platforms), windows, most)
        model = replace(model, crowding=denied)
    prior = PathPrior(SURVEY, supply.plain_attributes(model), np.ones(supply.network.paths))
    sample = Sample(Drawn(source, config.calibration.trips), model, prior)
    return Estimate(model, sample, Days(Pieces(source, model), prior))


class Parts:
    """Walks come first, and so start too long rather than too short: a long walk would otherwise
    pass for denied boarding all day, and no quiet hour would be left to show that it is a walk.
    Denied boarding comes before delays, or riders who were left behind would pass for a train that
    was held."""

    def __init__(self, config: Config, supply: Supply, start: Estimate) -> None:
        journey, denied = config.journey, config.left_behind
        self.walks, self.clock_faults = WalksPart(), ClockFaultsPart()
        self.departures = DeparturesPart(is_forced=denied.by == "departure")
        detail, by_window = journey.learns_detail, config.estimates_left_behind
        by_departure = by_window and denied.refine and denied.by != "window"
        wanted: dict[Part, bool] = {
            self.walks: journey.calibrate,
            self.clock_faults: detail and journey.gate_clocks is None,
            ClocksPart(): detail and journey.gate_clocks is None,
            ShrinkagePart(): journey.calibrate,
            LingeringPart(): detail and journey.linger_share is None,
            PacesPart(): detail and journey.pace_spread is None,
            PassagesPart(): detail,
            PeaksPart(): detail and journey.peaks is None,
            StairsPart(): detail and not start.model.stairs.found,
            PathSharesPart(supply): True,
            WindowsPart(): by_window,
            DelaysPart(
                start.model, self.walks, is_forced=bool(journey.delays)
            ): journey.learns_delays and not config.data.delays,
            self.departures: by_departure,
        }
        self.in_order = [part for part, is_wanted in wanted.items() if is_wanted]
