"""The first stage: workers read the trips, shuffle them by card, clean them and count them."""

import operator
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distpc.config import Config
from distpc.core.arrays import BoolArray, IntArray, examples_of, take_rows
from distpc.core.errors import DataError, Notice
from distpc.core.progress import log
from distpc.core.text import counted, listing
from distpc.data.schedule import Schedule
from distpc.data.tally import Tally
from distpc.data.trip_counts import TripCounts, keep_shard, total_counts, travelling
from distpc.data.trips import Choices, Trips
from distpc.data.workspace import FARES, TRIPS, StoredShard, Workspace
from distpc.estimation.shards import require_trips
from distpc.jobs.metro_tables import attribute_names
from distpc.jobs.rider_tables import RiderTables
from distpc.journey.supply import MetroTables
from distpc.read.riders.cards import Kinds, card_columns, join_passengers, number_cards, per_card
from distpc.read.riders.choices import group_choices, parse_choices
from distpc.read.riders.gaps import find_gaps
from distpc.read.riders.hourly_taps import HourlyTaps, require_usual_weekend
from distpc.read.riders.line_exits import LineExits, LineRides
from distpc.read.riders.shuffle import PARTS, Parser, Shuffled, shard_count, shuffle
from distpc.read.riders.single_tickets import Sharing, card_use, ticket_numbers, usual_trips
from distpc.read.riders.taps import pair_taps, parse_taps
from distpc.read.riders.trips import Rules, as_trips, clean_trips, parse_trips
from distpc.read.tables.rows import Rows
from distpc.read.tables.table import Table


def read_riders(work: Workspace, tables: MetroTables | None) -> TripCounts:
    """`read_trips`, as a stage."""
    read = partial(read_trips, work, None)
    if tables:
        read = partial(read_trips, work, tables.schedule, attribute_names(tables.given_tables))
    counts = work.stage("reading", TripCounts, read)
    require_trips(counts.tally, work.config, tables.schedule.stations.names if tables else [])
    log.info("Read %s trips", f"{counts.tally.read:,}")
    return counts


def read_trips(
    work: Workspace, schedule: Schedule | None, attributes: Collection[str] = ()
) -> TripCounts:
    """Store the shards, and count them. `schedule` is None for a `choices` table.

    `attributes` names the path attributes, so that a product's other factors are read by card.
    """
    config, workers, store = work.config, work.workers, work.store
    rules = None if schedule is None else Rules.of(config, schedule)
    tables = RiderTables.open(work, attributes)
    table, passengers = tables.trips, tables.passengers
    if rules and config.data.wants_trip_fares:
        rules = replace(rules, reads_fares="fare" in table.columns)
    if schedule and schedule.zone:  # a feed's times are on its agency's wall clock
        clock = replace(table.style.clock, wall=schedule.zone)
        table = replace(table, style=replace(table.style, clock=clock))
    notices = table.notices(getattr(config.data, table.schema.name))
    if passengers and config.data.passengers:
        notices += passengers.notices(config.data.passengers)

    shards = config.cluster.shards or shard_count(table, workers.count)
    columns = tables.products.attributes(config.choice_model.columns)
    parse: Parser = partial(_parse_choices, attributes=columns, kinds=tables.own)
    if rules:
        parse_rows = parse_taps if config.data.taps else parse_trips
        parse = partial(parse_rows, rules=rules, kinds=tables.own)
    rows, tally = shuffle(table, parse, shards, workers, store)
    if not rows.names:
        _refuse_empty(table, tally)
    if len(tally.utc_offsets) > 1:
        raise DataError(f"{table.name} has times with different UTC offsets. Set data.timezone.")
    if schedule:
        _require_one_clock(table, tally, schedule)
    described = None
    if passengers and tables.listed:
        parse = partial(_parse_passengers, kinds=tables.listed)
        described, _ = shuffle(passengers, parse, shards, workers, store)
        if not described.names:
            raise DataError(f"{passengers.name} has no rows. Add one for each card that travels.")

    period = config.data.period
    days = tally.days if period.start and period.end else tally.usual_days()
    gather = partial(
        _gather,
        rows=rows,
        passengers=described,
        config=config,
        rules=rules,
        days=days,
        source=table,
        wanted=tables.wanted,
    )
    parts = work.shards(shards).map(gather).compute("Sorting by card")
    if sharing := [part.sharing for part in parts if part.sharing]:
        # What a usual card does is only known now. It seldom changes which cards are shared.
        usual = usual_trips(sharing)
        if not all(own.shared.is_shared(usual).all() for own in sharing):
            gather = partial(gather, usual=usual)
            parts = work.shards(shards).map(gather).compute("Sorting by card")
        notices += _about_tickets([part.sharing for part in parts if part.sharing], config)
    store.drop_group(PARTS)
    counts = total_counts([part.counts for part in parts], tally, config)
    counts = replace(counts, has_fares=bool(rules and rules.reads_fares))
    if passengers and counts.unlisted:
        raise DataError(
            f"{passengers.name} lacks {counts.unlisted:,} of the cards that travel. Add them, or "
            "drop its columns from the model. Card numbers are text: check that a "
            "spreadsheet has not taken off their leading zeros."
        )
    if schedule and counts.traffic:
        notices += schedule.idle_days(counts.traffic.trip_days)
    if schedule and len(schedule.calls.run):
        hourly = reduce(operator.add, (part.hourly for part in parts if part.hourly))
        if config.data.weekend is None:
            require_usual_weekend(hourly, schedule.clock)
        count_exits = partial(_line_exits, rides=LineRides.of(schedule), days=days)
        exits = workers.fetch(work.shards(shards).map(count_exits).sum())
        counts = replace(counts, gaps=find_gaps(hourly, exits, schedule))
    return replace(counts, notices=notices + counts.gaps.notices, products=tables.products)


