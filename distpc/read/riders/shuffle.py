"""The shuffle by card.

Each block of a table becomes one file with a batch for each shard, and each shard then reads
its batch from every file. Going through storage, no worker depends on another's memory.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from distpc.core.arrays import starts_of
from distpc.core.store import Store
from distpc.core.workers import Workers
from distpc.data.tally import Tally
from distpc.read.riders.cards import card_keys
from distpc.read.tables.rows import Rows
from distpc.read.tables.table import Table

Parser = Callable[[Rows, Tally], pa.Table]
PARTS = "parts"
ROWS_PER_SHARD = 1_000_000


@dataclass(frozen=True)
class Shuffled:
    store: Store
    names: list[str]

    def rows(self, shard: int) -> pa.Table:
        return pa.Table.from_batches(self.store.load_batch(name, shard) for name in self.names)


def shard_count(table: Table, workers: int) -> int:
    """Shards that fit in memory, and as many for each worker."""
    rows = sum(block.expected_rows for block in table.blocks)
    return workers * max(1, round(rows / ROWS_PER_SHARD / workers))


def shuffle(
    table: Table, parse: Parser, shards: int, workers: Workers, store: Store
) -> tuple[Shuffled, Tally]:
    """The parsed rows by shard, kept in the store under `PARTS`, and the account of them."""

    def scatter_all(table: Table) -> list[tuple[list[str], Tally]]:
        scatter = partial(_scatter, parse=parse, shards=shards, store=store)
        blocks = workers.partition(enumerate(table.parts()))
        return blocks.map(scatter).compute(f"Reading {table.schema.name}")

    results = table.read(scatter_all, workers.map)
    parts = [name for names, _ in results for name in names]
    return Shuffled(store, parts), Tally.sum(tally for _, tally in results)


def _scatter(
    part: tuple[int, Table], parse: Parser, shards: int, store: Store
) -> tuple[list[str], Tally]:
    number, table = part
    names: list[str] = []
    tally = Tally()
    for parsed in _in_bulk(parse(rows, tally) for rows in table.pieces()):
        batch = parsed.combine_chunks().to_batches()[0]
        shard = (card_keys(batch["card"]) % np.uint64(shards)).astype(np.min_scalar_type(shards))
        batch = batch.take(np.argsort(shard, kind="stable"))
        starts = starts_of(np.bincount(shard, minlength=shards))
        names.append(f"{PARTS}/{table.schema.name}/{number}-{len(names)}")
        store.save_batches(names[-1], [batch[a:b] for a, b in itertools.pairwise(starts)])
    return names, tally


def _in_bulk(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """The same rows in few tables, none empty: every shard must open every file."""
    held: list[pa.Table] = []
    for table in filter(len, tables):
        held.append(table)
        if sum(map(len, held)) >= ROWS_PER_SHARD:
            yield pa.concat_tables(held)
            held = []
    if held:
        yield pa.concat_tables(held)
