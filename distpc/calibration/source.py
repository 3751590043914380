"""The stored trips that calibration learns from, and how the workers get a model to try on them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distpc.calibration.path_prior import PathPrior
from distpc.config import Config
from distpc.core.arrays import FloatArray, IntArray
from distpc.core.workers import Remote, Result
from distpc.data.trip_counts import Traffic, is_held_out
from distpc.data.trips import Trips
from distpc.data.workspace import Workspace
from distpc.journey.delays import NO_DELAYS, Delays
from distpc.journey.denied_boarding import DeniedBoarding
from distpc.journey.densities import any_covered
from distpc.journey.journeys import Journeys
from distpc.journey.model import JourneyModel
from distpc.network.attribute_values import Attributes
from distpc.network.gaps import in_train_gaps
from distpc.network.paths import Network


class _Steps(NamedTuple):
    before_step: IntArray
    after_path: IntArray


class _Odds(NamedTuple):
    beta: FloatArray
    correction: FloatArray


Task = tuple[Callable[..., Result], tuple[Remote[Any], ...]]  # a function, and its shared values


@dataclass
class TripSource:
    work: Workspace
    shards: int
    traffic: Traffic
    network: Network
    remote_network: Remote[Network]
    _steps: _Steps = field(default_factory=lambda: _Steps(np.zeros(0, int), np.zeros(0, int)))

    def task(
        self, function: Callable[..., Result], model: JourneyModel, prior: PathPrior | None = None
    ) -> Task[Result]:
        """For `map`: function(part, network, model), with the prior too if there is one.

        Most steps change only a model's small pieces, which travel with each task. The large ones
        are shared when they change.
        """
        walks, share = model.walks, self.work.share_once
        if walks.before_step is not self._steps.before_step:
            self._steps = _Steps(walks.before_step, walks.after_path)
        shared: list[Remote[Any]] = [self.remote_network, share(self._steps)]
        shared += [share(model.crowding), share(model.delays)]
        if prior:
            shared += [share(prior.attributes), share(_Odds(prior.beta, prior.correction))]
        walks = replace(walks, before_step=walks.before_step[:0], after_path=walks.after_path[:0])
        small = replace(model, walks=walks, crowding=DeniedBoarding.none(0), delays=NO_DELAYS)
        return partial(_with_whole_model, function, small), tuple(shared)


def _with_whole_model(
    function: Callable[..., Result],
    small: JourneyModel,
    part: object,
    network: Network,
    steps: _Steps,
    denied: DeniedBoarding,
    delays: Delays,
    attributes: Attributes | None = None,
    odds: _Odds | None = None,
) -> Result:
    walks = replace(small.walks, **steps._asdict())
    model = replace(small, walks=walks, crowding=denied, delays=delays)
    prior = [PathPrior(odds.beta, attributes, odds.correction)] if attributes and odds else []
    return function(part, network, model, *prior)


def usable(trips: Trips, network: Network, config: Config) -> Trips:
    """The trips that the journey model may learn from."""
    has_path = network.pair_of(trips.origin, trips.destination) >= 0
    trips = trips.take(has_path & ~is_held_out(trips.key, config) & ~in_train_gaps(trips, network))
    journeys = Journeys.of(trips, network)
    return trips.take(any_covered(network, journeys, config.journey.max_journey))
