"""Fitting the walks and the real-data terms by maximum likelihood, given path shares and eta."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from distpc import config
from distpc.arrays import Array, owners
from distpc.journey.densities import Journeys, table_gradient
from distpc.journey.model import JourneyModel, Terms, tabulate, walk_tables
from distpc.journey.walks import ACCESS, ASSUMED_MEDIANS, EGRESS, Walks
from distpc.network.paths import Network

# How far a station's median is expected to be from the network's, by kind. In seconds, not in
# proportion: else longer walks and a negative offset would buy looser shrinkage.
STATION_SD = np.array([30.0, 50.0, 30.0])
HORIZON = 1500  # seconds; a longer walk is left to the stray share
_STEP = 1e-5
_FIRST_GUESS = {"train_time_error": 30.0, "stray_share": 0.03}
_RESOLUTIONS = (900, 600, 300, 180, 120, 60, 30, 20, 15, 10, 6, 5)


class _Term(NamedTuple):
    """A term as the optimiser sees it."""

    information: float  # about what one trip tells of it, which sets its scale
    prior_sd: float  # about 0: weak, but it settles what walks and offsets trade between them
    least: float
    most: float
    power: int = 1  # the term is the variable to this power


_TERMS = {
    "entry_offset": _Term(1 / 60**2, 60, -600, 600),
    "exit_offset": _Term(1 / 30**2, 60, -600, 600),
    "train_time_error": _Term(1 / 50**2, 100, 0.1, 180),
    "stray_share": _Term(4, 1, 0.003, 0.7, power=2),
}
_WALK_INFORMATION = np.array([1.5, 1.5, 4.0])  # of a log median, by kind


class Weighted(NamedTuple):
    """Trips, with the probability of each of their paths before the tap-out is seen."""

    journeys: Journeys
    share: Array


def resolution(seconds: Array) -> int:
    """The step of a gate's clock, from the counts of taps in each second of a cycle."""
    total = seconds.sum()
    fitting = (r for r in _RESOLUTIONS if total >= 20 and seconds[::r].sum() >= 0.9 * total)
    return next(fitting, 0)


def first_guess(terms: Terms, options: config.Journey, tap_seconds: Array) -> Terms:
    """Terms that are broad enough to find the trains, for what the user has not given."""
    guesses: dict[str, Any] = _FIRST_GUESS | {
        "tap_in_resolution": resolution(tap_seconds[0]),
        "tap_out_resolution": resolution(tap_seconds[1]),
    }
    return Terms(**vars(terms) | {k: v for k, v in guesses.items() if getattr(options, k) is None})


def walk_counts(parts: Sequence[Weighted], network: Network, walks: Walks) -> Array:
    """For each part, how many of its trips are expected to take each walk."""
    taken = np.concatenate([walks.before_step, walks.after_path])
    path = np.concatenate([owners(network.step_starts), np.arange(network.paths)])
    trips = (np.bincount(journeys.path, share, network.paths) for journeys, share in parts)
    return np.array([np.bincount(taken, on_path[path], len(walks)) for on_path in trips])


def slopes(parts: Sequence[Weighted], network: Network, model: JourneyModel) -> Array:
    """For each part: the log-likelihood, and its derivatives by `_TERMS`, by each log median and
    by each log spread.

    The backward pass gives the derivative by every entry of the walk tables, and differences of
    the tables carry it on to the parameters: one pass serves a thousand of them.
    """
    walks, terms = model.walks, model.terms
    lookup = tabulate(model, network.platforms, HORIZON)
    totals, by_tables, by_stray = zip(
        *(table_gradient(network, lookup, *part) for part in parts), strict=True
    )

    def by_walk(rows: Array, median: float = 0, spread: float = 0, **moved: float) -> Array:
        shifted = Terms(**vars(terms) | {k: getattr(terms, k) + v for k, v in moved.items()})
        shapes = walks.median[rows] * np.exp(median), walks.spread[rows] * np.exp(spread)
        change = walk_tables(walks.kind[rows], *shapes, shifted, lookup.lead, HORIZON)
        change -= lookup.table[rows]
        result = np.zeros((len(parts), len(walks)))
        result[:, rows] = [np.einsum("ij,ij->i", change, by_table[rows]) for by_table in by_tables]
        return result / _STEP

    access, egress = walks.kind == ACCESS, walks.kind == EGRESS
    return np.column_stack(
        [
            totals,
            by_walk(access, entry_offset=_STEP).sum(axis=1),
            by_walk(egress, exit_offset=_STEP).sum(axis=1),
            by_walk(egress, train_time_error=_STEP).sum(axis=1),
            by_stray,
            by_walk(~walks.median_given, median=_STEP),
            by_walk(~walks.spread_given, spread=_STEP),
        ]
    )


