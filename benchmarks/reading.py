"""What tolerance costs a clean file: our reader beside Arrow told all about it, on one core.

python -m benchmarks.reading [--trips 2000000]
"""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.common import Race, pin_to_one_core, side_by_side, whole_numbers
from distpc.config import Data
from distpc.read.tables.schemas import TRIPS
from distpc.read.tables.table import Table

NAMES, TIMES = ("origin", "destination"), ("tap_in", "tap_out")


def clean_trips(trips: int) -> pa.Table:
    rng = np.random.default_rng(0)
    stations = pa.array([f"Station {number}" for number in range(300)])
    tap_in = np.sort(rng.integers(0, 30 * 86_400, trips)) + np.datetime64("2025-03-01", "s")
    return pa.table(
        {"card": pa.array(rng.integers(10**9, 10**10, trips)).cast(pa.string())}
        | {name: stations.take(rng.integers(0, 300, trips)) for name in NAMES}
        | {"tap_in": tap_in, "tap_out": tap_in + rng.integers(300, 3600, trips)}
    )


def ours(file: Path) -> list[int]:
    """Both readers end with cards as text, stations as numbers, and times as seconds."""
    sums = np.zeros(5, np.int64)
    for rows in Table.open(TRIPS, Data(trips=file)).pieces():
        columns = [rows.labels(n).codes >= 0 for n in NAMES] + [
            rows.times(n).seconds for n in TIMES
        ]
        sums += [len(rows.text("card")), *(column.sum() for column in columns)]
    return sums.tolist()


def arrow(file: Path) -> list[int]:
    if file.suffix == ".parquet":
        table = pq.read_table(file, use_threads=False, read_dictionary=NAMES)
    else:
        types = {"card": pa.string()} | dict.fromkeys(TIMES, pa.timestamp("s"))
        types |= dict.fromkeys(NAMES, pa.dictionary(pa.int32(), pa.string()))
        options = (
            pyarrow.csv.ReadOptions(use_threads=False),
            None,
            pyarrow.csv.ConvertOptions(column_types=types),
        )
        table = pyarrow.csv.read_csv(file, *options)
    columns = [table[name].combine_chunks().indices.to_numpy() >= 0 for name in NAMES]
    columns += [table[name].cast(pa.timestamp("s")).to_numpy().view(np.int64) for name in TIMES]
    return [len(table["card"].combine_chunks()), *(int(column.sum()) for column in columns)]


def written(trips: int, file: Path) -> Path:
    if file.suffix == ".parquet":
        pq.write_table(clean_trips(trips), file)
    else:
        pyarrow.csv.write_csv(
            clean_trips(trips), file, pyarrow.csv.WriteOptions(quoting_style="none")
        )
    return file


def compare(trips: int, suffix: str, rounds: int) -> Race:
    with tempfile.TemporaryDirectory() as scratch:
        file = written(trips, Path(scratch, f"trips.{suffix}"))
        assert ours(file) == arrow(file)
        return side_by_side(lambda: ours(file), lambda: arrow(file), rounds, repeats=1)


def main() -> None:
    options = whole_numbers(__doc__, trips=2_000_000, rounds=41)
    pin_to_one_core()
    for suffix in ("csv", "parquet"):
        own, rival, ratio = compare(options.trips, suffix, options.rounds)
        print(f"{suffix}: distpc {own:.2f} s, Arrow {rival:.2f} s, {1 / ratio - 1:+.0%}")


if __name__ == "__main__":
    main()
