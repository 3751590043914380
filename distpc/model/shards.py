"""From clean trips to shards: densities and attributes, worked out on the workers."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpc.choice.products import Products
from distpc.choice.routines import Ends
from distpc.choice.shard import Shard
from distpc.config import Config
from distpc.core.arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    changes,
    group_sums,
    members,
    scramble,
    starts_of,
)
from distpc.core.errors import DataError, Notice, listing
from distpc.core.urls import without_credentials
from distpc.core.workers import Handle
from distpc.inputs.choices import Choices
from distpc.inputs.features import Regressor, Statistics, feature_matrix
from distpc.inputs.tally import WHY_LOST, Tally
from distpc.inputs.trips import Trips
from distpc.journey.model import JourneyModel, Lookup, tabulate
from distpc.model.card_variables import membership_features, product_features
from distpc.model.gaps import in_train_gaps
from distpc.model.observations import Observations, observe, observe_choices, without_impossible
from distpc.model.supply import Metro
from distpc.model.trip_counts import TripCounts, card_draws, is_held_out
from distpc.model.workspace import StoredShard, Workspace


class Usage(NamedTuple):
    """What ties a shard back to its trips, cards and paths."""

    cards: IntArray
    trip: IntArray
    starts: IntArray
    path: IntArray  # each trip's available paths
    log_scale: FloatArray  # of each trip's w in the shard
    traits: Array | None = None  # see `Observations`

    @property
    def has_choice(self) -> BoolArray:
        """Whether each trip is in the shard."""
        return np.diff(self.starts) > 1

    def ends(self, trips: Trips) -> Ends:
        """Of each trip, from all of the shard's."""
        hashes = scramble(np.arange(self.path.max(initial=0) + 1)) >> np.uint64(32)
        paths = group_sums(hashes.take(self.path), self.starts).astype(np.int64)
        return Ends(trips.origin[self.trip], trips.destination[self.trip], paths)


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

    def __add__(self, other: "Totals") -> "Totals":
        special: dict[str, Any] = {
            "binary_loading": self.binary_loading and other.binary_loading,
            "attributes": [
                *map(Statistics.sum, zip(self.attributes, other.attributes, strict=True))
            ],
        }
        sums = {k: v + getattr(other, k) for k, v in vars(self).items() if k not in special}
        return Totals(**sums | special)


@dataclass(frozen=True)
class Prepared:
    """What the driver knows of the shards once they are ready for the likelihood."""

    shards: int
    tally: Tally
    used: Totals
    held_out: Totals | None
    membership: list[Regressor]
    notices: list[Notice]
    products: Products = field(default_factory=Products)
    factors: list[Regressor] = field(default_factory=list)  # the products' card features


def prepare_shards(work: Workspace, counts: TripCounts, metro: Metro | None) -> Prepared:
    """Store each shard as the likelihood reads it. A `choices` table needs no metro."""
    return work.stage("densities", Prepared, partial(_prepare_all, work, counts, metro))


def _prepare_all(work: Workspace, counts: TripCounts, metro: Metro | None) -> Prepared:
    shared = share_journeys(work, metro) if metro else []
    notices: list[Notice] = []
    membership = membership_features(work.config, counts, notices)
    factors = product_features(counts, notices)
    prepare = partial(
        _prepare,
        config=work.config,
        membership=membership,
        products=counts.products,
        factors=factors,
        last=counts.last_draw,
    )
    results = work.workers.map(prepare, work.shards(counts.shards), *shared, label="Densities")
    tallies, used, held_out = zip(*results, strict=True)
    tally = Tally.sum([counts.tally, *tallies])
    require_trips(tally, work.config)
    return Prepared(
        counts.shards,
        tally,
        sum(used[1:], used[0]),
        sum(held_out[1:], held_out[0]) if work.config.estimation.holdout else None,
        membership,
        notices,
        products=counts.products,
        factors=factors,
    )


