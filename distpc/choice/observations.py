"""From trips to a shard. `observe` finds each available path's density and terms, and `build_shard`
packs those for the likelihood, with an index back to the trips."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distpc.choice.routines import Ends
from distpc.choice.shard import Shard
from distpc.config import Config
from distpc.core.arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    changes,
    examples_of,
    group_sums,
    members,
    owners,
    scramble,
    starts_of,
)
from distpc.core.store import Key
from distpc.data.features import Statistics
from distpc.data.gaps import OFF_RECORD
from distpc.data.products import Products
from distpc.data.tally import Tally
from distpc.data.trips import Choices, Trips
from distpc.journey.densities import NOT_COVERED, tap_out_densities
from distpc.journey.journeys import Journeys
from distpc.journey.model import JourneyModel, tabulate
from distpc.journey.paces import paced_journeys
from distpc.journey.passes import LEAST_LIKELIHOOD
from distpc.network.attribute_values import Attributes
from distpc.network.gaps import encounters, in_train_gaps
from distpc.network.paths import Network


class Withheld(NamedTuple):
    """The densities of trips in a disruption whose trains are on record. The likelihood has flat
    ones in their place, but these still show which paths the riders took."""

    trip: IntArray  # rows of the shard's trips, ascending
    starts: IntArray
    w: FloatArray  # for each available path

    def given_tap_outs(self, probability: FloatArray, index: "RowIndex") -> FloatArray:
        """The probability of each of the index's rows, from what it is with flat densities."""
        _, ours, theirs = np.intersect1d(self.trip, index.trip, True, return_indices=True)
        rows, starts = members(index.starts, theirs)
        # A tap-out that no path explains leaves them as likely as they were.
        joint = probability[rows] * (self.w[members(self.starts, ours)[0]] + LEAST_LIKELIHOOD)
        updated = probability.copy()
        updated[rows] = joint / group_sums(joint, starts)[owners(starts)]
        return updated


class Observations(NamedTuple):
    """Trips in order of card, with the densities and attributes of their available paths."""

    trip: IntArray  # the row in the shard's trips
    situation: IntArray
    w: FloatArray
    situation_starts: IntArray
    z: FloatArray  # the columns of `Model.columns`
    path: IntArray  # of each row; for a `choices` table, -1
    pattern: IntArray  # of each row: see `Incidence`
    covariates: Array | None = None  # of each trip, if its card's pace matters
    withheld: Withheld | None = None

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
        covariates = None if self.covariates is None else self.covariates[keep]
        trip = self.trip[keep]
        return Observations(trip, situation, w, starts, *by_row, covariates, self.withheld)


class RowIndex(NamedTuple):
    """What ties a shard back to its trips, cards and paths."""

    cards: IntArray
    trip: IntArray
    starts: IntArray
    path: IntArray  # each trip's available paths
    log_scale: FloatArray  # of each trip's w in the shard
    covariates: Array | None = None  # see `Observations`
    withheld: Withheld | None = None

    @property
    def has_choice(self) -> BoolArray:
        """Whether each trip is in the shard."""
        return np.diff(self.starts) > 1

    def ends(self, trips: Trips) -> Ends:
        """The origin, destination and set of paths of each indexed trip. `trips` are all of the
        shard's."""
        hashes = scramble(np.arange(self.path.max(initial=0) + 1)) >> np.uint64(32)
        paths = group_sums(hashes.take(self.path), self.starts).astype(np.int64)
        return Ends(trips.origin[self.trip], trips.destination[self.trip], paths)


SHARD, ROW_INDEX = Key("shard", Shard), Key("index", RowIndex)
HELD_OUT, HELD_OUT_INDEX = Key("held-out", Shard), Key("held-out-index", RowIndex)


@dataclass(frozen=True)
class Totals:
    """Sums over a set of shards."""

    cards: int
    trips: int
    trips_with_choice: int
    repeat_choosers: int  # cards with two or more trips that have a choice
    constant: float  # of the log-likelihood
    null_log_likelihood: float
    within_squares: FloatArray
    binary_loading: bool
    nbytes: int
    attributes: list[Statistics]

    def share_for(self, trips: int) -> float:
        """The share of cards to sample for about this many trips with a choice, and at least 1,000
        cards: a long panel has few for its trips, and classes and habits are told by cards."""
        return max(trips / max(self.trips_with_choice, 1), 1_000 / self.cards)

    def __add__(self, other: "Totals") -> "Totals":
        special: dict[str, Any] = {
            "binary_loading": self.binary_loading and other.binary_loading,
            "attributes": [
                *map(Statistics.sum, zip(self.attributes, other.attributes, strict=True))
            ],
        }
        sums = {k: v + getattr(other, k) for k, v in vars(self).items() if k not in special}
        return Totals(**sums | special)


