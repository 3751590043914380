"""Testing one model against another (docs/method.md, Comparing models)."""

import math
from typing import Any

from distpc.choice.inference import likelihood_ratio
from distpc.config import factors_of
from distpc.core.text import listing, term_of
from distpc.forecast.run_summary import Moments, RunSummary

# For each class, a term's coefficient: the name of a free parameter, or its fixed value.
Coefficients = dict[str, list[str | float]]
_SAME_LIKELIHOOD = 1e-3  # two null log-likelihoods, each rounded in its sum over the trips
_SAME_VARIABLE = 1e-4  # as a share of its sd
_BELOW_OPTIMUM = 0.05


def compare_models(old: RunSummary, new: RunSummary) -> dict[str, Any]:
    """The fit of each, the terms that only one has, and a likelihood-ratio test if there is one.

    `not_tested` says why there is none.
    """
    terms = [{_canonical(name): name for name in _terms(run)} for run in (old, new)]
    obstacle, test = _other_likelihood(old, new), None
    same_data = not obstacle
    small, large = sorted((old, new), key=_free)
    if same_data and not (obstacle := _not_nested(small, large)):
        test = _test(small, large) | {"restricted": "before" if small is old else "after"}
    return {
        "models": [_fit(old), _fit(new)],
        "only_before": [name for key, name in terms[0].items() if key not in terms[1]],
        "only_after": [name for key, name in terms[1].items() if key not in terms[0]],
        "same_data": same_data,
        "likelihood_ratio": test,
        "not_tested": obstacle or None,
    }


def _fit(run: RunSummary) -> dict[str, float]:
    figures = {"log_likelihood": run.log_likelihood, "aic": run.aic, "bic": run.bic}
    return {"classes": run.classes, "parameters": _free(run)} | figures


def _free(run: RunSummary) -> int:
    return sum(not entry.fixed for entry in run.parameters.values()) + len(run.effects.sd)


def _terms(run: RunSummary) -> list[str]:
    model = run.model
    membership = [f"membership.{name}" for name in model.membership]
    return model.attributes + (["sigma"] if model.panel else []) + membership


def _canonical(term: str) -> str:
    """The same for `a * b` and `b*a`."""
    name = term.removeprefix("membership.")
    return term.removesuffix(name) + "*".join(sorted(factors_of(name)))


def _other_likelihood(old: RunSummary, new: RunSummary) -> str:
    """Why the log-likelihoods are not on one scale. The null model's shows that: it depends on the
    trips and their densities, and on no term."""
    if old.passengers != new.passengers or old.trips_with_choice != new.trips_with_choice:
        return "the runs use different trips"
    if old.habit.found != new.habit.found:
        return "only one run allows for habit. Give both the same model.habit"
    nulls = old.null_log_likelihood, new.null_log_likelihood
    if not math.isclose(*nulls, rel_tol=1e-10, abs_tol=_SAME_LIKELIHOOD):
        return (
            "the runs differ in their trips, paths, walks or crowding. To change the model alone, "
            "run one's config.fitted.yaml with the other's `model`"
        )
    return ""


def _not_nested(small: RunSummary, large: RunSummary) -> str:
    """Why holding some of the large model's parameters does not give the small one."""
    if redefined := _redefined(small, large):
        return f"the runs have different values of {listing(redefined)}"
    classes = large.classes
    ours, theirs = _coefficients(small, classes), _coefficients(large, classes)
    if small.classes == 1:  # classes that choose alike may have any members
        theirs = {term: own for term, own in theirs.items() if not term.startswith("membership.")}
    absent: list[str | float] = [0.0] * classes
    reachable = small.classes <= classes and all(
        _can_match(theirs.get(term, absent), ours.get(term, absent)) for term in ours | theirs
    )
    if not reachable or small.effects.found > large.effects.found:
        return "neither model is a special case of the other"
    return "" if _free(small) < _free(large) else "the models are the same"


def _redefined(small: RunSummary, large: RunSummary) -> list[str]:
    """The variables that both have by name, but with other values."""
    ours, theirs = small.descriptives, large.descriptives
    return [
        name
        for own, other in ((ours.attributes, theirs.attributes), (ours.features, theirs.features))
        for name in own
        if name in other and _differ(own[name], other[name])
    ]


def _differ(a: Moments, b: Moments) -> bool:
    return max(abs(a.mean - b.mean), abs(a.sd - b.sd)) > _SAME_VARIABLE * a.sd + 1e-9


def _coefficients(run: RunSummary, classes: int) -> Coefficients:
    """Classes beyond the run's own repeat its last."""
    parameters, found = run.parameters, {}
    for term in _terms(run):
        own: list[str | float] = []
        for k in range(classes):
            name = term if term in parameters else f"{term}[{min(k + 1, run.classes)}]"
            if entry := parameters.get(name):
                own.append(entry.estimate if entry.fixed else name)
            else:
                own.append(0.0)
        key = f"sigma:{run.model.panel_loading}" if term == "sigma" else term
        found[_canonical(key)] = own
    return found


def _can_match(large: list[str | float], small: list[str | float]) -> bool:
    """Whether each free parameter has one thing to equal, and each held value is the other's."""
    targets: dict[str, str | float] = {}
    return all(
        (targets.setdefault(ours, theirs) if isinstance(ours, str) else ours) == theirs
        for ours, theirs in zip(large, small, strict=True)
    )


def _test(small: RunSummary, large: RunSummary) -> dict[str, Any]:
    gain = large.log_likelihood - small.log_likelihood
    test = likelihood_ratio(gain, 0, _free(large) - _free(small))
    caveats = []
    codes = small.codes | large.codes
    if "not_converged" in codes:
        caveats.append("A run did not converge, so do not rely on this test.")
    if "not_identified" in codes:
        caveats.append("Some parameters are not identified, so df is not to be relied on, nor p.")
    if gain < -_BELOW_OPTIMUM:
        caveats.append(
            "The larger model fits worse, so it missed its optimum. Raise its estimation.starts."
        )
    if small.classes < large.classes:
        caveats.append("A test of the number of classes is not chi-squared, so p is only a guide.")
    elif _has_panel_effect(large) and not _has_panel_effect(small):
        caveats.append("A sigma of 0 is on the edge of what is possible, so p is too large.")
    if large.effects.found:
        caveats.append("The effects are integrated out approximately, so p is only a guide.")
    if large.habit.found:
        caveats.append("With habit the test is on the mean over draws, so p is too large.")
    return {name: test[name] for name in ("chi2", "df", "p_value")} | {"caveats": caveats}


def _has_panel_effect(run: RunSummary) -> bool:
    sigmas = (p for name, p in run.parameters.items() if term_of(name) == "sigma")
    return any(sigma.estimate or not sigma.fixed for sigma in sigmas)
