"""The quick way to write a long CSV file gives the same bytes as the plain one."""

import numpy as np
import pandas as pd
import pytest

from distpc.outputs.csv_files import write_csv
from distpc.outputs.long_csv import Spelt, spelt, write_long_csv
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
        return [Spelt(spelt(keys), key[own]), *(n[own] for n in numbers.values())][::step]

    header = [name for group in [[*keys], ["dense"], ["sparse"]][::step] for name in group]
    parts = [slice(start, start + 64) for start in range(0, rows, 64)]
    write_long_csv(Location.at(tmp_path / "quick.csv"), header, fields, parts)
    write_csv(Location.at(tmp_path / "plain.csv"), keys.take(key).assign(**numbers)[header])
    assert (tmp_path / "quick.csv").read_bytes() == (tmp_path / "plain.csv").read_bytes()


def test_numbers_are_spelt_as_arrow_spells_them(tmp_path):
    rng = np.random.default_rng(0)
    landmarks = np.concatenate([2.0 ** np.arange(-30, 30), 10.0 ** np.arange(-9, 12)], dtype="f4")
    sizes = [
        *(np.nextafter(landmarks, towards, dtype="f4") for towards in (0, landmarks, np.inf)),
        np.exp(rng.uniform(-9, 16, 200_000)),
        rng.integers(10**7, size=50_000) / 10.0 ** rng.integers(8, size=50_000),
        rng.integers(2**24, size=50_000) / 2.0 ** rng.integers(14, size=50_000),  # ties
        [0, np.nan, np.inf, 1e-45],
    ]
    numbers = np.concatenate(sizes, dtype="f4")
    frame = pd.DataFrame({"plus": numbers, "minus": -numbers})
    quick, plain = (Location.at(tmp_path / name) for name in ("quick.csv", "plain.csv"))
    write_long_csv(quick, [*frame], lambda _: [numbers, -numbers], [0])
    write_csv(plain, frame)
    assert quick.read().splitlines() == plain.read().splitlines()
