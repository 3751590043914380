"""Learning the journey model: walks, crowding and a one-class choice model, in turn."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distpc import storage
from distpc.arrays import Array
from distpc.clock import Windows
from distpc.cluster.workers import Handle
from distpc.errors import Notice, listing
from distpc.inputs.given import WALK_KINDS
from distpc.journey import calibration
from distpc.journey.calibration import Weighted
from distpc.journey.crowding import NOT_CONVERGED, UNCROWDED, Crowding
from distpc.journey.model import JourneyModel, Terms
from distpc.journey.walks import ACCESS
from distpc.network.paths import Network
from distpc.progress import counting, log
from distpc.stages import crowding, samples
from distpc.stages.job import Job
from distpc.stages.reading import Census
from distpc.stages.supply import Supply

# The samples are fixed, so the cost does not grow with the month.
WALK_TRIPS, _NETWORK_TRIPS = 60_000, 8_000
CROWDING_TRIPS, LAST_CROWDING_TRIPS = 300_000, 1_500_000
_ROUNDS = 3
# Cells are refined all at once, and two on one path would both take up the same delay.
_DAMPING = 0.3


@dataclass(frozen=True)
class Learnt:
    model: JourneyModel
    assumptions: list[str]
    notices: list[Notice]


def learn_journeys(job: Job, census: Census, supply: Supply, network: Handle) -> Learnt:
    config, model = job.config, supply.journey
    walks = config.journey.calibrate
    denials = config.left_behind.estimate and not config.data.left_behind
    if not (walks or denials):
        return Learnt(model, _assumptions(job, model, 0), [])
    assert census.traffic is not None
    if walks:
        model = replace(
            model,
            terms=calibration.first_guess(model.terms, config.journey, census.traffic.seconds),
        )
    if denials:
        options = config.left_behind
        none = Crowding.none(
            len(supply.network.platforms), Windows.every(options.window), options.most
        )
        model = replace(model, crowding=none)
    learner = _Learner(job, census.shards, census.traffic.by_origin, supply, network, model)

    # Walks come first, and so start too long rather than too short: a long walk would otherwise
    # pass for crowding all day, and no quiet hour would be left to show that it is a walk.
    if walks:
        log.info("Calibrating walks")
        learner.fit_walks(by_station=False, iterations=15)
        learner.fit_choice()
        learner.fit_walks(by_station=True, iterations=20)
    if denials:
        log.info("Estimating who is left behind")
        learner.fit_mixtures()
    refining = denials and config.left_behind.refine
    for _ in range(_ROUNDS if denials else 1):
        if refining:
            learner.refine(CROWDING_TRIPS, _DAMPING)
        learner.fit_choice()
        if walks:
            learner.fit_walks(by_station=True, iterations=12)
    if refining:
        learner.refine(CROWDING_TRIPS, _DAMPING)
        learner.refine(LAST_CROWDING_TRIPS, 0)
    elif denials:
        learner.fit_mixtures(LAST_CROWDING_TRIPS)
    model = learner.model
    notices = _crowding_notices(supply, model, calibrated=walks) if denials else []
    return Learnt(model, _assumptions(job, model, learner.sample(WALK_TRIPS).trips), notices)


class _Learner:
    def __init__(
        self,
        job: Job,
        shards: int,
        counts: Array,
        supply: Supply,
        network: Handle,
        model: JourneyModel,
    ) -> None:
        self.job, self.shards, self.counts = job, shards, counts
        self.supply, self.network, self.model = supply, network, model
        self._samples: dict[int, samples.Sample] = {}
        self._weighted: dict[int, list[storage.Location]] = {}
        self._versions = itertools.count()
        self.beta, self.attributes = samples.SURVEY, self._share_attributes()

    def _share_attributes(self) -> Handle:
        attributes = self.supply.plain_attributes(self.model)
        return self.job.share(attributes, f"attributes-{next(self._versions)}")

    def sample(self, most: int) -> samples.Sample:
        most = min(most, int(self.counts.sum()))
        if most not in self._samples:
            rates = samples.rates(self.counts, most)
            self._samples[most] = samples.draw(self.job, self.shards, most, rates, self.network)
        return self._samples[most]

    def _files(self, most: int) -> list[storage.Location]:
        most = min(most, int(self.counts.sum()))
        if most not in self._weighted:
            sample = self.sample(most)
            self._weighted[most] = sample.weigh(self.job, self.network, self.attributes, self.beta)
        return self._weighted[most]

    def fit_choice(self) -> None:
        self.attributes = self._share_attributes()
        self.beta = self.sample(WALK_TRIPS).fit_choice(
            self.job, self.network, self.attributes, self.model
        )
        self._weighted.clear()

    def fit_walks(self, *, by_station: bool, iterations: int) -> None:
        held = self.job.workers.hold(
            partial(storage.load, Weighted),
            self._files(WALK_TRIPS if by_station else _NETWORK_TRIPS),
        )
        count = partial(calibration.walk_counts, walks=self.model.walks)
        counts = _exact_sum(held.call(count, self.network))
        # The trips' paths and crowding stay on the workers; only walks and terms go out each time.
        fixed = self.job.share(self.model, f"journey-{next(self._versions)}")
        with counting("Calibrating") as advance:

            def evaluate(model: JourneyModel) -> Array:
                advance()
                slopes = partial(_slopes, model.walks.median, model.walks.spread, model.terms)
                return _exact_sum(held.call(slopes, self.network, fixed))

            self.model = calibration.fit_walks(
                self.model,
                self.job.config.journey,
                counts,
                evaluate,
                by_station=by_station,
                iterations=iterations,
            )

    def fit_mixtures(self, most: int = CROWDING_TRIPS) -> None:
        platforms = self.supply.network.platforms
        found = crowding.fit_mixtures(
            self.job, self._files(most), self.model, platforms, self.network, self.attributes
        )
        self.model = replace(self.model, crowding=found)

    def refine(self, most: int, damping: float) -> None:
        found = crowding.refine(
            self.job, self._files(most), self.model, self.supply.network.platforms, self.network
        )
        eta = damping * self.model.crowding.eta + (1 - damping) * found.eta
        self.model = replace(self.model, crowding=replace(found, eta=eta))


def _exact_sum(groups: list[Array]) -> Array:
    """The same to the last bit however the parts were grouped. Walks and offsets lie along a flat
    ridge, on which L-BFGS would blow a rounding error up into another answer."""
    return np.asarray(np.sort(np.concatenate(groups), axis=0).sum(axis=0))


def _slopes(
    median: Array,
    spread: Array,
    terms: Terms,
    parts: list[Weighted],
    network: Network,
    model: JourneyModel,
) -> Array:
    walks = replace(model.walks, median=median, spread=spread)
    return calibration.slopes(parts, network, replace(model, walks=walks, terms=terms))


def _assumptions(job: Job, model: JourneyModel, trips: int) -> list[str]:
    """What the run made up for, of all that the user could have given."""
    config, walks, said = job.config, model.walks, []
    lacking = [
        name
        for kind, name in enumerate(WALK_KINDS)
        if not walks.median_given[walks.kind == kind].all()
    ]
    if config.journey.calibrate:
        what = "Walks and clock terms" if lacking else "Clock terms"
        said.append(f"{what} that were not given were calibrated on {trips:,} trips.")
    elif lacking:
        said.append(
            f"Some {listing(lacking)} walks are neither given nor calibrated, and take defaults."
        )
    if not config.data.left_behind:
        said.append(
            "Left-behind probabilities were estimated by platform and "
            f"{config.left_behind.window} minutes."
            if config.left_behind.estimate
            else "Nobody is left behind."
        )
    if not config.data.paths:
        paths = config.paths
        said.append(
            f"Riders choose among the best {paths.most} paths within {paths.slack:g} minutes of "
            "the best."
        )
    if config.paths.attributes == "trip":
        said.append(
            "Attributes follow the actual trains, which with AVL credits riders with knowing the "
            "delays."
        )
    return said


def _crowding_notices(supply: Supply, model: JourneyModel, *, calibrated: bool) -> list[Notice]:
    network, found, walks, notices = supply.network, model.crowding, model.walks, []
    station, towards = network.links[network.platforms[:, 0]].T
    never_quiet = (found.eta[:, :, 0] < 1).any(axis=1) & ~(found.method == UNCROWDED).any(axis=1)
    never_quiet &= np.isin(station, walks.station[(walks.kind == ACCESS) & ~walks.median_given])
    if calibrated and never_quiet.any():
        ends = (network.stations.text(end[never_quiet]) for end in (station, towards))
        names = dict.fromkeys(f"{a} towards {b}" for a, b in zip(*ends, strict=True))
        message = (
            f"No quiet time anchors the walks at {listing(names)}, so walking and being left "
            "behind may be mistaken for each other there. Add off-peak trips, or give data.walks."
        )
        notices.append(Notice("no_quiet_time", message))
    if failed := int((found.method == NOT_CONVERGED).sum()):
        message = f"{failed:,} left-behind fits did not converge; left_behind.csv marks them."
        notices.append(Notice("left_behind_not_converged", message))
    return notices
