"""The commands, as functions. `distpc/__init__.py` makes them public."""

import datetime as dt
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from distpc.comparison.forecasts import compare_forecasts
from distpc.comparison.runs import compare_runs, network_change
from distpc.config import Config
from distpc.config.data import TABLES, is_frame
from distpc.config.periods import filled
from distpc.core.errors import ConfigError, GuessWarning
from distpc.core.text import listing, suggestion
from distpc.estimator import PathChoice, settings_of, workers_for
from distpc.jobs.advise import advise_on
from distpc.jobs.check import check_inputs
from distpc.jobs.export import export_run
from distpc.jobs.fitted_run import as_stored, platforms_of
from distpc.jobs.paths import paths_between
from distpc.jobs.predict import predict_with
from distpc.jobs.scratch import in_scratch_folder
from distpc.jobs.trend import follow_runs, trend_folder
from distpc.read.config_file import ConfigLike, ScenarioLike, load_scenario
from distpc.read.config_guess import GuessedConfig, guess_config
from distpc.results.advice import Advice
from distpc.results.check import Check
from distpc.results.comparison import Comparison
from distpc.results.forecast import Forecast, error_sources
from distpc.results.forecast_comparison import ForecastComparison
from distpc.results.report.pages import redraw
from distpc.results.results import Results
from distpc.results.stored import FORECAST
from distpc.results.trend import TREND, Trend
from distpc.runtime.folder import RESULTS
from distpc.runtime.storage import Location
from distpc.simulation import simulation
from distpc.simulation.demo import Demo, run_demo
from distpc.simulation.like_run import LikeRun, config_like
from distpc.simulation.simulated import Simulated

if TYPE_CHECKING:
    from distpc.simulation.studies.study import StudyResults

Place = str | Path


def init(*tables: Any, **named: Any) -> GuessedConfig:
    """Guess a config from your tables.

    Parameters
    ----------
    *tables
        Trips or taps, trains or a GTFS feed, and any others: DataFrames, or paths to files.
    **named
        Tables whose kind is given by their keyword, as in `passengers=cards`.

    Returns
    -------
    Config
        Print it to see each guess, and check them.
    """
    for name in named.keys() - TABLES:
        raise ConfigError(f"init: there is no table called {name!r}. {suggestion(name, TABLES)}")
    flat = [t for given in tables for t in (given if isinstance(given, list | tuple) else [given])]
    return guess_config(flat, {name: t for name, t in named.items() if t is not None})


def check(
    config: ConfigLike | Simulated | pd.DataFrame | None = None,
    *tables: Any,
    as_of: dt.date | str | None = None,
    overrides: Iterable[str] = (),
    **sections: Any,
) -> Check:
    """Read everything, estimate nothing, and find every problem at once.

    Parameters
    ----------
    config, as_of, overrides, **sections
        As for `run`.
    *tables
        `check(trips, trains)` is short for `check(init(trips, trains))`.

    Returns
    -------
    Check
        Faults of the tables are among its `problems`; only a wrong config raises an error.
    """
    config = _from_tables(config, *tables) if tables else config
    return Check(check_inputs(settings_of(config, overrides, as_of, sections)))


