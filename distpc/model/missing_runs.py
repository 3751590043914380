"""Whether a train ran in a gap of the records, and when (docs/method.md, Missing runs)."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distpc.core.arrays import FloatArray, IntArray, members
from distpc.core.errors import Notice, counted
from distpc.journey.days import Day
from distpc.journey.delay_chain import Lateness, existence
from distpc.journey.delay_evidence import delay_evidence, stepped_walks
from distpc.journey.model import JourneyModel, tabulate
from distpc.journey.slopes import HORIZON
from distpc.model.departure_fit import Days
from distpc.network.paths import Network

CLEAR_ODDS = np.log(100)
_FEW_GAPS = 0.005  # as a share of the runs: late trains alone make so many
_ABOUT_MIDWAY = Lateness(0, np.log(25), np.log(25))


class Verdicts(NamedTuple):
    log_odds: FloatArray  # by train: that it ran; 0 where it was not tried
    delay: FloatArray  # by call, if it did


def weigh_runs(
    network: Network, model: JourneyModel, days: Days, doubtful: Mapping[int, IntArray]
) -> Verdicts:
    """`doubtful` has the trains to try on each day."""
    starts = network.run_starts
    verdicts = Verdicts(np.zeros(len(starts) - 1), np.zeros(starts[-1]))
    tried = {day: trains for day, trains in doubtful.items() if day in days.trips}
    for day, found in days.map(_weigh_day, model, tried).items():
        verdicts.log_odds[tried[day]], verdicts.delay[members(starts, tried[day])[0]] = found
    return verdicts


def notices(log_odds: FloatArray, runs: int) -> list[Notice]:
    """Given the odds on each possible run, and how many the records have."""
    ran, did_not = int((log_odds > CLEAR_ODDS).sum()), int((log_odds < -CLEAR_ODDS).sum())
    untold = len(log_odds) - ran - did_not
    if not ran and untold <= _FEW_GAPS * runs:
        return []
    message = (
        f"Gaps between trains leave room for {counted(len(log_odds), '{run|runs}')} that the "
        f"records may lack. The taps show that {ran:,} ran and that {did_not:,} did not, and "
        f"cannot tell for {untold:,}. "
        + "Those that ran were added, at the times that the taps suggest (added_runs.csv). "
        * bool(ran)
        + "If others ran, their riders are put on the trains before and after, and waits come out "
        "too long. Complete the records if you can."
    )
    return [Notice("runs_missing", message)]


def _weigh_day(day: Day, trains: IntArray, network: Network, model: JourneyModel) -> Verdicts:
    lookup, (call, starts) = (
        tabulate(model, network.platforms, HORIZON),
        members(network.run_starts, trains),
    )
    walks, trips = stepped_walks(model, lookup), day.trips_under(model.crowding.by_departure)
    evidence = delay_evidence(network, lookup, walks, trips, call)
    return Verdicts(*existence(evidence, starts, _ABOUT_MIDWAY))
