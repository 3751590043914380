"""Clean train records, damaged in each known way and in several, give the clean trains again."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from distpc import DataError
from distpc.network.rides import all_rides
from distpc.network.timetable import build_timetable
from tests.helpers import shuttle
from tests.test_trains import FEED, MONDAY, feed, schedule_of

__all__ = ["feed"]
LINES = {"Red": ("ABCDEFG", 300), "Blue": ("HIDJK", 420), "Ring": ("LMBNOPL", 360)}


def clean(seed):
    """Two evenings of three lines, one a loop, each both ways, at uneven headways."""
    rng, rows = np.random.default_rng(seed), []
    for line, (stations, headway) in LINES.items():
        hops = rng.integers(100, 170, len(stations) - 1)
        for day in range(2):
            for way in (1, -1):
                starts = 20 * 3600 + np.cumsum(headway + rng.integers(-40, 40, 18_000 // headway))
                for number, start in enumerate(starts):
                    times = (
                        (MONDAY + day) * 86_400 + start + np.append(0, hops[::way] + 20).cumsum()
                    )
                    name = f"{day}{line}{way:+}-{number}"
                    rows += [
                        (line, name, station, time, time + 20, stop + 1, MONDAY + day, way)
                        for stop, (station, time) in enumerate(
                            zip(stations[::way], times, strict=True)
                        )
                    ]
    columns = ["line", "run", "station", "arrival", "departure", "sequence", "date", "way"]
    return pd.DataFrame(rows, columns=columns).assign(status="")


def some_runs(trains, rng, share, *, amid_service=False):
    starts = (trains["arrival"] - trains["date"] * 86_400).groupby(trains["run"]).min()
    starts = starts[starts.between(21.6 * 3600, 23.4 * 3600)] if amid_service else starts
    return trains["run"].isin(starts.index[rng.random(len(starts)) < share])


def lacking_calls(trains, rng):
    lost = some_runs(trains, rng, 0.1) & (trains["sequence"] == 4) & (trains["line"] == "Red")
    return trains[~lost]


def lacking_ends(trains, rng):
    ends = trains["sequence"] == np.where(trains["way"] > 0, 1, 7)
    lost = some_runs(trains, rng, 0.1, amid_service=True) & ends & (trains["line"] == "Red")
    return trains[~(lost & (trains["way"] == rng.choice([1, -1])))]


def listed_twice(trains, rng):
    again = trains[some_runs(trains, rng, 0.2)]
    return pd.concat([trains, again.assign(run=again["run"] + "copy")], ignore_index=True)


def repeated_rows(trains, rng):
    return pd.concat([trains, trains[rng.random(len(trains)) < 0.1]], ignore_index=True)


def running_empty(trains, rng):
    empty = trains[some_runs(trains, rng, 0.1)]
    times = {name: empty[name] + 90 for name in ("arrival", "departure")}
    empty = empty.assign(run=empty["run"] + "e", status="Deadhead", **times)
    return pd.concat([trains, empty], ignore_index=True)


def changing_ids(trains, rng):
    later = some_runs(trains, rng, 0.3) & (trains["sequence"] > 2) & (trains["line"] == "Blue")
    return trains.assign(run=trains["run"].mask(later, trains["run"] + "b"))


def reused_ids(trains, _):
    """Each train of the line keeps one number all evening, there and back."""
    own = trains[(trains["line"] == "Red") & ~trains["run"].str.contains("copy|e$")]
    runs = own.groupby("run").agg(
        start=("arrival", "min"), end=("departure", "max"), way=("way", "first")
    )
    fleet, names = [], {}  # a layover leaves time for a call at the terminus that the records lack
    for run, start, end, way in runs.sort_values("start").itertuples():
        free = [n for n, (until, last) in enumerate(fleet) if until + 250 < start and last != way]
        names[run] = free[0] if free else len(fleet)
        fleet[names[run] : names[run] + 1] = [(end, way)]
    return trains.assign(run=trains["run"].replace({run: f"V{n}" for run, n in names.items()}))


def shared_ids(trains, _):
    own = (trains["line"] == "Blue") & ~trains["run"].str.contains("copy|e$")
    return trains.assign(run=trains["run"].mask(own, "Blue" + trains["way"].astype(str)))


def service_dates(trains, _):
    """00:20 for 24:20, on the evening's date."""
    back = 86_400 * (trains["arrival"] // 86_400 - trains["date"])
    return trains.assign(arrival=trains["arrival"] - back, departure=trains["departure"] - back)


def calendar_dates(trains, _):
    return trains.assign(date=trains["arrival"] // 86_400)


def no_sequence(trains, _):
    return trains.assign(sequence=np.nan)


DAMAGE = [
    *(lacking_calls, lacking_ends, listed_twice, running_empty, changing_ids, reused_ids),
    *(shared_ids, repeated_rows, service_dates, calendar_dates, no_sequence),
]


def read(trains):
    table = trains.drop(columns="way").assign(
        arrival=pd.to_datetime(trains["arrival"], unit="s"),
        departure=pd.to_datetime(trains["departure"], unit="s"),
        date=pd.to_datetime(trains["date"], unit="D").dt.strftime("%Y-%m-%d"),
    )
    return schedule_of(trains=table.sample(frac=1, random_state=0))


def rides(schedule):
    """Each departure's line, stations to come, and time: what riders can do."""
    timetable = build_timetable(schedule, schedule.calls)
    trains, names = timetable.departures, schedule.stations.names
    link = np.repeat(np.arange(len(timetable.links)), np.diff(trains.link_starts))
    variants = [timetable.variants[a][b] for a, b in zip(link, trains.variant, strict=True)]
    routes = [
        f"{schedule.lines.names[v.line]} {names[start]}" + "".join(names[stop] for stop in v.stops)
        for v, start in zip(variants, timetable.links[link, 0], strict=True)
    ]
    return pd.DataFrame(
        {"route": routes, "time": trains.time + np.int64(timetable.epoch)}
    ).sort_values(["route", "time"], ignore_index=True)


def assert_mended(seed, kinds):
    trains, rng = clean(seed), np.random.default_rng(seed)
    expected = rides(read(trains))
    for damage in DAMAGE:
        trains = damage(trains, rng) if damage in kinds else trains
    schedule = read(trains)
    found = rides(schedule)
    if any("short of their terminus" in notice.message for notice in schedule.notices):
        assert lacking_ends in kinds  # four in a row, which records cannot tell from short turns
        assert 4 <= len(expected) - len(found) <= 8
        return schedule
    assert found["route"].tolist() == expected["route"].tolist()
    # A call that was lost is put at the usual time, and one between others has no dwell.
    assert (found["time"] - expected["time"]).abs().max() <= 20 * bool(
        {lacking_calls, lacking_ends} & {*kinds}
    )
    return schedule


def test_clean_records_need_no_repair():
    assert read(clean(0)).notices == []


@pytest.mark.parametrize("damage", DAMAGE)
def test_each_damage_is_mended_and_counted(damage):
    notices = assert_mended(1, [damage]).notices
    assert len(notices) == (damage not in (calendar_dates, no_sequence))


@pytest.mark.long
@settings(max_examples=100)
@example(632, [lacking_ends, listed_twice])
@given(st.integers(0, 1000), st.lists(st.sampled_from(DAMAGE), min_size=2, unique=True))
def test_mixed_damage_is_mended(seed, kinds):
    assert_mended(seed, kinds)


def test_a_right_file_that_was_cut_at_midnight_is_not_moved():
    """It starts with the end of one evening's runs, and ends with the start of the same ids'."""
    days = [clean(0), clean(0)]
    later = {name: days[1][name] + 2 * 86_400 for name in ("arrival", "departure")}
    trains = calendar_dates(pd.concat([days[0], days[1].assign(**later)], ignore_index=True), None)
    trains = trains.assign(run=trains["run"].str[1:]).query(f"{MONDAY} < date <= {MONDAY + 3}")
    assert all("moved a day on" not in notice.message for notice in read(trains).notices)


def test_a_shared_id_with_calls_missing_is_named():
    trains = shared_ids(clean(0), None)
    with pytest.raises(DataError, match="several trains share one run id at once"):
        read(trains.sample(frac=0.97, random_state=0))


def test_laps_that_do_not_close_are_one_train():
    closed = pd.concat(
        shuttle("o", s, headway=200, hop=100, dwell=0) for s in ("ABCDEFA", "AFEDCBA")
    )
    unclosed = closed[closed.groupby("run").cumcount() < 6]
    whole, mended = (schedule_of(trains=table) for table in (closed, unclosed))
    assert "carried on from another" in mended.notices[0].message
    ours, theirs = (set(rides(s)["route"]) for s in (mended, whole))
    assert "o EFABCD" in ours & theirs


def test_short_turns_and_a_closed_branch_are_not_lengthened():
    trains = clean(0)
    number = trains["run"].str.extract(r"-(\d+)$")[0].astype(int)
    beyond = trains["station"].isin(["F", "G"]) & (trains["date"] == MONDAY)
    cut = trains[~(beyond & number.between(25, 34))]
    assert len(read(cut).calls.run) == len(cut)


def test_a_train_that_carries_on_under_another_name():
    trains = shuttle("Red", "ABCDE")
    position = trains.groupby("run").cumcount()
    parts = pd.concat([trains[position <= 2], trains[position >= 2].assign(line="Pink")])
    routes = set(rides(schedule_of(trains=parts))["route"])
    assert routes == {"Red ABCDE", "Red BCDE", "Pink CDE", "Pink DE"}


@pytest.mark.parametrize(("hop", "legs"), [(150, 2), (480, 1)])
def test_an_express_is_a_leg_of_its_own_if_it_is_much_quicker(hop, legs):
    express = shuttle("x", "ABF", first=21_700, headway=600, hop=120, dwell=20)
    times = pd.to_timedelta(express["arrival"]) + pd.to_timedelta(
        (hop - 120) * (express["station"] == "F"), "s"
    )
    schedule = schedule_of(
        trains=pd.concat(
            [
                shuttle("x", "ABCDEF"),
                express.assign(arrival=times.astype(str).str[-8:], departure=None),
            ]
        )
    )
    timetable = build_timetable(schedule, schedule.calls)
    assert sum(r.link == 0 and r.alight == 5 for r in all_rides(timetable)) == legs


THROUGH = {
    "trips": "route_id,service_id,trip_id,block_id\n01,week,in,{0}\n02,week,out,{0}\n",
    "stop_times": (
        "trip_id,stop_id,stop_sequence,arrival_time,departure_time\n"
        "in,a1,1,8:00:00,8:00:00\nin,b,2,8:03:00,8:03:00\nout,b,1,8:10:00,8:10:00\nout,d,2,8:13:00,8:13:00\n"
    ),
    "transfers": "from_stop_id,to_stop_id,from_trip_id,to_trip_id,transfer_type\nb,b,in,out,{0}\n",
}


@pytest.mark.parametrize(
    ("block", "kind", "stays"), [("7", 0, True), ("", 4, True), ("7", 5, False), ("", 1, False)]
)
def test_a_feed_says_who_may_stay_aboard(feed, block, kind, stays):
    files = THROUGH | {
        "trips": THROUGH["trips"].format(block),
        "transfers": THROUGH["transfers"].format(kind),
    }
    schedule = schedule_of(gtfs=feed(**files, frequencies=None))
    timetable = build_timetable(schedule, schedule.around(np.array([MONDAY])))
    assert len(timetable.run_starts) - 1 == (1 if stays else 2)


def test_the_later_of_two_feeds_stands_where_both_run_a_line(feed, tmp_path):
    old = feed().rename(tmp_path / "old.zip")
    new = feed(
        calendar=FEED["calendar.txt"].replace("20250101", "20250304"),
        frequencies=FEED["frequencies.txt"].replace("600", "420"),
    )
    for feeds in ([old, new], [new, old]):
        schedule = schedule_of(gtfs=feeds)
        assert [schedule.run_count([MONDAY + day]) for day in range(2)] == [4, 6]


def test_a_change_that_is_forbidden_between_two_routes(feed):
    rule = (
        "from_stop_id,to_stop_id,from_route_id,to_route_id,transfer_type\nc,c2,,,0\nc,c2,01,02,3\n"
    )
    schedule = schedule_of(gtfs=feed(transfers=rule))
    assert schedule.geography.forbidden == [(schedule.stations.code("c"), 0, 1)]


@pytest.mark.parametrize("damage", [shared_ids, reused_ids, listed_twice, service_dates])
def test_records_are_mended_alike_when_they_span_many_blocks(damage, monkeypatch):
    trains = damage(clean(1), np.random.default_rng(1))
    whole = read(trains)
    for module in ("core.arrays", "read.trains.run_ids"):
        monkeypatch.setattr(f"distpc.{module}.IN_CACHE", 37)
    np.testing.assert_equal(tuple(read(trains).calls), tuple(whole.calls))
