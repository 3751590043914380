"""The times between stations, from how long plain trips took (docs/method.md, Line maps)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from distpc.calibration.line_map.headways import HOURS, from_scatter
from distpc.calibration.line_map.plain_trips import (
    PlainTrips,
    by_path,
    indicators,
    is_transfer,
    leg_lines,
    tracks_by_step,
    tracks_of,
)
from distpc.calibration.line_map.regression import Terms, median_regression
from distpc.core.arrays import FloatArray, members, owners
from distpc.core.clock import Clock
from distpc.data.ways import DWELL, USUAL_HOP, Way
from distpc.network.paths import Network

LEAST_HOP = DWELL + 20


class RunTimes(NamedTuple):
    ways: list[Way]  # with all of their hops
    exits: FloatArray  # by station: how much longer than usual its way out takes
    headways: FloatArray  # by line, type of day and hour
    too_quick: float  # the share of the trips that took less time than their ride


def fit_run_times(
    plain: PlainTrips, network: Network, ways: Sequence[Way], clock: Clock, resolution: float
) -> RunTimes:
    """`resolution` is the variance that the rounding of the two taps adds."""
    (trips, path), (tracks, hops) = plain, tracks_of(ways)
    given, line = np.full(len(tracks), np.nan), np.zeros(len(tracks), int)
    for way, own in zip(ways, hops, strict=True):
        given[own], line[own] = np.where(np.isnan(way.hops), given[own], way.hops), way.line
    ridden = by_path(network, tracks_by_step(network, tracks))[path]
    unknown = sparse.csr_array(ridden * np.isnan(given))
    legs, leg, changes = network.legs, network.step_leg, is_transfer(network)
    came_by = np.roll(network.routes.last_link, 1)
    passage, passages = pd.factorize((came_by * len(network.links) + legs.link[leg]) * changes)
    hourly, lines = _by_line_and_hour(plain, network, clock), len(network.lines)
    transfers = sparse.csr_array(np.diff(network.step_starts)[path, None] - 1.0)
    terms = {
        "ends": Terms(sparse.csr_array(np.ones((len(path), 1))), 200, 280),
        "hop": Terms(sparse.csr_array(unknown.sum(axis=1)[:, None]), 40, USUAL_HOP),
        "line": Terms(unknown @ indicators(line, lines), 30),
        "track": Terms(unknown, 50),
        "platform": Terms(
            indicators(legs.link[leg[network.step_starts[path]]], len(network.links)), 30
        ),
        "exit": Terms(indicators(trips.destination, len(network.stations)), 25),
        "transfer": Terms(transfers, 100, 250),
        "passage": Terms(by_path(network, indicators(passage, len(passages), changes))[path], 80),
        "wait": Terms(hourly, 20, chain=HOURS),
    }
    found, residuals = median_regression(terms, trips.duration - ridden @ np.nan_to_num(given))
    seconds = np.maximum(found["hop"] + found["line"][line] + found["track"], LEAST_HOP)
    seconds = np.where(np.isnan(given), seconds, given)
    timed = [way._replace(hops=seconds[own]) for way, own in zip(ways, hops, strict=True)]
    headways = from_scatter(residuals, hourly, transfers, resolution)
    return RunTimes(
        timed, found["exit"], headways, float(np.mean(trips.duration < ridden @ seconds))
    )


def _by_line_and_hour(plain: PlainTrips, network: Network, clock: Clock) -> sparse.csr_array:
    """By trip: the lines that it boards, in the hour of its tap-in."""
    step, starts = members(network.step_starts, plain.path)
    hour = clock.day_minutes(plain.trips.tap_in)[owners(starts)] // 60
    cell = leg_lines(network)[network.step_leg[step]] * HOURS + hour
    return sparse.csr_array(
        (np.ones(len(cell)), cell, starts), (len(starts) - 1, len(network.lines) * HOURS)
    )
