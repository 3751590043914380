"""The tables with a row for each card, cell or trip, of which each shard writes a part."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distpc.core.arrays import FloatArray, IntArray, divided, owners
from distpc.core.clock import Clock
from distpc.estimation.class_evidence import ClassEvidence
from distpc.loads.assignment import CellTrips, PathPosteriors, Posteriors
from distpc.network.paths import Network
from distpc.results.stored import read_parts
from distpc.runtime.storage import Location

FEATURE = "feature:"  # starts the name of a card feature in demand.parquet
CLASS_EVIDENCE = "class_evidence"
_KINDS = ("prior", "first_half", "second_half")  # of its columns
_COUNTS = ["choices_in_first_half", "choices_in_second_half"]


def write_posteriors(
    found: Posteriors, network: Network | None, *, out: Location, clock: Clock, by_trip: bool
) -> None:
    """One shard's part of each table. trips.parquet is only written if `by_trip`."""

    def write(name: str, columns: dict[str, Any]) -> None:
        file = out / f"{name}.parquet/part-{found.shard}.parquet"
        with file.writing(private=bool({"card", "card_hash"} & columns.keys())) as stream:
            repeating = ["origin", "destination", "moment", "path", "tap_in", "trips"]
            pq.write_table(pa.table(columns), stream, use_dictionary=repeating)

    write("passengers", {"card": found.numbers.take(found.cards), **_by_class(found.classes)})
    if evidence := found.evidence:
        parts = zip(_KINDS, [evidence.prior, *evidence.halves], strict=True)
        columns = {
            n: c for kind, own in parts for n, c in _by_class(own.astype("f4"), kind).items()
        }
        columns |= dict(zip(_COUNTS, evidence.choices, strict=True))
        columns["influence"] = evidence.influence.astype("f4")
        write(CLASS_EVIDENCE, {"card_hash": evidence.key, **columns})
    if found.paths and network:
        write("demand", _demand(network, found.paths.demand))
        write("tap_ins", _tap_ins(network, found.paths, clock))
        if by_trip:
            write("trips", _trips(network, found.paths, found.numbers, clock))


def read_class_evidence(run: Location) -> ClassEvidence | None:
    """None if the run has one class, or was made before runs kept this."""
    if not (folder := run / f"{CLASS_EVIDENCE}.parquet").exists():
        return None
    frame = read_parts(folder).sort_values("card_hash")
    prior, *halves = (frame.filter(regex=f"^{kind}_").to_numpy() for kind in _KINDS)
    key, choices = frame["card_hash"].to_numpy(), frame[_COUNTS].to_numpy().T
    return ClassEvidence(key, prior, np.array(halves), choices, frame["influence"].to_numpy(float))


def _by_class(values: FloatArray, prefix: str = "class") -> dict[str, FloatArray]:
    return {f"{prefix}_{k}": column for k, column in enumerate(values.T, 1)}


def _demand(network: Network, demand: CellTrips) -> dict[str, Any]:
    """Trips summed over cards, so that the file need not be private."""
    return _ends(network, network.pairs[demand.pair]) | {
        "moment": demand.day_minute.astype(np.int16),
        **_by_class(demand.trips.astype(np.float32)),
        **{FEATURE + name: values for name, values in demand.features.items()},
    }


def _tap_ins(network: Network, paths: PathPosteriors, clock: Clock) -> dict[str, Any]:
    """In order of time and without classes, so that nothing links the trips of one card."""
    trips, size = paths.trips, len(network.stations)
    key = (clock.local(trips.tap_in) // 60 * size + trips.origin) * size + trips.destination
    key, row = np.unique(key, return_inverse=True)
    minute, pair = divided(key, size**2)
    return _ends(network, pair) | {
        "tap_in": (60 * minute).astype("datetime64[s]"),
        "trips": np.bincount(row, paths.weight).astype(np.float32),
    }


def _ends(network: Network, pair: IntArray) -> dict[str, Any]:
    ends, names = divided(pair, len(network.stations)), pa.array(network.stations.names)
    return {
        column: pa.DictionaryArray.from_arrays(end.astype(np.int16), names)
        for column, end in zip(("origin", "destination"), ends, strict=True)
    }


def _trips(
    network: Network, paths: PathPosteriors, numbers: pa.Array, clock: Clock
) -> dict[str, Any]:
    stations, rows = pa.array(network.stations.names), paths.trips.take(owners(paths.starts))
    return {
        "card": numbers.take(rows.card),
        "origin": stations.take(rows.origin),
        "destination": stations.take(rows.destination),
        "tap_in": clock.local(rows.tap_in).astype("datetime64[s]"),
        "path": pa.array(network.path_names).take(paths.path),
        "probability": paths.probability,
    }
