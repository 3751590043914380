"""Card numbers that many riders share, as single tickets often do (docs/inputs.md, Single
tickets)."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distpc.core.arrays import BoolArray, IntArray, changes, sort_order
from distpc.core.clock import DAY
from distpc.read.riders.taps import IN

_CLASHES, _CLASH_SHARE = 10, 0.1  # times that a card is in two places: in all, and for each trip
_BUSY_DAY, _CROWD = 30, 500  # trips in a day: more than a person makes, and more than any could
_CLASH_SECONDS = 900  # between two entries, or two exits, with no tap between them
_STANDS_OUT = 4  # times the trips of the median card


class CardUse(NamedTuple):
    """How much each card is used, and how often it is in two places at once."""

    trips: IntArray
    on_busiest_day: IntArray
    clashes: IntArray

    def is_shared(self, usual_trips: float) -> BoolArray:
        """Whether no one person could make a card's trips. It must also stand out from the usual
        card, since simulated riders, as in the paper, may all have any number at once."""
        clashes = self.clashes >= np.maximum(_CLASHES, _CLASH_SHARE * self.trips)
        is_odd = (clashes | (self.on_busiest_day > _BUSY_DAY)) & (
            self.trips >= _STANDS_OUT * usual_trips
        )
        return np.asarray(is_odd | (self.on_busiest_day > _CROWD))


class Sharing(NamedTuple):
    """What a shard tells the driver of its cards."""

    cards_by_trips: Counter[int]
    shared: CardUse  # of those that were taken as shared


def usual_trips(shards: list[Sharing]) -> int:
    """The number of trips that the median card makes."""
    cards = pd.Series(sum((shard.cards_by_trips for shard in shards), Counter())).sort_index()
    return int(cards.index[np.searchsorted(cards.cumsum(), cards.sum() / 2)])


def card_use(rows: pa.Table, card: IntArray, cards: int) -> CardUse:
    """From parsed trips or taps. Rows that repeat others do not count."""
    is_taps = "kind" in rows.column_names
    names = ("time", "station", "kind") if is_taps else ("tap_in", "origin", "destination")
    time, place, other = (rows[name].to_numpy() for name in names)
    order = sort_order(card, time, place, other)
    order = order[changes(*(column[order] for column in (card, time, place, other)))]
    card, time, place, other = (column[order] for column in (card, time, place, other))
    if is_taps:
        is_trip = other >= IN
        clashes = (is_trip[1:] == is_trip[:-1]) & (place[1:] != place[:-1])
        clashes &= np.diff(time) < _CLASH_SECONDS
    else:  # a gate's clock may be a little off, and two friends may travel on one card
        is_trip, midway = np.ones(len(card), bool), (time + rows["tap_out"].to_numpy()[order]) // 2
        clashes = (time[1:] < midway[:-1]) & changes(place, other)[1:]
    clashes &= card[1:] == card[:-1]
    traveller, busiest = card[is_trip], np.zeros(cards, np.int64)
    days = np.flatnonzero(changes(traveller, time[is_trip] // DAY))
    np.maximum.at(busiest, traveller[days], np.diff(days, append=len(traveller)))
    trips, clashing = (np.bincount(own, minlength=cards) for own in (traveller, card[1:][clashes]))
    return CardUse(trips, busiest, clashing)


def ticket_numbers(rows: pa.Table, is_ticket: BoolArray) -> pa.Array:
    """The trips' cards, with a number of its own for each ticket: `0000#1741000000-1`."""
    tickets = rows.select(["card", "tap_in", "tap_out", "origin", "destination"]).filter(is_ticket)
    frame = tickets.to_pandas().sort_values(tickets.column_names)
    # Two riders can have the same record if it is in whole minutes. Otherwise it is a repeat.
    is_new = ~frame.duplicated() | (frame[["tap_in", "tap_out"]] % 60 == 0).all(axis=1)
    number = is_new.groupby([frame["card"], frame["tap_in"]]).cumsum()
    names = frame["card"] + "#" + frame["tap_in"].astype(str) + "-" + number.astype(str)
    numbers = pa.array(names.sort_index().tolist(), pa.string())
    return pc.replace_with_mask(rows["card"].combine_chunks(), pa.array(is_ticket), numbers)
