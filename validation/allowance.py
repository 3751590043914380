"""The bias that is left in each kind of coefficient, from which its allowance is set."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize

from validation.cities import FOR_THE_ALLOWANCE
from validation.intervals import all_parameters, trial
from validation.markdown import KINDS, table

TRIALS = {world.name: partial(trial, world) for world in FOR_THE_ALLOWANCE}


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
            f"{(own['bias'] / own['estimate'].abs()).median():.1%}",
        ]
        for name, own in (groups | {"`denied_wait`, from one day": rows[one_day]}).items()
    ]
    header = ["coefficient", "mean error", "likeliest sd of the bias", "allowed (median)"]
    return {"allowance": table(header, cells)}
