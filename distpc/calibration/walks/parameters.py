"""The parameters of the walks that calibration is free to move, in groups, each with its bounds and
its prior (docs/method.md, Walks)."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distpc import config
from distpc.calibration.walks.passages import Passages
from distpc.calibration.walks.scores import Column, median_columns
from distpc.core.arrays import Array, FloatArray, IntArray
from distpc.core.clock import HALF_HOUR, MINUTES
from distpc.data.given import WALK_KINDS
from distpc.journey.model import JourneyModel
from distpc.journey.walks import ASSUMED_MEDIANS, ASSUMED_SPREAD
from distpc.network.paths import Network


class PriorSds(NamedTuple):
    """How much the members of each family differ. These are first guesses, and the fit learns
    them. Stations are in seconds, not in proportion: else longer walks and a negative offset would
    buy looser shrinkage."""

    access: float = 30  # a station's median about the network's, like the next two
    transfer: float = 50
    egress: float = 30
    passage: float = 0.3  # a log median about its station's
    peak: float = 0.05  # the change of a log factor in half an hour
    clock: float = 30


class Penalty(NamedTuple):
    """Standardised residuals, whose half sum of squares is a negative log prior."""

    residuals: FloatArray
    jacobian: sparse.sparray
    family: str = ""  # the field of `PriorSds` that they were divided by, if any

    @classmethod
    def linear(cls, matrix: sparse.sparray, values: FloatArray, family: str = "") -> "Penalty":
        return cls(matrix @ values, matrix, family)


class Range(NamedTuple):
    """A parameter's bounds, and the normal prior that holds it where the trips say little."""

    least: float
    most: float
    reach: float  # of one step of the fit
    centre: float
    sd: float

    @classmethod
    def of_log(cls, least: float, most: float, centre: float, sd: float) -> "Range":
        return cls(np.log(least), np.log(most), sd / 2, np.log(centre), sd)


RANGES = {
    "offset": Range(-600, 600, 20, 0, 60),  # weak, but it settles what walks and offsets trade
    "train_time_error": Range.of_log(1, 180, 5, 2),
    "share": Range.of_log(1e-4, 0.5, 3e-3, 2),
    "median": Range.of_log(5, 900, ASSUMED_MEDIANS[0], 1),
    "spread": Range.of_log(0.1, 1.5, ASSUMED_SPREAD, 0.5),
    "peak": Range.of_log(0.5, 2.2, 1, 0.3),
    "clock": Range(-7200, 7200, 30, 0, 30),
    "stairs": Range(1, 600, 100, 0, 100),
}
_TERMS = {"entry_offset": "offset", "exit_offset": "offset", "train_time_error": "train_time_error"}
_TERMS |= {"stray_share": "share", "linger_share": "share"}


class Group(NamedTuple):
    name: str  # for messages
    range: Range
    values: FloatArray
    design: sparse.sparray  # the derivative of each column of the scores by each value
    put: Callable[[JourneyModel, FloatArray], JourneyModel]
    prior: Callable[[FloatArray, PriorSds], list[Penalty]] | None = None  # or else that of `range`
    may_vanish: bool = False  # its lower bound stands for 0, and is no sign of trouble

    def penalties(self, values: FloatArray, sds: PriorSds) -> list[Penalty]:
        if self.prior:
            return self.prior(values, sds)
        *_, centre, sd = self.range
        return [Penalty.linear(sparse.eye_array(len(values)) / sd, values - centre)]


def free_parameters(
    network: Network, model: JourneyModel, options: config.Journey, *, by_station: bool
) -> list[Group]:
    """All that the model has and the user has not given. Medians move together by kind, unless
    they are `by_station`."""
    size, walks = median_columns(network) + len(model.walks), model.walks

    def design(rows: Array | list[int], columns: Array | None = None) -> sparse.sparray:
        """Each row follows one value: by default its own."""
        columns = np.arange(len(rows)) if columns is None else columns
        shape = size, columns.max(initial=-1) + 1
        return sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape)

    groups = [
        _term(name, model, design([Column[name]]))
        for name in _TERMS
        if getattr(options, name) is None and (name != "linger_share" or model.terms.linger_share)
    ]
    free = np.flatnonzero(~walks.median_given)
    for kind in range(len(WALK_KINDS)):
        if len(own := np.flatnonzero(~walks.spread_given & (walks.kind == kind))):
            groups.append(_common("spread", model, own, design([Column.spread + kind])))
        if len(own := free[walks.kind[free] == kind]) and not by_station:
            columns = design(median_columns(network) + own, 0 * own)
            groups.append(_common("median", model, own, columns))
    if by_station and len(free):
        groups.append(_medians(network, model, free, design(median_columns(network) + free)))
    if options.peaks is None and len(model.peaks.day_minute):
        groups.append(_peaks(model, design(Column.peak + np.arange(2 * MINUTES))))
    if options.gate_clocks is None and len(stations := np.flatnonzero(model.clocks)):
        groups.append(_clocks(model, stations, design(Column.clock + stations)))
    if model.stairs.found and not model.stairs.is_given:
        groups.append(_stairs(model, design([Column.stairs])))
    return groups


