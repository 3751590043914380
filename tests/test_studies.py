"""Each study, on a sample or two. Their findings are in docs/method.md."""

import pandas as pd
import pytest

from tests.helpers import command

SMALL = ["--set", "simulation.cards=900", "--set", "estimation.starts=2"]


@pytest.mark.parametrize(
    ("name", "options", "column"),
    [
        ("recovery", ["--samples", 2], "baseline error %"),
        ("starts", ["--samples", 1], "starts at the best"),
        ("surface", ["--samples", 1], "median % concave"),
        ("walking", ["--samples", 1, "--scenario", "0.8/1.2"], "0.8/1.2"),
        ("crowding", ["--samples", 1], "estimated"),
        (
            "coverage",
            ["--samples", 2, "--scenario", "given", "--set", "simulation.size=2"],
            "covered %",
        ),
    ],
)
def test_a_study_writes_its_table_and_figure(tmp_path, name, options, column):
    result = command("study", name, "--out", tmp_path, *options, *SMALL)
    assert result.returncode == 0, result.stderr
    assert column in result.stdout
    assert pd.read_csv(tmp_path / f"{name}.csv")[column].notna().any()
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_study_is_refused(tmp_path):
    result = command("study", "recover", "--out", tmp_path)
    assert result.returncode == 2
    assert "Did you mean 'recovery'" in result.stderr
