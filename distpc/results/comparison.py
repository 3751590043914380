"""Two runs side by side, for programs, terminals and notebooks."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from distpc.comparison.runs import LEVEL
from distpc.core.text import listing
from distpc.forecast.run_summary import Parameter
from distpc.results import plots
from distpc.results.display import notebook_html
from distpc.results.text import columns, number, paragraph

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUNS = ["before", "after"]


class Comparison:
    """What `distpc.compare` found. The first run is called `before`, and the second `after`.

    Attributes
    ----------
    summary : dict
        What `distpc compare --json` prints.
    """

    def __init__(
        self, summary: dict[str, Any], estimates: Sequence[Mapping[str, Parameter]]
    ) -> None:
        self.summary, self._estimates = summary, estimates

    def __repr__(self) -> str:
        found = self.summary
        heading = f"{found['before']} -> {found['after']}"
        sections = [heading, _models(found), _wrapped(_verdict(found)), _parameters(found)]
        return "\n\n".join([*sections, _wrapped(_notes(found))])

    def _repr_html_(self) -> str:
        sentences = _verdict(self.summary) + _notes(self.summary)
        return notebook_html("Two runs", [self.models, self.parameters], sentences, repr(self))

    @property
    def models(self) -> pd.DataFrame:
        """Each run's classes, free parameters, log-likelihood, AIC and BIC."""
        return pd.DataFrame(self.summary["models"], _RUNS)

    @property
    def likelihood_ratio(self) -> dict[str, Any] | None:
        """`chi2`, `df`, `p_value` and `caveats`, or None unless one model is nested in the other
        and both are of the same data. `summary["not_tested"]` then says why."""
        test: dict[str, Any] | None = self.summary["likelihood_ratio"]
        return test

    @property
    def parameters(self) -> pd.DataFrame:
        """Every parameter of either run: its two values, and the test of its change."""
        values = {
            run: {name: entry.estimate for name, entry in own.items()}
            for run, own in zip(_RUNS, self._estimates, strict=True)
        }
        tests = pd.DataFrame.from_dict(
            self.summary["parameters"], "index", float, ["change", "z", "p_value"]
        )
        frame = pd.DataFrame(values).join(tests).rename_axis("parameter")
        return frame.assign(moved=frame.index.isin(self.moved))

    @property
    def moved(self) -> list[str]:
        """The parameters that changed by more than chance, and by enough to matter."""
        return list(self.summary["moved"])

    @property
    def only_before(self) -> list[str]:
        """The terms that only the first model has."""
        return list(self.summary["only_before"])

    @property
    def only_after(self) -> list[str]:
        """The terms that only the second model has."""
        return list(self.summary["only_after"])

    def plot_estimates(self) -> "Figure":
        """Each parameter in the two runs."""
        return plots.side_by_side(self.parameters[_RUNS])


def _wrapped(sentences: list[str]) -> str:
    return "\n".join(map(paragraph, sentences))


def _models(found: Mapping[str, Any]) -> str:
    rows = [
        [run, fit["classes"], fit["parameters"]]
        + [f"{fit[name]:,.1f}" for name in ("log_likelihood", "aic", "bic")]
        for run, fit in zip(_RUNS, found["models"], strict=True)
    ]
    return columns([["", "classes", "parameters", "log-likelihood", "AIC", "BIC"], *rows])


def _verdict(found: Mapping[str, Any]) -> list[str]:
    said = [
        f"Only {run}: {listing(found[f'only_{run}'], 99)}." for run in _RUNS if found[f"only_{run}"]
    ]
    if not found["same_data"]:
        return [*said, f"Do not compare these log-likelihoods or BICs: {found['not_tested']}."]
    gain = found["models"][0]["bic"] - found["models"][1]["bic"]
    if abs(gain) >= 0.05:
        said.append(f"BIC favours the {'second' if gain > 0 else 'first'}, by {abs(gain):,.1f}.")
    if not (test := found["likelihood_ratio"]):
        return [*said, f"There is no likelihood-ratio test, as {found['not_tested']}."]
    outcome = "is rejected" if test["p_value"] < LEVEL else "is not rejected"
    said.append(
        f"Likelihood-ratio test: chi2 {test['chi2']:,.1f} on {test['df']} df, p "
        f"{number(test['p_value'], '.3g')}. The smaller model {outcome} at {LEVEL:.0%}."
    )
    return said + list(test["caveats"])


def _parameters(found: Mapping[str, Any]) -> str:
    rows = [["", "before", "after", "change", "z", "corrected p", ""]]
    for name, row in found["parameters"].items():
        verdict = "MOVED" if row["moved"] else "not tested" if row["z"] is None else ""
        if not verdict and row["p_value"] < LEVEL:
            verdict = "too small to matter"
        cells = [number(row[key]) for key in ("before", "after", "change")]
        rows.append([name, *cells, number(row["z"], ".1f"), number(row["p_value"], ".3f"), verdict])
    return columns(rows, left=(0, 6))


def _notes(found: Mapping[str, Any]) -> list[str]:
    shares = [", ".join(f"{share:.1%}" for share in run) for run in found["class_shares"]]
    return [
        f"Moved: {listing(found['moved'], 99)}.",
        f"Trips: {found['trips'][0]:,} before, {found['trips'][1]:,} after. Passengers by class: "
        f"{shares[0]} before, {shares[1]} after.",
        f"A parameter has moved if p is under {LEVEL} by Holm's correction and it changed by "
        f"{found['least_change']:.0%} or more. The runs are taken as independent samples"
        + (", which these are not, so p is too large." if found["same_data"] else "."),
        *(f"Warning: {warning}" for warning in found["warnings"]),
    ]
