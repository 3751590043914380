"""What a run found, turned into the figures of results.json. `RunSummary` reads them back."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from distpc.calibration.loop import Step
from distpc.calibration.metro import Metro
from distpc.choice.fit import Fit
from distpc.choice.inference import (
    Z_95,
    information_criteria,
    likelihood_ratio,
    ratio_error,
    two_sided_p,
)
from distpc.choice.observations import Totals
from distpc.choice.parameters import Specification
from distpc.core.arrays import FloatArray
from distpc.core.clock import date_of
from distpc.core.text import term_of
from distpc.data.features import Statistics
from distpc.data.given import WALK_KINDS
from distpc.data.workspace import Workspace
from distpc.estimation.intervals.covariance import Errors, kind_of, sampling_errors
from distpc.estimation.model_selection import Estimates
from distpc.estimation.shards import Prepared
from distpc.journey.delays import ALL_CARDS, Delays
from distpc.journey.denied_boarding import METHODS, DeniedBoarding
from distpc.journey.model import JourneyModel
from distpc.loads.assignment import Assignment
from distpc.loads.trains import LoadSummary
from distpc.network.occupancy import SOURCES, Capacity
from distpc.results import cautions
from distpc.results.effect_costs import effects_summary


class Findings(NamedTuple):
    prepared: Prepared
    estimates: Estimates
    errors: Errors
    assignment: Assignment
    loads: LoadSummary | None
    service: dict[str, Any] | None


def choice_model(
    model: Specification,
    fit: Fit,
    candidates: Sequence[tuple[Specification, Fit]],
    sample: Totals,
    errors: Errors,
) -> dict[str, Any]:
    """`candidates` has one fit for each number of classes, the one-class baseline first."""
    log_likelihood, free = fit.log_likelihood + sample.constant, _free(model, fit)
    simple, baseline = candidates[0]
    products = {"products": model.products.factors, "card_features": model.products.features}
    return {
        "converged": fit.converged,
        "classes": model.classes,
        "passengers": sample.cards,
        "log_likelihood": log_likelihood,
        "null_log_likelihood": sample.null_log_likelihood,
        "mean_log_density": log_likelihood / sample.trips,
        **information_criteria(log_likelihood, free, sample.cards),
        "parameters": parameters(model, fit, errors),
        "error_sources": {
            name: {source: own[place] ** 0.5 for source, own in errors.variances.items()}
            for place, name in enumerate(model.names)
        },
        "in_vehicle_minutes": in_vehicle_minutes(model, fit, errors),
        "class_shares": fit.class_shares,
        "null": likelihood_ratio(log_likelihood, sample.null_log_likelihood, free),
        "baseline": likelihood_ratio(
            log_likelihood,
            baseline.log_likelihood + sample.constant,
            free - _free(simple, baseline),
        )
        | {"parameters": parameters(simple, baseline, sampling_errors(baseline))},
        "class_counts": _class_counts(candidates, sample),
        "model": {
            "shared": model.shared,
            "by_class": model.by_class,
            "membership": model.features if model.classes > 1 else [],
            "panel": model.panel
            and model.panel.model_dump(exclude_defaults=True)
            | {"loading": model.panel.loading, "rule": model.panel.rule}
            | ({} if model.panel.rule == "midpoint" else {"nodes": model.nodes}),
        }
        | (products if model.products.factors else {}),
        "convergence": {
            "iterations": len(fit.trace),
            "distance": fit.distance,
            "gradient": dict(zip(model.names, fit.gradient, strict=False)),
            "eigenvalues": fit.eigenvalues,
            "starts": fit.starts,
            "starts_at_best": fit.starts_at_best,
            "trace": np.array(fit.trace) + sample.constant,
        },
        "evaluations": sum(other.evaluations for _, other in candidates),
    }


def _free(model: Specification, fit: Fit) -> int:
    """The effects are integrated out, so only their sds count."""
    return int(model.free.sum()) + (len(fit.effects.sd) if fit.effects else 0)


def _covariances(fit: Fit, errors: Errors) -> dict[str, FloatArray]:
    """Of the parameters, by the name of its error. NaN for those that were not estimated."""
    size = len(fit.values)
    found = {"std_error": fit.covariance, "total_error": errors.total[:size, :size]}
    if errors.of_change is not None:
        found["change_error"] = errors.of_change
    return {name: np.where(np.isnan(fit.covariance), np.nan, own) for name, own in found.items()}


def parameters(model: Specification, fit: Fit, errors: Errors) -> dict[str, dict[str, Any]]:
    sizes = {name: np.sqrt(np.diag(own)) for name, own in _covariances(fit, errors).items()}
    error = sizes["total_error"]
    floor = np.array([0 if kind_of(name) == "sigma" else -np.inf for name in model.names])
    columns = {
        "estimate": fit.values,
        "std_error": sizes.pop("std_error"),
        "robust_std_error": np.sqrt(np.diag(fit.robust_covariance)),
        "t_value": fit.values / error,
        "p_value": two_sided_p(fit.values / error),
        "lower_95": np.maximum(fit.values - Z_95 * error, floor),
        "upper_95": fit.values + Z_95 * error,
        "fixed": ~model.free,
        **sizes,
    }
    return {
        name: {k: v[i].item() for k, v in columns.items()} for i, name in enumerate(model.names)
    }


def in_vehicle_minutes(
    model: Specification, fit: Fit, errors: Errors
) -> dict[str, dict[str, float]]:
    """What a unit of each attribute is worth to each class, in minutes aboard."""
    if "in_vehicle" not in model.shared + model.by_class:
        return {}
    free = np.outer(model.free, model.free)
    covariances = {name: np.where(free, own, 0) for name, own in _covariances(fit, errors).items()}
    worth = {}
    for k, places in enumerate(model.places.beta):
        riding = places[model.attributes.index("in_vehicle")]
        for attribute, place in zip(model.attributes, places, strict=True):
            if place not in (-1, riding) and fit.values[riding]:
                both_shared = {attribute, "in_vehicle"} <= set(model.shared)
                value = fit.values[place] / fit.values[riding]
                own = {n: ratio_error(fit.values, c, place, riding) for n, c in covariances.items()}
                margin = Z_95 * own["total_error"]
                ends = {"lower_95": value - margin, "upper_95": value + margin}
                name = attribute if both_shared else f"{attribute}[{k + 1}]"
                worth[name] = {"estimate": value} | own | ends
    return worth


def _class_counts(
    candidates: Sequence[tuple[Specification, Fit]], sample: Totals
) -> list[dict[str, Any]]:
    rows, before = [], sample.null_log_likelihood
    for model, fit in candidates:
        log_likelihood, free = fit.log_likelihood + sample.constant, _free(model, fit)
        rows.append(
            {
                "classes": model.classes,
                "parameters": free,
                "log_likelihood": log_likelihood,
                **information_criteria(log_likelihood, free, sample.cards),
                "gain_per_trip": (log_likelihood - before) / sample.trips,
                "smallest_class": fit.class_shares.min(),
                "converged": fit.converged,
                "flags": sorted({notice.code for notice in fit.notices}),
            }
        )
        before = log_likelihood
    return rows


def class_profiles(model: Specification, fit: Fit, sums: FloatArray) -> dict[str, FloatArray]:
    """Each feature's mean in each class. `sums` are per card."""
    means = sums / np.maximum(fit.class_shares, 1e-300)[:, None]
    features = model.features if model.classes > 1 else []
    return {name: means[:, i] for i, name in enumerate(features) if name != "constant"}


