"""Which routes of a scenario's feed to read (docs/forecasts.md, Timetables)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.config import Data
from distpc.core.arrays import IntArray
from distpc.data.schedule import RAIL, Schedule
from distpc.data.stations import Directory
from distpc.read.gtfs.feed import ROUTE_NAMES, operating_days, route_table
from distpc.read.gtfs.files import FeedFiles, open_feeds, positions, text_frame


class Routes(NamedTuple):
    """Rows of routes.txt."""

    read: pd.DataFrame
    bridges: pd.DataFrame  # those of `read` that are no railway, and new
    left_out: pd.DataFrame  # the other new ones


def routes_like_the_runs(new: Data, old: Data, schedule: Schedule, days: IntArray) -> Routes | None:
    """The routes that the run read, and those that its feed did not run on its `days`: rail, and
    any other whose stops are mostly stations, as those of a bus that bridges a closure are. None
    unless the run had a feed too, and the scenario has just one."""
    assert new.gtfs is not None
    if not old.gtfs or len(feeds := open_feeds(new.gtfs, new)) > 1:
        return None
    routes = route_table(feeds[0])
    earlier = pd.concat(_running(feed, days) for feed in open_feeds(old.gtfs, old))
    was_read = earlier["route_id"].map(schedule.lines.code) >= 0
    is_kept, is_new = _named_like(routes, earlier[was_read]), ~_named_like(routes, earlier)
    is_rail = routes["kind"].isin([*RAIL, *old.gtfs.route_types])
    is_kept &= is_rail | routes["kind"].isin(earlier["kind"][was_read])
    others = routes[is_new & ~is_rail]
    is_bridge = others["route_id"].isin(_between_stations(feeds[0], others, schedule.stations))
    # A bus that was left out may share its number with a line, so it is matched among its kind.
    is_new_rail = is_rail & ~_named_like(routes, earlier[~was_read & earlier["kind"].isin(RAIL)])
    read = pd.concat([routes[is_kept | is_new_rail], others[is_bridge]])
    return Routes(read, others[is_bridge], others[~is_bridge])


def with_route_names(lines: Directory, routes: pd.DataFrame) -> Directory:
    """With each route's other names as aliases. Which of them a feed's lines go by depends on the
    routes that are read, so it may differ from the run's."""
    names = routes.melt(id_vars="kind", value_vars=ROUTE_NAMES, ignore_index=False)["value"]
    codes = routes["route_id"].map(lines.code)[names.index].set_axis(names)
    codes = codes[codes.groupby(level=0).transform("nunique").eq(1) & (codes >= 0)]
    return Directory(
        lines.noun, lines.names, codes.drop("", errors="ignore").to_dict() | lines.aliases
    )


def _named_like(routes: pd.DataFrame, earlier: pd.DataFrame) -> pd.Series:
    return routes[ROUTE_NAMES].isin({n: set(earlier[n]) - {""} for n in ROUTE_NAMES}).any(axis=1)


def _running(feed: FeedFiles, days: IntArray) -> pd.DataFrame:
    routes, trips = route_table(feed), text_frame(feed.required("trips"), "route_id", "service_id")
    service, services = pd.factorize(trips["service_id"])
    first, operates = operating_days(feed, services, [])
    runs = operates[np.isin(first + np.arange(len(operates)), days)].sum(axis=0) > 0
    return routes[routes["route_id"].isin(trips["route_id"][runs[service]])]


def _between_stations(feed: FeedFiles, routes: pd.DataFrame, stations: Directory) -> list[str]:
    trips = text_frame(feed.required("trips"), "route_id", "trip_id").drop_duplicates("trip_id")
    route = trips[trips["route_id"].isin(routes["route_id"])].set_index("trip_id")["route_id"]
    if route.empty:
        return []
    calls = pd.concat(
        text_frame(rows.where(positions(rows, "trip_id", route.index) >= 0), "trip_id", "stop_id")
        for rows in feed.pieces("stop_times")
    )
    stops = text_frame(feed.required("stops"), "stop_id", "stop_name", "parent_station")
    stops = stops.drop_duplicates("stop_id").set_index("stop_id", drop=False)
    station = calls["stop_id"].map(stops.map(stations.code).max(axis=1))
    called = pd.DataFrame({"route": calls["trip_id"].map(route), "stop": calls["stop_id"]})
    called = called.assign(station=station.where(station >= 0).to_numpy()).drop_duplicates()
    found = called.groupby("route")["station"].agg(["nunique", "count", "size"])
    return list(found.index[(found["nunique"] > 1) & (2 * found["count"] >= found["size"])])
