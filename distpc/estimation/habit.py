"""Habit over the shards: the test on a sample of cards, and one trip of each routine."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distpc.calibration.metro import Metro
from distpc.choice.habit import NO_HABIT, Habit, find_habit, measured_habit
from distpc.choice.observations import (
    HELD_OUT,
    HELD_OUT_INDEX,
    ROW_INDEX,
    SHARD,
    RowIndex,
    Totals,
    totals_of,
)
from distpc.choice.parameters import Specification
from distpc.choice.routines import DRAWS, Ends, draw_trips, drawn_shard
from distpc.choice.scales import Scales
from distpc.choice.shard import Shard
from distpc.config import DEFAULT_MODEL, Config, Model, Panel
from distpc.core.arrays import FloatArray, IntArray, members, owners
from distpc.core.draws import Salt
from distpc.data.features import feature_matrix
from distpc.data.trips import Trips
from distpc.data.workspace import CARDS, TRIPS, StoredShard, Workspace
from distpc.estimation.shards import Prepared
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network

_TEST_TRIPS, _STRENGTH_TRIPS = 25_000, 150_000


@dataclass(frozen=True)
class ShardSource:
    """Which of a shard's likelihoods to load."""

    drawn: bool  # one trip of each routine, or else every trip
    held_out: bool = False

    def load(self, stored: StoredShard) -> Shard:
        if self.drawn:
            return drawn_shard(*self.with_ends(stored))[0]
        return stored.load(HELD_OUT if self.held_out else SHARD)

    def indexed_trips(self, stored: StoredShard) -> tuple[RowIndex, Trips]:
        return stored.load(HELD_OUT_INDEX if self.held_out else ROW_INDEX), stored.load(TRIPS)

    def with_ends(self, stored: StoredShard) -> tuple[Shard, Ends]:
        """The shard of every trip, whether or not `drawn`, and each trip's ends."""
        index, trips = self.indexed_trips(stored)
        return replace(self, drawn=False).load(stored), index.ends(trips).take(index.has_choice)


def decide_habit(
    work: Workspace, prepared: Prepared, metro: Metro | None, *, any_free: bool
) -> Habit:
    if metro is None or not any_free or work.config.habit is False:
        return NO_HABIT
    if work.config.habit or not prepared.used.repeat_choosers:
        return Habit(bool(work.config.habit), None)
    model = _test_model(work.config.choice_model)
    sample = partial(_test_sample, config=work.config, model=model, prepared=prepared)
    shared = metro.network, work.share_once(metro.attributes)
    parts = work.shards(prepared.shards).map(sample, *shared)
    return work.workers.fetch(parts.combine(partial(_test, model)))


def measure_habit(
    work: Workspace, prepared: Prepared, model: Specification, values: FloatArray
) -> Habit:
    """The strength of habit, at the coefficients that were fitted to one trip of each routine."""
    share = prepared.used.share_for(_STRENGTH_TRIPS)
    sample = partial(_sample, share=share, seed=work.config.estimation.seed)
    parts = work.shards(prepared.shards).map(sample)
    return work.workers.fetch(parts.combine(partial(_strength, model, values)))


def with_draws(work: Workspace, prepared: Prepared) -> Prepared:
    """`prepared` with its totals recounted over one trip of each routine."""

    def total(every_trip: Totals, *, held_out: bool) -> Totals:
        task = partial(_drawn_totals, ShardSource(True, held_out))
        first, *others = work.shards(prepared.shards).map(task).compute()
        return replace(sum(others, first), attributes=every_trip.attributes)

    held_out = prepared.held_out and total(prepared.held_out, held_out=True)
    return replace(prepared, used=total(prepared.used, held_out=False), held_out=held_out)


