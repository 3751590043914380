"""Worlds from another simulator, a real timetable, and worlds with nothing to find."""

from functools import partial
from pathlib import Path
from unittest import mock

from distpc.calibration.path_prior import SURVEY
from validation.markdown import KINDS, errors, figure, table
from validation.scores import parameter_table, score
from validation.worlds import CASES, ONE_CLASS, PAPERS_MODEL, World, commuters

_WASHINGTON = commuters("washington", 0, {"data": {"gtfs": str(CASES / "gtfs/washington.zip")}})
_CALM = [commuters(f"calm {n}", n, {"model": ONE_CLASS}, crowding="none") for n in (1, 2, 3)]


def trial(world: World, label: str, settings: list[str], scratch: Path) -> dict:
    return score(world.run(scratch, label, settings), world.folder(scratch))


def from_no_prior(scratch: Path) -> dict:
    """Calibration starts from a survey's coefficients, which are close to those of the simulated
    riders. Here it starts with every path as likely as any other."""
    with mock.patch("distpc.calibration.parts.SURVEY", 0 * SURVEY):
        return trial(World("commuters"), "from no prior", [], scratch)


_OTHERS = {
    "the commuters case": partial(trial, World("commuters"), "run", []),
    "the same, calibrated from equal path shares": from_no_prior,
    "the same, with the paper's model": partial(trial, World("commuters"), "paper", PAPERS_MODEL),
    "our commuters on Washington's feed": partial(trial, _WASHINGTON, "run", []),
}
TRIALS = _OTHERS | {world.name: partial(trial, world, "default", ["model="]) for world in _CALM}


def tables(found: dict) -> dict[str, str]:
    others = [
        [name, *errors(own), "kept" if own["effects"] else "none"]
        + [
            figure(own["interchanges"], ".2f"),
            f"{own['misplaced']:.1%}",
            figure(own["walks"], ".0%"),
        ]
        for name in _OTHERS
        for own in [found[name]]
    ]
    calm = [
        [world.name[-1], own["classes"], "kept" if own["effects"] else "none"]
        + [own["crowded_platforms"], "kept" if "denied_wait" in rows.index else "left out"]
        + [figure(rows["estimate"].get("sigma"), ".2f"), f"{rows['covered'].sum()} of {len(rows)}"]
        for world in _CALM
        for own in [found[world.name]]
        for rows in [parameter_table(own)]
    ]
    header = ["world", *KINDS, "covered", "effects", "interchanges", "misplaced", "walks"]
    absent = ["city", "classes", "effects", "crowded platforms", "denied_wait", "sigma", "covered"]
    return {"cases": table(header, others), "calm": table(absent, calm)}
