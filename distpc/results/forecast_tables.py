"""A forecast's tables: the run's own columns, then the values before and 95% intervals."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from distpc.core.arrays import Array, BoolArray, FloatArray, group_sums, owners
from distpc.forecast.assignment import Outcome
from distpc.forecast.intervals import margin, variance_from_effects
from distpc.forecast.services import Services
from distpc.network.paths import Network
from distpc.results import tables


def forecast_tables(
    services: Services, outcome: Outcome, expansion: float
) -> dict[str, pd.DataFrame]:
    """Loads are scaled up to all riders; path shares count the trips that the run used."""
    old, new = services.before.network, services.after.network
    windows = services.before.attributes.windows
    gone = np.isin(np.arange(old.paths), services.source, invert=True)
    effects = services.weights[1], outcome.by_class[1], services.effects_covariance
    relative_variance = variance_from_effects(new, *effects)
    made = {
        "path_shares": _path_shares(services, outcome, gone, relative_variance.paths),
        "paths": pd.concat([tables.paths(new), tables.paths(old)[gone[owners(old.step_starts)]]]),
    }
    for name, field in (("link_loads", "links"), ("transfers", "transfers")):
        table = getattr(tables, name)
        before = table(old, windows, expansion * getattr(outcome.before, field))
        after = [expansion * getattr(loads, field) for loads in outcome.after]
        made[name] = _beside(
            before, partial(table, new, windows), after, getattr(relative_variance, field)
        )
    return made


def _beside(
    before: pd.DataFrame,
    table: Callable[[Array], pd.DataFrame],
    at_points: list[FloatArray],
    relative_variance: FloatArray,
) -> pd.DataFrame:
    trips = at_points[0]
    after, half = table(trips), margin(at_points, relative_variance[:, None] * trips**2)[trips != 0]
    after = after.assign(
        lower_95=np.maximum(after["trips"] - half, 0), upper_95=after["trips"] + half
    )
    keys = [name for name in before if name not in ("line", "trips")]
    both = after.merge(before, "outer", keys, suffixes=("", "_before"))
    if "line" in both:
        both["line"] = both["line"].fillna(both.pop("line_before"))
    return both.fillna(dict.fromkeys(["trips", "trips_before", "lower_95", "upper_95"], 0.0))


def _path_shares(
    services: Services, outcome: Outcome, gone: BoolArray, relative_variance: FloatArray
) -> pd.DataFrame:
    old, new, source = services.before.network, services.after.network, services.source
    trips, was = outcome.after[0].paths, outcome.before.paths
    shares, old_share = [_shares(new, loads.paths) for loads in outcome.after], _shares(old, was)
    half = margin(shares, relative_variance * shares[0] ** 2)
    running = tables.path_keys(new).assign(
        trips=trips,
        share=shares[0],
        route=tables.routes(new),
        trips_before=np.append(was, 0)[source],
        share_before=np.append(old_share, 0)[source],
        share_lower_95=np.maximum(shares[0] - half, 0),
        share_upper_95=np.minimum(shares[0] + half, 1),
    )
    ended = tables.path_keys(old).assign(
        route=tables.routes(old), trips_before=was, share_before=old_share
    )
    both = pd.concat([running, ended[gone].reindex(columns=running.columns, fill_value=0.0)])
    both = both.astype(dict.fromkeys(["origin", "destination", "path"], str))
    travelled = both.groupby(["origin", "destination"])["trips_before"].transform("sum") > 0
    return both[travelled.to_numpy()].sort_values(["origin", "destination"], kind="stable")


def _shares(network: Network, trips: FloatArray) -> FloatArray:
    total = group_sums(trips, network.pair_starts)[owners(network.pair_starts)]
    return np.asarray(trips / np.where(total > 0, total, 1))
