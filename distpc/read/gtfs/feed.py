"""One GTFS feed: its rail runs, and the days on which they operate."""

import zoneinfo
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from distpc.config import Feed
from distpc.core import limits
from distpc.core.arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    changes,
    members,
    owners,
    starts_of,
)
from distpc.core.clock import WEEK, weekday
from distpc.core.errors import DataError, Notice
from distpc.core.text import counted, listing, suggestion
from distpc.data.schedule import ALL_CHANGE, NO_BLOCK, RAIL, Calendar, Calls
from distpc.read.gtfs.files import TRANSFER_ENDS, FeedFiles, positions, text_frame
from distpc.read.gtfs.track import track_km
from distpc.read.tables.rows import Rows

_IN_SEAT, _NOT_IN_SEAT = 4, 5  # types of transfer
ROUTE_NAMES = ["route_short_name", "route_long_name", "route_id"]


class FeedRuns(NamedTuple):
    """In `calls`, stations number the rows of `stops`, and lines those of `lines`."""

    calls: Calls
    run_names: Array
    calendar: Calendar
    lines: list[str]
    routes: pd.Series  # the line of each route id
    stops: pd.DataFrame
    transfers: pd.DataFrame  # routes are given as lines
    zone: str | None
    track: pd.DataFrame  # see `track_km`
    nominal_runs: int  # whose times follow from a headway, and are not exact


def read_feed(
    feed: FeedFiles, source: Feed, route_ids: Collection[str], notices: list[Notice]
) -> FeedRuns:
    """If there are any `route_ids`, they take the place of the source's choice of routes."""
    routes, rows = _rail_routes(feed, source, route_ids), feed.required("trips")
    rows.require_filled("route_id", "service_id", "trip_id")
    trips = text_frame(rows, "route_id", "service_id", "trip_id", "block_id").drop_duplicates(
        "trip_id"
    )
    trips = trips[trips["route_id"].isin(routes.index)].sort_values("trip_id", ignore_index=True)
    lines, ids = sorted(set(routes[trips["route_id"]])), pd.Index(trips["trip_id"])
    line_of_trip = trips["route_id"].map(routes).map(lines.index).to_numpy(np.int32)

    stop_rows = feed.required("stops")
    stop_rows.require_filled("stop_id")
    stops = text_frame(stop_rows, "stop_id", "stop_name", "stop_code", "parent_station").assign(
        latitude=stop_rows.numbers("stop_lat"), longitude=stop_rows.numbers("stop_lon")
    )
    stops = stops.drop_duplicates("stop_id").set_index("stop_id")
    calls, distance = _stop_times(feed, ids, stops.index, line_of_trip, notices)
    transfers, track = _transfers(feed, routes), track_km(calls, distance, stops)
    calls, trip_of_run, nominal = _with_frequencies(
        feed, _with_blocks(calls, trips, transfers), ids, notices
    )
    service, services = pd.factorize(trips["service_id"])
    calendar = Calendar(service[trip_of_run], *operating_days(feed, services, notices))
    names = ids.to_numpy(object)[trip_of_run]
    return FeedRuns(
        calls, names, calendar, lines, routes, stops, transfers, _zone(feed), track, nominal
    )


def _zone(feed: FeedFiles) -> str | None:
    rows = feed.rows("agency")
    named = rows.labels("agency_timezone").names if rows else []
    return next((zone for zone in named if zone in zoneinfo.available_timezones()), None)


