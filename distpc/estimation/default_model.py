"""The largest default model that the data supports (docs/config.md, The default model)."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from distpc.choice.fit import Fit
from distpc.choice.inference import Z_95, information_criteria
from distpc.choice.parameters import Specification
from distpc.choice.runaways import FAR_OUT
from distpc.core.arrays import FloatArray

Fitted = tuple[Specification, Fit]
Reduction = tuple[Specification, str]  # a smaller model, and what it lacks and why
_LAST_TO_GO_FIRST = ("denied_wait", "log_path_size", "transfers", "out_of_vehicle")


def largest_supported(
    model: Specification,
    fit: Callable[[Specification], Fit],
    usual: Mapping[str, float],
    feature_sd: FloatArray,
    cards: int,
) -> tuple[list[Fitted], list[str]]:
    """The one-class fit and any larger one that stands, and what was left out on the way.

    `usual` has a survey's coefficient for each term. A term stays if the data could tell that from
    0, and does not give it the other sign.
    """
    dropped: list[str] = []
    while True:
        pooled = as_one_class(model)
        fits = [(pooled, fit(pooled))]
        reduction = _without_a_term(model, fits[0], usual)
        if not reduction and model.classes > 1:
            fits.append((model, fit(model)))
            reduction = _with_plainer_classes(fits[1], fits[0], usual, feature_sd, cards)
        if not (reduction := reduction or _without_panel(model, fits[-1])):
            return fits, dropped
        model, reason = reduction
        dropped.append(reason)


def as_one_class(model: Specification) -> Specification:
    return replace(model, shared=model.shared + model.by_class, by_class=[], classes=1)


def without_term(model: Specification, term: str) -> Specification:
    shared, by_class = ([n for n in own if n != term] for own in (model.shared, model.by_class))
    smaller = replace(model, shared=shared, by_class=by_class)
    return smaller if by_class else as_one_class(smaller)


def _fault_of(term: str, fitted: Fitted, usual: float) -> str:
    """Why the fit does not support a term, in any class. Empty if it does."""
    model, fit = fitted
    places = model.places.beta[:, model.attributes.index(term)]
    if places[0] < 0:
        return ""
    values, errors = fit.values[places], np.sqrt(np.diag(fit.robust_covariance))[places]
    if not (errors < abs(usual)).all():
        return "varies too little, apart from the other terms, for the data to show its worth"
    # Path size is a correction, and does no harm near 0. A cost above 0 makes forecasts absurd.
    margin = Z_95 * errors if usual > 0 else 0
    return "came out with the wrong sign" if (values * np.sign(usual) < -margin).any() else ""


def _without_a_term(
    model: Specification, pooled: Fitted, usual: Mapping[str, float]
) -> Reduction | None:
    for term in _LAST_TO_GO_FIRST:
        if fault := _fault_of(term, pooled, usual[term]):
            return without_term(model, term), f"{term}, which {fault}"
    return None


def _without_panel(model: Specification, fitted: Fitted) -> Reduction | None:
    own, fit = fitted
    sigma = own.places.sigma[0]
    if model.panel and not fit.values[sigma] ** 2 > fit.covariance[sigma, sigma]:
        return replace(model, panel=None), "the panel effect, which the data does not show"
    return None


def _with_plainer_classes(
    fitted: Fitted, pooled: Fitted, usual: Mapping[str, float], feature_sd: FloatArray, cards: int
) -> Reduction | None:
    (model, fit), one_class = fitted, as_one_class(fitted[0])
    bic = [
        information_criteria(own.log_likelihood, spec.free.sum(), cards)["bic"]
        for spec, own in (fitted, pooled)
    ]
    if bic[0] >= bic[1]:
        return one_class, "the classes, as one class has the better BIC"
    for term in _LAST_TO_GO_FIRST:
        if term in model.by_class and model.by_class != [term]:
            if fault := _fault_of(term, fitted, usual[term]):
                by_class = [name for name in model.by_class if name != term]
                shared = replace(model, shared=[*model.shared, term], by_class=by_class)
                return shared, f"a {term} for each class, which {fault}"
        elif _fault_of(term, fitted, usual[term]):
            return one_class, f"the classes, with which the data does not support {term}"
    # A class is then no more than a cut in the features.
    is_sharp = np.abs(model.spread(fit.values).theta * feature_sd).max() > FAR_OUT
    is_unconfirmed = fit.starts > 1 and fit.starts_at_best == 1
    if fit.notices or is_sharp or is_unconfirmed:
        return one_class, "the classes, as the data does not settle them"
    return None