def run(
    config: ConfigLike | Simulated | pd.DataFrame | None = None,
    out: Place | pd.DataFrame | None = None,
    client: Any = None,
    *,
    force: bool = False,
    warm_start: Place | Results | None = None,
    trend: Place | None = None,
    as_of: dt.date | str | None = None,
    overrides: Iterable[str] = (),
    **sections: Any,
) -> Results:
    """Estimate a path choice model.

    Parameters
    ----------
    config
        A `Config`, a dict or a YAML file, in which a table may be a pandas or Dask DataFrame; or
        what `simulate` returned. `run(trips, trains)` is short for `run(init(trips, trains))`.
    out
        A folder or an s3:// URL. By default a temporary folder, which lasts as long as the results.
    client
        A Dask client, to use in place of the config's `cluster`.
    force
        Replace what `out` holds. Without it, an unfinished run resumes and a finished one is
        returned.
    warm_start
        An earlier run, whose estimates are the first to be tried.
    trend
        The folder of a trend, to which the finished run is added. The run's report then shows the
        change from the period before. It needs `out`.
    as_of
        The day that `last_month` or `last_week` counts from.
    overrides
        Single keys, as on the command line: `["model.classes=3"]`.
    **sections
        Sections that replace the config's whole, as `model={...}`, or tables, as `trains=frame`.

    Returns
    -------
    Results

    Raises
    ------
    DataError
        If an input is wrong, under half of the trips can be used, or the tap-outs do not follow
        the trains. Nothing is then published.

    Warns
    -----
    ConvergenceWarning
        If the fit did not reach a maximum.
    """
    if isinstance(client, str | Path) or is_frame(client):
        raise ConfigError(
            "The third argument is a Dask client. For more tables, or a folder, use keywords: "
            "distpc.run(trips=..., trains=..., passengers=..., out=...)."
        )
    if is_frame(config) or is_frame(out):
        config, out = _from_tables(config, out), None
    settings = settings_of(config, overrides, as_of, sections)
    if out is None and trend is not None:
        raise ConfigError("A run in a trend must be kept. Give it an `out`.")
    options = settings.data.storage_options
    if trend is not None:  # so that a wrong folder fails now, and not after the run
        trend = trend_folder(filled(trend, settings.data.period), options).root.url
    results = PathChoice(settings).fit(out, client, force=force, warm_start=warm_start)
    if trend is not None:
        followed = follow_runs([results], trend, add=True, options=options)
        if followed.runs[1:]:
            redraw(results, followed)
    return results


def compare(
    before: Results | Forecast | Place, after: Results | Forecast | Place, least_change: float = 0.1
) -> Comparison | ForecastComparison:
    """Test two models against each other, or set two forecasts from one run side by side.

    Parameters
    ----------
    before, after
        Finished runs, or forecasts, or their folders.
    least_change
        The share by which a parameter must change for that to matter.

    Returns
    -------
    Comparison or ForecastComparison
        Of runs: which estimates moved, and a likelihood-ratio test if one model is nested in the
        other on the same data. Of forecasts: the difference in each benefit, with its interval.
    """
    if isinstance(least_change, Results | Forecast | str | Path):
        raise ConfigError("compare takes two runs. Call it again for a third.")
    if (first := _forecast(before)) and (second := _forecast(after)):
        ours, theirs = error_sources(first), error_sources(second)
        errors = None if ours is None or theirs is None else (ours, theirs)
        found = compare_forecasts((first.summary, second.summary), errors)
        return ForecastComparison({"before": first.folder, "after": second.folder} | found)
    if first or _forecast(after):
        raise ConfigError("compare takes two runs or two forecasts, and not one of each.")
    old, new = _results(before), _results(after)
    found = compare_runs(old.typed, new.typed, least_change)
    if change := network_change(platforms_of(old), platforms_of(new)):
        found["warnings"].append(f"The networks differ, which alone can move estimates: {change}.")
    heading = {"before": old.folder, "after": new.folder}
    return Comparison(heading | found, [run.typed.parameters for run in (old, new)])


def predict(
    run: Results | Place,
    scenario: ScenarioLike,
    out: Place | None = None,
    client: Any = None,
    *,
    force: bool = False,
    overrides: Iterable[str] = (),
) -> Forecast:
    """Forecast path shares, loads and benefits after a change of service or demand.

    Parameters
    ----------
    run
        A finished run, or its folder.
    scenario
        A dict or a YAML file, such as `{"changes": [{"line": "Red", "run_time": 1.2}]}`, or the
        list of changes alone. A table in it may be a DataFrame.
    out
        A folder or an s3:// URL. By default a temporary one, which lasts as long as the forecast.
    client
        A Dask client, to use in place of the scenario's `cluster`.
    force
        Replace another forecast that `out` holds.
    overrides
        Single keys of the scenario, as on the command line.

    Returns
    -------
    Forecast
    """
    results, changes = _results(run), load_scenario(scenario, overrides)
    start = partial(workers_for, changes.cluster, client)
    return predict_with(start, results, changes, out, force=force, source=_file_of(scenario))


