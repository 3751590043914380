"""The fitted effects as findings: each one, and each interchange's whole cost, in minutes aboard
(docs/method.md, Effects)."""

from typing import Any

import numpy as np
import pandas as pd

from distpc.choice.fit import Fit
from distpc.choice.inference import Z_95
from distpc.choice.parameters import Specification
from distpc.core.arrays import FloatArray
from distpc.network.effects import INTERCHANGE, KEYS, KINDS, PASSAGE
from distpc.network.paths import Network


def effects_table(
    model: Specification, fit: Fit, covariance: FloatArray, network: Network, path_trips: FloatArray
) -> pd.DataFrame:
    """effects.csv, which has no rows if the fit has no effects. `covariance` is of its point."""
    size, names = len(fit.values), network.effect_names()
    effects, margin = fit.point[size:], Z_95 * np.sqrt(np.diag(covariance)[size:])
    minutes, half = _in_minutes(model, fit, covariance, np.eye(len(effects)), transfers=0)
    return names[: len(effects)].assign(
        estimate=effects,
        minutes=minutes,
        lower_95=effects - margin,
        upper_95=effects + margin,
        minutes_lower_95=minutes - half,
        minutes_upper_95=minutes + half,
        trips=_trips(network, path_trips)[: len(effects)],
    )


def effects_summary(
    model: Specification, fit: Fit, covariance: FloatArray, network: Network, path_trips: FloatArray
) -> dict[str, Any]:
    """A change of train costs `transfers`, the station's effect and its passage's. Their sum is
    better known than any of them, so that is what an interchange is ranked by."""
    if not fit.effects:
        return {"found": False}
    keys, trips = network.incidence.keys, _trips(network, path_trips)
    kind, station = keys[:, 0], keys[:, KEYS.index("station")]
    used = np.flatnonzero((kind == INTERCHANGE) & (trips >= 1))
    is_there = (station == station[used, None]) & np.isin(kind, (INTERCHANGE, PASSAGE))
    weights = is_there * trips / trips[used, None]
    minutes, half = _in_minutes(model, fit, covariance, weights, transfers=1)
    costs = pd.DataFrame({"station": network.stations.text(station[used]), "trips": trips[used]})
    costs = costs.assign(minutes=minutes, lower_95=minutes - half, upper_95=minutes + half)
    return {
        "found": True,
        "sd": dict(zip(KINDS, fit.effects.sd, strict=True)),
        "gain": fit.effects.gain,
        "interchanges": costs.dropna().sort_values("minutes", ascending=False).to_dict("records"),
    }


def _trips(network: Network, path_trips: FloatArray) -> FloatArray:
    """On each line, and through each interchange and passage."""
    incidence = network.incidence
    return np.asarray(np.bincount(incidence.pattern, path_trips) @ incidence.matrix)


def _in_minutes(
    model: Specification, fit: Fit, covariance: FloatArray, weights: FloatArray, transfers: int
) -> tuple[FloatArray, FloatArray]:
    """The cost of each row's sum of effects and of so many transfers, as a mean over the classes,
    and half its 95% interval. NaN unless a minute aboard has one cost for each class."""
    point, places = fit.point, dict(zip(model.attributes, model.places.beta.T, strict=True))
    absent = np.full(model.classes, -1)
    riding, changing = places.get("in_vehicle", absent), places.get("transfers", absent)
    factors = {name for own in model.products.factors.values() for name in own}
    needed = {"in_vehicle", "transfers"} if transfers else {"in_vehicle"}
    if riding[0] < 0 or (point[riding] >= 0).any() or needed & factors:
        return np.full(len(weights), np.nan), np.full(len(weights), np.nan)
    minutes, gradient = np.zeros(len(weights)), np.zeros((len(weights), len(point)))
    for share, ride, change in zip(fit.class_shares, riding, changing, strict=True):
        utility = np.pad(weights, ((0, 0), (len(fit.values), 0)))
        if change >= 0:
            utility[:, change] = transfers
        own = utility @ point / point[ride]
        utility[:, ride] -= own
        minutes += share * own
        gradient += share * utility / point[ride]
    return minutes, Z_95 * np.sqrt(np.sum(gradient @ covariance * gradient, axis=1))
