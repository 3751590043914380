"""The built-in path attributes (docs/method.md, Paths and attributes).

This is the only list of them. To add one, write its function here: the config, the fit, the
simulator, forecasts, `distpc paths` and the report then all know it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from distpc.core.arrays import Array, FloatArray, IntArray, group_sums, members
from distpc.core.text import term_of
from distpc.network.paths import Network


@dataclass(frozen=True)
class PathRows:
    """Some paths, each at some time of day. An attribute gives one number for each row."""

    network: Network
    path: IntArray  # of each row; it indexes the network's arrays by path
    minutes: Mapping[str, FloatArray]  # by row: aboard, waiting, denied, crowded and walking
    is_fastest: FloatArray
    attribute: Callable[[str], FloatArray]  # another attribute, with the user's own values in place

    def sum_over_legs(self, by_leg: FloatArray) -> FloatArray:
        """For each row, the sum over its path's legs of a value for each of `network.legs`."""
        network = self.network
        if len(self.path) > network.paths:  # then it is quicker to sum each path once
            return np.asarray(group_sums(by_leg[network.step_leg], network.step_starts)[self.path])
        step, starts = members(network.step_starts, self.path)
        return group_sums(by_leg[network.step_leg[step]], starts)


Formula = Callable[[PathRows], Array]


@dataclass(frozen=True)
class Attribute:
    formula: Formula
    unit: str
    is_cost: bool
    varies_in_time: bool
    needs_trips: bool


ATTRIBUTES: dict[str, Attribute] = {}


def attribute(
    unit: str, *, is_cost: bool = True, varies_in_time: bool = True, needs_trips: bool = False
) -> Callable[[Formula], Formula]:
    """Declare an attribute, named after its function.

    Parameters
    ----------
    unit
        One unit of it, as the report says: "A transfer is as bad as 5 minutes aboard".
    is_cost
        Whether no rider likes it, so that a coefficient above 0 gets a warning.
    varies_in_time
        False if a path has the same value all day, which lets more trips share their work.
    needs_trips
        Whether it depends on the riders, so that `distpc paths` cannot show it.
    """

    def declare(formula: Formula) -> Formula:
        ATTRIBUTES[formula.__name__] = Attribute(
            formula, unit, is_cost, varies_in_time, needs_trips
        )
        return formula

    return declare


def is_cost(parameter: str) -> bool:
    """Whether a parameter, such as `transfers[2]`, is the coefficient of something disliked."""
    found = ATTRIBUTES.get(term_of(parameter))
    return bool(found and found.is_cost)


@attribute("a minute aboard")
def in_vehicle(rows: PathRows) -> FloatArray:
    return rows.minutes["aboard"]


@attribute("a minute of walking", varies_in_time=False)
def walk(rows: PathRows) -> FloatArray:
    return rows.minutes["walking"]


@attribute("a minute of waiting")
def wait(rows: PathRows) -> FloatArray:
    return rows.minutes["waiting"]


@attribute("a minute of walking or waiting")
def out_of_vehicle(rows: PathRows) -> FloatArray:
    return rows.attribute("walk") + rows.attribute("wait")


@attribute("a transfer", varies_in_time=False)
def transfers(rows: PathRows) -> FloatArray:
    starts = rows.network.step_starts
    return np.asarray(starts[1:].take(rows.path) - starts.take(rows.path) - 1.0)


@attribute("a minute of being left behind")
def denied_wait(rows: PathRows) -> FloatArray:
    return rows.minutes["denied"]


@attribute("a minute of a full train's crowding", needs_trips=True)
def crowding(rows: PathRows) -> FloatArray:
    return rows.minutes["crowded"]


@attribute("a path's being unlike the others", is_cost=False, varies_in_time=False)
def log_path_size(rows: PathRows) -> FloatArray:
    return rows.network.log_path_size[rows.path]


@attribute("being the fastest path", is_cost=False, varies_in_time=False, needs_trips=True)
def fastest(rows: PathRows) -> FloatArray:
    return rows.is_fastest
