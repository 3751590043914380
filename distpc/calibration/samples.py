"""Samples of the trips, of bounded size, on which the journey model is learnt."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from distpc.calibration.days import Days, Pieces, half_of, split_by_day, usable
from distpc.calibration.denied_boarding.batches import fit_mixtures, refine
from distpc.calibration.path_prior import (
    SURVEY,
    USUAL_ATTRIBUTES,
    WITH_PRIORS,
    PathPrior,
)
from distpc.calibration.walks.gradient import pruner
from distpc.calibration.walks.trellis import SearchMargin, Trellis
from distpc.choice.bfgs import maximise
from distpc.choice.likelihood import LocalLikelihood
from distpc.choice.observations import build_shard, observe, without_impossible
from distpc.choice.parameters import Specification
from distpc.choice.scales import Scales
from distpc.config import Config, Model, Paths
from distpc.core.arrays import BoolArray, FloatArray, IntArray
from distpc.core.draws import Salt, in_sample
from distpc.core.store import Key, StoredPart
from distpc.core.workers import Remote
from distpc.data.products import Products
from distpc.data.tally import Tally
from distpc.data.trips import Trips
from distpc.data.workspace import TRIPS, StoredShard, Workspace
from distpc.journey.delays import Delays
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.journey.densities import covered
from distpc.journey.journeys import Journeys, TripsWithPriors
from distpc.journey.model import HORIZON, JourneyModel, tabulate
from distpc.journey.paces import WaysOut, paced_journeys
from distpc.journey.sampling import rates
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network

_ENOUGH_CHOICES, _CHOICE_TRIPS = 300, 30_000
_TRIPS_IN_TWO_PARTS = 400_000
_AVAILABLE = Key("available", BoolArray)
_SAME_PACES = 0.15  # a share of their spread
_SAME_DELAYS = 8.0  # seconds
Result = TypeVar("Result")
Part = TypeVar("Part")
# The samples are fixed, so the cost of the walks does not grow with the month.
NETWORK_TRIPS, WALK_TRIPS, PASSAGE_TRIPS = 8_000, 60_000, 400_000
DENIED_TRIPS, LAST_DENIED_TRIPS = 300_000, 1_500_000


class Sample(Protocol[Part]):
    """Trips in parts, wherever they are kept. The parts do not depend on the workers."""

    def __call__(
        self, function: Callable[[list[Part], Network, JourneyModel], list[Result]]
    ) -> list[Result]:
        """The function's result for each part, in order."""


