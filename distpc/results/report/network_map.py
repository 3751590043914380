"""A map of the network, with each link as wide as its load."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from rich.cells import cell_len
from scipy import linalg, spatial
from scipy.sparse import coo_array, csgraph

from distpc.core.arrays import Array, BoolArray, FloatArray, IntArray

WIDTH, _MARGIN, _FONT, _THICKEST = 900, 50, 11, 13
_SMALL, _MAIN_STATIONS = (600, 400), 25
_COLOURS = {
    "blue": "#1f77b4",
    "orange": "#f28e2b",
    "green": "#2ca02c",
    "red": "#d62728",
    "purple": "#7a5195",
    "brown": "#9c755f",
    "pink": "#ff7fa7",
    "teal": "#00968a",
    "yellow": "#e0b400",
    "navy": "#1d2f6f",
    "silver": "#999999",
    "lime": "#9ccc3c",
    "cyan": "#5ac8f0",
    "maroon": "#8a1c3c",
    "magenta": "#d633b5",
    "olive": "#6b7a1e",
    "black": "#222222",
}
MORE, FEWER = "#d95f02", "#1f77b4"


def network_map(loads: pd.DataFrame, coordinates: Mapping[str, Sequence[float]]) -> dict[str, Any]:
    """From link_loads.csv. For a forecast's, width and colour show the change."""
    is_change = "trips_before" in loads
    loads = loads.assign(value=loads["trips"] - (loads["trips_before"] if is_change else 0))
    one_way = loads.groupby(["station", "towards"], observed=True, as_index=False)
    one_way = one_way.agg({"line": "first", "value": "sum"})
    codes, names = pd.factorize(one_way[["station", "towards"]].astype(str).to_numpy().ravel())
    one_way[["a", "b"]] = np.sort(codes.reshape(-1, 2))
    links = one_way.groupby(["a", "b"], as_index=False).agg({"line": "first", "value": "sum"})
    ends, most = links[["a", "b"]].to_numpy(), max(links["value"].abs().max(), 1)

    is_known = np.array([name in coordinates for name in names])
    places, has_north = _places(ends, is_known, [coordinates[n] for n in names[is_known]])
    places -= places.min(axis=0)
    places *= (WIDTH - 2 * _MARGIN) / max(places.max(), 1e-9)
    places += (WIDTH - places[:, 0].max()) / 2, _MARGIN / 2
    main_line = links["line"].astype(str).str.partition("|")[0]
    colours = _colours(set(main_line))
    links["colour"] = (
        np.where(links["value"] > 0, MORE, FEWER) if is_change else main_line.map(colours)
    )
    links["width"] = (_THICKEST * links["value"].abs() / most + (not is_change)).round(1)
    degree = np.bincount(ends.ravel())
    through = np.bincount(ends.ravel(), np.repeat(links["value"].abs(), 2))
    order = np.lexsort((-through, (degree == 2) & (not is_change)))
    return {
        "width": WIDTH,
        "height": round(places[:, 1].max() + _MARGIN / 2),
        "names": names,
        "places": places.round(1).tolist(),
        "junctions": (degree > 2).tolist(),
        "links": links.to_dict("records"),
        "order": order,
        "labels": _labels(names, places, order, WIDTH),
        "legend": {"more trips": MORE, "fewer trips": FEWER} if is_change else colours,
        "most": most,
        "has_north": has_north,
        "guessed": int((~is_known).sum()),
    }


def small_map(whole: Mapping[str, Any]) -> dict[str, Any]:
    """A `network_map` that fits the first screen, with only its main stations named."""
    width, height = _SMALL
    places = np.array(whole["places"]) - np.min(whole["places"], axis=0)
    room = np.array([width - 2 * _MARGIN, height - _MARGIN])
    places *= np.min(room / np.maximum(places.max(axis=0), 1e-9))
    places += ((width, height) - places.max(axis=0)) / 2
    return dict(whole) | {
        "width": width,
        "height": height,
        "places": places.round(1).tolist(),
        "links": [own | {"width": round(0.7 * own["width"], 1)} for own in whole["links"]],
        "labels": _labels(whole["names"], places, whole["order"][:_MAIN_STATIONS], width),
    }


