"""What a scenario's fares on lines add to each path."""

from collections.abc import Sequence

import numpy as np

from distpc.config.changes import Change
from distpc.core.arrays import FloatArray, owners
from distpc.forecast.names import code_of
from distpc.network.paths import Network

FARE = "fare"  # the attribute to which they are added


def added_fares(network: Network, wanted: Sequence[Change]) -> FloatArray:
    """A trip pays once for a line, however often it boards it."""
    fares = np.zeros(network.paths)
    for number, change in enumerate(wanted, 1):
        if change.fare:
            name, place = change.line or change.new_line or "", f"changes, number {number}"
            fares += change.fare * _chance_of_using(network, code_of(network.lines, name, place))
    return fares


def _chance_of_using(network: Network, line: int) -> FloatArray:
    """By path. On a shared leg it is the line's share of the trains. A rider whose train goes on as
    another line uses that one too."""
    legs, trains = network.legs, np.zeros((len(network.links), len(network.lines)))
    platform = network.departures.platform
    trains[tuple(network.platforms.T)] = np.bincount(platform, minlength=len(network.platforms))
    passing = trains[legs.route]
    own = passing * legs.on_lines(len(network.lines))[owners(legs.route_starts)]
    ridden = np.where(own.any(axis=1, keepdims=True), own, passing)
    share = ridden[:, line] / np.maximum(ridden.sum(axis=1), 1)
    by_leg = np.maximum.reduceat(share, legs.route_starts[:-1])
    return np.asarray(
        1 - np.multiply.reduceat(1 - by_leg[network.step_leg], network.step_starts[:-1])
    )