def class_share_errors(
    model: Specification, fit: Fit, gradients: FloatArray, cards: int
) -> FloatArray:
    """From the error of the membership coefficients, and from which cards happen to be in the data.
    `gradients` are those of the class probabilities, summed over cards."""
    membership = np.intersect1d(model.places.theta, np.flatnonzero(model.free))
    own, shares = gradients[:, membership] / cards, fit.class_shares
    variance = np.diag(own @ fit.robust_covariance[np.ix_(membership, membership)] @ own.T)
    return np.asarray(np.sqrt(variance + np.maximum(shares * (1 - shares), 0) / cards))


def descriptives(variables: Mapping[str, Statistics]) -> dict[str, dict[str, float]]:
    return {
        name: {"mean": s.mean, "sd": s.sd, "min": s.least, "max": s.most}
        for name, s in variables.items()
    }


def validation(
    sample: Totals, log_likelihoods: Mapping[int, float], classes: int
) -> dict[str, Any]:
    """Mean log densities on the held-out cards."""
    trips = sample.trips or np.nan
    by_classes = {
        k: (log_likelihood + sample.constant) / trips
        for k, log_likelihood in log_likelihoods.items()
    }
    return {
        "passengers": sample.cards,
        "trips": sample.trips,
        "mean_log_density": by_classes[classes],
        "baseline_mean_log_density": by_classes[1],
        "null_mean_log_density": sample.null_log_likelihood / trips,
        "by_classes": by_classes,
    }


def journey(model: JourneyModel) -> dict[str, Any]:
    """The typical walk of each kind, and the real-data terms, as the config spells them."""
    walks = model.walks
    typical = {
        name: {
            "median": float(np.clip(np.median(walks.median[walks.kind == kind]), 1, 3600)),
            "spread": float(np.clip(np.median(walks.spread[walks.kind == kind]), 0.01, 3)),
        }
        for kind, name in enumerate(WALK_KINDS)
        if (walks.kind == kind).any()
    }
    return typical | asdict(model.terms)


def gate_clocks(metro: Metro) -> dict[str, float]:
    """The seconds that each station's gates are fast, as the journey model reads them."""
    named = zip(metro.supply.network.stations.names, metro.journey.clocks.tolist(), strict=False)
    return {name: round(seconds) for name, seconds in named if round(seconds)}


