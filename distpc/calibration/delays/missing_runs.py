"""Finding runs that the train records lack (docs/method.md, Missing runs).

A trial run is put into each gap between trains. Those for which the tap-outs give clear odds are
added to the schedule, at the times that the taps suggest.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc.calibration.days import Day, Days
from distpc.calibration.delays.chain import Lateness, existence
from distpc.calibration.delays.evidence import delay_evidence, stepped_walks
from distpc.calibration.parts import first_estimate
from distpc.calibration.path_shares import PathSharesPart
from distpc.calibration.source import TripSource
from distpc.calibration.walks.fit import WalksPart
from distpc.core.arrays import FloatArray, IntArray, group_sums, members, owners
from distpc.core.errors import Notice
from distpc.core.progress import log
from distpc.core.text import counted
from distpc.data.gaps import seconds_within
from distpc.data.schedule import Calls
from distpc.data.trip_counts import TripCounts
from distpc.data.workspace import Workspace
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.journey.supply import MetroTables, build_supply
from distpc.network.headways import possible_runs
from distpc.network.paths import Network

CLEAR_ODDS = np.log(100)
_FEW_GAPS = 0.005  # as a share of the runs: late trains alone make so many
_ABOUT_MIDWAY = Lateness(0, np.log(25), np.log(25))
_DOUBTFUL = "\t"  # starts the name of a run that is only tried
_LEAST_TRIPS_A_RUN = 2  # with fewer, the taps could show no train


@dataclass(frozen=True)
class AddedRuns:
    """The calls of the runs that were found, and what to tell the user about them."""

    calls: Calls
    notices: list[Notice]

    @property
    def names(self) -> list[str]:
        return [f"missing {number + 1}" for number in range(len(self.calls.run_starts) - 1)]

    def added_to(self, tables: MetroTables) -> MetroTables:
        return tables._replace(schedule=tables.schedule.with_runs(self.calls, self.names))


class Verdicts(NamedTuple):
    log_odds: FloatArray  # by train: that it ran; 0 where it was not tried
    delay: FloatArray  # by call, if it did


def looks_for_runs(work: Workspace, given: MetroTables) -> bool:
    """Whether to search at all. A timetable in times of day has only planned gaps."""
    data, wanted = work.config.data, work.config.journey.learns_delays and given.schedule.dated
    return bool(wanted and data.trains and not (data.added_runs or data.delays))


def find_added_runs(work: Workspace, counts: TripCounts, given: MetroTables) -> AddedRuns:
    added = work.stage("runs", AddedRuns, partial(_find, work, counts, given))
    work.notices += added.notices
    return added


def _find(work: Workspace, counts: TripCounts, given: MetroTables) -> AddedRuns:
    traffic, clock = counts.traffic, given.schedule.clock
    assert traffic is not None
    calls = given.schedule.around(traffic.days)
    if not (runs := len(calls.run_starts) - 1):
        return AddedRuns(calls, [])
    calls, headway = possible_runs(calls)
    on_the_days = np.isin(clock.service_days(calls.departure[calls.run_starts[:-1]]), traffic.days)
    first, last = calls.departure[calls.run_starts[:-1]], calls.arrival[calls.run_starts[1:] - 1]
    # No trip that met a gap or a disruption is learnt from, so none could show a run there.
    spans = (gap._replace(end=gap.cleared) for gap in given.schedule.gaps.each())
    on_the_days &= seconds_within(spans, first, last) == 0
    calls, headway = calls.take(on_the_days[calls.run]), headway[on_the_days]
    odds: FloatArray = np.zeros(len(headway))
    late: IntArray = np.zeros(len(calls.run), int)
    if len(headway) and traffic.by_origin.sum() >= _LEAST_TRIPS_A_RUN * runs:
        log.info("Asking the taps about %s gaps between trains", f"{len(headway):,}")
        odds, late = _weigh_trial_runs(work, counts, given, calls)
        # One that has slid up to its neighbour only shares that train's riders.
        mean_late = group_sums(late, calls.run_starts) / np.diff(calls.run_starts)
        odds = np.where(np.abs(mean_late) > headway / 2, np.minimum(odds, 0), odds)
    calls = calls._replace(arrival=calls.arrival + late, departure=calls.departure + late)
    return AddedRuns(calls.take((odds > CLEAR_ODDS)[owners(calls.run_starts)]), notices(odds, runs))


def _weigh_trial_runs(
    work: Workspace, counts: TripCounts, given: MetroTables, possible: Calls
) -> tuple[FloatArray, IntArray]:
    """The log odds that each run ran, and if so each call's delay, under each station's walks."""
    traffic, config = counts.traffic, work.config
    assert traffic is not None
    names = [f"{_DOUBTFUL}{number}" for number in range(len(possible.run_starts) - 1)]
    timetable = given._replace(schedule=given.schedule.with_runs(possible, names)).timetable(
        traffic.days
    )
    supply = build_supply(timetable, config, given.given_tables, traffic.pairs, traffic.day_minutes)
    network, listed = supply.network, timetable.listed
    source = TripSource(work, counts.shards, traffic, network, work.share(network, "doubtful"))
    estimate = WalksPart().update(replace(first_estimate(source, supply), round=1))
    estimate = PathSharesPart(supply).update(estimate)

    tried = listed.of_runs(np.flatnonzero(pd.Index(listed.names).isin(names)[listed.name]))
    train = owners(network.run_starts)[tried.train_call[tried.run_starts[:-1]]]
    # One that was joined to a recorded lap cannot be weighed alone.
    alone = np.diff(network.run_starts)[train] == np.diff(tried.run_starts)
    by_day = pd.Series(train[alone]).groupby(tried.day[alone])
    doubtful = {int(day): trains.to_numpy() for day, trains in by_day}
    found = weigh_runs(network, estimate.model, estimate.days, doubtful)
    return found.log_odds[train], found.delay[tried.train_call].round().astype(int)


def weigh_runs(
    network: Network, model: JourneyModel, days: Days, doubtful: Mapping[int, IntArray]
) -> Verdicts:
    """The evidence that each trial run ran. `doubtful` has the trains to try on each day."""
    starts = network.run_starts
    verdicts = Verdicts(np.zeros(len(starts) - 1), np.zeros(starts[-1]))
    tried = {day: trains for day, trains in doubtful.items() if day in days.numbers}
    for day, found in days.map(_weigh_day, model, tried).items():
        verdicts.log_odds[tried[day]], verdicts.delay[members(starts, tried[day])[0]] = found
    return verdicts


def _weigh_day(day: Day, trains: IntArray, network: Network, model: JourneyModel) -> Verdicts:
    lookup = tabulate(model, network.platforms, HORIZON)
    (call, starts) = members(network.run_starts, trains)
    walks, trips = stepped_walks(model, lookup), day.trips_under(model.crowding.by_departure)
    evidence = delay_evidence(network, lookup, walks, trips, call)
    return Verdicts(*existence(evidence, starts, _ABOUT_MIDWAY))


def notices(log_odds: FloatArray, runs: int) -> list[Notice]:
    """A notice if runs were added or many are in doubt, from the log odds on each trial run and the
    number of recorded runs."""
    ran, did_not = int((log_odds > CLEAR_ODDS).sum()), int((log_odds < -CLEAR_ODDS).sum())
    untold = len(log_odds) - ran - did_not
    if not ran and untold <= _FEW_GAPS * runs:
        return []
    added = "Those that ran were added, at the times that the taps suggest (added_runs.csv). "
    message = (
        f"Gaps between trains leave room for {counted(len(log_odds), '{run|runs}')} that the "
        f"records may lack. The taps show that {ran:,} ran and that {did_not:,} did not, and "
        f"cannot tell for {untold:,}. {added if ran else ''}"
        "If others ran, their riders are put on the trains before and after, and waits come out "
        "too long. Complete the records if you can."
    )
    return [Notice("runs_missing", message)]
