"""All that a run found, and the summary of it that results.json holds."""

from typing import Any, NamedTuple

from distpc.calibration.metro import Metro
from distpc.core.clock import date_of
from distpc.data.workspace import Workspace
from distpc.estimation.intervals.covariance import Errors
from distpc.estimation.model_selection import Estimates
from distpc.estimation.shards import Prepared
from distpc.loads.assignment import Assignment
from distpc.loads.trains import LoadSummary
from distpc.results import cautions, summary
from distpc.results.effect_costs import effects_summary


class Findings(NamedTuple):
    prepared: Prepared
    estimates: Estimates
    errors: Errors
    assignment: Assignment
    loads: LoadSummary | None


def summarise(work: Workspace, found: Findings, metro: Metro | None) -> dict[str, Any]:
    """The keys that docs/results.md lists, less those on the run's inputs and files."""
    prepared, estimates, errors, assignment, loads = found
    used, held_out = estimates.sample.used, estimates.sample.held_out
    model, fit = estimates.model, estimates.fit
    sample = summary.Sample(used.cards, used.trips, used.constant, used.null_log_likelihood)
    features = {r.name: r.statistics for r in prepared.membership if r.name != "constant"}
    attributes = dict(zip(work.config.choice_model.columns, used.attributes, strict=True))
    notices = [
        *fit.notices,
        *cautions.of_estimates(model, fit, errors),
        *cautions.of_trips(prepared.tally, metro.supply.network.stations.names if metro else []),
        *(cautions.of_crowding(model, prepared.tally) if metro and metro.crowded_at else []),
        *work.notices,
    ]
    result: dict[str, Any] = summary.choice_model(
        model, fit, estimates.candidates, sample, errors
    ) | {
        "habit": estimates.habit._asdict()
        | {"routines": used.trips if estimates.habit.found else None},
        "trips": prepared.tally.summary(),
        "trips_with_choice": prepared.used.trips_with_choice,
        "dropped_examples": prepared.tally.examples,
        "unknown_stations": prepared.tally.commonest_unknown(),
        "class_profiles": summary.class_profiles(model, fit, assignment.profiles / used.cards),
        "class_share_errors": summary.class_share_errors(
            model, fit, assignment.share_gradient, used.cards
        ),
        "descriptives": {
            "features": summary.descriptives(features if model.classes > 1 else {}),
            "attributes": summary.descriptives(attributes),
        },
        "warnings": [vars(notice) for notice in cautions.gravest_first(notices)],
    }
    if work.config.quality.accept:
        result["accepted"] = work.config.quality.accept
    if work.config.data.taps:
        result["taps"] = prepared.tally.tap_summary()
    if held_out:
        unseen = summary.Sample(
            held_out.cards, held_out.trips, held_out.constant, held_out.null_log_likelihood
        )
        result["validation"] = summary.validation(unseen, estimates.held_out, model.classes)
    if metro and metro.ridership and loads and assignment.flows:
        paths = metro.supply.network, assignment.flows.loads.paths
        result["effects"] = effects_summary(model, fit, errors.total, *paths)
        select = work.config.data.select
        riders = metro.ridership.riders_per_trip * metro.supply.demand.sum()
        result["loads"] = {
            "expansion": riders / prepared.tally.used,
            "train_expansion": loads.expansion,
            "share_of_riders": work.config.data.share_of_riders,
            "all_pairs": not (select.origins or select.destinations),
            "left_behind": loads.left_behind,
            "capacity": summary.capacity(metro.supply.network.lines.names, loads.capacity),
        }
        result["delays"] = summary.delays(metro.journey.delays, metro.delay_gain)
        if metro.crowded_at:
            result["crowding_multiplier"] = summary.crowding_multiplier(
                result["in_vehicle_minutes"]
            )
        result["journey"] = summary.journey(metro.journey)
        result["peaks"] = metro.journey.peaks.as_config()
        result["given_attributes"] = metro.supply.overrides.names if metro.supply.overrides else []
        result["assumptions"] = metro.assumptions
        result["left_behind"] = summary.left_behind(metro.journey.crowding)
        result["days"] = sorted(str(date_of(int(day))) for day in prepared.tally.used_by_day)
        result["coordinates"] = metro.supply.coordinates()
    return result
