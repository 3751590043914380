"""Single trains at other headways and run times, for riders to be loaded on."""

import numpy as np
import pandas as pd

from distpc.core.arrays import FloatArray, IntArray
from distpc.data.schedule import Calls
from distpc.network.headways import copies, sequences

_NEIGHBOURS = 7  # runs, over which the plan is told from its unevenness
_GOLDEN = (5**0.5 - 1) / 2


def retimed(calls: Calls, scales: FloatArray) -> Calls:
    """`scales` has each line's factors on run times and on headways. The first and the last train
    of each way stay, and those between are as uneven as before."""
    line, models, later = calls.line[calls.run_starts[:-1]], [], []
    for runs, passes in sequences(calls):
        model, times = _respaced(passes, scales[line[runs[0]], 1])
        models.append(runs[model])
        later.append(times - passes[model])
    calls = copies(calls, np.concatenate(models), np.concatenate(later))
    first, pace = calls.departure[calls.run_starts[:-1]][calls.run], scales[calls.line, 0]
    arrival, departure = (
        first + np.round(pace * (time - first)).astype(np.int64)
        for time in (calls.arrival, calls.departure)
    )
    return calls._replace(arrival=arrival, departure=departure)


def _respaced(times: IntArray, factor: float) -> tuple[IntArray, FloatArray]:
    """For each new run: the old one that it copies, and its time."""
    old = np.arange(len(times))
    if factor == 1 or len(times) < 2:
        return old, times.astype(float)
    position = np.linspace(0, old[-1], max(round(old[-1] / factor), 1) + 1)
    # Uneven steps, or doubling the headway of two branches would keep only one of them.
    wobble = (np.arange(len(position)) * _GOLDEN % 1 - 0.5) * max(factor, 1)
    wobble[[0, -1]] = 0
    model = np.clip(np.round(position + wobble), 0, old[-1]).astype(int)
    plan = pd.Series(times).rolling(_NEIGHBOURS, center=True).mean().fillna(pd.Series(times))
    unevenness = min(factor, 1) * (times - plan.to_numpy())
    return model, np.interp(position, old, plan) + unevenness[np.round(position).astype(int)]
