"""The warnings that say when not to believe a result."""

import shlex
from collections.abc import Iterable

import numpy as np

from distpc.choice.fit import Fit
from distpc.choice.inference import Z_95
from distpc.choice.parameters import Specification
from distpc.core.errors import GRAVE, Notice
from distpc.core.text import counted, listing, term_of
from distpc.data.tally import WHY_LOST, Tally
from distpc.estimation.intervals.covariance import Errors
from distpc.network.attributes import is_cost

_ENOUGH_DAYS = 5


def gravest_first(notices: Iterable[Notice]) -> list[Notice]:
    rank = {code: number for number, code in enumerate(GRAVE)}
    return sorted(dict.fromkeys(notices), key=lambda notice: rank.get(notice.code, len(rank)))


def costs_of(model: Specification) -> list[str]:
    """The parameters that should be below 0. A product's factor may have any sign by itself."""
    factors = {name for own in model.products.factors.values() for name in own}
    return [n for n in model.names if is_cost(n) and term_of(n) not in factors]


def how_to_fix(parameter: str) -> str:
    setting = shlex.quote(f"model.fixed.{parameter}=0")
    return f"To hold it at 0, run the run's config.fitted.yaml with --set {setting}."


def of_estimates(model: Specification, fit: Fit, errors: Errors) -> list[Notice]:
    notices, names = [], np.array(model.names)
    has_error = np.isfinite(np.diag(fit.covariance))
    liked = np.isin(names, costs_of(model)) & has_error & (fit.values > 0)
    if liked.any():
        clearly = (fit.values > Z_95 * np.sqrt(np.diag(errors.total)[: len(names)]))[liked].any()
        remedy = (
            "The model misses something: check the paths, the walks and the trains, and whether "
            "two attributes rise together."
            if clearly
            else f"That is within its error, so it means little. {how_to_fix(names[liked][0])}"
        )
        message = f"{listing(names[liked], 12)} came out above 0, as if riders liked it. {remedy}"
        notices.append(Notice("wrong_sign", message))
    if fit.starts > 1 and fit.starts_at_best == 1:
        message = (
            f"Only one of {fit.starts} starts reached the best value, so there may be a better "
            "one. Raise estimation.starts, or use fewer classes."
        )
        notices.append(Notice("few_starts_agree", message))
    return notices


def of_crowding(model: Specification, tally: Tally) -> list[Notice]:
    if not {"crowding", "denied_wait"} <= set(model.path_attributes):
        return []
    if (days := tally.busy_days) >= _ENOUGH_DAYS:
        return []
    message = (
        f"Riders go by how often they are usually left behind, and {days} busy "
        f"{'day shows' if days == 1 else 'days show'} that only roughly. So `crowding` may take up "
        f"part of the effect of `denied_wait`. Give {_ENOUGH_DAYS} weekdays or more."
    )
    return [Notice("few_days", message)]


def of_trips(tally: Tally, stations: list[str]) -> list[Notice]:
    wanted, notices = tally.wanted, []
    if tally.dropped["zero_likelihood"] > 0.01 * wanted:
        message = (
            f"No path can explain {tally.dropped['zero_likelihood']:,} tap-outs, and dropping them "
            "biases the model. Set journey.calibrate: true, or a journey.stray_share above 0."
        )
        notices.append(Notice("many_zero_likelihood", message))
    if tally.dropped["unknown_station"]:
        trips = counted(
            tally.dropped["unknown_station"], "{trip names a station|trips name stations}"
        )
        message = (
            f"{trips} that no train calls at: {tally.unknown_names(stations)}. A data.stations "
            "table maps other names. If they are garbled, set the table's `encoding`."
        )
        notices.append(Notice("unknown_stations", message))
    if tally.sound < 0.9 * wanted:
        message = f"Only {tally.sound / wanted:.0%} of the trips could be used; see the reasons."
        notices.append(Notice("many_dropped", message))
    if tally.sound < wanted / 2:
        reason, count = tally.faults.most_common(1)[0]
        message = (
            f"Under half of the trips could be used: {tally.sound:,} of {wanted:,}. Of the others, "
            f"{count:,} could not, because {WHY_LOST[reason]}. What is left may "
            "not stand for the riders; correct the inputs, or narrow data.period or data.select."
        )
        notices.append(Notice("most_dropped", message))
    return notices