def observe(
    trips: Trips,
    keep: BoolArray,
    config: Config,
    tally: Tally,
    network: Network,
    journey: JourneyModel,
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
    clock, lookup = config.data.clock, tabulate(journey, network.platforms).merged(journey)
    if journey.needs_covariates:
        journeys = paced_journeys(trips.take(trip), network, journey, lookup, clock)
    else:
        journeys = Journeys.of(trips.take(trip), network)
    w = tap_out_densities(network, lookup, journeys)
    flat = 1 / config.journey.max_journey
    withheld = _flatten_in_gaps(w, trips, trip, journeys.starts, network, flat)
    available = w != NOT_COVERED
    # One bit for each available path: trips of one pair, window and set share their attributes.
    choice_set, lacking = np.zeros(len(keep), np.int64), np.flatnonzero(~available)
    choice_set[trip] = (1 << np.diff(journeys.starts)) - 1
    own = np.searchsorted(journeys.starts, lacking, side="right") - 1
    np.subtract.at(choice_set, trip[own], 1 << lacking - journeys.starts[own])
    tally.drop(keep, "not_covered", choice_set == 0, describe)
    covariates = journeys.covariates[keep[trip]] if journey.terms.pace_spread else None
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
    by_row = z, path, pattern
    return Observations(trip, situation, w[available], starts, *by_row, covariates, withheld)


def _flatten_in_gaps(
    w: FloatArray, trips: Trips, trip: IntArray, starts: IntArray, network: Network, flat: float
) -> Withheld | None:
    """Make each path that was or may have been open as likely, for the trips from which nothing
    may be learnt. `w` has rows from `starts` for each of the trips numbered `trip`."""
    if not network.gaps.each():
        return None
    trips = trips.take(trip)
    in_gap, is_off_record = in_train_gaps(trips, network), np.zeros(len(trip), bool)
    for own, path in encounters(trips, network, network.gaps.each(*OFF_RECORD)):
        first = network.pair_starts[network.pair_of(trips.origin[own], trips.destination[own])]
        w[starts[own] + path - first], is_off_record[own] = flat, True
    on_record = np.flatnonzero(in_gap & ~is_off_record)
    rows, own_starts = members(starts, on_record)
    is_open = w[rows] != NOT_COVERED
    own_starts = starts_of(is_open)[own_starts]
    withheld = Withheld(trip[on_record], own_starts, w[rows[is_open]].astype(np.float32))
    rows, _ = members(starts, np.flatnonzero(in_gap))
    w[rows[w[rows] != NOT_COVERED]] = flat
    return withheld if len(on_record) else None


def observe_choices(
    choices: Choices, terms: Sequence[str], products: Products, features: FloatArray
) -> Observations:
    """The rows of a `choices` table, with each choice as a situation of its own."""
    every, x = np.arange(len(choices.card)), features[choices.card[owners(choices.starts)]]
    z = products.values(terms, choices.attributes, x)
    unknown = np.full(len(z), -1)
    return Observations(every, every, choices.weight, choices.starts, z, unknown, unknown)


def without_impossible(seen: Observations, tally: Tally) -> Observations:
    """The observations less the trips whose tap-out no path can explain."""
    possible = np.ones(len(seen.trip), bool)
    tally.drop(possible, "zero_likelihood", group_sums(seen.w, starts_of(seen.sizes)) == 0)
    return seen.where(possible)


def build_shard(
    seen: Observations, card: IntArray, key: IntArray, x: FloatArray, config: Config
) -> tuple[Shard, Totals, RowIndex]:
    """The shard of some observations, with its totals. `card` and `key` are by trip."""
    model = config.choice_model
    is_first, sizes = changes(card[seen.trip]), seen.sizes
    first, by_trip = seen.trip[is_first], is_first.cumsum() - 1
    cards = card[first]
    largest = np.maximum.reduceat(seen.w, starts_of(sizes)[:-1]) if len(sizes) else seen.w
    trips = np.bincount(seen.situation, minlength=len(seen.situation_starts) - 1)
    by_row = np.repeat(trips.astype(float), np.diff(seen.situation_starts))
    statistics = [Statistics.of(column, by_row) for column in seen.z.T]
    choosing = seen.where(sizes > 1)
    loading: FloatArray = np.zeros(len(choosing.z))
    if model.panel:
        loading = choosing.z[:, model.columns.index(model.panel.loading)]
    shard = Shard.build(
        key[first],
        x[cards],
        by_trip[sizes > 1],
        choosing.situation,
        choosing.w,
        choosing.situation_starts,
        choosing.z[:, : len(model.shared + model.by_class)],
        loading,
        choosing.pattern,
    )
    log_scale = np.log(largest)
    totals = totals_of(shard, len(sizes), float(log_scale.sum()), statistics)
    rows, starts = members(seen.situation_starts, seen.situation)
    log_scale = log_scale.astype(np.float32)
    trip = seen.trip.astype(np.int32)
    index = RowIndex(
        cards, trip, starts, seen.path[rows], log_scale, seen.covariates, seen.withheld
    )
    return shard, totals, index


def totals_of(shard: Shard, trips: int, constant: float, attributes: list[Statistics]) -> Totals:
    """A shard's totals. `trips` counts those with one path too."""
    return Totals(
        cards=shard.cards,
        trips=trips,
        trips_with_choice=shard.trips // shard.draws,
        repeat_choosers=int((np.diff(shard.card_starts) > 1).sum()) // shard.draws,
        constant=constant,
        null_log_likelihood=constant + shard.null_log_likelihood(),
        within_squares=shard.within_squares(),
        binary_loading=shard.is_binary,
        nbytes=shard.nbytes,
        attributes=attributes,
    )


def split_by(group: IntArray, x: FloatArray) -> IntArray:
    """Groups numbered from 0, cut further so that the rows of each have the same x."""
    for column in x.T:
        group = pd.factorize(group.astype(np.int64) << 32 | pd.factorize(column)[0])[0]
    return group
