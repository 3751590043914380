"""Small metros whose riders' coefficients are fixed, so that a forecast has an exact answer."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

import distpc
from tests.helpers import estimate, on_this_process

MONDAY = pd.Timestamp("2025-03-03")
BETA = {"in_vehicle": -0.2, "out_of_vehicle": -0.3, "transfers": -0.5}
WALKS = {"access": 60, "transfer": 80, "egress": 50}
ALL_DAY = ((6, 25),)


class Line(NamedTuple):
    """Trains run both ways. With `onward`, each goes on from the last stop as that line."""

    name: str
    stops: str | list[str]
    hop: float = 3  # minutes
    headway: float = 6
    hours: tuple = ALL_DAY  # at which trains set out
    onward: "Line | None" = None
    offset: float = 0  # minutes
    head_start: float = 0  # of the trains on the way back


# A run needs some trips that have a choice.
ISLAND = Line("Grey", "PQS"), Line("Lime", "PRS", 4)


def with_island(trips):
    return pd.concat([trips, trips_of(["PS"], 2, (12, 13))])


def trains_of(*lines, days=1):
    rows = []
    for line in lines:
        calls = [(own, stop) for own in (line, line.onward) if own for stop in own.stops]
        starts = [np.arange(60 * a, 60 * b + 1e-6, line.headway) for a, b in line.hours]
        for way, ordered in enumerate((calls, calls[::-1])):
            hops = [0] + [b.hop * (a is b) for (a, _), (b, _) in itertools.pairwise(ordered)]
            for day in range(days):
                for start in (
                    np.concatenate(starts) + 1440 * day + line.offset - way * line.head_start
                ):
                    run, times = f"{line.name} {way} {start:g}", start + np.cumsum(hops)
                    rows += [
                        (own.name, run, s, t) for (own, s), t in zip(ordered, times, strict=True)
                    ]
    table = pd.DataFrame(rows, columns=["line", "run", "station", "departure"])
    times = MONDAY + pd.to_timedelta((60 * table["departure"]).round(), "s")
    return table.assign(arrival=times, departure=times)


def trips_of(pairs, count=600, hours=(7, 22), days=1, seed=0):
    """Evenly spread over the hours, on whole half minutes, which is how a forecast meets them."""
    rng = np.random.default_rng(seed)
    minute = np.linspace(60 * hours[0], 60 * hours[1], count, endpoint=False).astype(int) + 0.5
    tap_in = MONDAY + pd.to_timedelta(minute + 1440 * rng.integers(0, days, count), "min")
    ends = np.array([list(pair) for pair in pairs])[np.arange(count) % len(pairs)]
    table = pd.DataFrame(ends, columns=["origin", "destination"])
    return table.assign(card=range(count), tap_in=tap_in, tap_out=tap_in + pd.Timedelta(minutes=25))


def toy_run(trains, trips, beta=BETA, **data):
    """The tap-outs are made up, which does not matter to a forecast."""
    walks = {kind: {"median": median, "spread": 0.3} for kind, median in WALKS.items()}
    return estimate(
        {
            "data": {"trains": trains, "trips": trips, **data},
            "journey": {"calibrate": False, "stray_share": 0.01, **walks},
            "left_behind": {"estimate": False},
            "model": {"shared": list(beta), "fixed": beta, "habit": False, "effects": False},
            "quality": {"accept": "trains_do_not_fit"},
        }
    )


def forecast(run, changes=(), **scenario):
    with on_this_process():
        return distpc.predict(run, {"changes": changes, "crowding": "fixed"} | scenario)


def minutes(found):
    return found.surplus.loc["all", "total"]
