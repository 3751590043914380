"""The first stage: workers read the trips, shuffle them by card, clean them and count them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import pyarrow as pa

from distpc.config import Config
from distpc.core.errors import DataError, listing
from distpc.core.progress import log
from distpc.inputs.cards import Kinds, card_columns, join_passengers, number_cards, per_card
from distpc.inputs.choices import Choices, group_choices, parse_choices
from distpc.inputs.rows import Rows
from distpc.inputs.schedule import Schedule
from distpc.inputs.shuffle import PARTS, Parser, Shuffled, shard_count, shuffle
from distpc.inputs.tables import Table
from distpc.inputs.tally import Tally
from distpc.inputs.taps import pair_taps, parse_taps
from distpc.inputs.trips import Rules, Trips, as_trips, clean_trips, parse_trips
from distpc.job.metro_tables import attribute_names, read_metro
from distpc.job.rider_tables import RiderTables
from distpc.model.shards import require_trips
from distpc.model.supply import MetroTables
from distpc.model.trip_counts import TripCounts, keep_shard, total_counts, travelling
from distpc.model.workspace import StoredShard, Workspace


def read_inputs(work: Workspace) -> tuple[TripCounts, MetroTables | None]:
    """Read the metro's tables, and the trips into shards. A `choices` table has no metro."""
    tables = read_any_metro(work)
    return read_riders(work, tables), tables


def read_any_metro(work: Workspace) -> MetroTables | None:
    """The part that needs no workers."""
    return None if work.config.data.choices else read_metro(work.config, work.notices)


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
    tables = RiderTables.open(work, schedule.stations.names if schedule else [], attributes)
    table, passengers = tables.trips, tables.passengers
    if schedule and schedule.zone:  # a feed's times are on its agency's wall clock
        clock = replace(table.style.clock, wall=schedule.zone)
        table = replace(table, style=replace(table.style, clock=clock))
    notices = table.guesses(getattr(config.data, table.schema.name))
    if passengers and config.data.passengers:
        notices += passengers.guesses(config.data.passengers)

    shards = config.cluster.shards or shard_count(table, workers.count)
    columns = tables.products.attributes(config.choice_model.columns)
    parse: Parser = partial(_parse_choices, attributes=columns, kinds=tables.own)
    if rules:
        parse_rows = parse_taps if config.data.taps else parse_trips
        parse = partial(parse_rows, rules=rules, kinds=tables.own)
    rows, tally = shuffle(table, parse, shards, workers, store)
    if not rows.parts:
        _refuse_empty(table, tally)
    if len(tally.utc_offsets) > 1:
        raise DataError(f"{table.name} has times with different UTC offsets. Set data.timezone.")
    if schedule:
        _require_one_clock(table, tally, schedule)
    described = None
    if passengers and tables.listed:
        parse = partial(_parse_passengers, kinds=tables.listed)
        described, _ = shuffle(passengers, parse, shards, workers, store)
        if not described.parts:
            raise DataError(f"{passengers.name} has no rows. Add one for each card that travels.")

    period = config.data.period
    gather = partial(
        _gather,
        rows=rows,
        passengers=described,
        config=config,
        rules=rules,
        days=tally.days if period.start and period.end else tally.usual_days(),
        source=table,
        wanted=tables.wanted,
    )
    parts = workers.map(gather, work.shards(shards), label="Sorting by card")
    store.drop_group(PARTS)
    counts = total_counts(parts, tally, config)
    if passengers and counts.unlisted:
        raise DataError(
            f"{passengers.name} lacks {counts.unlisted:,} of the cards that travel. Add them, or "
            "drop its columns from the model. Card numbers are text: check that a "
            "spreadsheet has not taken off their leading zeros."
        )
    if schedule and counts.traffic:
        notices += schedule.idle_days(counts.traffic.trip_days)
    return replace(counts, notices=notices, products=tables.products)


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


def _gather(
    stored: StoredShard,
    rows: Shuffled,
    passengers: Shuffled | None,
    config: Config,
    rules: Rules | None,
    days: list[int],
    source: Table,
    wanted: list[str],
) -> TripCounts:
    """Make one shard's trips and cards."""
    table, tally = rows.rows(stored.number), Tally()
    card, numbers, keys = number_cards(table["card"])
    cards = per_card(table, card, len(keys), source.schema.name)
    trips: Trips | Choices
    if rules is None:
        trips = group_choices(table, card, keys, source.name)
        tally.read = len(trips.card)
    elif config.data.taps:
        trips = clean_trips(pair_taps(table, card, keys, rules, tally), rules, days, tally)
    else:
        trips = clean_trips(as_trips(table, card, keys), rules, days, tally)
    unlisted = 0
    if passengers:
        listed = join_passengers(passengers.rows(stored.number), numbers)
        unlisted = int((travelling(trips, len(keys)) & ~listed.pop("listed:")).sum())
        cards[listed.columns] = listed
    cards, stations = cards.assign(card=numbers.to_pandas()), len(rules.stations) if rules else 0
    counts = keep_shard(
        stored, trips, cards, keys, config, stations=stations, days=days, wanted=wanted
    )
    return replace(counts, tally=tally, unlisted=unlisted)