def advise(
    run: Results | Place,
    origin: str | int,
    destination: str | int,
    at: str | dt.time | None = None,
    *,
    days: str | None = None,
    features: Mapping[str, float | str] | None = None,
) -> Advice:
    """Rank the paths between two stations for each class of rider.

    Parameters
    ----------
    run
        A finished run, or its folder. Its trains must still be where it read them.
    origin, destination
        The stations' names.
    at
        The time of the tap-in, such as "08:15". By default, the mean over the day's trips.
    days
        "weekdays" or "weekends". By default weekdays, if the run has any.
    features
        Values for card features that are in the model's products, such as `{"age": 30}`. By
        default they vary as they do in each class.

    Returns
    -------
    Advice
    """
    return advise_on(_results(run), str(origin), str(destination), at, days, features or {})


def trend(
    *runs: Results | Place | Sequence[Results | Place],
    out: Place | None = None,
    add: bool = False,
    least_change: float | None = None,
    force: bool = False,
) -> Trend:
    """Follow coefficients, their worth in minutes, habit and classes over several runs.

    Parameters
    ----------
    *runs
        Finished runs or their folders, in order, or one list of them.
    out
        A folder or an s3:// URL. By default a temporary one, which lasts as long as the trend.
    add
        Add the runs to the trend that `out` holds, each in its place by date.
    least_change
        The share by which a figure must change for that to matter. By default 0.1, or what the
        trend that is added to has.
    force
        Replace a trend of other runs that `out` holds.

    Returns
    -------
    Trend
    """
    listed: Any = runs
    if runs and isinstance(runs[0], list | tuple):
        listed, *rest = runs
        if len(rest) + (out is not None) > 1:
            raise ConfigError("Give the runs as one list, and then only `out`.")
        out = cast(Place, rest[0]) if rest else out
    if add and out is None:
        raise ConfigError("`add` needs the trend's folder. Give it as `out`.")
    loaded = [_results(one) for one in listed]
    follow = partial(follow_runs, loaded, add=add, least_change=least_change, force=force)
    return in_scratch_folder(follow) if out is None else follow(out)


def paths(
    config: ConfigLike | Simulated,
    origin: str | int,
    destination: str | int,
    *,
    overrides: Iterable[str] = (),
    **sections: Any,
) -> pd.DataFrame:
    """List the paths between two stations.

    Parameters
    ----------
    config, overrides, **sections
        As for `run`.
    origin, destination
        The stations' names.

    Returns
    -------
    DataFrame
        A row for each path, with its route and its attributes as means over the day. Walks and
        crowding are as given or assumed; `Results.path_attributes` has the calibrated ones.
    """
    settings = settings_of(config, overrides, None, sections)
    return paths_between(settings, str(origin), str(destination))


def simulate(
    config: ConfigLike | Results | None = None,
    out: Place | None = None,
    *,
    force: bool = False,
    overrides: Iterable[str] = (),
    **sections: Any,
) -> Simulated:
    """Make taps with known choices, on the config's own trains or in a built-in city.

    Parameters
    ----------
    config, overrides, **sections
        As for `run`. The `simulation` section says what to make, and `model` how riders choose.
        In place of a config, a finished run or its folder gives riders like that run's: on its
        network, with its demand, and with its estimates and effects as the truth.
    out
        A folder or an s3:// URL. By default a temporary folder.
    force
        Replace another simulation that `out` holds.

    Returns
    -------
    Simulated
        Give it to `run` to estimate it.
    """
    like = None
    if isinstance(config, Results) or _holds_a_run(config):
        results = as_stored(_results(config))
        settings, like = config_like(results, overrides, sections), LikeRun.of(results)
    else:
        settings = settings_of(config, overrides, None, sections)

    def write(place: Place) -> Simulated:
        said = simulation.simulate(
            settings, place, force=force, source=None if like else _file_of(config), like=like
        )
        folder = Location.at(place, settings.data.storage_options)
        return Simulated(folder, said, is_temporary=out is None)

    if out is not None:
        return write(out)
    typed = settings.simulation.model_copy(update={"format": "parquet"})
    settings = settings.model_copy(update={"simulation": typed})
    return in_scratch_folder(write)


