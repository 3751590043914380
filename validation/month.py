"""Accuracy on a month of 30 million commuters' trips at 301 stations."""

from pathlib import Path

from validation.markdown import KINDS, errors, table
from validation.scores import parameter_table, score, score_trains
from validation.worlds import World, commuters

_TRIPS_A_CARD = 21.8


def month(trips: int = 30_000_000, **switches) -> World:
    size = {"cards": round(trips / _TRIPS_A_CARD), "days": 30, "size": 7, "delays": 12}
    return commuters(f"{trips} commuting", 0, **size, habit_form="keep", **switches)


def trial(scratch: Path) -> dict:
    results, world = month().run(scratch), month().folder(scratch)
    return score(results, world) | score_trains(results, world, from_plan=False)


TRIALS = {"month": trial}


def tables(found: dict) -> dict[str, str]:
    own = found["month"]
    rest = [f"{own['misplaced']:.1%}", f"{own['walks']:.0%}", f"{own['loads off %']:.1f}%"]
    covered = parameter_table(own)["covered"]
    return {
        "month": table([*KINDS, "covered", "misplaced", "walks", "loads"], [errors(own) + rest]),
        "month_headline": (
            f"- On a simulated month of 30 million trips, the intervals held {covered.sum()} of "
            f"{len(covered)} true values."
        ),
    }
