"""Bounded samples of trips, with one-class path shares, on which the journey model is learnt."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distpc import storage
from distpc.arrays import Array, group_sums, lottery, owners
from distpc.choice.bfgs import climb
from distpc.choice.likelihood import LocalLikelihood
from distpc.choice.parameters import Specification
from distpc.clock import Clock
from distpc.cluster.workers import Handle
from distpc.config import Config, Model, Paths
from distpc.inputs.tally import Tally
from distpc.inputs.trips import Trips
from distpc.journey.calibration import HORIZON, Weighted
from distpc.journey.densities import Journeys, covered
from distpc.journey.model import JourneyModel, tabulate
from distpc.network.attributes import Attributes
from distpc.network.paths import Network
from distpc.stages.estimation import scales_of
from distpc.stages.job import Job, ShardFiles
from distpc.stages.reading import is_held_out
from distpc.stages.sharding import build_shard, observe, without_impossible
from distpc.storage import Location

# The choice model that weighs paths here. The user's own may lack the attributes that matter.
_ATTRIBUTES = ["in_vehicle", "out_of_vehicle", "transfers", "denied_wait", "log_path_size"]
SURVEY = np.array([-0.27, -0.43, -1.87, -0.46, 0.58])  # Hong Kong's, until there is a fit
_ENOUGH_CHOICES, _CHOICE_TRIPS = 300, 30_000
_TRIPS_IN_TWO_PARTS = 400_000
_SAMPLE_SALT = 4


@dataclass(frozen=True)
class Sample:
    """Trips in a few files."""

    files: list[Location]
    trips: int

    def weigh(self, job: Job, network: Handle, attributes: Handle, beta: Array) -> list[Location]:
        """Write each part with its path shares, and return those files."""
        return job.workers.map(
            partial(_weigh, config=job.config, beta=beta), self.files, network, attributes
        )

    def fit_choice(
        self, job: Job, network: Handle, attributes: Handle, model: JourneyModel
    ) -> Array:
        share = _CHOICE_TRIPS / max(self.trips, 1)
        task = partial(_fit_choice, self.files, share, job.config, model)
        beta: Array = job.workers.gather([job.workers.submit(task, network, attributes)])[0]
        return beta


def rates(counts: Array, most: int) -> Array:
    """The share to draw from each origin and half hour, for at most `most` trips in all.

    Busy strata are cut down to one size, and thin ones kept whole. That takes in all hours and
    all stations, and since it never looks at a tap-out, it biases nothing.
    """
    sizes = np.sort(counts.ravel())
    drawn = np.cumsum(sizes) + sizes * np.arange(len(sizes))[::-1]  # with each size as the cap
    cap = np.interp(most, np.append(0, drawn), np.append(0, sizes))
    return np.asarray(np.minimum(cap / np.maximum(counts, 1), 1))


def draw(job: Job, shards: int, size: int, rate: Array, network: Handle) -> Sample:
    """How it is split depends on its size alone, so that any workers give the same sums."""
    workers, parts = job.workers, 2 * (size // _TRIPS_IN_TWO_PARTS + 1)
    drawn = [
        workers.submit(partial(_draw, f, job.config, rate), network)
        for f in job.shard_files(shards)
    ]
    files = [job.folder.work / f"samples/{size}-{part}.npz" for part in range(parts)]
    merge = partial(_merge, parts=parts)
    return Sample(files, sum(workers.map(merge, list(enumerate(files)), *drawn)))


def _draw(files: ShardFiles, config: Config, rate: Array, network: Network) -> Trips:
    trips = storage.load(Trips, files["trips.npz"])
    half_hour = Clock(config.data.timezone).moments(trips.tap_in) // 30
    ticket = lottery(trips.trip_keys, 16 * config.estimation.seed + _SAMPLE_SALT)
    trips = trips.take(ticket < rate[trips.origin, half_hour])
    trips = trips.take(
        (network.pair_of(trips.origin, trips.destination) >= 0) & ~is_held_out(trips.key, config)
    )
    journeys = Journeys.of(trips, network)
    return trips.take(
        group_sums(covered(network, journeys, config.journey.max_journey), journeys.starts) > 0
    )


def _in_order(parts: list[Trips]) -> Trips:
    """Trips in an order that does not depend on the shards, each as a card of its own."""
    trips = Trips(*map(np.concatenate, zip(*parts, strict=True)))
    trips = trips.take(np.lexsort((trips.key, trips.tap_in)))
    return trips._replace(card=np.arange(len(trips.key), dtype=np.int32))


def _merge(part: tuple[int, Location], *drawn: Trips, parts: int) -> int:
    number, file = part
    trips = _in_order([t.take(t.trip_keys % np.uint64(parts) == number) for t in drawn])
    storage.save(trips, file)
    return len(trips.key)


def _weigh(
    file: Location, network: Network, attributes: Attributes, config: Config, beta: Array
) -> Location:
    trips = storage.load(Trips, file)
    journeys = Journeys.of(trips, network)
    trip = owners(journeys.starts)
    window = attributes.windows.of_moment[Clock(config.data.timezone).moments(trips.tap_in)]
    utility = attributes.values(network, _ATTRIBUTES, journeys.path, window[trip]) @ beta
    # No path is ruled out by a choice model that is only a first guess.
    odds = np.exp(np.clip(utility - utility[journeys.starts[trip]], -12, 12))
    odds *= covered(network, journeys, config.journey.max_journey)
    target = Location(f"{file.url}.weighted.npz", file.options)
    storage.save(Weighted(journeys, odds / group_sums(odds, journeys.starts)[trip]), target)
    return target


def _fit_choice(
    files: list[Location],
    share: float,
    config: Config,
    journey: JourneyModel,
    network: Network,
    attributes: Attributes,
) -> Array:
    trips = _in_order([storage.load(Trips, file) for file in files])
    config = config.model_copy(update={"model": Model(shared=_ATTRIBUTES), "paths": Paths()})
    keep, lookup = (
        lottery(trips.trip_keys, 0) < share,
        tabulate(journey, network.platforms, HORIZON),
    )
    seen = without_impossible(
        observe(trips, keep, config, Tally(), network, lookup, attributes), Tally()
    )
    shard, totals, _ = build_shard(seen, trips.card, trips.key, np.zeros((len(keep), 0)), config)
    if shard.trips < _ENOUGH_CHOICES:
        return SURVEY
    model = Specification(_ATTRIBUTES, [], _ATTRIBUTES, [])
    return climb(
        LocalLikelihood([shard]), model, SURVEY, scales_of(totals).basis(model), 1e-2, 50
    ).values
