"""journeys.parquet, of which each shard writes a part."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distpc.core.arrays import IntArray, changes, starts_of
from distpc.core.clock import Clock
from distpc.data.gaps import Gap
from distpc.data.workspace import CARDS
from distpc.journey.rides import PARTS
from distpc.loads.disruptions import time_text
from distpc.loads.service.account import ShardJourneys
from distpc.network.calls import ListedCalls
from distpc.network.paths import Network
from distpc.results.tables import routes
from distpc.runtime.storage import Location

JOURNEYS = "journeys.parquet"
_ROWS_AT_ONCE = 1 << 18  # whose text is in memory together


def write_journeys(
    shard: ShardJourneys,
    network: Network,
    calls: ListedCalls,
    *,
    out: Location,
    clock: Clock,
    gaps: Sequence[Gap],
    left_out: Sequence[str],
) -> None:
    """`left_out` names the columns for which the run lacks an input."""
    journeys, trips = shard.journeys, shard.trips.take(shard.journeys.trip)
    stations, lines = network.stations.names, network.lines.names
    disruptions = [f"{lines[gap.line]} {time_text(gap.start, clock)}" for gap in gaps]
    columns: dict[str, Any] = {
        "card": _named(trips.card, shard.stored.load(CARDS)["card"]),
        "origin": _named(trips.origin, stations),
        "destination": _named(trips.destination, stations),
        "tap_in": clock.local(trips.tap_in).astype("datetime64[s]"),
        "tap_out": clock.local(trips.tap_in + trips.duration).astype("datetime64[s]"),
        "path": _named(journeys.path, network.path_names),
        "route": _named(journeys.path, routes(network)),
        "path_probability": journeys.path_probability.clip(max=1),
        "runs": _runs(journeys.calls, calls),
        "probability": journeys.probability.clip(max=1),
        **dict(zip(PARTS, np.ascontiguousarray(journeys.seconds.T), strict=True)),
        "left_behind": journeys.left_behind,
        "km": journeys.km,
        "excess": journeys.excess,
        "excess_line": _named(journeys.excess_line, lines),
        "line_excess": journeys.line_excess,
        "disruption": _named(shard.disruption[journeys.trip], disruptions),
        "late": shard.late[journeys.trip].astype(np.float32),
    }
    if shard.fare is not None:
        columns["fare"] = shard.fare[journeys.trip]
    table = pa.table(columns).drop_columns(left_out)
    # Each part has its own cards, so text is not stored as categories, which would have to agree.
    schema = pa.schema(
        field.with_type(pa.string()) if pa.types.is_dictionary(field.type) else field
        for field in table.schema
    )
    file = out / f"{JOURNEYS}/part-{shard.stored.number}.parquet"
    with file.writing(private=True) as stream, pq.ParquetWriter(stream, schema) as writer:
        for batch in table.to_batches(_ROWS_AT_ONCE):
            writer.write_batch(batch.cast(schema))


def _named(codes: IntArray, names: Iterable[str]) -> pa.Array:
    """Null for -1."""
    indices = pa.array(codes.astype(np.int32), mask=codes < 0)
    return pa.DictionaryArray.from_arrays(indices, pa.array(list(names), pa.string()))


def _runs(boarded: IntArray, calls: ListedCalls) -> pa.Array:
    """Where one run goes on as another, a call belongs to the one that leaves."""
    run = calls.run
    leaving = np.flatnonzero(~changes(run)[1:])
    name = np.zeros(calls.train_call.max() + 1, np.int32)
    name[calls.train_call[leaving]] = calls.name[run[leaving]]
    names = pa.array(calls.names, pa.string()).take(name[boarded[boarded >= 0]])
    return pa.ListArray.from_arrays(starts_of((boarded >= 0).sum(axis=1)).astype(np.int32), names)