def export(
    run: Results | Place, out: Place, *, force: bool = False, overrides: Iterable[str] = ()
) -> str:
    """Write demand and skims between all stations for a regional model, as OMX and as tables.

    Parameters
    ----------
    run
        A finished run, or its folder. Its trains must still be where it read them.
    out
        A folder or an s3:// URL.
    force
        Replace the export of another run that `out` holds.
    overrides
        Other periods than the run's: `["outputs.periods={day: 06:00, night: 22:00}"]`.

    Returns
    -------
    str
        Where the files are.
    """
    listed = [overrides] if isinstance(overrides, str) else overrides
    return export_run(_results(run), out, listed, force=force)


def report(
    stored: Results | Forecast | Trend | Place, *, trend: Trend | Place | None = None
) -> str:
    """Draw report.html again.

    Parameters
    ----------
    stored
        A finished run, a forecast or a trend, or its folder.
    trend
        For a run: a trend or its folder, against whose period before the run's figures are set.

    Returns
    -------
    str
        Where the page is.
    """
    if trend is not None:
        results = _results(stored)
        if not isinstance(trend, Trend):
            trend = Trend.load(trend, dict(results.location.options))
        return str(redraw(results, trend))
    if isinstance(stored, Results | Forecast | Trend):
        return str(redraw(stored))
    folder = Location.at(stored)
    if (folder / FORECAST).exists():
        return str(redraw(Forecast.load(stored)))
    is_trend = (folder / TREND).exists() and not (folder / RESULTS).exists()
    return str(redraw(Trend.load(stored) if is_trend else Results.load(stored)))


def demo(out: Place | None = None, *, overrides: Iterable[str] = ()) -> Demo:
    """Simulate a city of commuters, and estimate it with its walks and crowding learnt.

    Parameters
    ----------
    out
        A folder for the city and the run. By default a temporary one.
    overrides
        Single keys, as on the command line: `["simulation.cards=5000"]`.

    Returns
    -------
    Demo
        Its `estimates` stand beside the truth.
    """
    make = partial(run_demo, partial(run, force=True), list(overrides))
    return in_scratch_folder(make, lambda made: made.results) if out is None else make(out)


def study(
    name: str,
    out: Place | None = None,
    *,
    samples: int | None = None,
    scenarios: Iterable[str] = (),
    overrides: Iterable[str] = (),
) -> "StudyResults":
    """Repeat one of the paper's experiments over many simulated samples.

    Parameters
    ----------
    name
        recovery, starts, surface, walking, crowding or coverage.
    out
        A folder for the tables and the figure. By default nothing is written.
    samples
        How many to simulate. Each study has its own default.
    scenarios
        Only these of the study's scenarios.
    overrides
        Single keys of the study's config, as on the command line.

    Returns
    -------
    StudyResults
    """
    from distpc.simulation.studies.study import run_study  # Matplotlib and Dask are slow to import

    return run_study(name, out, samples, list(scenarios), list(overrides))


def _from_tables(*tables: Any) -> Config:
    if isinstance(tables[0], Config | Mapping | Simulated):
        raise ConfigError("Beside a config, give a table by its name, as in `trips=frame`.")
    config = init(*(table for table in tables if table is not None))
    if config.guesses:
        message = f"Guessed: {listing(config.guesses, 20)}. Print distpc.init(...) to check that."
        warnings.warn(message, GuessWarning, stacklevel=3)
    return config


def _forecast(stored: Results | Forecast | Place) -> Forecast | None:
    if isinstance(stored, str | Path) and (Location.at(stored) / FORECAST).exists():
        return Forecast.load(stored)
    return stored if isinstance(stored, Forecast) else None


def _results(run: object) -> Results:
    if not isinstance(run, Results | str | os.PathLike):
        raise ConfigError(
            f"A finished run is needed, not a {type(run).__name__}: what distpc.run returned, or "
            "its folder."
        )
    return run if isinstance(run, Results) else Results.load(os.fspath(run))


def _holds_a_run(place: object) -> bool:
    """A config may also be given as its own text, which is never a folder."""
    is_path = isinstance(place, str | Path) and "\n" not in str(place)
    return is_path and (Location.at(cast(Place, place)) / RESULTS).exists()


def _file_of(settings: object) -> str | None:
    """The file that a config or a scenario came from, which no output may replace."""
    return Location.at(settings).url if isinstance(settings, str | Path) else None
