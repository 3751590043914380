"""Lognormal walk times, which one each step of each path takes, and how much longer they are in the
peaks (docs/method.md, Walks)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from distpc import config
from distpc.core.arrays import BoolArray, FloatArray, IntArray, owners
from distpc.core.clock import DAY_TYPES, MINUTES, clock_text, minute_of_day
from distpc.data.given import WALK_KINDS, Given
from distpc.data.schedule import Geography
from distpc.network.paths import Network

ACCESS, TRANSFER, EGRESS = range(3)
ASSUMED_MEDIANS, ASSUMED_SPREAD = (90.0, 120.0, 70.0), 0.5
QUALIFIERS = ["line", "towards", "from_line", "from_towards"]


@dataclass(frozen=True)
class Walks:
    station: IntArray
    kind: IntArray
    qualifiers: IntArray  # walk, QUALIFIERS; -1 for any
    median: FloatArray
    spread: FloatArray
    median_given: BoolArray
    spread_given: BoolArray
    before_step: IntArray  # the walk to each step's platform
    after_path: IntArray  # each path's egress

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def mean(self) -> FloatArray:
        return np.asarray(self.median * np.exp(self.spread**2 / 2))

    @property
    def is_passage(self) -> BoolArray:
        """Whether each is a transfer between two platforms that is learnt, and not given."""
        return np.asarray((self.qualifiers >= 0).any(axis=1) & ~self.median_given)

    def table(self) -> pd.DataFrame:
        """One row a walk, with the columns of `walk_table`."""
        names = ("station", "kind", "median", "spread", "median_given", "spread_given")
        qualifiers = dict(zip(QUALIFIERS, self.qualifiers.T, strict=True))
        return pd.DataFrame({name: getattr(self, name) for name in names} | qualifiers)

    def trips(self, network: Network, path_trips: FloatArray) -> FloatArray:
        """How many trips take each walk, from those on each path."""
        before = np.bincount(self.before_step, path_trips[owners(network.step_starts)], len(self))
        return np.asarray(before + np.bincount(self.after_path, path_trips, len(self)))

    def mean_minutes(self) -> tuple[FloatArray, FloatArray]:
        return self.mean[self.before_step] / 60, self.mean[self.after_path] / 60


class Peaks(NamedTuple):
    """Factors on the access and egress walks by time of day. Their logs are given at knots, and
    interpolated linearly around each type of day."""

    day_minute: IntArray  # ascending
    log_factor: FloatArray

    @classmethod
    def given(cls, options: config.Peaks | None) -> "Peaks":
        knots = sorted(
            (number * MINUTES + minute_of_day(time) % MINUTES, factor)
            for number, days in enumerate(DAY_TYPES)
            for time, factor in getattr(options, days, {}).items()
        )
        day_minute, factor = np.reshape(knots, (-1, 2)).T
        return cls(day_minute.astype(np.int64), np.log(factor))

    def as_config(self) -> dict[str, dict[str, float]]:
        factors: dict[str, dict[str, float]] = {}
        for day_minute, value in zip(self.day_minute.tolist(), self.log_factor, strict=True):
            days, minute = divmod(day_minute, MINUTES)
            factors.setdefault(DAY_TYPES[days], {})[clock_text(minute)] = float(np.exp(value))
        return factors

    def by_day_minute(self) -> FloatArray:
        values = np.zeros((len(DAY_TYPES), MINUTES))
        for days in np.unique(self.day_minute // MINUTES):
            own = self.day_minute // MINUTES == days
            knots = self.day_minute[own] % MINUTES, self.log_factor[own]
            values[days] = np.interp(np.arange(MINUTES), *knots, period=MINUTES)
        return values.ravel()

    def basis(self) -> FloatArray:
        """By knot and day minute: the derivative of `by_day_minute` by each log factor."""
        units = np.eye(len(self.day_minute))
        return np.reshape(
            [Peaks(self.day_minute, unit).by_day_minute() for unit in units], (-1, 2 * MINUTES)
        )


NO_PEAKS = Peaks.given(None)


def walk_from_metres(metres: FloatArray, speed: config.WalkSpeed) -> tuple[FloatArray, float]:
    """The median and spread of the time to walk a distance at a lognormal speed."""
    variance = np.log1p((speed.sd / speed.mean) ** 2)
    return metres * np.exp(variance / 2) / speed.mean, float(np.sqrt(variance))


def walk_table(
    stations: int, options: config.Journey, given: Given | None, geography: Geography | None
) -> pd.DataFrame:
    """Every station's three walks, in order of kind and station, then the qualified ones."""
    kind, station = np.divmod(np.arange(3 * stations), stations)
    table = pd.DataFrame({"station": station, "kind": kind, **dict.fromkeys(QUALIFIERS, -1)})
    table[["median", "spread"]] = np.nan
    if given is not None:
        rows = given.frame.copy()
        median, spread = walk_from_metres(rows["metres"].to_numpy(), options.walk_speed)
        in_metres = rows["metres"].notna()
        rows["median"] = rows["median"].mask(in_metres, median)
        rows["spread"] = rows["spread"].mask(in_metres & rows["spread"].isna(), spread)
        table = in_order(pd.concat([table, rows[table.columns]]))
    for name, assumed in (("median", ASSUMED_MEDIANS), ("spread", [ASSUMED_SPREAD] * 3)):
        general = np.array([getattr(getattr(options, k), name) for k in WALK_KINDS], float)
        values = table[name].fillna(pd.Series(general[table["kind"]]))
        table[f"{name}_given"] = values.notna()
        table[name] = values.fillna(pd.Series(np.array(assumed)[table["kind"]]))
    if geography is not None:  # a feed's transfer times are a start, and not a survey
        seeds = pd.Series(geography.transfer_seconds, TRANSFER * stations + np.arange(stations))
        table["median"] = (
            seeds.clip(30, 900)
            .combine_first(table["median"])
            .mask(table["median_given"], table["median"])
        )
    return table


