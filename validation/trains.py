"""Delays, train loads, the crowding coefficient and forecasts, where trains run late and fill."""

from functools import partial
from pathlib import Path

from distpc.simulation.world import PAPER_MODEL
from validation.forecasts import score_forecast
from validation.markdown import KINDS, errors, span, table
from validation.scores import score, score_trains
from validation.worlds import World, commuters

_WITH_CROWDING = [*PAPER_MODEL.shared, "crowding"]
_MINDING = {"model": PAPER_MODEL.model_dump(exclude_defaults=True) | {"shared": _WITH_CROWDING}}
_SEEDS = 1, 2, 3
_LATE = [World("commuters"), *(commuters(f"late {n}", n, delays=12) for n in _SEEDS)]
_MINDED = [commuters(f"minded {n}", n, _MINDING, delays=12) for n in _SEEDS]


def from_timetable(world: World, scratch: Path) -> dict:
    folder = world.folder(scratch)
    results = world.run(scratch, "timetable", [f"data.trains={folder / 'timetable.parquet'}"])
    found = score(results, folder) | score_trains(results, folder, from_plan=True)
    return found | {"forecast": score_forecast(results, world, scratch)}


def with_crowding(world: World, scratch: Path) -> dict:
    """From the true train times."""
    results = world.run(scratch, "crowding", [f"model.shared={_WITH_CROWDING}"])
    folder = world.folder(scratch)
    return score(results, folder) | score_trains(results, folder, from_plan=False)


TRIALS = {f"{world.name}, timetable": partial(from_timetable, world) for world in _LATE}
TRIALS |= {f"{world.name}, crowding": partial(with_crowding, world) for world in _LATE + _MINDED}


def tables(found: dict) -> dict[str, str]:
    planned = [found[f"{world.name}, timetable"] for world in _LATE]
    exact, minded = ([found[f"{w.name}, crowding"] for w in own] for own in (_LATE, _MINDED))
    names = ["the commuters case", *(f"city {n}" for n in _SEEDS)]

    def beside(runs: list[dict], key: str, style: str) -> str:
        return f"{span([runs[0][key]], style)}; {span((own[key] for own in runs[1:]), style)}"

    def crowding(runs: list[dict]) -> list[str]:
        ends = "{estimate:+.3f} ({lower_95:+.2f} to {upper_95:+.2f})"
        return [ends.format(**own["parameters"]["crowding"]) for own in runs]

    timetable = [
        [name, *errors(own), f"{own['misplaced']:.1%}", f"{own['walks']:.0%}"]
        + ["{:.0f} s, {:+.0f} s".format(own["delay error, sd"], own["delay error, mean"])]
        for name, own in zip(names, planned, strict=True)
    ]
    columns = {"loads off %": ".1f", "left behind, r": ".2f", "left behind, total %": "+.0f"}
    columns["capacity %, worst"] = "+.0f"
    loads = [
        [given, *(beside(runs, *column) for column in columns.items())]
        for given, runs in (("true times", exact), ("timetable", planned))
    ]
    worst_delays = max(own["delay error, sd"] for own in planned)
    forecasts = [own["forecast"] for own in planned]
    rows = [
        ("refusals grow by a factor of", "true factor", ".2f"),
        ("the forecast's factor", "forecast factor", ".2f"),
        ("the forecast's added refusals, over the true ones", "growth", ".2f"),
        ("trips misplaced", "misplaced", ".1%"),
        ("the same, had the shares been left as they were", "misplaced if unchanged", ".1%"),
        ("trips moved by a scenario that changes nothing", "moved by no change", ".0f"),
    ]
    return {
        "timetable": table(["world", *KINDS, "covered", "misplaced", "walks", "delays"], timetable),
        "loads": table(
            ["trains given", "loads, %", "left behind: correlation by departure", "their total, %"]
            + ["capacity of the worst line, %"],
            loads,
        ),
        "crowding_coefficient": table(
            ["true value", *names], [["0", *crowding(exact)], ["-0.16", "", *crowding(minded)]]
        ),
        "forecasts": table(
            ["", *names],
            [
                [label, *(format(own[key], style) for own in forecasts)]
                for label, key, style in rows
            ],
        ),
        "trains_headline": (
            f"- From a timetable alone, in {len(planned)} cities, the delays of trains with 10 "
            f"riders or more were within {worst_delays:.0f} s (sd), and the loads of single trains "
            f"were off by {span((own['loads off %'] / 100 for own in planned), '.0%')}. With the "
            "fullest line's trains a third further apart, forecasts gave "
            f"{span((own['growth'] for own in forecasts), '.0%')} of the rise in riders left "
            "behind."
        ),
    }
