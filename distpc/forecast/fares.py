"""What a scenario's fares on lines add to each path."""

from collections.abc import Sequence

import numpy as np

from distpc.config.changes import Change
from distpc.core.arrays import FloatArray, owners
from distpc.core.clock import Windows
from distpc.forecast.names import code_of
from distpc.network.paths import Network

FARE = "fare"  # the attribute to which they are added


def added_fares(network: Network, windows: Windows, wanted: Sequence[Change]) -> FloatArray | None:
    """By path and window, or None if no fare changes. A trip pays once for a line, however often
    it boards it."""
    fares: dict[int, float] = {}
    for number, change in enumerate(wanted, 1):
        if change.fare:
            name, place = change.line or change.new_line or "", f"changes, number {number}"
            line = code_of(network.lines, name, place)
            fares[line] = fares.get(line, 0) + change.fare
    if not fares:
        return None
    trains, departures = np.zeros((len(windows), len(network.platforms))), network.departures
    np.add.at(trains, (windows.of_day_minute[departures.day_minute], departures.platform), 1)
    trains += 1e-9 * trains.sum(axis=0)  # for a window that has none
    added = np.zeros((network.paths, len(windows)), np.float32)
    for window, by_platform in enumerate(trains):
        added[:, window] = _chance_of_using(network, by_platform, list(fares)) @ list(
            fares.values()
        )
    return added


def _chance_of_using(network: Network, trains: FloatArray, lines: list[int]) -> FloatArray:
    """By path, for each of some lines. On a shared leg it is the line's share of the `trains`,
    which are by platform. A rider whose train goes on as another line uses that one too."""
    legs, by_link = network.legs, np.zeros((len(network.links), len(network.lines)))
    by_link[tuple(network.platforms.T)] = trains
    passing = by_link[legs.route]
    boarded = passing * legs.on_lines(len(network.lines))[owners(legs.route_starts)]
    ridden = np.where(boarded.any(axis=1, keepdims=True), boarded, passing)
    share = ridden[:, lines] / np.maximum(ridden.sum(axis=1, keepdims=True), 1e-300)
    avoided = 1 - np.maximum.reduceat(share, legs.route_starts[:-1])[network.step_leg]
    return np.asarray(1 - np.multiply.reduceat(avoided, network.step_starts[:-1]))
