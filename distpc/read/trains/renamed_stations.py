"""Stations whose name changes within the train records."""

from dataclasses import replace

import numpy as np
import pandas as pd

from distpc.core.errors import Notice
from distpc.core.text import listing
from distpc.data.schedule import Schedule
from distpc.data.stations import Directory
from distpc.read.trains.hops import Hops

_SAME_TRACK = 0.15  # the share by which two running times to one place may differ


def with_one_name(schedule: Schedule) -> Schedule:
    """With each renamed station under its later name, and the earlier one as an alias."""
    if not (renamed := _renamed(schedule)):
        return schedule
    names = schedule.stations.names
    target = np.array([renamed.get(station, station) for station in range(len(names))])
    kept, code = np.unique(target, return_inverse=True)
    known = schedule.stations.aliases | {names[old]: old for old in renamed}
    aliases = {alias: int(code[station]) for alias, station in known.items()}
    pairs = (f"{names[old]!r} to {names[new]!r}" for old, new in renamed.items())
    message = (
        f"It looks as if a station was renamed, from {listing(pairs)}, so the two names are taken "
        "for one, as if data.stations said so. If they are two, set data.join_renamed: false."
    )
    return replace(
        schedule,
        stations=Directory("station", [names[station] for station in kept], aliases),
        calls=schedule.calls._replace(station=code.astype(np.int32)[schedule.calls.station]),
        notices=[*schedule.notices, Notice("station_renamed", message)],
    )


def _renamed(schedule: Schedule) -> dict[int, int]:
    """Each station whose calls stop for good, and the one whose calls begin on a later day, at the
    same running times from the same neighbours."""
    calls, size = schedule.calls, len(schedule.stations)
    first, last = np.full(size, calls.arrival.max()), np.full(size, calls.arrival.min())
    np.minimum.at(first, calls.station, calls.arrival)
    np.maximum.at(last, calls.station, calls.arrival)
    first, last = map(schedule.clock.service_days, (first, last))
    old, new = np.nonzero((last[:, None] < first) & (first <= last)[:, None] & (first <= last))
    if not len(old):
        return {}
    hops = Hops(calls)
    links = pd.DataFrame(hops.links, columns=["line", "start", "end"]).assign(seconds=hops.seconds)
    links = links[~hops.is_rare]
    both_ways = pd.concat([links, links.rename(columns={"start": "end", "end": "start"})])
    beside = both_ways.groupby(["start", "end"])["seconds"].median()
    renamed: dict[int, int] = {}
    for before, after in zip(old.tolist(), new.tolist(), strict=True):
        were, are = beside[before], beside[after]
        if were.index.equals(are.index) and np.allclose(were, are, rtol=_SAME_TRACK):
            renamed[before] = max(renamed.get(before, after), after, key=first.__getitem__)
    return renamed
