"""What a run without train times tells its user."""

import numpy as np

from distpc.core.arrays import IntArray
from distpc.core.errors import Notice
from distpc.core.text import listing
from distpc.data.stations import Directory

TRAINS_FOUND = "trains_found"


def trains_found(why: str) -> Notice:
    message = (
        "No train times were given, so the trains were found from the pulses in which riders tap "
        f"out. {why}. The times hold up to a shift that all trains share. A "
        "train with few riders is placed by its headway, and its load is a guess."
    )
    return Notice(TRAINS_FOUND, message)


def waits_spread(why: str) -> Notice:
    message = (
        f"Each wait is taken as spread over the headway. {why}. "
        "Paths rest on journey times alone, and there are no loads of single trains. Riders who "
        "were left behind cannot be seen, and pass for a longer wait or walk."
    )
    return Notice("waits_spread", message)


def unused_stations(stations: Directory, pairs: IntArray) -> list[Notice]:
    if not len(idle := np.setdiff1d(np.arange(len(stations)), np.divmod(pairs, len(stations)))):
        return []
    message = (
        f"No trip starts or ends at {listing(stations.text(idle), 10)}. Trains are taken to call "
        "there, and to share their time evenly among the links on either side. If the taps have "
        "such a station under another name, join the two in data.stations."
    )
    return [Notice("stations_without_taps", message)]
