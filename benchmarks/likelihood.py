"""One log-likelihood and gradient on one core, beside jitted JAX.

python -m benchmarks.likelihood [--trips 200000]
"""

import json
from functools import partial

import numpy as np

from benchmarks.common import Race, pin_to_one_core, side_by_side, whole_numbers
from distpc.choice.likelihood import log_likelihood
from distpc.choice.parameters import Specification
from distpc.choice.shard import Shard
from distpc.config import Panel
from distpc.core.arrays import members, starts_of
from distpc.read.config_file import load_config
from distpc.simulation.studies.trials import simulated, try_out
from distpc.simulation.world import PAPER_MODEL, PAPER_VALUES

TRIPS_PER_CARD = 10
MODEL = Specification(
    PAPER_MODEL.shared + PAPER_MODEL.by_class,
    PAPER_MODEL.membership,
    PAPER_MODEL.shared,
    PAPER_MODEL.by_class,
    classes=2,
    panel=Panel(),
    nodes=16,
)
MODEL_VALUES = {name: PAPER_VALUES[name] for name in MODEL.names}
VALUES = np.array(list(MODEL_VALUES.values()))


def random_shard(trips: int, situations: int | None) -> Shard:
    """Trips with two to four paths. With no number of `situations`, each has its own."""
    rng, cards = np.random.default_rng(0), trips // TRIPS_PER_CARD
    starts = starts_of(rng.choice([2, 3, 4], situations or trips, p=[0.55, 0.38, 0.07]))
    situation = rng.integers(0, situations, trips) if situations else np.arange(trips)
    loading = np.zeros(starts[-1])
    loading[starts[:-1]] = 1
    return Shard.build(
        key=np.arange(cards, dtype=np.uint64),
        x=rng.uniform(-2, 2, (cards, 2)),
        card=np.sort(rng.integers(0, cards, trips)),
        situation=situation,
        w=rng.lognormal(-7, 2, len(members(starts, situation)[0])),
        situation_starts=starts,
        z=rng.normal(0, [5, 0.2, 2, 0.7, 1.5], (starts[-1], 5)),
        loading=loading,
    )


def city_shard(trips: int) -> Shard:
    """What the job itself makes of the default simulated city, cut to this many trips."""
    config = load_config(
        {"simulation": {"cards": trips // 4, "trips_per_card": TRIPS_PER_CARD, "days": 5}}
    )
    with simulated(config, 0) as folder:
        (shard,) = try_out(
            folder, [f"model.fixed={json.dumps(MODEL_VALUES)}", "model.panel.nodes=16"]
        ).likelihood.shards
    assert shard.trips >= trips
    return shard.take(np.arange(np.searchsorted(shard.card_starts, trips)))


def compare(shard: Shard, rounds: int) -> dict[str, Race]:
    """Against each form of the rival. Each side makes as many calls in a row."""
    from benchmarks.jax_rival import FORMS, jax_likelihood

    races = {}
    ours = partial(log_likelihood, shard.for_sums(), MODEL, VALUES)
    for form in FORMS:
        rival = partial(jax_likelihood(shard, MODEL, form), VALUES)
        np.testing.assert_allclose(ours(), rival(), rtol=1e-8)
        races[form] = side_by_side(ours, rival, rounds)
    return races


def main() -> None:
    options = whole_numbers(__doc__, trips=200_000, rounds=5)
    pin_to_one_core()
    shards = {
        "simulated city": city_shard(options.trips),
        "random, few situations": random_shard(options.trips, 3_000),
        "random, one a trip": random_shard(options.trips, None),
    }
    for label, shard in shards.items():
        situations = len(shard.situation_starts) - 1
        print(f"{label}: {shard.trips:,} trips, {situations:,} situations")
        for form, (ours, rival, ratio) in compare(shard, options.rounds).items():
            print(f"  distpc {ours * 1e3:.1f} ms, {form} {rival * 1e3:.0f} ms: {ratio:.1f} times")


if __name__ == "__main__":
    main()
