"""Queues at the stairs, which grow with the riders who leave a train (docs/method.md, Walks).

The riders are counted once, by the prior shares of their paths. The taps then say how many seconds
each adds.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from distpc.calibration.loop import Estimate
from distpc.calibration.path_prior import PathPrior
from distpc.calibration.source import usable
from distpc.calibration.thresholds import TELLING
from distpc.calibration.walks.details import Detail
from distpc.calibration.walks.parameters import RANGES
from distpc.config import Config
from distpc.core.arrays import FloatArray, IntArray, for_exact_sums, members, owners
from distpc.core.clock import HALF_HOUR, MINUTES, Clock, Windows
from distpc.core.draws import Salt, in_sample
from distpc.data.workspace import TRIPS, StoredShard
from distpc.journey.journeys import Journeys, covariates_of
from distpc.journey.model import JourneyModel
from distpc.journey.stairs import Stairs
from distpc.network.paths import Network

_WINDOWS = Windows.every(HALF_HOUR)


class StairsPart(Detail):
    name = "stairs"

    def first_guess(self, estimate: Estimate) -> JourneyModel | None:
        source, prior = estimate.sample.drawn.source, estimate.sample.prior
        work, share = source.work, estimate.options.day_trips / source.traffic.by_origin.sum()
        count = partial(_riders_off, config=work.config, share=share)
        task, shared = source.task(count, estimate.model, prior)
        riders = work.shards(source.shards).map(task, *shared).sum()
        divide = partial(_by_train, source.traffic.trip_days, work.config.data.clock)
        riders = work.workers.submit(divide, source.remote_network, riders)
        if not (by_train := work.workers.fetch(riders)).any():
            return None
        seconds = by_train * RANGES["stairs"].least / by_train.max()
        return replace(estimate.model, stairs=Stairs(_WINDOWS, seconds.astype(np.float32)))


def _riders_off(
    stored: StoredShard,
    network: Network,
    model: JourneyModel,
    prior: PathPrior,
    config: Config,
    share: float,
) -> FloatArray:
    """By link and window, of a share of the trips. A commuter meets the same stairs each day, so
    these are drawn by trip and not by card."""
    trips = stored.load(TRIPS)
    trips = usable(trips.take(in_sample(trips.trip_keys, share, Salt.STAIRS)), network, config)
    covariates = covariates_of(trips, model, config.data.clock)
    journeys = Journeys.of(trips, network)._replace(covariates=covariates)
    _, probability = prior.weigh(journeys, np.ones(len(journeys.path), bool), network)
    rows = np.flatnonzero(probability > TELLING)
    step, starts = members(network.step_starts, journeys.path[rows])
    row, to_go = rows[owners(starts)], network.routes.to_go[step]
    # A leg ends as far into the journey as it does into the time aboard.
    ridden = 1 - np.roll(to_go, -1) / np.repeat(to_go[starts[:-1]], np.diff(starts)).clip(1)
    ridden[starts[1:] - 1] = 1
    trip = owners(journeys.starts)[row]
    day_minute = covariates["entry"][trip] + (ridden * trips.duration[trip] / 60).astype(int)
    return _by_cell(network, network.routes.last_link[step], day_minute, probability[row])


def _by_train(days: IntArray, clock: Clock, network: Network, riders: FloatArray) -> FloatArray:
    trains = network.departures
    own = np.isin(clock.service_days(trains.time + np.int64(network.epoch)), days)
    link = owners(trains.link_starts)[own]
    day_minute = trains.day_minute[own] + (network.link_seconds // 60).astype(int)[link]
    # One more train keeps a window with a stray last train from standing out.
    return riders / (_by_cell(network, link, day_minute, np.ones(len(link))) + 1)


def _by_cell(
    network: Network, link: IntArray, day_minute: IntArray, weight: FloatArray
) -> FloatArray:
    cell = link * len(_WINDOWS) + _WINDOWS.of_day_minute[day_minute % (2 * MINUTES)]
    sums = np.bincount(cell, for_exact_sums(weight), len(network.links) * len(_WINDOWS))
    return np.asarray(sums, float).reshape(-1, len(_WINDOWS))
