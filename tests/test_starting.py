"""A first command: what it says while it works."""

import logging
import os
import subprocess
import time

import pytest

from distpc.core.progress import log
from distpc.runtime.logs import never_silent
from tests.helpers import DISTPC, estimate, until
from tests.servers import started


@pytest.mark.long
def test_a_run_says_so_if_it_must_compile(town, tmp_path):
    def says_compiling(env, out):
        arguments = "run", town, "--out", tmp_path / out
        with started(*DISTPC, *arguments, env=env, stderr=subprocess.PIPE, text=True) as run:
            return "compiles" in run.stderr.readline() + run.stderr.readline()

    assert says_compiling(os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "empty")}, "first")
    estimate(town, "model={classes: 1, panel: null}")
    assert not says_compiling(os.environ, "second")


def test_a_repeated_line_says_what_was_last_logged(caplog):
    log.addHandler(caplog.handler)
    try:
        with caplog.at_level(logging.INFO, "distpc"), never_silent(0.05):
            log.info("Reading trips")
            until(lambda: len(caplog.messages) > 3)
        time.sleep(0.02)
        said = len(caplog.messages)
        time.sleep(0.2)
    finally:
        log.removeHandler(caplog.handler)
    assert set(caplog.messages) == {"Reading trips", "Still working, after: Reading trips"}
    assert len(caplog.messages) == said
