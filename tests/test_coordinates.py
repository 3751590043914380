"""Coordinates from the `stations` table, the map that they give, and GeoJSON."""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import distpc
from distpc.jobs.metro_tables import read_schedule
from distpc.read.config_file import load_config
from distpc.results.report.network_map import network_map
from tests.helpers import estimate, shuttle

PLACES = {
    "station": ["A", "B", "C"],
    "latitude": [40.0, 40.1, 40.2],
    "longitude": [116.0, 116.1, 116.2],
}


def schedule_with(notices, **columns):
    data = {"trains": shuttle("Red", list("ABC")), "stations": pd.DataFrame(columns)}
    return read_schedule(load_config({"data": data}), notices)


def test_aliases_and_coordinates_share_a_table_and_platforms_are_averaged():
    schedule = schedule_with(
        [],
        alias=["a1", "a2", None, "c1"],
        station=["A", "A", "b", "C"],
        lat=[40, 40.2, 41, 0],
        lon=[116, 116.2, 117, 0],
    )
    np.testing.assert_allclose(
        schedule.geography.coordinates, [[40.1, 116.1], [41, 117], [np.nan] * 2]
    )
    assert schedule.stations.code("c1") == 2
    assert [n.message[:39] for n in schedule.notices] == ["data.stations has no coordinates for C."]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (PLACES | {"latitude": PLACES["longitude"]}, "row 1, column latitude.*not swapped"),
        (PLACES | {"longitude": [116, -116.1, 116.2]}, "row 2, column longitude.*from the other"),
        (PLACES | {"longitude": [116, None, 116.2]}, "row 2, column longitude.*Fill it in"),
    ],
)
def test_coordinates_that_cannot_be_right_are_left_out_with_a_warning(columns, message):
    notices = []
    assert schedule_with(notices, **columns).geography is None
    assert [bool(re.search(message, notice.message)) for notice in notices] == [True]


def test_a_table_with_neither_aliases_nor_coordinates_is_refused():
    with pytest.raises(distpc.DataError, match="no column 'alias', 'latitude' or 'longitude'"):
        schedule_with([], station=["A"], code=["1"])


def test_init_recognises_a_table_of_coordinates():
    table = pd.DataFrame(PLACES).set_axis(["stop_name", "stop_lat", "stop_lng"], axis=1)
    source = distpc.init(table, shuttle("Red", list("ABC"))).data.stations
    assert source.columns == {
        "station": ["stop_name"],
        "latitude": ["stop_lat"],
        "longitude": ["stop_lng"],
    }


@pytest.mark.parametrize("mirror", [1, -1])
def test_three_stations_turn_the_diagram_so_that_north_is_up(mirror):
    arms = {"N": (1, 0), "S": (-1, 0), "E": (0, mirror)}
    stops = [["Hub", *(f"{arm}{n}" for n in (1, 2, 3))] for arm in arms]
    links = [(a, b) for arm in stops for a, b in itertools.pairwise(arm)]
    loads = pd.DataFrame(links, columns=["station", "towards"]).assign(line="1", trips=1.0)
    ends = {f"{arm}3": [40 + 0.1 * north, 116 + 0.1 * east] for arm, (north, east) in arms.items()}
    drawn = network_map(loads, ends)
    x, y = pd.DataFrame(drawn["places"], drawn["names"]).T.to_numpy()
    x, y = (pd.Series(values, drawn["names"]) for values in (x, y))
    assert (drawn["has_north"], drawn["guessed"]) == (True, 7)
    assert y[["N3", "N2", "N1", "Hub", "S1", "S2", "S3"]].is_monotonic_increasing
    assert (mirror * x[["Hub", "E1", "E2", "E3"]]).is_monotonic_increasing
    in_a_row = {name: [40 + 0.1 * n, 116] for n, name in enumerate(["S3", "Hub", "N3"])}
    assert not network_map(loads, in_a_row)["has_north"]


@pytest.mark.usefixtures("no_cluster")
@pytest.mark.long
def test_a_run_and_its_forecast_write_their_loads_as_geojson(town, town_run, tmp_path):
    names = sorted(set(town_run.link_loads["station"]))
    places = pd.DataFrame({"station": names[1:]})
    places = places.assign(latitude=51 + places.index / 100, longitude=-places.index / 50 - 0.1)
    places.to_csv(tmp_path / "places.csv", index=False)
    run = estimate(town, "model={classes: 1, panel: null}", f"data.stations={tmp_path}/places.csv")
    forecast = distpc.predict(run, {"line": "Red", "run_time": 2}, tmp_path / "out")
    for made in (run, forecast):
        features = json.loads(Path(made.folder, "link_loads.geojson").read_text())["features"]
        found = pd.DataFrame(feature["properties"] for feature in features)
        totals = made.link_loads.groupby(["station", "towards", "line"])["trips"].sum()
        np.testing.assert_allclose(found["trips"], totals, atol=0.01)
        for feature, ends in zip(features, found[["station", "towards"]].to_numpy(), strict=True):
            if names[0] in ends:
                assert feature["geometry"] is None
            else:
                wanted = places.set_index("station").loc[ends, ["longitude", "latitude"]]
                np.testing.assert_allclose(feature["geometry"]["coordinates"], wanted)
    np.testing.assert_allclose(found["change"], found["trips"] - found["trips_before"], atol=0.02)
    distpc.predict(town_run, {"line": "Red", "run_time": 2}, tmp_path / "out", force=True)
    assert not [*tmp_path.glob("out/*.geojson"), *Path(town_run.folder).glob("*.geojson")]
