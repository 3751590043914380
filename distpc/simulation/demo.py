"""`distpc demo`: simulate commuters, estimate their model, and show the truth beside it."""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from distpc.config import Config
from distpc.core.progress import log
from distpc.read.config_file import load_config
from distpc.results import plots
from distpc.results.display import notebook_html
from distpc.results.results import Results
from distpc.results.text import columns, number, paragraph, span
from distpc.runtime.storage import Location
from distpc.simulation.simulation import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_READING = "One interval in twenty is meant to miss. docs/validation.md has larger trials."
_HEADING = "Estimates beside the truth"
_COMMUTERS = {"cards": 16_000, "days": 3, "commuters": 0.5, "trips_per_card": 3.5, "habit": 0.8}
_STATIONS = {"pace": 0.5, "passages": 0.35, "queues": 25, "linger": 0.02}
_CITY = {"simulation": _COMMUTERS | _STATIONS | {"crowding": "capacity", "push_in": 3}}
_NOTHING_GIVEN = ("data.walks=", "data.left_behind=", "data.capacity=", "journey=", "left_behind=")
_EXACT_TRAINS = "journey.delays=false"  # the simulated records have none to be learnt


class Demo:
    """The demo's run, beside the truth that its riders were simulated with.

    Attributes
    ----------
    results : Results
        The run itself.
    """

    def __init__(self, results: Results, truth: Mapping[str, float]) -> None:
        self.results, self._truth = results, truth

    def __repr__(self) -> str:
        rows = [
            [
                own.Index,
                number(own.truth),
                number(own.estimate),
                span([own.lower_95, own.upper_95]),
                "yes" if own.lower_95 <= own.truth <= own.upper_95 else "no",
            ]
            for own in self.estimates.itertuples()
        ]
        table = columns([["", "truth", "estimate", "95% interval", "holds the truth"], *rows])
        return f"{self.results}\n\n{_HEADING}\n{table}\n{paragraph(_READING)}"

    def _repr_html_(self) -> str:
        return notebook_html(_HEADING, [self.estimates], [], repr(self))

    @property
    def estimates(self) -> pd.DataFrame:
        """Each parameter's truth, estimate and interval, and how many errors apart the two are."""
        found = self.results.estimates
        frame = found[["estimate", "std_error", "lower_95", "upper_95"]].copy()
        frame.insert(0, "truth", pd.Series(self._truth))
        return frame.assign(errors_off=(frame["estimate"] - frame["truth"]) / found["total_error"])

    def plot_estimates(self) -> "Figure":
        """Each estimate beside its truth."""
        return plots.side_by_side(self.estimates[["truth", "estimate"]])


def run_demo(
    run: Callable[[Config, str], Results], overrides: Sequence[str], out: str | Path
) -> Demo:
    """Simulate into `out`/city, and have `run` estimate into `out`/run."""
    folder = Location.at(out)
    log.info("Simulating a city of commuters")
    said = simulate(load_config(_CITY, overrides), (folder / "city").url, force=True)
    log.info(said.splitlines()[0])
    overrides = [*_NOTHING_GIVEN, _EXACT_TRAINS, *overrides]
    config = load_config((folder / "city/config.yaml").url, overrides)
    truth = json.loads((folder / "city/truth.json").read())["parameters"]
    return Demo(run(config, (folder / "run").url), truth)
