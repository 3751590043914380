"""The estimator's two stages: `calibrate` learns the journey model, and `PathChoice` fits a choice
model on top of it. `distpc.run` is both, with checkpoints."""

import datetime as dt
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from distpc.calibration.delays.missing_runs import AddedRuns
from distpc.calibration.loop import Step
from distpc.calibration.metro import LearntJourneys
from distpc.choice.parameters import Specification
from distpc.config import Cluster, Config, Data, Estimation
from distpc.config.data import SERVICE_TABLES
from distpc.core.arrays import FloatArray
from distpc.core.errors import ConfigError, ConvergenceWarning
from distpc.core.text import listing
from distpc.core.workers import Workers
from distpc.data.workspace import Workspace
from distpc.estimation.habit import ShardSource, with_draws
from distpc.estimation.shared_likelihood import SharedLikelihood, hold_shards
from distpc.estimation.specification import specify
from distpc.jobs.estimator import prepare, read_and_calibrate
from distpc.jobs.fed_back import following_edits
from distpc.jobs.provenance import provenance
from distpc.jobs.run import run_with
from distpc.journey.model import JourneyModel
from distpc.read.config_file import ConfigLike, load_config
from distpc.results.results import Results
from distpc.runtime.folder_store import FolderStore
from distpc.runtime.storage import Location
from distpc.simulation.simulated import Simulated


class Calibration:
    """The journey model that `distpc.calibrate` learnt. Give it to `PathChoice`."""

    def __init__(self, config: Config, learnt: LearntJourneys, added: AddedRuns | None) -> None:
        self._made_from, self._learnt, self._added = _basis(config), learnt, added

    def __repr__(self) -> str:
        return "\n".join([*self._learnt.assumptions, *(w["message"] for w in self.warnings)])

    @property
    def model(self) -> JourneyModel:
        """The walks, measurement errors, denied boarding, peaks and delays, as arrays."""
        return self._learnt.model

    @property
    def converged(self) -> bool:
        """Whether the rounds stopped because they gained no more. True if none was needed."""
        return self._learnt.converged

    @property
    def history(self) -> pd.DataFrame:
        """A row for each round and each trial of a part, as in `Results.calibration`."""
        return pd.DataFrame(self._learnt.history, columns=list(Step._fields))

    @property
    def warnings(self) -> list[dict[str, str]]:
        """Each has a `code` and a `message`."""
        return [vars(notice) for notice in self._learnt.notices]

    def _stages_for(self, config: Config) -> dict[str, object]:
        basis = _basis(config)
        if differing := {name for name, _ in basis.items() ^ self._made_from.items()}:
            raise ConfigError(
                f"The journeys were calibrated on another {listing(sorted(differing))}. Call "
                "distpc.calibrate with this config."
            )
        # If nothing had to be learnt, what little is left may depend on the choice model.
        stages = {"runs": self._added, "journeys": self._learnt if self._learnt.halves else None}
        return {name: found for name, found in stages.items() if found}


def calibrate(
    config: ConfigLike | Simulated | None = None,
    client: Any = None,
    *,
    overrides: Iterable[str] = (),
    **sections: Any,
) -> Calibration:
    """Learn the walks, the delays and who is left behind, once for many choice models.

    Parameters
    ----------
    config, client, overrides, **sections
        As for `run`. The workers must be on this machine.

    Returns
    -------
    Calibration
    """
    settings = following_edits(settings_of(config, overrides, None, sections))
    if settings.data.choices:
        raise ConfigError("A `choices` table has no journeys to calibrate. Give it to PathChoice.")
    _require_local(settings.cluster, client)
    with tempfile.TemporaryDirectory(prefix="distpc-") as folder, ExitStack() as stack:
        work = Workspace(settings, store=FolderStore(Location.at(folder)))

        def start() -> None:
            work.workers = stack.enter_context(workers_for(settings.cluster, client, None))

        read_and_calibrate(work, start)
        added = work.store.load("runs", AddedRuns) if "runs" in work.store else None
        return Calibration(settings, work.store.load("journeys", LearntJourneys), added)


