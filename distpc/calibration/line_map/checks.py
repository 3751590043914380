"""Faults of a line map that only the taps show, and tables that do not go with learnt trains."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from distpc.calibration.line_map.plain_trips import tracks_of
from distpc.calibration.line_map.run_times import LEAST_HOP, RunTimes
from distpc.config import Config
from distpc.core.arrays import IntArray
from distpc.core.errors import ConfigError, DataError
from distpc.data.stations import Directory
from distpc.data.ways import Way
from distpc.journey.supply import MetroTables

_FAR_LONGER = 4  # times the median hop
_FEW = 0.2  # of the links, or of the trips, may be impossible on a map that is right


def require_real_links(given: Sequence[Way], timed: Sequence[Way], stations: Directory) -> None:
    """Where two pieces of a line are listed as one, the riders between them go round by other
    lines, and so seem to take very long over a link that does not exist."""
    (tracks, hops), usual = tracks_of(timed), np.median(np.concatenate([way.hops for way in timed]))
    ends = tracks.to_frame().to_numpy()
    for before, way, track in zip(given, timed, hops, strict=True):
        for hop in np.flatnonzero(
            np.isnan(before.hops) & (way.hops > _FAR_LONGER * usual)
        ).tolist():
            others = np.delete(ends, track[hop], axis=0).T.astype(np.int32)
            graph = sparse.csr_array((np.ones(others.shape[1]), others), (len(stations),) * 2)
            part = csgraph.connected_components(graph, directed=False)[1]
            if np.ptp(part[way.stations[hop : hop + 2]]) == 0:
                start, end = stations.text(way.stations[hop : hop + 2])
                raise DataError(
                    f"{way.places[hop]}: riders take {way.hops[hop] / 60:.0f} minutes from "
                    f"{start!r} to {end!r}, as if they went round by other lines. If the line is "
                    "in two pieces, give each a name of its own; if not, give this row's `minutes`."
                )


def require_possible_rides(given: Sequence[Way], times: RunTimes) -> None:
    """A map in another order has neighbours far apart, so that its links seem to take no time."""
    if times.too_quick > _FEW:
        raise DataError(
            f"{times.too_quick:.0%} of the trips took less time than the lines give for their "
            "ride. Check that each line's stations are in order, and that `minutes` are from the "
            "last station, not from the first."
        )
    hops = [way.hops[np.isnan(before.hops)] for before, way in zip(given, times.ways, strict=True)]
    for way, own in zip(times.ways, hops, strict=True):
        if (instant := np.sum(own <= LEAST_HOP)) > max(_FEW * len(own), 2):
            place = way.places[int(way.hops.argmin())]
            raise DataError(
                f"{place}: riders take almost no time on this link, and on "
                f"{instant - 1} more of its line. List each line's stations in their order along "
                "it, or give `sequence`. If the order is right, give the links' `minutes`."
            )


def require_suited_tables(config: Config, tables: MetroTables, days: IntArray) -> None:
    """`days` are those of the trips."""
    if config.data.learnt_trains and tables.schedule.idle_days(days):
        raise ConfigError(
            "data.learnt_trains lacks some days of these trips. To learn the trains again, take "
            "out that key and `journey.phases`."
        )
    given = tables.given_tables.left_behind
    is_crowded = given and (given.frame.query("times > 0")["probability"] > 0).any()
    needs = {
        "timetable": config.data.timetable,
        "delays": config.data.delays,
        "left_behind": is_crowded,
    }
    for name in filter(needs.get, needs) if config.journey.spreads_waits else ():
        raise ConfigError(
            f"data.{name} is about single trains, but each wait is spread over the headway here, "
            "as the trains' times are not known. Leave it out, or give the trains."
        )