def in_order(table: pd.DataFrame) -> pd.DataFrame:
    """The last row for each walk, as `walk_table` orders them."""
    table = table.drop_duplicates(["station", "kind", *QUALIFIERS], keep="last")
    table = table.assign(qualified=(table[QUALIFIERS] >= 0).any(axis=1))
    table = table.sort_values(["qualified", "kind", "station", *QUALIFIERS], ignore_index=True)
    return table.drop(columns="qualified")


def transfer_minutes(table: pd.DataFrame, stations: int) -> FloatArray:
    """Each station's mean transfer walk."""
    rows = table[TRANSFER * stations : (TRANSFER + 1) * stations]
    return np.asarray(rows["median"] * np.exp(rows["spread"] ** 2 / 2) / 60)


def assign_walks(network: Network, table: pd.DataFrame) -> Walks:
    """Give each step the row of `table` that says most about it."""
    stations, legs, leg = len(network.stations), network.legs, network.step_leg
    first = np.zeros(len(leg), bool)
    first[network.step_starts[:-1]] = True
    last_leg = leg[network.step_starts[1:] - 1]
    towards = network.links[legs.link, 1]
    steps = np.where(first, ACCESS, TRANSFER) * stations + legs.board[leg]
    general = np.concatenate([steps, EGRESS * stations + legs.alight[last_leg]])
    boarded = np.concatenate([leg, last_leg])
    left = np.concatenate([np.where(first, -1, np.roll(leg, 1)), last_leg])
    heading = np.concatenate([towards[leg], legs.onward[last_leg]])

    on_line = np.pad(legs.on_lines(len(network.lines)), ((0, 1), (0, 0)))  # and a row for no leg
    onward = np.append(legs.onward, -1)
    chosen = general.copy()
    qualified = table[3 * stations :]
    users = pd.Series(general).groupby(general).indices if len(qualified) else {}
    least_first = (qualified[QUALIFIERS] >= 0).sum(axis=1).sort_values(kind="stable").index
    for row in qualified.loc[least_first].itertuples():
        at = users.get(row.kind * stations + row.station, np.zeros(0, int))
        fits = (row.line < 0) | on_line[boarded[at], row.line]
        fits &= (row.towards < 0) | (heading[at] == row.towards)
        fits &= (row.from_line < 0) | on_line[left[at], row.from_line]
        fits &= (row.from_towards < 0) | (onward[left[at]] == row.from_towards)
        chosen[at[fits]] = row.Index

    # A learnt passage is shrunk towards its station's walk, so that stays even if it is not taken.
    used = np.union1d(chosen, general[~table["median_given"].to_numpy()[chosen]])
    rows, renumbered = table.loc[used], np.searchsorted(used, chosen).astype(np.int32)
    return Walks(
        qualifiers=rows[QUALIFIERS].to_numpy(),
        **{name: rows[name].to_numpy() for name in rows.columns.drop(QUALIFIERS)},
        before_step=renumbered[: len(leg)],
        after_path=renumbered[len(leg) :],
    )
