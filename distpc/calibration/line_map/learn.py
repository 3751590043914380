"""The trains of a line map, or of a feed of frequencies: found from the taps where those are dense,
and otherwise laid at their headways, with each wait spread over one."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distpc.calibration.line_map.checks import require_possible_rides, require_real_links
from distpc.calibration.line_map.exits import day_types, exits_by_way, hours_of_service
from distpc.calibration.line_map.headways import with_pulses
from distpc.calibration.line_map.notices import trains_found, unused_stations, waits_spread
from distpc.calibration.line_map.plain_trips import PlainTrips, leg_lines
from distpc.calibration.line_map.pulses import Pulses, find_pulses
from distpc.calibration.line_map.run_times import RunTimes, fit_run_times
from distpc.calibration.line_map.runs import in_service, on_days, phases_for
from distpc.calibration.walks.fit import resolution
from distpc.config import Config
from distpc.core.arrays import IntArray, members
from distpc.core.clock import HOUR, MINUTES, Clock
from distpc.core.draws import Salt, in_sample
from distpc.core.errors import DataError, Notice
from distpc.core.progress import log
from distpc.data.gaps import NO_GAPS
from distpc.data.schedule import Calls, Schedule
from distpc.data.trip_counts import Traffic, TripCounts
from distpc.data.trips import Trips
from distpc.data.ways import USUAL_HEADWAY, Way
from distpc.data.workspace import TRIPS, StoredShard, Workspace
from distpc.journey.supply import MetroTables, Supply
from distpc.network.paths import Network

_TRIPS, _TIMED_TRIPS = 1_500_000, 150_000  # for the pulses, and for the run times
_MOST_RIDERS = 0.9  # the share of rides that must be on ways with clear pulses
_RIDERS_A_TRAIN = 5  # with fewer, a day's own delays cannot be learnt
_NO_DELAYS = "Trains are only sought if `journey` lets their delays be learnt"
_SHARED_TRACK = "A line has several routes on one track, whose trains the taps cannot tell apart"


@dataclass(frozen=True)
class LearntTrains:
    calls: Calls  # dated; none if a feed's own runs stay
    phases: int  # see `MeasurementErrors`; 0 if the trains were found
    notices: list[Notice]

    def in_place_of(self, tables: MetroTables) -> MetroTables:
        schedule = replace(tables.schedule, ways=())
        return tables._replace(
            schedule=schedule.with_only(self.calls) if len(self.calls.run) else schedule
        )

    def settings(self, config: Config) -> Config:
        """Found trains are a timetable, about which each day's have their delays. Trains that come
        from the taps keep the gates' time."""
        given = config.journey
        journey: dict[str, float] = {"phases": self.phases, "delays": given.delays is not False}
        if len(self.calls.run):
            journey |= {
                name: getattr(given, name) or 0.0 for name in ("entry_offset", "exit_offset")
            }
        return config.model_copy(update={"journey": config.journey.model_copy(update=journey)})


def learns_trains(config: Config, schedule: Schedule) -> bool:
    """A feed's own runs serve if the config says whether to believe them."""
    return bool(schedule.ways and (config.data.lines or config.journey.phases is None))