def _drawn_totals(source: ShardSource, stored: StoredShard) -> Totals:
    (index, trips), shard = source.indexed_trips(stored), replace(source, drawn=False).load(stored)
    ends, choosing = index.ends(trips), index.has_choice
    shard, drawn = drawn_shard(shard, ends.take(choosing))
    card = np.searchsorted(index.cards, trips.card[index.trip[~choosing]])
    single_path, _ = draw_trips(shard.key[::DRAWS], card, ends.take(~choosing))
    scales = np.append(index.log_scale[choosing][drawn], index.log_scale[~choosing][single_path])
    return totals_of(shard, len(scales) // DRAWS, scales.sum(dtype=float) / DRAWS, [])


def _test_model(own: Model) -> Model:
    """The run's model with all that the default one has, so that an attribute, a class or a panel
    effect that was left out does not pass for habit."""
    by_class = list(dict.fromkeys(own.by_class + DEFAULT_MODEL.by_class))
    shared = [n for n in dict.fromkeys(own.shared + DEFAULT_MODEL.shared) if n not in by_class]
    panel = Panel(loading=own.panel.loading) if own.panel else Panel()
    return Model(classes=[max(2, *own.classes)], shared=shared, by_class=by_class, panel=panel)


def _sample(stored: StoredShard, share: float, seed: int) -> tuple[Shard, Ends]:
    shard, ends = ShardSource(False).with_ends(stored)
    return _take(shard, ends, shard.sampled_cards(share, Salt.HABIT, seed))


def _take(shard: Shard, ends: Ends, cards: IntArray) -> tuple[Shard, Ends]:
    return shard.take(cards), ends.take(members(shard.card_starts, cards)[0])


def _joined(parts: tuple[tuple[Shard, Ends], ...]) -> tuple[Shard, Ends]:
    shards, ends = zip(*parts, strict=True)
    shard = Shard.chain(shards)
    order = np.lexsort((shard.key, np.diff(shard.card_starts)))
    return _take(shard, Ends(*map(np.concatenate, zip(*ends, strict=True))), order)


def _test_sample(
    stored: StoredShard,
    network: Network,
    attributes: Attributes,
    config: Config,
    model: Model,
    prepared: Prepared,
) -> tuple[Shard, Ends]:
    """Some cards, with the attributes of the test's model."""
    source = ShardSource(False)
    shard, (index, trips) = source.load(stored), source.indexed_trips(stored)
    cards = shard.sampled_cards(
        prepared.used.share_for(_TEST_TRIPS), Salt.HABIT, config.estimation.seed
    )
    used = np.flatnonzero(index.has_choice)[members(shard.card_starts, cards)[0]]
    rows, starts = members(index.starts, used)
    index = RowIndex(cards, index.trip[used], starts, index.path[rows], index.log_scale[used])
    shard, tap_in = shard.take(cards), trips.tap_in[index.trip][owners(starts)]
    window = attributes.windows.of_day_minute[config.data.clock.day_minutes(tap_in)]
    by_trip = config.paths.attributes == "trip"
    names = prepared.products.attributes(model.columns)
    z = attributes.values(network, names, index.path, window, tap_in if by_trip else None)
    features = feature_matrix(stored.load(CARDS), prepared.factors)[trips.card[index.trip]]
    z = prepared.products.values(model.columns, z, features[owners(starts)])
    assert model.panel is not None
    loading = z[:, model.columns.index(model.panel.loading)]
    z = z[:, : len(model.shared + model.by_class)]
    x = np.column_stack([np.ones(shard.cards), shard.x])
    card, situation = owners(shard.card_starts), np.arange(shard.trips)
    shard = Shard.build(shard.key, x, card, situation, shard.w, starts, z, loading)
    return shard, index.ends(trips)


def _test(options: Model, *parts: tuple[Shard, Ends]) -> Habit:
    shard, ends = _joined(parts)
    if not shard.trips:
        return NO_HABIT
    varies = np.ptp(shard.x, axis=0) > 0
    varies[0] = True
    shard = replace(shard, x=np.ascontiguousarray(shard.x[:, varies]))
    features = ["constant", *map(str, range(1, varies.sum()))]
    names = options.shared + options.by_class
    model = Specification(
        names, features, options.shared, options.by_class, options.classes[0], options.panel
    )
    return find_habit(shard, ends, model, Scales.of(shard))


def _strength(model: Specification, values: FloatArray, *parts: tuple[Shard, Ends]) -> Habit:
    return measured_habit(*_joined(parts), model, values)
