"""Whether the intervals hold the truth, in cities that played no part in setting them."""

from functools import partial
from pathlib import Path

import pandas as pd

from distpc.estimation.intervals.covariance import kind_of
from validation.cities import FOR_THE_TEST, TASTES
from validation.markdown import KINDS, errors, figure, span, table
from validation.scores import parameter_table, score
from validation.worlds import World

_MIDDLING = 300_000, 600_000  # trips


def trial(world: World, scratch: Path) -> dict:
    results, own = world.run(scratch), world.config["simulation"]
    tastes = next(name for name, sds in TASTES.items() if sds == own["tastes"])
    facts = {"tastes": tastes, "true_habit": own["habit"], "days": own["days"]}
    stations = results.paths[["board", "alight"]].stack().nunique()
    return score(results, world.folder(scratch)) | facts | {"stations": stations}


TRIALS = {world.name: partial(trial, world) for world in FOR_THE_TEST}


def all_parameters(found: dict) -> pd.DataFrame:
    rows = pd.concat(
        parameter_table(own).assign(city=name, trips=own["trips"], days=own["days"])
        for name, own in found.items()
    )
    return rows.assign(kind=rows.index.map(kind_of), size=rows["error"].abs())


def tables(found: dict) -> dict[str, str]:
    rows = all_parameters(found)

    def summary(name: str, own: pd.DataFrame) -> list[str]:
        middling, large = own[own["trips"].between(*_MIDDLING)], own[own["trips"] > _MIDDLING[0]]
        widths = middling["half_width"].median(), middling["half_width"].max()
        off = large["size"].median(), large["size"].max()
        covered = f"{own['covered'].mean():.0%} of {len(own)}"
        return [name, covered, *("{:.0%} ({:.0%})".format(*both) for both in (widths, off))]

    header = ["coefficient", "true values in the interval"]
    header += [
        "half-width at 420,000 trips: median (widest)",
        "error from that size up: median (worst)",
    ]
    by_kind = [summary(f"`{kind}`", rows[rows["kind"] == kind]) for kind in KINDS]
    by_city = [
        [f"{own['trips']:,}", own["stations"], own["days"], own["tastes"], own["true_habit"]]
        + errors(own)
        + [figure(own["interchanges"], ".2f") or ("kept" if own["effects"] else "none kept")]
        + [f"{own['misplaced']:.1%}"]
        for own in found.values()
    ]
    facts = ["trips", "stations", "days", "tastes", "habit"]
    covered, large = rows.groupby("city")["covered"], rows[rows["trips"] > _MIDDLING[0]]
    riding, times = (large["size"][large["kind"].isin(own)] for own in (KINDS[:1], KINDS[1:4]))
    misplaced = [own["misplaced"] for own in found.values() if own["trips"] > _MIDDLING[0]]
    return {
        "coverage": table(header, [*by_kind, summary("all", rows)]),
        "cities": table([*facts, *KINDS, "covered", "interchanges", "misplaced"], by_city),
        "intervals_headline": (
            f"- In {len(found)} simulated cities of 50,000 to 3 million trips, with only taps, "
            "train times and card features given, the 95% intervals held "
            f"{rows['covered'].mean():.0%} of the true values ({covered.sum().min()} of 11 in the "
            "worst city).\n"
            f"- In those of 400,000 trips or more, `in_vehicle` was within {riding.max():.0%} of "
            f"the truth. The other times and `transfers` were off by {times.median():.0%} (median) "
            f"and {times.max():.0%} at worst, and path shares misplaced {span(misplaced, '.1%')} "
            "of trips."
        ),
    }