class PathChoice:
    """A choice model on some trips, which can be evaluated and fitted.

    Parameters
    ----------
    config
        As for `run`.
    journeys
        What `calibrate` returned for the same data. By default they are learnt when needed.
    **model
        Keys of the `model` section, such as `shared`, `by_class` and `classes`. If any is given,
        they replace the config's section.
    """

    def __init__(
        self, config: ConfigLike | Simulated, journeys: Calibration | None = None, **model: Any
    ) -> None:
        self.config = settings_of(config, (), None, {"model": model} if model else {})
        self._stages = journeys._stages_for(following_edits(self.config)) if journeys else {}

    @property
    def names(self) -> list[str]:
        """The parameters, in order. If the model lists several `classes`, those of the most."""
        return self._problem[0].names

    def log_likelihood(self, values: Mapping[str, float] | Sequence[float]) -> float:
        """The log-likelihood at some values, worked out in this process.

        It has no effects of lines or interchanges, and counts every trip unless `habit` is true.

        Parameters
        ----------
        values
            By name, or in the order of `names`.
        """
        return float(self._evaluate(values)[0] + self._problem[2])

    def gradient(self, values: Mapping[str, float] | Sequence[float]) -> pd.Series:
        """The derivative of `log_likelihood` by each parameter."""
        return pd.Series(self._evaluate(values)[1:], self.names)

    def fit(
        self,
        out: str | Path | None = None,
        client: Any = None,
        *,
        force: bool = False,
        warm_start: str | Path | Results | None = None,
    ) -> Results:
        """Find the estimates, with their intervals and loads.

        Parameters
        ----------
        out, client, force, warm_start
            As for `run`.

        Returns
        -------
        Results
        """
        if out is None:
            _require_local(self.config.cluster, client)
        earlier = warm_start.location.url if isinstance(warm_start, Results) else warm_start
        start = partial(workers_for, self.config.cluster, client)
        results = run_with(
            start, self.config, out, force=force, warm_start=earlier, stages=self._stages
        )
        for warning in results.warnings:
            if warning["code"] == "not_converged":
                warnings.warn(warning["message"], ConvergenceWarning, stacklevel=2)
        return results

    @cached_property
    def _problem(self) -> tuple[Specification, SharedLikelihood, float]:
        """The model, its likelihood, and the part of that which no parameter moves."""
        work = Workspace(following_edits(self.config), given_stages=self._stages)
        prepared, _ = prepare(work, read_and_calibrate(work))
        if with_habit := bool(self.config.habit and not self.config.data.choices):
            prepared = with_draws(work, prepared)
        model = specify(work.config, prepared)[max(self.config.choice_model.classes)]
        likelihood = hold_shards(work, prepared, ShardSource(with_habit), None)
        return model, likelihood, prepared.used.constant

    def _evaluate(self, values: Mapping[str, float] | Sequence[float]) -> FloatArray:
        model, likelihood, _ = self._problem
        if isinstance(values, Mapping | pd.Series):
            values = [values[n] for n in self.names] if {*values.keys()} == {*self.names} else []
        if len(values) != len(self.names):
            raise ConfigError(f"Give one value for each of {listing(self.names, 100)}.")
        return np.asarray(likelihood.evaluate(model, np.array([values], float))[0])


def settings_of(
    config: Any, overrides: Iterable[str], as_of: dt.date | str | None, sections: dict[str, Any]
) -> Config:
    config = config.config if isinstance(config, Simulated) else config
    return load_config({} if config is None else config, overrides, as_of, sections)


def workers_for(
    cluster: Cluster, client: Any, shared: Location | None
) -> AbstractContextManager[Workers]:
    from distpc.runtime.connect import connect  # Dask is slow to import, and not always needed

    return connect(cluster, client, shared)


def _require_local(cluster: Cluster, client: Any) -> None:
    if client is None and cluster.kind != "local":
        raise ConfigError("Workers on other machines need `out`: a shared folder or an s3:// URL.")


def _basis(config: Config) -> dict[str, str]:
    """A hash of each input and section on which calibration depends."""
    estimation = Estimation(seed=config.estimation.seed, holdout=config.estimation.holdout)
    names = "data", "journey", "left_behind", "calibration", "paths"
    sections = {name: getattr(config, name) for name in names}
    given = {n: own for n, own in config.data.as_given().items() if n not in SERVICE_TABLES}
    sections["data"] = Data(**given)
    return dict(provenance(Config(**sections, estimation=estimation))["identity"])
