"""A simulated world: its trains, walks and riders, and the crowding that they settle on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from distpc.config import Config, Model, Panel, Source
from distpc.core.arrays import FloatArray, IntArray, changes, take_rows
from distpc.core.clock import Windows, day_number
from distpc.core.errors import ConfigError
from distpc.core.text import listing, suggestion
from distpc.data.products import Products
from distpc.data.schedule import Schedule
from distpc.forecast.baseline import run_days
from distpc.jobs.metro_tables import attribute_names, read_metro
from distpc.journey.boarding import UNLIMITED, Boarded, Conduct
from distpc.journey.denied_boarding import GIVEN, DeniedBoarding
from distpc.journey.model import JourneyModel
from distpc.journey.riding import Outcome, Rules, ride
from distpc.journey.supply import Supply, build_supply
from distpc.network.attribute_values import Attributes
from distpc.network.calls import ListedCalls
from distpc.network.occupancy import PlatformLoads
from distpc.read.riders import trips as trip_rules
from distpc.simulation import demand
from distpc.simulation.cities import City, grid_city, paper_city, running_late, standing_still
from distpc.simulation.habits import path_offsets, true_effects
from distpc.simulation.like_run import LikeRun
from distpc.simulation.stations import GateQueues, gate_clocks, own_ways, varied_passages

PAPER_MODEL = Model(
    classes=[2],
    shared=["in_vehicle", "log_path_size"],
    by_class=["out_of_vehicle", "transfers", "denied_wait"],
    membership=["x1", "x2"],
    panel=Panel(),
)
# The paper's two classes, and for shared coefficients the survey that it takes them from.
PAPER_VALUES = {
    "in_vehicle": -0.2676,
    "log_path_size": 0.5815,
    "out_of_vehicle": -0.4257,
    "transfers": -1.8669,
    "denied_wait": -0.4603,
    "out_of_vehicle[1]": -0.2980,
    "transfers[1]": -1.3068,
    "denied_wait[1]": -0.3222,
    "out_of_vehicle[2]": -0.6386,
    "transfers[2]": -3.1737,
    "denied_wait[2]": -0.7825,
    "crowding": -0.16,  # not the paper's: a multiplier of 1.6
    "sigma": 1.0,
    "sigma[1]": 1.0,
    "sigma[2]": 1.0,
    "membership.constant[1]": 0.0,
    "membership.x1[1]": 1.5,
    "membership.x2[1]": 0.6,
}
_FIRST_DAY = 20_150  # Monday 2025-03-03
_LASTING = 99  # keeps those streams apart from the others
_SETTLING_ROUNDS = 6
_TRIPS_AT_ONCE = 2_000_000
_FULL_SHARE = 0.015  # of departures, when the capacity is left to the simulator


@dataclass(frozen=True)
class World:
    config: Config
    truth: dict[str, float]
    market: demand.Market
    supply: Supply
    journey: JourneyModel
    attributes: Attributes  # what riders choose by
    calls: ListedCalls
    products: Products
    effects: pd.DataFrame  # see `true_effects`
    like: LikeRun | None
    is_built_in: bool  # and so has trains for every trip
    capacity: int = UNLIMITED

    def live(
        self, cards: int, seed: list[int], days: IntArray | None = None
    ) -> tuple[demand.Travel, demand.Tastes, IntArray, Outcome]:
        """The cards' trips, on all days or on some. A large city is worked through in pieces."""
        rng, network, clock = np.random.default_rng(seed), self.supply.network, self.market.clock
        options = self.config.simulation

        def lasting(topic: int) -> np.random.Generator:
            """A stream for each topic, so that none depends on how many trips were drawn."""
            if options.card_seed is None:
                return rng
            return np.random.default_rng([options.card_seed, *seed[1:], _LASTING, topic])

        travel = self.market.draw(cards, options, rng, lasting(1))
        if not self.is_built_in:
            travel = demand.while_trains_run(travel, self.market, network, self.config, rng)
        if days is not None:
            travel = take_rows(travel, np.isin(clock.service_days(travel.tap_in), days))
        model, of_cards = self.config.choice_model, lasting(2)
        if self.like:
            features = self.like.features(cards, of_cards)
        else:
            features = demand.draw_features(cards, model, self.products, of_cards)
        tastes = demand.draw_tastes(features, model, self.truth, options.changed_class, of_cards)
        offsets = path_offsets(network, options, self.effects)
        pieces = len(travel.card) // _TRIPS_AT_ONCE + 1
        path = np.empty(len(travel.card), np.int32)
        for rows in _rows_by(travel.card * pieces // cards):  # habit ties a card's trips together
            choosing = take_rows(travel, rows), tastes, network, self.attributes, self.products
            path[rows] = demand.choose_paths(
                *choosing, offsets, self.config, clock, rng, lasting(3), all_run=self.is_built_in
            )
        pace = lasting(4).normal(size=cards) if self.journey.terms.pace_spread else None
        queues = GateQueues.of(len(network.stations), options.queues, options.city_seed, clock, rng)
        conduct = Conduct(options.mingle, options.stairs)
        if options.squeeze:
            runs = len(network.run_starts) - 1
            conduct = conduct._replace(squeeze=rng.normal(1, options.squeeze, runs).clip(0.1))
        rules = Rules(
            clock,
            self.capacity,
            options.push_in or UNLIMITED,
            queues if options.queues else None,
            running=options.running,
            own_share=options.own_ways,
        )
        keys = lasting(5).integers(0, 2**63, cards if options.own_ways else 0, np.uint64)
        seeks_seat = lasting(6).random(cards if options.seat_seekers else 0) < options.seat_seekers
        as_run = replace(network, departures=self.journey.delays.as_run(network.departures))

        def outcome_of(rows: IntArray) -> Outcome:
            card = travel.card[rows]
            seekers = seeks_seat[card] if options.seat_seekers else seeks_seat
            own = rules._replace(
                conduct=conduct._replace(seeks_seat=seekers),
                own_way=partial(own_ways, self.journey.walks, keys[card]) if len(keys) else None,
            )
            trips = travel.tap_in[rows], path[rows]
            return ride(
                as_run, self.journey, *trips, rng, own, None if pace is None else pace[card]
            )

        by_day = _rows_by(clock.service_days(travel.tap_in) * (pieces > 1))
        return travel, tastes, path, _in_all(by_day, outcome_of)


def _rows_by(group: IntArray) -> list[IntArray]:
    order = np.argsort(group.astype(np.uint16), kind="stable")  # by counting
    return np.split(order, np.flatnonzero(changes(group[order]))[1:])


def _in_all(pieces: list[IntArray], outcome_of: Callable[[IntArray], Outcome]) -> Outcome:
    """The outcome of all riders, from those of pieces that share no train."""
    by_rider = [np.empty(sum(map(len, pieces)), kind) for kind in (int, int, bool, float)]
    counts: list[Any] = [0, 0, 0]
    for rows in pieces:
        tap_in, tap_out, finished, (arrival, *own) = outcome_of(rows)
        for column, values in zip(by_rider, (tap_in, tap_out, finished, arrival), strict=True):
            column[rows] = values
        counts = [total + more for total, more in zip(counts, own, strict=True)]
    return Outcome(by_rider[0], by_rider[1], by_rider[2], Boarded(by_rider[3], *counts))


def build_world(config: Config, like: LikeRun | None = None) -> tuple[World, City]:
    options, city = config.simulation, City({})
    truth = _truth(config)
    start = options.start or config.data.period.start
    days: IntArray = np.arange(options.days) + (day_number(start) if start else _FIRST_DAY)
    if not config.data.has_trains:
        arguments = days, options.crowding, options.city_seed, options.seed
        city = (
            paper_city(*arguments)
            if options.city == "paper"
            else grid_city(options.size, *arguments, options.headways)
        )
        own = {n: t for n, t in city.tables.items() if getattr(config.data, n) is None}
        plan = {"timetable": own["trains"]} if options.delays or options.held else {}
        if options.delays:
            own["trains"] = running_late(own["trains"], options.delays, options.seed)
        if options.held:
            own["trains"] = standing_still(own["trains"], options.held, days)
        city = replace(city, tables=own | plan)
        sources = {name: Source(frame=frame) for name, frame in own.items()}
        config = config.model_copy(update={"data": config.data.model_copy(update=sources)})
    elif options.delays or options.held:
        key = "delays" if options.delays else "held"
        raise ConfigError(f"simulation.{key} needs a built-in city. Leave it out, or the trains.")
    if options.headways and (options.city != "grid" or not city.tables):
        raise ConfigError("simulation.headways needs the built-in grid. Leave it out.")
    if (
        "crowding" in config.choice_model.variables
        and options.crowding != "capacity"
        and not config.data.path_attributes
    ):
        raise ConfigError("Riders who mind `crowding` need `simulation.crowding: capacity`.")
    given = read_metro(config, [])
    schedule = given.schedule
    if like:
        days = run_days(config, schedule, like.summary)
    elif (served := schedule.days()) is not None and config.data.has_trains and not city.tables:
        days = served[served >= days[0]][: options.days] if start else served[: options.days]
        if not len(days):
            raise ConfigError(f"No train runs from {start} on. Correct simulation.start.")
    hours = config.data.period.hours or city.hours
    market = (
        like.market(config, schedule, days)
        if like
        else demand.Market(
            _pairs(config, schedule, city), len(schedule.stations), days, hours, schedule.clock
        )
    )
    timetable = given.timetable(days)
    supply = build_supply(timetable, config, given.given_tables, market.pairs, market.day_minutes)
    market = replace(market, pairs=np.intersect1d(market.pairs, supply.network.pairs))
    journey = _true_journeys(supply, config)
    products = Products.among(config.choice_model.columns, attribute_names(given.given_tables))
    if levels := [name for name in products.features if "=" in name]:
        raise ConfigError(f"Simulated card features are numbers, so leave out {listing(levels)}.")
    attributes = supply.attributes(journey)
    effects = true_effects(supply.network, options, like.effects if like else None)
    world = World(
        config,
        truth,
        market,
        supply,
        journey,
        attributes,
        timetable.listed,
        products,
        effects,
        like,
        is_built_in=bool(city.tables),
    )
    return (_settled(world) if options.crowding == "capacity" else world), city


def _true_journeys(supply: Supply, config: Config) -> JourneyModel:
    options, walks, terms = config.simulation, supply.journey.walks, supply.journey.terms
    if options.passages:
        walks = varied_passages(supply.network, walks, options.passages, options.city_seed)
    if options.pace:
        terms = replace(terms, pace_spread=float(np.sqrt(options.pace) * walks.spread.min()))
    if options.linger:
        terms = replace(terms, linger_share=options.linger)
    clocks = supply.journey.clocks
    if options.gate_clocks:
        clocks = gate_clocks(len(supply.network.stations), options.gate_clocks, options.city_seed)
    return replace(supply.journey, walks=walks, terms=terms, clocks=clocks)


def _truth(config: Config) -> dict[str, float]:
    names, given = demand.parameter_names(config.choice_model), config.simulation.parameters
    for name in given:
        if name not in names:
            raise ConfigError(
                f"simulation.parameters: {name!r} is not a parameter. {suggestion(name, names)}"
            )
    if lacking := [name for name in names if name not in PAPER_VALUES | given]:
        raise ConfigError(f"simulation.parameters needs a true value for {', '.join(lacking)}.")
    return {name: (PAPER_VALUES | given)[name] for name in names}


def _pairs(config: Config, schedule: Schedule, city: City) -> IntArray:
    rules, stations = trip_rules.Rules.of(config, schedule), schedule.stations
    origins = rules.origins or [stations.code(name) for name in city.origins or stations.names]
    ends = rules.destinations or [
        stations.code(name) for name in city.destinations or stations.names
    ]
    return np.unique([a * len(stations) + b for a in origins for b in ends if a != b])


def _settled(world: World) -> World:
    """Let riders learn the denials and loads that their choices cause, by successive averages."""
    options, platforms = world.config.simulation, len(world.supply.network.platforms)
    calm = DeniedBoarding.none(platforms, Windows.every(world.config.left_behind.window))
    world = replace(world, journey=replace(world.journey, crowding=calm))
    supply, network, days = world.supply, world.supply.network, _settling_days(world)
    day = world.market.clock.service_days(network.departures.time + np.int64(network.epoch))
    on_the_days = np.flatnonzero(np.isin(day, world.market.days if days is None else days))
    free_flow = world.live(options.cards, [options.seed, 3], days)[3].boarded.load
    free_flow = free_flow if days is None else free_flow[on_the_days]
    capacity = options.capacity or max(int(np.quantile(free_flow, 1 - _FULL_SHARE)), 1)
    world, denials, loads = replace(world, capacity=capacity), np.zeros(1), np.zeros(1)
    capacities = np.full(len(network.lines), float(capacity))
    for number in range(_SETTLING_ROUNDS):
        # Commuters meet the same people every day, so they learn the crowding of those very people.
        seed = [options.seed, 2, 0] if options.commuters else [options.seed, 4, number]
        boarded, weight = world.live(options.cards, seed, days)[3].boarded, (number + 1) ** 2
        denials = denials + weight * boarded.denials
        loads = loads + weight * np.array(PlatformLoads.of(network, on_the_days, *boarded[2:]))
        occupancy = PlatformLoads(*loads).occupancy(network, capacities, supply.window_minutes)
        expected = replace(world.journey, crowding=observed_crowding(world, denials))
        world = replace(world, attributes=replace(supply, occupancy=occupancy).attributes(expected))
    return world


def _settling_days(world: World) -> IntArray | None:
    """In a large city, three weekdays and a day of the weekend stand for all."""
    if world.config.simulation.trips <= _TRIPS_AT_ONCE:
        return None
    days = world.market.days
    is_weekend = world.market.clock.is_weekend(days)
    return np.append(days[~is_weekend][:3], days[is_weekend][:1])


def observed_crowding(world: World, denials: FloatArray) -> DeniedBoarding:
    riders = denials.sum(axis=2)
    eta = np.where(riders[:, :, None] > 0, denials, np.arange(denials.shape[2]) == 0)
    method = np.where(riders > 0, GIVEN, 0).astype(np.int8)
    return DeniedBoarding(
        world.journey.crowding.windows, eta / eta.sum(axis=2, keepdims=True), riders, method
    )