def share_journeys(work: Workspace, metro: Metro) -> list[Handle]:
    """The workers' copies of the network, journey, lookup and attributes that `observe` takes."""
    journey = work.share_once(metro.journey)
    lookup = work.workers.submit(partial(_lookup, metro.supply.network.platforms), journey)
    return [metro.network, journey, lookup, work.share_once(metro.attributes)]


def _lookup(platforms: IntArray, journey: JourneyModel) -> Lookup:
    return tabulate(journey, platforms).merged(journey)


def require_trips(tally: Tally, config: Config, stations: list[str] | None = None) -> None:
    if tally.sound:
        return
    source = config.data.choices or config.data.taps or config.data.trips
    where = (
        listing(map(without_credentials, source.path), 2) if source and source.path else "the table"
    )
    reasons = [
        f"{count:,} because {WHY_LOST[reason]}"
        for reason, count in (
            tally.dropped + Counter(in_train_gap=tally.in_train_gaps)
        ).most_common()
    ]
    if not tally.read and tally.taps["shared_card"]:
        raise DataError(
            f"No trip can be made of the taps in {where}: {WHY_LOST['shared_card']}. Map a "
            "column that tells the cards or tickets apart, or give trips."
        )
    if not tally.read:
        raise DataError(
            f"No entry in {where} is followed by its card's exit. Check the card and kind columns."
        )
    hint = (
        f" Unknown stations: {tally.unknown_names(stations or [])}."
        if tally.unknown_stations
        else ""
    )
    raise DataError(
        f"No usable trip in {where}: of {tally.read:,} read, {'; '.join(reasons)}.{hint} "
        "Check that trips and trains cover the same stations and days."
    )


def build_shard(
    seen: Observations, card: IntArray, key: IntArray, x: FloatArray, config: Config
) -> tuple[Shard, Totals, Usage]:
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
    return (
        shard,
        totals,
        Usage(cards, seen.trip.astype(np.int32), starts, seen.path[rows], log_scale, seen.traits),
    )


def totals_of(shard: Shard, trips: int, constant: float, attributes: list[Statistics]) -> Totals:
    """`trips` counts those with one path too."""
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


def _prepare(
    stored: StoredShard,
    *shared: Handle,
    config: Config,
    membership: list[Regressor],
    products: Products,
    factors: list[Regressor],
    last: float,
) -> tuple[Tally, Totals, Totals | None]:
    tally, cards = Tally(), stored.cards()
    x, features = feature_matrix(cards, membership), feature_matrix(cards, factors)
    del cards
    if shared:
        trips = stored.trips()
        card, key, keep = trips.card, trips.key, trips.selected.copy()
        tally.drop(keep, "not_selected", card_draws(key, config) > last)
        seen = observe(trips, keep, config, tally, *shared, products=products, features=features)
    else:
        choices = stored["trips"].load(Choices)
        card, key, keep = choices.card, choices.key, np.ones(len(choices.card), bool)
        tally.drop(keep, "not_selected", card_draws(key, config) > last)
        seen = observe_choices(choices, config.choice_model.columns, products, features).where(keep)
    seen = without_impossible(seen, tally)
    if shared:
        in_gap = in_train_gaps(trips, shared[0])[seen.trip]
        tally.note_used(config.data.clock.local(trips.tap_in[seen.trip[~in_gap]]))
        tally.in_train_gaps += int((in_gap & ~is_held_out(key[seen.trip], config)).sum())

    held_out = None
    if config.estimation.holdout:
        fitted = np.ones(len(seen.trip), bool)
        tally.drop(fitted, "held_out", is_held_out(key[seen.trip], config))
        shard, held_out, usage = build_shard(seen.where(~fitted), card, key, x, config)
        stored["held-out"].save(shard)
        stored["held-out-usage"].save(usage)
        seen = seen.where(fitted)
    shard, totals, usage = build_shard(seen, card, key, x, config)
    stored["shard"].save(shard)
    stored["usage"].save(usage)
    return tally, totals, held_out
