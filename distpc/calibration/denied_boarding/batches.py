"""Being left behind by platform and window, fitted in batches (docs/method.md, By window)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from distpc.calibration.denied_boarding.by_window import (
    Cells,
    Evidence,
    fit_cells,
    mixture_cells,
)
from distpc.calibration.denied_boarding.evidence import left_behind_evidence
from distpc.calibration.denied_boarding.mixture import DirectTrips
from distpc.calibration.path_prior import PathPrior
from distpc.calibration.samples import Fold, Sample
from distpc.calibration.thresholds import LEAST_STRAY, SELDOM
from distpc.core.arrays import Array, IntArray, owners, take_rows
from distpc.core.clock import MINUTES
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.journey.journeys import TripsWithPriors
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.network.paths import Network

Rows = TypeVar("Rows", DirectTrips, Evidence)
_ROWS_A_BATCH = 50_000


def fit_mixtures(sample: Sample, model: JourneyModel, fold: Fold) -> DeniedBoarding:
    """Step 1: the paper's mixture."""
    terms, eta, network = model.terms, model.crowding.eta, sample.drawn.source.network
    direct = sample.by_block(_direct_journeys, model, fold)
    stray = max(terms.stray_share, LEAST_STRAY) / terms.max_journey
    fit = partial(mixture_cells, windows=eta.shape[1], most=eta.shape[2] - 1, stray=stray)
    path, day_minute, seconds = map(np.concatenate, zip(*direct, strict=True))
    trips = _direct_trips(path, day_minute, seconds, network, model, sample.prior)
    return _in_batches(sample, fit, trips, model.crowding)


def refine(sample: Sample, model: JourneyModel, fold: Fold) -> DeniedBoarding:
    """Step 2: each cell's best eta given the trains, with the other cells as they are."""
    by_block = sample.by_block(_evidence, model, fold)
    evidence = Evidence(*map(np.concatenate, zip(*by_block, strict=True)))
    fit = partial(fit_cells, windows=len(model.crowding.windows))
    return _in_batches(sample, fit, evidence, model.crowding)


def _in_batches(
    sample: Sample, fit: Callable[..., Cells], rows: Rows, denied: DeniedBoarding
) -> DeniedBoarding:
    """Each task fits some whole links. Lines on one link share an eta."""
    source = sample.drawn.source
    link, row_link = source.network.platforms[:, 0], rows.cell // len(denied.windows)
    count = max(source.work.workers.count, len(row_link) // _ROWS_A_BATCH)
    batches = filter(len, np.array_split(np.arange(link.max() + 1), count))
    order = np.argsort(row_link.astype(np.uint16), kind="stable")
    starts = np.searchsorted(row_link[order], np.arange(link.max() + 2))
    listed = (
        (take_rows(rows, order[starts[own[0]] : starts[own[-1] + 1]]), own) for own in batches
    )
    found = source.work.workers.partition(listed).map(partial(_batch, fit)).compute("Left behind")
    cells = Cells(*map(np.concatenate, zip(*found, strict=True)))
    return replace(denied, eta=cells.eta[link], trips=cells.trips[link], method=cells.method[link])


def _batch(fit: Callable[..., Cells], listed: tuple[Rows, IntArray]) -> Cells:
    return fit(*listed)


def _evidence(
    blocks: list[TripsWithPriors], network: Network, model: JourneyModel
) -> list[Evidence]:
    lookup = tabulate(model, network.platforms, HORIZON)
    return [Evidence(*left_behind_evidence(network, lookup, *trips)) for trips in blocks]


def _direct_journeys(
    blocks: list[TripsWithPriors], network: Network, model: JourneyModel
) -> list[tuple[Array, Array, Array]]:
    """The path, day minute and seconds of the trips that surely made no transfer."""
    is_direct, found = np.diff(network.step_starts) == 1, []
    for journeys, share in blocks:
        rows = np.flatnonzero((share > 1 - SELDOM) & is_direct[journeys.path])
        trip = owners(journeys.starts)[rows]
        own, seconds = journeys.covariates[trip], (journeys.tap_out - journeys.tap_in)[trip]
        if len(model.clocks):
            seconds = seconds + model.clocks[own["origin"]] - model.clocks[own["destination"]]
        found.append((journeys.path[rows], own["entry"].copy(), seconds))
    return found


def _direct_trips(
    path: IntArray,
    day_minute: IntArray,
    seconds: IntArray,
    network: Network,
    model: JourneyModel,
    prior: PathPrior,
) -> DirectTrips:
    walks, terms, step = model.walks, model.terms, network.step_starts[path]
    window = prior.attributes.windows.of_day_minute[day_minute]
    ride, wait = 60 * prior.attributes.values(network, ["in_vehicle", "wait"], path, window).T
    access, egress = walks.before_step[step], walks.after_path[path]
    to_platform = walks.mean[access] + terms.entry_offset + terms.tap_in_resolution / 2
    to_gate = walks.mean[egress] + terms.exit_offset - terms.tap_out_resolution / 2
    walk_variance = walks.mean**2 * np.expm1(walks.spread**2)
    uniform = (2 * wait) ** 2 + terms.tap_in_resolution**2 + terms.tap_out_resolution**2
    variance = (
        walk_variance[access] + walk_variance[egress] + uniform / 12 + 2 * terms.train_time_error**2
    )
    minute = np.round(day_minute + (to_platform + wait) / 60).astype(int) % MINUTES
    windows = model.crowding.windows
    leaving = windows.of_day_minute[day_minute // MINUTES * MINUTES + minute]
    return DirectTrips(
        network.routes.link[step] * len(windows) + leaving,
        seconds - to_platform - wait - ride - to_gate,
        2 * wait,
        np.sqrt(variance),
    )
