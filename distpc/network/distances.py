"""The length of each platform's link, and of each ride on each line (docs/service.md, Inputs)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from distpc.core.arrays import FloatArray, IntArray, owners, starts_of
from distpc.core.errors import DataError
from distpc.core.geodesy import straight_km
from distpc.core.text import listing
from distpc.data.given import Given
from distpc.data.schedule import Geography
from distpc.network.paths import Network
from distpc.network.plan import same_names
from distpc.network.timetable import Timetable

_STOPPING_IS_SLOWER = 2  # times the run time of a train that passes the same stations, at most


class Distances(NamedTuple):
    km: FloatArray  # by platform
    source: str  # links, feed or coordinates


def distances_on(
    timetable: Timetable, links: Given | None, plan: Timetable | None = None
) -> Distances | None:
    """From the table, or else from what the trains or their plan say of places."""
    ends = timetable.links[timetable.platforms[:, 0]]
    if links:
        return Distances(_given_km(timetable, ends, links.frame), "links")
    for own in filter(None, (timetable, plan)):
        codes = same_names(timetable.stations, own.stations)[ends]
        if own.geography and (codes >= 0).all():
            found = _from_places(own.geography, codes)
            if np.isfinite(found.km).all():
                return found
    return None


def _from_places(geography: Geography, ends: IntArray) -> Distances:
    straight = straight_km(*geography.coordinates[ends.T])
    track = _looked_up(pd.DataFrame(geography.track_km, columns=[0, 1, "km"]), ends)
    source = "feed" if np.isfinite(track).mean() > 0.5 else "coordinates"
    return Distances(np.where(np.isnan(track), straight, track), source)


def _looked_up(table: pd.DataFrame, keys: IntArray) -> FloatArray:
    """The mean `km` of the rows whose other columns hold each key, or else hold it with its two
    stations, which come last, the other way round."""
    km = table.groupby(list(table.columns[:-1]))["km"].mean().astype(float)
    back = np.column_stack([keys[:, :-2], keys[:, -1], keys[:, -2]])
    there, back = (km.reindex(pd.MultiIndex.from_arrays(own.T)).to_numpy() for own in (keys, back))
    return np.asarray(np.where(np.isnan(there), back, there))


def _given_km(timetable: Timetable, ends: IntArray, table: pd.DataFrame) -> FloatArray:
    link, line = timetable.platforms.T
    km = _looked_up(table[["line", "station", "towards", "km"]], np.column_stack([line, ends]))
    km = np.where(np.isnan(km), _looked_up(table[["station", "towards", "km"]], ends), km)
    by_link = pd.Series(km).groupby(link).mean().to_numpy()
    km = np.where(np.isnan(km), _past_stations(timetable, by_link)[link], km)
    if len(lacking := np.unique(np.sort(ends[np.isnan(km)]), axis=0)):
        names = [" and ".join(map(repr, own)) for own in timetable.stations.text(lacking)]
        raise DataError(f"data.links has no row for the link between {listing(names)}. Add it.")
    return km


def _past_stations(timetable: Timetable, km: FloatArray) -> FloatArray:
    """By link. One on which trains pass some stations is as long as the links between those."""
    links, seconds, is_known = timetable.links, timetable.link_seconds, np.isfinite(km)
    shape, km = (len(timetable.stations),) * 2, km.copy()
    graph, lengths = (
        sparse.csr_array((own[is_known], links[is_known].T.astype(np.int32)), shape)
        for own in (seconds, km)
    )
    for link in np.flatnonzero(~is_known):
        (start, end), most = links[link], _STOPPING_IS_SLOWER * seconds[link]
        _, before = csgraph.dijkstra(graph, indices=start, return_predecessors=True, limit=most)
        way = [end]
        while before[way[-1]] >= 0:
            way.append(before[way[-1]])
        if way[1:]:
            km[link] = lengths[way[1:], way[:-1]].sum()
    return km


def ride_km(network: Network, km: FloatArray) -> sparse.csr_array:
    """By line, for each entry of `Routes.stops`: a leg on one variant. A train that goes on under
    another line's name takes its riders over both lines."""
    trains, legs = network.departures, network.legs
    platform = np.full(len(trains.arrival), -1, np.int32)
    platform[trains.call] = trains.platform
    calls = _one_call_of_each_ride(network)
    stops = np.where(calls >= 0, legs.stops_by_variant, 0)
    ride = owners(starts := starts_of(stops))
    ridden = platform[calls[ride] + np.arange(len(ride)) - starts[ride]]
    # No departure is on record where nobody may board, so there the leg's usual link stands in.
    for hop in np.flatnonzero(ridden < 0):
        leg = np.searchsorted(legs.stop_starts, ride[hop], "right") - 1
        route = legs.route[legs.route_starts[leg] : legs.route_starts[leg + 1]]
        link = route[min(hop - starts[ride[hop]], len(route) - 1)]
        there = np.flatnonzero(network.platforms[:, 0] == link)
        is_same_line = network.platforms[there, 1] == network.platforms[ridden[hop - 1], 1]
        ridden[hop] = there[is_same_line.argmax()]
    shape = len(stops), len(network.lines)
    return sparse.csr_array((km[ridden], (ride, network.platforms[ridden, 1])), shape)


def _one_call_of_each_ride(network: Network) -> IntArray:
    """At which a train of its variant starts the leg, or -1 if none takes riders there."""
    trains, legs = network.departures, network.legs
    most = int(np.diff(legs.stop_starts).max())
    call = np.full((len(network.links), max(most, int(trains.variant.max()) + 1)), -1)
    call[owners(trains.link_starts), trains.variant] = trains.call
    leg = owners(legs.stop_starts)
    return np.asarray(call[legs.link[leg], np.arange(len(leg)) - legs.stop_starts[leg]])
