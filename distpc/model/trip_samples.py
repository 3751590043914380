"""Bounded samples of the trips, on which the journey model is learnt."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from distpc.choice.bfgs import maximise
from distpc.choice.likelihood import LocalLikelihood
from distpc.choice.parameters import Specification
from distpc.choice.products import Products
from distpc.choice.scales import Scales
from distpc.config import Config, Model, Paths
from distpc.core.arrays import BoolArray, FloatArray, IntArray, keyed_draws
from distpc.core.store import Slot
from distpc.core.workers import Handle
from distpc.inputs.tally import Tally
from distpc.inputs.trips import Trips
from distpc.journey.delays import Delays
from distpc.journey.densities import covered
from distpc.journey.gradient import pruner
from distpc.journey.journeys import Journeys, Weighted
from distpc.journey.left_behind.probabilities import Crowding
from distpc.journey.model import JourneyModel, tabulate
from distpc.journey.paces import WaysOut, paced_journeys
from distpc.journey.sampling import rates
from distpc.journey.slopes import HORIZON
from distpc.journey.trellis import Leeway, Trellis
from distpc.model.departure_fit import Days, half_of
from distpc.model.journey_fit import WALK_TRIPS, Result, Sample
from distpc.model.observations import observe, without_impossible
from distpc.model.path_prior import SURVEY, USUAL_ATTRIBUTES, PathPrior
from distpc.model.shards import build_shard
from distpc.model.trip_days import Pieces, StoredDays, split_by_day, usable
from distpc.model.window_fit import fit_mixtures, refine
from distpc.model.workspace import StoredShard, Workspace
from distpc.network.attribute_values import Attributes
from distpc.network.paths import Network

_ENOUGH_CHOICES, _CHOICE_TRIPS = 300, 30_000
_TRIPS_IN_TWO_PARTS = 400_000
_SAMPLE_SALT = 4
_SAME_PACES = 0.15  # a share of their spread
_SAME_DELAYS = 8.0  # seconds


class StoredSamples:
    """The `TripSamples` of a workspace. `counts` has the trips by origin and half hour."""

    def __init__(
        self, work: Workspace, shards: int, counts: IntArray, network: Network, shared: Handle
    ) -> None:
        self.work, self.shards, self.counts = work, shards, counts
        self.count = int(counts.sum())
        self.platforms, self.network = network.platforms, shared
        self._drawn: dict[int, tuple[list[Slot], int]] = {}
        self._weighted: dict[int, list[Slot]] = {}
        self._weighted_by: tuple[object, object] = None, None
        self._share = work.share_once
        self._pieces = Pieces({}, {})
        self._paced_by: tuple[float, Delays | None] = 0, None

    def trips(self, size: int) -> int:
        return self._draw(size)[1]

    def sample(
        self, size: int, model: JourneyModel, prior: PathPrior, half: int | None = None
    ) -> Sample[Weighted]:
        return self._held(_loaded, self._weigh(size, model, prior)[half_of(half)], model)

    def trellises(
        self,
        size: int,
        model: JourneyModel,
        prior: PathPrior,
        leeway: Leeway,
        half: int | None = None,
        *,
        pruned: bool = False,
    ) -> Sample[Trellis]:
        slots = self._weigh(size, model, prior)[half_of(half)]
        return self._held(partial(_traced, leeway=leeway, pruned=pruned), slots, model)

    def ways_out(self, size: int, model: JourneyModel, prior: PathPrior) -> Sample[WaysOut]:
        return self._held(_ways_out, self._weigh(size, model, prior), model)

    def logit(self, model: JourneyModel, attributes: Attributes) -> FloatArray:
        slots, trips = self._draw(WALK_TRIPS)
        task = partial(_fit_logit, slots, _CHOICE_TRIPS / max(trips, 1), self.work.config)
        fit = self.work.workers.submit(
            task, self._share(model), self.network, self._share(attributes)
        )
        beta: FloatArray = self.work.workers.gather([fit])[0]
        return beta

    def mixtures(self, size: int, model: JourneyModel, prior: PathPrior) -> Crowding:
        slots, attributes = self._weigh(size, model, prior), self._share(prior.attributes)
        return fit_mixtures(self.work, slots, model, self.platforms, self.network, attributes)

    def refined(
        self, size: int, model: JourneyModel, prior: PathPrior, half: int | None = None
    ) -> Crowding:
        slots = self._weigh(size, model, prior)[half_of(half)]
        return refine(self.work, slots, model, self.platforms, self.network)

    def days(self, model: JourneyModel, prior: PathPrior) -> Days:
        """Paces are kept unless their spread or the delays have moved far: a month's take long."""
        spread, (old_spread, old_delays) = model.terms.pace_spread, self._paced_by
        is_stale = old_delays is None or model.delays.distance_from(old_delays) > _SAME_DELAYS
        if is_stale or abs(spread - old_spread) > _SAME_PACES * spread:
            self._pieces = split_by_day(self.work, self.shards, self.network, self._share(model))
            self._paced_by = spread, model.delays
        return StoredDays(self.work, self._pieces, self.network, self._share, prior)

    def _held(
        self,
        load: Callable[[Slot, Network, JourneyModel], Any],
        slots: list[Slot],
        model: JourneyModel,
    ) -> Sample[Any]:
        shared = self.network, self._share(model)
        held = self.work.workers.hold(partial(_numbered, load), list(enumerate(slots)), *shared)

        def apply(function: Callable[..., list[Result]]) -> list[Result]:
            found = dict(itertools.chain(*held.call(partial(_apply, function), *shared)))
            return [found[number] for number in range(len(slots))]

        return apply

    def _draw(self, size: int) -> tuple[list[Slot], int]:
        """How it is split depends on its size alone, so that any workers give the same sums."""
        if (size := min(size, self.count)) not in self._drawn:
            work, parts = self.work, 2 * (size // _TRIPS_IN_TWO_PARTS + 1)
            draw = partial(_draw, config=work.config, rate=rates(self.counts, size))
            drawn = [
                work.workers.submit(partial(draw, f), self.network)
                for f in work.shards(self.shards)
            ]
            slots = [work.store[f"samples/{size}-{part}"] for part in range(parts)]
            merge = partial(_merge, parts=parts, config=work.config)
            self._drawn[size] = (
                slots,
                sum(work.workers.map(merge, list(enumerate(slots)), self.network, *drawn)),
            )
        return self._drawn[size]

    def _weigh(self, size: int, model: JourneyModel, prior: PathPrior) -> list[Slot]:
        """The sample with path shares and paces. Paces are kept until their spread or the prior
        changes, as one round of EM hardly moves them."""
        traits = model.terms.pace_spread, model.crowding.by_departure.days.tolist()
        if prior is not self._weighted_by[0] or traits != self._weighted_by[1]:
            self._weighted, self._weighted_by = {}, (prior, traits)
        if (size := min(size, self.count)) not in self._weighted:
            shared = self.network, self._share(model), self._share(prior)
            weigh = partial(_weigh, config=self.work.config)
            self._weighted[size] = self.work.workers.map(weigh, self._draw(size)[0], *shared)
        return self._weighted[size]


def _sampling_keys(trips: Trips, config: Config) -> IntArray:
    """Paces need a card's trips together."""
    by_card = config.journey.learns_detail or config.journey.pace_spread
    return trips.key if by_card else trips.trip_keys


def _draw(stored: StoredShard, network: Network, config: Config, rate: FloatArray) -> Trips:
    trips = stored.trips()
    half_hour = config.data.clock.day_minutes(trips.tap_in) // 30
    draw = keyed_draws(_sampling_keys(trips, config), 16 * config.estimation.seed + _SAMPLE_SALT)
    return usable(trips.take(draw < rate[trips.origin, half_hour]), network, config)


def _in_order(parts: list[Trips]) -> Trips:
    """Trips in an order that does not depend on the shards, each as a card of its own."""
    trips = Trips.join(parts)
    trips = trips.take(trips.time_order())
    return trips._replace(card=np.arange(len(trips.key), dtype=np.int32))


def _merge(
    part: tuple[int, Slot], network: Network, *drawn: Trips, parts: int, config: Config
) -> int:
    number, slot = part
    trips = _in_order(
        [t.take(_sampling_keys(t, config) % np.uint64(parts) == number) for t in drawn]
    )
    slot.save(trips)
    available = covered(network, Journeys.of(trips, network), config.journey.max_journey)
    slot.store[f"{slot.name}.available"].save(available)
    return len(trips.key)


def _weigh(
    slot: Slot, network: Network, model: JourneyModel, prior: PathPrior, config: Config
) -> Slot:
    trips, clock = slot.load(Trips), config.data.clock
    journeys = paced_journeys(
        trips, network, model, tabulate(model, network.platforms, HORIZON), clock
    )
    target = slot.store[f"{slot.name}.weighted"]
    available = slot.store[f"{slot.name}.available"].load(BoolArray)
    target.save(prior.weigh(journeys, available, network))
    return target


def _loaded(slot: Slot, *_: object) -> Weighted:
    return slot.load(Weighted)


def _ways_out(slot: Slot, network: Network, model: JourneyModel) -> WaysOut:
    lookup = tabulate(model, network.platforms, HORIZON, ladders=True)
    return WaysOut.of(network, lookup, slot.load(Weighted).journeys)


def _traced(
    slot: Slot, network: Network, model: JourneyModel, leeway: Leeway, *, pruned: bool
) -> Trellis:
    lookup = tabulate(model, network.platforms, HORIZON)
    return Trellis(network, lookup, slot.load(Weighted), leeway, pruner(lookup) if pruned else None)


def _numbered(load: Callable[..., Any], part: tuple[int, Slot], *shared: Any) -> tuple[int, Any]:
    return part[0], load(part[1], *shared)


def _apply(
    function: Callable[..., list[Result]],
    held: list[tuple[int, Any]],
    network: Network,
    model: JourneyModel,
) -> list[tuple[int, Result]]:
    numbers, parts = zip(*held, strict=True)
    return list(zip(numbers, function(list(parts), network, model), strict=True))


def _fit_logit(
    slots: list[Slot],
    share: float,
    config: Config,
    journey: JourneyModel,
    network: Network,
    attributes: Attributes,
) -> FloatArray:
    trips = _in_order([slot.load(Trips) for slot in slots])
    config = config.model_copy(update={"model": Model(shared=USUAL_ATTRIBUTES), "paths": Paths()})
    keep, lookup = (
        keyed_draws(_sampling_keys(trips, config), 0) < share,
        tabulate(journey, network.platforms, HORIZON),
    )
    x, metro = np.zeros((len(keep), 0)), (network, journey, lookup, attributes)
    seen = observe(trips, keep, config, Tally(), *metro, products=Products(), features=x)
    shard, _, _ = build_shard(without_impossible(seen, Tally()), trips.card, trips.key, x, config)
    if shard.trips < _ENOUGH_CHOICES:
        return SURVEY
    model = Specification(USUAL_ATTRIBUTES, [], USUAL_ATTRIBUTES, [])
    return maximise(
        LocalLikelihood([shard]), model, SURVEY, Scales.of(shard).basis(model), 1e-2, 50
    ).values