def _colours(lines: set[str]) -> dict[str, str]:
    """A line that is named after a colour gets it, as do lines that all go by a colour's initial.
    The others take the rest in turn."""
    by_initial = {name[0].upper(): name for name in reversed(_COLOURS)}
    are_initials = lines <= by_initial.keys()
    named = {line: by_initial[line] if are_initials else line.lower() for line in lines}
    spare = itertools.cycle(
        [c for name, c in _COLOURS.items() if name not in named.values()] or ["grey"]
    )
    in_order = sorted(lines, key=lambda line: (len(line) if line.isdigit() else 99, line))
    return {line: _COLOURS.get(named[line]) or next(spare) for line in in_order}


def _places(
    ends: IntArray, is_known: BoolArray, coordinates: list[Sequence[float]]
) -> tuple[FloatArray, bool]:
    """Where to draw each station, and whether north is up.

    Stations without coordinates come from the computed layout, which is turned, mirrored and
    scaled to fit the others. What is left of each known station's error is spread along the links.
    """
    if is_known.all():
        return _projected(coordinates), True
    layout = _layout(ends, len(is_known))
    if len(coordinates) < 3:
        return layout, False
    known = _projected(coordinates)
    known, layout = known - known.mean(axis=0), layout - layout[is_known].mean(axis=0)
    length, breadth = np.linalg.svd(known, compute_uv=False)
    if breadth <= 0.05 * length:  # stations in one row fit the mirror image as well
        return layout, False
    turn, fit = linalg.orthogonal_procrustes(layout[is_known], known)
    places = layout @ turn * fit / np.sum(layout[is_known] ** 2)
    links = coo_array((np.ones(len(ends)), tuple(ends.T)), (len(places), len(places))).toarray()
    springs = csgraph.laplacian(links + links.T)[~is_known]
    stiffness = springs[:, ~is_known] + 1e-6 * np.eye(len(springs))  # a piece may have no anchor
    errors = known - places[is_known]
    places[~is_known] -= np.linalg.solve(stiffness, springs[:, is_known] @ errors)
    places[is_known] = known
    return places, True


def _projected(coordinates: list[Sequence[float]]) -> FloatArray:
    latitude, longitude = np.array(coordinates, float).T
    return np.column_stack([longitude * np.cos(np.radians(latitude.mean())), -latitude])


def _layout(ends: IntArray, size: int) -> FloatArray:
    """Places whose distances are near the numbers of stops between them, by stress majorisation."""
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (size, size))
    stops = csgraph.shortest_path(graph.tocsr(), directed=False, unweighted=True)
    stops[np.isinf(stops)] = stops[np.isfinite(stops)].max() / 2 + 2
    squares = stops**2 - np.mean(stops**2, axis=0)
    sizes, axes = np.linalg.eigh(np.mean(squares, axis=1, keepdims=True) - squares)
    places = axes[:, [-1, -2]] * np.sqrt(np.maximum(sizes[[-1, -2]], 0) / 2)
    places += np.random.default_rng(0).normal(0, 0.05, places.shape)  # or branches would coincide
    weights = np.divide(1, stops**2, out=np.zeros(stops.shape), where=stops > 0)
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / size)
    for _ in range(120):
        pull = weights * stops / np.maximum(spatial.distance.cdist(places, places), 1e-9)
        places = inverse @ (pull.sum(axis=1, keepdims=True) * places - pull @ places)
    return np.asarray(places)


def _labels(
    names: Array, places: FloatArray, order: IntArray, page: int
) -> list[tuple[str, float, float]]:
    """Stations in this order each get the first free spot around them, if there is one."""
    taken, labels = np.hstack([places - 3, places + 3]), []
    for station in order:
        (x, y), width = places[station], 0.56 * _FONT * cell_len(names[station])
        right, left, middle = x + 7, x - 7 - width, x - width / 2
        for start, base in (
            (right, y - 6),
            (left, y - 6),
            (right, y + 14),
            (left, y + 14),
            (middle, y - 9),
        ):
            box = np.array([start, base - _FONT + 1, start + width, base + 2])
            overlaps = (taken[:, :2] < box[2:]).all(axis=1) & (taken[:, 2:] > box[:2]).all(axis=1)
            if not overlaps.any() and 0 <= start <= page - width:
                taken = np.vstack([taken, box])
                labels.append((names[station], round(start, 1), round(base, 1)))
                break
    return labels
