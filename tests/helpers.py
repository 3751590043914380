"""Ways to run the product that many tests share."""

import io
import json
import subprocess
import sys
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from distpc import cli
from distpc.core.clock import MINUTES
from distpc.data.trips import UNDATED_DAY
from distpc.jobs.metro_tables import read_metro
from distpc.jobs.run import run_with
from distpc.read.config_file import load_config
from distpc.simulation.simulation import simulate
from validation.worlds import in_process

DISTPC = [sys.executable, "-m", "distpc"]
ROOT = Path(__file__).resolve().parents[1]
LATE_TOWN = {
    "model": {"shared": ["in_vehicle", "out_of_vehicle", "transfers", "denied_wait", "crowding"]},
    "simulation": {"size": 2, "cards": 12_000, "days": 2, "trips_per_card": 4, "format": "parquet"}
    | {"delays": 12, "crowding": "capacity", "push_in": 3},
}


def on_this_process():
    """Within it, the public functions start no workers of their own."""
    return mock.patch("distpc.runtime.connect.connect", in_process)


def estimate(config, *overrides, out=None, **options):
    """The whole job, with this process as its one worker."""
    return run_with(in_process, load_config(config, overrides), out, **options)


def simulated(folder, sections=None, **simulation):
    simulate(load_config({**(sections or {}), "simulation": simulation}), folder)
    return folder / "config.yaml"


def errors_off(results, config):
    """How many standard errors each estimate is from the simulation's truth."""
    truth = pd.Series(json.loads((config.parent / "truth.json").read_text())["parameters"])
    return ((results.estimates["estimate"] - truth) / results.estimates["std_error"]).abs()


def command(*arguments):
    """The command line, without the seconds that a new process and its workers take to start."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8") for _ in range(2))
    status = 0
    with (
        mock.patch("sys.argv", ["distpc", *map(str, arguments)]),
        on_this_process(),
        mock.patch("distpc.runtime.fork_server.start_fork_server"),
        mock.patch("distpc.cli.program.signal"),
        warnings.catch_warnings(),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        try:
            cli.main()
        except SystemExit as stop:
            status = stop.code
    texts = [stream.detach().getvalue().decode() for stream in (out, err)]
    return subprocess.CompletedProcess(arguments, status, *texts)


def process(*arguments, **options):
    """The command line as users run it."""
    return subprocess.run(
        [*DISTPC, *map(str, arguments)], capture_output=True, text=True, **options
    )


def until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def known_miss(is_met, reason):
    """Ends a test with a limit that distpc does not meet yet. It fails once the limit is met, so
    that the limit then becomes an assertion."""
    assert not is_met, "this limit is now met: assert it"
    pytest.xfail(reason)


def codes(results):
    return {warning["code"] for warning in results.warnings}


def shuttle(line, stations, *, first=6 * 3600, last=10 * 3600, headway=300, hop=120, dwell=20):
    """Rows of `trains` for one direction of a line, in times of day."""

    def clock(seconds):
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"

    return pd.DataFrame(
        [
            (line, f"{stations[0]}{stations[1]}-{start}", station, clock(time), clock(time + dwell))
            for start in range(first, last, headway)
            for stop, station in enumerate(stations)
            for time in [start + stop * (hop + dwell)]
        ],
        columns=["line", "run", "station", "arrival", "departure"],
    )


def supply_of(config, days=(UNDATED_DAY,)):
    """The network between all stations, and its journey model."""
    config = load_config(config)
    given = read_metro(config, [])
    size = len(given.schedule.stations)
    pairs = np.flatnonzero(1 - np.eye(size))
    day_minutes = np.bincount([8 * 60], minlength=2 * MINUTES)
    return given.supply(config, np.array(days), pairs, day_minutes)