def _line_exits(stored: StoredShard, rides: LineRides, days: list[int]) -> LineExits:
    """A task of its own, so that the workers add up these large counts, and not the driver."""
    return LineExits.of(stored.load(TRIPS), rides, days)


def _about_tickets(shards: list[Sharing], config: Config) -> list[Notice]:
    trips = np.concatenate([shard.shared.trips for shard in shards])
    outcome = (
        "Their taps cannot be paired, and are dropped; loads are scaled up for them."
        if config.data.taps
        else "Each of those trips is taken as a rider of its own."
    )
    message = (
        f"{counted(len(trips), '{card number has|card numbers have}')} {trips.sum():,} trips that "
        f"no one person could make, as when single tickets share a number. {outcome}"
    )
    return [Notice("single_tickets", message)] if len(trips) else []


def _refuse_empty(table: Table, tally: Tally) -> None:
    if tally.taps["other_kind"]:
        raise DataError(
            f"{table.name}: no row's kind is `in` or `out`. Say which values are, as in "
            "data.taps.values: {kind: {in: ENTRY, out: EXIT}}."
        )
    empty = [
        name
        for name in table.columns
        if name in ("date", *table.schema.required) and name not in tally.filled
    ]
    remedy = "Check its columns for empty fields."
    if empty and tally.filled:
        remedy = f"Column {listing(empty)} is empty: fill it in, or map another."
    raise DataError(f"{table.name} has no complete row. {remedy}")


def _require_one_clock(table: Table, tally: Tally, schedule: Schedule) -> None:
    """Without data.timezone, offsets are dropped. That is only safe if both are the city's."""
    ours, theirs = set(tally.utc_offsets), set(schedule.utc_offsets)
    differs = any(notice.code == "timezones_differ" for notice in schedule.notices)
    if differs and schedule.clock.zone in ("UTC", "Etc/UTC"):
        raise DataError(
            f"data.timezone is UTC, but the feed's trains run by the clock of {schedule.zone}. "
            "Leave it out, or set it to that."
        )
    if ours == theirs == {0}:
        raise DataError(
            f"The times in {table.name} and those of the trains are in UTC, which does not say "
            "when the city's peaks and weekends are. Set data.timezone to the city's zone, such as "
            "Asia/Tokyo or Europe/London."
        )
    if ours != theirs and len(schedule.calls.run) and (0 in ours | theirs or (ours and theirs)):
        said = [
            "no zone" if not offsets else "UTC" if 0 in offsets else f"UTC{min(offsets) / 3600:+g}"
            for offsets in (ours, theirs)
        ]
        raise DataError(
            f"The times in {table.name} have {said[0]}, and those of the trains have {said[1]}. "
            "Set data.timezone to the city's zone, such as Europe/Paris, to match them."
        )


