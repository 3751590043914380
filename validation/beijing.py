"""Real trips in Beijing: whether halves of the city agree, and what a trip's own part in the
walks does to the estimates."""

import json
from functools import partial
from pathlib import Path

import pandas as pd

import distpc
from distpc.read.config_file import load_config
from validation.markdown import table
from validation.worlds import CASES, NOTHING_GIVEN, run_here

_TERMS = ["in_vehicle", "out_of_vehicle", "transfers", "denied_wait", "log_path_size"]
_SPLITS = {
    "odd and even lines": lambda line: line % 2 == 1,
    "lines up to 6, and the rest": lambda line: line <= 6,
    "lines 1, 2, 5, 6, 9, 10 and so on, and the rest": lambda line: line % 4 % 3 > 0,
}


def held_out_gain(
    case: Path, folder: Path, run=run_here, settings=()
) -> tuple[float, float, distpc.Results]:
    """The odd cards' mean log density under the case's rough guess and under our calibration."""
    trips = pd.read_csv(case / "trips.csv", dtype=str)
    for parity, name in enumerate(("even", "odd")):
        trips[trips["card"].astype(int) % 2 == parity].to_csv(folder / f"{name}.csv", index=False)
    even, odd = (f"data.trips={folder / name}.csv" for name in ("even", "odd"))
    # The rough guess is even allowed to fit its choice model on the odd cards.
    rough = run(load_config(case / "config.yaml", [odd]))
    fitted = run(load_config(case / "config.yaml", [even, "journey=", "left_behind=", *settings]))
    fixed = f"model.fixed={json.dumps(fitted.estimates['estimate'].to_dict())}"
    own_paths = [f"data.paths={rough.folder}/paths.csv", "data.path_attributes="]
    scored = run(load_config(f"{fitted.folder}/config.fitted.yaml", [odd, fixed, *own_paths]))
    assert scored.summary["trips"]["used"] == rough.summary["trips"]["used"]
    return rough.summary["mean_log_density"], scored.summary["mean_log_density"], fitted


def _run(trips: pd.DataFrame, out: Path) -> distpc.Results:
    return run_here(
        load_config({"data": {"trips": trips, "trains": CASES / "beijing/trains.csv"}}), out
    )


def _mornings() -> pd.DataFrame:
    return pd.read_parquet(CASES / "beijing_days/mornings.parquet")


def _figures(results: distpc.Results) -> dict:
    summary = results.summary
    return {
        "trips": summary["trips"]["used"],
        "parameters": results.estimates[["estimate", "lower_95", "upper_95"]].to_dict("index"),
        "minutes": summary["in_vehicle_minutes"],
        "sd": summary["effects"].get("sd"),
        "warnings": [warning["code"] for warning in results.warnings],
    }


def whole(scratch: Path) -> dict:
    """Also riders like the run's, whose truth is its estimates, with the walks learnt again."""
    results = _run(_mornings(), scratch / "beijing")
    like = distpc.simulate(results, scratch / "beijing, simulated", force=True)
    settings = [*NOTHING_GIVEN, "data.paths=", "data.stairs=", "data.delays="]
    again = run_here(load_config(f"{like.folder}/config.yaml", settings))
    return _figures(results) | {"simulated": _figures(again)}


def half(split: str, side: bool, scratch: Path) -> dict:
    """An interchange goes with the lowest of its lines."""
    lines, trips = pd.read_csv(CASES / "beijing_days/lines.csv"), _mornings()
    number = lines["line"].astype(str).str.extract(r"(\d+)")[0].astype(int)
    line = trips["origin"].astype(str).map(number.groupby(lines["station"]).min())
    return _figures(_run(trips[_SPLITS[split](line) == side], scratch / f"beijing, {split} {side}"))


def held_out(scratch: Path) -> list[float]:
    (folder := scratch / "beijing, held out").mkdir(parents=True, exist_ok=True)
    return held_out_gain(CASES / "beijing", folder)[:2]


TRIALS = {"whole": whole, "held out": held_out}
TRIALS |= {
    f"{name} {side}": partial(half, name, side) for name in _SPLITS for side in (True, False)
}


def tables(found: dict) -> dict[str, str]:
    def row(name: str, own: dict) -> list[str]:
        ends = "{estimate:.2f} ({lower_95:.2f} to {upper_95:.2f})"
        known = {term: ends.format(**entry) for term, entry in own["parameters"].items()}
        return [name, f"{own['trips']:,}", *(known.get(term, "left out") for term in _TERMS)]

    def gap(split: str, term: str) -> float:
        """Over the half-width of the difference's interval."""
        one, other = (found[f"{split} {side}"]["parameters"][term] for side in (True, False))
        margin = sum((own["upper_95"] - own["estimate"]) ** 2 for own in (one, other)) ** 0.5
        return abs(one["estimate"] - other["estimate"]) / margin

    everyone, (rough, calibrated) = found["whole"], found["held out"]
    rows = [row("all", everyone), row("simulated riders like those", everyone["simulated"])]
    for split in _SPLITS:
        rows += [row(split, found[f"{split} True"]), row("", found[f"{split} False"])]
    transfer = "{estimate:.1f} minutes aboard (95% interval {lower_95:.1f} to {upper_95:.1f})"
    transfer = transfer.format(**everyone["minutes"]["transfers"])
    worst = max(gap(split, term) for split in _SPLITS for term in _TERMS[:3])
    return {
        "beijing": table(["origins", "trips", *_TERMS], rows),
        "beijing_text": (
            f"A transfer is worth {transfer}. "
            "The effects have sds of {line:.1f} for lines, {interchange:.1f} for interchanges and "
            "{passage:.1f} for passages. ".format(**everyone["sd"])
            + f"In the first three coefficients, two halves differ by at most {worst:.2f} times "
            "what their intervals allow."
        ),
        "held_out": (
            f"The odd cards' mean log density is {calibrated:.3f}, against {rough:.3f} under a "
            "rough guess at the walks whose choice model is fitted on those very cards."
        ),
        "beijing_headline": (
            f"- On {everyone['trips']:,} real trips in Beijing, a transfer is worth {transfer}."
        ),
    }
