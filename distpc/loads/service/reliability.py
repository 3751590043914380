"""How much journey times vary, by pair and period (docs/service.md, Reliability). Quantiles need
all of a pair's trips together, so the times are regrouped from cards to pairs."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from distpc.core import limits
from distpc.core.arrays import FloatArray, changes, owners, starts_of
from distpc.core.clock import Clock, Periods
from distpc.core.store import Store
from distpc.core.workers import Remote
from distpc.data.workspace import TRIPS, StoredShard, Workspace
from distpc.network.paths import Network

LEAST_TRIPS = 20
_TIME_BITS = limits.JOURNEY_SECONDS.bit_length()


def reliability(work: Workspace, shards: int, network: Remote[Network]) -> Remote[pd.DataFrame]:
    """By `pair`, `day_type` and `period`: the trips, and their median and 95th percentile."""
    clock, periods, store = work.config.data.clock, work.config.outputs.day_parts, work.store
    scatter = partial(_scatter, groups=shards, clock=clock, periods=periods)
    names = work.shards(shards).map(scatter, network).compute()
    measure = partial(_measure, store=store, names=names, periods=len(periods))
    return work.workers.partition(range(shards)).map(measure).combine(_joined)


def _scatter(
    stored: StoredShard, network: Network, groups: int, clock: Clock, periods: Periods
) -> str:
    trips = stored.load(TRIPS)
    pair = network.pair_of(trips.origin, trips.destination).astype(np.int64)
    trips, pair = trips.take(pair >= 0), pair[pair >= 0]
    day, period = periods.of(clock.local(trips.tap_in))
    cell = (2 * pair + clock.is_weekend(day)) * len(periods) + period
    group = (pair % groups).astype(np.min_scalar_type(groups))
    keys = (cell << _TIME_BITS | trips.duration)[np.argsort(group, kind="stable")]
    starts, name = starts_of(np.bincount(group, minlength=groups)), f"times/{stored.number}"
    batches = [pa.record_batch({"key": keys[a:b]}) for a, b in itertools.pairwise(starts)]
    stored.store.save_batches(name, batches)
    return name


def _measure(group: int, store: Store, names: list[str], periods: int) -> pd.DataFrame:
    keys = np.sort(np.concatenate([store.load_batch(n, group)["key"].to_numpy() for n in names]))
    cell, minutes = keys >> _TIME_BITS, (keys & (1 << _TIME_BITS) - 1) / 60
    first = np.flatnonzero(changes(cell))
    trips = np.diff(first, append=len(cell))
    first, trips = first[trips >= LEAST_TRIPS], trips[trips >= LEAST_TRIPS]

    def quantile(share: float) -> FloatArray:
        below, fraction = np.divmod(first + share * (trips - 1), 1)
        low, high = minutes[below.astype(int)], minutes[below.astype(int) + 1]
        return np.asarray(low + fraction * (high - low))

    pair_and_days, period = np.divmod(cell[first], periods)
    columns = dict(zip(("pair", "day_type"), np.divmod(pair_and_days, 2), strict=True))
    columns |= {
        "period": period,
        "trips": trips,
        "median": quantile(0.5),
        "percentile_95": quantile(0.95),
    }
    return pd.DataFrame(columns)


def _joined(*parts: pd.DataFrame) -> pd.DataFrame:
    table = pd.concat(parts).sort_values(["pair", "day_type", "period"], ignore_index=True)
    return table.assign(buffer_time=table["percentile_95"] - table["median"])


def by_line(cells: pd.DataFrame, network: Network, path_trips: FloatArray) -> pd.DataFrame:
    """By `line`, `day_type` and `period`: the pairs' buffer times, each weighted by its trips on
    the line."""
    pair, step_path = owners(network.pair_starts), owners(network.step_starts)
    trips = path_trips + np.finfo(np.float32).eps  # a pair that the model left out counts too
    share = trips / np.bincount(pair, trips)[pair]
    on_lines = network.legs.on_lines(len(network.lines))
    shape = len(network.pairs), len(network.legs)
    on_legs = sparse.csr_array((share[step_path], (pair[step_path], network.step_leg)), shape)
    riding = on_legs @ (on_lines / on_lines.sum(axis=1, keepdims=True))
    rows = []
    for (day_type, period), own in cells.groupby(["day_type", "period"]):
        weights = riding[own["pair"]] * own[["trips"]].to_numpy()
        riders, minutes = weights.sum(axis=0), own["buffer_time"].to_numpy() @ weights
        rows += [
            (line, day_type, period, riders[line], minutes[line] / riders[line])
            for line in np.flatnonzero(riders >= LEAST_TRIPS / 2)
        ]
    kinds = {"line": int, "day_type": int, "period": int, "trips": float, "buffer_time": float}
    return pd.DataFrame(sorted(rows), columns=list(kinds)).astype(kinds)