def _parse_choices(rows: Rows, _: Tally, attributes: Sequence[str], kinds: Kinds) -> pa.Table:
    return parse_choices(rows, attributes, kinds)


def _parse_passengers(rows: Rows, _: Tally, kinds: Kinds) -> pa.Table:
    rows.require_filled("card")
    return pa.table(card_columns(rows, kinds))


class _Gathered(NamedTuple):
    counts: TripCounts
    hourly: HourlyTaps | None  # a `choices` table has none, nor the next
    sharing: Sharing | None


def _gather(
    stored: StoredShard,
    rows: Shuffled,
    passengers: Shuffled | None,
    config: Config,
    rules: Rules | None,
    days: list[int],
    source: Table,
    wanted: list[str],
    usual: int = 0,
) -> _Gathered:
    """Make one shard's trips and cards. `usual` is the number of trips of the median card."""
    table, tally, sharing, hourly = rows.rows(stored.number), Tally(), None, None
    card, numbers, keys = number_cards(table["card"])
    listed = join_passengers(passengers.rows(stored.number), numbers) if passengers else None
    if rules:
        use = card_use(table, card, len(keys))
        is_shared, sizes = use.is_shared(usual), np.unique(use.trips, return_counts=True)
        sharing = Sharing(Counter(dict(np.transpose(sizes).tolist())), take_rows(use, is_shared))
        if is_shared.any():
            table, former = _without_shared_numbers(table, card, is_shared, tally)
            card, numbers, keys = number_cards(table["card"])
            if listed is not None:  # a ticket need not be listed
                listed["listed:"] |= is_shared
                listed = listed.iloc[former[examples_of(card)]].reset_index(drop=True)
    cards = per_card(table, card, len(keys), source.schema.name)
    trips: Trips | Choices
    if rules is None:
        trips = group_choices(table, card, keys, source.name)
        tally.read = len(trips.card)
    else:
        if config.data.taps:
            trips = pair_taps(table, card, keys, rules, tally)
        else:
            trips = as_trips(table, card, keys)
        trips = (cleaned := clean_trips(trips, rules, days, tally)).trips
        if rules.reads_fares:
            stored.save(FARES, cleaned.fares(table["fare"].to_numpy()))
        hourly = HourlyTaps.of(trips, days, len(rules.stations), rules.clock)
    unlisted = 0
    if listed is not None:
        unlisted = int((travelling(trips, len(keys)) & ~listed.pop("listed:")).sum())
        cards[listed.columns] = listed
    cards, stations = cards.assign(card=numbers.to_pandas()), len(rules.stations) if rules else 0
    counts = keep_shard(
        stored, trips, cards, keys, config, stations=stations, days=days, wanted=wanted
    )
    return _Gathered(replace(counts, tally=tally, unlisted=unlisted), hourly, sharing)


def _without_shared_numbers(
    table: pa.Table, card: IntArray, is_shared: BoolArray, tally: Tally
) -> tuple[pa.Table, IntArray]:
    """The rows, and the card that each had. A trip gets a number of its own; a tap is dropped."""
    is_ticket = is_shared[card]
    if "tap_in" in table.column_names:
        return table.drop_columns("card").append_column(
            "card", ticket_numbers(table, is_ticket)
        ), card
    tally.taps["shared_card"] += int(is_ticket.sum())
    return table.filter(~is_ticket), card[~is_ticket]
