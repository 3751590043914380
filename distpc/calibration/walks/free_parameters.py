"""The parameters that calibration is free to move, as one vector, with their priors and bounds; and
whether passages and peaks are among them (docs/method.md, Walks)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distpc import config
from distpc.calibration.walks.gradient import TERMS, Gradient
from distpc.calibration.walks.passages import Passages, without_passages
from distpc.core.arrays import Array, BoolArray, FloatArray, IntArray
from distpc.core.clock import MINUTES
from distpc.data.given import WALK_KINDS
from distpc.journey.model import JourneyModel
from distpc.journey.walks import ACCESS, ASSUMED_MEDIANS, NO_PEAKS, Peaks, Walks
from distpc.network.paths import Network

# How far a station's median is expected to be from the network's, by kind. In seconds, not in
# proportion: else longer walks and a negative offset would buy looser shrinkage.
STATION_SD = np.array([30.0, 50.0, 30.0])
_PEAK_SD, _PEAK_STEP_SD = 0.3, 0.05  # of a log factor, and of its change in half an hour
_WALK_INFORMATION = np.array([1.5, 1.5, 4.0])  # of a log median, by kind
_MEDIANS, _SPREADS, _PEAKS = np.log([5, 900]), np.log([0.1, 1.5]), np.log([0.5, 2.2])
_FEW_TRIPS = 0.02  # a share; medians on a bound that touch fewer do not put the run in doubt
_KNOT_MINUTES, _KNOT_TAPS = 30, 30
_SIZES = np.geomspace(0.01, 0.6, 60)
_SIGNIFICANT = 15.0  # a likelihood ratio
_LEAST_PASSAGE_SD, _LEAST_PEAK_SD = 0.08, 0.025


class _Term(NamedTuple):
    """A term as the optimiser sees it."""

    information: float  # about what one trip tells of it, which sets its scale
    prior_sd: float  # weak, but it settles what walks and offsets trade between them
    least: float
    most: float
    power: int = 1  # the term is the variable to this power
    may_vanish: bool = False  # its lower limit stands for 0, and is no sign of trouble


_TERMS = {
    "entry_offset": _Term(1 / 60**2, 60, -600, 600),
    "exit_offset": _Term(1 / 30**2, 60, -600, 600),
    "train_time_error": _Term(1 / 50**2, 100, 0.1, 180, may_vanish=True),
    "stray_share": _Term(4, 1, 0.003, 0.7, power=2, may_vanish=True),
    "linger_share": _Term(2, 1, 0.003, 0.7, power=2, may_vanish=True),
}


class Detail(NamedTuple):
    """What the fit of `journey.detail: full` needs beside the model."""

    passages: Passages
    passage_sd: float  # of their log medians about their stations'
    peak_trips: FloatArray  # the taps at each knot; empty unless the peaks are fitted


def with_knots(peaks: Peaks, taps: FloatArray) -> Peaks:
    """The same peaks, with a knot at each half hour that has enough of the `taps` by day minute."""
    near = np.roll(taps, _KNOT_MINUTES // 2).reshape(-1, _KNOT_MINUTES).sum(axis=1)
    day_minute = np.arange(0, 2 * MINUTES, _KNOT_MINUTES)[near >= _KNOT_TAPS]
    return Peaks(day_minute, peaks.by_day_minute()[day_minute])


def select_detail(
    network: Network,
    model: JourneyModel,
    options: config.Journey,
    found: Gradient,
    taps: FloatArray,
) -> tuple[JourneyModel, Detail]:
    """The model less the passages or peaks that the trips do not show.

    Each is first read off the gradient, as a noisy measurement. Leaving out what is not there
    spares a network without it the noise of fitting it.
    """
    passages = Passages.of(network, model.walks)
    passage_sd = true_spread(
        passages.deviations(np.log(model.walks.median)),
        found.d_median[passages.walk],
        found.median_information[passages.walk],
    )
    if passage_sd < _LEAST_PASSAGE_SD:
        model = replace(model, walks=without_passages(network, model.walks))
        passages, passage_sd = Passages.of(network, model.walks), _LEAST_PASSAGE_SD
    knot_taps = np.zeros(0)
    if options.peaks is None:
        basis = model.peaks.basis()
        measured = model.peaks.log_factor, basis @ found.d_peak, basis @ found.peak_information
        if true_spread(*measured) < _LEAST_PEAK_SD:
            model = replace(model, peaks=NO_PEAKS)
        else:
            knot_taps = basis @ taps
    return model, Detail(passages, passage_sd, knot_taps)


def true_spread(values: FloatArray, score: FloatArray, information: FloatArray) -> float:
    """The likeliest sd of some effects, each measured by one Newton step from its present value.
    It is 0 unless it is significant."""
    known = information > 1
    if known.sum() < 2:
        return 0.0
    noise = 1 / information[known]
    measured = values[known] + score[known] * noise
    variance = noise + np.append(0, _SIZES)[:, None] ** 2
    mean = (measured / variance).sum(axis=1) / (1 / variance).sum(axis=1)
    deviance = (np.log(variance) + (measured - mean[:, None]) ** 2 / variance).sum(axis=1)
    return (
        float(_SIZES[deviance[1:].argmin()]) if deviance[0] - deviance.min() > _SIGNIFICANT else 0.0
    )


class Groups(NamedTuple):
    """Walks that share one free parameter."""

    walk: IntArray
    group: IntArray
    kind: IntArray  # of each group

    @classmethod
    def of(cls, walks: Walks, free: BoolArray, *, by_station: bool) -> "Groups":
        walk = np.flatnonzero(free)
        keys = walk if by_station else walks.kind[walk]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        return cls(walk, group, walks.kind[walk[first]])

    @property
    def size(self) -> int:
        return len(self.kind)

    def sum(self, by_walk: FloatArray) -> Array:
        return np.bincount(self.group, by_walk[self.walk], self.size)

    def mean(self, by_walk: FloatArray) -> FloatArray:
        return np.asarray(self.sum(by_walk) / np.bincount(self.group))

    def spread(self, by_group: FloatArray, others: FloatArray) -> FloatArray:
        values = others.copy()
        values[self.walk] = by_group[self.group]
        return values


@dataclass(frozen=True)
class FreeParameters:
    """The free parameters as one vector: terms, log medians, log spreads, log peak factors."""

    model: JourneyModel
    terms: dict[str, _Term]
    medians: Groups
    spreads: Groups
    by_station: bool
    detail: Detail | None
    peak_weights: FloatArray  # the factors are centred on these, so that medians are the day's
    peak_basis: FloatArray
    centre: FloatArray
    prior_sd: FloatArray
    scale: FloatArray
    limits: FloatArray

    @classmethod
    def of(
        cls,
        model: JourneyModel,
        options: config.Journey,
        counts: FloatArray,
        *,
        by_station: bool,
        detail: Detail | None,
    ) -> "FreeParameters":
        walks, trips = model.walks, counts[model.walks.kind == ACCESS].sum()
        lingers = detail is not None and model.terms.linger_share > 0
        terms = {
            name: term
            for name, term in _TERMS.items()
            if getattr(options, name) is None and (lingers or name != "linger_share")
        }
        # A median that a feed seeded waits for its own station's turn.
        free = ~walks.median_given & (by_station | np.isin(walks.median, ASSUMED_MEDIANS))
        medians = Groups.of(walks, free, by_station=by_station)
        spreads = Groups.of(walks, ~walks.spread_given, by_station=False)
        median_sd = np.ones(medians.size)
        if by_station:
            median_sd = STATION_SD[medians.kind] / medians.mean(walks.median)
        by_walk, taps = counts * _WALK_INFORMATION[walks.kind], counts[:0]
        if detail:
            ties, taps = np.append(*detail.passages[:2]), detail.peak_trips
            by_walk = by_walk + np.bincount(ties, minlength=len(walks)) / detail.passage_sd**2
        own = [(t.information * trips, 0, t.prior_sd, t.least, t.most) for t in terms.values()]
        blocks: list[Any] = [
            np.reshape(own, (-1, 5)).T,
            np.broadcast_arrays(medians.sum(by_walk), np.log(90), median_sd, *_MEDIANS),
            np.broadcast_arrays(spreads.sum(counts), np.log(0.5), 0.5, *_SPREADS),
            np.broadcast_arrays(3 * taps + 2 / _PEAK_STEP_SD**2, 0, _PEAK_SD, *_PEAKS),
        ]
        information, centre, prior_sd, *limits = np.hstack(blocks)
        return cls(
            *(model, terms, medians, spreads, by_station, detail),
            taps / max(taps.sum(), 1),
            model.peaks.basis()[: len(taps)],
            centre,
            prior_sd,
            np.sqrt(information + prior_sd**-2),
            np.column_stack(limits),
        )

    @property
    def _power(self) -> IntArray:
        return np.array([term.power for term in self.terms.values()])

    def _split(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(self.terms), self.medians.size, self.spreads.size]))

    def values_of(self, model: JourneyModel) -> FloatArray:
        roots = np.array([getattr(model.terms, name) for name in self.terms]) ** (1 / self._power)
        medians = self.medians.mean(np.log(model.walks.median))
        spreads = self.spreads.mean(np.log(model.walks.spread))
        return np.concatenate(
            [roots, medians, spreads, model.peaks.log_factor[: len(self.peak_weights)]]
        )

    def model_at(self, values: FloatArray) -> JourneyModel:
        (roots, log_median, log_spread, peak), model = self._split(values), self.model
        walks = replace(
            model.walks,
            median=self.medians.spread(np.exp(log_median), model.walks.median),
            spread=self.spreads.spread(np.exp(log_spread), model.walks.spread),
        )
        named = dict(zip(self.terms, (roots**self._power).tolist(), strict=True))
        peaks = model.peaks
        if len(peak):
            peaks = peaks._replace(log_factor=peak - self.peak_weights @ peak)
        return replace(model, walks=walks, terms=replace(model.terms, **named), peaks=peaks)

    def gradient(self, values: FloatArray, found: Gradient) -> FloatArray:
        roots, power = self._split(values)[0], self._power
        d_roots = (
            found.d_terms[[name in self.terms for name in TERMS]] * power * roots ** (power - 1)
        )
        d_peak = self.peak_basis @ found.d_peak
        d_walks = self.medians.sum(found.d_median), self.spreads.sum(found.d_spread)
        return np.concatenate([d_roots, *d_walks, d_peak - self.peak_weights * d_peak.sum()])

    def prior(self, values: FloatArray) -> tuple[float, FloatArray]:
        """Its negative log, and the gradient of that."""
        off, derivative = (values - self.centre) / self.prior_sd, 1 / self.prior_sd
        _, log_median, _, peak = self._split(values)
        if self.by_station:
            own = ~self.model.walks.is_passage[self.medians.walk]
            median, kind = np.exp(log_median), self.medians.kind
            mean = np.bincount(kind, median * own)[kind] / np.bincount(kind, own)[kind]
            self._split(off)[1][:] = own * (median - mean) / STATION_SD[kind]
            self._split(derivative)[1][:] = median / STATION_SD[kind]
        penalty, pull = off @ off / 2, off * derivative
        if self.detail:
            passages, by_walk = self.detail.passages, np.zeros(len(self.model.walks))
            deviations = passages.deviations(self.medians.spread(log_median, by_walk))
            tension = passages.precision_times(deviations, self.detail.passage_sd)
            np.add.at(by_walk, np.append(*passages[:2]), np.append(tension, -tension))
            self._split(pull)[1] += self.medians.sum(by_walk)
            day_minute = self.model.peaks.day_minute[: len(peak)]
            stiffness = (
                (np.diff(day_minute // MINUTES) == 0) * 30 / np.diff(day_minute) / _PEAK_STEP_SD**2
            )
            d_peak = np.diff(stiffness * np.diff(peak), prepend=0, append=0)
            self._split(pull)[3] -= d_peak[: len(peak)]
            penalty += (deviations @ tension + stiffness @ np.diff(peak) ** 2) / 2
        return float(penalty), pull

    def names_at_limit(self, low: BoolArray, high: BoolArray, counts: FloatArray) -> list[str]:
        names = [
            *self.terms,
            *(f"the median of some {WALK_KINDS[kind]} walk" for kind in self.medians.kind),
            *(f"the spread of {WALK_KINDS[kind]} walks" for kind in self.spreads.kind),
            *["a peak's factor"] * len(self.peak_weights),
        ]
        vanishes = np.isin(names, [name for name, term in _TERMS.items() if term.may_vanish])
        bound = high | low & ~vanishes
        medians, trips = self._split(bound)[1], counts[self.model.walks.kind == ACCESS].sum()
        medians &= self.medians.sum(counts) @ medians > _FEW_TRIPS * trips
        return list(dict.fromkeys(np.array(names)[bound].tolist()))
