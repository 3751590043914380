"""A forecast's tables: the run's own columns, then the values before and 95% intervals."""

import numpy as np
import pandas as pd

from distpc.core.arrays import BoolArray, FloatArray, group_sums, owners
from distpc.forecast.assignment import Outcome
from distpc.forecast.intervals import margin, variance_from_effects
from distpc.forecast.services import Services
from distpc.loads.links import Loads
from distpc.network.paths import Network
from distpc.results import tables


def forecast_tables(
    services: Services, outcome: Outcome, expansion: float, *, demand_differs: bool
) -> dict[str, pd.DataFrame]:
    """Loads are scaled up to all riders; path shares count the trips that the run used."""
    old, new = services.before.network, services.after.network
    windows = services.before.attributes.windows
    gone = np.isin(np.arange(old.paths), services.source, invert=True)
    effects = services.after.weights, outcome.by_class, services.effects.covariance
    relative_variance = variance_from_effects(new, *effects)
    earlier = {"before": outcome.today} | (
        {"do_minimum": outcome.do_minimum} if demand_differs else {}
    )
    made = {
        "path_shares": _path_shares(services, outcome, earlier, gone, relative_variance.paths),
        "paths": pd.concat([tables.paths(new), tables.paths(old)[gone[owners(old.step_starts)]]]),
    }
    for name, field in (("link_loads", "links"), ("transfers", "transfers")):
        table = getattr(tables, name)
        after = [expansion * getattr(loads, field) for loads in outcome.after]
        found = _with_intervals(
            table(new, windows, after[0]), after, getattr(relative_variance, field)
        )
        for case, loads in earlier.items():
            found = _beside(found, table(old, windows, expansion * getattr(loads, field)), case)
        made[name] = found
    return made


def _with_intervals(
    table: pd.DataFrame, at_points: list[FloatArray], relative_variance: FloatArray
) -> pd.DataFrame:
    trips = at_points[0]
    half = margin(at_points, relative_variance[:, None] * trips**2)[trips != 0]
    return table.assign(
        lower_95=np.maximum(table["trips"] - half, 0), upper_95=table["trips"] + half
    )


def _beside(after: pd.DataFrame, earlier: pd.DataFrame, case: str) -> pd.DataFrame:
    keys = [name for name in earlier if name not in ("line", "trips")]
    both = after.merge(earlier, "outer", keys, suffixes=("", f"_{case}"))
    if "line" in both:
        both["line"] = both["line"].fillna(both.pop(f"line_{case}"))
    return both.fillna(dict.fromkeys(both.select_dtypes("number"), 0.0))


def _path_shares(
    services: Services,
    outcome: Outcome,
    earlier: dict[str, Loads],
    gone: BoolArray,
    relative_variance: FloatArray,
) -> pd.DataFrame:
    old, new, source = services.before.network, services.after.network, services.source
    shares, were = [_shares(new, loads.paths) for loads in outcome.after], dict[str, FloatArray]()
    for case, loads in earlier.items():
        were |= {f"trips_{case}": loads.paths, f"share_{case}": _shares(old, loads.paths)}
    half = margin(shares, relative_variance * shares[0] ** 2)
    running = tables.path_keys(new).assign(
        trips=outcome.after[0].paths,
        share=shares[0],
        route=tables.routes(new),
        **{name: np.append(values, 0)[source] for name, values in were.items()},
        share_lower_95=np.maximum(shares[0] - half, 0),
        share_upper_95=np.minimum(shares[0] + half, 1),
    )
    ended = tables.path_keys(old).assign(route=tables.routes(old), **were)
    both = pd.concat([running, ended[gone].reindex(columns=running.columns, fill_value=0.0)])
    both = both.astype(dict.fromkeys(["origin", "destination", "path"], str))
    trips = both.groupby(["origin", "destination"])[list(both.filter(regex="^trips"))]
    travelled = trips.transform("sum").to_numpy().any(axis=1)
    return both[travelled].sort_values(["origin", "destination"], kind="stable")


def _shares(network: Network, trips: FloatArray) -> FloatArray:
    total = group_sums(trips, network.pair_starts)[owners(network.pair_starts)]
    return np.asarray(trips / np.where(total > 0, total, 1))
