"""What the fitted model says about each card and trip, summed and written by the workers."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from distpc import storage
from distpc.arrays import Array, owners
from distpc.choice.likelihood import posteriors
from distpc.choice.parameters import Specification
from distpc.choice.shard import Shard
from distpc.clock import Clock, Windows
from distpc.config import Config
from distpc.inputs.trips import Trips
from distpc.network.loads import Loads
from distpc.network.paths import Network
from distpc.stages.estimation import Estimates
from distpc.stages.job import Job, ShardFiles
from distpc.stages.reading import read_cards
from distpc.stages.sharding import Usage
from distpc.stages.supply import Metro
from distpc.storage import Location


@dataclass(frozen=True)
class Assignment:
    """Posterior sums, given the taps."""

    profiles: Array  # class, feature: the sum of the members' values
    loads: Loads | None = None
    travelled: Array | None = None  # one bit for each pair and window that has a trip


def assign(job: Job, shards: int, estimates: Estimates, metro: Metro | None) -> Assignment:
    task = partial(
        _assign,
        config=job.config,
        model=estimates.model,
        values=estimates.fit.values,
        windows=metro.supply.windows if metro else None,
        out=job.folder.staging,
    )
    workers, network = job.workers, [metro.network] if metro else []
    parts = [workers.submit(partial(task, files), *network) for files in job.shard_files(shards)]
    while len(parts) > 1:  # a tree, so that the driver gets one sum however many shards there are
        parts = [workers.submit(_total, *parts[i : i + 8]) for i in range(0, len(parts), 8)]
    total: Assignment = workers.gather(parts, "Posteriors")[0]
    return total


def _total(first: Assignment, *others: Assignment) -> Assignment:
    profiles, loads, travelled = first.profiles, first.loads, first.travelled
    for other in others:
        profiles = profiles + other.profiles
        if loads and other.loads and travelled is not None:
            loads, travelled = loads + other.loads, travelled | other.travelled
    return Assignment(profiles, loads, travelled)


def _assign(
    files: ShardFiles,
    network: Network | None = None,
    *,
    config: Config,
    model: Specification,
    values: Array,
    windows: Windows | None,
    out: Location,
) -> Assignment:
    shard, usage = storage.load(Shard, files["shard.npz"]), storage.load(Usage, files["usage.npz"])
    classes, chosen = posteriors(shard, model, values)
    names = [f"class_{k + 1}" for k in range(model.classes)]
    numbers = pa.array(read_cards(files)["card"], pa.string())

    def write(name: str, columns: dict[str, object]) -> None:
        with (out / f"{name}.parquet/part-{files.number}.parquet").writing() as stream:
            pq.write_table(pa.table(columns), stream)

    write(
        "passengers",
        {"card": numbers.take(usage.cards), **dict(zip(names, classes.T, strict=True))},
    )
    profiles = classes.T @ shard.x
    if network is None or windows is None:
        return Assignment(profiles)

    trips = storage.load(Trips, files["trips.npz"]).take(usage.trip)
    sizes, row_trip = np.diff(usage.starts), owners(usage.starts)
    probability = np.ones(len(usage.path))
    probability[(sizes > 1)[row_trip]] = chosen
    clock = Clock(config.data.timezone)
    window = windows.of_moment[clock.moments(trips.tap_in)]
    if config.outputs.trip_posteriors:
        stations, rows = pa.array(network.stations.names), trips.take(row_trip)
        write(
            "trips",
            {
                "card": numbers.take(rows.card),
                "origin": stations.take(rows.origin),
                "destination": stations.take(rows.destination),
                "tap_in": clock.local(rows.tap_in).astype("datetime64[s]"),
                "path": pa.array(network.path_names).take(usage.path),
                "probability": probability,
            },
        )

    # Demand by class is all that a forecast needs of the riders, and it names no card.
    pair = network.pair_of(trips.origin, trips.destination).astype(np.int64)
    cell, cells = pd.factorize(pair * len(windows) + window)
    member = classes[np.searchsorted(usage.cards, trips.card)]
    origin, destination = np.divmod(network.pairs[cells // len(windows)], len(network.stations))
    stations = pa.array(network.stations.names)
    write(
        "demand",
        {
            "origin": pa.DictionaryArray.from_arrays(origin.astype(np.int16), stations),
            "destination": pa.DictionaryArray.from_arrays(destination.astype(np.int16), stations),
            "moment": windows.first_moment[cells % len(windows)].astype(np.int16),
            **{
                n: np.bincount(cell, share).astype(np.float32)
                for n, share in zip(names, member.T, strict=True)
            },
        },
    )
    travelled = np.zeros(len(network.pairs) * len(windows), bool)
    travelled[cells] = True
    loads = Loads.of(network, len(windows), usage.path, window[row_trip], probability)
    return Assignment(profiles, loads, np.packbits(travelled))
