"""One log-likelihood and gradient on one core, beside jitted JAX.

python -m benchmarks.likelihood [--trips 200000]
"""

import argparse

import numpy as np

from benchmarks.common import pin_to_one_core, side_by_side
from distpc.arrays import members, starts_of
from distpc.choice.likelihood import log_likelihood
from distpc.choice.parameters import Specification
from distpc.choice.shard import Shard
from distpc.config import Panel
from distpc.synthetic.simulation import PAPER_MODEL, PAPER_VALUES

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
VALUES = np.array([PAPER_VALUES[name] for name in MODEL.names])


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


def compare(trips: int, situations: int | None, rounds: int) -> tuple[float, float]:
    from benchmarks.jax_rival import jax_likelihood

    shard = random_shard(trips, situations)
    rival = jax_likelihood(shard, MODEL)
    np.testing.assert_allclose(log_likelihood(shard, MODEL, VALUES), rival(VALUES), rtol=1e-8)
    return side_by_side(lambda: log_likelihood(shard, MODEL, VALUES), lambda: rival(VALUES), rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trips", type=int, default=200_000)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    pin_to_one_core()
    for label, situations in (("3,000 situations", 3_000), ("one situation a trip", None)):
        ours, rival = compare(options.trips, situations, options.rounds)
        print(
            f"{label}: distpc {ours * 1e3:.1f} ms, JAX {rival * 1e3:.0f} ms, {rival / ours:.1f} "
            "times"
        )


if __name__ == "__main__":
    main()
