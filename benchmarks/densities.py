"""Tap-out densities on one core, beside the same forward pass in vectorised NumPy.

python -m benchmarks.densities [--trips 200000]
"""

import numpy as np

from benchmarks.common import Race, pin_to_one_core, side_by_side, whole_numbers
from distpc.core.arrays import owners, starts_of
from distpc.data.trips import Trips
from distpc.journey.densities import tap_out_densities
from distpc.journey.journeys import Journeys, visiting_order
from distpc.journey.model import Lookup, tabulate
from distpc.network.paths import Network
from distpc.read.config_file import load_config
from distpc.simulation.world import PAPER_MODEL, build_world

CHUNK = 2_000  # rows whose train-by-train matrices fit the cache


def numpy_densities(network: Network, lookup: Lookup, journeys: Journeys) -> np.ndarray:
    """The rival for speed; the model's plain definition is `distpc.journey.reference`.

    It has our lookup tables, and like us considers only trains that fit between the taps. Rows are
    sorted by their slack, so that each chunk is padded to its own width.
    """
    trains, routes, legs = network.departures, network.routes, network.legs
    served = []
    for leg, link in enumerate(legs.link):
        at = np.arange(*trains.link_starts[link : link + 2])
        stops = legs.stops_by_variant[legs.stop_starts[leg] + trains.variant[at]]
        served.append((at[stops > 0], trains.arrival[trains.call[at] + stops][stops > 0]))
    at, arrival = map(np.concatenate, zip(*served, strict=True))
    keys = owners(starts_of([len(a) for a, _ in served])).astype(np.int64) << 32 | trains.time[at]
    departure = trains.time[at]
    eta = lookup.eta[trains.platform[at], lookup.window_of_day_minute[trains.day_minute[at]]]

    def table(walk, seconds):
        return lookup.table[walk, np.clip(seconds + lookup.lead, 0, lookup.table.shape[1] - 1)]

    trip, path = owners(journeys.starts), journeys.path
    tap_in, tap_out = journeys.tap_in[trip], journeys.tap_out[trip]
    steps = np.diff(routes.step_starts)[path]
    slack = tap_out - tap_in - routes.to_go[routes.step_starts[path]] + lookup.early_exit
    w = np.zeros(len(path))
    for count in np.unique(steps):
        possible = np.flatnonzero((steps == count) & (slack >= 0))
        for rows in np.array_split(
            possible[np.argsort(slack[possible])], len(possible) // CHUNK + 1
        ):
            ready, mass = tap_in[rows, None], np.ones((len(rows), 1))
            for step in routes.step_starts[path[rows]] + np.arange(count)[:, None]:
                leg = network.step_leg[step].astype(np.int64) << 32
                first = np.searchsorted(keys, leg | np.maximum(ready.min(axis=1), 0))
                latest = np.maximum(tap_out[rows] + lookup.early_exit - routes.to_go[step], 0)
                end = np.searchsorted(keys, leg | latest, side="right")
                train = first[:, None] + np.arange(np.max(end - first, initial=1))
                fits, train = train < end[:, None], np.minimum(train, len(keys) - 1)
                gaps = departure[train][:, :, None] - ready[:, None, :]
                walking = np.einsum(
                    "nij,nj->ni", table(lookup.before_step[step, None, None], gaps), mass
                )
                reach = -np.diff(walking, axis=1, prepend=mass.sum(axis=1, keepdims=True))
                mass = np.zeros(reach.shape)
                for k in range(min(eta.shape[1], reach.shape[1])):
                    mass[:, k:] += (reach * eta[train, k])[:, : reach.shape[1] - k]
                mass, ready = mass * fits, np.where(fits, arrival[train], 2**30)
            exits = table(lookup.after_path[path[rows], None], tap_out[rows, None] - ready)
            w[rows] = np.einsum("ni,ni->n", mass, exits)
    return (1 - lookup.stray_share) * w + lookup.stray_share / lookup.max_journey


def ours(network: Network, lookup: Lookup, journeys: Journeys) -> np.ndarray:
    """Sorting the trips is part of our time, as it is of the rival's."""
    order = visiting_order(network.departures, journeys.tap_in, journeys.path[journeys.starts[:-1]])
    return tap_out_densities(network, lookup, journeys._replace(order=order))


def city_journeys(trips: int) -> tuple[Network, Lookup, Journeys]:
    config = {"simulation": {"trips_per_card": 10, "days": 5}, "model": PAPER_MODEL}
    world, _ = build_world(load_config(config))
    travel, _, _, outcome = world.live(trips // 10, [0])
    network, card = world.supply.network, travel.card
    duration = outcome.tap_out - outcome.tap_in
    taken = Trips(card, card, travel.origin, travel.destination, outcome.tap_in, duration, card)
    return network, tabulate(world.journey, network.platforms), Journeys.of(taken, network)


def compare(trips: int, rounds: int) -> Race:
    problem = city_journeys(trips)
    np.testing.assert_allclose(ours(*problem), numpy_densities(*problem), rtol=1e-6, atol=1e-15)
    return side_by_side(lambda: ours(*problem), lambda: numpy_densities(*problem), rounds)


def main() -> None:
    options = whole_numbers(__doc__, trips=200_000, rounds=7)
    pin_to_one_core()
    own, rival, ratio = compare(options.trips, options.rounds)
    print(f"distpc {own:.3f} s, NumPy {rival:.2f} s, {ratio:.1f} times")


if __name__ == "__main__":
    main()
