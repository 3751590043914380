"""One or more GTFS feeds, as one schedule."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from distpc.config import Data
from distpc.core.arrays import Array
from distpc.core.clock import DAY, Clock
from distpc.core.errors import DataError, Notice
from distpc.core.text import counted, listing
from distpc.data.schedule import Calendar, Calls, Schedule, merge_repeats, without_copies
from distpc.data.stations import Directory
from distpc.data.ways import Way
from distpc.read.gtfs.feed import FeedRuns, read_feed
from distpc.read.gtfs.files import open_feeds
from distpc.read.gtfs.interchanges import find_stations
from distpc.read.trains.lost_calls import pass_closed_stations

_SAME_STOP = 0.01  # degrees within which one id in two feeds is one stop


def read_gtfs(data: Data, aliases: Mapping[str, str], route_ids: Collection[str] = ()) -> Schedule:
    assert data.gtfs is not None
    opened, notices = open_feeds(data.gtfs, data), list[Notice]()
    feeds = [read_feed(files, data.gtfs, route_ids, notices) for files in opened]
    if len(zones := {feed.zone for feed in feeds if feed.zone}) > 1:
        raise DataError(
            f"data.gtfs: the feeds are in {listing(sorted(zones))}. Give those of one zone."
        )
    feed = feeds[0] if len(feeds) == 1 else _merged(feeds)
    lines = Directory("line", feed.lines)
    lines.aliases.update(
        {route: feed.lines.index(name) for route, name in feed.routes.items() if name in feed.lines}
    )
    found = find_stations(
        feed.stops,
        feed.calls,
        feed.transfers,
        lines,
        aliases,
        data.gtfs.apart,
        loosely=data.as_in_format_1,
    )
    calls = merge_repeats(feed.calls._replace(station=found.of_stop[feed.calls.station]))
    calls = calls.take(np.bincount(calls.run)[calls.run] > 1)
    if not len(calls.run):
        raise DataError(
            f"{opened[0].name}: no rail trip calls at two stations. Check stop_times.txt."
        )
    calls = pass_closed_stations(calls, feed.calendar)
    notices += found.notices + _copies(calls, feed.calendar) + _other_zone(feed, data.timezone)
    schedule = Schedule(found.stations, lines, calls, data.clock, False, feed.calendar, notices)
    ends = (found.of_stop[feed.stops.index.get_indexer(feed.track[n])] for n in ("stop", "next"))
    track = list(zip(*(own.tolist() for own in (*ends, feed.track["km"])), strict=True))
    geography = found.geography._replace(track_km=track)
    if 2 * feed.nominal_runs > len(feed.run_names):
        schedule = replace(schedule, ways=_ways(calls))
    return replace(schedule, geography=geography, run_names=feed.run_names, zone=feed.zone)


def _ways(calls: Calls) -> list[Way]:
    """Each line's patterns of stops, with the times of the last run that has each."""
    spans = itertools.starmap(slice, itertools.pairwise(calls.run_starts.tolist()))
    runs = {(int(calls.line[own.start]), calls.station[own].tobytes()): own for own in spans}
    return [
        Way(line, calls.station[own], np.diff(calls.arrival[own]).astype(float))
        for (line, _), own in runs.items()
    ]


def _copies(calls: Calls, calendar: Calendar) -> list[Notice]:
    if not without_copies(calls)[1]:
        return []
    most = max(
        without_copies(calls.take(calendar.runs_on(day)[calls.run]))[1]
        for day in calendar.unlike_days()
    )
    message = counted(most, "{run a day is|runs a day are} listed twice in the feed, and merged.")
    message = f"Up to {message}"
    return [Notice("trains_repaired", message)] if most else []