def _with_blocks(calls: Calls, trips: pd.DataFrame, transfers: pd.DataFrame) -> Calls:
    """A block is the trips of one `block_id`, or those that in-seat transfers link."""
    ids, block = (
        pd.Index(trips["trip_id"]),
        pd.factorize(trips["block_id"].where(trips["block_id"] != ""))[0],
    )
    before, after = (ids.get_indexer(transfers[f"{end}_trip_id"]) for end in ("from", "to"))
    known, kind = np.minimum(before, after) >= 0, transfers["kind"].to_numpy()
    if (linked := known & (kind == _IN_SEAT)).any():
        own = np.union1d(before[linked], after[linked])
        block[own] = np.where(block[own] == NO_BLOCK, len(ids) + own, block[own])
        blocks = DisjointSet(block.tolist())
        for a, b in zip(block[before[linked]].tolist(), block[after[linked]].tolist(), strict=True):
            blocks.merge(a, b)
        block = np.array([blocks[number] for number in block.tolist()])
    ends = np.roll(changes(calls.run), -1) & np.isin(
        calls.run, before[known & (kind == _NOT_IN_SEAT)]
    )
    return calls._replace(block=np.where(ends, ALL_CHANGE, block[calls.run]).astype(np.int32))


def route_table(feed: FeedFiles) -> pd.DataFrame:
    """ROUTE_NAMES, and the route type as `kind`."""
    rows = feed.required("routes")
    rows.require_filled("route_id")
    routes = text_frame(rows, *ROUTE_NAMES).assign(kind=rows.whole_numbers("route_type", 0, 9999))
    return routes.drop_duplicates("route_id")


def _rail_routes(feed: FeedFiles, source: Feed, route_ids: Collection[str]) -> pd.Series:
    """The line name of each chosen route id."""
    routes, names = route_table(feed), ROUTE_NAMES
    kinds = sorted(set(routes["kind"]))
    if route_ids:
        routes = routes[routes["route_id"].isin(route_ids)]
    elif source.route_types or not source.routes:
        routes = routes[routes["kind"].isin(source.route_types or RAIL)]
    if source.routes:
        known = sorted(set(routes[names].to_numpy().ravel()) - {""})
        for name in set(source.routes) - set(known):
            raise DataError(
                f"data.gtfs.routes: {name!r} is not a route in {feed.name}. "
                f"{suggestion(name, known)}"
            )
        routes = routes[routes[names].isin(source.routes).any(axis=1)]
    if routes.empty:
        raise DataError(
            f"{feed.name} has no rail route; its route types are {listing(kinds, 10)}. Choose some "
            "with data.gtfs.route_types."
        )
    # The first kind of name that every route has, and that tells them apart.
    column = next(n for n in names if routes[n].is_unique and routes[n].ne("").all())
    return pd.Series(routes[column].to_numpy(), routes["route_id"].to_numpy())


def _time_of_day(rows: Rows, column: str) -> FloatArray:
    times = rows.times(column)
    rows.require(~(times.present & times.dated), column, "is not a time of day such as 25:10:00")
    return np.where(times.present, times.seconds, np.nan)


