"""Each of the workers' compiled loops, run on one trip, in the order that a run needs them."""

import gc
import os
from dataclasses import replace

import numpy as np

from distpc.choice.likelihood import habit_posteriors, log_likelihood
from distpc.choice.parameters import Specification
from distpc.choice.routines import Ends, Routines
from distpc.choice.shard import Shard
from distpc.config import Config
from distpc.core.clock import MINUTES, Clock
from distpc.inputs.given import GivenTables
from distpc.inputs.schedule import NO_BLOCK, Calls, Schedule
from distpc.inputs.stations import Directory
from distpc.journey import delay_chain
from distpc.journey.delay_evidence import delay_evidence, stepped_walks
from distpc.journey.densities import covered, tap_out_densities
from distpc.journey.departures import count_queues
from distpc.journey.journeys import TRAITS, Journeys, Weighted
from distpc.journey.left_behind.by_window import best_eta
from distpc.journey.left_behind.evidence import denial_evidence
from distpc.journey.left_behind.mixture import gaussian_mixture
from distpc.journey.model import JourneyModel, Lookup, tabulate
from distpc.journey.paces import WaysOut, pace_evidence
from distpc.journey.slopes import HORIZON, slopes
from distpc.journey.trellis import Leeway, Trellis
from distpc.model.supply import supply_on
from distpc.network.legs import all_rides, build_legs
from distpc.network.paths import Network, build_network
from distpc.network.timetable import build_timetable


def rehearse() -> None:
    """The loops that the demo needs."""
    network, model, lookup, trips = _one_trip()
    zero, both, journeys = np.zeros(1, np.int64), np.arange(2), trips.journeys
    covered(network, journeys, 600)
    slopes([Trellis(network, lookup, trips, Leeway.around(model.terms))], model)
    tap_out_densities(network, lookup, journeys)

    w, z, starts = np.ones(2), np.eye(2), 2 * both
    shard = Shard.build(zero.astype(np.uint64), z[:1], zero, zero, w, starts, z, z[0])
    logit = Specification(["a", "b"], ["x", "y"], ["a", "b"], [])
    log_likelihood(shard, logit, w)

    ladders = tabulate(model, network.platforms, HORIZON, ladders=True)
    pace_evidence(ladders, WaysOut.of(network, ladders, journeys), 0)
    gaussian_mixture(w, w, w, 1.0, np.empty((2, 2)))
    best_eta(z.astype(np.float32), 0 * w, np.empty(2))
    denial_evidence(network, lookup, *trips)
    count_queues(network, lookup, trips, zero)
    habit_posteriors(shard, Routines.of(shard, Ends(zero, zero, zero)), logit, w, 0.5)


def rehearse_delays() -> None:
    (network, model, lookup, trips), both = _one_trip(), np.arange(2)
    evidence = delay_evidence(network, lookup, stepped_walks(model, lookup), trips, both)
    delay_chain.mean_delays(evidence, 2 * both, delay_chain.Lateness())


def _one_trip() -> tuple[Network, JourneyModel, Lookup, Weighted]:
    network, model = _one_ride()
    zero, both = np.zeros(1, np.int64), np.arange(2)
    journeys = Journeys(zero, zero + 600, both, zero.astype(np.int32), zero, np.zeros(1, TRAITS))
    lookup = tabulate(model, network.platforms, HORIZON)
    return network, model, lookup, Weighted(journeys, np.ones(1))


def _one_ride() -> tuple[Network, JourneyModel]:
    """One train between two stations."""
    zeros, both, time = np.zeros(2, np.int32), np.arange(2), np.array([200, 400])
    stops = np.ones(2, bool)
    calls = Calls(zeros, zeros, both.astype(np.int32), time, time, stops, stops, zeros + NO_BLOCK)
    names = Directory("station", ["A", "B"]), Directory("line", ["L"])
    timetable = build_timetable(Schedule(*names, calls, Clock(), dated=True), calls)
    legs = build_legs(timetable, all_rides(timetable))
    network = build_network(timetable, legs, both[1:], both, ["1"], both, both[:1])
    model = supply_on(network, timetable, Config(), GivenTables(), np.zeros(2 * MINUTES)).journey
    return network, replace(model, terms=replace(model.terms, train_time_error=1.0))


def main() -> None:
    gc.disable()  # compiling is faster without, and the process soon ends
    rehearse()
    os.nice(19)  # the rest is for later commands, and can wait for an idle core
    rehearse_delays()