class TripSamples:
    """Draws the samples, keeps them with the workers, and runs the steps of the fit that read them.

    `counts` has the trips by origin and half hour. In the methods, `size` is the most trips to use,
    and `half` picks one half of them, 0 or 1.
    """

    def __init__(
        self,
        work: Workspace,
        shards: int,
        counts: IntArray,
        network: Network,
        shared: Remote[Network],
    ) -> None:
        self.work, self.shards, self.counts = work, shards, counts
        self.count = int(counts.sum())
        self.platforms, self.network = network.platforms, shared
        self._drawn: dict[int, tuple[list[StoredPart], int]] = {}
        self._weighted: dict[int, list[StoredPart]] = {}
        self._weighted_by: tuple[object, object] = None, None
        self._share = work.share_once
        self._pieces = Pieces({}, {})
        self._paced_by: tuple[float, Delays | None] = 0, None

    def trips(self, size: int) -> int:
        """How many trips the sample of this size has."""
        return self._draw(size)[1]

    def sample(
        self, size: int, model: JourneyModel, prior: PathPrior, half: int | None = None
    ) -> Sample[TripsWithPriors]:
        return self._persisted(_loaded, self._weigh(size, model, prior)[half_of(half)], model)

    def trellises(
        self,
        size: int,
        model: JourneyModel,
        prior: PathPrior,
        margin: SearchMargin,
        half: int | None = None,
        *,
        pruned: bool = False,
    ) -> Sample[Trellis]:
        """The sample as graphs of trains, under the model's denied boarding and delays. They may be
        `pruned` if its walks will not move far."""
        samples = self._weigh(size, model, prior)[half_of(half)]
        return self._persisted(partial(_traced, margin=margin, pruned=pruned), samples, model)

    def ways_out(self, size: int, model: JourneyModel, prior: PathPrior) -> Sample[WaysOut]:
        """The egress walks of the sample, from which paces are learnt."""
        return self._persisted(_ways_out, self._weigh(size, model, prior), model)

    def logit(self, model: JourneyModel, attributes: Attributes) -> FloatArray:
        """Fit the coefficients of the path prior."""
        samples, trips = self._draw(WALK_TRIPS)
        task = partial(_fit_logit, samples, _CHOICE_TRIPS / max(trips, 1), self.work.config)
        shared = self._share(model), self.network, self._share(attributes)
        return self.work.workers.fetch(self.work.workers.submit(task, *shared))

    def mixtures(self, size: int, model: JourneyModel, prior: PathPrior) -> DeniedBoarding:
        """Fit the paper's mixture for each platform and window."""
        samples, attributes = self._weigh(size, model, prior), self._share(prior.attributes)
        return fit_mixtures(self.work, samples, model, self.platforms, self.network, attributes)

    def refined(
        self, size: int, model: JourneyModel, prior: PathPrior, half: int | None = None
    ) -> DeniedBoarding:
        """Fit each cell's eta given the trains, with the other cells as they are."""
        samples = self._weigh(size, model, prior)[half_of(half)]
        return refine(self.work, samples, model, self.platforms, self.network)

    def days(self, model: JourneyModel, prior: PathPrior) -> Days:
        """All trips, by day. Their paces are reused unless the spread of paces or the delays have
        moved far, as a month's take long to find."""
        spread, (old_spread, old_delays) = model.terms.pace_spread, self._paced_by
        is_stale = old_delays is None or model.delays.distance_from(old_delays) > _SAME_DELAYS
        if is_stale or abs(spread - old_spread) > _SAME_PACES * spread:
            self._pieces = split_by_day(self.work, self.shards, self.network, self._share(model))
            self._paced_by = spread, model.delays
        return Days(self.work, self._pieces, self.network, prior)

    def _persisted(
        self,
        load: Callable[[StoredPart, Network, JourneyModel], Part],
        samples: list[StoredPart],
        model: JourneyModel,
    ) -> Sample[Part]:
        shared = self.network, self._share(model)
        parts = self.work.workers.partition(samples).map(load, *shared).persist()
        return lambda function: parts.by_part(function, *shared)

    def _draw(self, size: int) -> tuple[list[StoredPart], int]:
        """A sample's stored parts, and its number of trips. How it is split depends on its size
        alone, so that any workers give the same sums."""
        if (size := min(size, self.count)) not in self._drawn:
            work, parts = self.work, 2 * (size // _TRIPS_IN_TWO_PARTS + 1)
            draw = partial(_draw, config=work.config, rate=rates(self.counts, size))
            drawn = work.shards(self.shards).map(draw, self.network).submit()
            samples = [StoredPart(work.store, f"samples/{size}-{part}") for part in range(parts)]
            merge = partial(_merge, parts=parts, config=work.config)
            merged = work.workers.partition(enumerate(samples)).map(merge, self.network, *drawn)
            self._drawn[size] = samples, sum(merged.compute())
        return self._drawn[size]

    def _weigh(self, size: int, model: JourneyModel, prior: PathPrior) -> list[StoredPart]:
        """The sample with path shares and paces. Paces are kept until their spread or the prior
        changes, as one round of EM hardly moves them."""
        covariates = model.terms.pace_spread, model.crowding.by_departure.days.tolist()
        if prior is not self._weighted_by[0] or covariates != self._weighted_by[1]:
            self._weighted, self._weighted_by = {}, (prior, covariates)
        if (size := min(size, self.count)) not in self._weighted:
            shared = self.network, self._share(model), self._share(prior)
            weigh = partial(_weigh, config=self.work.config)
            samples = self.work.workers.partition(self._draw(size)[0])
            self._weighted[size] = samples.map(weigh, *shared).compute()
        return self._weighted[size]


def _sampling_keys(trips: Trips, config: Config) -> IntArray:
    """The keys to sample by: whole cards if paces are needed, and else single trips."""
    by_card = config.journey.learns_detail or config.journey.pace_spread
    return trips.key if by_card else trips.trip_keys


def _draw(stored: StoredShard, network: Network, config: Config, rate: FloatArray) -> Trips:
    trips = stored.load(TRIPS)
    half_hour = config.data.clock.day_minutes(trips.tap_in) // 30
    keys, seed = _sampling_keys(trips, config), config.estimation.seed
    drawn = in_sample(keys, rate[trips.origin, half_hour], Salt.CALIBRATION, seed)
    return usable(trips.take(drawn), network, config)


def _in_order(parts: list[Trips]) -> Trips:
    """Trips in an order that does not depend on the shards, each as a card of its own."""
    trips = Trips.join(parts)
    trips = trips.take(trips.time_order())
    return trips._replace(card=np.arange(len(trips.key), dtype=np.int32))


def _merge(
    part: tuple[int, StoredPart], network: Network, *drawn: Trips, parts: int, config: Config
) -> int:
    number, sample = part
    trips = _in_order(
        [t.take(_sampling_keys(t, config) % np.uint64(parts) == number) for t in drawn]
    )
    sample.save(TRIPS, trips)
    available = covered(network, Journeys.of(trips, network), config.journey.max_journey)
    sample.save(_AVAILABLE, available)
    return len(trips.key)


def _weigh(
    sample: StoredPart, network: Network, model: JourneyModel, prior: PathPrior, config: Config
) -> StoredPart:
    trips, clock = sample.load(TRIPS), config.data.clock
    journeys = paced_journeys(
        trips, network, model, tabulate(model, network.platforms, HORIZON), clock
    )
    sample.save(WITH_PRIORS, prior.weigh(journeys, sample.load(_AVAILABLE), network))
    return sample


def _loaded(sample: StoredPart, *_: object) -> TripsWithPriors:
    return sample.load(WITH_PRIORS)


def _ways_out(sample: StoredPart, network: Network, model: JourneyModel) -> WaysOut:
    lookup = tabulate(model, network.platforms, HORIZON, on_grid=True)
    return WaysOut.of(network, lookup, sample.load(WITH_PRIORS).journeys)


def _traced(
    sample: StoredPart, network: Network, model: JourneyModel, margin: SearchMargin, *, pruned: bool
) -> Trellis:
    lookup = tabulate(model, network.platforms, HORIZON)
    return Trellis(
        network, lookup, sample.load(WITH_PRIORS), margin, pruner(lookup) if pruned else None
    )


def _fit_logit(
    samples: list[StoredPart],
    share: float,
    config: Config,
    journey: JourneyModel,
    network: Network,
    attributes: Attributes,
) -> FloatArray:
    trips = _in_order([sample.load(TRIPS) for sample in samples])
    config = config.model_copy(update={"model": Model(shared=USUAL_ATTRIBUTES), "paths": Paths()})
    keep = in_sample(_sampling_keys(trips, config), share, Salt.PATH_PRIOR)
    lookup = tabulate(journey, network.platforms, HORIZON)
    x, metro = np.zeros((len(keep), 0)), (network, journey, lookup, attributes)
    seen = observe(trips, keep, config, Tally(), *metro, products=Products(), features=x)
    shard, _, _ = build_shard(without_impossible(seen, Tally()), trips.card, trips.key, x, config)
    if shard.trips < _ENOUGH_CHOICES:
        return SURVEY
    model = Specification(USUAL_ATTRIBUTES, [], USUAL_ATTRIBUTES, [])
    return maximise(
        LocalLikelihood([shard]), model, SURVEY, Scales.of(shard).basis(model), 1e-2, 50
    ).values
