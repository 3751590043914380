"""Link loads as GeoJSON (RFC 7946), for a GIS."""

import json
from collections.abc import Mapping, Sequence

import pandas as pd

from distpc.runtime.storage import Location

LINK_MAP = "link_loads.geojson"
_LINK = ["station", "towards", "line"]


def write_link_map(
    folder: Location, loads: pd.DataFrame, coordinates: Mapping[str, Sequence[float]]
) -> list[str]:
    """A straight line for each link and direction, with its trips over the whole period. A link
    that lacks an end's coordinates has no geometry. Returns the names of the files written."""
    if not coordinates:
        return []
    totals = loads.groupby(_LINK, observed=True)[
        list(loads.filter(["trips", "trips_before"]))
    ].sum()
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
