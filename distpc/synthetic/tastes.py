"""Tastes that all riders share for lines, interchanges, passages and single paths."""

import numpy as np
import pandas as pd
from scipy import special

from distpc.config import Simulation
from distpc.core.arrays import FloatArray, IntArray, keyed_draws
from distpc.network.effects import KEYS
from distpc.network.paths import Network
from distpc.synthetic.habits import track_keys

_SALT = 1000  # beyond those that habits use


def true_effects(network: Network, options: Simulation, given: pd.DataFrame | None) -> pd.DataFrame:
    """The `utility` of each of the network's effects: any `given` estimate, plus a draw. The draws
    go by name, so a city keeps its tastes when its timetable changes."""
    names = network.effect_names()
    keys = pd.util.hash_pandas_object(names, index=False).to_numpy()
    utility = names["kind"].map(dict(options.tastes)).to_numpy(float) * _normal(keys, options)
    if given is not None and len(given):
        utility += names.merge(given, "left", KEYS)["estimate"].fillna(0).to_numpy()
    return names.assign(utility=utility)


def path_offsets(network: Network, options: Simulation, effects: pd.DataFrame) -> FloatArray:
    """What the tastes add to each path's utility. A path and its way back are liked the same."""
    offsets = network.incidence.offsets(effects["utility"].to_numpy())[network.incidence.pattern]
    return np.asarray(offsets + options.tastes.path * _normal(track_keys(network), options))


def _normal(keys: IntArray, options: Simulation) -> FloatArray:
    draws = keyed_draws(keys, _SALT + options.city_seed)
    return np.asarray(special.ndtri(np.maximum(draws, 2.0**-54)))
