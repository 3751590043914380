"""Two outputs that are not plain tables: link loads as GeoJSON (RFC 7946), and path_attributes.csv,
which has millions of rows and so is written in parts."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from distpc.core.arrays import IntArray, changes, members, owners
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network
from distpc.results.csv_files import write_csv_in_parts
from distpc.results.tables import path_keys
from distpc.runtime.storage import Location

LINK_MAP = "link_loads.geojson"


def write_link_map(
    folder: Location, loads: pd.DataFrame, coordinates: Mapping[str, Sequence[float]]
) -> list[str]:
    """A straight line for each link and direction, with its trips over the whole period. A link
    that lacks an end's coordinates has no geometry. Returns the names of the files written."""
    if not coordinates:
        return []
    links = loads.groupby(["station", "towards", "line"], observed=True)
    totals = links[list(loads.filter(["trips", "trips_before"]))].sum()
    if "trips_before" in totals:
        totals["change"] = totals["trips"] - totals["trips_before"]
    features = []
    for link in totals.round(2).reset_index().to_dict("records"):
        ends = [coordinates.get(link[end]) for end in ("station", "towards")]
        points = [[place[1], place[0]] for place in ends if place]  # longitude comes first
        geometry = {"type": "LineString", "coordinates": points} if len(points) == 2 else None
        features.append({"type": "Feature", "geometry": geometry, "properties": link})
    if not any(feature["geometry"] for feature in features):
        return []
    collection = {"type": "FeatureCollection", "features": features}
    (folder / LINK_MAP).write(json.dumps(collection, ensure_ascii=False))
    return [LINK_MAP]


_CELLS_AT_ONCE = 20_000


def write_path_attributes(
    file: Location, network: Network, attributes: Attributes, names: Sequence[str], cells: IntArray
) -> None:
    """The attributes for some cells (pair * windows + window, ascending)."""
    timed = attributes.vary_in_time(names)
    pair, window = np.divmod(cells, len(attributes.windows))
    if not timed:
        pair, window = pair[changes(pair)], window[changes(pair)]
    keys, spans = path_keys(network), attributes.windows.table().astype("category")

    def rows(first: int) -> pd.DataFrame:
        path, starts = members(network.pair_starts, pair[first : first + _CELLS_AT_ONCE])
        own = window[first + owners(starts)]
        columns = {name: keys[name].array.take(path) for name in keys}
        columns |= {name: spans[name].array.take(own) for name in spans if timed}
        # Single precision is what the likelihood uses, and it prints in half the digits.
        values = attributes.values(network, names, path, own).astype(np.float32)
        return pd.DataFrame(columns | dict(zip(names, values.T, strict=True)), copy=False)

    write_csv_in_parts(file, rows, range(0, len(pair), _CELLS_AT_ONCE))