def left_behind(crowding: DeniedBoarding) -> dict[str, Any]:
    """How many platforms leave riders behind, and how many cells came about in each way."""
    counts = np.bincount(crowding.method.ravel(), minlength=len(METHODS))
    return {
        "platforms": len(crowding.eta),
        "crowded_platforms": crowding.crowded.sum(),
        "by": "departure" if len(crowding.by_departure.days) else "window",
        "cells": {name: count for name, count in zip(METHODS, counts, strict=True) if count},
    }


def capacity(lines: Sequence[str], found: Capacity) -> dict[str, dict[str, Any]]:
    return {
        line: {"riders": riders, "source": SOURCES[source]}
        for line, riders, source in zip(lines, *found, strict=True)
    }


def delays(found: Delays, history: Sequence[Step]) -> dict[str, Any]:
    """`gain` is in the log density of a held-out trip, from the delays of their trial."""
    trial = next((step for step in history if step.part == "delays"), None)
    seconds = found.seconds[ALL_CARDS]
    seconds = seconds[seconds != 0]
    return {
        "used": found.found,
        "gain": trial and trial.gain,
        "gain_std_error": trial and trial.std_error,
        "mean": seconds.mean() if len(seconds) else None,
        "sd": seconds.std() if len(seconds) else None,
    }


def crowding_multiplier(worth: Mapping[str, Mapping[str, float]]) -> dict[str, dict[str, float]]:
    """What a minute aboard a train at capacity is worth, in minutes aboard an empty one."""
    return {
        name: {**entry, **{key: 1 + entry[key] for key in ("estimate", "lower_95", "upper_95")}}
        for name, entry in worth.items()
        if term_of(name) == "crowding"
    }


def summarise(work: Workspace, found: Findings, metro: Metro | None) -> dict[str, Any]:
    """The keys that docs/results.md lists, less those on the run's inputs and files."""
    prepared, estimates, errors, assignment, loads, service = found
    used, held_out = estimates.sample.used, estimates.sample.held_out
    model, fit = estimates.model, estimates.fit
    features = {r.name: r.statistics for r in prepared.membership if r.name != "constant"}
    attributes = dict(zip(work.config.choice_model.columns, used.attributes, strict=True))
    notices = [
        *fit.notices,
        *cautions.of_estimates(model, fit, errors),
        *cautions.of_trips(prepared.tally, metro.supply.network.stations.names if metro else []),
        *(cautions.of_crowding(model, prepared.tally) if metro and metro.crowded_at else []),
        *work.notices,
    ]
    result: dict[str, Any] = choice_model(model, fit, estimates.candidates, used, errors) | {
        "habit": estimates.habit._asdict()
        | {"routines": used.trips if estimates.habit.found else None},
        "trips": prepared.tally.summary(),
        "trips_with_choice": prepared.used.trips_with_choice,
        "dropped_examples": prepared.tally.examples,
        "unknown_stations": prepared.tally.commonest_unknown(),
        "class_profiles": class_profiles(model, fit, assignment.profiles / used.cards),
        "class_share_errors": class_share_errors(model, fit, assignment.share_gradient, used.cards),
        "descriptives": {
            "features": descriptives(features if model.classes > 1 else {}),
            "attributes": descriptives(attributes),
        },
        "warnings": [vars(notice) for notice in cautions.gravest_first(notices)],
    }
    if work.config.quality.accept:
        result["accepted"] = work.config.quality.accept
    if work.config.data.taps:
        result["taps"] = prepared.tally.tap_summary()
    if held_out:
        result["validation"] = validation(held_out, estimates.held_out, model.classes)
    if metro and metro.ridership and loads and assignment.flows:
        paths = metro.supply.network, assignment.flows.loads.paths
        result["effects"] = effects_summary(model, fit, errors.total, *paths)
        select = work.config.data.select
        riders = metro.ridership.riders_per_trip * metro.supply.demand.sum()
        result["loads"] = {
            "expansion": riders / prepared.tally.used,
            "train_expansion": 1.0 if work.config.journey.spreads_waits else loads.expansion,
            "share_of_riders": work.config.data.share_of_riders,
            "all_pairs": not (select.origins or select.destinations),
            "left_behind": loads.left_behind,
            "capacity": capacity(metro.supply.network.lines.names, loads.capacity),
        }
        result["service"] = service
        result["disruptions"] = [cost._asdict() for cost in loads.disruptions]
        result["delays"] = delays(metro.journey.delays, metro.history)
        if metro.crowded_at:
            result["crowding_multiplier"] = crowding_multiplier(result["in_vehicle_minutes"])
        result["journey"] = journey(metro.journey)
        result["gate_clocks"] = gate_clocks(metro)
        result["calibration"] = {
            "options": work.config.calibration.model_dump(),
            "history": [step._asdict() for step in metro.history],
        }
        result["peaks"] = metro.journey.peaks.as_config()
        result["given_attributes"] = metro.supply.overrides.names if metro.supply.overrides else []
        result["assumptions"] = metro.assumptions
        result["left_behind"] = left_behind(metro.journey.crowding)
        result["days"] = sorted(str(date_of(int(day))) for day in prepared.tally.used_by_day)
        result["coordinates"] = metro.supply.coordinates()
    return result
