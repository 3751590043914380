"""The planned trains, laid along the paths that were found on the trains as they ran."""

from typing import NamedTuple

import numpy as np

from distpc.core.arrays import IntArray, starts_of
from distpc.data.stations import Directory
from distpc.network.legs import Ride, stops_to_ride
from distpc.network.paths import Network, Routes
from distpc.network.timetable import Departures, Timetable


class Plan(NamedTuple):
    """`routes` has the network's steps, on the plan's links. It has none if there is no plan."""

    trains: Departures
    routes: Routes
    later: int  # the seconds by which its epoch follows the network's

    @classmethod
    def none(cls, network: Network) -> "Plan":
        return cls(network.departures, network.routes._replace(link=network.routes.link[:0]), 0)


def same_names(ours: Directory, theirs: Directory) -> IntArray:
    """Their number for each of our stations or lines, by its name or else an alias. It is negative
    for one that they lack."""
    codes = np.array([theirs.code(name) for name in ours.names])
    for alias, own in ours.aliases.items():
        if codes[own] < 0:
            codes[own] = theirs.code(alias)
    return codes


def plan_along(network: Network, planned: Timetable) -> Plan:
    """A leg that no planned train makes gets no stops, and so promises nothing."""
    station = same_names(network.stations, planned.stations)
    line, legs = same_names(network.lines, planned.lines), network.legs
    links, stops = [], []
    for leg, (board, towards) in enumerate(station[network.links[legs.link]].tolist()):
        lines, (fewest, most) = tuple(line[legs.lines[leg]].tolist()), legs.stop_limits[leg]
        ride = Ride(-1, int(station[legs.alight[leg]]), lines, (int(fewest), int(most)))
        link, by_variant = _planned_way(planned, board, towards, ride)
        links.append(link)
        stops.append(by_variant)
    first_stop = starts_of([len(own) for own in stops])[:-1]
    routes = network.routes._replace(
        link=np.array(links, np.int32)[network.step_leg],
        first_stop=first_stop.astype(np.int32)[network.step_leg],
        stops=np.concatenate(stops).astype(np.int16),
    )
    return Plan(planned.departures, routes, planned.epoch - network.epoch)


def _planned_way(planned: Timetable, board: int, towards: int, ride: Ride) -> tuple[int, list[int]]:
    """The link on which the plan starts a ride, and the stops that each of its variants makes.
    Where trains passed a closed station, the plan's next stop is another than `towards`."""
    ways = {
        link: stops
        for link in np.flatnonzero(planned.links[:, 0] == board).tolist()
        if any(stops := [stops_to_ride(variant, ride) for variant in planned.variants[link]])
    }
    if not ways:
        return 0, [0] * len(planned.variants[0])
    link = min(ways, key=lambda own: (planned.links[own, 1] != towards, max(ways[own])))
    return link, ways[link]
