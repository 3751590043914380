"""The paper's experiments, as `distpc study` repeats them."""

from functools import partial
from pathlib import Path
from unittest import mock

import pandas as pd

import distpc
from validation.markdown import span, table
from validation.worlds import in_process


def trial(name: str, _: Path) -> dict:
    with mock.patch("distpc.runtime.connect.connect", in_process):
        found = distpc.study(name)
    samples = found.samples["sample"].nunique()
    return {"samples": samples, "findings": found.findings, "table": found.table.to_dict("list")}


TRIALS = {
    name: partial(trial, name) for name in ("walking", "crowding", "recovery", "starts", "surface")
}


def tables(found: dict) -> dict[str, str]:
    frames = {name: pd.DataFrame(own["table"]) for name, own in found.items()}

    def off(study: str, scenarios: str, parameters: str) -> str:
        own = frames[study].set_index("parameter").filter(regex=scenarios)
        return span(own.filter(regex=parameters, axis=0).to_numpy().ravel() / 100, "+.0%")

    t = frames["recovery"].set_index("parameter")["|t|"]
    wrong_speed, wrong_eta = r"^(0\.8|1\.2)/", "less|more"
    rows = [
        ("recovery", "mean error about 10% (12.8% in its table); two classes beat one, with chi2 "
         "91; the optimum is 9.0 above the truth", found["recovery"]["findings"]),
        ("recovery", "every t is above 1.96; path size has 12.7",
         f"Path size, which hardly varies here, has {t['log_path_size']:.1f}, and the others "
         f"{span(t.drop('log_path_size'), '.1f')}."),
        ("starts", "all 20 starts from U[-5, 5] reach one optimum", found["starts"]["findings"]),
        ("surface", "concave around the optimum",
         f"Within 3 standard errors, {frames['surface']['min % concave'].min():.0f}% of the least "
         "concave plane is so."),
        ("walking", "speeds 20% off matter little",
         f"With a mean speed 20% off, out_of_vehicle is off by "
         f"{off('walking', wrong_speed, 'out_of')}, and in_vehicle and sigma by "
         f"{off('walking', wrong_speed, 'in_vehicle|sigma')}."),
        ("crowding", "wrong eta biases the model",
         f"denied_wait is off by {off('crowding', 'less', 'denied')} with too little crowding, "
         f"{off('crowding', 'more', 'denied')} with too much, "
         f"{off('crowding', 'actual', 'denied')} with the true eta and "
         f"{off('crowding', 'estimated', 'denied')} with our estimate."),
        ("crowding", "in_vehicle and membership are unmoved",
         f"They are off by {off('crowding', wrong_eta, 'in_vehicle|member')} with a wrong eta, and "
         f"{off('crowding', 'actual', 'in_vehicle|member')} with the true one."),
        ("crowding", "transfers and out_of_vehicle are highly affected",
         f"They are off by {off('crowding', wrong_eta, 'transfers|out_of')} with a wrong eta."),
    ]  # fmt: skip
    named = [[f"`{study}` ({found[study]['samples']})", *rest] for study, *rest in rows]
    return {"paper": table(["study (samples)", "the paper", "distpc"], named)}
