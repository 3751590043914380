"""Trips: from rows of a file to the clean trips of whole cards."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distpc.config import Config
from distpc.core.arrays import FloatArray, IntArray, changes, sort_order
from distpc.core.clock import DAY, DAY_TYPES, MINUTES, Clock, day_number, minute_of_day
from distpc.core.errors import ConfigError
from distpc.data.schedule import Schedule
from distpc.data.stations import UNKNOWN, Directory
from distpc.data.tally import Tally
from distpc.data.trips import UNDATED_DAY, Fares, Trips
from distpc.read.riders.cards import Kinds, card_columns
from distpc.read.tables.rows import Rows


@dataclass(frozen=True)
class Rules:
    """What decides whether a trip is kept."""

    stations: Directory
    config: Config
    undated_day: int | None  # the day of trips given in times of day, if the trains settle it
    origins: list[int]
    destinations: list[int]
    interchanges: IntArray
    reads_fares: bool = False

    @classmethod
    def of(cls, config: Config, schedule: Schedule) -> "Rules":
        days, start = schedule.days(), config.data.period.start
        undated_day = UNDATED_DAY if days is None else int(days[0]) if len(days) == 1 else None
        stations, select = schedule.stations, config.data.select
        for name in select.origins + select.destinations:
            if stations.code(name) == UNKNOWN:
                raise ConfigError(f"data.select: {name!r} {stations.complaint(name)}")
        return cls(
            stations,
            config,
            day_number(start) if start else undated_day,
            [stations.code(name) for name in select.origins],
            [stations.code(name) for name in select.destinations],
            schedule.interchanges() if config.data.join_within else np.zeros(0, bool),
        )

    @property
    def clock(self) -> Clock:
        return self.config.data.clock

    def instants(self, rows: Rows, column: str, tally: Tally) -> tuple[IntArray, bool]:
        """A column's times, and whether their dates came with them."""
        times = rows.times(column)
        tally.utc_offsets += times.offsets
        if times.dated or not len(rows):
            return times.seconds, not rows.has_days
        if self.undated_day is None:
            reason = "has no date. Map a `date` column, or name the day in data.period.start"
            rows.fail(0, column, reason)
        return self.clock.instants(times.seconds + self.undated_day * DAY), False

    def station_codes(self, rows: Rows, column: str, unknown: Counter[str]) -> IntArray:
        labels = rows.labels(column)
        codes = [self.stations.code(name) for name in labels.names]
        if UNKNOWN in codes:
            counts = np.bincount(labels.codes + 1, minlength=len(codes) + 1)[1:].tolist()
            names = zip(labels.names, codes, counts, strict=True)
            unknown.update({name: n for name, code, n in names if code == UNKNOWN and n})
        return labels.through(codes).astype(np.int16)


def parse_trips(rows: Rows, tally: Tally, rules: Rules, kinds: Kinds) -> pa.Table:
    """The complete rows of a piece of `trips`, typed."""
    tally.read += len(rows)
    keep = np.ones(len(rows), bool)
    needed = ("card", "origin", "destination", "tap_in", "tap_out", *{"date"} & set(rows.columns))
    tally.note_filled(rows.filled, rows.columns)
    tally.drop(keep, "missing_value", ~rows.filled(*needed))
    rows = rows.where(keep)
    tap_in, _ = rules.instants(rows, "tap_in", tally)
    tally.note_days(rules.clock.local(tap_in))
    tap_out, own_date = rules.instants(rows, "tap_out", tally)
    backwards = np.flatnonzero(tap_out < tap_in)
    if len(backwards):
        # The tap-out may lie in the hour that passes twice, or, lacking a date, after midnight.
        local, tap_out = rules.clock.local(tap_out[backwards]), tap_out.copy()
        for days in (0,) if own_date else (0, 1):
            later = rules.clock.instants(local + days * DAY, second_pass=True)
            took = later - tap_in[backwards]
            fits = (took >= 0) & (took <= rules.config.journey.max_journey)
            tap_out[backwards[fits]] = later[fits]
    stations = {
        end: rules.station_codes(rows, end, tally.unknown_stations)
        for end in ("origin", "destination")
    }
    columns = {**card_columns(rows, kinds), **stations, "tap_in": tap_in, "tap_out": tap_out}
    if rules.reads_fares:
        rows.require(rows.filled("fare"), "fare", "is not allowed here. Give 0 for a free trip")
        columns["fare"] = rows.numbers("fare")
    return pa.table(columns)


