"""`distpc study`: spread an experiment's samples over the workers, and write what they show."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from distpc.config import Config
from distpc.core.errors import ConfigError
from distpc.core.text import suggestion
from distpc.read.config_file import load_config
from distpc.read.tables.files import input_files
from distpc.results import text
from distpc.results.csv_files import write_csv
from distpc.results.display import notebook_html
from distpc.runtime import connect
from distpc.runtime.overwriting import require_free
from distpc.runtime.storage import Location
from distpc.simulation.studies.experiments import STUDIES
from distpc.simulation.studies.trials import simulated

_ENDINGS = ("-samples.csv", ".csv", ".png")


class StudyResults:
    """What `distpc.study` found. Print it for the table and its findings.

    Attributes
    ----------
    table : DataFrame
        The summary over samples.
    samples : DataFrame
        Each sample's own rows.
    findings : str
        What the study shows, in a few sentences.
    """

    def __init__(self, name: str, samples: pd.DataFrame) -> None:
        self._name, self.samples = name, samples
        table, self.findings = STUDIES[name].summarise(samples)
        self.table = table.reset_index()
        if "converged" in samples and (
            failed := samples["sample"][~samples["converged"]].nunique()
        ):
            self.findings += (
                f" {failed} samples had a fit that did not converge; they are included."
            )

    def __repr__(self) -> str:
        table, is_numeric = self.table, pd.api.types.is_numeric_dtype
        cells = [
            [f"{v:.4g}" if isinstance(v, float) else v for v in row]
            for row in table.itertuples(index=False)
        ]
        left = [i for i, column in enumerate(table) if not is_numeric(table[column])]
        shown = text.columns([list(table), *cells], left)
        return f"{self._heading()}\n{shown}\n{text.paragraph(self.findings)}"

    def _repr_html_(self) -> str:
        return notebook_html(self._heading(), [self.table], [self.findings], repr(self))

    def plot(self) -> Figure:
        """The study's figure."""
        figure: Figure = STUDIES[self._name].draw(self.samples)
        return figure

    def _heading(self) -> str:
        return f"{self._name}, {self.samples['sample'].nunique()} samples"


def run_study(
    name: str,
    out: str | Path | None,
    samples: int | None,
    scenarios: Sequence[str],
    overrides: Sequence[str],
) -> StudyResults:
    """With an `out`, write NAME.csv, NAME-samples.csv and NAME.png there."""
    if name not in STUDIES:
        raise ConfigError(f"There is no study {name!r}. {suggestion(name, STUDIES)}")
    study = STUDIES[name]
    for scenario in scenarios:
        if scenario not in study.scenarios:
            raise ConfigError(
                f"{name} has no scenario {scenario!r}. {suggestion(scenario, study.scenarios)}"
            )
    config, count = load_config(study.config, overrides), samples or study.samples
    folder = None if out is None else Location.at(out, config.data.storage_options)
    names = [f"{name}{end}" for end in _ENDINGS]
    if folder:
        ours = names if (folder / names[0]).exists() and _is_samples(folder / names[0]) else []
        require_free(folder, names, ours, input_files(config.data))
    task = partial(_sample, name=name, config=config, scenarios=scenarios or list(study.scenarios))
    with connect.connect(config.cluster) as workers:
        rows = pd.concat(workers.partition(range(1, count + 1)).map(task).compute("Samples"))
    found = StudyResults(name, rows)
    if folder:
        write_csv(folder / names[0], found.samples)
        write_csv(folder / names[1], found.table)
        with (folder / names[2]).writing() as stream:
            found.plot().savefig(stream, format="png", dpi=130)
    return found


def _is_samples(file: Location) -> bool:
    return file.read().partition(b"\n")[0].endswith(b"scenario,sample")


def _sample(sample: int, name: str, config: Config, scenarios: Sequence[str]) -> pd.DataFrame:
    study = STUDIES[name]
    with simulated(config, sample) as folder:
        parts = [
            study.trial(folder, sample, study.scenarios[s]).assign(scenario=s) for s in scenarios
        ]
    return pd.concat(parts).assign(sample=sample)
