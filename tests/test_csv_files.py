"""The quick way to write a long CSV file gives the same bytes as the plain one."""

import numpy as np
import pandas as pd
import pytest

from distpc.outputs.csv_files import Spelt, spelt, spelt_numbers, write_csv, write_spelt
from distpc.runtime.storage import Location


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("rows", [0, 2, 500])
def test_fields_that_are_spelt_once_read_the_same(tmp_path, rows, step):
    rng = np.random.default_rng(0)
    names = pd.Categorical(["=1+1", 'St "Paul", East', "two\nlines", "西直门"])
    keys, key = (
        pd.DataFrame({"origin": names, "size": [0, 0.25, np.nan, -1e-9]}),
        rng.integers(4, size=rows),
    )
    numbers = {
        "dense": rng.lognormal(0, 9, rows).astype(np.float32),
        "sparse": rng.choice([0, 1.5, np.nan], rows, p=[0.8, 0.1, 0.1]).astype(np.float32),
    }
    numbers["dense"][::7] = np.nan

    def fields(own):
        return [Spelt(spelt(keys), key[own]), *(spelt_numbers(n[own]) for n in numbers.values())][
            ::step
        ]

    header = [name for group in [[*keys], ["dense"], ["sparse"]][::step] for name in group]
    parts = [slice(start, start + 64) for start in range(0, rows, 64)]
    write_spelt(Location.at(tmp_path / "quick.csv"), header, fields, parts)
    write_csv(Location.at(tmp_path / "plain.csv"), keys.take(key).assign(**numbers)[header])
    assert (tmp_path / "quick.csv").read_bytes() == (tmp_path / "plain.csv").read_bytes()