def _stop_times(
    feed: FeedFiles, trips: pd.Index, stops: pd.Index, line_of_trip: IntArray, notices: list[Notice]
) -> tuple[Calls, FloatArray]:
    """Calls at stops, with trips as runs; and the distance travelled to each."""
    parts = []
    for rows in feed.pieces("stop_times"):
        trip = positions(rows, "trip_id", trips)
        rows, trip = rows.where(trip >= 0), trip[trip >= 0]
        stop = positions(rows, "stop_id", stops)
        rows.require(stop >= 0, "stop_id", "is not in stops.txt. Add it there")
        columns = {
            "trip": trip,
            "sequence": rows.whole_numbers("stop_sequence", 0, 2**32),
            "stop": stop,
            "arrival": _time_of_day(rows, "arrival_time"),
            "departure": _time_of_day(rows, "departure_time"),
            "boards": rows.numbers("pickup_type") != 1,
            "alights": rows.numbers("drop_off_type") != 1,
        }
        # No estimate needs it, so a feed is not refused for it.
        distance = pd.to_numeric(rows.text("shape_dist_traveled").to_pandas(), errors="coerce")
        parts.append(pd.DataFrame(columns).assign(distance=distance.to_numpy(float)))
    if not sum(map(len, parts)):
        raise DataError(
            f"{feed.files['stop_times']} has no row of a rail trip. Download the feed again."
        )
    table = pd.concat(parts).drop_duplicates(list(columns))
    table = table.sort_values(["trip", "sequence"], kind="stable")
    trip = table["trip"].to_numpy()
    arrival, departure = (
        table[a].fillna(table[b]).to_numpy(copy=True)
        for a, b in (("arrival", "departure"), ("departure", "arrival"))
    )
    blank, first = np.isnan(arrival), changes(trip)

    def require(holds: BoolArray, reason: str) -> None:
        for faulty in trip[~holds][:1]:
            raise DataError(
                f"{feed.files['stop_times']}: trip {trips[faulty]!r} {reason}. Correct it."
            )

    require(~blank | ~(first | np.roll(first, -1)), "has no time at its first or last stop")
    if blank.any():
        timed, untimed = np.flatnonzero(~blank), np.flatnonzero(blank)
        after = np.searchsorted(timed, untimed)
        left, right = timed[after - 1], timed[after]
        share = (untimed - left) / (right - left)
        arrival[blank] = departure[blank] = departure[left] + share * (
            arrival[right] - departure[left]
        )
        notices.append(
            Notice(
                "times_interpolated",
                counted(blank.sum(), "blank stop {time was|times were} interpolated."),
            )
        )
    # Some feeds start again from 0:00 at midnight.
    wraps = np.cumsum(~first & (np.roll(arrival, 1) - arrival > 43_200))
    shift = 86_400 * (wraps - np.maximum.accumulate(np.where(first, wraps, 0)))
    arrival, departure = (
        arrival + shift,
        departure + shift + 86_400 * (arrival - departure > 43_200),
    )
    departure = np.maximum(departure, arrival)
    require(first | (arrival >= np.roll(arrival, 1)), "goes back in time")
    departure = np.where(np.roll(first, -1), departure, np.minimum(departure, np.roll(arrival, -1)))
    times = (np.round(time).astype(np.int64) for time in (arrival, departure))
    flags = table["boards"].to_numpy(), table["alights"].to_numpy()
    places, block = (
        (trip, line_of_trip[trip], table["stop"].to_numpy()),
        np.full(len(trip), NO_BLOCK),
    )
    return Calls._make([*places, *times, *flags, block]), table["distance"].to_numpy()


def _transfers(feed: FeedFiles, routes: pd.Series) -> pd.DataFrame:
    """The rules, less those about routes that are not read."""
    rows = feed.rows("transfers")
    if rows is None:
        return pd.DataFrame(columns=[*TRANSFER_ENDS, "seconds", "kind"])
    kind = np.nan_to_num(rows.numbers("transfer_type"))
    rows.require(np.isin(kind, range(6)), "transfer_type", "is not one of 0 to 5. Correct it")
    table = text_frame(rows, *TRANSFER_ENDS).assign(
        seconds=rows.numbers("min_transfer_time"), kind=kind
    )
    for name in ("from_route_id", "to_route_id"):
        table[name] = table[name].map({**routes.to_dict(), "": ""})
    return table.dropna(subset=["from_route_id", "to_route_id"])


