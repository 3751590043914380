"""Independent counts of riders on links, beside the run's own loads (docs/service.md, Counts)."""

import numpy as np
import pandas as pd

from distpc.core.arrays import FloatArray, IntArray, changes
from distpc.core.clock import DAY, DAY_STARTS, HOUR, Clock, service_day
from distpc.data.gaps import EXCLUDED, OFF_RECORD, seconds_within
from distpc.data.given import Given
from distpc.network.paths import Network
from distpc.network.timetable import Timetable


def matched_counts(given: Given, ran: Timetable, days: IntArray) -> pd.DataFrame:
    """The table with a row for each place where a count may have been made: a `platform` for a
    span of time, and for a train the `call` that it makes on a `service_day`. `count` numbers the
    given rows."""
    frame = given.frame.assign(count=np.arange(len(given.frame)))
    in_train = frame["run"].notna()
    link, line = ran.platforms.T
    platforms = pd.DataFrame({"station": ran.links[link, 0], "next": ran.links[link, 1]})
    places = frame.merge(platforms.assign(on=line, platform=np.arange(len(link))), on="station")
    places = _agreeing(places)
    reason = "is not the next stop of any train from this station on this line. Correct it"
    given.rows.require(frame["count"].isin(places["count"]).to_numpy(), "towards", reason)

    trains = _agreeing(frame[in_train].merge(_calls(ran, frame["run"]), on=["run", "station"]))
    trains = trains[(trains["day"] < 0) | (trains["day"] == trains["service_day"])]
    is_due = in_train & ((frame["day"] < 0) | frame["day"].isin(days))
    is_found = frame["count"].isin(trains["count"])
    reason = "does not leave this station that way on the days of the trips. Correct it"
    given.rows.require((is_found | ~is_due).to_numpy(), "run", reason)
    twice = trains.loc[trains.duplicated(["count", "service_day"]), "count"]
    reason = (
        "leaves this station more than once that day. Add its `line` and `towards`, or count a span"
    )
    given.rows.require(~frame["count"].isin(twice).to_numpy(), "run", reason)
    parts = [places[places["run"].isna()], trains, frame[in_train & ~is_found]]
    table = pd.concat(parts).drop(columns=["on", "next"])
    table = table.sort_values("count", kind="stable", ignore_index=True)
    places_and_days = dict.fromkeys(("platform", "call", "service_day"), -1)
    return table.fillna(places_and_days).astype(dict.fromkeys(places_and_days, int))


def _agreeing(rows: pd.DataFrame) -> pd.DataFrame:
    """Those whose line and next stop are as given, or were not given."""
    is_line = (rows["line"] < 0) | (rows["line"] == rows["on"])
    return rows[is_line & ((rows["towards"] < 0) | (rows["towards"] == rows["next"]))]


def _calls(ran: Timetable, names: pd.Series) -> pd.DataFrame:
    """The departures of the runs that have some names."""
    listed = ran.listed
    calls = listed.of_runs(np.flatnonzero(pd.Index(listed.names).isin(names.dropna())[listed.name]))
    run = calls.run
    at = np.flatnonzero(~changes(run)[1:])
    return pd.DataFrame(
        {
            "run": pd.Series(np.array(calls.names, object)[calls.name[run[at]]], dtype=names.dtype),
            "station": calls.station[at],
            "next": calls.station[at + 1],
            "on": calls.line[run[at]],
            "service_day": calls.day[run[at]],
            "call": calls.train_call[at],
        }
    )


def estimated_counts(
    matched: pd.DataFrame, as_run: Network, load: FloatArray, days: IntArray, clock: Clock
) -> pd.DataFrame:
    """The given rows, with `estimated` and `geh`. A count with no date is set against the mean of
    the `days`, which are those with all of their riders. `load` is by call."""
    undated = matched[(matched["day"] < 0) & (matched["platform"] >= 0)]
    on_days = undated.drop(columns="service_day").merge(
        pd.Series(days, name="service_day"), "cross"
    )
    rows = pd.concat([matched[(matched["day"] >= 0) | (matched["call"] >= 0)], on_days])
    day, on_day, call, platform, start, end = (
        rows[name].to_numpy(np.int64)
        for name in ("day", "service_day", "call", "platform", "start", "end")
    )
    midnight = DAY * np.where(day >= 0, day, on_day + (end <= DAY_STARTS))
    first, last = (clock.instants(midnight + own) for own in (start, end))
    riders = np.where(call >= 0, load[call], _in_spans(as_run, load, platform, first, last))

    # A span from midnight is of that date, though its first hours belong to the evening before.
    since = np.where(end > DAY_STARTS, np.maximum(start, DAY_STARTS), start)
    from_day, to_day = (
        np.where(call >= 0, on_day, service_day(midnight + own)) for own in (since, end - 1)
    )
    among_days = np.searchsorted(days, to_day, "right") - np.searchsorted(days, from_day)
    is_known = (among_days > to_day - from_day) & (np.maximum(call, platform) >= 0)
    is_known &= (rows["days"] < 0) | (rows["days"] == clock.is_weekend(from_day)) | (day >= 0)
    # The trains after a gap lack the riders who tapped in during it.
    leaves = as_run.departures.arrival[call] + np.int64(as_run.epoch)
    first, last = np.where(call >= 0, leaves, first), np.where(call >= 0, leaves + 1, last)
    is_known &= seconds_within(as_run.gaps.each(*OFF_RECORD, EXCLUDED), first - HOUR, last) == 0
    by_day = pd.Series(riders[is_known]).groupby(
        [rows["count"].to_numpy()[is_known], from_day[is_known]]
    )
    table = matched.drop_duplicates("count").set_index("count")
    table["estimated"] = by_day.sum().groupby(level=0).mean()
    both, gap = table["estimated"] + table["riders"], table["estimated"] - table["riders"]
    return table.assign(geh=np.sqrt(2 * gap**2 / both.clip(lower=np.finfo(float).tiny)))


def _in_spans(
    as_run: Network, load: FloatArray, platform: IntArray, first: IntArray, last: IntArray
) -> FloatArray:
    """The riders who leave each platform from one instant to another."""
    trains = as_run.departures
    counted = np.flatnonzero(np.isin(trains.platform, platform))

    def keys(platform: IntArray, time: IntArray) -> IntArray:
        return np.asarray((platform.astype(np.int64) << 40) + time)

    listed = keys(trains.platform[counted], trains.time[counted] + np.int64(as_run.epoch))
    order = np.argsort(listed)
    so_far = np.append(0, np.cumsum(load[trains.call[counted[order]]]))
    before, after = (np.searchsorted(listed[order], keys(platform, own)) for own in (first, last))
    return np.asarray(so_far[after] - so_far[before])