def learn_trains(work: Workspace, counts: TripCounts, tables: MetroTables) -> LearntTrains:
    traffic, schedule, config = counts.traffic, tables.schedule, work.config
    assert traffic is not None
    days, nominal = traffic.trip_days, schedule.around(traffic.days)
    if _share_track(schedule.ways):
        return LearntTrains(
            nominal.take(slice(0)), phases_for(nominal), [waits_spread(_SHARED_TRACK)]
        )
    log.info("Learning the trains from the taps")
    share = min(_TRIPS / traffic.by_origin.sum(), 1)
    trips = Trips.join(work.shards(counts.shards).map(partial(_draw, share=share)).compute())
    trips = trips.take(trips.time_order())
    times, plain, network = _run_times(config, schedule, trips, traffic)
    if config.data.lines:
        require_possible_rides(schedule.ways, times)
        require_real_links(schedule.ways, times.ways, schedule.stations)
    notices = unused_stations(schedule.stations, traffic.pairs) if config.data.lines else []
    kinds = dict(zip(days.tolist(), day_types(days, schedule.clock).tolist(), strict=True))
    hours = {kind: hours_of_service(trips, schedule.clock, kind) for kind in set(kinds.values())}
    exits = exits_by_way(plain, network, times, hours, schedule.clock)
    found = dict(zip(exits, work.workers.map(find_pulses, exits.values()), strict=True))

    starts = {
        (number, day): way.circulating(own.by_day.get(day, own.usual))
        for number, way in enumerate(times.ways)
        for day, kind in kinds.items()
        for own in [found[number, kind]]
    }
    calls = on_days(times.ways, starts, days, schedule.clock)
    calls = calls if config.data.lines else in_service(calls, nominal)
    riders = traffic.by_origin.sum() / (len(calls.run_starts) - 1)
    clear = _share_clear(found, times.ways, plain, network)
    evidence = f"clear pulses for {clear:.0%} of the rides, and {riders:.1f} trips for each run"
    is_dense, why = clear >= _MOST_RIDERS and riders >= _RIDERS_A_TRAIN, f"The taps have {evidence}"
    if not config.journey.learns_delays:
        is_dense, why = False, _NO_DELAYS
    if is_dense if config.journey.phases is None else not config.journey.spreads_waits:
        return LearntTrains(calls, 0, [*notices, trains_found(why)])
    if config.data.lines:
        headways = with_pulses(times.headways, times.ways, found)
        starts = {
            (number, day): way.at_headways(*hours[kind], headways[way.line, kind])
            for number, way in enumerate(times.ways)
            for day, kind in kinds.items()
        }
        nominal = on_days(times.ways, starts, days, schedule.clock)
    phases = config.journey.phases or phases_for(nominal)
    calls = nominal if config.data.lines else nominal.take(slice(0))
    return LearntTrains(calls, phases, [*notices, waits_spread(why)])


def _share_clear(
    found: Mapping[tuple[int, int], Pulses],
    ways: Sequence[Way],
    plain: PlainTrips,
    network: Network,
) -> float:
    """Of all rides, and not only of each trip's last: a line that few leave by shows no pulses."""
    line = [ways[number].line for number, _ in found]
    exits = np.array([own.exits for own in found.values()])
    clear = np.bincount(line, exits * [own.are_clear for own in found.values()])
    steps, _ = members(network.step_starts, plain.path)
    by_line = clear / np.maximum(np.bincount(line, exits), 1)
    return float(by_line[leg_lines(network)[network.step_leg[steps]]].mean())


def _share_track(ways: Sequence[Way]) -> bool:
    """Whether a line has several ways along one link, whose pulses could not be told apart."""
    links = [
        (way.line, *ends) for way in ways for ends in itertools.pairwise(way.stations.tolist())
    ]
    return len(set(links)) < len(links)


def _draw(stored: StoredShard, share: float) -> Trips:
    trips = stored.load(TRIPS)
    return trips.take(in_sample(trips.trip_keys, share, Salt.THINNING))


def _run_times(
    config: Config, schedule: Schedule, trips: Trips, traffic: Traffic
) -> tuple[RunTimes, PlainTrips, Network]:
    """Twice, as which paths are plain depends on the times."""
    ways, rounding = schedule.ways, sum(resolution(own) ** 2 / 12 for own in traffic.seconds)
    timed = list(ways)
    for _ in range(2):
        supply = _supply(config, schedule, timed, traffic.pairs)
        plain = PlainTrips.of(trips, supply)
        if not len(plain.path):
            raise DataError(
                "No trip has a plain path on the lines, so their times cannot be learnt. Check "
                "that the taps and the lines name the same stations."
            )
        few = plain.take(np.arange(0, len(plain.path), -(-len(plain.path) // _TIMED_TRIPS)))
        times = fit_run_times(few, supply.network, ways, schedule.clock, rounding)
        timed = times.ways
    return times, plain, supply.network


def _supply(config: Config, schedule: Schedule, ways: Sequence[Way], pairs: IntArray) -> Supply:
    """Of a few hours of even service."""
    starts = [way.at_headways(9 * HOUR, 15 * HOUR, np.full(24, USUAL_HEADWAY)) for way in ways]
    even = replace(schedule, gaps=NO_GAPS, clock=Clock()).with_only(Calls.along(ways, starts))
    return MetroTables(even).supply(
        Config(paths=config.paths), np.array([0]), pairs, np.ones(2 * MINUTES, int)
    )
