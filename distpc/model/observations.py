"""Trips as the choice model sees them: each available path's density and terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.choice.products import Products
from distpc.config import Config
from distpc.core.arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    examples_of,
    group_sums,
    members,
    owners,
    starts_of,
)
from distpc.inputs.choices import Choices
from distpc.inputs.tally import Tally
from distpc.inputs.trips import Trips
from distpc.journey.densities import NOT_COVERED, tap_out_densities
from distpc.journey.journeys import Journeys
from distpc.journey.model import JourneyModel, Lookup
from distpc.journey.paces import paced_journeys
from distpc.model.gaps import in_train_gaps, paths_by_gap
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network


class Observations(NamedTuple):
    """Trips in order of card, with the densities and attributes of their available paths."""

    trip: IntArray  # the row in the shard's trips
    situation: IntArray
    w: FloatArray
    situation_starts: IntArray
    z: FloatArray  # the columns of `Model.columns`
    path: IntArray  # of each row; for a `choices` table, -1
    pattern: IntArray  # of each row: see `Incidence`
    traits: Array | None = None  # of each trip, if its card's pace matters

    @property
    def sizes(self) -> IntArray:
        return np.asarray(np.diff(self.situation_starts)[self.situation])

    def where(self, keep: BoolArray) -> "Observations":
        if keep.all():
            return self
        w = self.w[np.repeat(keep, self.sizes)]
        situation = self.situation[keep]
        is_kept = np.bincount(situation) > 0
        if is_kept.all():  # they are the first ones, so nothing need be copied
            starts = self.situation_starts[: len(is_kept) + 1]
            by_row = self.z[: starts[-1]], self.path[: starts[-1]], self.pattern[: starts[-1]]
        else:
            rows, starts = members(self.situation_starts, np.flatnonzero(is_kept))
            situation = (is_kept.cumsum() - 1)[situation]
            by_row = self.z.T.take(rows, axis=1).T, self.path[rows], self.pattern[rows]
        traits = None if self.traits is None else self.traits[keep]
        return Observations(self.trip[keep], situation, w, starts, *by_row, traits)


def observe(
    trips: Trips,
    keep: BoolArray,
    config: Config,
    tally: Tally,
    network: Network,
    journey: JourneyModel,
    lookup: Lookup,
    attributes: Attributes,
    *,
    products: Products,
    features: FloatArray,
) -> Observations:
    """The trips in `keep` that some path covers. `features` has the products', by card."""
    pair = network.pair_of(trips.origin, trips.destination)

    def describe(row: int) -> str:
        return " to ".join(
            network.stations.text(np.array([trips.origin[row], trips.destination[row]]))
        )

    tally.drop(keep, "no_path", pair < 0, describe)
    trip = np.flatnonzero(keep)
    clock = config.data.clock
    if journey.needs_traits:
        journeys = paced_journeys(trips.take(trip), network, journey, lookup, clock)
    else:
        journeys = Journeys.of(trips.take(trip), network)
    w = tap_out_densities(network, lookup, journeys)
    if (in_gap := in_train_gaps(trips, network)[trip]).any():
        # Their tap-outs say nothing, so each path that was or may have been open is as likely.
        rows = np.flatnonzero(np.repeat(in_gap, np.diff(journeys.starts)))
        is_hidden = np.any([*paths_by_gap(network).values()], axis=0)[journeys.path[rows]]
        w[rows[is_hidden | (w[rows] != NOT_COVERED)]] = 1 / config.journey.max_journey
    available = w != NOT_COVERED
    # One bit for each available path: trips of one pair, window and set share their attributes.
    choice_set, lacking = np.zeros(len(keep), np.int64), np.flatnonzero(~available)
    choice_set[trip] = (1 << np.diff(journeys.starts)) - 1
    own = np.searchsorted(journeys.starts, lacking, side="right") - 1
    np.subtract.at(choice_set, trip[own], 1 << lacking - journeys.starts[own])
    tally.drop(keep, "not_covered", choice_set == 0, describe)
    traits = journeys.traits[keep[trip]] if journey.terms.pace_spread else None
    trip, terms = np.flatnonzero(keep), config.choice_model.columns
    names, x = products.attributes(terms), features[trips.card[trip]]

    window = attributes.windows.of_day_minute[clock.day_minutes(trips.tap_in[trip])]
    by_trip = config.paths.attributes == "trip"
    situation: IntArray = np.arange(len(trip))
    if not by_trip:
        situation = pd.factorize(choice_set[trip])[0] * len(network.pairs) + pair[trip]
        if attributes.vary_in_time(names):
            situation = situation * len(attributes.windows) + window
        situation = split_by(pd.factorize(situation)[0], x)
    sizes = np.bitwise_count(choice_set[trip])
    # Those without a choice go last, where the shard can leave them out at no cost.
    example = examples_of(situation)
    order = np.argsort(sizes[example] == 1, kind="stable")
    situation, example = examples_of(order)[situation], example[order]
    rows, starts = members(starts_of(sizes), example)
    path, example = journeys.path[available][rows], example[owners(starts)]
    tap_in = trips.tap_in[trip][example] if by_trip else None
    z = attributes.values(network, names, path, window[example], tap_in)
    z = products.values(terms, z, x[example])
    pattern = network.incidence.pattern[path]
    return Observations(trip, situation, w[available], starts, z, path, pattern, traits)


def without_impossible(seen: Observations, tally: Tally) -> Observations:
    """Less the trips whose tap-out no path can explain."""
    possible = np.ones(len(seen.trip), bool)
    tally.drop(possible, "zero_likelihood", group_sums(seen.w, starts_of(seen.sizes)) == 0)
    return seen.where(possible)


def observe_choices(
    choices: Choices, terms: Sequence[str], products: Products, features: FloatArray
) -> Observations:
    """The rows of a `choices` table, with each choice as a situation of its own."""
    every, x = np.arange(len(choices.card)), features[choices.card[owners(choices.starts)]]
    z = products.values(terms, choices.attributes, x)
    unknown = np.full(len(z), -1)
    return Observations(every, every, choices.weight, choices.starts, z, unknown, unknown)


def split_by(group: IntArray, x: FloatArray) -> IntArray:
    """Groups numbered from 0, cut further so that the rows of each have the same x."""
    for column in x.T:
        group = pd.factorize(group.astype(np.int64) << 32 | pd.factorize(column)[0])[0]
    return group
