"""The account of rows read and dropped, so that none is lost silently, and the riders that each
remaining trip stands for."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from distpc.config import Data
from distpc.core.arrays import Array, BoolArray, IntArray
from distpc.core.clock import DAY
from distpc.core.text import listing, nearest

REASONS = {
    "missing_value": "a card, station or time is empty",
    "far_outside": "it is months from nearly all others, as from a gate whose clock was reset",
    "unknown_station": "a station is not in the timetable",
    "duplicate": "the row repeats another",
    "same_station": "it ends where it began",
    "tap_out_before_tap_in": "it ends before it begins",
    "too_long": "it takes longer than journey.max_journey",
    "outside_period": "it is outside data.period",
    "excluded": "it is in data.period.exclude",
    "not_selected": "it is outside data.select",
    "no_path": "no path joins its stations",
    "not_covered": "the trains on record complete none of its paths",
    "zero_likelihood": "no path can explain its tap-out",
    "held_out": "its card is kept for validation",
}
# By the config, and no fault.
_CHOSEN = ("outside_period", "excluded", "not_selected", "held_out")
_UNPAIRED = {"no_exit": 1, "no_entry": 1, "shared_card": 0.5}  # the trips that a tap stands for
TAP_REASONS = {
    "other_kind": "it is neither an entry nor an exit; the table's `values` can say which are",
    "missing_value": "its card or time is empty",
    "duplicate": "the row repeats another",
    "no_exit": "an entry is not followed by an exit",
    "no_entry": "an exit does not follow an entry",
    "shared_card": "many riders share its card number, so its entries and exits cannot be paired",
}
WHY_LOST = TAP_REASONS | REASONS | {"in_train_gap": "the train records have a gap at its time"}
_FAR_DAYS, _STRAY_SHARE, _RESET_BEFORE = 90, 0.01, 3650  # the last is a day number: 1980
_BROKEN = ("tap_out_before_tap_in", "too_long", "far_outside")


@dataclass
class Tally:
    """Counts of the rows that were read, and of those that were dropped, by reason."""

    read: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # never a card number
    unknown_stations: Counter[str] = field(default_factory=Counter)
    taps: Counter[str] = field(default_factory=Counter)  # read, pairs, joined, and TAP_REASONS
    days: list[int] = field(default_factory=list)  # on which there are taps
    utc_offsets: list[int] = field(default_factory=list)  # that were dropped from times
    used_by_day: Counter[str] = field(default_factory=Counter)  # day numbers, as JSON keys
    read_by_day: Counter[str] = field(default_factory=Counter)
    filled: list[str] = field(default_factory=list)  # the columns that have any value
    in_train_gaps: int = 0  # trips that count in the loads, but from which nothing is learnt

    @property
    def faults(self) -> Counter[str]:
        """The trips that were lost, by reason. A tap without its pair is a trip too."""
        lost = Counter({why: n for why, n in self.dropped.items() if why not in _CHOSEN})
        # Taps are counted before the config chooses among the trips.
        chosen = 1 - sum(self.dropped[why] for why in _CHOSEN) / max(self.read, 1)
        unpaired = {why: round(chosen * n * self.taps[why]) for why, n in _UNPAIRED.items()}
        return +(lost + Counter(unpaired | {"in_train_gap": self.in_train_gaps}))

    @property
    def wanted(self) -> int:
        """The trips that the config asks for."""
        return self.sound + self.faults.total()

    @property
    def sound(self) -> int:
        """The used trips that say something of their paths: those outside gaps in the trains."""
        return self.used - self.in_train_gaps

    @property
    def used(self) -> int:
        return self.read - self.dropped.total()

    def note_days(self, local: IntArray) -> None:
        counts = pd.Series(local // DAY).value_counts()
        self.days += counts.index.tolist()
        self.read_by_day.update({str(day): int(count) for day, count in counts.items()})

    def note_filled(self, filled: Callable[[str], Array], columns: Iterable[str]) -> None:
        self.filled += [name for name in columns if name not in self.filled and filled(name).any()]

    def usual_days(self) -> list[int]:
        """The days with taps, less any few taps that are months from the others."""
        days = np.array(self.days, int)
        spell = np.cumsum(np.diff(days, prepend=days[:1]) > _FAR_DAYS)
        taps = np.bincount(spell, [self.read_by_day[str(day)] for day in self.days])
        is_reset = days < _RESET_BEFORE
        stray = (taps[spell] < _STRAY_SHARE * taps.sum()) | (is_reset & ~is_reset.all())
        return list(days[~stray].tolist())

    @property
    def busy_days(self) -> int:
        """The days with at least half as many used trips as the busiest."""
        most = max(self.used_by_day.values())
        return sum(2 * trips >= most for trips in self.used_by_day.values())

    def note_used(self, local: IntArray) -> None:
        counts = pd.Series(local // DAY).value_counts()
        self.used_by_day.update({str(day): int(trips) for day, trips in counts.items()})

    def drop(
        self,
        keep: BoolArray,
        reason: str,
        faulty: BoolArray,
        describe: Callable[[int], str] | None = None,
    ) -> None:
        """Take the faulty rows out of `keep`. A row counts under the first reason that it meets."""
        rows = np.flatnonzero(keep & faulty)
        if len(rows):
            keep[rows] = False
            self.dropped[reason] += len(rows)
            if describe and reason not in self.examples:
                self.examples[reason] = describe(int(rows[0]))

    @classmethod
    def sum(cls, tallies: Iterable["Tally"]) -> "Tally":
        total = cls()
        for tally in tallies:
            total.read += tally.read
            total.dropped += tally.dropped
            total.taps += tally.taps
            total.in_train_gaps += tally.in_train_gaps
            total.read_by_day += tally.read_by_day
            total.filled = sorted({*total.filled, *tally.filled})
            total.used_by_day += tally.used_by_day
            total.unknown_stations += tally.unknown_stations
            total.examples = tally.examples | total.examples
            total.days = sorted({*total.days, *tally.days})
            total.utc_offsets = sorted({*total.utc_offsets, *tally.utc_offsets})
        return total

    def commonest_unknown(self) -> dict[str, int]:
        """A name with digits that is seen once may be a card number in the wrong column."""
        ranked = sorted(self.unknown_stations.items(), key=lambda item: (-item[1], item[0]))
        return {name: n for name, n in ranked[:20] if n > 1 or not re.search(r"\d{4}", name)}

    def unknown_names(self, stations: list[str]) -> str:
        """The commonest unknown stations, each with the nearest known name."""
        guesses = {name: nearest(name, stations, 1) for name in self.commonest_unknown()}
        return listing(
            (f"{n!r} ({near[0]!r}?)" if near else repr(n) for n, near in guesses.items()), 10
        )

    def summary(self) -> dict[str, object]:
        dropped = dict(sorted(self.dropped.items(), key=lambda item: (-item[1], item[0])))
        return {"read": self.read, "used": self.used, "dropped": dropped}

    def tap_summary(self) -> dict[str, object]:
        """read = 2 * pairs + the dropped, and pairs = the trips read + joined."""
        dropped = {reason: self.taps[reason] for reason in TAP_REASONS if self.taps[reason]}
        return {key: self.taps[key] for key in ("read", "pairs", "joined")} | {"dropped": dropped}


def unpaired_trips(taps: Mapping[str, int]) -> int:
    """The trips that the unpaired taps stand for. `taps` counts dropped taps by reason."""
    return round(sum(share * taps.get(why, 0) for why, share in _UNPAIRED.items()))


def riders_per_trip(tally: Tally, clean: int, missing: float, data: Data) -> float:
    """The riders that each of the `clean` trips stands for, from the tally of reading.

    A broken record was a rider. A repeated row was not, nor was one who left by the same station,
    or who used a station of a line that the config leaves out. Trips that are `missing` from a
    gap are allowed for apart, and may be those same broken records.
    """
    dropped, taps = tally.dropped, tally.taps
    broken = sum(dropped[reason] for reason in _BROKEN)
    broken += 0 if data.reads_some_lines else dropped["unknown_station"]
    factor = 1 + broken / max(clean, 1)
    # These are counted before the period is applied, so they are set against all that was read.
    factor *= tally.read / max(tally.read - dropped["missing_value"], 1)
    factor *= 1 + unpaired_trips(taps) / max(taps["pairs"], 1)
    return max(factor / (1 + missing), 1) / data.share_of_riders
