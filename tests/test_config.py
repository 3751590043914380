"""The config as people type it."""

from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distpc import Config, ConfigError
from distpc.read.config_file import load_config
from tests.helpers import ROOT
from tests.test_tables import damaged

TEXT = """\
data:
  trips: afc/März.csv
  period: {start: 2025-03-01, hours: [17:30, 19:30], days: Weekdays}
  select: {origins: [007, NO]}
journey:
  calibrate: False
model:
  classes: [1, 2]
  by_class: transfers
  fixed: {"transfers[1]": -1e-1}
"""


def load(tmp_path, content, *overrides):
    (tmp_path / "c.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_config(tmp_path / "c.yaml", overrides)


def test_values_stay_as_typed_and_paths_start_from_the_file(tmp_path):
    config = load(tmp_path, TEXT)
    assert config.data.trips.path == [str(tmp_path / "afc/März.csv")]
    assert config.data.select.origins == ["007", "NO"]
    assert config.data.period.hours == ("17:30", "19:30")
    assert config.model.fixed == {"transfers[1]": -0.1}
    assert config.journey.calibrate is False


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("  ", "\t"),
        TEXT.replace("2025-03-01", "1 March 2025"),
        TEXT.replace("afc/", "afc\\"),
    ],
    ids=range(7),
)
def test_other_ways_of_saving_give_the_same_config(tmp_path, content):
    assert load(tmp_path, content) == load(tmp_path, TEXT)


def test_overrides(tmp_path):
    config = load(
        tmp_path, TEXT, "data.trips.encoding=gbk", "model.fixed.membership.x[1]=2", "journey="
    )
    assert (config.data.trips.encoding, len(config.data.trips.path)) == ("gbk", 1)
    assert config.model.fixed["membership.x[1]"] == 2
    assert config.journey.calibrate is True


BOMB = "a: &a [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{b}: &{b} [{', '.join([f'*{a}'] * 9)}]\n" for a, b in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT + "pahts: {most: 3}\n", "line 11: unknown key `pahts`. Did you mean 'paths'"),
        (TEXT + "journey: {}\n", "line 11: `journey` is given twice"),
        (TEXT.replace("[1, 2]", "99"), "`model.classes` should be less than or equal to 12"),
        (TEXT + "paths: {most: 31}\n", "less than or equal to 30"),
        (TEXT + "  panel: {nodes: 5000}\n", "less than or equal to 1024"),
        (TEXT.replace("data:", "data:\n  taps: t.csv"), "`trips` or `taps`, not both"),
        (TEXT.replace("[1, 2]", "[1, 2"), "line 9: not valid YAML"),
        ("just words", "must hold sections"),
        (BOMB, "aliases expand past the limit"),
        ("a: &a [*a]", "nested too deeply"),
        ("#" * (2 << 20), "over the limit of 1 MB"),
    ],
    ids=range(11),
)
def test_faults_are_named(tmp_path, content, message):
    with pytest.raises(ConfigError, match=message):
        load(tmp_path, content)


@settings(max_examples=400)
@given(st.integers(0, 10**6))
def test_damage_ends_in_a_config_or_in_our_own_error(tmp_path, seed):
    with suppress(ConfigError):
        assert isinstance(load(tmp_path, damaged(TEXT.encode(), seed)), Config)


@pytest.mark.parametrize("file", sorted((ROOT / "conf").glob("*.yaml")), ids=lambda file: file.name)
def test_every_shipped_config_loads(file):
    config = load_config(file)
    assert config.data.sources() or config.simulation.model_fields_set
