"""One simulated sample, estimated within one worker."""

import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from distpc.choice.fit import Fit
from distpc.choice.likelihood import LocalLikelihood
from distpc.choice.scales import Scales
from distpc.choice.shard import Shard
from distpc.config import Config
from distpc.core.arrays import FloatArray
from distpc.data.workspace import Workspace
from distpc.estimation.habit import ShardSource
from distpc.estimation.model_selection import Estimates, fit_choices
from distpc.estimation.specification import scales_of
from distpc.jobs.estimator import prepare, read_and_calibrate
from distpc.read.config_file import load_config
from distpc.simulation.simulation import simulate


@dataclass(frozen=True)
class Trial:
    truth: FloatArray
    estimates: Estimates
    likelihood: LocalLikelihood[Shard]
    scales: Scales

    def below_optimum(self, values: FloatArray) -> float:
        """How far the log-likelihood at some values is below its maximum."""
        there = self.likelihood.evaluate(self.estimates.model, values[None])[0, 0]
        return float(self.estimates.fit.log_likelihood - there)

    def rows(self, fit: Fit | None = None) -> pd.DataFrame:
        fit = fit or self.estimates.fit
        return pd.DataFrame(
            {
                "parameter": self.estimates.model.names,
                "truth": self.truth,
                "estimate": fit.values,
                "std_error": np.sqrt(np.diag(fit.covariance)),
                "converged": fit.converged,
            }
        )


@contextmanager
def simulated(config: Config, sample: int) -> Iterator[Path]:
    """A folder with a fresh sample of the config's city."""
    seed = 100_000 * config.simulation.seed + sample
    simulation = config.simulation.model_copy(update={"seed": seed, "format": "parquet"})
    with tempfile.TemporaryDirectory(prefix="distpc-study-") as scratch:
        simulate(config.model_copy(update={"simulation": simulation}), scratch)
        yield Path(scratch)


def try_out(folder: Path, overrides: Sequence[str] = ()) -> Trial:
    """The estimates from a simulated folder, made in this process and in memory."""
    work = Workspace(load_config(folder / "config.yaml", [*overrides, "cluster.shards=1"]))
    estimates = fit_choices(work, *prepare(work, read_and_calibrate(work))).as_reported()
    shard = ShardSource(estimates.habit.found).load(work.shards(1).sources[0])
    truth = json.loads((folder / "truth.json").read_text())["parameters"]
    values = np.array([truth[name] for name in estimates.model.names])
    return Trial(values, estimates, LocalLikelihood([shard]), scales_of(estimates.sample))