def _term(name: str, model: JourneyModel, design: sparse.sparray) -> Group:
    in_logs, value = _TERMS[name] != "offset", np.array([getattr(model.terms, name)], float)

    def put(model: JourneyModel, values: FloatArray) -> JourneyModel:
        value = float(np.exp(values[0]) if in_logs else values[0])
        return replace(model, terms=replace(model.terms, **{name: value}))  # type: ignore[arg-type]

    values = np.log(value) if in_logs else value
    return Group(name, RANGES[_TERMS[name]], values, design, put, may_vanish=in_logs)


def _common(field: str, model: JourneyModel, walk: IntArray, design: sparse.sparray) -> Group:
    """The mean log median or spread of some walks of one kind."""
    start = np.log(getattr(model.walks, field)[walk])

    def put(model: JourneyModel, values: FloatArray) -> JourneyModel:
        return _with_walks(model, field, walk, start - start.mean() + values)

    name = f"the {field} of {WALK_KINDS[model.walks.kind[walk[0]]]} walks"
    return Group(name, RANGES[field], start.mean(keepdims=True), design, put)


def _with_walks(model: JourneyModel, field: str, walk: IntArray, logs: FloatArray) -> JourneyModel:
    values = getattr(model.walks, field).copy()
    values[walk] = np.exp(logs)
    return replace(model, walks=replace(model.walks, **{field: values}))


def _medians(network: Network, model: JourneyModel, walk: IntArray, own: sparse.sparray) -> Group:
    """Each walk's log median, and then the log of each kind's mean median. A station is shrunk to
    that mean, and a passage to its station."""
    walks, usual = model.walks, RANGES["median"]
    station = np.flatnonzero(~walks.is_passage[walk])
    kinds, kind = np.unique(walks.kind[walk[station]], return_inverse=True)
    means = np.bincount(kind, walks.median[walk[station]]) / np.bincount(kind)
    each = sparse.eye_array(len(walk) + len(kinds), format="csr")
    from_mean = {
        WALK_KINDS[own]: each[station[kind == n]] - each[len(walk) + kind[kind == n]]
        for n, own in enumerate(kinds)
    }
    passages = Passages.of(network, walks).deviations(len(walks))[:, walk] @ each[: len(walk)]

    def prior(values: FloatArray, sds: PriorSds) -> list[Penalty]:
        seconds = np.exp(values)
        stations = [
            Penalty(matrix @ seconds, matrix @ sparse.diags_array(seconds), name)
            for name, apart in from_mean.items()
            for matrix in [apart / getattr(sds, name)]
        ]
        level = Penalty.linear(each[len(walk) :] / usual.sd, values - usual.centre)
        return [*stations, Penalty.linear(passages / sds.passage, values, "passage"), level]

    def put(model: JourneyModel, values: FloatArray) -> JourneyModel:
        return _with_walks(model, "median", walk, values[: len(walk)])

    values = np.log(np.append(walks.median[walk], means))
    return Group("the median of some walk", usual, values, own @ each[: len(walk)], put, prior)


def _peaks(model: JourneyModel, by_minute: sparse.sparray) -> Group:
    """The log factor at each knot. Their mean is held near 0, so that medians are the day's."""
    knots, own = model.peaks.day_minute, RANGES["peak"]
    each = sparse.eye_array(len(knots), format="csr")
    follows = np.flatnonzero(np.diff(knots // MINUTES) == 0)
    half_hours = np.diff(knots)[follows] / HALF_HOUR
    steps = sparse.diags_array(half_hours**-0.5) @ (each[follows + 1] - each[follows])
    near_0 = sparse.vstack([each / own.sd, np.ones((1, len(knots))) / PriorSds().peak])

    def prior(values: FloatArray, sds: PriorSds) -> list[Penalty]:
        return [Penalty.linear(near_0, values), Penalty.linear(steps / sds.peak, values, "peak")]

    def put(model: JourneyModel, values: FloatArray) -> JourneyModel:
        return replace(model, peaks=model.peaks._replace(log_factor=values))

    design = by_minute @ sparse.csr_array(model.peaks.basis().T)
    return Group("a peak's factor", own, model.peaks.log_factor, design, put, prior)


def _clocks(model: JourneyModel, stations: IntArray, design: sparse.sparray) -> Group:
    """The prior has heavy tails: most clocks are seconds off, but one may be off by minutes."""

    def prior(values: FloatArray, sds: PriorSds) -> list[Penalty]:
        slope = sparse.diags_array(1 / np.hypot(values, sds.clock))
        return [Penalty(np.arcsinh(values / sds.clock), slope, "clock")]

    def put(model: JourneyModel, values: FloatArray) -> JourneyModel:
        clocks = model.clocks.copy()
        clocks[stations] = values
        return replace(model, clocks=clocks)

    return Group(
        "the clock of some gate", RANGES["clock"], model.clocks[stations], design, put, prior
    )


def _stairs(model: JourneyModel, design: sparse.sparray) -> Group:
    """The longest mean queue. The others keep in proportion to it."""
    stairs, longest = model.stairs, float(model.stairs.seconds.max())

    def put(model: JourneyModel, values: FloatArray) -> JourneyModel:
        factor = float(values[0]) / longest
        return replace(model, stairs=stairs._replace(seconds=stairs.seconds * factor))

    name, values = "the queue at the stairs", np.array([longest])
    return Group(name, RANGES["stairs"], values, design, put, may_vanish=True)