def _with_frequencies(
    feed: FeedFiles, calls: Calls, trips: pd.Index, notices: list[Notice]
) -> tuple[Calls, IntArray, int]:
    """The calls with each frequency-based trip run at its headways, the trip of each run, and how
    many runs have nominal times."""
    starts = starts_of(np.bincount(calls.run, minlength=len(trips)))
    trip, shift, nominal = np.unique(calls.run), np.zeros(0, np.int64), 0
    if (rows := feed.rows("frequencies")) is not None:
        rows = rows.where(np.isin(positions(rows, "trip_id", trips), trip))
        rows.require_filled("start_time", "end_time")
        columns: list[Array] = [_time_of_day(rows, name) for name in ("start_time", "end_time")]
        columns += [
            rows.whole_numbers("headway_secs", 1, 86_400),
            positions(rows, "trip_id", trips),
            rows.numbers("exact_times") == 1,
        ]
        start, end, headway, template, is_exact = np.unique(np.array(columns, np.int64), axis=1)
        counts = np.maximum(-((start - end) // headway), 0)
        if counts.sum() > limits.EXPANDED_RUNS:
            raise DataError(
                f"{feed.files['frequencies']} expands to {counts.sum():,} runs, over the limit of "
                f"{limits.EXPANDED_RUNS:,}. Check its headway_secs, or choose data.gtfs.routes."
            )
        period = owners(starts_of(counts))
        leaves = (
            start[period] + (np.arange(len(period)) - starts_of(counts)[period]) * headway[period]
        )
        shift = leaves - calls.departure[starts[template[period]]]
        trip = np.concatenate([template[period], np.setdiff1d(trip, template)])
        if nominal := int(counts[is_exact == 0].sum()):
            message = (
                counted(nominal, "{run comes|runs come} from frequencies.txt, ")
                + "which does not say when trains came. AVL would say more."
            )
            notices.append(Notice("frequencies_expanded", message))
    entries, new_starts = members(starts, trip)
    run, calls = owners(new_starts), calls.take(entries)
    shift = np.pad(shift, (0, len(trip) - len(shift)))[run]
    return (
        calls._replace(run=run, arrival=calls.arrival + shift, departure=calls.departure + shift),
        trip,
        nominal,
    )


def _dates(rows: Rows, column: str) -> IntArray:
    """Feeds write "for ever" as a far-off year, and "since always" as an early one."""
    rows.require_filled(column)
    text = rows.text(column).to_pandas()
    far = text.str.fullmatch(r"(2[1-9]|[3-9]\d)\d{6}").to_numpy(bool)
    early = text.str.fullmatch(r"(0\d{3}|1[0-8]\d\d|19[0-6]\d)\d{4}").to_numpy(bool)
    days = np.where(far, np.datetime64("2099-12-31").astype(int), 0)
    days[~far & ~early] = rows.where(~far & ~early).days(column)
    return days


def operating_days(
    feed: FeedFiles, services: pd.Index, notices: list[Notice]
) -> tuple[int, BoolArray]:
    """The first day, and whether each service operates on each day from it."""
    weekly, exceptions = (feed.rows(name) for name in ("calendar", "calendar_dates"))
    spans = (
        np.array([_dates(weekly, n) for n in ("start_date", "end_date")])
        if weekly
        else np.zeros((2, 0), int)
    )
    dates = _dates(exceptions, "date") if exceptions else np.zeros(0, int)
    known = np.concatenate([spans.ravel(), dates])
    days = np.arange(known.min(), known.max() + 1) if len(known) else known
    operates = np.zeros((len(days), len(services) + 1), bool)  # the last is for other services
    if weekly:
        runs = np.array([weekly.whole_numbers(name, 0, 1) for name in WEEK], bool)
        for row, service in enumerate(positions(weekly, "service_id", services)):
            within = (days >= spans[0, row]) & (days <= spans[1, row])
            operates[:, service] |= within & runs[weekday(days), row]
    if exceptions:
        added = exceptions.whole_numbers("exception_type", 1, 2) == 1
        operates[dates - days[0], positions(exceptions, "service_id", services)] = added
    if not operates[:, :-1].any():
        raise DataError(f"{feed.name}: its calendar gives no rail service on any day. Check it.")
    listed = {
        name for rows in (weekly, exceptions) if rows for name in rows.labels("service_id").names
    }
    if unlisted := sorted(set(services) - listed):
        message = f"The calendar lacks the service_id {listing(unlisted)}, so its trips never run."
        notices.append(Notice("services_unlisted", f"{message} Add it, if they should."))
    return int(days[0]), operates[:, :-1]