def _other_zone(feed: FeedRuns, zone: str | None) -> list[Notice]:
    year = (feed.calendar.first_day + np.arange(0, 360, 30)) * DAY
    if not (zone and feed.zone) or (Clock(zone).local(year) == Clock(feed.zone).local(year)).all():
        return []
    message = (
        f"The feed's times are in {feed.zone}, but data.timezone has them read as {zone}. If the "
        f"taps have UTC offsets or epoch times, they are then off. Set it to {feed.zone}."
    )
    return [Notice("timezones_differ", message)]


def _merged(feeds: list[FeedRuns]) -> FeedRuns:
    """Lines are matched by name, and stops by id. On a day when two feeds run a line over the
    same stops, the one that began later stands."""
    feeds = sorted(
        feeds, key=lambda f: f.calendar.first_day + f.calendar.operates.any(axis=1).argmax()
    )
    feeds = [feeds[0], *(_own_ids(feed, feeds[:n]) for n, feed in enumerate(feeds[1:], 1))]
    lines = pd.Index(sorted({line for feed in feeds for line in feed.lines}))
    stops = pd.concat(feed.stops for feed in feeds)
    stops = stops[~stops.index.duplicated(keep="last")]
    first = min(feed.calendar.first_day for feed in feeds)
    days = max(f.calendar.first_day + len(f.calendar.operates) for f in feeds) - first
    parts, services, runs, blocks = [], [], 0, 0
    operates: list[Array] = []
    served: list[tuple[FeedRuns, int, set[int]]] = []
    for feed in feeds:
        own, calendar = feed.calls, feed.calendar
        line, stop = (
            lines.get_indexer(feed.lines)[own.line],
            stops.index.get_indexer(feed.stops.index)[own.station],
        )
        block = np.where(own.block < 0, own.block, own.block + blocks)
        parts.append(
            own._replace(run=own.run + runs, line=line.astype(np.int32), station=stop, block=block)
        )
        runs, blocks = runs + len(feed.run_names), max(blocks, block.max() + 1)
        # A service for each line, so that one can give way while the others run.
        service, kinds = pd.factorize(calendar.service * len(lines) + line[own.run_starts[:-1]])
        services.append(service + len(operates))
        for kind in kinds:
            running = np.zeros(days, bool)
            running[calendar.first_day - first :][: len(calendar.operates)] = calendar.operates[
                :, kind // len(lines)
            ]
            here = feed, kind % len(lines), set(stop[line == kind % len(lines)].tolist())
            for earlier, (other, other_line, other_stops) in zip(operates, served, strict=True):
                if other is not feed and other_line == here[1] and other_stops & here[2]:
                    earlier &= ~running
            operates.append(running)
            served.append(here)
    routes = pd.concat(feed.routes for feed in feeds)
    return FeedRuns(
        Calls(*map(np.concatenate, zip(*parts, strict=True))),
        np.concatenate([feed.run_names for feed in feeds]),
        Calendar(np.concatenate(services), first, np.transpose(operates)),
        lines.tolist(),
        routes[~routes.index.duplicated(keep="last")],
        stops,
        pd.concat(feed.transfers for feed in feeds),
        next((feed.zone for feed in feeds if feed.zone), None),
        pd.concat(feed.track for feed in feeds),
        sum(feed.nominal_runs for feed in feeds),
    )


def _own_ids(feed: FeedRuns, earlier: list[FeedRuns]) -> FeedRuns:
    """With a mark on each stop id that an earlier feed uses for another place."""
    place = ["latitude", "longitude"]
    known = pd.concat(other.stops[place] for other in earlier)
    apart = (feed.stops[place] - known[~known.index.duplicated()]).abs().max(axis=1) > _SAME_STOP
    marked = {name: f"{name} (feed {len(earlier) + 1})" for name in apart.index[apart]}
    return feed._replace(
        stops=feed.stops.rename(index=marked).replace({"parent_station": marked}),
        transfers=feed.transfers.replace(dict.fromkeys(["from_stop_id", "to_stop_id"], marked)),
        track=feed.track.replace(dict.fromkeys(["stop", "next"], marked)),
    )
