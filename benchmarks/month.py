"""A month of a metro with 301 stations, on two workers of 3 GB, beside a tenth of it.

python -m benchmarks.month [--trips 30000000]
"""

import tempfile
from pathlib import Path

from benchmarks.common import whole_numbers
from benchmarks.whole_run import report, simulated_city


def main() -> None:
    most, times = whole_numbers(__doc__, trips=30_000_000).trips, []
    for trips in (most // 10, most):
        with tempfile.TemporaryDirectory() as scratch:
            city = simulated_city(Path(scratch), trips, size=7, days=30)
            times.append(report(f"{trips:,} trips", city, Path(scratch, "run"), [])[0])
    print(f"ten times the trips take {times[1] / times[0]:.1f} times as long")


if __name__ == "__main__":
    main()
