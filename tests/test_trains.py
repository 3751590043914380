"""AVL with its faults, and GTFS with its corners."""

import datetime as dt
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distpc import DataError, DistpcError
from distpc.core import limits
from distpc.core.clock import DAY, day_number
from distpc.jobs.metro_tables import read_schedule
from distpc.read.config_file import load_config
from tests.helpers import shuttle, supply_of
from tests.test_tables import damaged, zipped

MONDAY = day_number(dt.date(2025, 3, 3))


def schedule_of(**data):
    return read_schedule(load_config({"data": data}), [])


def runs(schedule, calls=None):
    """Each run as its stations and arrivals."""
    calls = calls or schedule.calls
    names, cuts = schedule.stations.text(calls.station), calls.run_starts[1:-1]
    return sorted(
        zip(
            map("".join, np.split(names, cuts)),
            map(tuple, np.split(calls.arrival, cuts)),
            strict=True,
        )
    )


LINE = shuttle("x", "ABCDE", dwell=0)


@pytest.mark.parametrize(
    ("fault", "repair"),
    [
        (lambda t: t.sample(frac=1, random_state=0), None),
        (lambda t: t.drop(columns="departure"), None),
        (lambda t: pd.concat([t, t[:7]]), "7 repeated rows"),
        (lambda t: t.assign(departure="NULL"), None),
        (lambda t: t.assign(line=["RED", "Red\0", *["Red"] * (len(t) - 2)]), "1 name differs"),
        (lambda t: t.drop([2, 6, 7]), "3 calls missing"),
        (
            lambda t: t.assign(arrival=t["arrival"].mask(t.index == 2), departure=None),
            "1 row lacks",
        ),
        (lambda t: t.assign(station=[*"ACBDE", *t["station"][5:]]), "1 pair of calls"),
        (lambda t: pd.concat([t, t[:1].assign(run="lone")]), "1 run has only one call"),
        (lambda t: t.assign(run=t.index // 5 % 24), None),
        (
            lambda t: t.assign(
                sequence=t.index, arrival=t["arrival"].mask(t.index == 1, "6:09"), departure=None
            ),
            "1 call was out of order",
        ),
    ],
)
def test_faulty_avl_is_mended_and_the_repairs_are_counted(fault, repair):
    schedule = schedule_of(trains=fault(LINE))
    assert runs(schedule) == runs(schedule_of(trains=LINE))
    assert [repair in notice.message for notice in schedule.notices] == [True] * bool(repair)


def test_an_express_is_not_filled_in():
    express = shuttle("x", "AE", first=8 * 3600 + 7, last=8 * 3600 + 8, hop=360, dwell=0)
    schedule = schedule_of(trains=pd.concat([LINE, express]))
    assert "AE" in dict(runs(schedule, schedule.calls.take(schedule.calls.boards)))


def test_a_run_id_used_every_day_and_a_run_through_midnight():
    dated = pd.concat(
        LINE.assign(arrival=f"2025-03-0{d} " + LINE["arrival"], departure=None) for d in (3, 4)
    )
    assert schedule_of(trains=dated).run_count(MONDAY + np.arange(2)) == 2 * 48
    late = pd.DataFrame(
        {"line": "x", "run": 1, "station": [*"ABC"], "arrival": ["23:58", "0:01", "0:04"]}
    )
    assert runs(schedule_of(trains=late)) == [("ABC", (DAY - 120, DAY + 60, DAY + 240))]


def test_an_alias_finds_its_station_in_another_case_or_unicode_form():
    aliases = pd.DataFrame({"alias": ["1", "2"], "station": ["Ope\u0301ra", "GARE"]})
    stations = schedule_of(trains=shuttle("x", ["Opéra", "Gare"]), stations=aliases).stations
    assert [stations.names[stations.code(alias)] for alias in "12"] == ["Opéra", "Gare"]


FEED = {
    "routes.txt": "route_id,route_short_name,route_type\n01,M,1\n02,N,1\nb,Bus,3\n",
    "trips.txt": "route_id,service_id,trip_id\n01,week,late\n02,week,often\nb,week,bus\n",
    "stops.txt": (
        "stop_id,stop_code,stop_name,stop_lat,stop_lon,parent_station\n"
        "a,,A,50,8,\na1,701,A north,50,8,a\nb,,B,50.02,8,\nc,,C,50.04,8,\n"
        "c2,,Sea,50.04,8.01,\nd,,D,50.06,8.01,\ne,,A,50.08,8.01,\n"
    ),
    "stop_times.txt": (
        "trip_id,stop_id,stop_sequence,arrival_time,departure_time,pickup_type\n"
        "late,c,30,24:55:00,24:55:00,\nlate,a1,10,24:45:00,24:45:00,\nlate,b,20,,,1\n"
        "often,c2,1,0:00:00,0:00:00,\noften,d,2,0:03:00,0:03:00,\noften,e,3,0:06:00,0:06:00,\n"
        "bus,a,1,8:00:00,8:00:00,\nbus,d,2,8:30:00,8:30:00,\n"
    ),
    "frequencies.txt": "trip_id,start_time,end_time,headway_secs\noften,8:00:00,8:30:00,600\n",
    "transfers.txt": "from_stop_id,to_stop_id,transfer_type,min_transfer_time\nc,c2,2,240\nb,d,3,",
    "calendar.txt": (
        "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date\n"
        "week,1,1,1,1,1,0,0,20250101,99991231\n"
    ),
    "calendar_dates.txt": "service_id,date,exception_type\nweek,20250305,2\nweek,20250308,1\n",
}


@pytest.fixture
def feed(tmp_path):
    def write(**changed):
        files = FEED | {f"{name}.txt": content for name, content in changed.items()}
        files = {f"feed/{name}": content for name, content in files.items() if content is not None}
        (tmp_path / "feed.zip").write_bytes(zipped(files | {"__MACOSX/feed/._stops.txt": "junk"}))
        return tmp_path / "feed.zip"

    return write


def test_a_feeds_stations(feed):
    schedule = schedule_of(gtfs=feed())
    assert schedule.stations.names == ["A (a)", "A (e)", "B", "C", "D"]
    assert schedule.lines.names == ["M", "N"]
    assert [schedule.stations.code(name) for name in ("a1", "701", "A north", "Sea", "A")] == [
        0,
        0,
        0,
        3,
        -2,
    ]
    assert {notice.code for notice in schedule.notices} == {
        "times_interpolated",
        "frequencies_expanded",
    }
    joined = schedule_of(
        gtfs=feed(), stations=pd.DataFrame({"alias": ["B", "gate 9"], "station": "D"})
    )
    assert len({joined.stations.code(name) for name in ("b", "D", "gate 9")}) == 1


def test_a_feeds_days_and_times(feed):
    schedule = schedule_of(gtfs=feed())
    assert [schedule.run_count([MONDAY + day]) for day in range(7)] == [4, 4, 0, 4, 4, 4, 0]
    assert "2025-03-05" in schedule.idle_days(MONDAY + np.arange(3))[0].message
    after_midnight = (MONDAY + 2) * DAY + np.array([45, 50, 55]) * 60
    assert runs(schedule, schedule.around(np.array([MONDAY + 2]))) == [
        ("A (a)BC", tuple(after_midnight))
    ]
    assert schedule_of(gtfs=feed(calendar=None)).days().tolist() == [MONDAY + 5]


def test_no_pickup_is_honoured_and_transfer_times_seed_the_walks(feed):
    supply = supply_of({"data": {"gtfs": feed()}}, days=[MONDAY])
    assert supply.network.pair_of(2, 3) < 0 <= supply.network.pair_of(0, 2)
    walks = supply.journey.walks
    assert walks.median[walks.kind == 1].tolist() == [240]
    assert not walks.median_given.any()


def test_ids_match_in_any_unicode_form_and_a_service_without_a_calendar_is_named(feed):
    trips = FEED["trips.txt"].replace("late", "ta\u0301rde").replace("week,often", "feast,often")
    schedule = schedule_of(
        gtfs=feed(trips=trips, stop_times=FEED["stop_times.txt"].replace("late", "t\xe1rde"))
    )
    assert set(schedule.lines.text(schedule.calls.line)) == {"M", "N"}
    assert "lacks the service_id feast" in schedule.notices[-1].message


def test_routes_can_be_chosen(feed):
    assert schedule_of(gtfs={"path": feed(), "routes": "Bus"}).lines.names == ["Bus"]
    assert len(schedule_of(gtfs={"path": feed(), "route_types": [1, 3]}).lines) == 3


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"stops": None}, "lacks stops.txt"),
        ({"routes": "route_id,route_type\nb,3\n"}, "no rail route"),
        (
            {"stops": "stop_id\na\n"},
            r"stop_times.txt\), line 2, column stop_id: 'c' is not in stops.txt",
        ),
        (
            {
                "frequencies": FEED["frequencies.txt"]
                + "".join(f"often,0:0{m},70:00,1\n" for m in range(3))
            },
            "over the limit",
        ),
    ],
)
def test_a_faulty_feed_is_refused(feed, changed, message):
    with pytest.raises(DataError, match=message):
        schedule_of(gtfs=feed(**changed))


def test_limits_on_stations_and_unpacked_size(feed, monkeypatch):
    crowd = pd.DataFrame(
        {"line": 1, "run": 1, "station": range(limits.STATIONS + 1), "arrival": "8:00"}
    )
    with pytest.raises(DataError, match="3,001 stations, over the limit"):
        schedule_of(trains=crowd)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 200)
    with pytest.raises(DataError, match="unpacks past the limit"):
        schedule_of(gtfs=feed())


@settings(max_examples=150)
@given(st.sampled_from([*sorted(FEED), "the zip"]), st.integers(0, 10**6))
def test_damage_ends_in_a_schedule_or_in_our_own_error(feed, name, seed):
    if name in FEED:
        file = feed(**{name.removesuffix(".txt"): damaged(FEED[name].encode(), seed)})
    else:
        file = feed()
        file.write_bytes(damaged(file.read_bytes(), seed))
    with suppress(DistpcError):
        assert len(schedule_of(gtfs=file).stations) >= 2
