"""The plan, distances, operators, fares and counts as inputs."""

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.jobs.metro_tables import read_metro
from distpc.network.distances import distances_on
from distpc.read.config_file import load_config
from tests import service_toys as toy
from tests.helpers import command
from tests.toy_metros import trains_of

PLAN = trains_of(*toy.LINES)
TRIPS = toy.trips(*[("A", "D", "07:55", "08:13")] * 3, ("A", "C", "08:15", "08:26"))


def counted(**columns):
    return pd.DataFrame({"station": "B", "towards": "C", "riders": 3} | columns, index=[0])


@pytest.mark.parametrize(
    ("table", "frame", "message"),
    [
        ("links", toy.LINKS.replace({"Q": "Kew"}), "column station: 'Kew' is not a station"),
        ("links", toy.LINKS.assign(km=toy.LINKS["km"] * 1000), "Give it in km"),
        ("links", toy.LINKS.drop(index=1), "no row for the link between 'B' and 'C'"),
        ("operators", toy.OPERATORS.replace({"Red": "Rod"}), "'Rod' is not a line"),
        ("operators", toy.OPERATORS[1:], "no row for the line 'Red'"),
        ("fares", toy.FARES[1:], "no row for the trips from 'A' to 'D'"),
        ("fares", pd.concat([toy.FARES, toy.FARES.assign(fare=9)]), "is given twice"),
        ("counts", counted(towards="D"), "'D' is not the next stop"),
        ("counts", counted(run="Red 0 481"), "does not leave this station"),
        ("counts", counted(start="08:00"), "column end"),
        ("counts", counted(riders="1.250"), "not a whole number"),
        ("counts", counted(hour=8), "column 'hour' would not be read"),
        ("timetable", PLAN.replace({"Blue": "Bleu"}), "line 'Bleu', which the trains lack"),
        ("timetable", PLAN.drop(columns="line"), r"data\.timetable\.columns"),
        (
            "timetable",
            PLAN.assign(arrival=PLAN["arrival"] + pd.Timedelta(days=9)).drop(columns="departure"),
            "has no train",
        ),
    ],
)
def test_a_faulty_table_is_named_before_anything_is_fitted(table, frame, message):
    config = toy.config(TRIPS, **{table: frame})
    assert pd.Series(distpc.check(config).errors).str.contains(message).any()
    with pytest.raises(distpc.DataError, match=message):
        toy.run(TRIPS, **{table: frame})


def test_counts_in_a_train_or_a_span_are_set_beside_the_loads_at_the_time():
    counts = pd.concat(
        [
            counted(run="Red 0 480", towards=None, riders=5),
            counted(start="08:00", end="08:15", date="2025-03-03"),
            counted(start="07:45", end="08:00"),  # when those riders tapped in
            counted(days="weekdays", line="Red"),
            counted(start="08:00", end="08:15", date="2025-04-01"),
            counted(run="Red 0 480", date="2025-04-01"),
            counted(days="weekends"),
        ]
    )
    results = toy.run(TRIPS, counts=counts)
    expected = [3, 3, 0, 4, *[np.nan] * 3]
    np.testing.assert_allclose(results.counts["estimated"], expected, atol=0.01)
    assert results.counts["geh"][2] == pytest.approx(6**0.5, abs=1e-4)
    assert "3 counts are of times" in " ".join(str(results).split())
    assert len(results.plot_counts().axes) == 1
    flows = results.link_flows.query("station == 'B'")
    assert flows["start"].tolist() == ["08:00"]
    dated = counted(start="2025-03-03 08:00", end="2025-03-03 09:00")
    assert toy.run(TRIPS, counts=dated).counts["estimated"][0] == pytest.approx(4, abs=0.01)


def test_a_count_from_midnight_is_of_that_day_and_strays_stay_on_their_own_line():
    trips = toy.trips(
        *[("A", "C", "07:55", "08:06")] * 6,
        ("C", "D", "08:05", "08:13"),
        ("C", "D", "08:05", "08:25"),
    )
    whole_day = {"start": "00:00", "end": "24:00"}
    counts = pd.concat([counted(**whole_day), counted(station="C", towards="D", **whole_day)])
    found = toy.run(trips, counts=counts).counts["estimated"]
    assert found.tolist() == pytest.approx([6, 2], abs=0.01)


def test_a_run_on_some_lines_takes_the_whole_networks_tables():
    tables = {"links": toy.LINKS, "operators": toy.OPERATORS, "fares": toy.FARES}
    results = toy.run(
        toy.trips(("A", "C", "07:55", "08:06")), select={"lines": ["Red", "Grey", "Lime"]}, **tables
    )
    assert results.clearing["revenue"].tolist() == pytest.approx([2, 3])


def km_of(config, days=(20_150,)):
    timetable = read_metro(load_config(config), []).timetable(np.array(days))
    found = distances_on(timetable, None)
    ends = timetable.stations.text(timetable.links[timetable.platforms[:, 0]])
    return found.source, pd.Series(found.km, map(" ".join, ends)).groupby(level=0).mean()


def test_distances_come_from_the_coordinates_or_a_feed_in_any_unit(cases):
    places = pd.DataFrame(
        {"station": [*"ABCDPQRS"], "latitude": np.arange(8) / 100 + 50, "longitude": 4}
    )
    source, km = km_of({"data": {"trains": PLAN, "stations": places}})
    assert (source, km["A B"]) == ("coordinates", pytest.approx(1.112, abs=1e-3))
    source, km = km_of({"data": {"gtfs": cases / "gtfs/washington.zip"}}, [20_572])
    # The feed is in miles, and the system's route length is about 206 km.
    assert (source, km.sum() / 2) == ("feed", pytest.approx(206, rel=0.05))


def test_a_train_that_passes_a_station_rides_the_links_between():
    passing = PLAN[(PLAN["station"] != "B") | (PLAN["departure"].dt.hour != 8)]
    results = toy.run(TRIPS, passing, links=toy.LINKS, timetable=PLAN)
    trips = results.journeys.query("origin == 'A'").sort_values("card")
    assert trips["km"].tolist() == pytest.approx([8, 8, 8, 3])
    assert trips["excess"].tolist() == [0] * 4


def test_init_knows_each_table_and_tells_the_plan_from_the_records(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = {
        "trips": TRIPS,
        "trains": PLAN.assign(riders=0),
        "timetable": PLAN,
        "links": toy.LINKS,
    }
    tables |= {
        "operators": toy.OPERATORS,
        "fares": toy.FARES,
        "counts": counted(line="Red", run="1"),
    }
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    sources = distpc.init(*(f"{name}.csv" for name in tables)).data.sources()
    assert {name: own.path for name, own in sources.items()} == {n: [f"{n}.csv"] for n in tables}
    assert "trains:" in command("init", "trips.csv", "timetable.csv").stdout
