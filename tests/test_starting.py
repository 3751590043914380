"""A first command: what is compiled ahead of it, and what it says while it works."""

import logging
import subprocess
import sys
import time

import pytest

from distpc.core.progress import log
from distpc.runtime.logs import never_silent
from tests.helpers import ROOT, until

_REHEARSAL_THEN_DEMO = """
import sys
from numba.core.dispatcher import Dispatcher
from distpc.job.rehearsal import rehearse, rehearse_delays
from tests.helpers import command

def versions():
    modules = [m for name, m in sys.modules.items() if name.startswith("distpc.")]
    loops = [f for m in modules for f in vars(m).values() if isinstance(f, Dispatcher)]
    return {loop.py_func: len(loop.signatures) for loop in loops if loop.signatures}

rehearse()
rehearse_delays()
rehearsed = versions()
small = "--set", "simulation.cards=1500", "--set", "simulation.size=2"
demo = command("demo", *small, "--set", "journey.delays=")
assert "Estimates beside the truth" in demo.stdout, demo.stderr
assert demo.stderr.splitlines()[0].endswith("for all later commands")
print(len(rehearsed), *(loop for loop, count in rehearsed.items() if versions()[loop] > count))
"""


@pytest.mark.long
def test_the_demo_needs_each_rehearsed_loop_for_no_other_types():
    script = [sys.executable, "-c", _REHEARSAL_THEN_DEMO]
    count, *again = subprocess.check_output(script, cwd=ROOT, text=True).split()
    assert int(count) > 15
    assert again == []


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