class Cleaned(NamedTuple):
    trips: Trips
    rows: IntArray  # of each, before it was sorted
    faulty: IntArray  # the dropped rows that were riders of the period all the same

    def fares(self, by_row: FloatArray) -> Fares:
        return Fares(by_row[self.rows], float(by_row[self.faulty].sum()))


def clean_trips(trips: Trips, rules: Rules, days: list[int], tally: Tally) -> Cleaned:
    """Drop what is no trip, and mark what the config selects. `days` are the usual ones."""
    order = sort_order(trips.card, trips.tap_in, trips.duration, trips.origin, trips.destination)
    trips = trips.take(order)
    local = rules.clock.local(trips.tap_in)

    def describe(row: int) -> str:
        ends = rules.stations.text(np.maximum([trips.origin[row], trips.destination[row]], -1))
        when = str(np.datetime64(int(local[row]), "s")).replace("T", " ")
        when = when.partition(" ")[2] if max(days, default=0) < 365 else when
        return f"{ends[0]} to {ends[1]} at {when}, {trips.duration[row] / 60:.0f} min"

    period, keep = rules.config.data.period, np.ones(len(local), bool)
    if period.start:
        tally.drop(keep, "outside_period", local < day_number(period.start) * DAY)
    if period.end:
        tally.drop(keep, "outside_period", local >= (day_number(period.end) + 1) * DAY)
    if period.exclude:
        tally.drop(keep, "excluded", period.excludes(local))
    if not (period.start and period.end):
        tally.drop(keep, "far_outside", ~np.isin(local // DAY, days), describe)
    repeats = ~changes(trips.card, trips.tap_in, trips.duration, trips.origin, trips.destination)
    is_known = np.minimum(trips.origin, trips.destination) >= 0
    is_rider = keep & ~repeats & (is_known | (not rules.config.data.reads_some_lines))
    tally.drop(keep, "unknown_station", ~is_known)
    tally.drop(keep, "duplicate", repeats, describe)
    tally.drop(keep, "same_station", trips.origin == trips.destination, describe)
    tally.drop(keep, "tap_out_before_tap_in", trips.duration < 0, describe)
    tally.drop(keep, "too_long", trips.duration > rules.config.journey.max_journey, describe)

    selected = keep.copy()
    if period.hours or period.days != "all":
        day_type, minute = np.divmod(rules.clock.day_minutes(trips.tap_in), MINUTES)
        start, end = map(minute_of_day, period.hours or ("0:00", "24:00"))
        tally.drop(
            selected, "outside_period", (minute - start) % MINUTES > (end - start - 1) % MINUTES
        )
        if period.days != "all":
            tally.drop(selected, "outside_period", day_type != DAY_TYPES.index(period.days))
    for chosen, column in ((rules.origins, trips.origin), (rules.destinations, trips.destination)):
        if chosen:
            tally.drop(selected, "not_selected", ~np.isin(column, chosen))
    trips = trips._replace(selected=selected)
    return Cleaned(trips if keep.all() else trips.take(keep), order[keep], order[is_rider & ~keep])


def as_trips(rows: pa.Table, card: IntArray, keys: IntArray) -> Trips:
    """Parsed rows, not yet sorted or cleaned."""
    origin, destination, tap_in, tap_out = (
        rows[name].to_numpy() for name in ("origin", "destination", "tap_in", "tap_out")
    )
    duration = np.clip(tap_out - tap_in, -(2**30), 2**30).astype(np.int32)
    return Trips(card, keys[card], origin, destination, tap_in, duration, np.ones(len(card), bool))
