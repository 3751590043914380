"""A metro whose journeys can be worked out by hand.

Red runs A, B, C in 3 minutes a stop, and Blue runs C, D in 4. Both leave every 20 minutes, and Blue
leaves C 3 minutes after Red arrives. Walks hardly vary.
"""

import pandas as pd

from tests.helpers import estimate
from tests.toy_metros import BETA, ISLAND, MONDAY, WALKS, Line, trains_of, with_island

LINES = Line("Red", "ABC", 3, 20), Line("Blue", "CD", 4, 20, offset=9), *ISLAND
LINKS = pd.DataFrame(
    [
        *(("Red", "A", "B", 1), ("Red", "B", "C", 2), ("Blue", "C", "D", 5)),
        *(
            ("Grey", "P", "Q", 1),
            ("Grey", "Q", "S", 1),
            ("Lime", "P", "R", 1),
            ("Lime", "R", "S", 1),
        ),
    ],
    columns=["line", "station", "towards", "km"],
)
OPERATORS = pd.DataFrame({"line": ["Red", "Blue", "Grey", "Lime"], "operator": [*"NS", "=I", "=I"]})
FARES = pd.DataFrame(
    [("D", "A", 4), ("A", "C", 3), ("P", "S", 1)], columns=["origin", "destination", "fare"]
)


def at(time):
    return MONDAY + pd.Timedelta(f"{time}:00")


def trips(*rows):
    """Each row is an origin, a destination, a tap-in, and when the last train arrives."""
    table = pd.DataFrame(
        [
            (*ends, at(start), at(end) + pd.Timedelta(seconds=WALKS["egress"]))
            for *ends, start, end in rows
        ],
        columns=["origin", "destination", "tap_in", "tap_out"],
    )
    return with_island(table.assign(card=range(100, 100 + len(table)))).reset_index(drop=True)


def late(trains, run, minutes):
    delay = pd.to_timedelta(minutes * (trains["run"] == run), "min")
    return trains.assign(arrival=trains["arrival"] + delay, departure=trains["departure"] + delay)


def config(trips, trains=None, **data):
    walks = {kind: {"median": median, "spread": 0.05} for kind, median in WALKS.items()}
    return {
        "data": {"trips": trips, "trains": trains_of(*LINES) if trains is None else trains, **data},
        "journey": {"calibrate": False, "stray_share": 0.01, **walks},
        "left_behind": {"estimate": False},
        "model": {"shared": list(BETA), "fixed": BETA, "habit": False, "effects": False},
        "quality": {"accept": "trains_do_not_fit"},
        "outputs": {"journeys": True},
    }


def run(*tables, settings=(), **data):
    return estimate(config(*tables, **data), *settings)
