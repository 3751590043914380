"""What each study does with one sample, and how its samples are summed up."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from distpc.choice.fit import Fitter
from distpc.choice.inference import Z_95
from distpc.choice.starts import SAME_OPTIMUM, run_start
from distpc.config import Estimation
from distpc.core.text import term_of
from distpc.simulation.cities import PAPER_ETA, paper_crowding
from distpc.simulation.studies import figures
from distpc.simulation.studies.trials import try_out

Scenarios = Mapping[str, Sequence[str]]
# Nine pairs barely identify the model unless attributes vary from trip to trip.
PAPER = {
    "simulation": {"city": "paper", "cards": 2_700, "trips_per_card": 3, "crowding": "steady"},
    "paths": {"attributes": "trip"},
    "estimation": {"starts": 8},
}
# Classes further apart than the paper's, and a softer membership, can be told from few cards.
_APART = {
    "out_of_vehicle[1]": -0.15,
    "transfers[1]": -0.5,
    "denied_wait[1]": -0.15,
    "out_of_vehicle[2]": -0.7,
    "transfers[2]": -3.5,
    "denied_wait[2]": -0.9,
    "membership.x1[1]": 0.5,
    "membership.x2[1]": 0.6,
}
WELL_IDENTIFIED = {
    "simulation": {"cards": 1_000, "trips_per_card": 25, "parameters": _APART},
    "estimation": {"starts": 1},
}
_OWN_CROWDING = ("data.left_behind=", "left_behind.estimate=true")
_ETAS = {"less": (0.8, 0.2, 0.0), "actual": PAPER_ETA, "more": (0.1, 0.2, 0.7)}
_SURFACES = (("in_vehicle", "out_of_vehicle[1]"), ("membership.x1[1]", "membership.x2[1]"))
_STARTS, _GRID, _REACH = 20, 21, 3


@dataclass(frozen=True)
class Study:
    config: Mapping[str, Any]
    samples: int
    trial: Callable[[Path, int, Sequence[str]], pd.DataFrame]  # folder, sample, overrides
    summarise: Callable[[pd.DataFrame], tuple[pd.DataFrame, str]]  # a table, and its findings
    draw: Callable[[pd.DataFrame], Any]
    scenarios: Scenarios = field(default_factory=lambda: {"paper": ()})


def _estimates(folder: Path, _: int, overrides: Sequence[str]) -> pd.DataFrame:
    for name, eta in _ETAS.items():
        paper_crowding(eta).to_csv(folder / f"{name}.csv", index=False)
    return try_out(folder, overrides).rows()


def _recovery(folder: Path, _: int, overrides: Sequence[str]) -> pd.DataFrame:
    trial = try_out(folder, overrides)
    simple, baseline = trial.estimates.candidates[0]
    pooled = dict(zip((term_of(name) for name in simple.names), baseline.values, strict=True))
    rows = trial.rows()
    return rows.assign(
        baseline=[pooled.get(term_of(name), np.nan) for name in rows["parameter"]],
        chi2=2 * (trial.estimates.fit.log_likelihood - baseline.log_likelihood),
        above_truth=trial.below_optimum(trial.truth),
    )


def _starts(folder: Path, sample: int, overrides: Sequence[str]) -> pd.DataFrame:
    trial, options, parts = try_out(folder, overrides), Estimation(), []
    model, sample_shard = trial.estimates.model, trial.likelihood.shards[0]
    for number, start in enumerate(
        np.random.default_rng(sample).uniform(-5, 5, (_STARTS, len(model.names)))
    ):
        maximise = run_start(
            start,
            sample_shard,
            model=model,
            scales=trial.scales,
            max_iterations=options.max_iterations,
        )
        fit = Fitter(trial.likelihood, trial.scales, options).finish(
            model, [maximise], on_sample=False
        )
        parts.append(
            trial.rows(fit).assign(start=number + 1, below_best=trial.below_optimum(fit.values))
        )
    rows = pd.concat(parts)
    return rows.assign(below_best=rows["below_best"] - min(rows["below_best"].min(), 0))


def _surface(folder: Path, _: int, overrides: Sequence[str]) -> pd.DataFrame:
    trial, rows = try_out(folder, overrides), []
    model, best = trial.estimates.model, trial.rows().set_index("parameter")
    for names in _SURFACES:
        reach = (_REACH * best.loc[list(names), "std_error"]).fillna(1.0)
        axes = (best.loc[n, "estimate"] + np.linspace(-1, 1, _GRID) * reach[n] for n in names)
        for point in itertools.product(*axes):
            values = model.assign(trial.estimates.fit.values, dict(zip(names, point, strict=True)))
            rows.append((*names, *point, -trial.below_optimum(values)))
    return pd.DataFrame(rows, columns=["across", "up", "x", "y", "log_likelihood"])


def _relative(rows: pd.DataFrame, column: str = "estimate") -> pd.Series:
    return 100 * (rows[column] / rows["truth"] - 1)


def _sum_up_recovery(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    rows = rows.assign(
        t=(rows["estimate"] / rows["std_error"]).abs(),
        error=_relative(rows).abs(),
        baseline_error=_relative(rows, "baseline").abs(),
    )
    columns = {"error": "error %", "t": "|t|", "baseline_error": "baseline error %"}
    kept = ["truth", "estimate", "error", "t", "baseline", "baseline_error"]
    table = rows.groupby("parameter", sort=False)[kept].median().rename(columns=columns)
    samples = rows.groupby("sample")
    others = rows[rows["parameter"] != "log_path_size"]
    choice = others[others["baseline"].notna()].groupby("sample")
    chi2 = samples["chi2"].first()
    return table, (
        f"Medians over samples. The mean error is {samples['error'].mean().median():.1f}%, or "
        f"{others.groupby('sample')['error'].mean().median():.1f}% without path size. Over the "
        f"other choice parameters it is {choice['error'].mean().median():.1f}%, and the baseline's "
        f"{choice['baseline_error'].mean().median():.1f}%. Chi2 against the baseline is "
        f"{chi2.median():.1f} (least {chi2.min():.1f}). The optimum is "
        f"{samples['above_truth'].first().median():.1f} above the log-likelihood at the truth."
    )


def _sum_up_starts(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    starts = rows.groupby(["sample", "start"]).first()
    reached = starts["below_best"] < SAME_OPTIMUM
    table = pd.DataFrame(
        {
            "starts at the best": reached.groupby("sample").sum(),
            "furthest below": starts["below_best"].groupby("sample").max(),
        }
    )
    everywhere = (table["starts at the best"] == _STARTS).sum()
    return table, (
        f"{reached.mean():.0%} of the starts reach the best optimum; all {_STARTS} do in "
        f"{everywhere} of {len(table)} samples."
    )


def _sum_up_surface(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    def concave_share(log_likelihoods: pd.Series) -> float:
        h = log_likelihoods.to_numpy().reshape(_GRID, _GRID)
        xx, yy = np.diff(h, 2, axis=0)[:, 1:-1], np.diff(h, 2, axis=1)[1:-1]
        xy = (h[2:, 2:] - h[2:, :-2] - h[:-2, 2:] + h[:-2, :-2]) / 4
        return float(100 * np.mean((xx < 0) & (xx * yy > xy**2)))

    shares = rows.groupby(["across", "up", "sample"])["log_likelihood"].apply(concave_share)
    table = shares.groupby(["across", "up"]).agg(["median", "min"]).add_suffix(" % concave")
    return (
        table,
        f"The share of a grid within {_REACH} standard errors of the optimum that is concave.",
    )


def _sum_up_sensitivity(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    table = rows.assign(error=_relative(rows)).pivot_table(
        "error", "parameter", "scenario", "median", sort=False
    )
    return table.round(
        1
    ), "The median over samples of each estimate's error, in percent of the truth."


def _sum_up_coverage(rows: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    off = rows["estimate"] - rows["truth"]
    rows = rows.assign(off=off, covered=100.0 * (off.abs() <= Z_95 * rows["std_error"]))
    groups = rows.groupby(["scenario", "parameter"], sort=False)
    error = groups["std_error"].mean()
    table = pd.DataFrame(
        {
            "covered %": groups["covered"].mean(),
            "bias / error": groups["off"].mean() / error,
            "sd / error": groups["off"].std() / error,
        }
    )
    findings = [
        f"With walks and crowding {scenario}, 1.96 sampling errors either way cover "
        f"{part['covered %'].mean():.1f}% of the time, and the largest bias is "
        f"{part['bias / error'].abs().max():.2f} of those errors."
        for scenario, part in table.groupby("scenario", sort=False)
    ]
    return table, " ".join(findings)


STUDIES = {
    "recovery": Study(PAPER, 50, _recovery, _sum_up_recovery, figures.errors),
    "starts": Study(PAPER, 10, _starts, _sum_up_starts, figures.starts),
    "surface": Study(PAPER, 10, _surface, _sum_up_surface, figures.surfaces),
    "walking": Study(
        PAPER,
        10,
        _estimates,
        _sum_up_sensitivity,
        figures.errors,
        {
            f"{mean}/{sd}": [f"journey.walk_speed={{mean: {1.2 * mean}, sd: {0.5 * sd}}}"]
            for mean, sd in itertools.product((0.8, 1, 1.2), repeat=2)
        },
    ),
    "crowding": Study(
        PAPER,
        20,
        _estimates,
        _sum_up_sensitivity,
        figures.errors,
        {name: [f"data.left_behind={name}.csv"] for name in _ETAS}
        | {"estimated": [*_OWN_CROWDING]},
    ),
    "coverage": Study(
        WELL_IDENTIFIED,
        200,
        _estimates,
        _sum_up_coverage,
        figures.coverage,
        {"given": (), "estimated": (*_OWN_CROWDING, "data.walks=", "journey.calibrate=true")},
    ),
}
