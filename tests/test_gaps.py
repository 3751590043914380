"""Missing taps, missing train records and shared card numbers, against the whole inputs."""

import numpy as np
import pandas as pd
import pytest

import distpc
from tests.helpers import codes, estimate, simulated

MODEL = {"model": {"shared": ["in_vehicle", "out_of_vehicle", "transfers"]}}


class Week:
    """Five weekdays of commuters."""

    def __init__(self, folder):
        riders = {"cards": 8000, "commuters": 0.6, "trips_per_card": 2, "habit": 0.8}
        self.config = simulated(folder, MODEL, **riders, days=5, crowding="none", format="parquet")
        self.trips, self.trains = (
            pd.read_parquet(folder / f"{name}.parquet") for name in ("trips", "trains")
        )
        self.whole = self.run()

    def run(self, *settings, **tables):
        for name, table in tables.items():
            table.to_parquet(self.config.with_name(f"damaged-{name}.parquet"))
        own = [f"data.{name}=damaged-{name}.parquet" for name in tables]
        return estimate(self.config, "model.habit=true", "model.effects=false", *settings, *own)

    def assert_near(self, results, errors):
        """The estimates to some standard errors, and each line's loads in each busy hour to 3%."""
        difference = (results.estimates["estimate"] - self.whole.estimates["estimate"]).abs()
        assert (difference < errors * self.whole.estimates["std_error"]).all()
        loads, whole = (
            run.link_loads.groupby("start")["trips"].sum() for run in (results, self.whole)
        )
        busy = whole.index[whole > whole.mean()]
        np.testing.assert_allclose(loads[busy], whole[busy], rtol=0.03)


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    return Week(tmp_path_factory.mktemp("week"))


def said(results, code):
    (message,) = (warning["message"] for warning in results.warnings if warning["code"] == code)
    return message


def as_taps(trips):
    ends = ("origin", "tap_in", "in"), ("destination", "tap_out", "out")
    return pd.concat(
        pd.DataFrame(
            {"card": trips["card"], "station": trips[at], "time": trips[time], "kind": kind}
        )
        for at, time, kind in ends
    )


def test_whole_inputs_have_no_gap_and_no_ticket(week):
    assert codes(week.whole) == set()


def test_a_day_without_half_of_the_stations_taps_is_named_and_made_up_for(week):
    trips, silent = week.trips, np.unique(week.trips["origin"].astype(str))[::2]
    at_those = trips["origin"].isin(silent) | trips["destination"].isin(silent)
    results = week.run(trips=trips[~(at_those & (trips["tap_in"].dt.day == 4))])
    assert "on 2025-03-04 from 06:00 to 23:00 at 29 stations" in said(results, "gap_in_taps")
    week.assert_near(results, 2)  # a seventh of the trips is gone


def test_a_quiet_day_is_no_gap(week):
    trips = week.trips
    stayed_home = (trips["tap_in"].dt.day == 4) & (trips["card"].astype(int) % 3 > 0)
    assert codes(week.run(trips=trips[~stayed_home])) == set()


@pytest.mark.parametrize("lost", ["calls", "runs", "day"])
def test_lost_train_records_are_named_and_their_riders_still_count(week, lost):
    trains = week.trains
    start = trains.groupby(["run", trains["arrival"].dt.day], observed=True)["arrival"]
    time = start.transform("min") if lost == "runs" else trains["arrival"]
    span = ("03:00", "23:59") if lost == "day" else ("07:50", "08:30")
    in_gap = (trains["line"] == "Red") & time.between(*(f"2025-03-04 {edge}" for edge in span))
    results = week.run(trains=trains[~in_gap])
    assert "for line Red from 2025-03-0" in said(results, "gap_in_trains")
    assert results.summary["trips"]["dropped"] == {}
    week.assert_near(results, 2 if lost == "day" else 0.5)


@pytest.fixture(scope="module")
def with_tickets(week):
    """Those who travel little buy single tickets, which all have one number."""
    card = week.trips["card"].astype(str)
    return week.trips.assign(card=card.mask(card.map(card.value_counts()) <= 4, "0"))


def test_single_tickets_with_one_number_are_riders_of_their_own(week, with_tickets):
    results = week.run(trips=with_tickets)
    assert "1 card number has" in said(results, "single_tickets")
    habit, whole = (run.summary["habit"] for run in (results, week.whole))
    assert habit["share"] == pytest.approx(whole["share"], abs=whole["std_error"])
    week.assert_near(results, 0.5)


def test_their_raw_taps_are_not_paired_into_trips_that_nobody_made(week, with_tickets):
    results = week.run("data.trips=", taps=as_taps(with_tickets))
    cards_alone = week.run("data.trips=", taps=as_taps(with_tickets.query("card != '0'")))
    tickets = (with_tickets["card"] == "0").sum()
    assert results.summary["taps"]["dropped"]["shared_card"] == 2 * tickets
    pd.testing.assert_frame_equal(results.estimates, cards_alone.estimates)
    loads = results.link_loads["trips"].sum()
    assert loads == pytest.approx(week.whole.link_loads["trips"].sum(), rel=0.03)


@pytest.mark.long
def test_the_weekend_is_the_citys_own(tmp_path):
    """The week is moved back a day, so that nobody commutes on Friday or Saturday."""
    riders = {"size": 2, "cards": 4000, "commuters": 0.9, "trips_per_card": 3, "days": 7}
    config = simulated(tmp_path, MODEL, **riders, crowding="none", format="parquet")
    usual = estimate(config)
    for name, times in {"trips": ["tap_in", "tap_out"], "trains": ["arrival", "departure"]}.items():
        table = pd.read_parquet(tmp_path / f"{name}.parquet")
        table[times] -= pd.Timedelta(days=1)
        table.to_parquet(tmp_path / f"{name}.parquet")
    with pytest.raises(distpc.ConfigError, match=r"working day's on Sunday.* data.weekend"):
        estimate(config)
    for setting in ("data.weekend=[Fri, saturday]", "data.timezone=Asia/Riyadh"):
        pd.testing.assert_frame_equal(estimate(config, setting).link_loads, usual.link_loads)
