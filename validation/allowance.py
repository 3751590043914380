"""The bias that is left in each kind of coefficient, from which its allowance is set."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

from validation.cities import FOR_THE_ALLOWANCE, size
from validation.intervals import all_parameters, trial
from validation.markdown import KINDS, table
from validation.worlds import World


def measured_errors(world: World, scratch: Path) -> dict:
    """Less all that depends on the allowance itself."""
    found = trial(world, scratch)
    for entry in found["parameters"].values():
        entry |= dict.fromkeys(("bias", "lower_95", "upper_95"))
    return found


TRIALS = {
    world.name: partial(measured_errors, world)
    for world in sorted(FOR_THE_ALLOWANCE, key=size, reverse=True)
}


def likeliest_bias(rows: pd.DataFrame) -> float:
    """The sd, as a share of the estimate, of a normal error beyond the three measured ones."""
    measured = (rows[["sampling", "network", "calibration"]] ** 2).sum(axis=1)

    def deviance(share: float) -> float:
        variance = measured + (share * rows["estimate"]) ** 2
        return np.sum(np.log(variance) + (rows["estimate"] - rows["truth"]) ** 2 / variance)

    return optimize.minimize_scalar(deviance, bounds=(0, 1)).x


def tables(found: dict) -> dict[str, str]:
    rows = all_parameters(found)
    one_day = (rows["kind"] == "denied_wait") & (rows["days"] == 1)
    groups = {f"`{kind}`": rows[(rows["kind"] == kind) & ~one_day] for kind in KINDS}
    cells = [
        [
            name,
            f"{own['error'].mean():+.1%}",
            f"{likeliest_bias(own):.1%}",
        ]
        for name, own in (groups | {"`denied_wait`, from one day": rows[one_day]}).items()
    ]
    header = ["coefficient", "mean error", "likeliest sd of the bias"]
    return {"allowance": table(header, cells)}
