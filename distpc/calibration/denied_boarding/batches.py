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
from distpc.calibration.path_prior import WITH_PRIORS
from distpc.config import Config
from distpc.core.arrays import IntArray, owners
from distpc.core.store import StoredPart
from distpc.core.workers import Partitioned, Remote
from distpc.data.workspace import Workspace
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network

Rows = TypeVar("Rows", DirectTrips, Evidence)
_CERTAIN = 0.95  # the share above which a trip is taken to be on its direct path
_LEAST_STRAY = 1e-3
_MOST_BATCHES = 64


def fit_mixtures(
    work: Workspace,
    samples: list[StoredPart],
    model: JourneyModel,
    platforms: IntArray,
    network: Remote[Network],
    attributes: Remote[Attributes],
) -> DeniedBoarding:
    """Step 1: the paper's mixture."""
    terms, eta = model.terms, model.crowding.eta
    task = partial(_direct_trips, config=work.config, model=model)
    direct = work.workers.partition(samples).map(task, network, attributes)
    stray = max(terms.stray_share, _LEAST_STRAY) / terms.max_journey
    fit = partial(mixture_cells, windows=eta.shape[1], most=eta.shape[2] - 1, stray=stray)
    return _in_batches(work, fit, direct, model.crowding, platforms)


def refine(
    work: Workspace,
    samples: list[StoredPart],
    model: JourneyModel,
    platforms: IntArray,
    network: Remote[Network],
) -> DeniedBoarding:
    """Step 2: each cell's best eta given the trains, with the other cells as they are."""
    evidence = work.workers.partition(samples).map(partial(_evidence, model=model), network)
    fit = partial(fit_cells, windows=len(model.crowding.windows))
    return _in_batches(work, fit, evidence, model.crowding, platforms)


def _in_batches(
    work: Workspace,
    fit: Callable[..., Cells],
    parts: Partitioned[Rows],
    denied: DeniedBoarding,
    platforms: IntArray,
) -> DeniedBoarding:
    """A few tasks for each worker, however many cells there are. Lines on one link share an eta."""
    link, windows = platforms[:, 0], len(denied.windows)
    batches = np.array_split(np.arange(link.max() + 1), min(2 * work.workers.count, _MOST_BATCHES))
    task = partial(_batch, fit=fit, windows=windows)
    found = (
        work.workers.partition(filter(len, batches))
        .map(task, *parts.submit())
        .compute("Left behind")
    )
    cells = Cells(*map(np.concatenate, zip(*found, strict=True)))
    return replace(denied, eta=cells.eta[link], trips=cells.trips[link], method=cells.method[link])


def _batch(links: IntArray, *parts: Rows, fit: Callable[..., Cells], windows: int) -> Cells:
    own = [
        (part.cell >= links[0] * windows) & (part.cell < (links[-1] + 1) * windows)
        for part in parts
    ]
    columns = zip(
        *([column[rows] for column in part] for part, rows in zip(parts, own, strict=True)),
        strict=True,
    )
    return fit(type(parts[0])(*map(np.concatenate, columns)), links)


def _evidence(sample: StoredPart, network: Network, model: JourneyModel) -> Evidence:
    lookup = tabulate(model, network.platforms, HORIZON)
    return Evidence(*left_behind_evidence(network, lookup, *sample.load(WITH_PRIORS)))


def _direct_trips(
    sample: StoredPart,
    network: Network,
    attributes: Attributes,
    config: Config,
    model: JourneyModel,
) -> DirectTrips:
    journeys, share = sample.load(WITH_PRIORS)
    rows = np.flatnonzero((share > _CERTAIN) & (np.diff(network.step_starts) == 1)[journeys.path])
    trip, path = owners(journeys.starts)[rows], journeys.path[rows]
    walks, terms, clock = model.walks, model.terms, config.data.clock
    tap_in, step = journeys.tap_in[trip] + network.epoch, network.step_starts[path]
    window = attributes.windows.of_day_minute[clock.day_minutes(tap_in)]
    ride, wait = 60 * attributes.values(network, ["in_vehicle", "wait"], path, window).T
    access, egress = walks.before_step[step], walks.after_path[path]
    to_platform = walks.mean[access] + terms.entry_offset + terms.tap_in_resolution / 2
    to_gate = walks.mean[egress] + terms.exit_offset - terms.tap_out_resolution / 2
    walk_variance = walks.mean**2 * np.expm1(walks.spread**2)
    uniform = (2 * wait) ** 2 + terms.tap_in_resolution**2 + terms.tap_out_resolution**2
    variance = (
        walk_variance[access] + walk_variance[egress] + uniform / 12 + 2 * terms.train_time_error**2
    )
    windows = model.crowding.windows
    leaving = windows.of_day_minute[clock.day_minutes(tap_in + (to_platform + wait).astype(int))]
    return DirectTrips(
        network.routes.link[step] * len(windows) + leaving,
        journeys.tap_out[trip] - journeys.tap_in[trip] - to_platform - wait - ride - to_gate,
        2 * wait,
        np.sqrt(variance),
    )