def fit_walks(
    model: JourneyModel,
    options: config.Journey,
    counts: Array,
    evaluate: Callable[[JourneyModel], Array],
    *,
    by_station: bool,
    iterations: int,
) -> JourneyModel:
    """Maximise over what the user has not given. `evaluate` sums `slopes` over the sample.

    Spreads are network-wide. So are medians, unless `by_station`, which shrinks each to the
    mean of its kind.
    """
    walks, trips = model.walks, counts[model.walks.kind == ACCESS].sum()
    terms = {name: term for name, term in _TERMS.items() if getattr(options, name) is None}
    # A median that a feed seeded waits for its own station's turn.
    free = ~walks.median_given & (by_station | np.isin(walks.median, ASSUMED_MEDIANS))
    medians = _Groups.of(walks, free, by_station=by_station)
    spreads = _Groups.of(walks, ~walks.spread_given, by_station=False)
    splits = np.cumsum([len(terms), medians.size])
    power = np.array([term.power for term in terms.values()])
    if not splits[-1] + spreads.size:
        return model
    prior_sd = np.concatenate(
        [
            [term.prior_sd for term in terms.values()],
            STATION_SD[medians.kind] / medians.mean(walks.median)
            if by_station
            else np.ones(medians.size),
            np.full(spreads.size, 0.5),
        ]
    )
    information = np.concatenate(
        [
            [term.information * trips for term in terms.values()],
            medians.sum(counts * _WALK_INFORMATION[walks.kind]),
            spreads.sum(counts),
        ]
    )
    centre = np.repeat([0, np.log(90), np.log(0.5)], [len(terms), medians.size, spreads.size])
    scale = np.sqrt(information + prior_sd**-2)
    limits = [(term.least, term.most) for term in terms.values()]
    limits += [(np.log(5), np.log(900))] * medians.size + [
        (np.log(0.1), np.log(1.5))
    ] * spreads.size

    def values_of(guess: JourneyModel) -> Array:
        roots = np.array([getattr(guess.terms, name) for name in terms]) ** (1 / power)
        logs = medians.mean(np.log(guess.walks.median)), spreads.mean(np.log(guess.walks.spread))
        return np.concatenate([roots, *logs])

    def model_at(values: Array) -> JourneyModel:
        roots, log_median, log_spread = np.split(values, splits)
        fitted = replace(
            walks,
            median=medians.spread(np.exp(log_median), walks.median),
            spread=spreads.spread(np.exp(log_spread), walks.spread),
        )
        named = dict(zip(terms, (roots**power).tolist(), strict=True))
        return replace(model, walks=fitted, terms=Terms(**vars(model.terms) | named))

    def objective(scaled: Array) -> tuple[float, Array]:
        values = scaled / scale
        roots, log_median, _ = np.split(values, splits)
        total, by_terms, by_median, by_spread = np.split(
            evaluate(model_at(values)), np.cumsum([1, len(_TERMS), len(walks)])
        )
        by_roots = by_terms[[name in terms for name in _TERMS]] * power * roots ** (power - 1)
        gradient = np.concatenate([by_roots, medians.sum(by_median), spreads.sum(by_spread)])
        off, pull = (values - centre) / prior_sd, 1 / prior_sd
        if by_station:
            median, own, sd = np.exp(log_median), slice(*splits), STATION_SD[medians.kind]
            off[own], pull[own] = (median - medians.mean_of_kind(median)) / sd, median / sd
        return off @ off / 2 - total[0], (off * pull - gradient) / scale

    # Variables are in standard errors, so this stops within about half of one.
    stop = {"maxiter": iterations, "maxfun": 2 * iterations, "gtol": 0.3, "ftol": 0, "maxcor": 30}
    bounds = np.array(limits) * scale[:, None]
    climbs = (
        optimize.minimize(
            objective,
            values_of(start) * scale,
            method="L-BFGS-B",
            jac=True,
            bounds=bounds,
            options=stop,
        )
        for start in ([model] if by_station else _along_the_ridge(model, free, set(terms)))
    )
    return model_at(min(climbs, key=lambda climb: climb.fun).x / scale)


def _along_the_ridge(model: JourneyModel, free: Array, free_terms: set[str]) -> list[JourneyModel]:
    """The model, and one whose walks are a minute longer and whose offsets take that back.

    The two fit about as well, but the longer walks are less skewed, and on real taps there is a
    maximum near each.
    """
    median, moved = model.walks.median.copy(), {}
    for kind, offset in ((ACCESS, "entry_offset"), (EGRESS, "exit_offset")):
        if offset in free_terms and free[model.walks.kind == kind].all():
            median[model.walks.kind == kind] += 60
            moved[offset] = getattr(model.terms, offset) - 60
    terms = Terms(**vars(model.terms) | moved)
    other = replace(model, walks=replace(model.walks, median=median), terms=terms)
    return [model, other] if moved else [model]


class _Groups(NamedTuple):
    """Walks that share one free parameter."""

    walk: Array
    group: Array
    kind: Array  # of each group

    @classmethod
    def of(cls, walks: Walks, free: Array, *, by_station: bool) -> "_Groups":
        walk = np.flatnonzero(free)
        keys = walk if by_station else walks.kind[walk]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        return cls(walk, group, walks.kind[walk[first]])

    @property
    def size(self) -> int:
        return len(self.kind)

    def sum(self, by_walk: Array) -> Array:
        return np.bincount(self.group, by_walk[self.walk], self.size)

    def mean(self, by_walk: Array) -> Array:
        return np.asarray(self.sum(by_walk) / np.bincount(self.group))

    def spread(self, by_group: Array, others: Array) -> Array:
        values = others.copy()
        values[self.walk] = by_group[self.group]
        return values

    def mean_of_kind(self, by_group: Array) -> Array:
        return np.asarray(
            np.bincount(self.kind, by_group)[self.kind] / np.bincount(self.kind)[self.kind]
        )
