"""Raw taps, and pairing them into trips."""

from collections import Counter

import numpy as np
import pyarrow as pa

from distpc.core.arrays import IntArray, changes, sort_order
from distpc.core.text import fold
from distpc.data.tally import Tally
from distpc.data.trips import Trips
from distpc.read.riders.cards import Kinds, card_columns
from distpc.read.riders.trips import Rules
from distpc.read.tables.rows import Rows

# Exits sort first, so that one trip can end and the next begin within a second.
OUT, TRANSFER_OUT, IN, TRANSFER_IN = range(4)
KINDS = {
    **dict.fromkeys(("in", "entry", "enter", "entrance", "tap_in"), IN),
    **dict.fromkeys(("out", "exit", "tap_out"), OUT),
    "transfer_exit": TRANSFER_OUT,  # TIDES: the rider is on the way to another gate
    "transfer_entrance": TRANSFER_IN,
}
_TRANSFER_EXIT_SECONDS = 1800


def parse_taps(rows: Rows, tally: Tally, rules: Rules, kinds: Kinds) -> pa.Table:
    """The entries and exits of a piece of `taps`, typed."""
    labels = rows.labels("kind")
    kind = labels.through([KINDS.get(fold(name), -1) for name in labels.names])
    complete = rows.filled("card", "time", *{"date"} & set(rows.columns))
    keep = (kind >= 0) & complete
    tally.taps.update(
        read=len(rows),
        other_kind=int((kind < 0).sum()),
        missing_value=int(((kind >= 0) & ~complete).sum()),
    )
    tally.note_filled(rows.filled, rows.columns)
    rows = rows.where(keep)
    time, _ = rules.instants(rows, "time", tally)
    tally.note_days(rules.clock.local(time[kind[keep] >= IN]))
    # A tap at an unknown station still takes part, or its neighbours would pair up wrongly.
    station = rules.station_codes(rows, "station", tally.unknown_stations)
    columns = {"station": station, "time": time, "kind": kind[keep].astype(np.int8)}
    return pa.table(card_columns(rows, kinds) | columns)


def pair_taps(taps: pa.Table, card: IntArray, keys: IntArray, rules: Rules, tally: Tally) -> Trips:
    """A trip is an entry whose card's next tap is an exit."""
    station, time, kind = (taps[name].to_numpy() for name in ("station", "time", "kind"))
    order = sort_order(card, time, station, kind)
    distinct = changes(*(column[order] for column in (card, time, station, kind)))
    order = _entry_first(order[distinct], card, time, kind)
    entering = kind[order] >= IN
    first = np.flatnonzero(entering[:-1] & ~entering[1:] & ~changes(card[order])[1:])
    enter, leave = order[first], order[first + 1]
    counts = Counter(
        duplicate=int((~distinct).sum()),
        no_exit=int(entering.sum()) - len(first),
        no_entry=int((~entering).sum()) - len(first),
        pairs=len(first),
    )
    allowed = np.where(kind[leave[:-1]] == TRANSFER_OUT, _TRANSFER_EXIT_SECONDS, -1)
    if rules.config.data.join_within:
        at_interchange = np.isin(station[leave[:-1]], rules.interchanges)
        allowed = np.maximum(
            allowed, np.where(at_interchange, 60 * rules.config.data.join_within, -1)
        )
    is_transfer = (kind[leave[:-1]] == TRANSFER_OUT) & (kind[enter[1:]] == TRANSFER_IN)
    carries_on = (
        (card[leave[:-1]] == card[enter[1:]])
        & ((station[leave[:-1]] == station[enter[1:]]) | is_transfer)
        & (time[enter[1:]] - time[leave[:-1]] <= allowed)
        & (station[enter[:-1]] != station[leave[1:]])  # an errand and back is two trips
    )
    if carries_on.any():
        enter, leave = enter[np.append(True, ~carries_on)], leave[np.append(~carries_on, True)]
    tally.taps.update(counts, joined=int(carries_on.sum()))
    tally.read += len(enter)
    duration = np.minimum(time[leave] - time[enter], 2**30).astype(np.int32)
    everyone = np.ones(len(enter), bool)
    return Trips(
        card[enter],
        keys[card[enter]],
        station[enter],
        station[leave],
        time[enter],
        duration,
        everyone,
    )


def _entry_first(order: IntArray, card: IntArray, time: IntArray, kind: IntArray) -> IntArray:
    """Of an exit and an entry in one second, the entry comes first unless a trip is under way."""
    entering, same_card = kind[order] >= IN, ~changes(card[order])
    under_way = np.roll(entering, 1) & same_card
    tied = ~changes(card[order], time[order])[1:] & entering[1:] & ~entering[:-1]
    first = np.flatnonzero(tied & ~under_way[:-1])
    order[first], order[first + 1] = order[first + 1], order[first]
    return order
