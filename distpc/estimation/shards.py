"""From clean trips to shards: densities and attributes, worked out on the workers."""

from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from distpc.calibration.metro import Metro
from distpc.choice.observations import (
    HELD_OUT,
    HELD_OUT_INDEX,
    ROW_INDEX,
    SHARD,
    Totals,
    build_shard,
    observe,
    observe_choices,
    without_impossible,
)
from distpc.config import Config
from distpc.core.errors import DataError, Notice
from distpc.core.text import listing, without_credentials
from distpc.core.workers import Remote
from distpc.data.card_variables import membership_features, product_features
from distpc.data.features import Regressor, feature_matrix
from distpc.data.products import Products
from distpc.data.tally import WHY_LOST, Tally
from distpc.data.trip_counts import TripCounts, card_draws, is_held_out
from distpc.data.workspace import CARDS, CHOICES, TRIPS, StoredShard, Workspace
from distpc.network.gaps import in_lost_records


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
    results = work.shards(counts.shards).map(prepare, *shared).compute("Densities")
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


def share_journeys(work: Workspace, metro: Metro) -> list[Remote[Any]]:
    """The workers' copies of the network, journey and attributes that `observe` takes."""
    return [metro.network, work.share_once(metro.journey), work.share_once(metro.attributes)]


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
        f" Unknown stations: {tally.unknown_names(stations or [])}. If they are garbled, set the "
        "table's `encoding`."
        if tally.unknown_stations
        else ""
    )
    raise DataError(
        f"No usable trip in {where}: of {tally.read:,} read, {'; '.join(reasons)}.{hint} "
        "Check that trips and trains cover the same stations and days."
    )


def _prepare(
    stored: StoredShard,
    *shared: Any,
    config: Config,
    membership: list[Regressor],
    products: Products,
    factors: list[Regressor],
    last: float,
) -> tuple[Tally, Totals, Totals | None]:
    tally, cards = Tally(), stored.load(CARDS)
    x, features = feature_matrix(cards, membership), feature_matrix(cards, factors)
    del cards
    if shared:
        trips = stored.load(TRIPS)
        card, key, keep = trips.card, trips.key, trips.selected.copy()
        tally.drop(keep, "not_selected", card_draws(key, config) > last)
        seen = observe(trips, keep, config, tally, *shared, products=products, features=features)
    else:
        choices = stored.load(CHOICES)
        card, key, keep = choices.card, choices.key, np.ones(len(choices.card), bool)
        tally.drop(keep, "not_selected", card_draws(key, config) > last)
        seen = observe_choices(choices, config.choice_model.columns, products, features).where(keep)
    seen = without_impossible(seen, tally)
    if shared:
        in_gap = in_lost_records(trips, shared[0])[seen.trip]
        tally.note_used(config.data.clock.local(trips.tap_in[seen.trip[~in_gap]]))
        tally.in_train_gaps += int((in_gap & ~is_held_out(key[seen.trip], config)).sum())

    held_out = None
    if config.estimation.holdout:
        fitted = np.ones(len(seen.trip), bool)
        tally.drop(fitted, "held_out", is_held_out(key[seen.trip], config))
        shard, held_out, index = build_shard(seen.where(~fitted), card, key, x, config)
        stored.save(HELD_OUT, shard)
        stored.save(HELD_OUT_INDEX, index)
        seen = seen.where(fitted)
    shard, totals, index = build_shard(seen, card, key, x, config)
    stored.save(SHARD, shard)
    stored.save(ROW_INDEX, index)
    return tally, totals, held_out
