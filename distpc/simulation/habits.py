"""What the logit leaves out: a rider's habit, and tastes that all riders share. Habit ties the
random parts of a routine's utilities together. Every trip's noise stays Gumbel, so each trip alone
still follows the logit."""

import numpy as np
import pandas as pd
from scipy import special

from distpc.config import Simulation
from distpc.core.arrays import FloatArray, IntArray, keyed_draws, owners, scramble
from distpc.network.effects import KEYS
from distpc.network.paths import Network

_DAYS_TO_A_CHANGE = 8  # `drift`: the mean life of a usual path
_TASTES = 1000  # the salt of their draws, beyond those that habits use
_DAY_TO_DAY = 0.9  # `taste`: the correlation of a taste with the day before's
_ALIKE = 2.0  # `by_card`: the concentration of the beta distribution of habits


def track_keys(network: Network) -> IntArray:
    """A hash of each path's track, which its way back shares."""
    ends = np.sort(network.links, axis=1).astype(np.int64)
    by_link, legs = scramble(ends[:, 0] << 16 | ends[:, 1]), network.legs
    by_leg = np.add.reduceat(by_link[legs.route], legs.route_starts[:-1])
    track = np.add.reduceat(by_leg[network.step_leg], network.step_starts[:-1])
    twin = pd.Series(track).groupby([owners(network.pair_starts), track]).cumcount().to_numpy()
    return scramble(track + twin.astype(np.uint64))


def tied_noise(
    fresh: FloatArray,
    trip: IntArray,
    card: IntArray,
    day: IntArray,
    track: IntArray,
    options: Simulation,
    rng: np.random.Generator,
    lasting: np.random.Generator,
) -> FloatArray:
    """Gumbel noise for each row, given its `trip` and `track`. `card` and `day` are by trip, and
    `lasting` draws each card's habits."""
    own, day = lasting.integers(0, 2**63, card.max() + 1, np.uint64), day - day.min()
    keys, share = own[card][trip] ^ track, np.full(len(own), options.habit)
    if options.habit_form == "taste":
        taste = _normal(keys, 0)
        for today in range(1, day.max() + 1):
            later = day[trip] >= today
            change = np.sqrt(1 - _DAY_TO_DAY**2) * _normal(keys[later], today)
            taste[later] = _DAY_TO_DAY * taste[later] + change
        both = np.sqrt(options.habit) * taste + np.sqrt(1 - options.habit) * rng.normal(
            size=len(trip)
        )
        return np.asarray(-np.log(-special.log_ndtr(both)))
    if options.habit_form == "by_card" and options.habit < 1:
        share = lasting.beta(_ALIKE * options.habit, _ALIKE * (1 - options.habit), len(own))
    if options.habit_form == "drift":
        changed = rng.random((len(own), day.max() + 1)) < 1 / _DAYS_TO_A_CHANGE
        keys = keys ^ scramble(changed.cumsum(axis=1)[card, day])[trip]
    keeps = rng.random(len(card)) < share[card]
    return np.where(keeps[trip], -np.log(-np.log(_uniform(keys, 0))), fresh)


def _uniform(keys: IntArray, salt: int) -> FloatArray:
    return np.maximum(keyed_draws(keys, salt), 2.0**-54)


def _normal(keys: IntArray, salt: int) -> FloatArray:
    return np.asarray(special.ndtri(_uniform(keys, salt)))


def true_effects(network: Network, options: Simulation, given: pd.DataFrame | None) -> pd.DataFrame:
    """The `utility` of each of the network's effects: any `given` estimate, plus a draw. The draws
    go by name, so a city keeps its tastes when its timetable changes."""
    names = network.effect_names()
    keys = pd.util.hash_pandas_object(names, index=False).to_numpy()
    utility = names["kind"].map(dict(options.tastes)).to_numpy(float) * _normal(
        keys, _TASTES + options.city_seed
    )
    if given is not None and len(given):
        utility += names.merge(given, "left", KEYS)["estimate"].fillna(0).to_numpy()
    return names.assign(utility=utility)


def path_offsets(network: Network, options: Simulation, effects: pd.DataFrame) -> FloatArray:
    """What the tastes add to each path's utility. A path and its way back are liked the same."""
    offsets = network.incidence.offsets(effects["utility"].to_numpy())[network.incidence.pattern]
    return np.asarray(
        offsets + options.tastes.path * _normal(track_keys(network), _TASTES + options.city_seed)
    )
